"""The randomized baselines, for real matrices.

`rsvd` and `range_finder` are from Halko, Martinsson and Tropp, `randqb_b` from Martinsson and
Voronin, and `randqb_ei` from Yu, Gu and Li.
"""

import math
from collections import deque

import numpy as np

from ..problems.matrices import Matrix
from .factors import QB, Triplets

# ‖R‖₂ exceeds this times the longest of r Gaussian samples Rω with probability at most 10⁻ʳ.
_SAFETY_FACTOR = 10 * math.sqrt(2 / math.pi)


def rsvd(
    A: Matrix, rank: int, *, oversampling: int = 10, power_iterations: int = 0, seed: int
) -> Triplets:
    """The basic randomized SVD, which must be told the rank."""
    sketch = np.random.default_rng(seed).standard_normal((A.shape[1], rank + oversampling))
    Q = _orth(A @ sketch)
    for _ in range(power_iterations):
        Q = _orth(A @ _orth(A.T @ Q))
    rotation, S, Vh = np.linalg.svd(Q.T @ A, full_matrices=False)
    return Triplets(Q @ rotation, S, Vh).leading(rank)


def range_finder(A: Matrix, threshold: float, *, probes: int = 10, seed: int) -> QB:
    """Add one vector at a time until random probes bound ‖A − QB‖₂ by the threshold."""
    rng, (m, n) = np.random.default_rng(seed), A.shape
    basis, rank = np.empty((m, min(m, n)), order="F"), 0
    samples = deque(A @ rng.standard_normal(n) for _ in range(probes))
    while rank < min(m, n) and _SAFETY_FACTOR * np.linalg.norm(samples, axis=1).max() > threshold:
        vector = project_out(samples.popleft(), basis[:, :rank])
        vector /= np.linalg.norm(vector)
        basis[:, rank] = vector
        rank += 1
        for sample in samples:
            sample -= vector * (vector @ sample)
        samples.append(project_out(A @ rng.standard_normal(n), basis[:, :rank]))
    Q = basis[:, :rank]
    return QB(Q, Q.T @ A)


def randqb_b(A: Matrix, threshold: float, *, block_size: int = 10, seed: int) -> QB:
    """Add blocks until ‖A − QB‖_F is under the threshold, keeping A − QB in memory."""
    rng, factors, remainder = np.random.default_rng(seed), _rank_zero(A), A.copy()
    while factors.rank < min(A.shape) and np.linalg.norm(remainder) >= threshold:
        block = _orth(remainder @ _gaussian_block(rng, factors, block_size))
        block = _orth(project_out(block, factors.Q))
        image = block.T @ remainder
        remainder -= block @ image
        factors = _extended(factors, block, image)
    return factors


def randqb_ei(A: Matrix, threshold: float, *, block_size: int = 10, seed: int) -> QB:
    """`randqb_b` without the remainder, whose squared norm is ‖A‖_F² − ‖B‖_F².

    That difference cancels, so the threshold must be well above √eps·‖A‖_F.
    """
    rng, factors = np.random.default_rng(seed), _rank_zero(A)
    squared_error = np.linalg.norm(A) ** 2
    while factors.rank < min(A.shape) and squared_error >= threshold**2:
        sketch = _gaussian_block(rng, factors, block_size)
        block = _orth(A @ sketch - factors.Q @ (factors.B @ sketch))
        block = _orth(project_out(block, factors.Q))
        image = block.T @ A
        squared_error -= np.linalg.norm(image) ** 2
        factors = _extended(factors, block, image)
    return factors


def project_out(vectors: Matrix, basis: Matrix) -> Matrix:
    remainder: Matrix = vectors - basis @ (basis.T @ vectors)
    return remainder


def _orth(vectors: Matrix) -> Matrix:
    return np.linalg.qr(vectors).Q


def _rank_zero(A: Matrix) -> QB:
    return QB(A[:, :0], A[:0])


def _gaussian_block(rng: np.random.Generator, factors: QB, block_size: int) -> Matrix:
    """The last block is narrower, so that the rank cannot pass min(m, n)."""
    m, n = len(factors.Q), factors.B.shape[1]
    return rng.standard_normal((n, min(block_size, min(m, n) - factors.rank)))


def _extended(factors: QB, block: Matrix, image: Matrix) -> QB:
    return QB(np.hstack([factors.Q, block]), np.vstack([factors.B, image]))
