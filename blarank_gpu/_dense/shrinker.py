"""Thresholding a tall stored stack, and its derivative, in closed form from the whole spectrum.

With AᴴA = V diag(s²) Vᴴ and the gains g = max(0, 1 − τ/s), the result is A P for P = V diag(g) Vᴴ.
For the upstream gradient G and H = Vᴴ(AᴴG + GᴴA)V,

    ∂A = G P + A V (D ∘ H) Vᴴ,    ∂τ = −Σ Hᵢᵢ/2sᵢ over the kept values,

where Dᵢⱼ = (gᵢ − gⱼ)/(sᵢ² − sⱼ²). With c = max(s, τ) that is

    Dᵢⱼ = wᵢⱼ τ/(cᵢ cⱼ (sᵢ + sⱼ)),    wᵢⱼ = ((cᵢ − τ) + (cⱼ − τ))/(|sᵢ − τ| + |sⱼ − τ|).

So w is 1 between kept values, 0 between dropped ones, and in between otherwise. No difference of
singular values appears, and ties are harmless. Only the first k rows of D are formed, for k the
largest rank in the stack, since the others are their mirror image or zero.

A hard threshold has gains of 0 and 1, and so Dᵢⱼ = |gᵢ − gⱼ|/((|sᵢ − τ| + |sⱼ − τ|)(sᵢ + sⱼ)).
If τ = r·s₁, then ∂τ·r/s₁ joins the first diagonal entry of D ∘ H.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays.contract import Array, Host
from .._arrays.workspace import Workspace
from .._problem.problem import Triplets
from .._problem.rules import TIE_IN_EPS

# Values under this many eps·σ₁ count as zero: the gradient would magnify their rounding errors.
_FLOOR = 32
TIED_IN_EPS = 32
"""Computed values within this many eps·σ₁ of each other may be equal in truth."""


@dataclass(frozen=True)
class ShrinkRule:
    """What thresholding does with each member's level."""

    is_relative: bool = False
    """Whether the level is a share of σ₁, not τ itself."""
    is_hard: bool = False
    """Whether the kept values stay as they are."""

    def tau(self, levels: Host, norms: Host) -> Host:
        # Any share of 1 or more keeps nothing.
        tau: Host = np.minimum(levels, 2) * norms if self.is_relative else levels
        return tau

    def norm_slopes(self, work: Workspace, levels: Host, values: Host) -> Host | None:
        """Return ∂τ/∂sᵢ, or None if that does not move the result. Ties with σ₁ share it evenly."""
        if self.is_hard or not self.is_relative:
            return None
        is_top = values >= (1 - TIED_IN_EPS * work.eps) * values[:, :1]
        slopes: Host = is_top * (np.minimum(levels, 2) / is_top.sum(axis=1))[:, None]
        return slopes


SOFT = ShrinkRule()


class Shrinker:
    """Singular value thresholding at one stack. Its long results have the layout of A."""

    def __init__(
        self,
        work: Workspace,
        values: Host,
        tau: Host,
        vectors: Array,
        is_transposed: bool,
        is_hard: bool,
    ) -> None:
        """``tau`` is a column, and ``is_transposed`` tells that A is a view of a wide stack."""
        self.values, self.tau, self.vectors = values, tau, vectors
        self._work, self.is_transposed, self.is_hard = work, is_transposed, is_hard

    @classmethod
    def at(
        cls,
        work: Workspace,
        values: Host,
        levels: Host,
        vectors: Array,
        is_transposed: bool,
        rule: ShrinkRule = SOFT,
    ) -> "Shrinker":
        """Start from a spectrum as it was computed, and any level."""
        # Any scale will do for a zero matrix.
        norm = values[:, :1] + (values[:, :1] == 0)
        values = values * (values > _FLOOR * work.eps * norm)
        # Beyond these limits τ changes nothing, and would take D out of range.
        tau = np.minimum(np.maximum(rule.tau(levels[:, None], norm), work.eps / 4 * norm), 2 * norm)
        if rule.is_hard:
            # A value that equals τ up to rounding is dropped.
            tau *= 1 + TIE_IN_EPS * work.eps
        return cls(work, values, tau, vectors, is_transposed, rule.is_hard)

    def ranks(self) -> Host:
        """A value that equals τ up to rounding does not count."""
        ranks: Host = (self.values > self.tau * (1 + TIE_IN_EPS * self._work.eps)).sum(axis=1)
        return ranks

    def short_factors(self) -> tuple[Array, Array]:
        """The result is A, at any scale, times these two."""
        return self._leading, self._gained_rows()

    def triplets(self, A: Array) -> Triplets:
        """Return the kept ones. A must have the scale of the values."""
        work, is_kept = self._work, (self.values > self.tau)[:, : self._k]
        right = work.adjoint(self._leading) * work.upload(is_kept)[:, :, None]
        left = work.inner(right * work.upload(1 / self._c[:, : self._k])[:, :, None], A)
        return Triplets(left, self.values[:, : self._k] * is_kept, right, is_kept.sum(axis=1))

    def apply(self, A: Array) -> Array:
        """Return the result. A may have any scale."""
        fused = self._work.backend.kernels.shrink(A, self)
        if fused is not None:
            return fused
        multiply, (leading, gained) = self._work.backend.multiply, self.short_factors()
        if 2 * self._k < A.shape[2]:
            return self._long_product(multiply(A, leading), gained)
        return self._long_product(A, multiply(leading, gained))

    def pull_back(
        self, A: Array, G: Array, needs_A: bool, needs_tau: bool, norm_slopes: Host | None = None
    ) -> tuple[Array, Array]:
        """Return ∂A and ∂τ, or None if not needed. A must have the scale of the values."""
        work, V = self._work, self.vectors
        leads = None if norm_slopes is None else norm_slopes / self._c
        fused = work.backend.kernels.shrink_gradient(A, self, G, needs_A, leads)
        if fused is not None:
            return fused[0], work.upload(fused[1]) if needs_tau else None
        multiply, k, leading = work.backend.multiply, self._k, self._leading
        # By thin factors it takes seven products with k vectors, in place of three with n.
        is_thin = 7 * k < 2.5 * A.shape[2]
        if is_thin:
            AV, GV = multiply(A, leading), multiply(G, leading)
            H = multiply(work.column_inner(AV, G) + work.column_inner(GV, A), V)
        else:
            AG = work.column_inner(A, G)
            H = multiply(work.backend.adjoint_product(leading, AG + work.adjoint(AG)), V)
        of_tau: Array = None
        if needs_tau or leads is not None:
            is_lowered = (self.values > self.tau) & (not self.is_hard)
            slopes = work.upload(np.where(is_lowered, -0.5 / self._c, 0)[:, :k])
            of_tau = work.xp.sum(work.real(work.xp.linalg.diagonal(H)) * slopes, axis=1)
        if not needs_A:
            return None, of_tau

        # V (D ∘ H) Vᴴ is the leading vectors times Z, plus the adjoint of that.
        Z = multiply(H * self._divided_differences(), work.adjoint(V))
        if leads is not None:
            along_top = work.upload(leads[:, :k] / 2) * of_tau[:, None]
            Z += along_top[:, :, None] * work.adjoint(leading)
        if is_thin:
            GV *= self._gains
            columns = work.xp.concat([GV + multiply(A, work.adjoint(Z)), AV], axis=2)
            rows = work.xp.concat([work.adjoint(leading), Z], axis=1)
            return self._long_product(columns, rows), of_tau
        half = multiply(leading, Z)
        of_A = self._long_product(G, multiply(leading, self._gained_rows()))
        return self._long_product(A, half + work.adjoint(half), onto=of_A), of_tau

    @cached_property
    def _c(self) -> Host:
        c: Host = np.maximum(self.values, self.tau)
        return c

    @cached_property
    def _k(self) -> int:
        return max(1, int(np.count_nonzero((self.values > self.tau).any(axis=0))))

    @property
    def _leading(self) -> Array:
        return self.vectors[:, :, : self._k]

    @cached_property
    def _losses(self) -> Host:
        k = self._k
        losses: Host = self.values[:, :k] <= self.tau if self.is_hard else self.tau / self._c[:, :k]
        return losses

    @cached_property
    def _gains(self) -> Array:
        return self._work.upload(1 - self._losses[:, None, :])

    def _gained_rows(self) -> Array:
        """diag(g) Vᴴ, without its zero rows."""
        return self._work.adjoint(self._leading * self._gains)

    def _divided_differences(self) -> Array:
        """The first k rows of D, with the k×k corner halved since its mirror image adds to it."""
        work, s, c, tau, k = self._work, self.values, self._c, self.tau, self._k
        # Only dropped values can make a denominator vanish, and their numerators are zero.
        least = 2.0**-52 * tau
        first = s > tau if self.is_hard else c - tau
        terms = work.upload(np.stack([first, np.abs(s - tau) + least, s + least])[:, :, None, :])
        sums = terms[..., :k].mT + terms
        halves = np.where(np.arange(s.shape[1]) < k, 0.5, 1)
        if self.is_hard:
            # This is 1 where just one of the two is kept.
            straddles = sums[0, ...] * (2 - sums[0, ...])
            return straddles / sums[1, ...] * work.upload(halves) / sums[2, ...]
        ratios = work.upload(self._losses[:, :, None]) * work.upload((halves / c)[:, None, :])
        return sums[0, ...] / sums[1, ...] * ratios / sums[2, ...]

    def _long_product(self, tall: Array, small: Array, onto: Array = None) -> Array:
        multiply = self._work.backend.multiply
        if not self.is_transposed:
            return multiply(tall, small, onto)
        return multiply(small.mT, tall.mT, None if onto is None else onto.mT).mT
