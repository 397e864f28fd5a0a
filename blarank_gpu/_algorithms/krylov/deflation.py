"""Blocked deflation: search the remainder, lock what converged, and certify what is left."""

import math
from itertools import count

import numpy as np

from ..._arrays.batching import Collector, take
from ..._arrays.contract import Array, Host
from ..._arrays.workspace import Workspace
from ..._operators import Operator
from ..direct.route import direct
from ..locking import Assessment, Locked, lock
from ..problem import Problem, Solution, spare_rows
from .certificate import Claim, Ruling, certify
from .search import Findings, search
from .shrinkage_bound import is_within_tolerance

FAILURE_PROBABILITY = 1e-10
# On a dense matrix, a wider block hardly shortens the certificate.
_PROBE_WIDTH = 12


def deflation(
    problem: Problem, guess: Array | None = None, budget: float = math.inf
) -> Solution | None:
    """Decompose a tall operator. The rows of ``guess``, if any, join the first block.

    Members that exhaust the space or the ``budget`` finish on the direct route. If all of them
    would, that is left to the caller, and the result is None.
    """
    solution = _rounds(problem, guess, budget)
    if solution is None or problem.shrinkage_tol is None:
        return solution
    is_within = is_within_tolerance(problem, solution, problem.shrinkage_tol)
    collector: Collector[Solution] = Collector(problem.work, problem.size)
    rest = collector.retire(is_within | solution.used_direct, solution)
    return collector.close(direct(problem.select(problem.work, rest)) if rest.size else None)


def _rounds(problem: Problem, guess: Array | None, budget: float) -> Solution | None:
    work, (size, _, n) = problem.work, problem.operator.shape
    collector: Collector[Solution] = Collector(work, problem.size)
    locked = Locked.nothing(problem)
    stalled = np.zeros(problem.size, dtype=bool)
    width = first_width(problem.operator, problem.block_size)
    if guess is not None and 5 * guess.shape[1] <= n:
        # One random row sees A even if the guess cannot.
        start, is_warm = _fill(work, guess, max(width, guess.shape[1] + 1)), True
    else:
        start, is_warm = work.gaussian(problem.size, width, n), False
    for round_number in count(1):
        if locked.triplets.right.shape[1] + 2 * start.shape[1] > n:
            break
        findings, spent = search(problem, locked, start, budget, is_warm)
        budget = max(budget - spent, 0)
        if findings.abandoned.all():
            break
        if findings.abandoned.any():
            handed_over = problem.select(work, np.flatnonzero(findings.abandoned))
            rest = collector.retire_selected(findings.abandoned, direct(handed_over))
            problem, locked = problem.select(work, rest), locked.select(work, rest)
            findings, stalled = findings.select(work, rest), stalled[rest]

        stalled = stalled | findings.stalled
        locked, cut = lock(problem, locked, findings.vectors, findings.verdict, findings.angles)
        problem.report("certify", cut.count)
        # These shares of the failure probability sum to one over all rounds.
        chance = FAILURE_PROBABILITY / (round_number * (round_number + 1))
        spare, spare_squares = _spare_pairs(work, findings)
        floor = problem.floor(locked.norm)
        claim = Claim(locked.triplets.right, cut.edge, cut.ceiling, floor, spare, spare_squares)
        ruling = _examine(problem, claim, findings.verdict, chance)
        never = np.zeros_like(stalled)
        solution = Solution(
            locked.triplets,
            cut,
            ruling.bound,
            floor,
            stalled,
            never,
            spare_rows(spare),
            locked.angles,
        )
        rest = collector.retire(np.isfinite(ruling.bound), solution)
        if rest.size == 0:
            return collector.close()

        problem, locked = problem.select(work, rest), locked.select(work, rest)
        stalled = stalled[rest]
        # A block finds at most its width in copies of one value, so a full catch calls for more.
        refuted = findings.verdict.resolved[rest]
        if (refuted & (findings.verdict.lockable[rest] >= width)).any():
            width = max(width, min(2 * width, (n - locked.triplets.right.shape[1]) // 6))
        start, is_warm = _fill(work, take(work, ruling.witness, rest), width), False
    return None if problem.size == size else collector.close(direct(problem))


def first_width(operator: Operator, block_size: int | None) -> int:
    if block_size is not None:
        return block_size
    model, (size, _, n) = operator.work.model, operator.shape
    # A batch's basis should hold four blocks before its eigenproblems start to loop.
    widest = model.largest_batched_eigh / 4 if size > 1 else math.inf
    # A narrow matrix gets a narrow block: the checks, not the products, are its main cost.
    return int(min(operator.block_width, widest, max(n // 16, min(4, n // 4), 1)))


def _fill(work: Workspace, rows: Array, width: int) -> Array:
    """Make a block of this width from ``rows``: mix them if too many, add noise if too few."""
    size, given, length = rows.shape
    if given > width:
        return work.gaussian(size, width, given) @ rows
    return work.xp.concat([rows, work.gaussian(size, width - given, length)], axis=1)


def _examine(problem: Problem, claim: Claim, verdict: Assessment, chance: float) -> Ruling:
    """Certify the members whose round saw the cut. The others go on from their spare vectors."""
    work = problem.work
    collector: Collector[Ruling] = Collector(work, problem.size)
    # Only the zero matrix maps a random block to zero.
    is_zero = verdict.norm == 0
    untested = Ruling(np.where(is_zero, 0, np.inf), claim.spare)
    tested = collector.retire(is_zero | ~verdict.resolved, untested)
    if tested.size == 0:
        return collector.close()
    operator = problem.operator.select(tested)
    # A narrower block needs more steps but less arithmetic, which pays when a batch shares them.
    is_one_dense = problem.size == 1 and operator.is_stored
    width = _PROBE_WIDTH if is_one_dense else operator.block_width // 2
    return collector.close(certify(operator, claim.select(work, tested), width, chance))


def _spare_pairs(work: Workspace, findings: Findings) -> tuple[Array, Host]:
    """Return the Ritz pairs that were not locked, with zeros in place of the others."""
    lockable, stop = findings.verdict.lockable, findings.vectors.shape[1]
    first = int(lockable.min())
    is_spare = np.arange(first, stop) >= lockable[:, None]
    vectors = findings.vectors[:, first:stop, :]
    if not is_spare.all():
        vectors = vectors * work.upload(is_spare)[:, :, None]
    return vectors, findings.verdict.squares[:, first:stop] * is_spare
