"""Low-rank factors, and the measures of their accuracy."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.sparse import issparse
from scipy.sparse.linalg import aslinearoperator, svds

from ..problems.matrices import Matrix


class Triplets(NamedTuple):
    U: Matrix
    S: Matrix
    """In decreasing order."""
    Vh: Matrix

    def leading(self, count: int) -> "Triplets":
        return Triplets(self.U[:, :count], self.S[:count], self.Vh[:count])

    def above(self, threshold: float) -> "Triplets":
        return self.leading(int(np.greater(self.S, threshold).sum()))


class QB(NamedTuple):
    """The approximation Q @ B, where Q is the computed basis of the range."""

    Q: Matrix
    B: Matrix

    @classmethod
    def from_svd(cls, triplets: Iterable[Matrix]) -> Self:
        U, S, Vh = triplets
        return cls(U, S[:, None] * Vh)

    @property
    def rank(self) -> int:
        return int(self.Q.shape[1])


def orthogonality(Q: Matrix) -> float:
    """‖I − QᵀQ‖₂."""
    return _spectral_norm(np.eye(Q.shape[1]) - Q.T @ Q)


def range_error(Q: Matrix, true_basis: Matrix) -> float:
    """The sine of the largest angle by which Q leaves the true range."""
    return _spectral_norm(Q - true_basis @ (true_basis.T @ Q))


def distance(first: QB, second: QB) -> float:
    """The spectral norm of the difference, without forming either product."""
    triangle = np.linalg.qr(np.hstack([first.Q, second.Q]), mode="r")
    return _spectral_norm(triangle @ np.vstack([first.B, -second.B]))


def spectral_error(A: Any, factors: QB) -> float:
    """‖A − QB‖₂ for a dense or sparse A."""
    Q, B = factors
    if not issparse(A):
        return _spectral_norm(A - Q @ B)
    remainder = aslinearoperator(A) - aslinearoperator(Q) @ aslinearoperator(B)
    return float(svds(remainder, k=1, tol=1e-2, return_singular_vectors=False, random_state=0)[0])


def _spectral_norm(matrix: Matrix) -> float:
    # Squaring loses only the small values, and is several times faster than an SVD.
    tall = matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T
    return float(np.sqrt(np.linalg.eigvalsh(tall.T @ tall).max(initial=0)))
