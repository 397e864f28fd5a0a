"""Holding a matrix against the model of white noise, which `noise="auto"` assumes.

A line is a row or a column. Constant lines hold no noise, and so do not count. The others must all
hold equally much. Both are found from thin random products, which serve every kind of matrix.
"""

import numpy as np
import scipy

from .._arrays.contract import Array, Host
from .._arrays.orthogonalise import project_out
from .._arrays.workspace import Workspace
from .._operators import Operator
from .noise import WhiteNoise, threshold_per_deviation
from .problem import Problem, Solution

# So many random combinations of a line's entries show whether they vary, and how much energy the
# remainder has in it.
_VARIATION_PROBES, _ENERGY_PROBES = 3, 12
# A line counts as kept whole if its leverage exceeds the first figure, and as standing out if it
# exceeds the second. Random singular vectors must also reach that only by this chance.
_WHOLE, _STANDING_OUT, _CHANCE = 0.55, 0.25, 1e-7
# Noise adds σ/s to each entry of a vector, times up to this margin near θ, and the norm of those
# entries varies by less than so many of them.
_LEAK_MARGIN, _LEAK_DEVIATIONS = 1.5, 3
# The lines' noise variances may spread by this squared coefficient of variation, which leaves the
# noise's values under θ, plus so many deviations of its estimate.
_HARMLESS_SPREAD, _DEVIATIONS = 0.2, 8


def live_noise(tall: Operator, centred_axis: int | None) -> WhiteNoise:
    """Model the noise of the lines that vary, before any centring removes the means of an axis."""
    live, has_offset, live_columns = _live_lines(tall)
    shape = np.array(tall.shape[1:])[:, None]
    if centred_axis is not None:
        # Centring removes constant columns, and fills constant rows with the means.
        has_offset = (live < shape) & (np.arange(2) == centred_axis)[:, None]
    # Constant lines that are not zero add one direction of signal between them. If no line varies,
    # the matrix has rank one at most, which the whole shape shows.
    sides = np.where(live > 0, live + has_offset, shape)
    gain = threshold_per_deviation(sides[0], sides[1])
    if centred_axis is not None:
        sides[centred_axis] = np.maximum(sides[centred_axis] - 1, 1)
    return WhiteNoise(sides[0], sides[1], gain, live_columns)


def _live_lines(operator: Operator) -> tuple[Host, Host, Array]:
    """Return how many rows and columns vary, whether any others are not zero, and which columns."""
    work, (size, _, n) = operator.work, operator.shape

    def survey(columns: Array) -> tuple[Array, Host]:
        sums = operator.summed(_sums_over_live_rows, columns)
        live, offset = _varying(operator, sums[:, :, :n], sums[:, :, n : n + 1])
        rows, row_offsets = (work.real(sums[:, -1, column]) for column in (n, n + 1))
        counts = rows, _count(work, live), row_offsets, _count(work, offset)
        return live, np.rint(work.read(*counts)).astype(np.int64)

    columns, counts = survey(work.real(work.zeros(size, 1, n)) + 1)
    # A row may be constant but for the constant columns. Within one column, every row would be.
    if (is_narrower := (counts[1] > 1) & (counts[1] < n)).any():
        counts = np.where(is_narrower, survey(columns)[1], counts)
    return counts[:2], counts[2:] > 0, columns


def _sums_over_live_rows(band: Operator, columns: Array) -> Array:
    """Combine the rows that vary within these ``columns``, by the weights of `_weights`.

    Two more columns hold the sums of the weights, and count the constant rows that are not zero.
    """
    work, xp, weights = band.work, band.work.xp, _weights(band.work, columns)
    live, offset = _varying(band, band.times_transpose(weights), _totals(work, weights))
    weights = _weights(work, live)
    totals = _totals(work, weights)
    return xp.concat([band.times(weights), totals, 0 * totals + _totals(work, offset)], axis=2)


def _weights(work: Workspace, mask: Array) -> Array:
    """Return a few random rows and a row of ones, all zero outside the ``mask``."""
    size, _, length = mask.shape
    random, count = work.gaussian(size, _VARIATION_PROBES, length) * mask, _totals(work, mask)
    # With sums near zero, they see a line's variation and not the rounding errors of its mean.
    random = random - mask * _totals(work, random) / (count + 1)
    return work.xp.concat([random, work.cast(mask)], axis=1)


def _varying(operator: Operator, sums: Array, totals: Array) -> tuple[Array, Array]:
    """Return masks of the lines that vary, and of the constant ones that are not zero.

    ``sums`` are the lines' products with `_weights`, whose own sums are the ``totals``.
    """
    work, xp = operator.work, operator.work.xp
    count = xp.abs(totals[:, -1:, :])
    means = sums[:, -1:, :] / xp.where(count > 0, count, count + 1)
    deviations = sums[:, :-1, :] - totals[:, :-1, :] * means
    rounding = 2 * operator.floor_share * xp.sqrt(count) * xp.abs(means)
    varies = xp.max(xp.abs(deviations), axis=1, keepdims=True) > rounding
    return _mask(work, varies), _mask(work, ~varies & (rounding > 0))


def is_not_white(problem: Problem, solution: Solution) -> Host:
    """Flag the members whose estimate of σ made the cut, and cannot be trusted."""
    noise, cut, kept = problem.rule.noise, solution.cut, solution.triplets
    assert noise is not None
    estimated = noise.gain * cut.noise
    decided = (cut.theta <= np.maximum(estimated, solution.floor)) & ~cut.by_count
    takes_over_half: Host = decided & (2 * kept.count > noise.order + 1)
    is_open = decided & ~takes_over_half & (kept.count > 0) & (estimated > solution.floor)
    if not is_open.any():
        return takes_over_half

    work, operator, n = problem.work, problem.operator, problem.operator.shape[2]
    long, short = (np.maximum(side - kept.count, 1) for side in (noise.m, noise.n))
    inverses = work.upload(np.where(kept.values > 0, 1 / kept.values, 0))[:, :, None]
    # In these units every line's energy is near 1, and its square in range.
    unit = work.upload(np.where(is_open, 1 / estimated, 0))[:, None, None]
    limits = _leverage_limits(work, kept.count, noise.m, is_open)
    leaks = [_leaks(work, kept.values, cut.noise, lines) for lines in (long, short)]
    sums = operator.summed(_sums_over_long_side, kept.right, inverses, unit, limits, leaks[0])
    probes = sums[:, _VARIATION_PROBES + 1 :, :n]
    of_short = _line_statistics(
        work,
        kept.right,
        project_out(work, probes * unit, kept.right),
        _varying(operator, *(sums[:, : _VARIATION_PROBES + 1, x] for x in np.s_[:n, n : n + 1]))[0],
        _leverage_limits(work, kept.count, noise.n, is_open),
        leaks[1],
    )
    of_short, of_long = (x.T for x in work.read(of_short, work.real(sums[:, 0, n + 1 :])))

    # A noisy line becomes a triplet of its own, whose other vector is spread out. A large entry, as
    # on the diagonal of a matrix, stands out on both sides.
    has_noisy_line = (of_short[0] > 0) & (of_long[1] == 0) | (of_long[0] > 0) & (of_short[1] == 0)
    # Unequal lines of the long side mostly average out.
    spread = _excess_spread(of_short, noise.n, long) * noise.order / noise.n
    spread += _excess_spread(of_long, noise.m, short) * noise.order / noise.m
    not_white: Host = takes_over_half | is_open & (has_noisy_line | (spread > _HARMLESS_SPREAD))
    return not_white


def _sums_over_long_side(
    band: Operator, right: Array, inverses: Array, unit: Array, limits: Array, leaks: Array
) -> Array:
    """Combine the rows, by `_weights` and then at random.

    More columns hold the sums of the weights, and then the rows' `_line_statistics`.
    """
    work, xp, (size, m, n) = band.work, band.work.xp, band.shape
    rank, ones = right.shape[1], work.real(work.zeros(size, 1, 1)) + 1
    weights = _weights(work, xp.broadcast_to(ones, (size, 1, n)))
    probes = project_out(work, work.gaussian(size, _ENERGY_PROBES, n), right) * unit
    image = band.times_adjoint(xp.concat([right * inverses, probes, work.conj(weights)], axis=1))
    sums = work.conj(image[:, rank + _ENERGY_PROBES :, :])
    statistics = _line_statistics(
        work,
        image[:, :rank, :],
        image[:, rank : rank + _ENERGY_PROBES, :],
        _varying(band, sums, _totals(work, weights))[0],
        limits,
        leaks,
    )
    del image, sums
    weights = _weights(work, xp.broadcast_to(ones, (size, 1, m)))
    weights = xp.concat([weights, work.gaussian(size, _ENERGY_PROBES, m)], axis=1)
    totals = _totals(work, weights)
    return xp.concat([band.times(weights), totals, 0 * totals + statistics[:, None, :]], axis=2)


def _line_statistics(
    work: Workspace, vectors: Array, remainder: Array, live: Array, limits: Array, leaks: Array
) -> Array:
    """Return four sums over the lines of one side, given their parts of the singular ``vectors``.

    They count the lines that are kept whole and those that stand out, and add up the lines' noise
    energies and the squares of those. ``remainder`` holds random combinations of each line of that.
    """
    xp = work.xp
    leverage = work.backend.squared_norms(vectors.mT)[:, None, :]
    whole, standing_out = (leverage * live > limits[:, i : i + 1, :] for i in range(2))
    # A line of strong signal shares it with other lines. One of strong noise shares nothing.
    whole &= 1 - leverage <= work.backend.squared_norms((vectors * leaks).mT)[:, None, :]
    counts = xp.sum(_mask(work, xp.concat([whole, standing_out], axis=1)), axis=2)
    # The kept vectors take their share of each line's noise with them.
    left = xp.maximum(1 - leverage, 0 * leverage + 1 - _WHOLE)
    energies = work.backend.squared_norms(remainder.mT)[:, None, :] / left
    return xp.concat([counts, xp.sum(energies, axis=2), xp.sum(energies**2, axis=2)], axis=1)


def _leverage_limits(work: Workspace, rank: Host, lines: Host, is_open: Host) -> Array:
    """The leverages of a line that is kept whole, and of one that stands out, as a column."""
    by_chance, k, n = np.ones(len(rank)), rank[is_open], lines[is_open]
    # A line's leverage in a random subspace follows a beta law.
    by_chance[is_open] = scipy.special.betainccinv(k / 2, (n - k) / 2, _CHANCE / n)
    limits = np.maximum(by_chance[:, None], [_WHOLE, _STANDING_OUT])
    # Rounding can take a leverage just past 1.
    return work.upload(np.where(limits < 1 - work.eps**0.5, limits, 2))[:, :, None]


def _leaks(work: Workspace, values: Host, deviation: Host, lines: Host) -> Array:
    """The most that noise adds to each singular vector in so many other ``lines``, as a column."""
    most = _LEAK_MARGIN * deviation * (np.sqrt(lines) + _LEAK_DEVIATIONS)
    return work.upload(np.where(values > 0, most[:, None] / values, 0))[:, :, None]


def _excess_spread(statistics: Host, lines: Host, freedom: Host) -> Host:
    """The squared coefficient of variation of the lines' variances, less what chance can add."""
    _, _, total, squares = statistics
    by_chance = (1 + 2 / _ENERGY_PROBES) * (1 + 2 / freedom) - 1
    deviation = 2 * by_chance / np.sqrt(np.minimum(lines, freedom**2))
    excess: Host = np.fmax(lines * squares / total**2 - 1 - by_chance - _DEVIATIONS * deviation, 0)
    return excess


def _mask(work: Workspace, flags: Array) -> Array:
    return work.xp.astype(flags, work.real_dtype)


def _totals(work: Workspace, rows: Array) -> Array:
    """Sum each row. The product keeps a long sum's digits."""
    return work.product(work.cast(rows), work.zeros(rows.shape[0], rows.shape[2], 1) + 1)


def _count(work: Workspace, mask: Array) -> Array:
    return work.xp.sum(mask, axis=(1, 2))
