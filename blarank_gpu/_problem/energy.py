"""The rule that keeps a share of ‖A‖_F².

It judges by the energy that is left out, which keeps its digits where the share is near 1.
"""

from dataclasses import dataclass

import numpy as np

from .._arrays.batching import PerMember
from .._arrays.contract import Host

# A share that was computed from another SVD in the same precision is off by up to this many eps.
_TIE_IN_EPS = 16
# That slack must stay small beside what may be left out.
_MOST_SLACK = 1e-3
# The spacing of the double-precision numbers just under 1.
_SHARE_RESOLUTION = 2.0**-53
SUM_ERROR_IN_EPS = 64
"""A bound on the rounding error of a sum of squared entries or squared values, relative to it."""


@dataclass
class EnergyRule(PerMember):
    allowed: Host
    """The share of ‖A‖_F² that may be left out, `slack` included."""
    slack: Host
    """An error up to this share is rounding, and may decide either way."""
    total_error: Host | float
    """That of the ‖A‖_F² which a search subtracts from, as a share."""

    @classmethod
    def of(cls, share: Host, eps: float) -> "EnergyRule":
        slack = np.minimum(_TIE_IN_EPS * eps, _MOST_SLACK * (1 - share)) + _SHARE_RESOLUTION
        # The whole means every value above the rounding floor.
        return cls(np.where(share < 1, 1 - share + slack, -np.inf), slack, SUM_ERROR_IN_EPS * eps)

    def count(self, tails: Host, error: Host) -> Host:
        """Return the fewest values that may be enough, given the ``error`` of their ``tails``."""
        limit = self.allowed + np.where(error > self.slack, error, 0)
        count: Host = np.maximum(np.count_nonzero(tails > limit[:, None], axis=1), 1)
        return count

    def margin(self, tails: Host) -> Host:
        """Return the least change in the ``tails`` that would change the count."""
        margin: Host = np.abs(tails - self.allowed[:, None]).min(axis=1)
        return margin

    def is_in_doubt(self, tails: Host, error: Host) -> Host:
        in_doubt: Host = error > np.maximum(self.margin(tails), self.slack)
        return in_doubt


def tail_energies(values: Host, unseen: Host | float = 0) -> Host:
    """Return the energy left out by keeping 0, 1, … and all of the descending ``values``.

    ``unseen`` is the energy outside them. The sums start at the small end, and so lose nothing.
    """
    squares = np.column_stack([values**2, np.broadcast_to(unseen, len(values))])
    tails: Host = np.cumsum(squares[:, ::-1], axis=1)[:, ::-1]
    return tails
