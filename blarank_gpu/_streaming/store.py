"""Where panels come from, and streaming them from an array on disk or on the host."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, TypeAlias

import numpy as np

from .._arrays.contract import DType, Host
from .._arrays.summation import RunningSum
from .._intake.wrappers import plain
from .._operators.base import spans

Task: TypeAlias = Callable[[Any, slice], Any]
"""Takes a panel as it is stored, and its place along the long side."""


class PanelStore(ABC):
    shape: tuple[int, int]
    dtype: DType
    """The NumPy dtype to compute in."""
    places: list[slice]

    @property
    def is_wide(self) -> bool:
        return self.shape[0] < self.shape[1]

    @abstractmethod
    def total(self, task: Task) -> Any:
        """Add up the task's results: arrays by summing, lists by joining."""

    @abstractmethod
    def stack(self, task: Task, width: int) -> Any:
        """Join the task's results, ``width`` columns each, into a factor that lies as A does."""


class StreamedStore(PanelStore):
    """Anything that can be sliced: a memory map, an HDF5 or Zarr array, or an array on the host."""

    def __init__(self, array: Any, dtype: DType, panel_bytes: int) -> None:
        self._array, self.dtype = array, dtype
        self.shape = (int(array.shape[0]), int(array.shape[1]))
        length = max(1, panel_bytes // (min(self.shape) * dtype.itemsize))
        # Whole chunks are decompressed once a pass.
        chunks = getattr(array, "chunks", None)
        step = chunks[self.is_wide] if isinstance(chunks, tuple | list) and chunks else None
        if isinstance(step, int | np.integer) and 0 < step <= length:
            length -= length % int(step)
        self.places = list(spans(max(self.shape), length))

    def total(self, task: Task) -> Any:
        results = (result for _, result in self._run(task))
        first = next(results)
        if isinstance(first, list):
            return list(chain(first, *results))
        parts = RunningSum()
        parts.add(first)
        del first
        for result in results:
            parts.add(result)
        return parts.total

    def stack(self, task: Task, width: int) -> Host:
        joined = np.empty((max(self.shape), width), self.dtype)
        for place, result in self._run(task):
            joined[place] = result
        return joined.T if self.is_wide else joined

    def _run(self, task: Task) -> Iterator[tuple[slice, Any]]:
        for place in self.places:
            yield place, task(self._read(place), place)

    def _read(self, place: slice) -> Any:
        try:
            # A wrapper's slice may be lazy still.
            return plain(self._array[:, place] if self.is_wide else self._array[place, :], "A")
        except Exception as error:
            where = describe_place(place, self.is_wide)
            raise OSError(f"reading {where} of A failed: {error}") from error


def require_shape(stored: Any, declared: tuple[int, ...]) -> None:
    if (found := tuple(np.shape(stored))) != declared:
        raise ValueError(
            f"a chunk of A has shape {found}, where A declares one of shape {declared}"
        )


def describe_place(place: slice, is_wide: bool) -> str:
    return f"{'columns' if is_wide else 'rows'} {place.start} to {place.stop - 1}"
