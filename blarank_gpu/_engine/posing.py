"""Posing the problem that the algorithms solve, from a scaled input and the call's options."""

from collections.abc import Callable

import numpy as np

from .._algorithms.direct.shrinkage_goal import finest_tol
from .._algorithms.noise import WhiteNoise
from .._algorithms.problem import Problem, default_tol
from .._algorithms.rules import Rule
from .._algorithms.sampling import rough_deviation
from .._arrays.contract import Host
from .._intake.scaling import ScaledInput
from .._operators import Operator
from .options import PAPER_METHODS, Options

# Any θ this many times the measured norm keeps nothing, and a larger one could overflow.
_FAR_ABOVE = 2.0**24
# Looser vectors would leave more in the remainder than the certificate allows.
_LOOSEST_TOL = 1e-3
# An error of this share in ‖A‖_F² is within what the values' own tolerance does to their energy.
_ENERGY_ERROR = 1e-6
# The energy that is only reported can do with this.
_REPORTED_ENERGY_ERROR = 1e-4


def is_transposed(operator: Operator, options: Options) -> bool:
    """The certified methods take a tall matrix, so that their basis is on the short side."""
    return operator.shape[1] < operator.shape[2] and options.method not in PAPER_METHODS


def pose(
    scaled: ScaledInput,
    options: Options,
    shape: tuple[int, int, int],
    members: slice,
    report: Callable[[str, Host], None],
) -> Problem:
    """Centre and turn these members of a batch of this ``shape``, and scale the rules with them."""
    operator, work = scaled.operator, scaled.operator.work
    size, (_, m, n) = operator.shape[0], shape
    offset = zeros = np.zeros(size)
    frobenius = scaled.frobenius
    if options.center:
        operator, offset = scaled.centre(operator)
        # The second term allows for cancellation in the first.
        frobenius = np.sqrt(np.maximum(frobenius**2 - offset**2, 0) + 4 * work.eps * frobenius**2)

    levels = {name: level[members] for name, level in options.levels.items()}
    threshold = np.ldexp(options.fixed_threshold(shape)[members], scaled.exponents)
    energy = np.full(size, np.inf)
    if (share := levels.get("energy")) is not None:
        total = _exact_energy(scaled, operator, offset)
        # No sum of rounded squares can be relied on to reach the whole.
        energy, frobenius = np.where(share < 1, share * total, np.inf), np.sqrt(total)
    else:
        total = _measured_energy(scaled, operator, offset, options)
    rank, cap = (min(m, n, m if k is None else int(k)) for k in (options.rank, options.max_rank))
    rule = Rule(
        threshold=np.minimum(threshold, _FAR_ABOVE * scaled.frobenius),
        rtol=levels.get("rtol", zeros),
        noise=WhiteNoise.of(m, n, bool(options.center)) if options.estimates_noise else None,
        energy=energy,
        rank=rank,
        least=min(int(options.min_rank or 0), m, n),
        cap=cap,
        known_rank=min(rank, cap) if options.is_rank_alone else 0,
        is_threshold=options.is_threshold,
        eps=work.eps,
    )
    tol, residual_tol = default_tol(work), None
    if options.is_for_shrinkage:
        residual_tol = options.tol
        tol = max(tol, residual_tol or 0)
    elif options.tol is not None:
        tol = float(options.tol)
    if options.is_for_gradient:
        residual_tol = float(options.tol or finest_tol(work))
    operator = operator.transposed() if is_transposed(operator, options) else operator
    return Problem(
        operator=operator,
        rule=rule,
        offset=offset,
        frobenius=frobenius,
        rough_deviation=rough_deviation(operator, frobenius) if options.estimates_noise else zeros,
        squared_norm=total,
        needs_vectors=options.needs_vectors,
        tol=min(tol, _LOOSEST_TOL),
        residual_tol=residual_tol,
        is_for_shrinkage=options.is_for_shrinkage,
        block_size=None if options.block_size is None else int(options.block_size),
        report=report,
    )


def _measured_energy(
    scaled: ScaledInput, operator: Operator, offset: Host, options: Options
) -> Host:
    """Return ‖A‖_F² from the check of the input. A linear operator had none, and gets NaN."""
    if operator.own_error is not None:
        return np.full(len(offset), np.nan)
    total: Host = scaled.frobenius**2 - offset**2
    cancels = operator.work.eps * offset**2 > _REPORTED_ENERGY_ERROR * total
    return operator.squared_norm() if options.needs_vectors and cancels.any() else total


def _exact_energy(scaled: ScaledInput, operator: Operator, offset: Host) -> Host:
    if scaled.entries is not None:
        total: Host = scaled.entries.squared_norm() - offset**2
        # Under large means that difference cancels, and only the slow way is right.
        if (operator.work.eps * offset**2 <= _ENERGY_ERROR * total).all():
            return total
    return operator.squared_norm()
