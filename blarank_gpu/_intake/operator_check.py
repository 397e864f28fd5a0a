"""Testing how far a linear operator is from a matrix and its adjoint, which every bound assumes."""

import numpy as np

from .._arrays.contract import Array, Host
from .._arrays.summation import LONGEST_SUM
from .._operators import Operator

_WIDTH = 4
# The search hands over vectors of many lengths, so one of the tests is far longer than the others.
_STRETCH = 2.0**12
# An operator with a larger defect is wrong, not inexact.
_LARGEST_DEFECT = 1e-2
# Other vectors may meet this many times the error that the probe did.
_SAMPLE_MARGIN = 2


def probe(operator: Operator) -> tuple[Array, float]:
    """Return a block whose size tells that of an operator, and its defect as a share of ‖A‖_F."""
    work, (_, m, n) = operator.work, operator.shape
    # Short vectors keep the products finite whenever the singular values are.
    shrink = 1 / (4 * max(m, n) ** 0.5)
    right, left = work.gaussian(1, _WIDTH, n) * shrink, work.gaussian(1, _WIDTH, m) * shrink
    backward, forward = operator.times(left), operator.times_adjoint(right)

    def fetched(block: Array) -> Host:
        return np.asarray(work.backend.to_host(block)[0], np.complex128)

    backward_host, forward_host = fetched(backward), fetched(forward)
    size = float(max(np.abs(backward_host).max(), np.abs(forward_host).max()))
    if size <= work.tiny:
        return forward, 0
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
    if linearity > _LARGEST_DEFECT:
        raise ValueError(
            f"the operator is not linear: A(x + y) and Ax + Ay differ by {linearity:.0%}"
        )
    if adjoint > _LARGEST_DEFECT:
        raise ValueError(
            "the operator's rmatvec is not the adjoint (conjugate transpose) of its matvec:"
            f" yᴴ(Ax) and (Aᴴy)ᴴx differ by {adjoint:.0%}"
        )
    return forward, max(adjoint, linearity)


def own_error(operator: Operator, defect: float) -> float:
    """Estimate the error of an operator's products as a share of ‖A‖₂, once it has been scaled.

    For Y = X Aᴴ, (Y A) Xᴴ equals Y Yᴴ, whose sums are ours. Y leans towards the leading vectors, so
    the operator's terms add up as they will in the search.
    """
    tall = operator.transposed() if operator.shape[1] < operator.shape[2] else operator
    work, (_, m, n) = tall.work, tall.shape
    defect = defect if defect > operator.floor_share else 0
    if m <= LONGEST_SUM and not defect:
        return 0
    right = work.gaussian(1, _WIDTH, n)
    left = tall.times_adjoint(right)
    back = tall.times(left)
    ours, theirs = (
        work.backend.to_host(x)[0] for x in (work.inner(left, left), work.inner(back, right))
    )
    image, stepped = (x[0] for x in work.read(*map(work.backend.squared_frobenius, (left, back))))
    if not stepped > 0:
        return 0
    # The defect could lie all in one direction. One power step gives a lower bound on ‖A‖₂.
    frobenius, norm = (image / _WIDTH) ** 0.5, (stepped / image) ** 0.5
    return _SAMPLE_MARGIN * float(max(_mismatch(ours, theirs), defect * frobenius / norm))


def _mismatch(one: Host, other: Host) -> float:
    one, other = one.astype(np.complex128), other.astype(np.complex128)
    return float(np.linalg.norm(one - other) / (max(map(np.linalg.norm, (one, other))) or 1))
