"""The sign, or phase, of a singular vector: its leading entry is real and positive.

The leading entry is the first that ties with the largest in modulus. Among entries that are equal
in exact arithmetic, the largest itself would be picked by the vector's errors.
"""

from ._contract import Array
from ._workspace import Workspace


def tie_margin(work: Workspace) -> float:
    """The share by which an entry may fall short of the largest, and tie with it.

    Vectors are accurate to about the square root of the values' default tolerance. The margin is a
    few times that, and no round number, on which the ratio of two entries might well fall.
    """
    return 0.027 if work.is_single else 0.0027


def leading_entries(
    work: Workspace, rows: Array, largest: Array | None = None, margin: float | None = None
) -> Array:
    """Return one entry for each row of a matrix.

    For parts of longer rows, ``largest`` is a column of the whole rows' largest moduli. A part that
    holds no tie gives its own largest entry.
    """
    xp, (count, length) = work.xp, rows.shape
    moduli = xp.abs(rows)
    if largest is None:
        largest = xp.max(moduli, axis=1, keepdims=True)
    least_tie = (1 - (margin or tie_margin(work))) * largest
    # Capping makes the ties equal, and argmax gives the first of equals.
    position = xp.argmax(xp.minimum(moduli, least_tie), axis=1)
    starts = xp.arange(0, count * length, length, device=work.backend.device)
    return xp.take(xp.reshape(rows, (-1,)), starts + position, axis=0)


def turns(work: Workspace, leading: Array) -> Array:
    """Return the factors that make these entries positive. A row of padding stays zero."""
    return work.conj(leading) / (work.xp.abs(leading) + work.tiny)
