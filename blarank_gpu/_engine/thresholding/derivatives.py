"""The derivatives of thresholding in both modes, on the device that did the thresholding."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays.contract import Array
from ..._arrays.registry import backend_of
from ..._dense.shrinker import ShrinkRule
from ..._intake.inputs import Input, take_in_on, working_on
from .linearised import Linearised, along_triplets, linearised, with_values
from .runs import Gathered


@dataclass(frozen=True)
class Derivatives:
    """At one call of `threshold`."""

    source: Input
    levels: Any
    """An array of the batch's shape."""
    saved: Sequence[Any]
    rule: ShrinkRule

    def gradients(self, upstream: Any, needs_A: bool, needs_levels: bool) -> tuple[Array, Array]:
        """Return those of A and of the levels, or None if not needed."""
        source, upstream = self._taken_in(upstream)
        of_A, of_levels = Gathered(source), Gathered(source)
        with working_on(source.backend):
            if 0 in source.shape:
                zeros = source.deliver_host(np.zeros(source.shape[0]))
                empty = source.deliver(source.matrix)
                return empty if needs_A else None, zeros if needs_levels else None
            for near in linearised(source, self.levels, self.saved, self.rule):
                run, work = near.run, near.run.work
                G = run.turned(work.cast(run.fetch(upstream, source.holder)))
                slopes = self.rule.norm_slopes(work, near.levels, near.values)
                gradient, of_tau = near.pull_back(G, needs_A, needs_levels, slopes)
                if needs_A:
                    of_A.put(run, run.turned(_identity_at_zero(near, gradient, G)))
                if needs_levels:
                    of_levels.put(run, self._times_tau_per_level(near, of_tau))
        return (
            source.deliver(of_A.stack) if needs_A else None,
            source.deliver(of_levels.stack) if needs_levels else None,
        )

    def tangent(self, of_A: Any, of_levels: Any, moves_A: bool) -> Array:
        """Return the change in the result. Unless it ``moves_A``, ``of_A`` is all zeros."""
        (source, of_A), owner = self._taken_in(of_A), backend_of(of_levels)
        of_levels, result = owner.to_host(owner.adopt(of_levels)).reshape(-1), Gathered(source)
        with working_on(source.backend):
            if 0 in source.shape:
                return source.deliver(source.matrix)
            for near in linearised(source, self.levels, self.saved, self.rule):
                run, work = near.run, near.run.work
                change = move = run.turned(work.cast(run.fetch(of_A, source.holder)))
                if moves_A:
                    # At a fixed τ the Jacobian is its own adjoint.
                    change = _identity_at_zero(
                        near, near.pull_back(move, True, False, None)[0], move
                    )
                of_tau = self._times_tau_per_level(near, work.upload(of_levels[run.members]))
                if not self.rule.is_hard and (self.rule.is_relative or of_levels.any()):
                    change = change - self._lowered_by(near, move, of_tau)
                result.put(run, run.turned(change))
        return source.deliver(result.stack)

    def _taken_in(self, like_A: Any) -> tuple[Input, Array]:
        """Return the input to visit, and a dense array of its shape as a stack on its holder."""
        source = self.source
        if not source.is_dense:
            # Only the levels can vary then, or there are no entries.
            source = take_in_on(like_A, source.home, source.home)
        return source, take_in_on(like_A, source.home, source.backend).matrix

    def _times_tau_per_level(self, near: Linearised, numbers: Array) -> Array:
        return (
            numbers * near.run.work.upload(near.values[:, 0]) if self.rule.is_relative else numbers
        )

    def _lowered_by(self, near: Linearised, move: Array, of_tau: Array) -> Array:
        """U Vᴴ times the whole change in τ, which ``move`` adds to if τ follows σ₁."""
        work, kept = near.run.work, near.triplets()
        k, slopes = kept.values.shape[1], self.rule.norm_slopes(work, near.levels, near.values)
        if k and slopes is not None:
            moves = along_triplets(work, kept, move) * work.upload(slopes[:, :k])
            of_tau = of_tau + work.xp.sum(moves, axis=1)
        return with_values(work, kept, of_tau[:, None] * work.upload(np.ones((1, k))))


def _identity_at_zero(near: Linearised, derivative: Array, G: Array) -> Array:
    """At a level of zero the map is the identity, in the null space too."""
    if near.levels.all():
        return derivative
    work = near.run.work
    return work.xp.where(work.backend.from_host(near.levels == 0)[:, None, None], G, derivative)
