"""Thresholding near one run of a stack, rebuilt from what either route saved."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays.contract import Array, Host
from ..._arrays.registry import backend_of
from ..._arrays.workspace import Workspace
from ..._dense.shrinker import ShrinkRule
from ..._intake.inputs import Input, flat, moved
from ..._intake.scaling import frobenius_norms
from ..._krylov.shrinkage_gradient import pull_back
from ..._problem.problem import Triplets
from .runs import Run, chunks_of, runs_of, unit_shifts
from .saved_spectra import SavedSpectra


class Linearised(ABC):
    """Its matrices are tall, as the run's are."""

    run: Run
    levels: Host
    values: Host
    """The leading ones, in the caller's scale."""

    @abstractmethod
    def pull_back(
        self, G: Array, needs_A: bool, needs_tau: bool, norm_slopes: Host | None
    ) -> tuple[Array, Array]:
        """Return ∂A and ∂τ, or None if not needed. Without ``norm_slopes``, A does not move τ."""

    @abstractmethod
    def triplets(self) -> Triplets:
        """Return the kept ones. Their values may have any scale."""


def linearised(
    source: Input, levels: Any, saved: Sequence[Any], rule: ShrinkRule
) -> Iterator[Linearised]:
    """Visit the stack, given each member's level and what `threshold` has ``saved``."""
    work, home, size = source.workspace().on(source.backend), source.home, source.shape[0]
    if len(saved) == 2:
        vectors = flat(moved(saved[0], home, source.holder), source.holder)
        spectra = SavedSpectra(backend_of(saved[1]).to_host(saved[1]).reshape(size, -1))
        for run in runs_of(source, work):
            yield _InClosedForm(run, spectra, run.fetch(vectors, source.holder), rule)
        return
    owner = backend_of(levels)
    levels = owner.to_host(owner.adopt(levels)).astype(np.float64).reshape(-1)
    for run in chunks_of(source, work):
        yield _FromTriplets(run, run.triplets(home, *saved), levels[run.members], rule)


def along_triplets(work: Workspace, kept: Triplets, G: Array) -> Array:
    """Return Re uᵢᴴGvᵢ, by which each value moves along G."""
    return work.xp.sum(work.real(work.product(kept.left, G) * work.conj(kept.right)), axis=2)


def with_values(work: Workspace, kept: Triplets, values: Array) -> Array:
    """Return U diag(values) Vᴴ, for as many triplets as there are values."""
    k = values.shape[1]
    return work.adjoint(kept.left[:, :k, :]) @ (values[:, :, None] * kept.right[:, :k, :])


class _InClosedForm(Linearised):
    def __init__(self, run: Run, spectra: SavedSpectra, vectors: Array, rule: ShrinkRule) -> None:
        members, shifts = run.members, spectra.shifts(run.members)
        self._shrinker = spectra.shrinker(
            members, run.work, vectors, run.is_transposed, rule.is_hard
        )
        self.run, self.levels, self.values = run, spectra.levels(members), self._shrinker.values
        self._A = run.tall
        if shifts.any():
            self._A = run.scaled(shifts).whole()
            self.values = np.ldexp(self.values, -shifts[:, None])

    def pull_back(
        self, G: Array, needs_A: bool, needs_tau: bool, norm_slopes: Host | None
    ) -> tuple[Array, Array]:
        return self._shrinker.pull_back(self._A, G, needs_A, needs_tau, norm_slopes)

    def triplets(self) -> Triplets:
        return self._shrinker.triplets(self._A)


class _FromTriplets(Linearised):
    def __init__(self, run: Run, kept: Triplets, levels: Host, rule: ShrinkRule) -> None:
        self.run, self.levels, self._kept, self._is_hard = run, levels, kept, rule.is_hard
        self.values = kept.values if kept.values.size else np.zeros((len(levels), 1))
        self._tau = rule.tau(levels, self.values[:, 0])

    def pull_back(
        self, G: Array, needs_A: bool, needs_tau: bool, norm_slopes: Host | None
    ) -> tuple[Array, Array]:
        work, kept = self.run.work, self._kept
        of_tau = work.upload(np.zeros(len(self.levels)))
        if kept.values.size == 0:
            return work.zeros(*G.shape) if needs_A else None, of_tau
        if (needs_tau or norm_slopes is not None) and not self._is_hard:
            of_tau = -work.xp.sum(along_triplets(work, kept, G), axis=1)
        if not needs_A:
            return None, of_tau
        of_A = self._at_fixed_tau(G)
        if norm_slopes is not None:
            tied = int((norm_slopes * self.values != 0).sum(axis=1).max(initial=1))
            of_A += with_values(work, kept, work.upload(norm_slopes[:, :tied]) * of_tau[:, None])
        return of_A, of_tau

    def triplets(self) -> Triplets:
        return self._kept

    def _at_fixed_tau(self, G: Array) -> Array:
        # Scaling A and τ together leaves the derivative as it is.
        run, kept, shifts = self.run, self._kept, unit_shifts(self._kept)
        shifted = replace(kept, values=np.ldexp(kept.values, shifts[:, None]))
        lowering = np.zeros(len(shifts)) if self._is_hard else np.ldexp(self._tau, shifts)
        gradient = pull_back(run.scaled(shifts), shifted, lowering, G)
        if gradient is not None:
            return gradient
        # A member that kept nothing may have no τ, and must keep nothing here either.
        tau = np.where(kept.count > 0, self._tau, np.inf)
        norms, _ = frobenius_norms(run.work, run.tall, ())
        shrinker, shifts = run.shrinker(norms, tau, None, ShrinkRule(is_hard=self._is_hard))
        return shrinker.pull_back(run.scaled(shifts).whole(), G, True, False)[0]
