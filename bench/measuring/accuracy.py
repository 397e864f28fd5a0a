"""How good an answer is, judged without the library under test."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..problems.cases import Case
from ..problems.matrices import Matrix

VALUE_TOLERANCE = 1e-4
FORMATS = {"Error ÷ θ": ".3f", "Value error": ".0e"}
NOTE = (
    "Rank counts the returned values above θ. Error is ‖A − U S Vh‖₂, estimated from below by"
    " Lanczos steps. Value error is the largest relative one."
)
_LANCZOS_STEPS = 30


@dataclass(frozen=True)
class Accuracy:
    rank: int
    true_rank: int
    error_over_threshold: float
    value_error: float

    @property
    def is_accurate(self) -> bool:
        return self.value_error <= VALUE_TOLERANCE

    def cells(self) -> dict[str, Any]:
        return {
            "Rank": f"{self.rank} of {self.true_rank}",
            "Error ÷ θ": self.error_over_threshold,
            "Value error": self.value_error,
        }


def assess(case: Case, factors: Iterable[Matrix], told_rank: bool = False) -> Accuracy:
    """Judge the triplets above θ, or the leading ones of a method that was told how many."""
    U, values, Vh = (np.asarray(factor, dtype=np.float64) for factor in factors)
    if not all(np.isfinite(factor).all() for factor in (U, values, Vh)):
        return Accuracy(0, case.rank, np.inf, np.inf)
    above = int(np.sum(values > case.threshold))
    kept = np.argsort(-values)[: case.rank if told_rank else above]
    error = remainder_norm(case.matrix, U[:, kept] * values[kept], Vh[kept]) / case.threshold
    return Accuracy(above, case.rank, error, value_error(values[kept], case.values[: case.rank]))


def relative_errors(found: Matrix, true: Matrix) -> Matrix:
    """The error of each true value. One that is missing counts as zero."""
    errors: Matrix = np.abs(np.pad(found, (0, len(true)))[: len(true)] / true - 1)
    return errors


def value_error(found: Matrix, true: Matrix) -> float:
    return float(relative_errors(found, true).max(initial=0))


def sparse_values(A: Any) -> Matrix:
    """All singular values, by way of the Gram matrix, so only those near ‖A‖₂ are accurate."""
    values: Matrix = np.sqrt(np.linalg.eigvalsh((A.T @ A).toarray())[::-1].clip(min=0))
    return values


def remainder_norm(A: Any, left: Matrix, right: Matrix) -> float:
    """Estimate ‖A − left·right‖₂ as the remainder's norm on a Krylov space."""
    A = A.astype(np.float64, copy=False)
    # No contender uses this seed, so the start is independent of their errors.
    vector = np.random.default_rng(2508).standard_normal(A.shape[1])
    basis, images = np.empty((0, A.shape[1])), []
    for _ in range(min(_LANCZOS_STEPS, A.shape[1])):
        length = np.linalg.norm(vector)
        for _ in range(2):
            vector = vector - (basis @ vector) @ basis
        if np.linalg.norm(vector) <= 1e-10 * length:
            break
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
        images.append(A @ basis[-1] - left @ (right @ basis[-1]))
        vector = A.T @ images[-1] - (images[-1] @ left) @ right
    stacked = np.array(images)
    return float(np.sqrt(np.linalg.eigvalsh(stacked @ stacked.T)[-1]))


def worst_cells(accuracies: list[Accuracy]) -> dict[str, Any]:
    """The cells of several answers, each at its worst."""
    furthest = max(accuracies, key=lambda accuracy: abs(accuracy.rank - accuracy.true_rank))
    return furthest.cells() | {
        "Error ÷ θ": max(accuracy.error_over_threshold for accuracy in accuracies),
        "Value error": max(accuracy.value_error for accuracy in accuracies),
    }
