"""Judging Ritz pairs: have the wanted ones converged, and are they all there?"""

import numpy as np

from ..._arrays.contract import Host
from ..locking import Assessment
from ..problem import RESIDUAL_SHARE, Problem
from ..rules import value_at

# Values closer than this (relative, in squares) count as one cluster, whose vectors may mix.
_CLUSTER_GAP = 0.002
# The relative residual under which an unwanted Ritz pair counts as converged.
_SETTLED_SPARE = 0.01


def is_refinable(squares: Host, residuals: Host) -> Host:
    """Flag the Ritz vectors that stay nearly orthonormal under a power step."""
    refinable: Host = residuals < 0.1 * squares
    return refinable


def excess_errors(problem: Problem, verdict: Assessment, residuals: Host) -> Host:
    """Return each Ritz pair's estimated error over the one allowed; zero if it is not needed."""
    squares, lockable = verdict.squares, verdict.lockable
    position = np.arange(squares.shape[1])

    def errors(top_of_rest: Host, least_gap: Host | float) -> Host:
        """A Ritz value is off by at most residual²/gap."""
        gaps = np.maximum(squares - top_of_rest[:, None], least_gap * squares)
        estimates: Host = _stepped(squares, residuals, top_of_rest) ** 2 / gaps
        return estimates

    # The error stays in the remainder too, so it must be small beside θ². The certificate checks
    # that, but not the values: for them, allow for a missed value as high as the ceiling.
    edge_square = np.minimum(verdict.least_edge, verdict.norm) ** 2
    missed = np.maximum(verdict.next_square, verdict.ceiling**2)
    # A ceiling that follows from a count can still rise, so go by the neighbours there.
    missed = np.where(verdict.by_count, squares[:, 0], missed)
    is_crowded = squares < (1 + _CLUSTER_GAP) * verdict.ceiling[:, None] ** 2
    is_crowded[:, :-1] |= squares[:, 1:] > (1 - _CLUSTER_GAP) * squares[:, :-1]
    # With no gap at all, the error is at most the residual itself.
    least_gap = np.where(is_crowded | ~verdict.by_count[:, None], problem.tol, _CLUSTER_GAP)
    excess = np.maximum(
        errors(_first_open(verdict, residuals), _CLUSTER_GAP)
        / (0.5 * problem.tol * edge_square[:, None]),
        # A value's relative error is half that of its square.
        errors(missed, least_gap) / (problem.tol * squares),
    )
    if problem.shrinkage_tol is not None:
        # These are the squared rows of E in `shrinkage_bound`. Later rounds need room there too.
        rows = np.where(
            position < lockable[:, None], _stepped(squares, residuals, missed) ** 2 / squares, 0
        )
        allowed = (RESIDUAL_SHARE / 2 * problem.shrinkage_tol * verdict.norm) ** 2
        excess = np.fmax(excess, rows * (rows.sum(axis=1) / rows.max(axis=1) / allowed)[:, None])
    # Rounding errors end all progress. `fmin` passes over the 0/0 of a zero matrix.
    excess = np.fmin(excess, (residuals / (0.1 * verdict.noise[:, None])) ** 2)
    # `rtol` needs the largest value even when it is not kept, unless an earlier round found it.
    holds_norm = np.sqrt(squares[:, 0]) >= verdict.norm
    needed = np.maximum(lockable, (problem.rule.rtol > 0) & holds_norm)
    return np.where((position < needed[:, None]) & (residuals > 0), excess, 0)


def angles(verdict: Assessment, residuals: Host) -> Host:
    """Estimate how far each lockable vector is from the true one, by Davis and Kahan's bound."""
    squares, rest = verdict.squares, _first_open(verdict, residuals)
    gaps = np.maximum(squares - rest[:, None], _CLUSTER_GAP * squares)
    is_lockable = np.arange(squares.shape[1]) < verdict.lockable[:, None]
    return np.where(is_lockable, _stepped(squares, residuals, rest) / gaps, 0)


def _stepped(squares: Host, residuals: Host, top_of_rest: Host) -> Host:
    """The residuals after the power step, if the values left out are no higher than this."""
    damping = np.minimum(top_of_rest[:, None] / squares, 1)
    return np.where(is_refinable(squares, residuals), damping * residuals, residuals)


def _first_open(verdict: Assessment, residuals: Host) -> Host:
    """The highest spare square that has not converged. Those that have add nothing to the error."""
    squares = verdict.squares
    is_spare = np.arange(squares.shape[1]) >= verdict.lockable[:, None]
    is_open = is_spare & (residuals > _SETTLED_SPARE * squares)
    is_open[:, -1] = True
    return value_at(squares, np.argmax(is_open, axis=1))


def sees_the_cut(problem: Problem, verdict: Assessment, residuals: Host) -> Host:
    """Flag the members whose count of lockable pairs is unlikely to change."""
    squares, lockable = verdict.squares, verdict.lockable
    dimension = squares.shape[1]
    # The first value left out is a lower bound, and must not look like rising past the ceiling.
    residual = value_at(residuals, lockable)
    at_rest = verdict.next_square + residual / 2 <= verdict.ceiling**2
    at_rest |= residual <= 2 * verdict.noise
    # Until a count is reached θ is unknown, unless the spectrum has already sunk into the noise.
    sees_edge = (
        problem.rule.is_threshold
        | (verdict.wanted < dimension)
        | (squares[:, -1] <= verdict.uncertainty)
    )
    settled: Host = np.where(verdict.resolved, at_rest, sees_edge) & (lockable < dimension)
    return settled
