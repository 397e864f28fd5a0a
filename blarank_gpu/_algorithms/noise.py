"""The optimal hard threshold for white noise, and the noise's deviation from a spectrum."""

from dataclasses import dataclass

import numpy as np

from .._arrays.contract import Host

# An estimate of σ from d degrees of freedom is off by about 1/√2d. A gap must exceed this over √d.
_GAP_MARGIN = 4
_DROP = 2


def threshold_per_deviation(m: int, n: int) -> float:
    """θ/σ = λ(β) √m for β = n/m ≤ 1, from Gavish and Donoho (2014), equation 11."""
    m, n = max(m, n, 1), min(m, n)
    beta = n / m
    squared = 2 * (beta + 1) + 8 * beta / (beta + 1 + (beta**2 + 14 * beta + 1) ** 0.5)
    return float((squared * m) ** 0.5)


@dataclass(frozen=True)
class WhiteNoise:
    """Beside a signal of rank k, the remainder holds (m − k)(n − k) entries' worth of noise."""

    m: int
    n: int
    """The long side and the short one, less any row that centring used up."""
    gain: float
    """θ/σ."""

    @classmethod
    def of(cls, rows: int, columns: int, is_centred: bool) -> "WhiteNoise":
        free = max(rows - is_centred, 1)
        return cls(max(free, columns), min(free, columns), threshold_per_deviation(rows, columns))

    def deviation(self, values: Host, unseen: Host | float = 0, least: Host | float = 0) -> Host:
        """Return σ for a rank k at which the remainder's θ leaves just k ``values`` above it.

        ``unseen`` is the energy outside the values, and no remainder counts as under ``least``.
        Many like values can pass for noise, so of several such ranks the highest is taken. That
        stops at n/2, as for the median: beyond it, some zero columns would look like no noise.
        """
        squares = np.pad(values**2, ((0, 0), (0, 1)))
        k = np.arange(min(squares.shape[1], self.n))
        tails = np.cumsum(squares[:, ::-1], axis=1)[:, ::-1][:, : len(k)]
        freedom = (self.m - k) * (self.n - k)
        variances = np.maximum(tails.T + unseen, least).T / freedom
        levels, squares = self.gain**2 * variances, squares[:, : len(k)]

        stands_clear = squares[:, :-1] > (levels * (1 + _GAP_MARGIN / freedom**0.5) ** 2)[:, 1:]
        # Each value above θ lowers θ as it leaves the remainder, and so the count only grows.
        stops = (squares <= levels) | (k == k[-1])
        # The rounding errors of noiseless input are not white, and may show no stop. A drop does.
        ends = stops[:, 1:] | (squares[:, :-1] > _DROP**2 * squares[:, 1:])
        last_end = np.max(k[1:] * (ends & (2 * k[1:] <= self.n)), axis=1, keepdims=True, initial=0)
        start = np.max(k[1:] * (stands_clear & (k[1:] <= last_end)), axis=1, initial=0)
        stops &= k >= start[:, None]
        deviation: Host = np.sqrt(variances[np.arange(len(values)), stops.argmax(axis=1)])
        return deviation
