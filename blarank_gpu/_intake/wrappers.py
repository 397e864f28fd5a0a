"""Getting at the array inside a labelled, lazy or distributed one."""

from typing import Any

import numpy as np

from .._arrays.registry import comes_from, is_dask, is_tensor

_PLAIN_TYPES = (type(None), bool, int, float, str, np.ndarray)


def plain(value: Any, name: str) -> Any:
    """Return an argument as an ordinary number or array. A lazy one is computed, once."""
    if type(value) in _PLAIN_TYPES:
        return value
    if is_tensor(value):
        from .tensor_subclasses import plain_tensor

        return plain_tensor(value, name)
    if (inner := dask_inside(value)) is not None:
        return inner.compute()
    if comes_from(value, "xarray") and hasattr(type(value), "data"):
        return value.data
    return value.compute() if _is_lazy(value) else value


def dask_inside(value: Any) -> Any:
    """Return the Dask array that ``value`` is or wraps, or None."""
    if is_dask(value):
        return value
    inner = getattr(value, "data", None) if _is_lazy(value) else None
    return inner if is_dask(inner) else None


def _is_lazy(value: Any) -> bool:
    """Whether it follows Dask's protocol, in which a wrapper of a plain array has no graph."""
    is_collection = hasattr(type(value), "__dask_graph__") and hasattr(value, "compute")
    return is_collection and value.__dask_graph__() is not None
