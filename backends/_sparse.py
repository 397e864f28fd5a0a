"""Sparse matrices of SciPy, CuPy and pydata's `sparse`, without their duplicate entries."""

from typing import Any

import numpy as np
import scipy.sparse

from blarank_gpu._arrays.contract import Csr, Matrix

from ._common import ready_for_blas, working_dtype


def canonical_csr(matrix: Any) -> Csr:
    """Take apart a SciPy or CuPy sparse matrix."""
    _require_two_dimensions(matrix)
    dtype, shape = working_dtype(matrix.dtype), (int(matrix.shape[0]), int(matrix.shape[1]))
    # Converting first keeps duplicate entries of a narrow integer type from overflowing.
    csr = (matrix if matrix.dtype == dtype else matrix.astype(dtype)).tocsr()
    # The caller's flags go stale if the indices are edited. A new matrix has none.
    csr = type(csr)((csr.data, csr.indices, csr.indptr), shape=shape)
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    # True and True is True.
    data = (csr.data != 0).astype(dtype) if matrix.dtype.kind == "b" else csr.data
    return Csr(data, csr.indices, csr.indptr, shape)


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
