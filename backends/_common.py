"""Input handling that several backends share."""

from collections.abc import Callable
from typing import Any

import numpy as np

from blarank_gpu._contract import Array, Csr, Products


def working_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the native LAPACK dtype in which to compute with NumPy or CuPy data."""
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize <= 8 else np.complex128)
    # The second case is a narrow float from an extension such as ml_dtypes.
    if dtype.kind == "f" or (dtype.kind == "V" and "float" in dtype.name):
        return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    if dtype.kind in "biu":
        return np.dtype(np.float64)
    what = "text" if dtype.kind in "SUT" else f"dtype {dtype}"
    raise TypeError(f"A must hold numbers, got {what}")


def ready_for_blas(array: Array) -> Array:
    """Return a NumPy or CuPy array in working precision, each matrix in C or Fortran order."""
    dtype = working_dtype(array.dtype)
    is_packed = array.ndim < 2 or array.flags.c_contiguous or array.mT.flags.c_contiguous
    if is_packed and getattr(array.flags, "aligned", True):
        return array.astype(dtype, copy=False)
    return array.astype(dtype, order="C")


def canonical_csr(matrix: Any) -> Csr:
    """Take apart a SciPy or CuPy sparse matrix."""
    if matrix.ndim != 2:
        raise ValueError(f"a sparse A must be two-dimensional, got shape {matrix.shape}")
    # Converting first keeps duplicate entries of a narrow integer type from overflowing.
    dtype = working_dtype(matrix.dtype)
    csr = (matrix if matrix.dtype == dtype else matrix.astype(dtype)).tocsr()
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    return Csr(csr.data, csr.indices, csr.indptr, (int(csr.shape[0]), int(csr.shape[1])))


def operator_products(operator: Any, xp: Any) -> Products:
    """Wrap a SciPy or CuPy ``LinearOperator``, distrusting what it does with its arguments."""
    m, n = (int(length) for length in operator.shape)
    declared = operator.dtype
    dtype = working_dtype(np.dtype(declared or operator.matvec(xp.zeros(n)).dtype))

    def run(product: Callable[[Array], Array], block: Array, height: int) -> Array:
        try:
            image = xp.asarray(product(xp.array(block, order="C")))
        except (NotImplementedError, TypeError) as error:
            # A missing rmatvec can surface as a call of None.
            if isinstance(error, TypeError) and "'NoneType' object is not callable" not in str(
                error
            ):
                raise
            raise ValueError(
                "the operator has no adjoint: a LinearOperator needs both matvec and rmatvec"
            ) from error
        if image.shape != (height, block.shape[1]):
            raise ValueError(
                f"the operator has shape {(m, n)} but turned a block of shape {block.shape}"
                f" into one of shape {image.shape}"
            )
        if image.dtype.kind == "c" and dtype.kind != "c":
            raise TypeError(f"the operator declares dtype {declared} but returns complex numbers")
        if not xp.isfinite(image).all():
            raise ValueError("the operator returned non-finite values (NaN or infinity)")
        return image.astype(dtype)

    return Products(
        apply=lambda block: run(operator.matmat, block, m),
        apply_transpose=lambda block: run(operator.rmatmat, block.conj(), n).conj(),
        shape=(m, n),
        dtype=dtype,
    )
