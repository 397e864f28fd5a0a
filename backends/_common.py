"""Input handling that several backends share."""

from typing import Any

import numpy as np

from blarank_gpu._arrays.contract import Array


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
