"""Foreseeing a search's rank and size from its Ritz pairs. An error costs time, never accuracy.

After a random start, the Ritz values and their weights are a quadrature rule for the spectrum.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._arrays.contract import Host
from .._problem.energy import tail_energies
from .._problem.problem import Problem
from .._problem.rules import value_at
from .convergence import CLUSTER_GAP
from .locking import RitzValues

_SURE_SHARE = 0.7


@dataclass
class Forecast:
    """For the member of a batch that needs the most."""

    least_rank: int
    basis: int
    """The size at which the search will have converged."""


def forecast(problem: Problem, ritz: RitzValues, weights: Host | None, width: int) -> Forecast:
    """Without ``weights``, go by the values that have appeared so far."""
    wanted, squares = ritz.wanted, ritz.squares
    n, dimension = problem.operator.shape[2], squares.shape[1]
    least = np.maximum(wanted, max(problem.rule.known_rank, problem.rule.least))
    involved = 2 * least
    if weights is not None:

        def count(nodes: Host) -> Host:
            """How many values the first ``nodes`` Ritz values stand for."""
            total: Host = n * np.sum(weights, axis=1, where=np.arange(dimension) < nodes[:, None])
            return total

        # The lowest block of nodes stands for all that is unresolved, wherever that lies.
        resolved = dimension - width
        least = np.maximum(wanted, count(np.minimum(wanted, resolved)))
        # Values down to a third of the last wanted square must enter the basis too.
        near = (squares > value_at(squares, np.maximum(wanted - 1, 0))[:, None] / 3).sum(axis=1)
        involved = np.clip(count(np.minimum(near, resolved)), least, 3 * least)
        # With no value under θ in sight, expect as many again.
        involved = np.where(wanted == dimension, 2 * least, involved)
    limit = min(problem.rule.cap, problem.rule.rank)
    return Forecast(
        least_rank=min(int(least.max()), limit),
        basis=int(1.3 * min(involved.max(), 3 * limit)) + 3 * width,
    )


def require_room_for_triplets(
    problem: Problem, ritz: RitzValues, weights: Host, width: int
) -> None:
    """Refuse at once a search whose Ritz pairs, after a random start, show that it cannot fit."""
    rule, (_, _, n) = problem.rule, problem.operator.shape
    # The lowest block of nodes stands for all that is unresolved, wherever that lies.
    nodes = ritz.squares.shape[1] - width
    counts = n * weights
    kept = np.arange(ritz.squares.shape[1]) < np.minimum(ritz.wanted, nodes)[:, None]
    if rule.energy is not None:
        tails = tail_energies(np.sqrt(counts * ritz.squares))[:, width:-1]
        kept[:, :nodes] &= tails > (rule.energy.allowed * problem.squared_norm)[:, None]
    # The weights are random, and a refusal must be sure.
    rank = min(int(_SURE_SHARE * np.sum(counts, axis=1, where=kept).max()), rule.rank, rule.cap)
    problem.require_room_for(rank)


def missed_copies(ritz: RitzValues, weights: Host, width: int, n: int) -> Host:
    """Estimate how many copies of one lockable value the block had no room for.

    A block finds at most its width in copies, but their weights stand for them all. Without
    weights, a full catch is taken to have left twice as many.
    """
    if not weights.any() or weights.shape[1] < width:
        return np.where(ritz.resolved & (ritz.lockable >= width), 2 * width, 0)
    runs, shares = (sliding_window_view(x, width, axis=1) for x in (ritz.squares, weights))
    is_full = runs[:, :, -1] > (1 - CLUSTER_GAP) * runs[:, :, 0]
    is_full &= np.arange(runs.shape[1]) + width <= ritz.lockable[:, None]
    copies = n * shares.sum(axis=2)
    # The count is a χ² sum with `width` degrees of freedom for each copy. Add a deviation.
    missed = copies + np.sqrt(2 * copies / width) - width
    most: Host = np.max(missed, axis=1, where=is_full, initial=0)
    return np.ceil(most).astype(np.int64)


def fewest_steps_left(squares: Host, excess: Host, width: int) -> Host:
    """Estimate the steps until every excess is gone, erring on the low side.

    A block separates each value from the one ``width`` places down at a Chebyshev polynomial's
    rate. That one's estimate is too low, and so the rate too high.
    """
    gains = np.arccosh(2 * squares[:, :-width] / squares[:, width:] - 1)
    # Inside a cluster the rate says nothing, as its vectors need not separate.
    steps = np.log(excess[:, :-width]) / (2 * np.maximum(gains, 1))
    fewest: Host = np.max(steps, axis=1, initial=0, where=np.isfinite(steps))
    return fewest
