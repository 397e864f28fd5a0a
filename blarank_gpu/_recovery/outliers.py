"""Finding the scale of the low-rank part, and hiding the size of the outliers from the iteration.

The minimiser L stays the same while an entry of A moves without crossing it. So the entries may be
capped far above L, and nothing then overflows or drowns in an outlier's rounding.

L shows at the largest c for which λ‖clip(A, c)‖₂ ≥ c. Above that, λ·clip(A, c)/c is a multiplier
that proves L to be about zero. Without outliers c is simply the largest entry.
"""

from dataclasses import dataclass

import numpy as np

from .._arrays.contract import Array, Host
from .._arrays.workspace import Workspace
from .._operators import Scaled
from .observations import Observations
from .pursuit import bands
from .spectral import spectral_norms

_CAP_EXPONENT = 30
_NORM_TOL = 1e-3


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


def standardise(data: Observations, weight: Host, least: Host, seed: int) -> Standardised:
    """Find c within a factor of two, but no lower than ``least``."""
    work, entries = data.work, data.work.zeros(*data.given.shape)
    # A modulus may be up to √2 times its larger part.
    mantissas, top = np.frexp(data.largest)
    mantissas, top = (mantissas / 2, top + 1) if work.is_complex else (mantissas, top)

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
    spectral, is_capped = norms_at(low), bool((low + _CAP_EXPONENT <= top).any())
    _fill(entries, data, low, _CAP_EXPONENT, clips=is_capped)
    return Standardised(entries, low, spectral, np.where(low < top, 1, mantissas), is_capped)


def restore(data: Observations, standard: Standardised, L: Array, S: Array) -> None:
    """Give both parts the caller's scale, and S the whole of each outlier, in place."""
    work, xp = data.work, data.work.xp
    for half in Scaled.halves(work, standard.exponents):
        L *= half
        S *= half
    for rows in bands(work, L.shape) if standard.is_capped else ():
        was_capped = xp.abs(standard.entries[:, rows, :]) > 2.0 ** (_CAP_EXPONENT - 1)
        S[:, rows, :] = xp.where(was_capped, data.band(rows) - L[:, rows, :], S[:, rows, :])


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
        return xp.minimum(xp.maximum(entries, -bound), bound)
    # Neither a modulus nor its inverse need be in range, but the root of half of it is.
    halves = entries * 0.5
    moduli = xp.abs(halves)
    inverse_root = 1 / xp.sqrt(moduli)
    return xp.where(moduli > bound * 0.5, halves * inverse_root * inverse_root * bound, entries)
