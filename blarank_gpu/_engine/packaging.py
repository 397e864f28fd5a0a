"""Turning an outcome into the caller's result: its scale, factors, bound and flags."""

from typing import Any

import numpy as np

from .._arrays.contract import Host
from .._arrays.workspace import Workspace
from .._intake.inputs import Input, working_on
from .._operators.signs import tie_margins
from .._results.low_rank import LowRank
from .driver import Outcome, solve
from .options import PAPER_METHODS, Options
from .shortfalls import error_bounds, is_stalled, require_in_range, warn_of_shortfalls


def decompose(source: Input, options: Options, seed: int) -> LowRank:
    """The whole way down for a measured input, and back."""
    with source.home.activate(), working_on(source.holder):
        if 0 in source.shape:
            return _empty_result(source, options)
        return _packaged(solve(source, options, seed))


def _packaged(outcome: Outcome) -> LowRank:
    source, options, work = outcome.source, outcome.options, outcome.work
    solution, kept = outcome.solution, outcome.triplets()
    least = options.rank if options.is_rank_alone else options.min_rank or 0
    limits = (least, options.max_rank, *source.shape[1:])
    ranks = np.maximum(kept.count, min(int(k) for k in limits if k is not None))

    values = np.zeros((len(ranks), ranks.max()), dtype=work.host_dtype)
    values[:, : kept.values.shape[1]] = kept.values
    require_in_range(work, np.isinf(values.max(axis=1, initial=0)), source.batch_shape)
    warn_of_shortfalls(outcome)

    method = options.method
    if method == "auto":
        method = "direct" if solution.used_direct.all() else "deflation"
    U = Vh = None
    if options.needs_vectors:
        margins = tie_margins(work, values, outcome.unscaled(solution.cut.theta), solution.angles)
        factors = outcome.operator.factors(work, kept.left, kept.right, kept.count, ranks, margins)
        U, Vh = map(source.deliver_factor, factors)
    return LowRank(
        U=U,
        S=source.deliver_host(values),
        Vh=Vh,
        rank=per_matrix_result(source, work, ranks),
        threshold=per_matrix_result(source, work, _threshold(outcome)),
        error_bound=None
        if method in PAPER_METHODS
        else per_matrix_result(source, work, outcome.unscaled(error_bounds(outcome))),
        converged=per_matrix_result(source, work, ~(solution.cut.capped | is_stalled(outcome))),
        passes=per_matrix_result(source, work, outcome.passes),
        method=method,
        _spare=source.deliver(outcome.spare()),
        energy=per_matrix_result(source, work, _energy(outcome)),
        noise=per_matrix_result(
            source, work, _noise(options, outcome.unscaled(solution.cut.noise))
        ),
    )


def _threshold(outcome: Outcome) -> Host:
    cut, options = outcome.solution.cut, outcome.options
    # A threshold that `max_rank` kept out of reach is still the one in force.
    is_level = ~cut.by_count | (cut.capped & options.is_threshold)
    # Posing lowers a threshold that is far above A.
    level = np.maximum(outcome.unscaled(cut.level), options.fixed_threshold(outcome.source.shape))
    return np.where(is_level, level, outcome.unscaled(cut.theta))


def _energy(outcome: Outcome) -> Host | None:
    totals = outcome.squared_norms
    if np.isnan(totals).any():
        return None
    kept = np.sum(outcome.solution.triplets.values**2, axis=1)
    if "energy" in outcome.options.levels:
        # Near 1, only the part that was left out has the digits that the rule went by.
        kept = np.where(2 * kept > totals, totals - outcome.solution.cut.discarded, kept)
    # Nothing is lost of a matrix that is zero up to rounding.
    return np.where(totals > outcome.solution.floor**2, np.minimum(kept / totals, 1), 1)


def _noise(options: Options, estimate: Host) -> Host | None:
    return estimate if options.estimates_noise else options.levels.get("noise")


def _empty_result(source: Input, options: Options) -> LowRank:
    work, (size, m, n) = source.workspace(), source.shape
    zeros, counts = np.zeros(size), np.zeros(size, dtype=np.int64)
    return LowRank(
        U=source.deliver(work.zeros(size, m, 0)),
        S=source.deliver_host(np.zeros((size, 0), dtype=work.host_dtype)),
        Vh=source.deliver(work.zeros(size, 0, n)),
        rank=per_matrix_result(source, work, counts),
        threshold=per_matrix_result(source, work, options.fixed_threshold(source.shape)),
        error_bound=None
        if options.method in PAPER_METHODS
        else per_matrix_result(source, work, zeros),
        converged=per_matrix_result(source, work, counts == 0),
        passes=per_matrix_result(source, work, counts),
        method="direct" if options.method == "auto" else options.method,
        energy=per_matrix_result(source, work, zeros + 1),
        noise=per_matrix_result(source, work, _noise(options, zeros)),
    )


def per_matrix_result(source: Input, work: Workspace, numbers: Host | None) -> Any:
    if numbers is None:
        return None
    if not source.batch_shape:
        return numbers.item()
    is_real = numbers.dtype.kind == "f"
    return source.deliver_host(numbers.astype(work.host_dtype if is_real else numbers.dtype))
