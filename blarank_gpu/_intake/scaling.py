"""Measuring the input: is it finite, and which power of two brings it into a safe range?

The algorithms form fourth powers of singular values, from ‖A‖₂ down to the rounding floor.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._arrays.batching import take
from .._arrays.contract import Array, Csr, Host, Matrix, Products
from .._arrays.workspace import Workspace
from .._operators import Centred, Dense, Implicit, Operator, PassCounter, Scaled, sparse_products
from .._results.reporting import name_members
from .operator_check import own_error, probe

# The binary exponents between which ‖A‖_F needs no scaling, and the one it is scaled to.
_SAFE_SINGLE, _SAFE_DOUBLE, _TARGET = (0, 24), (-150, 200), 12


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


@dataclass(frozen=True)
class Norms:
    """‖A‖_F as mantissas and exponents, since it may lie outside the dtype's range."""

    mantissas: Host
    exponents: Host

    @classmethod
    def of(cls, norms: Host) -> "Norms":
        mantissas, exponents = np.frexp(norms)
        return cls(mantissas, exponents.astype(np.int64))

    @classmethod
    def joined(cls, parts: "list[Norms]") -> "Norms":
        """Return the norms of whole matrices from those of their panels."""
        mantissas = np.array([part.mantissas for part in parts])
        exponents = np.array([part.exponents for part in parts])
        top = np.max(exponents, axis=0, where=mantissas > 0, initial=exponents.min())
        total = cls.of(np.linalg.norm(np.ldexp(mantissas, exponents - top), axis=0))
        return cls(total.mantissas, total.exponents + top)

    def __getitem__(self, members: slice) -> "Norms":
        return Norms(self.mantissas[members], self.exponents[members])

    def scaled(self, shifts: Host) -> Host:
        norms: Host = np.ldexp(self.mantissas, self.exponents + shifts)
        return norms


NOT_MEASURED = Norms.of(np.zeros(0))


def scale(
    matrix: Matrix, work: Workspace, passes: PassCounter, norms: Norms = NOT_MEASURED
) -> ScaledInput:
    """A matrix that comes without its ``norms`` is measured here."""
    if isinstance(matrix, Products):
        return _scale_operator(Implicit(work, matrix, None, passes))
    leaf, sample = leaf_and_sample(matrix, work, passes)
    if not len(norms.exponents):
        norms = frobenius_norms(work, sample, ())
    shifts = safe_shifts(work, norms.exponents)
    entries = uncounted(work, sample, shifts) if isinstance(matrix, Csr) else None
    return ScaledInput(Scaled.by_exponents(leaf, shifts), shifts, norms.scaled(shifts), entries)


def _scale_operator(leaf: Operator) -> ScaledInput:
    sample, defect = probe(leaf)
    norms = frobenius_norms(leaf.work, sample, ())
    shifts = safe_shifts(leaf.work, norms.exponents)
    leaf.own_error = own_error(Scaled.by_exponents(leaf, shifts), defect)
    return ScaledInput(Scaled.by_exponents(leaf, shifts), shifts, norms.scaled(shifts), None)


def leaf_and_sample(matrix: Matrix, work: Workspace, passes: PassCounter) -> tuple[Operator, Array]:
    """Return a dense or sparse matrix as an operator, and a dense stack that shows its norm."""
    if isinstance(matrix, Csr):
        leaf = Implicit(work, sparse_products(work, matrix), matrix.data.shape[0], passes)
        return leaf, matrix.data[None, None, :] if matrix.data.shape[0] else work.zeros(1, 1, 1)
    return Dense(work, matrix, passes), matrix


def safe_shifts(work: Workspace, exponents: Host) -> Host:
    low, high = _SAFE_SINGLE if work.is_single else _SAFE_DOUBLE
    return np.where((exponents >= low) & (exponents <= high), 0, _TARGET - exponents)


def uncounted(work: Workspace, stack: Array, shifts: Host) -> Operator:
    return Scaled.by_exponents(Dense(work, stack), shifts)


def frobenius_norms(work: Workspace, stack: Array, batch_shape: tuple[int, ...]) -> Norms:
    """Check and measure a stack."""
    backend, size = work.backend, stack.shape[0]
    unread = [backend.squared_frobenius(stack)]
    if work.model.reads_wait:
        # Telling a zero member from one that underflowed would take another read.
        unread.append(backend.largest_parts(stack))
    (squares, *read), shifts = work.read(*unread), np.zeros(size, dtype=np.int64)
    doubtful = np.flatnonzero(~((squares < np.inf) & (squares > work.tiny**0.5)))
    if doubtful.size:
        largest = read[0] if read else np.zeros(size)
        if not read:
            (largest[doubtful],) = work.read(backend.largest_parts(take(work, stack, doubtful)))
        require_finite(largest, batch_shape)
        extreme = doubtful[largest[doubtful] > 0]
        if extreme.size:
            shifts[extreme] = -np.frexp(largest[extreme])[1]
            rescaled = uncounted(work, take(work, stack, extreme), shifts[extreme])
            squares[extreme] = rescaled.squared_norm()
    mantissas, exponents = np.frexp(np.sqrt(squares))
    return Norms(mantissas, exponents - shifts)


def require_finite(largest: Host, batch_shape: tuple[int, ...], advice: str = "") -> None:
    if not np.isfinite(largest).all():
        where = name_members(~np.isfinite(largest), batch_shape)
        raise ValueError(f"non-finite entries (NaN or infinity) in {where}{advice}")
