"""Where the stopping rules cut a list of singular values."""

from dataclasses import dataclass

import numpy as np

from .._arrays.batching import PerMember
from .._arrays.contract import Host
from .energy import EnergyRule, tail_energies
from .noise import WhiteNoise

TIE_IN_EPS = 8
"""A value within this many eps of θ equals it up to rounding, and so does not exceed it."""


@dataclass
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
    """The cut is right if the remainder's norm is below this. `Problem.cut` raises it from θ."""
    by_count: Host
    """Whether θ follows from a count, and so rises if more values turn up."""
    capped: Host
    raised: Host
    """Whether the threshold asked for is under the rounding floor."""
    noise: Host
    """The estimated σ, or zero."""
    discarded: Host
    """Under the rule of energy, the share of ‖A‖_F² that is left out; otherwise zero."""


@dataclass
class Sums(PerMember):
    """What the rules take from all the values, of which a search sees only the leading ones."""

    deviation: Host
    """The estimated σ, or zero."""
    tails: Host
    """The `tail_energies` as shares of ‖A‖_F², or no columns if no rule needs them."""
    tail_error: Host


@dataclass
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
        return Sums(deviation, tails / tails[:, :1], zeros)

    def cut(self, values: Host, norm: Host, floor: Host, sums: Sums | None = None) -> Cut:
        """Cut descending ``values``, given ‖A‖₂ and the rounding floor.

        Unless they are all the values of A, the caller must supply their ``sums``.
        """
        asked = np.maximum(self.threshold, self.rtol * norm)
        noise = discarded = 0 * norm
        if self.noise is not None or self.energy is not None:
            sums = sums or self.sums(values)
        if sums is not None and self.noise is not None:
            asked, noise = np.maximum(asked, self.noise.gain * sums.deviation), sums.deviation
        level = np.maximum(asked, floor)
        above = self._count_above(values, level)
        wanted = np.minimum(above, self.rank)
        if sums is not None and self.energy is not None:
            wanted = np.minimum(wanted, self.energy.count(sums.tails, sums.tail_error))
        # Where `min_rank` overrules the level, or there is none, a count makes the cut.
        by_count = above < (self.least if self.is_threshold else np.inf)
        if self.least:
            level = np.where(above < self.least, floor, level)
            above = self._count_above(values, level)
            wanted = np.maximum(wanted, np.minimum(above, self.least))
        count, theta = np.minimum(wanted, self.cap), level
        if np.count_nonzero(leaves_some := count < above):
            theta = np.where(leaves_some, value_at(values, count), level)
            by_count |= leaves_some
        if sums is not None:
            discarded = value_at(sums.tails, count)
        return Cut(
            count, level, theta, theta, by_count, count < wanted, asked < floor, noise, discarded
        )

    def _count_above(self, values: Host, level: Host) -> Host:
        count: Host = np.add.reduce(level * (1 + TIE_IN_EPS * self.eps) < values.T)
        return count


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
    if len(counts) == 1:
        return values[:, : counts[0]]
    width = int(counts.max())
    return np.where(np.arange(width) < counts[:, None], values[:, :width], 0.0)
