"""Plain robust PCA, in which the way to find the singular triplets can be swapped."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..problems.matrices import Matrix
from .factors import Triplets

Decomposer = Callable[[Matrix, float, int], Triplets]
"""Given a matrix, a threshold and the previous iterate's rank, the triplets above the threshold."""


@dataclass(frozen=True)
class Split:
    low_rank: Matrix
    sparse: Matrix
    rank: int
    iterations: int


def pursue(
    A: Matrix, decompose: Decomposer, *, mu: float, rho: float, tol: float, max_iter: int
) -> Split:
    """Minimise `objective` by the inexact augmented Lagrangian method, from a zero multiplier."""
    weight, goal = _weight(A), tol * np.linalg.norm(A)
    multiplier = np.zeros_like(A)
    split = Split(np.zeros_like(A), np.zeros_like(A), rank=0, iterations=0)
    while split.iterations < max_iter:
        target = A + multiplier / mu
        U, S, Vh = decompose(target - split.sparse, 1 / mu, split.rank)
        low_rank = U @ ((S - 1 / mu)[:, None] * Vh)
        target -= low_rank
        sparse = target - target.clip(-weight / mu, weight / mu)
        split = Split(low_rank, sparse, len(S), split.iterations + 1)
        residual = A - low_rank - sparse
        if np.linalg.norm(residual) < goal:
            break
        multiplier += mu * residual
        mu *= rho
    return split


def objective(A: Matrix, low_rank: Matrix) -> float:
    """‖L‖_* + λ‖A − L‖₁, which charges an unfinished split for its residual."""
    return float(np.linalg.norm(low_rank, "nuc") + _weight(A) * np.abs(A - low_rank).sum())


def _weight(A: Matrix) -> float:
    return float(max(A.shape) ** -0.5)
