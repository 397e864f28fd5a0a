"""Bounds on the minimum of ‖L‖_* + λ‖A − L‖₁ from both sides."""

from collections.abc import Iterator

import numpy as np

from .._arrays.batching import take
from .._arrays.contract import Array, Host
from .._arrays.workspace import Workspace
from .pursuit import Factored, Pursuit, bands, sum_over
from .spectral import spectral_norms
from .weights import forbids_outliers, working_weight

_NORM_TOL = 1e-6
# Up to this share of a batch is copied out, to spare the work on the rest.
_WORTH_COPYING = 0.125
# The sums lose the first number of eps. Rounding L to its dtype adds the second times √n to ‖L‖_*.
_SUM_ROUNDING, _ENTRY_ROUNDING = 64, 4


def lower_bound(pursuit: Pursuit, weight: Host, seed: int, wanted: Host | None = None) -> Host:
    """Any Y with ‖Y‖₂ ≤ 1 and entries of at most λ has ⟨Y, A⟩ under the minimum.

    Both bounds are on the scale of the working weight, so that a tiny λ cannot underflow. A member
    that is not ``wanted`` may get a bound of zero.
    """
    work, A, Z = pursuit.work, pursuit.A, pursuit.Z
    members = np.arange(len(weight))
    if wanted is not None and wanted.mean() <= _WORTH_COPYING:
        members = members[wanted]
        A, Z = (take(work, x, members) for x in (A, Z))
    parts = (work.real(work.conj(Z[:, rows, :]) * A[:, rows, :]) for rows in bands(work, A.shape))
    inner, by_entries = sum_over(work, parts), (pursuit.reach / working_weight(weight))[members]
    scale = np.maximum(spectral_norms(work, Z, _NORM_TOL, seed), by_entries)
    bound = np.zeros(len(weight))
    bound[members] = np.maximum(inner, 0) / scale * (1 - _SUM_ROUNDING * work.eps)
    return bound


def upper_bound(pursuit: Pursuit, low_rank: Factored, weight: Host) -> Host:
    """The objective at L, with the observed entries copied into it if λ forbids outliers."""
    work, xp, n = pursuit.work, pursuit.work.xp, pursuit.A.shape[2]

    def misfits() -> Iterator[Array]:
        for rows, L in pursuit.bands_of(low_rank):
            yield xp.abs(pursuit.observed_part(rows, pursuit.A[:, rows, :] - L))

    cost = working_weight(weight) * sum_over(work, misfits())
    if forbids_outliers(weight).any():
        # The copy adds the misfit to L. Its nuclear norm is at most √n times its Frobenius norm.
        added = np.sqrt(n * sum_over(work, (x * x for x in misfits())))
        cost = np.where(forbids_outliers(weight), added, cost)
    norm = nuclear_norm(work, low_rank)
    objective = cost + np.maximum(norm, norm * working_weight(weight) / weight)
    rounding = _SUM_ROUNDING + _ENTRY_ROUNDING * n**0.5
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
