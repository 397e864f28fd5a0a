"""Where the stopping rules cut a list of singular values."""

from dataclasses import dataclass

import numpy as np

from .._arrays.batching import PerMember
from .._arrays.contract import Host
from .energy import EnergyRule, tail_energies
from .noise import WhiteNoise

# The remainder is certified below one of these multiples of θ. The first proves the rank for a
# margin of 0.1%; the second keeps the error bound under 1.01·θ.
_TIGHT_MARGIN = 1.0009
LOOSE_MARGIN = 1.009
TIE_IN_EPS = 8
"""A value within this many eps of θ equals it up to rounding, and so does not exceed it."""


@dataclass(frozen=True)
class Cut(PerMember):
    count: Host
    """How many of the leading values to keep."""
    level: Host
    """The threshold in force: the one asked for, or the rounding floor if that is higher.

    Where `min_rank` overrules the one asked for, it is the floor too.
    """
    theta: Host
    """θ of the promise: `level`, or the first value left out if a count made the cut."""
    ceiling: Host
    """The cut is right if the remainder's norm is below this."""
    by_count: Host
    """Whether θ follows from a count, and so rises if more values turn up."""
    capped: Host
    raised: Host
    """Whether the threshold asked for is under the rounding floor."""
    noise: Host
    """The estimated σ, or zero."""
    discarded: Host
    """Under the rule of energy, the sum of the squares that are left out; otherwise zero."""


@dataclass(frozen=True)
class Sums(PerMember):
    """What the rules take from all the values, of which a search sees only the leading ones."""

    deviation: Host
    """The estimated σ, or zero."""
    tails: Host
    """The `tail_energies`, or no columns if no rule needs them."""
    tail_error: Host


@dataclass(frozen=True)
class Rule(PerMember):
    """All limits at once: a value is kept if each allows it. Unused ones allow everything."""

    threshold: Host
    rtol: Host
    noise: WhiteNoise | None
    """If σ is to be estimated. One that was given is part of `threshold`."""
    energy: EnergyRule | None
    rank: int
    """The count asked for."""
    least: int
    """`min_rank`, which overrules the limits above."""
    cap: int
    """`max_rank`. Unlike `rank`, it is a shortfall if it binds."""
    known_rank: int
    """The rank if the caller named it, or else zero. It only steers the route."""
    is_threshold: bool
    """Whether the caller gave `threshold`, `rtol` or `noise`, so that θ needs no count."""
    eps: float

    def sums(self, values: Host, unseen: Host | float = 0) -> Sums:
        """From descending ``values``, outside which lies the energy ``unseen``."""
        zeros = np.zeros(len(values))
        deviation = zeros if self.noise is None else self.noise.deviation(values, unseen)
        tails = values[:, :0] if self.energy is None else tail_energies(values, unseen)
        return Sums(deviation, tails, zeros)

    def cut(self, values: Host, norm: Host, floor: Host, sums: Sums | None = None) -> Cut:
        """Cut descending ``values``, given ‖A‖₂ and the rounding floor.

        Unless they are all the values of A, the caller must supply their ``sums``.
        """
        sums = sums or self.sums(values)

        def count_above(level: Host) -> Host:
            count: Host = (values > (level * (1 + TIE_IN_EPS * self.eps))[:, None]).sum(axis=1)
            return count

        asked = np.maximum(self.threshold, self.rtol * norm)
        if self.noise is not None:
            asked = np.maximum(asked, self.noise.gain * sums.deviation)
        level = np.maximum(asked, floor)
        above = count_above(level)
        wanted = np.minimum(above, self.rank)
        if self.energy is not None:
            wanted = np.minimum(wanted, self.energy.count(sums.tails, sums.tail_error))
        is_overruled = above < self.least
        if self.least:
            level = np.where(is_overruled, floor, level)
            above = count_above(level)
            wanted = np.maximum(wanted, np.minimum(above, self.least))
        count = np.minimum(wanted, self.cap)

        leaves_some = count < above
        theta, ceiling = level, _TIGHT_MARGIN * level
        if leaves_some.any():
            theta = np.where(leaves_some, value_at(values, count), level)
            # After such a cut, only a value above the last one kept would change the answer.
            last_kept = np.where(leaves_some, value_at(values, np.maximum(count - 1, 0)), 0)
            ceiling = np.clip(last_kept, _TIGHT_MARGIN * theta, LOOSE_MARGIN * theta)
        return Cut(
            count,
            level,
            theta,
            ceiling,
            by_count=leaves_some | is_overruled | (not self.is_threshold),
            capped=count < wanted,
            raised=asked < floor,
            noise=sums.deviation,
            discarded=value_at(sums.tails, count),
        )


def value_at(values: Host, positions: Host) -> Host:
    """Return one value from each row, or zero past its end."""
    width = values.shape[1]
    if width == 0:
        return np.zeros(len(values))
    if len(values) == 1 and 0 <= (position := positions[0]) < width:
        return values[:, position].copy()
    picked = values[np.arange(len(values)), np.minimum(positions, width - 1)]
    return np.where(positions < width, picked, 0.0)


def leading(values: Host, counts: Host) -> Host:
    """Keep the first ``counts[i]`` values of row i, padded with zeros to the largest count."""
    width = int(counts.max())
    if len(counts) == 1:
        return values[:, :width]
    return np.where(np.arange(width) < counts[:, None], values[:, :width], 0.0)
