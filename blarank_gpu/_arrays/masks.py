"""Refusing masked entries, whose hidden values any conversion would take for data."""

from typing import Any

import numpy as np


def require_unmasked(matrix: Any) -> None:
    if _has_holes(matrix):
        raise ValueError(
            "A has masked entries, and an SVD needs them all: robust_pca can fill them"
        )


def _has_holes(value: Any) -> bool:
    if isinstance(value, list | tuple):
        # NumPy turns a masked number into NaN, so a list of numbers needs no search.
        return bool(value) and not np.isscalar(value[0]) and any(map(_has_holes, value))
    return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))
