"""Sparse matrices of SciPy, CuPy and pydata's `sparse`, without their duplicate entries."""

from typing import Any

import numpy as np
import scipy.sparse

from blarank_gpu._arrays.contract import Csr, Matrix

from ._common import ready_for_blas, working_dtype
from ._indices import malformed, require_compressed, require_positions


def canonical_csr(matrix: Any) -> Csr:
    """Take apart a SciPy or CuPy sparse matrix."""
    _require_two_dimensions(matrix)
    _require_sound(matrix)
    if matrix.format == "csc":
        return canonical_csr(matrix.T).transposed()
    dtype, shape = working_dtype(matrix.dtype), (int(matrix.shape[0]), int(matrix.shape[1]))
    csr = _merged(matrix, dtype)
    # Duplicates make a running total, which may be too long for single precision.
    if csr.data.shape[0] < matrix.nnz and np.finfo(dtype).bits < 64:
        csr = _merged(matrix, np.promote_types(dtype, np.float64)).astype(dtype)
    # True and True is True.
    data = (csr.data != 0).astype(dtype) if matrix.dtype.kind == "b" else csr.data
    return Csr(data, csr.indices, csr.indptr, shape)


def _merged(matrix: Any, dtype: np.dtype[Any]) -> Any:
    if matrix.format == "coo":
        # Its own `astype` would add up the duplicates of the caller's matrix.
        entries = matrix.data.astype(dtype, copy=False), (matrix.row, matrix.col)
        csr = type(matrix)(entries, shape=matrix.shape).tocsr()
    else:
        csr = matrix.tocsr()
    # The caller's flags go stale if the indices are edited. A new matrix has none. Converting first
    # keeps duplicate entries of a narrow type from overflowing.
    parts = csr.data.astype(dtype, copy=False), csr.indices, csr.indptr
    csr = type(csr)(parts, shape=matrix.shape)
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    return csr


def _require_sound(matrix: Any) -> None:
    """The libraries' own routines trust the indices, and would write out of bounds."""
    names = ("row", "col") if matrix.format == "coo" else ("indices", "indptr")
    if any(getattr(matrix, name).dtype.kind not in "iu" for name in names if hasattr(matrix, name)):
        raise malformed("they must be integers")
    if matrix.format == "coo":
        for positions, side in zip((matrix.row, matrix.col), matrix.shape, strict=True):
            require_positions(positions, matrix.data.shape[0], side)
    elif matrix.format in ("csr", "csc", "bsr"):
        block = matrix.data.shape[1:] if matrix.format == "bsr" else (1, 1)
        sides = [side // max(part, 1) for side, part in zip(matrix.shape, block, strict=True)]
        lines, length = sides[::-1] if matrix.format == "csc" else sides
        require_compressed(matrix.indices, matrix.indptr, matrix.data.shape[0], lines, length)
    elif matrix.format == "lil":
        if any(len(row) != len(data) for row, data in zip(matrix.rows, matrix.data, strict=True)):
            raise malformed("there are not as many as entries")
        _require_sound(matrix.tocsr())


def from_pydata(matrix: Any) -> Matrix:
    # With another fill value than zero, a matrix is sparse only in its storage.
    if matrix.ndim < 2 or matrix.fill_value != 0:
        return ready_for_blas(np.asarray(matrix.todense()))
    _require_two_dimensions(matrix)
    coo = matrix.asformat("coo")
    data, coords = coo.data.astype(working_dtype(coo.dtype), copy=False), coo.coords
    csr = canonical_csr(scipy.sparse.coo_array((data, tuple(coords)), shape=coo.shape))
    if len(csr.data) == len(data):
        return csr
    # This library merges duplicates at once. Of those it was told to overlook, the last counts.
    coords, last = np.unique(coords[:, ::-1], axis=1, return_index=True)
    return canonical_csr(scipy.sparse.coo_array((data[::-1][last], tuple(coords)), shape=coo.shape))


def _require_two_dimensions(matrix: Any) -> None:
    if matrix.ndim != 2:
        raise ValueError(f"a sparse A must be two-dimensional, got shape {matrix.shape}")
