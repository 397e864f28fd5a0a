"""Turning an outcome into the caller's result: its scale, factors, bound and flags."""

from contextlib import nullcontext
from typing import Any

import numpy as np

from .._arrays.contract import Host
from .._arrays.workspace import Workspace
from .._intake.inputs import Input, working_on
from .._operators.signs import tie_margins
from .._results.low_rank import LowRank, deferring
from .driver import Outcome, goes_direct, solve, solve_as_it_is
from .options import PAPER_METHODS, Options
from .shortfalls import error_bounds, is_stalled, require_in_range, warn_of_shortfalls


def decompose(source: Input, options: Options, rng: Any) -> LowRank:
    """The whole way down, and back."""
    # A progress function sees the caller's library as the work does, even if that runs elsewhere.
    with working_on(source.holder), source.home.activate() if options.progress else nullcontext():
        outcome = None
        if goes_direct(source, options.method) and not options.estimates_noise:
            source.check_rng(rng)
            outcome = solve_as_it_is(source, options)
        if outcome is None:
            seed = source.draw_seed(rng)
            if 0 in source.shape:
                return _empty_result(source, options)
            outcome = solve(source.measured(), options, seed)
        return _packaged(outcome)


def _packaged(outcome: Outcome) -> LowRank:
    source, options, work = outcome.source, outcome.options, outcome.work
    solution, kept, method = outcome.solution, outcome.triplets(), options.method
    ranks, values = kept.count, kept.values
    if least := options.rank if options.is_rank_alone else options.min_rank:
        limits = (least, options.max_rank, *source.shape[1:])
        ranks = np.maximum(ranks, min(int(k) for k in limits if k is not None))
        if missing := ranks.max() - values.shape[1]:
            values = np.pad(values, ((0, 0), (0, missing)))
    if outcome.exponents is not None:
        require_in_range(work, values.max(axis=1, initial=0) > work.largest, source.batch_shape)
    warn_of_shortfalls(outcome)

    if method == "auto":
        method = "direct" if np.count_nonzero(solution.used_direct) == len(ranks) else "deflation"
    fields = {"U": None, "Vh": None, "method": method, "_spare": source.deliver(solution.spare)}
    fields["S"] = source.deliver_host(values.astype(work.host_dtype, order="C"))
    fields["rank"] = per_matrix_result(source, work, ranks)
    if options.needs_vectors:
        margins = tie_margins(work, values, outcome.unscaled(solution.cut.theta), solution.angles)
        factors = outcome.operator.factors(work, kept.left, kept.right, kept.count, ranks, margins)
        fields["U"], fields["Vh"] = map(source.deliver_factor, factors)
    if source.batch_shape:
        numbers = _numbers(outcome).items()
        return LowRank(**fields, **{k: per_matrix_result(source, work, x) for k, x in numbers})
    # For a small matrix these would take longer than its SVD.
    outcome.keep_only_numbers()
    return deferring(
        fields, lambda: {k: x if x is None else x.item() for k, x in _numbers(outcome).items()}
    )


@np.errstate(all="ignore")
def _numbers(outcome: Outcome) -> dict[str, Host | None]:
    cut, is_certified = outcome.solution.cut, outcome.options.method not in PAPER_METHODS
    return {
        "threshold": _threshold(outcome),
        "error_bound": outcome.unscaled(error_bounds(outcome)) if is_certified else None,
        "converged": ~(cut.capped | is_stalled(outcome)),
        "passes": outcome.passes,
        "energy": _energy(outcome),
        "noise": _noise(outcome.options, outcome.unscaled(cut.noise)),
    }


def _threshold(outcome: Outcome) -> Host:
    cut, options = outcome.solution.cut, outcome.options
    # A threshold that `max_rank` kept out of reach is still the one in force.
    is_level = ~cut.by_count | (cut.capped & options.is_threshold)
    # Posing lowers a threshold that is far above A.
    level = np.maximum(outcome.unscaled(cut.level), options.fixed_threshold(outcome.shape))
    return np.where(is_level, level, outcome.unscaled(cut.theta))


def _energy(outcome: Outcome) -> Host | None:
    totals = outcome.solution.squared_norm
    if np.isnan(totals).any():
        return None
    kept = np.sum(outcome.solution.triplets.values**2, axis=1)
    if "energy" in outcome.options.levels:
        # Near 1, only the part that was left out has the digits that the rule went by.
        kept = np.where(2 * kept > totals, totals * (1 - outcome.solution.cut.discarded), kept)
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
