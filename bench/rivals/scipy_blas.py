"""Keeping SciPy's solvers on one thread pool."""

from typing import Any

import numpy as np
from scipy.linalg.blas import get_blas_funcs
from scipy.sparse.linalg import LinearOperator

from ..problems.matrices import Matrix


def on_scipys_blas(A: Matrix) -> Any:
    """Wrap a real matrix so that its products run on the BLAS that PROPACK itself uses.

    The wheels of NumPy and SciPy each carry one. Alternating between them, as `svds` does with an
    array, can be several times slower.
    """
    transpose = np.asfortranarray(A.T)
    gemv = get_blas_funcs("gemv", (transpose,))
    return LinearOperator(
        A.shape,
        matvec=lambda vector: gemv(1.0, transpose, vector, trans=1),
        rmatvec=lambda vector: gemv(1.0, transpose, vector),
        dtype=A.dtype,
    )
