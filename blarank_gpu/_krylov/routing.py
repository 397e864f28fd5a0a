"""Choosing between deflation and the direct route. An error costs time, never accuracy.

The evidence comes in order of its cost: the shape, a named rank, and small samples of the entries.
The search itself can still give up later.
"""

from bisect import bisect
from functools import partial

import numpy as np

from .._arrays.contract import Array, Host
from .._dense.accuracy import allowance
from .._dense.spectrum import gram_precision
from .._operators import Operator
from .._problem import costs
from .._problem.problem import Problem, Solution
from .deflation import deflation
from .direct import direct
from .sampling import SAMPLE_WIDTH, has_rank_above, sampled_tails
from .start import first_width

# What the direct route must cost, in block steps, for a search to beat it.
_STEPS_ACROSS_A_GAP, _STEPS_WITHOUT_A_GAP, _STEPS_IF_FLAT = 8, 12, 20
# Beside this many, the first steps of a search that fails hardly count.
_AMPLE_STEPS = 40
# A spectrum is flat if a sample leaves this share of ‖A‖_F² unexplained, in values near θ.
# Its σ₁ is then about the second share of ‖A‖_F.
_FLAT_SHARE, _FLAT_TOP = 0.2, 0.1
# A θ this far above the top of the noise leaves a gap.
_EDGE_MARGIN = 1.2
# Without an early gap a narrow block needs more steps, so they are counted at this width or more.
_USUAL_WIDTH = 16
# From this many columns on, a search can outgrow the sample and still beat a loop over the members.
_WIDE = 128
# A search's basis ends at about this many times the rank, on a steep, a usual and a flat spectrum.
_STEEP_BASIS, _USUAL_BASIS, _FLAT_BASIS = 1.6, 3.0, 6.0
# Above this share of ‖A‖_F, a search foresees the rank early by itself.
_SHALLOW = 0.003


def auto(problem: Problem, guess: Array | None = None) -> Solution:
    return deflate_if_cheaper(problem, guess) or direct(problem)


def is_worth_deflating(operator: Operator, budget: float, block_size: int | None) -> bool:
    """Tell whether even the shortest search would beat a direct route that costs ``budget``."""
    size, _, n = operator.shape
    if operator.is_stored and n <= operator.work.model.widest_direct:
        return False
    # Where the direct route would loop over the members, even a small gain is worth a try.
    steps = _STEPS_ACROSS_A_GAP * (0.75 if operator.work.model.eigh_loops(size, n) else 1)
    return budget >= steps * _step_cost(operator, block_size)


def direct_cost(operator: Operator, allowed: float) -> float:
    """The time of the direct route at this uncertainty, less the forming of U, which all share."""
    precise = gram_precision(operator, allowed) if operator.is_stored else operator.work
    if precise is None:
        return costs.full_svd(operator)
    return costs.gram(operator) * (1 if precise is operator.work else precise.model.double_slowdown)


def deflate_if_cheaper(problem: Problem, guess: Array | None) -> Solution | None:
    """Deflate for as long as that promises to be cheaper; None if it does so for no member."""
    if not problem.operator.gram_fits:
        return deflation(problem, guess)
    budget = direct_cost(problem.operator, allowance(problem, may_look=False))
    if not is_worth_deflating(problem.operator, budget, problem.block_size):
        return None
    if guess is None and _looks_too_long(problem, budget):
        return None
    return deflation(problem, guess, budget)


def _looks_too_long(problem: Problem, budget: float) -> bool:
    """Foresee a search that would cost more than ``budget``, without starting it."""
    operator, known_rank = problem.operator, problem.rule.known_rank
    least_rank = max(known_rank, problem.rule.least)
    if least_rank and _search_cost(problem, least_rank, _USUAL_BASIS) > budget:
        return True
    if not operator.is_stored:
        return False
    width = max(first_width(operator, problem.block_size), _USUAL_WIDTH)
    level, steps = problem.rough_level(), budget / _step_cost(operator, width)
    is_shallow = (np.maximum(level / problem.frobenius, problem.rule.rtol) > _SHALLOW).all()
    if steps >= _AMPLE_STEPS and (known_rank or is_shallow):
        return False
    return _samples_look_too_long(problem, level, budget, steps)


def _samples_look_too_long(problem: Problem, level: Host, budget: float, steps: float) -> bool:
    """Judge by the entries, for a ``budget`` that pays for so many ``steps``."""
    operator, rule = problem.operator, problem.rule
    n, known_rank = operator.shape[2], rule.known_rank
    members, tails = sampled_tails(operator)
    norms, levels, most_kept = problem.frobenius[members], level[members], min(rule.rank, rule.cap)
    rtols = np.maximum(rule.rtol[members], problem.floor_share)
    # If the sample spans what matters, σ₁ is at least this share of ‖A‖_F.
    if (4 * tails < np.maximum(levels, rtols * norms / SAMPLE_WIDTH**0.5)).all():
        return False
    # Noise reaches this far above its root mean square.
    edges = (1 + (n / operator.shape[1]) ** 0.5) * tails
    is_near = _EDGE_MARGIN * edges > np.maximum(levels, rtols * norms * _FLAT_TOP)
    is_noisy = n * tails**2 > _FLAT_SHARE * norms**2
    is_flat = (is_noisy & is_near).all()
    # A named rank may stand on a gap that the sample cannot see.
    if steps < _STEPS_IF_FLAT and is_flat and not known_rank:
        return True
    may_gain = (is_noisy & ~is_near).all() or operator.work.model.eigh_loops(operator.shape[0], n)
    if steps < _STEPS_WITHOUT_A_GAP and (is_flat or n < _WIDE or not may_gain):
        return True
    if known_rank:
        return bool(is_flat) and _search_cost(problem, known_rank, _FLAT_BASIS) > budget
    # On a steep spectrum a search would learn of a high rank only as it reached it.
    affordable = bisect(range(most_kept), budget, key=partial(_steep_cost, problem))
    levels = np.maximum(levels, rtols * norms)
    return affordable < most_kept and has_rank_above(operator, members, tails, levels, affordable)


def _search_cost(problem: Problem, rank: int, basis_per_rank: float) -> float:
    width = first_width(problem.operator, problem.block_size)
    return costs.lanczos(problem.operator, width, rank, 0, int(basis_per_rank * rank) + 3 * width)


def _steep_cost(problem: Problem, rank: int) -> float:
    # Each round locks all the vectors found so far.
    locking = costs.left_vectors(problem.operator, rank) + costs.small_svd(problem.operator, rank)
    return _search_cost(problem, rank, _STEEP_BASIS) + 1.5 * locking


def _step_cost(operator: Operator, block_size: int | None) -> float:
    width = first_width(operator, block_size)
    return costs.lanczos_step(operator, width, 2 * width)
