"""The baselines that look for the singular values above a threshold, for real matrices."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import svds

from ..problems.matrices import Matrix
from ..rivals.scipy_blas import on_scipys_blas
from .factors import QB, Triplets
from .sketching import project_out

_EPS = float(np.finfo(np.float64).eps)


def full_svd(A: Matrix, threshold: float) -> Triplets:
    return Triplets(*np.linalg.svd(A, full_matrices=False)).above(threshold)


def lansvd(A: Matrix, threshold: float, *, guess: int, increment: int, seed: int) -> Triplets:
    """Ask PROPACK for ``guess`` triplets, and start again with more until one is too small."""
    operator, full_rank = on_scipys_blas(A), min(A.shape)
    while True:
        count = min(guess, full_rank)
        # SciPy's default of ten steps a triplet is too few for a small guess.
        U, S, Vh = svds(operator, count, solver="propack", maxiter=full_rank + 1, random_state=seed)
        if S.min() <= threshold or count == full_rank:
            order = np.argsort(-S)
            return Triplets(U[:, order], S[order], Vh[order]).above(threshold)
        guess += increment


def larank(A: Any, threshold: float, *, max_steps: int = 20, seed: int) -> QB:
    """Find one vector of the range at a time, by power iteration on (I − QQᵀ)A.

    This is Lee, Li and Zeng's method as Liu and Yu outline it, not a port of RankRev. The outline
    has no rule for ending a power iteration, so that rule is ours. A may be sparse.
    """
    rng, (m, n) = np.random.default_rng(seed), A.shape
    basis, rank = np.empty((m, min(m, n)), order="F"), 0
    while rank < min(m, n):
        start = rng.standard_normal(n)
        vector, value = _power_iteration(A, basis[:, :rank], start, threshold, max_steps)
        if value <= threshold:
            break
        basis[:, rank] = vector
        rank += 1
    Q = basis[:, :rank]
    return QB(Q, Q.T @ A)


def _power_iteration(
    A: Any, basis: Matrix, right: Matrix, threshold: float, max_steps: int
) -> tuple[Matrix, float]:
    """Estimate the leading left vector and value of A outside ``basis``."""
    for step in range(1, max_steps + 1):
        # Projected once, rounding errors along the large values outgrow the small ones.
        left = project_out(project_out(A @ right, basis), basis)
        if not left.any():
            return left, 0.0
        left /= np.linalg.norm(left)
        right = A.T @ left
        value = float(np.linalg.norm(right))
        right /= value
        # Any vector of the range will do, so only the parts under the threshold must die out.
        if value > threshold and (threshold / value) ** (2 * step - 1) < _EPS:
            break
    return left, value
