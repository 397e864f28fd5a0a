"""Refusing what NumPy's conversion would get wrong, or never finish."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_ARRAY_PROTOCOLS = ("__array__", "__array_interface__", "__array_struct__")
# NumPy's oldest limit on the number of axes.
_DEEPEST = 32


def require_convertible(value: Any, outermost: Any = None, depth: int = 0) -> None:
    """Masked entries would pass for data. An object whose items have items without end hangs."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(
            "A has masked entries, and an SVD needs them all: robust_pca can fill them"
        )
    if not _is_searched_by_numpy(value):
        return
    is_plain = isinstance(value, list | tuple)
    outermost = value if outermost is None or isinstance(outermost, list | tuple) else outermost
    if depth > _DEEPEST or not (is_plain or _has_an_end(value)):
        raise TypeError(
            f"A must be an array, a sparse matrix or nested lists of numbers, got"
            f" {type(outermost).__name__}: pass the array that it holds"
            + (", such as its .X" if hasattr(type(outermost), "X") else "")
        )
    # NumPy turns a masked number into NaN, so a list of numbers needs no search.
    if len(value) and not np.isscalar(first := next(iter(value))):
        for item in value if is_plain else [first]:
            require_convertible(item, outermost, depth + 1)


def _is_searched_by_numpy(value: Any) -> bool:
    """Whether NumPy would ask for the items one by one."""
    if isinstance(value, list | tuple):
        return True
    if isinstance(value, str | bytes | memoryview | Mapping):
        return False
    is_sequence = hasattr(type(value), "__len__") and hasattr(type(value), "__getitem__")
    return is_sequence and not any(hasattr(value, name) for name in _ARRAY_PROTOCOLS)


def _has_an_end(value: Any) -> bool:
    if isinstance(value, Sequence) or hasattr(type(value), "__iter__"):
        return True
    try:
        value[len(value)]
    except IndexError:
        return True
    except Exception:
        return False
    return False
