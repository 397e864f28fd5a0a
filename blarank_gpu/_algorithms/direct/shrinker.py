"""Thresholding a tall stored stack, and its derivative, in closed form from the whole spectrum.

With AᴴA = V diag(s²) Vᴴ and the gains g = max(0, 1 − τ/s), the result is A P for P = V diag(g) Vᴴ.
For the upstream gradient G and H = Vᴴ(AᴴG + GᴴA)V,

    ∂A = G P + A V (D ∘ H) Vᴴ,    ∂τ = −Σ Hᵢᵢ/2sᵢ over the kept values,

where Dᵢⱼ = (gᵢ − gⱼ)/(sᵢ² − sⱼ²). With c = max(s, τ) that is

    Dᵢⱼ = wᵢⱼ τ/(cᵢ cⱼ (sᵢ + sⱼ)),    wᵢⱼ = ((cᵢ − τ) + (cⱼ − τ))/(|sᵢ − τ| + |sⱼ − τ|).

So w is 1 between kept values, 0 between dropped ones, and in between otherwise. No difference of
singular values appears, and ties are harmless. Only the first k rows of D are formed, for k the
largest rank in the stack, since the others are their mirror image or zero.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._arrays.contract import Array, Host
from ..._arrays.workspace import Workspace
from ..._operators import Operator
from ..rules import TIE_IN_EPS
from .goal import Goal
from .spectrum import spectrum

# Values under this many eps·σ₁ count as zero: the gradient would magnify their rounding errors.
_FLOOR = 32
# An error of this many eps·σ₁ in the result is rounding.
_ROUNDING = 4


def finest_tol(work: Workspace) -> float:
    """The default for thresholding, a little above what a full SVD reaches in single precision."""
    return 1e-5 if work.is_single else 1e-10


def allowance(work: Workspace, tol: float | None, depth: Any) -> Any:
    """The uncertainty over σ₁² that keeps the result within ``tol``·σ₁, for τ = ``depth``·σ₁.

    An uncertainty η in the squares moves the result by up to η/2τ, and never by more than √η. That
    may take half of the tolerance. The other half is for the vectors' loss of orthogonality.
    """
    tol = max(tol or finest_tol(work), _ROUNDING * work.eps)
    return tol * np.maximum(depth, tol / 4)


def is_allowed(
    work: Workspace, tol: float | None, tau: Host, values: Host, uncertainty: Host
) -> Host:
    """Flag the members whose spectrum, once computed, proves to be within its `allowance`."""
    norm = values[:, 0]
    depth = np.fmin(np.maximum(tau, values[:, -1]) / norm, 1)
    is_within: Host = uncertainty <= allowance(work, tol, depth) * norm**2
    return is_within


@dataclass(frozen=True)
class ShrinkageGoal(Goal):
    work: Workspace
    tol: float | None

    @classmethod
    def of(
        cls, operator: Operator, frobenius: Host, tau: Host, tol: float | None
    ) -> "ShrinkageGoal":
        return cls(
            frobenius=frobenius,
            level=tau,
            rtol=0 * frobenius,
            most_kept=operator.shape[2],
            is_level_estimated=False,
            needs_right=True,
            needs_left=False,
            work=operator.work,
            tol=tol,
        )

    def allowance(self, depth: Host, is_hopeful: bool) -> Host:
        allowed: Host = allowance(self.work, self.tol, depth)
        return allowed

    def is_met(self, values: Host, uncertainty: Host) -> Host:
        return is_allowed(self.work, self.tol, self.level, values, uncertainty)


class Shrinker:
    """Singular value thresholding at one stack. Its long results have the layout of A."""

    def __init__(
        self, work: Workspace, values: Host, tau: Host, vectors: Array, is_transposed: bool
    ) -> None:
        """``tau`` is a column, and ``is_transposed`` tells that A is a view of a wide stack."""
        self.values, self.tau, self.vectors = values, tau, vectors
        self._work, self.is_transposed = work, is_transposed

    @classmethod
    def of(cls, operator: Operator, goal: ShrinkageGoal, is_transposed: bool) -> "Shrinker":
        found = spectrum(operator, goal)
        return cls.at(operator.work, found.values, goal.level, found.right, is_transposed)

    @classmethod
    def at(
        cls, work: Workspace, values: Host, tau: Host, vectors: Array, is_transposed: bool
    ) -> "Shrinker":
        """Start from a spectrum as it was computed, and any τ."""
        # Any scale will do for a zero matrix.
        norm = values[:, :1] + (values[:, :1] == 0)
        values = values * (values > _FLOOR * work.eps * norm)
        # Beyond these limits τ changes nothing, and would take D out of range.
        tau = np.minimum(np.maximum(tau[:, None], work.eps / 4 * norm), 2 * norm)
        return cls(work, values, tau, vectors, is_transposed)

    def ranks(self) -> Host:
        """A value that equals τ up to rounding does not count."""
        ranks: Host = (self.values > self.tau * (1 + TIE_IN_EPS * self._work.eps)).sum(axis=1)
        return ranks

    def factors(self, A: Array) -> tuple[Array, Array]:
        """Return two thin factors of the result. A may have any scale."""
        return self._work.backend.multiply(A, self._leading), self._gained_rows()

    def apply(self, A: Array) -> Array:
        """Return the result. A may have any scale."""
        fused = self._work.backend.kernels.shrink(A, self)
        if fused is not None:
            return fused
        if 2 * self._k < A.shape[2]:
            return self._long_product(*self.factors(A))
        return self._long_product(
            A, self._work.backend.multiply(self._leading, self._gained_rows())
        )

    def pull_back(self, A: Array, G: Array, needs_A: bool, needs_tau: bool) -> tuple[Array, Array]:
        """Return ∂A and ∂τ, or None if not needed. A must have the scale of the values."""
        work, V = self._work, self.vectors
        fused = work.backend.kernels.shrink_gradient(A, self, G, needs_A)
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
        of_tau = None
        if needs_tau:
            slopes = work.upload(np.where(self.values > self.tau, -0.5 / self._c, 0)[:, :k])
            of_tau = work.xp.sum(work.real(work.xp.linalg.diagonal(H)) * slopes, axis=1)
        if not needs_A:
            return None, of_tau

        # V (D ∘ H) Vᴴ is the leading vectors times Z, plus the adjoint of that.
        Z = multiply(H * self._divided_differences(), work.adjoint(V))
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
        losses: Host = self.tau / self._c[:, : self._k]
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
        terms = work.upload(np.stack([c - tau, np.abs(s - tau) + least, s + least])[:, :, None, :])
        sums = terms[..., :k].mT + terms
        inverses = 1 / c
        inverses[:, :k] /= 2
        ratios = work.upload(self._losses[:, :, None]) * work.upload(inverses[:, None, :])
        return sums[0, ...] / sums[1, ...] * ratios / sums[2, ...]

    def _long_product(self, tall: Array, small: Array, onto: Array = None) -> Array:
        multiply = self._work.backend.multiply
        if not self.is_transposed:
            return multiply(tall, small, onto)
        return multiply(small.mT, tall.mT, None if onto is None else onto.mT).mT
