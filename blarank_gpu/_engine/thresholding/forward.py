"""Singular value thresholding on any backend: from deflation's triplets, or in closed form."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._arrays.contract import Array, Host
from ..._arrays.memory import require_memory
from ..._dense import spectrum
from ..._dense.shrinkage_goal import ShrinkageGoal, finest_tol
from ..._dense.shrinker import SOFT, ShrinkRule
from ..._intake.inputs import MAY_GO_DIRECT, Input, moved, working_on
from ..._intake.scaling import uncounted
from ..._krylov.routing import NARROW, is_worth_deflating
from ..driver import Outcome, solve, solve_unless_direct
from ..options import Options
from ..shortfalls import require_in_range, warn_of_shortfalls
from ..warm_start import WarmStart
from .runs import Gathered, closed_form_scale, runs_of
from .saved_spectra import SavedSpectra

TO_FIT = "the result is dense, so take the factors from svd and lower their values by τ"


@dataclass(frozen=True)
class Settings:
    """The checked keyword arguments of `svt`, but for the device."""

    rule: ShrinkRule = SOFT
    method: str = "auto"
    tol: float | None = None
    block_size: int | None = None
    warm_start: WarmStart | None = None
    rng: Any = None
    remember: Callable[[WarmStart | None], None] | None = None
    """Given deflation's vectors if there are any, as plain arrays even in a function transform."""

    @property
    def level_name(self) -> str:
        return "rtol" if self.rule.is_relative else "tau"

    @property
    def is_plain(self) -> bool:
        """Whether the closed form may run without a look at the others."""
        is_unused = self.rng is None or (type(self.rng) is int and self.rng >= 0)
        return self.method in MAY_GO_DIRECT and is_unused


@dataclass(frozen=True)
class Thresholded:
    source: Input
    stack: Array
    """The result on its holder, in working precision and with a flat batch axis."""
    ranks: Host
    saved: tuple[Array, ...]
    """What `gradients` needs, in the batch's shape: U, S and Vh from deflation, or else V and
    the numbers of a `SavedSpectra`."""

    def like(self, original: Any) -> Array:
        """Return the result in the place, shape and floating-point dtype of the caller's matrix."""
        result = self.source.deliver(self.stack)
        if getattr(original, "dtype", result.dtype) is result.dtype:
            return result
        with self.source.home.select():
            return self.source.home.in_dtype_of(result, original)


def thresholding_options(
    levels: Host, method: str, tol: float, is_relative: bool = False, **others: Any
) -> Options:
    """The options under which the thresholded matrix, not just its values, meets ``tol``."""
    rule = {"rtol": np.minimum(levels, 2)} if is_relative else {"threshold": levels}
    return Options(rule, method=method, tol=tol, is_for_shrinkage=True, **others)


def threshold(source: Input, levels: Host, settings: Settings, saves: bool = False) -> Thresholded:
    """Threshold the singular values of a measured input."""
    if not source.is_dense:
        _, m, n = source.shape
        needed = m * n * source.workspace().itemsize
        require_memory(source.home, needed, f"thresholding a {m:,}×{n:,} matrix", TO_FIT)
    rule, method, work = settings.rule, settings.method, source.workspace()
    tol = finest_tol(work) if settings.tol is None else float(settings.tol)
    is_narrow = method == "auto" and min(source.shape[1:]) <= NARROW
    is_closed_form = source.is_dense and (method == "direct" or is_narrow)
    # The closed form draws nothing, but a generator that was given is checked all the same.
    seed = 0 if is_closed_form and settings.rng is None else source.draw_seed(settings.rng)
    with working_on(source.holder):
        outcome = None
        if not (is_closed_form or 0 in source.shape):
            searching = {"block_size": settings.block_size, "warm_start": settings.warm_start}
            options = thresholding_options(levels, method, tol, rule.is_relative, **searching)
            outcome = (deflated if source.is_dense else solve)(source, options, seed)
        if settings.remember is not None:
            settings.remember(outcome.warm_start() if outcome else None)
        if outcome is not None:
            return _from_triplets(outcome, rule, saves)
        if 0 in source.shape:
            return Thresholded(
                source, work.zeros(*source.shape), np.zeros(len(levels), np.int64), ()
            )
        return _in_closed_form(source, levels, rule, tol, saves)


def deflated(source: Input, options: Options, seed: int) -> Outcome | None:
    """Find the triplets above τ of a dense stack, or return None if the closed form is better."""
    if options.method == "direct":
        return None
    budget = math.inf
    if options.method == "auto":
        (_, m, n), chunk = source.shape, source.chunks()[0]
        is_relative, (levels,) = "rtol" in options.levels, options.levels.values()
        _, frobenius, levels = closed_form_scale(source.norms, levels, is_relative)
        # The costs need no more than the shape, so nothing has to move yet.
        work, stack = source.workspace().on(source.backend), source.held(chunk)
        operator = uncounted(work, stack.mT if m < n else stack, np.zeros(1, dtype=np.int64))
        goal = ShrinkageGoal.of(operator, frobenius, levels, options.tol, is_relative)
        budget = spectrum.cost(operator, goal)
        if not is_worth_deflating(operator, budget, options.block_size):
            return None
    return solve_unless_direct(source, options, seed, budget)


def _in_closed_form(
    source: Input, levels: Host, rule: ShrinkRule, tol: float, saves: bool
) -> Thresholded:
    held, norms = source.workspace(), source.norms
    (size, m, n), result, vectors = source.shape, Gathered(source), Gathered(source)
    ranks, largest = np.empty(size, dtype=np.int64), np.empty(size, dtype=held.host_dtype)
    spectra = SavedSpectra.empty(size if saves else 0, min(m, n))
    with nullcontext() if source.backend is source.holder else source.backend.activate():
        for run in runs_of(source, held.on(source.backend)):
            members = run.members
            shrinker, shifts = run.shrinker(norms[members], levels[members], tol, rule)
            result.put(run, run.turned(shrinker.apply(run.tall)))
            if saves:
                vectors.put(run, shrinker.vectors)
                spectra.record(members, levels[members], shifts, shrinker)
            ranks[members] = shrinker.ranks()
            largest[members] = np.ldexp(shrinker.values[:, 0], -shifts)
    require_in_range(held, np.isinf(largest) & (ranks > 0), source.batch_shape)
    if not saves:
        return Thresholded(source, result.stack, ranks, ())
    saved = source.deliver(vectors.stack), spectra.numbers.reshape(*source.batch_shape, -1)
    return Thresholded(source, result.stack, ranks, saved)


def _from_triplets(outcome: Outcome, rule: ShrinkRule, saves: bool) -> Thresholded:
    """Form U (S − τ) Vh at home, so that only the thin factors travel."""
    source, kept, home = outcome.source, outcome.triplets(), outcome.source.home
    S = kept.values.astype(outcome.work.host_dtype)
    require_in_range(outcome.work, np.isinf(S).any(axis=1), source.batch_shape)
    warn_of_shortfalls(outcome)
    left, Vh = (moved(rows, source.holder, home) for rows in (kept.left, kept.right))
    source, work = replace(source, backend=home), outcome.work.on(home)
    (levels,) = outcome.options.levels.values()
    tau = rule.tau(levels, kept.values.max(axis=1, initial=0))
    excess = kept.values if rule.is_hard else np.maximum(kept.values - tau[:, None], 0)
    with home.activate():
        U = work.adjoint(left)
        stack = (U * work.upload(excess)[:, None, :]) @ Vh
        if not saves:
            return Thresholded(source, stack, kept.count, ())
        # Copies, as views could keep a whole basis alive.
        U, Vh = (source.deliver(work.xp.astype(x, work.dtype, copy=True)) for x in (U, Vh))
    return Thresholded(source, stack, kept.count, (U, source.deliver_host(S), Vh))
