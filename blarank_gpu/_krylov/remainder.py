"""The last part of a round: stating what the search says of the remainder, and testing it."""

import numpy as np

from .._arrays.batching import Collector
from .._arrays.contract import Array, Host
from .._arrays.workspace import Workspace
from .._problem.problem import Problem
from .._problem.rules import Cut
from .certificate import Certificate, Hypothesis, certify
from .locking import Locked
from .search import SearchResult


def certify_remainder(
    problem: Problem, locked: Locked, cut: Cut, found: SearchResult, failure_probability: float
) -> tuple[Hypothesis, Certificate]:
    """Test the members whose round saw the cut. The others go on from their spare vectors."""
    problem.report("certify", cut.count)
    work, floor = problem.work, problem.floor(locked.norm)
    spare = _spare_pairs(work, found)
    hypothesis = Hypothesis(locked.triplets.right, cut.theta, cut.ceiling, floor, *spare)

    collector: Collector[Certificate] = Collector(work, problem.size)
    # Only the zero matrix maps a random block to zero.
    is_zero = found.ritz.norm == 0
    untested = Certificate(np.where(is_zero, 0, np.inf), hypothesis.spare)
    tested = collector.retire(is_zero | ~found.ritz.resolved, untested)
    if tested.size == 0:
        return hypothesis, collector.close()
    operator = problem.operator.select(tested)
    # A narrower block needs more steps but less arithmetic, which pays when a batch shares them.
    is_one_dense = problem.size == 1 and operator.is_stored
    width = work.model.probe_width if is_one_dense else operator.block_width // 2
    width = work.whole_vectors(width)
    certificate = certify(operator, hypothesis.select(work, tested), width, failure_probability)
    return hypothesis, collector.close(certificate)


def _spare_pairs(work: Workspace, found: SearchResult) -> tuple[Array, Host]:
    """Return the Ritz pairs that were not locked, with zeros in place of the others."""
    lockable, stop = found.ritz.lockable, found.vectors.shape[1]
    first = int(lockable.min())
    is_spare = np.arange(first, stop) >= lockable[:, None]
    vectors = found.vectors[:, first:stop, :]
    if not is_spare.all():
        vectors = vectors * work.upload(is_spare)[:, :, None]
    return vectors, found.ritz.squares[:, first:stop] * is_spare
