"""Synthetic matrices with known singular values."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[Any]


def singular_vectors(m: int, n: int, count: int, seed: int = 0) -> tuple[Matrix, Matrix]:
    """Return ``count`` random orthonormal columns of each length."""
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.standard_normal((k, count)))[0] for k in (m, n))
    return left, right


def with_spectrum(m: int, n: int, values: Matrix, seed: int = 0) -> Matrix:
    left, right = singular_vectors(m, n, len(values), seed)
    matrix: Matrix = (left * values) @ right.T
    return matrix


def paper_spectrum(n: int, head: int) -> Matrix:
    """Liu and Yu's three geometric runs: ``head`` values, those up to the 20th, and the rest."""
    runs = [(1, 1e-4, head), (1e-6, 1e-8, 20 - head), (1e-10, 1e-15, n - 20)]
    return np.concatenate([np.geomspace(*run) for run in runs])
