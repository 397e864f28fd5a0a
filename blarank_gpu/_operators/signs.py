"""The sign, or phase, of a singular vector: its largest entry is real and positive.

Among entries that are equal in exact arithmetic, the vector's errors would pick the largest. So all
that are within those errors of it count as ties, and the first of them leads.
"""

import numpy as np

from .._arrays.contract import Array, Host
from .._arrays.workspace import Workspace

# Rounding parts equal entries by eps·σ₁/gap or more. These allow for ordinary gaps.
_SINGLE_MARGIN, _DOUBLE_MARGIN = 2e-4, 1e-7
# Two entries can each be off by the angle, which is itself an estimate.
_MARGIN_PER_ANGLE = 4
_WIDEST_MARGIN = 0.03


def least_margin(is_single: bool) -> float:
    return _SINGLE_MARGIN if is_single else _DOUBLE_MARGIN


def tie_margins(work: Workspace, angles: Host, count: int) -> Host:
    """The share by which an entry may fall short of the largest, for ``count`` vectors a member."""
    margins = np.full((len(angles), count), least_margin(work.is_single))
    angles = angles[:, :count]
    margins[:, : angles.shape[1]] += np.minimum(_MARGIN_PER_ANGLE * angles, _WIDEST_MARGIN)
    return margins


def leading_entries(work: Workspace, rows: Array, margins: Host, largest: Array = None) -> Array:
    """Return one entry for each row of a matrix.

    For parts of longer rows, ``largest`` is a column of the whole rows' largest moduli. A part that
    holds no tie gives its own largest entry.
    """
    xp, (count, length) = work.xp, rows.shape
    moduli = xp.abs(rows)
    if largest is None:
        largest = xp.max(moduli, axis=1, keepdims=True)
    least_tie = work.upload(1 - margins[:, None]) * largest
    # Capping makes the ties equal, and argmax gives the first of equals.
    position = xp.argmax(xp.minimum(moduli, least_tie), axis=1)
    starts = xp.arange(0, count * length, length, device=work.backend.device)
    return xp.take(xp.reshape(rows, (-1,)), starts + position, axis=0)


def turns(work: Workspace, leading: Array) -> Array:
    """Return the factors that make these entries positive. A row of padding stays zero."""
    return work.conj(leading) / (work.xp.abs(leading) + work.tiny)
