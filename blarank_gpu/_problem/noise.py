"""The optimal hard threshold for white noise, and the noise's deviation from a spectrum."""

from dataclasses import dataclass

import numpy as np

from .._arrays.batching import PerMember
from .._arrays.contract import Array, Host
from .energy import tail_energies

# An estimate of σ from d degrees of freedom is off by about 1/√2d. A gap must exceed this over √d.
_GAP_MARGIN = 4
_DROP = 2


def threshold_per_deviation(rows: Host | int, columns: Host | int) -> Host:
    """θ/σ = λ(β) √m for β = n/m ≤ 1, from Gavish and Donoho (2014), equation 11."""
    m, n = np.maximum(np.maximum(rows, columns), 1), np.minimum(rows, columns)
    beta = n / m
    squared = 2 * (beta + 1) + 8 * beta / (beta + 1 + (beta**2 + 14 * beta + 1) ** 0.5)
    gain: Host = (squared * m) ** 0.5
    return gain


@dataclass
class WhiteNoise(PerMember):
    """Beside a signal of rank k, the remainder holds (m − k)(n − k) entries' worth of noise."""

    m: Host
    n: Host
    """The tall operator's rows and columns that hold noise, less one that centring used up."""
    gain: Host
    """θ/σ."""
    live_columns: Array
    """A row of ones for the columns that vary, and zeros for the others."""

    @property
    def order(self) -> Host:
        """How many singular values the noise has."""
        order: Host = np.minimum(self.m, self.n)
        return order

    def deviation(self, values: Host, unseen: Host | float = 0, least: Host | float = 0) -> Host:
        """Return σ for a rank k at which the remainder's θ leaves just k ``values`` above it.

        ``unseen`` is the energy outside the values, and no remainder counts as under ``least``.
        Many like values can pass for noise, so of several such ranks the highest is taken. That
        stops at n/2, as for the median: beyond it, repeated columns would look like no noise.
        """
        m, n, gain = (x[:, None] for x in (np.maximum(self.m, self.n), self.order, self.gain))
        k = np.arange(min(values.shape[1] + 1, n.max()))
        tails = tail_energies(values, unseen)[:, : len(k)]
        freedom = np.maximum(m - k, 1) * np.maximum(n - k, 1)
        variances = np.maximum(tails.T, least).T / freedom
        levels, squares = gain**2 * variances, np.pad(values**2, ((0, 0), (0, 1)))[:, : len(k)]

        stands_clear = squares[:, :-1] > (levels * (1 + _GAP_MARGIN / freedom**0.5) ** 2)[:, 1:]
        # Each value above θ lowers θ as it leaves the remainder, and so the count only grows.
        stops = (squares <= levels) | (k == np.minimum(k[-1], n - 1))
        # The rounding errors of noiseless input are not white, and may show no stop. A drop does.
        ends = stops[:, 1:] | (squares[:, :-1] > _DROP**2 * squares[:, 1:])
        last_end = np.max(k[1:] * (ends & (2 * k[1:] <= n)), axis=1, keepdims=True, initial=0)
        start = np.max(k[1:] * (stands_clear & (k[1:] <= last_end)), axis=1, initial=0)
        stops &= k >= start[:, None]
        deviation: Host = np.sqrt(variances[np.arange(len(values)), stops.argmax(axis=1)])
        return deviation
