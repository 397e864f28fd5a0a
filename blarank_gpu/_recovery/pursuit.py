"""Principal component pursuit by the inexact augmented Lagrangian method.

It minimises ‖L‖_* + λ‖S‖₁ subject to A = L + S on the observed entries. With the multiplier held
as Z = Y/μ, one iteration is

    L = svt(W, 1/μ)                for W = A − S + Z
    C = clip(A − L + Z, λ/μ)       zero where unobserved; S is what the clip takes off
    A − L − S = C − Z              the residual
    Z ← C μ/μ′,  W ← L + (C − Z) + C μ/μ′

So only W and Z are stored, and one sweep over cache-sized panels does all the entrywise work.
"""

from collections.abc import Iterator

import numpy as np

from .._arrays.contract import Array, Host
from .._arrays.workspace import Workspace
from .._operators.base import spans

# The entrywise work touches eight arrays of doubles, and is fastest in half of the cache.
_BYTES_PER_ENTRY = 128
# A product wants more rows than the entrywise work, to be worth its threads.
_PANELS_PER_PRODUCT = 16
_FEWEST_PANEL_ROWS = 16


class Pursuit:
    """The iterates for a stack of tall matrices. L is given as two thin factors."""

    def __init__(
        self, work: Workspace, A: Array, norm: Host, observed: Array | None, start: Host
    ) -> None:
        """Begin with S = 0 and Z = ``start``·A, given ‖A‖_F."""
        self._work, self._A, self._observed = work, A, observed
        self._Z = A * work.upload(start)[:, None, None]
        self.W = A + self._Z
        self.norm = (1 + start) * norm
        """‖W‖_F."""

    def advance(self, left: Array, right: Array, limit: Host, decay: Host) -> Host:
        """Update for the new L, with ``limit`` = λ/μ and ``decay`` = μ/μ′; return ‖A − L − S‖_F."""
        work = self._work
        bound, factor = (work.upload(x)[:, None, None] for x in (limit, decay))
        self._reach = bound * factor
        squares, of_W = [], []
        for rows, L in self._panels(left, right):
            Z = self._Z[:, rows, :]
            C = self._A[:, rows, :] - L
            C += Z
            if self._observed is not None:
                C *= self._observed[:, rows, :]
            C = clip(work, C, bound)
            residual = C - Z
            squares.append(work.backend.squared_frobenius(residual))
            C *= factor
            self._Z[:, rows, :] = C
            L += residual
            L += C
            self.W[:, rows, :] = L
            of_W.append(work.backend.squared_frobenius(L))
        parts = work.read(*(work.xp.stack(sums, axis=1) for sums in (squares, of_W)))
        residuals: Host = np.sqrt(parts[0].sum(axis=1))
        self.norm = np.sqrt(parts[1].sum(axis=1))
        return residuals

    def finish(self, left: Array, right: Array) -> tuple[Array, Array]:
        """Return the L and S of the last `advance`, in the memory of W and Z."""
        work, xp = self._work, self._work.xp
        for rows, L in self._panels(left, right):
            Z = self._Z[:, rows, :]
            # S is exactly zero wherever the clip did not act.
            was_clipped = xp.abs(Z) >= self._reach * (1 - 4 * work.eps)
            S = self._A[:, rows, :] - self.W[:, rows, :] + Z
            self._Z[:, rows, :] = xp.where(was_clipped, S, work.zeros(1))
            self.W[:, rows, :] = L
        return self.W, self._Z

    def _panels(self, left: Array, right: Array) -> Iterator[tuple[slice, Array]]:
        """Yield each panel's rows, and its part of L."""
        size, m, n = self._A.shape
        height = self._work.model.cache_bytes // (_BYTES_PER_ENTRY * size * n)
        height = max(height, _FEWEST_PANEL_ROWS)
        for band in spans(m, _PANELS_PER_PRODUCT * height):
            L = left[:, band, :] @ right
            for rows in spans(L.shape[1], height):
                yield slice(band.start + rows.start, band.start + rows.stop), L[:, rows, :]


def clip(work: Workspace, entries: Array, bound: Array) -> Array:
    """Limit the modulus of each entry. What this takes off is the soft threshold."""
    xp = work.xp
    if work.is_complex:
        return entries * (bound / xp.maximum(xp.abs(entries), bound))
    return xp.minimum(xp.maximum(entries, -bound), bound)
