"""The direct route: every eigenvalue of the Gram matrix, or a full SVD where that is cheaper."""

from bisect import bisect
from functools import partial

import numpy as np

from .._batching import Collector
from .._contract import Array, Host
from . import costs
from .locking import Locked, assess, descending_eigenpairs, lock
from .problem import Problem, Solution, Triplets, spare_rows
from .rules import Cut, value_at

_SMALL_RANK = 8


def direct(problem: Problem, expected_rank: int = 0) -> Solution:
    """Decompose a tall operator. The whole spectrum is seen, so the bound needs no certificate."""
    work = problem.work
    n = problem.operator.shape[2]
    expected_rank = max(expected_rank, problem.rule.known_rank, min(n, _SMALL_RANK))
    # The rounds stop once they would cost more than the full SVD they try to avoid.
    budget = costs.full_svd(problem.operator)
    round_cost = costs.gram_round(problem.operator)
    if round_cost + costs.locking(problem.operator, expected_rank) >= budget:
        return _full_svd(problem)
    collector: Collector[Solution] = Collector(work, problem.size)
    locked = Locked.nothing(problem)
    while round_cost + costs.locking(problem.operator, expected_rank) < budget:
        gram = problem.operator.gram(locked.triplets.right)
        if not locked.edge.any() and _has_high_rank(problem, gram, budget - costs.eigh(n)):
            break
        squares, vectors = descending_eigenpairs(work, gram)
        verdict = assess(problem, locked, work.read(squares)[0])
        visible = np.count_nonzero(verdict.squares > verdict.uncertainty[:, None], axis=1)
        expected_rank = int((locked.triplets.count + np.minimum(verdict.wanted, visible)).max())
        locking_cost = costs.locking(problem.operator, expected_rank)
        if locking_cost + round_cost * (not verdict.resolved.all()) > budget:
            break
        budget -= round_cost + locking_cost

        seen = locked.triplets.count + verdict.lockable
        locked, cut = lock(problem, locked, vectors, verdict)
        problem.report("direct", cut.count)
        # The refined values may have moved a borderline triplet back into the remainder.
        left_out = np.where(cut.count < seen, cut.edge**2, 0)
        bound = np.sqrt(np.maximum(verdict.next_square, left_out) + verdict.uncertainty)
        spare = spare_rows(vectors, int(verdict.lockable.max()))
        solution = _solution(locked.triplets, cut, bound, problem.floor(locked.norm), spare)
        rest = collector.retire(verdict.resolved, solution)
        if rest.size == 0:
            return collector.close()
        problem, locked = problem.select(work, rest), locked.select(work, rest)
    return collector.close(_full_svd(problem))


def _has_high_rank(problem: Problem, gram: Array, budget: float) -> bool:
    """Look for a cheap proof that the first member has more triplets than ``budget`` can lock.

    By interlacing, a k×k corner of the Gram matrix that exceeds θ²I shows k values above θ.
    """
    work, rule = problem.work, problem.rule
    ranks = range(1, min(gram.shape[1], rule.cap) + 1)
    k = 1 + bisect(ranks, budget, key=partial(costs.locking, problem.operator))
    if not rule.is_threshold or k not in ranks:
        return False
    # The trace stands in for ‖A‖₂², which it exceeds.
    trace = work.xp.sum(work.real(work.xp.linalg.diagonal(gram[:1, ...])))
    level = float(rule.threshold[0]) ** 2 + float(rule.rtol[0]) ** 2 * trace
    _, is_definite = work.backend.cholesky(gram[:1, :k, :k] - level * work.eye(k))
    return bool(work.read(is_definite)[0][0])


def _full_svd(problem: Problem) -> Solution:
    work, operator = problem.work, problem.operator
    ((_, entries),) = operator.panels(operator.shape[1])
    columns, values, right = work.backend.svd(entries)
    (host_values,) = work.read(values)
    norm = host_values[:, 0]
    cut = problem.cut(host_values, norm)
    problem.report("direct", cut.count)
    left = work.adjoint(columns[:, :, : int(cut.count.max())])
    triplets = Triplets(left, host_values, right, cut.count).first(work, cut.count)
    bound, spare = value_at(host_values, cut.count), spare_rows(right, int(cut.count.max()))
    return _solution(triplets, cut, bound, problem.floor(norm), spare)


def _solution(triplets: Triplets, cut: Cut, bound: Host, floor: Host, spare: Array) -> Solution:
    never = np.zeros(len(bound), dtype=bool)
    return Solution(triplets, cut, bound, floor, never, ~never, spare)
