"""Telling whether a remainder that passed for noise is in fact many like values over far less.

Its largest value and its energy cannot show that. Two Lanczos steps give a Gauss rule of two
nodes for its spectrum: the plateau, if there is one, and what lies beneath.
"""

import numpy as np

from .._arrays.contract import Host
from .._arrays.orthogonalise import project_out
from .._problem.problem import Problem, Solution
from .unexplained import probe_remainder

# For white noise the upper node is at most 0.93 of the θ² that the lower one implies.
_CLEAR_OF_NOISE = 1.5
# Signal may take half of the short side, and its estimated rank errs a little.
_MOST_SIGNAL = 0.7
# In fewer dimensions a random block says too little, and the direct route is cheap.
_LEAST_ORDER = 48


def may_hide_a_plateau(problem: Problem, solution: Solution) -> Host:
    noise, cut, kept = problem.rule.noise, solution.cut, solution.triplets
    if noise is None:
        return np.zeros(problem.size, dtype=bool)
    # A lower estimate changes nothing unless the estimate made the cut.
    is_open: Host = (cut.theta == noise.gain * cut.noise) & (cut.theta > 0) & ~solution.used_direct
    is_small = noise.order < _LEAST_ORDER
    if not (is_open & ~is_small).any():
        return is_open

    work = problem.work
    width = work.whole_vectors(work.model.probe_width)
    unit = work.upload(np.where(cut.theta > 0, 1 / cut.theta**2, 0))[:, None, None]
    probe, image = probe_remainder(problem, kept, width, noise.live_columns)
    image = project_out(work, image * unit, kept.right)
    mean = work.real_inner(probe, image)
    rest = image - mean[:, None, None] * probe
    following = work.real_inner(rest, problem.operator.normal(rest) * unit)
    mean, variance, following = work.read(mean, work.backend.squared_frobenius(rest), following)

    centre = (mean + following / variance) / 2
    radius = np.sqrt((centre - mean) ** 2 + variance)
    lower, upper = centre - radius, centre + radius
    rank = kept.count + (noise.n - kept.count) * (mean - lower) / (upper - lower)
    level = noise.gain**2 * lower / (noise.m - rank)
    shows_one = (upper > _CLEAR_OF_NOISE * level) & (rank <= _MOST_SIGNAL * noise.order)
    hides: Host = is_open & (is_small | shows_one)
    return hides
