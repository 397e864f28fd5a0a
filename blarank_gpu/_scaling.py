"""Measuring the input: is it finite, and which power of two brings it into a safe range?

The algorithms form fourth powers of singular values, from ‖A‖₂ down to the rounding floor.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ._contract import Array, Csr, Host, Matrix, Products
from ._inputs import Input
from ._operators import Centred, Dense, Implicit, Operator, PassCounter, Scaled
from ._reporting import name_members
from ._workspace import Workspace

# The binary exponents between which ‖A‖_F needs no scaling, and the one it is scaled to.
_SAFE_SINGLE, _SAFE_DOUBLE, _TARGET = (0, 24), (-150, 200), 12
_PROBE_WIDTH = 4


@dataclass(frozen=True)
class ScaledInput:
    operator: Operator
    """A times 2**exponents."""
    exponents: Host
    frobenius: Host
    """The operator's norm; for a linear operator, a rough estimate that errs on the low side."""
    entries: Operator | None
    """For a sparse matrix, its scaled nonzeros as one dense row."""
    centre: Callable[[Operator], tuple[Operator, Host]] = Centred.by_column_means


def scale(source: Input, work: Workspace, passes: PassCounter) -> ScaledInput:
    leaf, sample = leaf_and_sample(source.matrix, work, passes)
    mantissas, exponents = frobenius_norms(work, sample, source.batch_shape)
    shifts = safe_shifts(work, exponents)
    entries = uncounted(work, sample, shifts) if isinstance(source.matrix, Csr) else None
    frobenius = np.ldexp(mantissas, exponents + shifts)
    return ScaledInput(Scaled.by_exponents(leaf, shifts), shifts, frobenius, entries)


def leaf_and_sample(matrix: Matrix, work: Workspace, passes: PassCounter) -> tuple[Operator, Array]:
    """Return the matrix as an operator, and a dense stack that shows its norm."""
    if isinstance(matrix, Products):
        leaf = Implicit(work, matrix, None, passes)
        return leaf, _probe(leaf)
    if isinstance(matrix, Csr):
        leaf = Implicit(work, work.backend.sparse_products(matrix), matrix.data.shape[0], passes)
        return leaf, matrix.data[None, None, :] if matrix.data.shape[0] else work.zeros(1, 1, 1)
    return Dense(work, matrix, passes), matrix


def safe_shifts(work: Workspace, exponents: Host) -> Host:
    low, high = _SAFE_SINGLE if work.is_single else _SAFE_DOUBLE
    return np.where((exponents >= low) & (exponents <= high), 0, _TARGET - exponents)


def uncounted(work: Workspace, stack: Array, shifts: Host) -> Operator:
    return Scaled.by_exponents(Dense(work, stack, PassCounter.start(len(shifts))), shifts)


def frobenius_norms(
    work: Workspace, stack: Array, batch_shape: tuple[int, ...]
) -> tuple[Host, Host]:
    """Return the norms as mantissas and exponents, since they may lie outside the dtype's range."""
    (squares,) = work.read(work.backend.squared_frobenius(stack))
    shifts = np.zeros(len(squares), dtype=np.int64)
    doubtful = ~(np.isfinite(squares) & (squares > work.tiny**0.5))
    if doubtful.any():
        largest = largest_entries(uncounted(work, stack, shifts))
        require_finite(largest, batch_shape)
        shifts = np.where(doubtful, -np.frexp(largest)[1], 0)
        if (doubtful & (largest > 0)).any():
            squares = uncounted(work, stack, shifts).squared_norm()
    mantissas, exponents = np.frexp(np.sqrt(squares))
    return mantissas, exponents - shifts


def require_finite(largest: Host, batch_shape: tuple[int, ...], advice: str = "") -> None:
    if not np.isfinite(largest).all():
        where = name_members(~np.isfinite(largest), batch_shape)
        raise ValueError(f"non-finite entries (NaN or infinity) in {where}{advice}")


def largest_entries(stored: Operator) -> Host:
    work, xp = stored.work, stored.work.xp
    maxima = []
    for _, panel in stored.panels(stored.panel_height(stored.shape[2])):
        # The modulus of a finite complex number can overflow.
        parts = (xp.real(panel), xp.imag(panel)) if work.is_complex else (panel,)
        maxima += [xp.max(xp.abs(part), axis=(1, 2)) for part in parts]
    largest: Host = work.read(xp.stack(maxima, axis=1))[0].max(axis=1)
    return largest


def _probe(operator: Operator) -> Array:
    """Return a block whose size tells that of a linear operator, after checking its adjoint."""
    work, (_, m, n) = operator.work, operator.shape
    right, left = work.gaussian(1, _PROBE_WIDTH, n), work.gaussian(1, _PROBE_WIDTH, m)
    # Short vectors keep the products finite whenever the singular values are.
    shrink = 1 / (4 * max(m, n) ** 0.5)
    backward, forward = operator.times(left * shrink), operator.times_adjoint(right * shrink)

    backward_host, forward_host, left_host, right_host = (
        work.backend.to_host(block)[0].astype(np.complex128)
        for block in (backward, forward, left, right)
    )
    size = max(np.abs(backward_host).max(), np.abs(forward_host).max())
    if size > work.tiny:
        one_way = (backward_host / size) @ right_host.conj().T
        other_way = left_host @ (forward_host / size).conj().T
        mismatch = np.linalg.norm(one_way - other_way) / np.linalg.norm([one_way, other_way])
        if mismatch > 1e-2:
            raise ValueError(
                "the operator's rmatvec is not the adjoint (conjugate transpose) of its matvec:"
                f" yᴴ(Ax) and (Aᴴy)ᴴx differ by {mismatch:.0%}"
            )
    return forward
