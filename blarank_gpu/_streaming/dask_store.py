"""Panels of a Dask array. Each pass is a new graph of one size, on top of the array's own."""

import functools
import math
import operator
import uuid
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import dask.array as da
import dask.threaded
import numpy as np
from dask.base import get_scheduler
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

from .._arrays.contract import DType
from .._arrays.notices import hidden_warnings
from . import chunks
from .store import PanelStore, Task

# How many partial results one task adds up.
_FAN_IN = 8


@dataclass(frozen=True)
class _Band:
    """Chunks side by side, which span the short side."""

    keys: list[Any]
    shapes: list[tuple[int, int]]
    parts: list[slice]
    """The panels that it is cut into."""


class DaskStore(PanelStore):
    def __init__(self, array: Any, dtype: DType, panel_bytes: int, stays_lazy: bool) -> None:
        self.shape, self.dtype = array.shape, dtype
        self._array, self._stays_lazy = array, stays_lazy
        long_axis, keys = int(self.is_wide), array.__dask_keys__()
        widths = array.chunks[1 - long_axis]
        most = max(1, panel_bytes // (max(1, min(self.shape)) * dtype.itemsize))
        edges = pairwise(accumulate(array.chunks[long_axis], initial=0))
        bands = zip(*keys, strict=True) if self.is_wide else keys
        self.places, self._bands = [], []
        for (start, stop), band in zip(edges, bands, strict=True):
            if length := stop - start:
                # A chunk that is a panel already is known to fit a worker.
                parts = _even_parts(length, most if len(widths) > 1 else length)
                shapes = [(width, length) if self.is_wide else (length, width) for width in widths]
                self._bands.append(_Band(list(band), shapes, parts))
                self.places += [slice(start + part.start, start + part.stop) for part in parts]

    def total(self, task: Task) -> Any:
        name, layer, keys = self._layer(task)
        while len(keys) > 1:
            groups = [keys[start : start + _FAN_IN] for start in range(0, len(keys), _FAN_IN)]
            keys = [(f"sum-{name}", len(layer) + index) for index in range(len(groups))]
            layer.update({key: (_add, group) for key, group in zip(keys, groups, strict=True)})
        graph = HighLevelGraph({"A": self._optimised, name: layer}, {"A": set(), name: {"A"}})
        return self._compute(Delayed(keys[0], graph, layer=name), optimize_graph=False)

    def stack(self, task: Task, width: int) -> Any:
        # Dask's own transpose would swap the warning filters, which is not thread-safe.
        name, layer, _ = self._layer(functools.partial(_transposed, task) if self.is_wide else task)
        graph = HighLevelGraph.from_collections(name, layer, dependencies=[self._array])
        lengths = tuple(place.stop - place.start for place in self.places)
        sizes = ((width,), lengths) if self.is_wide else (lengths, (width,))
        lazy = da.Array(graph, name, sizes, meta=np.empty((0, 0), self.dtype))
        return lazy if self._stays_lazy else self._compute(lazy, optimize_graph=True)

    def _compute(self, collection: Any, optimize_graph: bool) -> Any:
        # The block travels in the graph, since scattered data is lost with its worker.
        with self._sharing_the_cores(), hidden_warnings("Sending large graph"):
            return collection.compute(optimize_graph=optimize_graph)

    @functools.cached_property
    def _optimised(self) -> dict[Any, Any]:
        """A's tasks, fused, as they will be when the long factor is computed.

        A scheduler that still knows a key from the last pass must not be given another task for it.
        """
        given, fused = self._array.__dask_graph__(), dict(dask.optimize(self._array)[0].dask)
        # Optimising drops the chunks that a cluster holds already.
        return fused | {
            key: given[key] for band in self._bands for key in band.keys if key not in fused
        }

    @functools.cached_property
    def _blas(self) -> Any:
        return ThreadpoolController().select(user_api="blas")

    def _sharing_the_cores(self) -> AbstractContextManager[object]:
        """Keep each of the local scheduler's threads from starting a BLAS thread on every core."""
        if get_scheduler(collections=[self._array]) is not dask.threaded.get:
            return nullcontext()
        busy = min(dask.config.get("num_workers", None) or CPU_COUNT, len(self.places))
        allowed = min((pool["num_threads"] for pool in self._blas.info()), default=1)
        limit: AbstractContextManager[object] = self._blas.limit(
            limits=max(1, min(allowed, CPU_COUNT // busy))
        )
        return limit

    def _layer(self, task: Task) -> tuple[str, dict[Any, Any], list[Any]]:
        """One task per panel. What they share is a single node, sent to each worker once."""
        name = f"blarank-{uuid.uuid4().hex}"
        shared = f"shared-{name}"
        layer: dict[Any, Any] = {shared: _Job(task, long_axis=int(self.is_wide))}
        keys: list[Any] = []
        panels: list[tuple[Any, list[Any]]]

        def add(method: Any, *inputs: Any, **constants: Any) -> Any:
            # With two dependencies, a task is not fused with those of A, whose keys then stay put.
            key = (f"{method.__name__}-{name}", len(layer))
            layer[key] = (functools.partial(method, **constants), shared, *inputs)
            return key

        for band in self._bands:
            if len(band.parts) == 1:
                panels = [(functools.partial(_Job.run_band, shapes=band.shapes), band.keys)]
            else:
                pairs = zip(band.keys, band.shapes, strict=True)
                whole = [add(_Job.prepare, key, shape=shape) for key, shape in pairs]
                pieces = [[add(_Job.cut, key, part=part) for key in whole] for part in band.parts]
                panels = [(_Job.run, inputs) for inputs in pieces]
            for run, inputs in panels:
                key = (name, 0, len(keys)) if self.is_wide else (name, len(keys), 0)
                layer[key] = (run, shared, inputs, self.places[len(keys)])
                keys.append(key)
        return name, layer, keys


class _Job:
    def __init__(self, task: Task, long_axis: int) -> None:
        self._task, self._long_axis = task, long_axis

    def prepare(self, chunk: Any, shape: tuple[int, int]) -> Any:
        return chunks.prepared(chunk, shape, self._long_axis)

    def cut(self, chunk: Any, part: slice) -> Any:
        return chunks.cut(chunk, part, self._long_axis)

    def run(self, pieces: list[Any], place: slice) -> Any:
        return self._task(chunks.joined(pieces, self._long_axis), place)

    def run_band(self, band: list[Any], place: slice, shapes: list[tuple[int, int]]) -> Any:
        if len(band) == 1:
            return self._task(band[0], place)
        return self.run(list(map(self.prepare, band, shapes)), place)


def _transposed(task: Task, stored: Any, place: slice) -> Any:
    return task(stored, place).T


def _add(parts: list[Any]) -> Any:
    return functools.reduce(operator.add, parts)


def _even_parts(length: int, most: int) -> list[slice]:
    count = math.ceil(length / most)
    return [slice(length * i // count, length * (i + 1) // count) for i in range(count)]
