"""Subtracting column means from the entries themselves, where they dwarf the rest of the matrix.

Centring inside each product leaves rounding errors of the means' size. A difference of two close
entries is exact, and any row can be subtracted from all rows without changing the centred matrix.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from .._arrays.contract import Array, Csr, Host, Matrix
from .._arrays.workspace import Workspace
from .._operators import Dense, PassCounter, Scaled, Shifted
from .scaling import Norms, ScaledInput, frobenius_norms, safe_shifts, scale


def large_means(
    work: Workspace, height: int, stored: Host, sums: Callable[[Array], tuple[Array, Host]]
) -> Array:
    """Return the row to subtract, given how many entries each column has ``stored``.

    ``sums`` gives the column sums of A less a row, or less None, and the exponents that scale them.
    """
    # The mean of a column that is half zeros is under its spread, and would only fill it.
    is_full, row = work.upload(2 * stored > height), None
    # The second step corrects the rounding of the first, so that a constant column leaves zeros.
    for _ in range(2):
        total, exponents = sums(row)
        first, second = Scaled.halves(work, -exponents)
        step = total / height * is_full * first * second
        row = step if row is None else row + step
    return row


def own_large_means(work: Workspace, matrix: Matrix, passes: PassCounter) -> Array:
    def sums(row: Array) -> tuple[Array, Host]:
        scaled = scale_less_row(work, matrix, passes, row)
        return scaled.operator.column_sums(), scaled.exponents

    return large_means(work, matrix.shape[-2], stored_per_column(work, matrix), sums)


def stored_per_column(work: Workspace, matrix: Matrix) -> Host:
    if not isinstance(matrix, Csr):
        return np.full(matrix.shape[-1], matrix.shape[-2])
    if matrix.by_columns:
        return np.diff(work.backend.to_host(matrix.indptr))
    return np.bincount(work.backend.to_host(matrix.indices), minlength=matrix.shape[1])


def scale_less_row(work: Workspace, matrix: Matrix, passes: PassCounter, row: Array) -> ScaledInput:
    """Like `scale`, for A less a ``row`` if there is one. A dense stack is not copied."""
    if row is None or isinstance(matrix, Csr):
        return scale(matrix if row is None else less_row(work, matrix, row), work, passes)
    dense = Dense(work, matrix, passes)
    shifted = Shifted(dense, work.zeros(*dense.shape[:2], 1) + 1, row)
    panels = shifted.panels(shifted.panel_height(shifted.shape[2]))
    norms = Norms.joined([frobenius_norms(work, panel, ()) for _, panel in panels])
    shifts = safe_shifts(work, norms.exponents)
    return ScaledInput(Scaled.by_exponents(shifted, shifts), shifts, norms.scaled(shifts), None)


def less_row(work: Workspace, matrix: Matrix, row: Array) -> Matrix:
    """Return a copy with ``row``, of shape (B, 1, n), subtracted from each row."""
    if not isinstance(matrix, Csr):
        return matrix - row
    # Not every library can add sparse matrices, so SciPy does it for all.
    backend, sparse = work.backend, scipy.sparse
    kind = sparse.csc_array if matrix.by_columns else sparse.csr_array
    parts = tuple(backend.to_host(part) for part in (matrix.data, matrix.indices, matrix.indptr))
    ones = sparse.csr_array(np.ones((matrix.shape[0], 1), parts[0].dtype))
    rest = kind(kind(parts, matrix.shape) - ones @ sparse.csr_array(backend.to_host(row)[0]))
    rest.sum_duplicates()
    data, indices, indptr = map(backend.from_host, (rest.data, rest.indices, rest.indptr))
    return replace(matrix, data=data, indices=indices, indptr=indptr)
