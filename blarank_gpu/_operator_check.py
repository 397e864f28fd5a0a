"""Testing that an operator is linear and has the right adjoint, without which no bound holds."""

from dataclasses import dataclass

import numpy as np

from ._contract import Array, Host
from ._operators import Operator

_WIDTH = 4
# The search hands over vectors of many lengths, so one of the tests is far longer than the others.
_STRETCH = 2.0**12
# Rounding within an operator is random, and moves the values less than a wrong adjoint would.
_NOISE_ALLOWANCE = 10
_LOOSEST = 1e-2


@dataclass(frozen=True)
class Defects:
    """How far an operator is from a matrix, as shares of ‖A‖_F."""

    adjoint: float
    linearity: float
    norm_ratio: float
    """‖A‖_F over the norm of the block that `probe` returns."""

    @property
    def largest(self) -> float:
        return max(self.adjoint, self.linearity)

    def require_within(self, tol: float, margin: float) -> None:
        """Refuse what would spoil values of accuracy ``tol``, or a bound that has this margin."""
        is_noise = self.adjoint <= _NOISE_ALLOWANCE * self.linearity
        if self.largest <= min((_NOISE_ALLOWANCE if is_noise else 1) * min(tol, margin), _LOOSEST):
            return
        cause = (
            "the operator is not linear, or too inexact: A(x + y) and Ax + Ay"
            if is_noise
            else "the operator's rmatvec is not the adjoint (conjugate transpose) of its matvec:"
            " yᴴ(Ax) and (Aᴴy)ᴴx"
        )
        advice = ". If that is as exact as it gets, raise tol or the threshold"
        raise ValueError(
            f"{cause} differ by {self.largest:.1e} of their size"
            + (advice if self.largest <= _LOOSEST else "")
        )


def probe(operator: Operator) -> tuple[Array, Defects | None]:
    """Return a block whose size tells that of an operator, and any defects beyond rounding."""
    work, (_, m, n) = operator.work, operator.shape
    right, left = work.gaussian(1, _WIDTH, n), work.gaussian(1, _WIDTH, m)
    # Short vectors keep the products finite whenever the singular values are.
    shrink = 1 / (4 * max(m, n) ** 0.5)
    left, right = left * shrink, right * shrink
    backward, forward = operator.times(left), operator.times_adjoint(right)

    def fetched(block: Array) -> Host:
        return np.asarray(work.backend.to_host(block)[0], np.complex128)

    backward_host, forward_host = fetched(backward), fetched(forward)
    size = float(max(np.abs(backward_host).max(), np.abs(forward_host).max()))
    if size <= work.tiny:
        return forward, None
    backward_host, forward_host = backward_host / size, forward_host / size
    one_way = backward_host @ fetched(right).conj().T
    adjoint = _mismatch(one_way, fetched(left) @ forward_host.conj().T)

    stretches = np.ones((_WIDTH - 1, 1))
    stretches[-1] = _STRETCH if size < 1 / (_STRETCH * work.tiny) else 1
    linearity = 0.0
    for product, rows, images in (
        (operator.times, left, backward_host),
        (operator.times_adjoint, right, forward_host),
    ):
        differences = (rows[:, 1:, :] - rows[:, :-1, :]) * work.upload(stretches)
        mixed = fetched(product(differences)) / size / stretches
        linearity = max(linearity, _mismatch(mixed, np.diff(images, axis=0)))
    if max(adjoint, linearity) <= max(32, 8 + max(m, n) ** 0.5) * work.eps:
        return forward, None
    draws = _WIDTH * (2 if work.is_complex else 1)
    return forward, Defects(adjoint, linearity, 1 / (shrink * draws**0.5))


def _mismatch(one: Host, other: Host) -> float:
    return float(np.linalg.norm(one - other) / (max(map(np.linalg.norm, (one, other))) or 1))
