"""What a call tells its caller besides the result: progress and warnings."""

import inspect
import warnings
from dataclasses import dataclass

import numpy as np

from .._arrays.contract import Host


@dataclass(frozen=True)
class Progress:
    """What a ``progress`` function receives. In a batch the numbers are the largest so far."""

    stage: str
    """``"search"``, ``"certify"``, ``"direct"`` or, once at the end, ``"done"``."""
    rank: int
    passes: int
    residual: float | None = None
    """For `robust_pca`, whose stage is ``"iterate"`` and whose passes are its iterations."""


class AccuracyWarning(UserWarning):
    """The result is not all that was asked for. The message says why."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn at the caller's own line, however deep in the library we are."""
    level, depth, frame = 1, 1, inspect.currentframe()
    while frame:
        if frame.f_globals.get("__name__", "").partition(".")[0] == "blarank_gpu":
            level = depth + 1
        depth, frame = depth + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def name_members(flags: Host, batch_shape: tuple[int, ...]) -> str:
    """Name the first flagged matrix as the caller would index it, and count the others."""
    if not batch_shape:
        return "A"
    index = ", ".join(str(i) for i in np.unravel_index(int(np.argmax(flags)), batch_shape))
    others = int(flags.sum()) - 1
    return f"matrix {index} of the batch, A[{index}]" + (f" (and {others} more)" if others else "")
