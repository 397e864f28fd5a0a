"""Singular value thresholding on any backend: from deflation's triplets, or in closed form."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._algorithms.direct import spectrum
from ..._algorithms.direct.shrinker import ShrinkageDemand, finest_tol
from ..._algorithms.routing import NARROW, is_worth_deflating
from ..._arrays.contract import Array, Csr, Host, Products
from ..._arrays.registry import backend_of
from ..._arrays.workspace import Workspace
from ..._intake.inputs import Input, are_alike, take_in_on, working_on
from ..._intake.scaling import Norms, frobenius_norms, uncounted
from ..._results.low_rank import LowRank
from ..driver import decompose, decompose_unless_direct
from ..options import (
    Options,
    check_broadcast,
    check_search_options,
    check_tol,
    per_matrix,
    seed_for,
)
from ..packaging import require_in_range
from .runs import Gathered, closed_form_scale, runs_of
from .table import Table


@dataclass(frozen=True)
class Settings:
    """The keyword arguments of `svt`, but for the device."""

    method: str = "auto"
    tol: float | None = None
    block_size: int | None = None
    warm_start: LowRank | None = None
    rng: Any = None
    remember: Callable[[LowRank | None], None] | None = None
    """Given deflation's factors if there are any, as plain arrays even in a function transform."""

    def __post_init__(self) -> None:
        check_tol(self.tol)
        check_search_options(self.method, self.block_size, self.warm_start)

    @property
    def is_plain(self) -> bool:
        """Whether the closed form may run without a look at the others."""
        is_unused = self.rng is None or (type(self.rng) is int and self.rng >= 0)
        return self.method in ("auto", "direct") and is_unused


@dataclass(frozen=True)
class Thresholded:
    source: Input
    stack: Array
    """The result on its holder, in working precision and with a flat batch axis."""
    ranks: Host
    saved: tuple[Array, ...]
    """What `gradients` needs, in the batch's shape: U, S and Vh from deflation, or else V and
    the numbers of a `Table`."""

    def like(self, original: Any) -> Array:
        """Return the result in the place, shape and floating-point dtype of the caller's matrix."""
        result = self.source.deliver(self.stack)
        if getattr(original, "dtype", result.dtype) is result.dtype:
            return result
        with self.source.home.select():
            return self.source.home.in_dtype_of(result, original)


def thresholding_options(levels: Host, method: str, tol: float, **others: Any) -> Options:
    """The options under which the thresholded matrix, not just its values, meets ``tol``."""
    return Options("threshold", levels, method=method, tol=tol, is_for_shrinkage=True, **others)


def threshold(source: Input, tau: Any, settings: Settings, saves: bool = False) -> Thresholded:
    """Check the arguments, and lower the singular values by τ."""
    held, method = source.workspace(), settings.method
    tol = finest_tol(held) if settings.tol is None else float(settings.tol)
    is_dense = not isinstance(source.matrix, Csr | Products) and 0 not in source.shape
    is_narrow = is_dense and min(source.shape[1:]) <= NARROW
    may_iterate = method != "direct" and not (method == "auto" and is_narrow)
    # The closed form draws nothing, but a generator that was given is checked all the same.
    needs_seed = may_iterate or not is_dense or settings.rng is not None
    seed = seed_for(source, settings.rng) if needs_seed else 0

    def options(levels: Host) -> Options:
        searching = {"block_size": settings.block_size, "warm_start": settings.warm_start}
        return thresholding_options(levels, method, tol, **searching)

    with working_on(source.holder):
        if is_dense:
            norms, levels = _measure(source, held, tau)
            factors = deflated(source, options(levels), seed, norms) if may_iterate else None
        else:
            levels = per_matrix("tau", tau, source.batch_shape)
            factors = decompose(source, options(levels), seed)
        if settings.remember is not None:
            settings.remember(factors)
        if factors is None:
            return _in_closed_form(source, held, norms, levels, tol, saves)
    return _from_triplets(source, factors, levels)


def deflated(source: Input, options: Options, seed: int, norms: Norms) -> LowRank | None:
    """Return the triplets above τ of a dense stack, or None if the closed form is better."""
    if options.method == "direct":
        return None
    budget = math.inf
    if options.method == "auto":
        (_, m, n), chunk = source.shape, source.chunks()[0]
        _, frobenius, tau = closed_form_scale(norms, options.levels)
        # The costs need no more than the shape, so nothing has to move yet.
        work, stack = source.workspace().on(source.backend), source.held(chunk)
        operator = uncounted(work, stack.mT if m < n else stack, np.zeros(1, dtype=np.int64))
        demand = ShrinkageDemand.of(operator, frobenius, tau, options.tol)
        budget = spectrum.cost(operator, demand)
        if not is_worth_deflating(operator, budget, options.block_size):
            return None
    return decompose_unless_direct(source, options, seed, norms, budget)


def _measure(source: Input, held: Workspace, tau: Any) -> tuple[Norms, Host]:
    """Return the norms of a dense stack, and τ for each member."""
    batch_shape, xp = source.batch_shape, held.xp
    is_beside = held.model.reads_wait and are_alike(backend_of(tau), source.holder)
    if not (is_beside and tau.dtype in (xp.float32, xp.float64)):
        levels = per_matrix("tau", tau, batch_shape)
        return frobenius_norms(held, source.matrix, batch_shape)[0], levels
    # One wait fetches both.
    tau = source.holder.adopt(tau)
    if tuple(tau.shape) != source.shape[:1] or len(batch_shape) != 1:
        check_broadcast("tau", tuple(tau.shape), batch_shape)
        tau = xp.reshape(tau, ()) if math.prod(tau.shape) == 1 else tau
        tau = xp.reshape(xp.broadcast_to(tau, batch_shape), (-1,))
    norms, fetched = frobenius_norms(held, source.matrix, batch_shape, tau)
    return norms, per_matrix("tau", fetched, source.shape[:1])


def _in_closed_form(
    source: Input, held: Workspace, norms: Norms, levels: Host, tol: float, saves: bool
) -> Thresholded:
    (size, m, n), result, vectors = source.shape, Gathered(source), Gathered(source)
    ranks, largest = np.empty(size, dtype=np.int64), np.empty(size, dtype=held.host_dtype)
    table = Table.empty(size if saves else 0, min(m, n))
    with nullcontext() if source.backend is source.holder else source.backend.activate():
        for run in runs_of(source, held.on(source.backend)):
            members, tau = run.members, levels[run.members]
            shrinker, shifts = run.shrinker(norms[members], tau, tol)
            result.put(run, run.turned(shrinker.apply(run.tall)))
            if saves:
                vectors.put(run, shrinker.vectors)
                table.record(members, tau, shifts, shrinker)
            ranks[members] = shrinker.ranks()
            largest[members] = np.ldexp(shrinker.values[:, 0], -shifts)
    require_in_range(held, np.isinf(largest) & (ranks > 0), source.batch_shape)
    if not saves:
        return Thresholded(source, result.stack, ranks, ())
    saved = source.deliver(vectors.stack), table.numbers.reshape(*source.batch_shape, -1)
    return Thresholded(source, result.stack, ranks, saved)


def _from_triplets(source: Input, factors: LowRank, levels: Host) -> Thresholded:
    """Form U (S − τ) Vh at home, where the thin factors already are."""
    home = source.home
    left, right = (take_in_on(factor, home, home) for factor in (factors.U, factors.Vh))
    work, (size, _, rank) = left.workspace(), left.shape
    with working_on(home):
        (values,) = work.read(work.xp.reshape(factors.S, (size, rank)))
        excess = np.maximum(values - levels[:, None], 0)
        stack = (left.matrix * work.upload(excess)[:, None, :]) @ right.matrix
    ranks = np.count_nonzero(values, axis=1)
    return Thresholded(replace(source, backend=home), stack, ranks, tuple(factors))
