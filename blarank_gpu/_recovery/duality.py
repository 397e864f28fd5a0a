"""Bounds on the minimum of ‖L‖_* + λ‖A − L‖₁ from both sides."""

import numpy as np

from .._arrays.contract import Host
from .._arrays.workspace import Workspace
from .pursuit import Factored, Pursuit, bands, sum_over
from .spectral import spectral_norms

_NORM_TOL = 1e-6
# The sums lose the first number of eps. Rounding L to its dtype adds the second times √n to ‖L‖_*.
_SUM_ROUNDING, _ENTRY_ROUNDING = 64, 4


def lower_bound(pursuit: Pursuit, weight: Host, seed: int) -> Host:
    """Any Y with ‖Y‖₂ ≤ 1 and entries of at most λ has ⟨Y, A⟩ under the minimum."""
    work, A, Z = pursuit.work, pursuit.A, pursuit.Z
    parts = (work.real(work.conj(Z[:, rows, :]) * A[:, rows, :]) for rows in bands(work, A.shape))
    inner = sum_over(work, parts)
    scale = np.maximum(spectral_norms(work, Z, _NORM_TOL, seed), pursuit.reach / weight)
    bound: Host = np.maximum(inner, 0) / scale * (1 - _SUM_ROUNDING * work.eps)
    return bound


def upper_bound(pursuit: Pursuit, low_rank: Factored, weight: Host) -> Host:
    """The objective at L."""
    work, xp = pursuit.work, pursuit.work.xp
    misfits = (
        xp.abs(pursuit.observed_part(rows, pursuit.A[:, rows, :] - L))
        for rows, L in pursuit.bands_of(low_rank)
    )
    objective = weight * sum_over(work, misfits) + nuclear_norm(work, low_rank)
    rounding = _SUM_ROUNDING + _ENTRY_ROUNDING * pursuit.A.shape[2] ** 0.5
    bound: Host = objective * (1 + rounding * work.eps)
    return bound


def nuclear_norm(work: Workspace, low_rank: Factored) -> Host:
    """The terms of rank one add up to ‖L‖_* if they are orthogonal, and otherwise to more."""
    left, right = low_rank.left, low_rank.right
    assert left is not None
    if left.shape[2] == 0:
        return np.zeros(left.shape[0])
    squares = work.read(*map(work.backend.squared_norms, (left.mT, right)))
    total: Host = np.sqrt(squares[0] * squares[1]).sum(axis=1)
    return total
