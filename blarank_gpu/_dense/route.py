"""The direct route: find the whole spectrum and cut it, so that the bound needs no certificate."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays.batching import concatenate
from .._arrays.contract import Array, Host
from .._krylov.gram_rounds import gram_rounds
from .._operators.signs import perturbation_angles
from .._problem import costs
from .._problem.energy import tail_energies
from .._problem.problem import SPARE_ROWS, Problem, Solution, Triplets, spare_rows
from .._problem.rules import TIE_IN_EPS, Cut, leading, value_at
from . import spectrum
from .goal import Goal
from .projection import Projection
from .shrinkage_goal import allowance, is_allowed
from .spectrum import Spectrum

# An uncertainty of this share of θ² moves a value near θ by half of what the rank allows.
_RANK_SHARE = 0.0009
# The squares on the two sides of a cut are mostly this far apart, relatively.
_USUAL_GAP = 0.01
# An error of this many eps·‖A‖₂ in a value is rounding.
_ROUNDING = 4
# Leaving this share of θ in the kept block adds 0.005% to the bound.
_LEFT_OVER_SHARE = 0.01
# LAPACK's own vectors miss orthonormality by up to this many eps.
_HARMLESS = 16
# The uncertainty is a bound. This share of it usually couples two vectors.
_USUAL_SHARE = 0.25


def direct(problem: Problem) -> Solution:
    """Decompose a tall operator."""
    if not problem.operator.is_stored:
        return gram_rounds(problem)
    work, runs = problem.work, spectrum.runs(problem.operator)
    parts = (problem.select(work, np.arange(run.start, run.stop)) for run in runs)
    solution = concatenate(work, list(map(_solve, parts if len(runs) > 1 else [problem])))
    problem.report("direct", solution.cut.count)
    return solution


def direct_cost(problem: Problem) -> float:
    """The time of `direct`, less the forming of U, which deflation shares."""
    if not problem.operator.is_stored:
        return costs.gram(problem.operator)
    return spectrum.cost(problem.operator, CutGoal.of(problem))


@dataclass(frozen=True)
class CutGoal(Goal):
    """What the promise asks of a spectrum: the right rank, and values within `tol`."""

    problem: Problem

    @classmethod
    def of(cls, problem: Problem) -> "CutGoal":
        rule, n, norm = problem.rule, problem.operator.shape[2], problem.frobenius
        estimate = 0 * norm
        if rule.energy is not None:
            # What is let go lies mostly in the first quarter or so of the values left out.
            estimate = np.sqrt(np.maximum(rule.energy.allowed, 0) / max(n / 4, 1))
        if rule.noise is not None:
            estimate = np.maximum(estimate, rule.noise.gain * problem.rough_deviation)
        return cls(
            frobenius=norm,
            level=np.maximum(np.maximum(rule.threshold, estimate), problem.floor(0 * norm)),
            rtol=np.maximum(rule.rtol, problem.floor_share),
            most_kept=min(rule.rank, rule.cap),
            is_level_estimated=bool(estimate.any() or rule.least),
            needs_right=problem.needs_vectors,
            needs_left=problem.needs_vectors,
            problem=problem,
        )

    def allowance(self, depth: Host, is_hopeful: bool) -> Host:
        problem = self.problem
        share = min(2 * problem.tol, _RANK_SHARE)
        if is_hopeful:
            share = max(share, (share * _USUAL_GAP) ** 0.5)
        share = min(share, problem.tol**0.5)
        allowed: Host = np.maximum(share * depth**2, 2 * _ROUNDING * problem.work.eps * depth)
        if problem.residual_tol is not None:
            allowed = np.minimum(allowed, allowance(problem.work, problem.residual_tol, depth))
        return allowed

    def is_met(self, values: Host, uncertainty: Host) -> Host:
        problem, norm = self.problem, values[:, 0]
        cut, rounding = problem.cut(values, norm), _ROUNDING * problem.rounding(norm)
        last, left_out = value_at(values, np.maximum(cut.count - 1, 0)), value_at(values, cut.count)
        # The rank is right if θ is resolved, or was given and has no value near enough to cross.
        is_resolved = uncertainty <= np.maximum(_RANK_SHARE * cut.theta, 2 * rounding) * cut.theta
        is_clear = (left_out**2 + uncertainty <= cut.level**2) & (cut.theta == cut.level)
        is_clear &= (last**2 - uncertainty >= cut.level**2) | (cut.count == 0)
        # The kept vectors' errors leave uncertainty/σ in the remainder. The values come from A on
        # their span, and so are off to second order if there is a gap.
        most_left_over = np.maximum(problem.tol**0.5 * cut.theta, 2 * rounding)
        error = np.fmin(uncertainty, uncertainty**2 / (last**2 - left_out**2))
        is_accurate = error <= 2 * np.maximum(problem.tol * last, rounding) * last
        is_accurate &= uncertainty <= most_left_over * last
        if problem.residual_tol is not None:
            depth = cut.level if problem.is_for_shrinkage else last
            is_accurate &= is_allowed(
                problem.work, problem.residual_tol, depth, values, uncertainty
            )
        if (noise := problem.rule.noise) is not None:
            # An estimate of σ is no better than the squares that it adds up.
            is_accurate &= uncertainty <= _RANK_SHARE * (noise.gain * cut.noise) ** 2
        if (energy := problem.rule.energy) is not None:
            error = uncertainty * (values.shape[1] - cut.count + 1)
            is_accurate &= ~energy.is_in_doubt(tail_energies(values), error)
        met: Host = (is_resolved | is_clear) & is_accurate
        return met


def _solve(problem: Problem) -> Solution:
    work, found = problem.work, spectrum.spectrum(problem.operator, CutGoal.of(problem))
    norm = found.values[:, 0]
    cut = problem.cut(found.values, norm)
    rank, none = int(cut.count.max()), Triplets.none(problem.operator)
    bound = np.sqrt(value_at(found.values, cut.count) ** 2 + found.uncertainty)
    floor, angles = problem.floor(norm), np.zeros((problem.size, 0))
    if not problem.needs_vectors:
        triplets = replace(none, values=leading(found.values, cut.count), count=cut.count)
        return Solution.seen_whole(triplets, cut, bound, floor, none.right, angles)

    rows = work.adjoint(found.right[:, :, : min(rank + SPARE_ROWS, found.right.shape[2])])
    if rank == 0:
        triplets = none
    elif found.left is not None:
        left = work.adjoint(found.left[:, :, :rank])
        triplets = Triplets(left, found.values, rows, cut.count).first(work, cut.count)
    else:
        triplets, left_over = _triplets_from_gram(problem, found, rows, cut)
        angles = perturbation_angles(found.values**2, _USUAL_SHARE * found.uncertainty[:, None])
        # A refined value may have fallen back to θ, and joins the remainder.
        above = (triplets.values > cut.level[:, None] * (1 + TIE_IN_EPS * work.eps)).sum(axis=1)
        bound = np.hypot(np.maximum(bound, value_at(triplets.values, above)), left_over)
        if (above < cut.count).any():
            triplets, cut = triplets.first(work, above), replace(cut, count=above)
    # A copy, as a view would keep all the vectors alive.
    spare = work.xp.astype(spare_rows(rows, rank), work.dtype, copy=True)
    return Solution.seen_whole(triplets, cut, bound, floor, spare, angles)


def _triplets_from_gram(
    problem: Problem, found: Spectrum, rows: Array, cut: Cut
) -> tuple[Triplets, Host]:
    """Return the kept triplets, and the norm of what they leave of A on their subspace."""
    work, norm = problem.work, found.values[:, 0]
    basis, values = work.leading_rows(rows, cut.count), leading(found.values, cut.count)
    if found.loss > _HARMLESS * work.eps:
        # A Newton–Schulz step squares the loss, and leaves zero rows zero.
        basis = basis + (basis - work.inner(basis, basis) @ basis) / 2

    # U = A V/s loses orthogonality by the uncertainty over s², and by A V's rounding over s.
    least = np.where(cut.count > 0, value_at(values, np.maximum(cut.count - 1, 0)), np.inf)
    loss = found.uncertainty / least**2 + problem.rounding(norm) / least
    if (loss <= 2 * _HARMLESS * work.eps).all():
        inverses = work.upload(np.where(values > 0, 1 / values, 0))[:, :, None]
        left = problem.operator.image(basis * inverses)
        return Triplets(left, values, basis, cut.count), np.zeros(problem.size)

    projection = Projection.of(problem.operator, basis, cut.count)
    rounding = _ROUNDING * problem.rounding(norm)
    # What is left over adds to the bound in squares, but to the thresholded matrix as it is.
    left_over = _LEFT_OVER_SHARE * cut.theta if problem.residual_tol is None else 0
    unrotated = projection.unrotated(rounding, np.maximum(left_over, rounding))
    return unrotated or (projection.rotated()[0].first(work, cut.count), np.zeros(problem.size))
