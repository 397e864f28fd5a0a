"""A rough look at a spectrum through small submatrices, to choose a route by.

The j-th pivot of a sample's QR factorisation is what a column has outside the span of j others.
Scaled to the height of A, it is near the root mean square of the values that follow the first j.
"""

import numpy as np

from .._arrays.contract import Host
from .._operators import Operator

SAMPLE_WIDTH = 32
_SPARE_ROWS = 32
_MOST_MEMBERS = 3
_WORTH_A_SAMPLE = 128


def sampled_tails(operator: Operator) -> tuple[Host, Host]:
    """Return a few members, and the size of their values beyond the first `SAMPLE_WIDTH`."""
    size, _, n = operator.shape
    members = np.array(
        sorted({(size - 1) * i // (_MOST_MEMBERS - 1) for i in range(_MOST_MEMBERS)})
    )
    width = min(SAMPLE_WIDTH, n // 2)
    return members, np.array([_tail(operator, member, width) for member in members])


def rough_deviation(operator: Operator, frobenius: Host) -> Host:
    """Guess the σ of each entry's noise, erring on the high side."""
    _, m, n = operator.shape
    # As if all of A were noise.
    deviation: Host = frobenius / (m * n) ** 0.5
    if not operator.is_stored or n < _WORTH_A_SAMPLE:
        return deviation
    members, tails = sampled_tails(operator)
    return deviation * float(np.fmin(tails / m**0.5 / deviation[members], 1).max())


def has_rank_above(operator: Operator, members: Host, tails: Host, levels: Host, rank: int) -> bool:
    """Tell whether all these members show ``rank`` values above their ``levels``.

    The samples grow only while they have full rank, so a low rank costs next to nothing.
    """
    widths = [rank]
    while widths[0] >= 6 * SAMPLE_WIDTH:
        widths.insert(0, widths[0] // 3)
    return bool((tails > levels).all()) and all(
        _tail(operator, member, width) > level
        for width in widths
        if width > SAMPLE_WIDTH
        for member, level in zip(members, levels, strict=True)
    )


def _tail(operator: Operator, member: int, width: int) -> float:
    work, (_, m, n) = operator.work, operator.shape
    height = min(m, width + _SPARE_ROWS)
    sample = operator.select(np.array([member])).entries(_evenly(height, m), _evenly(width, n))
    (pivots,) = work.read(work.xp.abs(work.xp.linalg.diagonal(work.xp.linalg.qr(sample)[1])))
    # A few columns may be zero or repeated, so take a low pivot and not the least.
    low = np.sort(pivots[0])[width // 10]
    return float(low * (m / (height - 0.9 * width)) ** 0.5)


def _evenly(count: int, length: int) -> slice:
    step = length // count
    return slice(0, count * step, step)
