"""Blocked deflation: search the remainder, lock what converged, and certify what is left."""

import math

from .._arrays.contract import Array
from .._problem.problem import Problem, Solution
from .batch import Batch
from .forecast import missed_copies
from .locking import lock
from .remainder import certify_remainder
from .search import Budget, search
from .start import Start

FAILURE_PROBABILITY = 1e-10


def deflation(
    problem: Problem, guess: Array | None = None, budget: float = math.inf
) -> Solution | None:
    """Decompose a tall operator. The rows of ``guess``, if any, join the first block.

    Members that exhaust the space or the ``budget`` finish on the direct route. If all of them
    would, that is left to the caller, and the result is None.
    """
    batch, start, time_left = Batch(problem), Start.first(problem, guess), Budget(budget)
    round_number = 0
    while True:
        round_number += 1
        if not batch.has_room_for(start):
            return batch.finish_directly()
        batch.locked = batch.locked.with_energies(batch.problem)
        found = batch.hand_over_abandoned(search(batch.problem, batch.locked, start, time_left))
        if found is None:
            return batch.finish_directly()

        batch.locked, cut = lock(
            batch.problem, batch.locked, found.vectors, found.ritz, found.angles
        )

        # These shares of the failure probability sum to one over all rounds.
        chance = FAILURE_PROBABILITY / (round_number * (round_number + 1))
        hypothesis, certificate = certify_remainder(batch.problem, batch.locked, cut, found, chance)
        rest = batch.retire_certified(cut, found, hypothesis, certificate)
        if rest.size == 0:
            return batch.solution()

        missed = missed_copies(found.ritz, found.weights, start.width, problem.operator.shape[2])
        start = start.following(batch.problem, batch.locked, missed, certificate.witness, rest)
