"""How exact a spectrum must be for a thresholded matrix to meet its tolerance."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays.contract import Host
from .._arrays.workspace import Workspace
from .._operators import Operator
from .goal import Goal

# An error of this many eps·σ₁ in the result is rounding.
_ROUNDING = 4


def finest_tol(work: Workspace) -> float:
    """The default for thresholding, a little above what a full SVD reaches in single precision."""
    return 1e-5 if work.is_single else 1e-10


def allowance(work: Workspace, tol: float | None, depth: Any) -> Any:
    """The uncertainty over σ₁² that keeps the result within ``tol``·σ₁, for τ = ``depth``·σ₁.

    An uncertainty η in the squares moves the result by up to η/2τ, and never by more than √η. That
    may take half of the tolerance. The other half is for the vectors' loss of orthogonality.
    """
    tol = max(tol or finest_tol(work), _ROUNDING * work.eps)
    return tol * np.maximum(depth, tol / 4)


def is_allowed(
    work: Workspace, tol: float | None, tau: Host, values: Host, uncertainty: Host
) -> Host:
    """Flag the members whose spectrum, once computed, proves to be within its `allowance`."""
    norm = values[:, 0]
    depth = np.fmin(np.maximum(tau, values[:, -1]) / norm, 1)
    is_within: Host = uncertainty <= allowance(work, tol, depth) * norm**2
    return is_within


@dataclass(frozen=True)
class ShrinkageGoal(Goal):
    work: Workspace
    tol: float | None

    @classmethod
    def of(
        cls, operator: Operator, frobenius: Host, levels: Host, tol: float | None, is_relative: bool
    ) -> "ShrinkageGoal":
        return cls(
            frobenius=frobenius,
            level=0 * frobenius if is_relative else levels,
            rtol=np.minimum(levels, 1) if is_relative else 0 * frobenius,
            most_kept=operator.shape[2],
            is_level_estimated=False,
            needs_right=True,
            needs_left=False,
            work=operator.work,
            tol=tol,
        )

    def allowance(self, depth: Host, is_hopeful: bool) -> Host:
        allowed: Host = allowance(self.work, self.tol, depth)
        return allowed

    def is_met(self, values: Host, uncertainty: Host) -> Host:
        tau = np.maximum(self.level, self.rtol * values[:, 0])
        return is_allowed(self.work, self.tol, tau, values, uncertainty)
