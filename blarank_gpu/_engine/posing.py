"""Posing the problem that the algorithms solve, from a scaled input and the call's options."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays.contract import Host
from .._intake.scaling import ScaledInput
from .._krylov.sampling import rough_deviation
from .._operators import Dense, Operator
from .._problem.energy import EnergyRule
from .._problem.noise import WhiteNoise
from .._problem.problem import NOTHING, Problem, default_tol, finest_tol
from .._problem.rules import Rule
from .._problem.whiteness import live_noise
from .options import PAPER_METHODS, Options

# Any θ this many times the measured norm keeps nothing, and a larger one could overflow.
_FAR_ABOVE = 2.0**24
# Looser vectors would leave more in the remainder than the certificate allows.
_LOOSEST_TOL = 1e-3
# An error of this share in ‖A‖_F² is within what the values' own tolerance does to their energy.
_ENERGY_ERROR = 1e-6
# The energy that is only reported can do with this.
_REPORTED_ENERGY_ERROR = 1e-4
# Entries visibly vary if the squared floor is under this share of their centred energy.
_VISIBLE_SHARE = 1e-3


def is_transposed(operator: Operator, options: Options) -> bool:
    """The certified methods take a tall matrix, so that their basis is on the short side."""
    return operator.shape[1] < operator.shape[2] and options.method not in PAPER_METHODS


def pose(
    scaled: ScaledInput,
    options: Options,
    shape: tuple[int, int, int],
    members: slice,
    report: Callable[[str, Host], None],
    blurred: Problem | None = None,
) -> Problem:
    """Centre and turn these members of a batch of this ``shape``, and scale the rules with them.

    If large means have come off the entries, ``blurred`` is the problem from before that.
    """
    operator, work = scaled.operator, scaled.operator.work
    size, (_, m, n) = operator.shape[0], shape
    offset = zeros = np.zeros(size)
    frobenius = scaled.frobenius
    noise = _noise_model(operator, options, m < n, blurred) if options.estimates_noise else None
    if options.center:
        operator, offset = scaled.centre(operator)
        # The second term allows for cancellation in the first.
        frobenius = np.sqrt(np.maximum(frobenius**2 - offset**2, 0) + 4 * work.eps * frobenius**2)

    problem = _problem(operator, options, shape, members, frobenius)
    rule, problem.offset, problem.report, problem.is_scaled = problem.rule, offset, report, True
    rule.noise, rule.rtol = noise, zeros + rule.rtol
    threshold = np.ldexp(zeros + rule.threshold, scaled.exponents)
    rule.threshold = np.minimum(threshold, _FAR_ABOVE * scaled.frobenius)
    if rule.energy is None:
        problem.squared_norm = _measured_energy(scaled, operator, offset, options)
    else:
        problem.squared_norm, cancellation = _exact_energy(scaled, operator, offset)
        problem.frobenius = np.sqrt(problem.squared_norm)
        rule.energy.total_error *= cancellation
    if noise is not None:
        problem.rough_deviation = rough_deviation(problem.operator, problem.frobenius)
    problem.require_room_for(max(rule.known_rank, rule.least))
    return problem


def pose_as_it_is(
    stack: Dense, options: Options, shape: tuple[int, int, int], members: slice
) -> Problem:
    """Pose these members for the direct route, without a look at them that would have to wait."""
    if options.center:
        height = shape[1]
        # A second step makes a constant column's mean exact, and a third removes its rounding.
        means = stack.column_sums() / height
        stack = stack.less(means + stack.less(means).column_sums() / height)
        stack = stack.less(stack.column_sums() / height)
    return _problem(stack, options, shape, members, stack.norms_if_free())


def _problem(
    operator: Operator, options: Options, shape: tuple[int, int, int], members: slice, norms: Any
) -> Problem:
    """The part of a problem that follows from the options, in the caller's scale."""
    work, levels, (_, m, n) = operator.work, options.levels, shape
    order, floor_share = min(m, n), operator.floor_share
    rank = order if options.rank is None else min(order, int(options.rank))
    cap = order if options.max_rank is None else min(order, int(options.max_rank))
    is_fixed = "threshold" in levels or "noise" in levels
    rule = Rule(
        threshold=options.fixed_threshold(shape)[members] if is_fixed else NOTHING,
        rtol=levels["rtol"][members] if "rtol" in levels else NOTHING,
        noise=None,
        energy=EnergyRule.of(levels["energy"][members], work.eps) if "energy" in levels else None,
        rank=rank,
        least=min(int(options.min_rank or 0), order),
        cap=cap,
        known_rank=min(rank, cap) if options.is_rank_alone else 0,
        is_threshold=options.is_threshold,
        eps=work.eps,
    )
    if options.is_numerical_rank:
        rule.rtol = NOTHING + max(m, n) * work.eps
        # An SVD of stored entries resolves NumPy's tolerance, even where that is under our floor.
        floor_share = min(floor_share, max(m, n) * work.eps) if operator.is_stored else floor_share
    tol, residual_tol = default_tol(work), None
    if options.is_for_shrinkage:
        residual_tol = options.tol
        tol = max(tol, residual_tol or 0)
    elif options.tol is not None:
        tol = float(options.tol)
        # A value's error is the square of its vector's. Whoever asks for more digits wants both.
        residual_tol = tol if tol < default_tol(work) and options.needs_vectors else None
    if options.is_for_gradient:
        residual_tol = float(options.tol or finest_tol(work))
    return Problem(
        operator=operator.transposed() if is_transposed(operator, options) else operator,
        rule=rule,
        floor_share=floor_share,
        # The check of the noise's whiteness looks at the vectors.
        needs_vectors=options.needs_vectors or options.estimates_noise,
        tol=min(tol, _LOOSEST_TOL),
        residual_tol=residual_tol,
        is_for_shrinkage=options.is_for_shrinkage,
        frobenius=norms,
        block_size=None if options.block_size is None else int(options.block_size),
    )


def _noise_model(
    uncentred: Operator, options: Options, is_wide: bool, blurred: Problem | None
) -> WhiteNoise:
    tall = uncentred.transposed() if is_transposed(uncentred, options) else uncentred
    noise = live_noise(tall, int(is_wide) if options.center else None)
    if blurred is None or (before := blurred.rule.noise) is None:
        return noise
    # Constant rows are no longer so. Their earlier count holds, unless the means hid all variation.
    holds = blurred.floor(blurred.offset) ** 2 < _VISIBLE_SHARE * blurred.squared_norm
    mask = tall.work.upload(holds)[:, None, None]
    return WhiteNoise(
        np.where(holds, before.m, noise.m),
        np.where(holds, before.n, noise.n),
        np.where(holds, before.gain, noise.gain),
        mask * before.live_columns + (1 - mask) * noise.live_columns,
    )


def _measured_energy(
    scaled: ScaledInput, operator: Operator, offset: Host, options: Options
) -> Host:
    """Return ‖A‖_F² from the check of the input. A linear operator had none, and gets NaN."""
    if operator.own_error is not None:
        return np.full(len(offset), np.nan)
    total: Host = scaled.frobenius**2 - offset**2
    cancels = operator.work.eps * offset**2 > _REPORTED_ENERGY_ERROR * total
    is_used = options.needs_vectors or options.estimates_noise
    return operator.squared_norm() if is_used and cancels.any() else total


def _exact_energy(scaled: ScaledInput, operator: Operator, offset: Host) -> tuple[Host, Host | int]:
    """Return ‖A‖_F², and the factor by which a subtraction has magnified its error."""
    if scaled.entries is not None:
        total = scaled.entries.squared_norm() - offset**2
        # Under large means the difference cancels, and only the slow way is right.
        if (operator.work.eps * offset**2 <= _ENERGY_ERROR * total).all():
            return total, 1 + offset**2 / total
    return operator.squared_norm(), 1
