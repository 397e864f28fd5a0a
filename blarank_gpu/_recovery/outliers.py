"""Finding the scale of the low-rank part, and hiding the size of the outliers from the iteration.

The minimiser L stays the same while an entry of A moves without crossing it. So the entries may be
capped far above L, and nothing then overflows or drowns in an outlier's rounding.

L can show only from the largest c on for which λ‖clip(A, c)‖₂ ≥ c. Above that, λ·clip(A, c)/c is a
multiplier that proves L to be about zero. Without outliers c is simply the largest entry. Many
outliers of one sign pass that test too. The iteration then finds no L, and starts again lower down.
"""

from dataclasses import dataclass

import numpy as np

from .._arrays.contract import Array, Host
from .._arrays.workspace import Workspace
from .._operators import Scaled
from .observations import Observations
from .pursuit import bands, clip, sum_over
from .spectral import spectral_norms

_CAP_EXPONENT = 30
_NORM_TOL = 1e-3
# Entries this many powers of two under c count as another scale.
_FAR_UNDER = 6


@dataclass(frozen=True)
class Standardised:
    entries: Array
    """A over c = 2**`exponents`, capped, in C order and with zeros in the holes."""
    exponents: Host
    spectral: Host
    """‖clip(A, c)‖₂/c."""
    largest: Host
    """The largest entry of that."""
    is_capped: bool

    @classmethod
    def at(cls, data: Observations, exponents: Host, seed: int) -> "Standardised":
        work, (mantissas, top) = data.work, _largest(data)
        entries = work.zeros(*data.given.shape)
        _fill(entries, data, exponents, 0, clips=True)
        spectral = spectral_norms(work, entries, _NORM_TOL, seed)
        is_capped = bool((exponents + _CAP_EXPONENT <= top).any())
        _fill(entries, data, exponents, _CAP_EXPONENT, clips=is_capped)
        return cls(entries, exponents, spectral, np.where(exponents < top, 1, mantissas), is_capped)


def standardise(data: Observations, weight: Host, least: Host, seed: int) -> Standardised:
    """Find c within a factor of two, but no lower than ``least``."""
    work, entries = data.work, data.work.zeros(*data.given.shape)
    mantissas, top = _largest(data)

    def norms_at(exponents: Host) -> Host:
        _fill(entries, data, exponents, 0, clips=bool((exponents < top).any()))
        return spectral_norms(work, entries, _NORM_TOL, seed)

    spectral, info = norms_at(top), np.finfo(work.host_dtype)
    lowest = np.frexp(np.clip(least, info.smallest_subnormal, info.max))[1]
    low, high = np.where(weight * spectral >= mantissas, top, np.minimum(lowest, top)), top
    if (low == top).all():
        return Standardised(entries, top, spectral, mantissas, is_capped=False)
    # Most outliers are near, so the steps start short.
    step = 1
    while (is_open := high - low > 1).any():
        middle = np.where(is_open, np.maximum(high - step, (low + high) // 2), low)
        shows = weight * norms_at(middle) >= 1
        low, high, step = np.where(shows, middle, low), np.where(shows, high, middle), 2 * step
    return Standardised.at(data, low, seed)


def lower_scale(data: Observations, exponents: Host) -> Host:
    """Return exponents a little above the median of the entries far under c, if there are any."""
    work, xp, info = data.work, data.work.xp, np.finfo(data.work.host_dtype)

    def count_under(powers: Host) -> Host:
        bound = work.upload(np.ldexp(1.0, powers))[:, None, None]
        moduli = (xp.abs(data.band(rows)) for rows in bands(work, data.given.shape))
        return sum_over(work, (xp.astype((x > 0) & (x < bound), xp.float64) for x in moduli))

    low, high = np.full_like(exponents, info.minexp - info.nmant), exponents - _FAR_UNDER
    total = count_under(high)
    while total.any() and (high - low > 1).any():
        middle = (low + high + 1) // 2
        is_above = 2 * count_under(middle) >= total
        low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
    return np.where(total > 0, high + 2, exponents)


def restore(data: Observations, standard: Standardised, L: Array, S: Array) -> None:
    """Give both parts the caller's scale, and S the whole of each outlier, in place."""
    work, xp = data.work, data.work.xp
    for half in Scaled.halves(work, standard.exponents):
        L *= half
        S *= half
    for rows in bands(work, L.shape) if standard.is_capped else ():
        was_capped = xp.abs(standard.entries[:, rows, :]) > 2.0 ** (_CAP_EXPONENT - 1)
        S[:, rows, :] = xp.where(was_capped, data.band(rows) - L[:, rows, :], S[:, rows, :])


def _largest(data: Observations) -> tuple[Host, Host]:
    """Return its mantissa and exponent. A modulus may be up to √2 times its larger part."""
    mantissas, exponents = np.frexp(data.largest)
    return (mantissas / 2, exponents + 1) if data.work.is_complex else (mantissas, exponents)


def _fill(out: Array, data: Observations, exponents: Host, room: int, clips: bool) -> None:
    """Write A/2**exponents, capped at 2**room."""
    work = data.work
    limits = np.minimum(np.ldexp(1.0, exponents + room), np.finfo(work.host_dtype).max)
    bound, (first, second) = work.upload(limits)[:, None, None], Scaled.halves(work, -exponents)
    for rows in bands(work, out.shape):
        band = data.band(rows)
        out[:, rows, :] = (_clip_any_size(work, band, bound) if clips else band) * first * second


def _clip_any_size(work: Workspace, entries: Array, bound: Array) -> Array:
    xp = work.xp
    if not work.is_complex:
        return clip(work, entries, bound)
    # Neither a modulus nor its inverse need be in range, but the root of half of it is.
    halves = entries * 0.5
    moduli = xp.abs(halves)
    inverse_root = 1 / xp.sqrt(moduli)
    return xp.where(moduli > bound * 0.5, halves * inverse_root * inverse_root * bound, entries)
