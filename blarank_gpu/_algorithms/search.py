"""One round of the deflation: run Lanczos until the wanted Ritz pairs have converged."""

import math
from dataclasses import dataclass

import numpy as np

from .._batching import Collector, PerMember
from .._contract import Array, Host
from . import costs
from .lanczos import BlockLanczos
from .locking import Assessment, Locked, assess
from .problem import Problem
from .rules import value_at

MOST_STEPS = 3000
# Values closer than this (relative, in squares) count as one cluster, whose vectors may mix.
_CLUSTER_GAP = 0.002
# The relative residual under which an unwanted Ritz pair counts as converged.
_SETTLED_SPARE = 0.01
# Unwanted pairs that go to the certificate, which is the shorter for them.
_SPARE_PAIRS = 32


@dataclass(frozen=True)
class Findings(PerMember):
    vectors: Array
    """The lockable Ritz vectors, then spare ones."""
    verdict: Assessment
    stalled: Host
    abandoned: Host
    """Whether the direct route should take the member over."""
    expected_rank: Host


def search(
    problem: Problem, locked: Locked, start: Array, budget: float, first_check: int
) -> tuple[Findings, float]:
    """Search the remainder from the block ``start``; return the findings and their cost.

    Members are abandoned when the space runs out, or the round would cost more than ``budget``.
    """
    work, n = problem.work, problem.operator.shape[2]
    collector: Collector[Findings] = Collector(work, problem.size)
    lanczos = BlockLanczos(problem.operator, locked.triplets.right, start)
    width = lanczos.width
    spent, steps, next_check = 0.0, 0, first_check
    # The Ritz weights describe the spectrum only after a random start, and until a restart.
    weights_hold = problem.rule.is_threshold and first_check > 1 and not locked.edge.any()
    while True:
        lanczos.step()
        steps += 1
        step_cost = costs.lanczos_step(problem.operator, width, lanczos.dimension)
        spent += step_cost
        if steps < next_check and lanczos.has_room:
            continue

        pairs = lanczos.ritz_pairs()
        check_cost = costs.eigh(lanczos.dimension)
        spent += check_cost
        verdict = assess(problem, locked, pairs.squares)
        pending = _pending(problem, verdict, pairs.residuals)
        problem.report("search", locked.triplets.count + verdict.wanted)

        done = pending == 0
        most = int(verdict.wanted.max())
        shares = np.cumsum(np.pad(pairs.weights, ((0, 0), (1, 0))), axis=1)
        least_rank = most
        if weights_hold:
            # The weights above the lowest block of nodes bound the count of values from below.
            counted = np.minimum(verdict.wanted, lanczos.dimension - width)
            least_rank = max(most, min(int(n * value_at(shares, counted).max()), problem.rule.cap))
        # A basis needs about this size to converge on so many values.
        to_come = costs.lanczos(problem.operator, width, int(2.5 * least_rank) + 2 * width) - spent
        gives_up = not lanczos.has_room or max(spent, to_come) > budget
        is_over = gives_up or steps >= MOST_STEPS
        if is_over or collector.worth_retiring(done):
            is_locked = np.arange(lanczos.dimension) < verdict.lockable[:, None]
            is_refined = is_locked & _is_refinable(verdict.squares, pairs.residuals)
            findings = Findings(
                vectors=lanczos.vectors(
                    pairs, int(verdict.lockable.max()) + _SPARE_PAIRS, refine=is_refined
                ),
                verdict=verdict,
                stalled=~done & (not gives_up),
                abandoned=~done & gives_up,
                expected_rank=locked.triplets.count + n * value_at(shares, verdict.wanted),
            )
            rest = collector.retire(done | is_over, findings)
            if rest.size == 0:
                return collector.close(), spent
            lanczos.keep(rest)
            problem, locked = problem.select(work, rest), locked.select(work, rest)
        elif lanczos.dimension >= max(4 * most, most + 32 * width):
            lanczos.restart(pairs, (lanczos.dimension + most) // 2)
            weights_hold = False

        # This interval balances the checks still to come against the steps run in excess.
        steps_left = max(steps / 3, pending.max() / width)
        next_check = steps + max(1, round(math.sqrt(2 * steps_left * check_cost / step_cost)))


def _is_refinable(squares: Host, residuals: Host) -> Host:
    """Flag the Ritz vectors that stay nearly orthonormal under a power step."""
    refinable: Host = residuals < 0.1 * squares
    return refinable


def _pending(problem: Problem, verdict: Assessment, residuals: Host) -> Host:
    """Count the Ritz pairs that each member still waits for."""
    squares, lockable = verdict.squares, verdict.lockable
    dimension = squares.shape[1]
    following = verdict.next_square

    def errors(top_of_rest: Host) -> Host:
        """A Ritz value is off by about residual²/gap, less what the power step damps."""
        rest = top_of_rest[:, None]
        gaps = np.maximum(squares - rest, _CLUSTER_GAP * squares)
        damping = np.where(_is_refinable(squares, residuals), np.minimum(rest / squares, 1), 1)
        estimates: Host = (damping * residuals) ** 2 / gaps
        return estimates

    # The error stays in the remainder too, so it must be small beside θ². The certificate checks
    # that, but not the values: for them, allow for a missed value as high as θ may come.
    edge_square = np.minimum(verdict.least_edge, verdict.norm) ** 2
    missed = np.where(verdict.by_count, squares[:, 0], np.maximum(following, edge_square))
    # Spare pairs that have converged take no part in the error, and so widen the gap.
    is_open = (np.arange(dimension) >= lockable[:, None]) & (residuals > _SETTLED_SPARE * squares)
    is_open[:, -1] = True
    first_open = value_at(squares, np.argmax(is_open, axis=1))
    converged = errors(first_open) <= 0.5 * problem.remainder_tol * edge_square[:, None]
    converged &= errors(missed) <= 0.5 * problem.tol * squares
    converged |= residuals <= 0.1 * verdict.noise[:, None]
    # `rtol` needs the largest value even when it is not kept.
    needed = np.maximum(lockable, problem.rule.rtol > 0)
    unconverged = np.count_nonzero(~converged & (np.arange(dimension) < needed[:, None]), axis=1)

    # The first value left out is a lower bound, and must not look like rising past the ceiling.
    residual = value_at(residuals, lockable)
    at_rest = (following + residual / 2 <= verdict.ceiling**2) | (residual <= 2 * verdict.noise)
    # Until a count is reached θ is unknown, unless the spectrum has already sunk into the noise.
    sees_edge = (
        problem.rule.is_threshold
        | (verdict.wanted < dimension)
        | (squares[:, -1] <= verdict.uncertainty)
    )
    settled = np.where(verdict.resolved, at_rest, sees_edge) & (lockable < dimension)
    pending: Host = unconverged + ~settled
    return pending
