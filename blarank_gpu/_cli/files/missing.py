"""Refusing the entries that a file marks as missing, whose stored numbers are not data."""

from typing import Any

import numpy as np

from ..._arrays.contract import Host


def missing_values(cause: str) -> ValueError:
    return ValueError(
        f"it has missing values, {cause}; an SVD needs every entry, so fill them in or crop them"
    )


def in_precision_of(stored: Host, marks: Any) -> Host:
    """Round marks as the entries were rounded: -999.9 in double precision equals no float32."""
    flat: Host = np.ravel(marks)
    with np.errstate(over="ignore"):
        return flat.astype(stored.dtype) if stored.dtype.kind in "fc" else flat


def require_unmarked(stored: Host, marks: Any, cause: str) -> None:
    for mark in in_precision_of(stored, marks):
        if (np.isnan(stored) if np.isnan(mark) else stored == mark).any():
            raise missing_values(f"{cause} ({mark!s})")
