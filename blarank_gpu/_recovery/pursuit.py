"""Principal component pursuit by the alternating direction method of multipliers.

It minimises ‖L‖_* + λ‖S‖₁ subject to A = L + S on the observed entries. With the multiplier held
as Z = Y/μ, and K = A − S, one iteration is

    L = svt(W, 1/μ)                for W = K + Z
    H = L + (α − 1)(L − K)         over-relaxation, if α > 1
    C = clip(A − H + Z, λ/μ)       zero where unobserved; S is what the clip takes off
    K ← H + C − Z,  Z ← C μ/μ′

μ(W − L) is a subgradient of the first term, and μC one of the second. So L and S are optimal if the
residual K − L and the drift W − L − C both vanish. Only W and Z are stored, and one sweep does all
the entrywise work, in which the size of an outlier never enters a sum.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from .._arrays.contract import Array, Host
from .._arrays.workspace import Workspace
from .._operators.base import spans

# The entrywise work touches this many arrays, and is fastest in half of the cache.
_ARRAYS_IN_CACHE = 2 * 8
# A product wants more rows than the entrywise work, to be worth its threads.
_PANELS_PER_BAND = 16
_FEWEST_PANEL_ROWS = 16


@dataclass(frozen=True)
class Factored:
    """L is ``left @ right``."""

    left: Array | None
    """None stands for W. At a high rank that saves a product, but L is gone after the sweep."""
    right: Array
    ranks: Host


@dataclass(frozen=True)
class Residuals:
    primal: Host
    """‖A − L − S‖_F over the observed entries."""
    dual: Host
    """The drift as a share of ‖C‖_F. Without over-relaxation it is μ‖S − S_previous‖_F/‖Y‖_F."""


class Pursuit:
    """The iterates for a stack of tall matrices."""

    def __init__(self, work: Workspace, A: Array, observed: Array | None, start: Host) -> None:
        """Begin with K = clip(A, 1) and Z = ``start``·K, in the precision of ``work``."""
        self.work, self.A = work, work.cast(A)
        self._observed = None if observed is None else work.cast(observed)
        self.W = clip(work, self.A, work.upload(np.ones(1)))
        self.Z = self.W * work.upload(start)[:, None, None]
        self.W += self.Z
        self.norm: Host = np.sqrt(work.read(work.backend.squared_frobenius(self.W))[0])
        """‖W‖_F."""

    def go_on_in(self, work: Workspace, A: Array, observed: Array | None) -> None:
        """Change to the precision of these, one array at a time to spare memory."""
        self.work, self.A, self._observed = work, A, observed
        self.W = work.cast(self.W)
        self.Z = work.cast(self.Z)

    def advance(self, low_rank: Factored, limit: Host, decay: Host, relaxation: Host) -> Residuals:
        """Update for the new L, with ``limit`` = λ/μ, ``decay`` = μ/μ′ and ``relaxation`` = α."""
        work, xp, numbers = self.work, self.work.xp, np.stack([limit, decay, relaxation - 1], 1)
        self.reach: Host = limit * decay
        """The bound on the entries of Z."""
        squares = []
        for rows, L in self.bands_of(low_rank):
            fused = work.backend.kernels.pursue(L, *self._parts(rows), numbers)
            squares += self._sweep(rows, L, numbers) if fused is None else [fused]
        primal, drift, of_C, of_W = np.sqrt(work.read(xp.sum(xp.stack(squares), axis=0))[0].T)
        self.norm = of_W
        return Residuals(primal, np.where(drift > 0, drift / of_C, 0))

    def finish(self, low_rank: Factored) -> tuple[Array, Array]:
        """Return the L and S of the last `advance`, in the memory of W and Z."""
        work, xp = self.work, self.work.xp
        reach = work.upload(self.reach * (1 - 4 * work.eps))[:, None, None]
        for rows, L in self.bands_of(low_rank):
            A, _, W, Z = self._parts(rows)
            # S is exactly zero wherever the clip did not act.
            self.Z[:, rows, :] = xp.where(xp.abs(Z) >= reach, A - (W - Z), work.zeros(1))
            self.W[:, rows, :] = L
        return self.W, self.Z

    def bands_of(self, low_rank: Factored) -> Iterator[tuple[slice, Array]]:
        left = self.W if low_rank.left is None else low_rank.left
        for rows in bands(self.work, self.A.shape):
            yield rows, left[:, rows, :] @ low_rank.right

    def observed_part(self, rows: slice, band: Array) -> Array:
        return band if self._observed is None else band * self._observed[:, rows, :]

    def _parts(self, rows: slice) -> tuple[Array, Array | None, Array, Array]:
        observed = None if self._observed is None else self._observed[:, rows, :]
        return self.A[:, rows, :], observed, self.W[:, rows, :], self.Z[:, rows, :]

    def _sweep(self, band: slice, of_band: Array, numbers: Host) -> list[Array]:
        """Return for each panel the squared norms of the residual, the drift, C and the new W."""
        work, squares = self.work, []
        uploaded = work.upload(numbers)
        limit, decay, overshoot = (uploaded[:, i : i + 1, None] for i in range(3))
        for panel in spans(of_band.shape[1], _panel_height(work, self.A.shape)):
            rows = slice(band.start + panel.start, band.start + panel.stop)
            (A, _, W, Z), L = self._parts(rows), of_band[:, panel, :]
            drift = W - L
            # H − L − Z
            residual = (Z - drift) * overshoot
            residual -= Z
            C = A - L
            C -= residual
            C = clip(work, self.observed_part(rows, C), limit)
            residual += C
            drift -= C
            terms = (self.observed_part(rows, residual), drift, C)
            sums = [work.backend.squared_frobenius(term) for term in terms]
            C *= decay
            self.Z[:, rows, :] = C
            C += residual
            C += L
            self.W[:, rows, :] = C
            squares.append(work.xp.stack([*sums, work.backend.squared_frobenius(C)], axis=1))
        return squares


def bands(work: Workspace, shape: tuple[int, ...]) -> Iterator[slice]:
    return spans(shape[1], _PANELS_PER_BAND * _panel_height(work, shape))


def sum_over(work: Workspace, parts: Iterable[Array]) -> Host:
    """Add up each member's entries over these bands, in double precision."""
    xp = work.xp
    sums = [xp.sum(part, axis=(1, 2), dtype=xp.float64) for part in parts]
    total: Host = work.in_double.read(xp.stack(sums, axis=1))[0].sum(axis=1)
    return total


def _panel_height(work: Workspace, shape: tuple[int, ...]) -> int:
    size, _, n = shape
    fitting = work.model.cache_bytes // (_ARRAYS_IN_CACHE * work.itemsize * size * n)
    return int(max(fitting, _FEWEST_PANEL_ROWS))


def clip(work: Workspace, entries: Array, bound: Array) -> Array:
    """Limit the modulus of each entry. What this takes off is the soft threshold."""
    xp = work.xp
    if work.is_complex:
        return entries * (bound / xp.maximum(xp.abs(entries), bound))
    return xp.minimum(xp.maximum(entries, -bound), bound)
