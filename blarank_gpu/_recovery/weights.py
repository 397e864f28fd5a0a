"""The weight λ that the iteration uses in place of an extreme one. Both have the same minimiser.

No entry of a subgradient of ‖L‖_* exceeds 1. So for every λ > 1 the minimum has S = 0, and L equals
A where that is observed. A large λ would multiply the errors of L there, so A is copied into L.

For every λ < 1/√(mn) the minimum has L = 0, as λ·sign(A) then has a spectral norm under 1.
"""

import numpy as np

from .._arrays.contract import Array, Host
from .observations import Observations
from .pursuit import bands

# Well above 1, so that S is not merely small at the end of the iteration, but zero.
_IN_PLACE_OF_LARGE = 2.0
# This is under 1/√(mn) for any matrix that fits in memory, and its square fits single precision.
_SMALLEST = 1e-12


def forbids_outliers(weight: Host) -> Host:
    return weight > 1


def working_weight(weight: Host) -> Host:
    return np.where(forbids_outliers(weight), _IN_PLACE_OF_LARGE, np.maximum(weight, _SMALLEST))


def match_observations(data: Observations, weight: Host, L: Array, S: Array) -> None:
    """Where the weight forbids outliers, copy the observed entries into L and clear S, in place."""
    if not forbids_outliers(weight).any():
        return
    work, xp = data.work, data.work.xp
    members = work.upload(forbids_outliers(weight))[:, None, None] != 0
    for rows in bands(work, L.shape):
        is_known = members if data.observed is None else members & (data.observed[:, rows, :] != 0)
        L[:, rows, :] = xp.where(is_known, data.given[:, rows, :], L[:, rows, :])
        S[:, rows, :] = xp.where(members, work.zeros(1), S[:, rows, :])
