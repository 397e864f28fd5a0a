"""Judging Ritz pairs: have the wanted ones converged, and are they all there?"""

import numpy as np

from .._arrays.contract import Host
from .._problem.problem import ROUND_SHARE, Problem
from .._problem.rules import value_at
from .locking import RitzValues

# Values closer than this (relative, in squares) count as one cluster, whose vectors may mix. It is
# the 0.1% within which the promise lets a value fall on either side of θ.
CLUSTER_GAP = 0.002
# The relative residual under which an unwanted Ritz pair counts as converged. Its coupling to a
# wanted one is the product of two residuals, and so a hundredth of the error that is estimated.
_SETTLED_SPARE = 0.01
# A power step turns a vector by residual/σ². Two such turns leave an inner product of at most
# this squared, which the Cholesky-QR pass of `lock` removes.
_WIDEST_POWER_STEP = 0.1
# Of the tol·θ² that the squared remainder may exceed its best, the share for one vector's error.
_REMAINDER_SHARE = 0.5
# A residual this far under the rounding error of a product can no longer improve its vector.
_SHARE_OF_NOISE = 0.1
# An eigenvalue lies within one residual of a Ritz value, and mostly far closer. Hoping for this
# share costs only time if it is wrong, since the certificate then starts another round.
_LIKELY_RISE = 0.5


def is_refinable(squares: Host, residuals: Host) -> Host:
    """Flag the Ritz vectors that stay nearly orthonormal under a power step."""
    refinable: Host = residuals < _WIDEST_POWER_STEP * squares
    return refinable


def excess_errors(problem: Problem, ritz: RitzValues, residuals: Host, width: int) -> Host:
    """Return each Ritz pair's estimated error over the one allowed; zero if it is not needed."""
    squares, lockable = ritz.squares, ritz.lockable
    position = np.arange(squares.shape[1])

    def errors(top_of_rest: Host, least_gap: Host | float) -> Host:
        """A Ritz value is off by at most residual²/gap."""
        gaps = np.maximum(squares - top_of_rest[:, None], least_gap * squares)
        estimates: Host = _stepped(squares, residuals, top_of_rest) ** 2 / gaps
        return estimates

    # The error stays in the remainder too, so it must be small beside θ². The certificate checks
    # that, but not the values: for them, allow for a missed value as high as the ceiling.
    theta_square = np.minimum(ritz.least_theta, ritz.norm) ** 2
    missed = np.maximum(ritz.next_square, ritz.ceiling**2)
    # A ceiling that follows from a count can still rise, so go by the neighbours there.
    missed = np.where(ritz.by_count, squares[:, 0], missed)
    is_crowded = squares < (1 + CLUSTER_GAP) * ritz.ceiling[:, None] ** 2
    is_crowded[:, :-1] |= squares[:, 1:] > (1 - CLUSTER_GAP) * squares[:, :-1]
    # A single vector shows one value of a close pair, and nothing of the other.
    is_crowded |= width == 1
    # With no gap at all, the error is at most the residual itself.
    least_gap = np.where(is_crowded | ~ritz.by_count[:, None], problem.tol, CLUSTER_GAP)
    excess = np.maximum(
        errors(_first_open(ritz, residuals), CLUSTER_GAP)
        / (_REMAINDER_SHARE * problem.tol * theta_square[:, None]),
        # A value's relative error is half that of its square.
        errors(missed, least_gap) / (problem.tol * squares),
    )
    if problem.residual_tol is not None:
        # These are the squared rows of E in `shrinkage_bound`.
        rows = np.where(
            position < lockable[:, None], _stepped(squares, residuals, missed) ** 2 / squares, 0
        )
        allowed = (ROUND_SHARE * problem.residual_tol * ritz.norm) ** 2
        excess = np.fmax(excess, _in_sum(rows, allowed))
    if (energy := problem.rule.energy) is not None:
        # What the Ritz values still lack counts as left out, and must not decide the count.
        gaps = np.maximum(squares - _first_open(ritz, residuals)[:, None], CLUSTER_GAP * squares)
        lacking = np.where(position < lockable[:, None], residuals**2 / gaps, 0)
        room = np.maximum(energy.margin(ritz.sums.tails) - ritz.sums.tail_error, energy.slack / 4)
        excess = np.fmax(excess, _in_sum(lacking, room * problem.squared_norm))
    # Rounding errors end all progress. `fmin` passes over the 0/0 of a zero matrix.
    excess = np.fmin(excess, (residuals / (_SHARE_OF_NOISE * ritz.noise[:, None])) ** 2)
    # `rtol` needs the largest value even when it is not kept, unless an earlier round found it.
    holds_norm = np.sqrt(squares[:, 0]) >= ritz.norm
    needed = np.maximum(lockable, (problem.rule.rtol > 0) & holds_norm)
    return np.where((position < needed[:, None]) & (residuals > 0), excess, 0)


def _in_sum(errors: Host, allowed: Host) -> Host:
    """Scale errors that add up so that the largest is their sum over the one ``allowed``."""
    scaled: Host = errors * (errors.sum(axis=1) / errors.max(axis=1) / allowed)[:, None]
    return scaled


def angles(ritz: RitzValues, residuals: Host) -> Host:
    """Estimate how far each lockable vector is from the true one, by Davis and Kahan's bound."""
    squares, rest = ritz.squares, _first_open(ritz, residuals)
    gaps = np.maximum(squares - rest[:, None], CLUSTER_GAP * squares)
    is_lockable = np.arange(squares.shape[1]) < ritz.lockable[:, None]
    # Rounding mixes a vector with the first spare one too, however well that has converged.
    to_spare = np.maximum(squares - ritz.next_square[:, None], CLUSTER_GAP * squares)
    rounding = _SHARE_OF_NOISE * ritz.noise[:, None] / to_spare
    return np.where(is_lockable, _stepped(squares, residuals, rest) / gaps + rounding, 0)


def _stepped(squares: Host, residuals: Host, top_of_rest: Host) -> Host:
    """The residuals after the power step, if the values left out are no higher than this."""
    damping = np.minimum(top_of_rest[:, None] / squares, 1)
    return np.where(is_refinable(squares, residuals), damping * residuals, residuals)


def _first_open(ritz: RitzValues, residuals: Host) -> Host:
    """The highest spare square that has not converged. Those that have add nothing to the error."""
    squares = ritz.squares
    is_spare = np.arange(squares.shape[1]) >= ritz.lockable[:, None]
    is_open = is_spare & (residuals > _SETTLED_SPARE * squares)
    is_open[:, -1] = True
    return value_at(squares, np.argmax(is_open, axis=1))


def sees_the_cut(ritz: RitzValues, residuals: Host) -> Host:
    """Flag the members whose count of lockable pairs is unlikely to change."""
    squares, lockable = ritz.squares, ritz.lockable
    dimension = squares.shape[1]
    # The first value left out is a lower bound, and must not look like rising past the ceiling.
    residual = value_at(residuals, lockable)
    at_rest = ritz.next_square + _LIKELY_RISE * residual <= ritz.ceiling**2
    # A step takes two products, and a residual cannot fall below their rounding errors.
    at_rest |= residual <= 2 * ritz.noise
    # Until a count is reached θ is unknown, unless the spectrum has already sunk into the noise.
    sees_theta = ~ritz.by_count | (ritz.wanted < dimension) | (squares[:, -1] <= ritz.uncertainty)
    settled: Host = np.where(ritz.resolved, at_rest, sees_theta) & (lockable < dimension)
    return settled
