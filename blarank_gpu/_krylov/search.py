"""One round of the deflation: run Lanczos until the wanted Ritz pairs have converged."""

import math
from dataclasses import dataclass

import numpy as np

from .._arrays.batching import Collector, PerMember
from .._arrays.contract import Array, Host
from .._problem import costs
from .._problem.problem import Problem
from .convergence import angles, excess_errors, is_refinable, sees_the_cut
from .forecast import fewest_steps_left, forecast, require_room_for_triplets
from .lanczos import BlockLanczos
from .locking import Locked, RitzValues, classify
from .start import Start

MOST_STEPS = 3000
# Unwanted pairs that go to the certificate, which is the shorter for them.
_SPARE_PAIRS = 32
_LOOPED_CHECKS, _MOST_CRAMPED_STEPS = 4, 100


@dataclass
class SearchResult(PerMember):
    vectors: Array
    """The lockable Ritz vectors, then spare ones."""
    angles: Host
    """About how far each lockable vector is from the true one."""
    ritz: RitzValues
    weights: Host
    """Those of `RitzPairs`, or zeros if they say nothing of the spectrum."""
    stalled: Host
    abandoned: Host
    """Whether the direct route should take the member over."""


@dataclass
class Budget:
    """The time that the searches of one deflation may still take, in the units of `costs`."""

    left: float


def search(problem: Problem, locked: Locked, start: Start, time_left: Budget) -> SearchResult:
    """Search the remainder. Members are abandoned when the space or the time would run out."""
    budget, is_warm = time_left.left, start.is_warm
    work = problem.work
    collector: Collector[SearchResult] = Collector(work, problem.size)
    lanczos = BlockLanczos(problem.operator, locked.triplets.right, start.block)
    width = lanczos.width
    # Only a good guess can pass a check after one step.
    spent, steps, next_check = 0.0, 0, 1 if is_warm else 2
    # The Ritz weights describe the spectrum only after a random start, and until a restart.
    is_random = not is_warm and not locked.theta.any()
    weights_hold = problem.rule.is_threshold and is_random
    batched_order = work.model.largest_batched_eigh if problem.size > 1 else math.inf
    while True:
        lanczos.step()
        steps += 1
        step_cost = costs.lanczos_step(problem.operator, width, lanczos.dimension)
        spent += step_cost
        is_full = lanczos.dimension + width > batched_order
        if steps < next_check and lanczos.has_room and not is_full:
            continue

        pairs = lanczos.ritz_pairs()
        check_cost = costs.check(problem.operator, lanczos.dimension)
        spent += check_cost
        ritz = classify(problem, locked, pairs.squares)
        excess = excess_errors(problem, ritz, pairs.residuals, width)
        has_cut = sees_the_cut(ritz, pairs.residuals)
        problem.report("search", locked.triplets.count + ritz.wanted)

        done = has_cut & (excess <= 1).all(axis=1)
        most = int(ritz.wanted.max())
        if is_random and not (problem.operator.is_stored or has_cut.all()):
            require_room_for_triplets(problem, ritz, pairs.weights, width)
        # Once the cut is in sight, the values themselves tell the rank.
        weights = pairs.weights if weights_hold and not has_cut.all() else None
        outlook = forecast(problem, ritz, weights, width)
        to_come = costs.lanczos(problem.operator, width, most, lanczos.dimension, outlook.basis)
        # What is spent is gone either way, but a search that keeps overrunning has to end.
        overruns = spent > (2 * budget if has_cut.all() else budget)
        gives_up = overruns or to_come > budget or not lanczos.has_room
        is_over = gives_up or steps >= MOST_STEPS
        if is_over or collector.worth_retiring(done):
            is_locked = np.arange(lanczos.dimension) < ritz.lockable[:, None]
            is_refined = is_locked & is_refinable(ritz.squares, pairs.residuals)
            found = SearchResult(
                vectors=lanczos.vectors(
                    pairs, int(ritz.lockable.max()) + _SPARE_PAIRS, refine=is_refined
                ),
                angles=angles(ritz, pairs.residuals),
                ritz=ritz,
                weights=pairs.weights * weights_hold,
                stalled=~done & (not gives_up),
                abandoned=~done & gives_up,
            )
            rest = collector.retire(done | is_over, found)
            if rest.size == 0:
                time_left.left = max(budget - spent, 0)
                return collector.close()
            lanczos.keep(rest)
            problem, locked = problem.select(work, rest), locked.select(work, rest)
            pairs = pairs.select(work, rest)
        if is_full and _stays_batched(problem, lanczos, most, steps, spent):
            lanczos.restart(pairs, int(batched_order) - width)
            weights_hold = is_random = False
        elif is_full:
            batched_order = math.inf
        elif lanczos.dimension >= max(4 * most, most + 32 * width):
            lanczos.restart(pairs, (lanczos.dimension + most) // 2)
            weights_hold = is_random = False

        wait = _steps_to_next_check(
            steps,
            cost_ratio=check_cost / step_cost,
            to_shrink=fewest_steps_left(ritz.squares, excess, width)[~done].min(),
            # A basis has to outgrow the rank. In a batch, some members are done long before.
            to_grow=(outlook.least_rank - lanczos.dimension) // width + 2 if len(done) == 1 else 0,
            is_ending=bool(has_cut.all()),
        )
        # A check also decides whether to give up, which must come before much is spent.
        next_check = steps + max(1, int(min(wait, steps, budget / (8 * step_cost))))


def _stays_batched(
    problem: Problem, lanczos: BlockLanczos, rank: int, steps: int, spent: float
) -> bool:
    """Tell whether to restart, in place of outgrowing the library's batched eigensolver.

    So small a basis converges slowly where there is no gap, and is given up once it has cost as
    much as the checks that it avoids.
    """
    limit, width = problem.work.model.largest_batched_eigh, lanczos.width
    avoided = _LOOPED_CHECKS * costs.check(problem.operator, lanczos.dimension + width)
    has_room = lanczos.dimension <= limit and costs.fits_batched_eigh(problem.operator, width, rank)
    return has_room and spent < avoided and steps < _MOST_CRAMPED_STEPS


def _steps_to_next_check(
    steps: int, cost_ratio: float, to_shrink: float, to_grow: int, is_ending: bool
) -> int:
    """Balance the checks still to come against the steps run in excess, but skip hopeless ones."""
    interval = round(math.sqrt(2 * steps / 3 * cost_ratio))
    if is_ending and to_shrink > 0:
        interval = min(interval, math.ceil(1.5 * to_shrink))
    return max(interval, int(to_shrink), to_grow)
