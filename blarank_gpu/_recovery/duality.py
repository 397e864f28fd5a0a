"""Bounds on the minimum of ‖L‖_* + λ‖A − L‖₁ from both sides."""

from collections.abc import Iterable

import numpy as np

from .._arrays.contract import Array, Host
from .._arrays.workspace import Workspace
from .pursuit import Factored, Pursuit, bands
from .spectral import spectral_norms

_NORM_TOL = 1e-6
# The sums lose the first number of eps. Rounding L to its dtype adds the second times √n to ‖L‖_*.
_SUM_ROUNDING, _ENTRY_ROUNDING = 64, 4


def lower_bound(pursuit: Pursuit, weight: Host, seed: int) -> Host:
    """Any Y with ‖Y‖₂ ≤ 1 and entries of at most λ has ⟨Y, A⟩ under the minimum."""
    work, A, Z = pursuit.work, pursuit.A, pursuit.Z
    parts = (work.real(work.conj(Z[:, rows, :]) * A[:, rows, :]) for rows in bands(work, A.shape))
    inner = _total(work, parts)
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
    objective = weight * _total(work, misfits) + nuclear_norm(work, low_rank)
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


def _total(work: Workspace, parts: Iterable[Array]) -> Host:
    xp = work.xp
    sums = [xp.sum(part, axis=(1, 2), dtype=xp.float64) for part in parts]
    total: Host = work.in_double.read(xp.stack(sums, axis=1))[0].sum(axis=1)
    return total
