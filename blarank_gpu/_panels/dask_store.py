"""Panels of a Dask array. Each pass is a new graph of one size, on top of the array's own."""

import functools
import math
import operator
import uuid
import warnings
from contextlib import AbstractContextManager, nullcontext
from itertools import accumulate, pairwise
from typing import Any

import dask.array as da
import dask.threaded
import numpy as np
import scipy.sparse
from dask.base import get_scheduler
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

from .._contract import DType
from .._registry import backend_of
from .store import PanelStore, Task

# How many partial results one task adds up.
_FAN_IN = 8


class DaskStore(PanelStore):
    def __init__(self, array: Any, dtype: DType, panel_bytes: int) -> None:
        self.shape, self.dtype = array.shape, dtype
        long_axis = int(self.is_wide)
        # Chunks side by side make one panel, so a band of them may need cutting. A chunk that is
        # a panel already is known to fit a worker.
        if array.numblocks[1 - long_axis] > 1:
            most = max(1, panel_bytes // (max(1, min(self.shape)) * dtype.itemsize))
            cuts = [n for length in array.chunks[long_axis] for n in _even_parts(length, most)]
            array = array.rechunk({long_axis: tuple(cuts)}, method="tasks")
        self._array = array
        keys = array.__dask_keys__()
        bands = zip(*keys, strict=True) if self.is_wide else keys
        edges = pairwise(accumulate(array.chunks[long_axis], initial=0))
        filled = [
            (slice(*e), list(band)) for e, band in zip(edges, bands, strict=True) if e[0] < e[1]
        ]
        self.places, self._bands = [place for place, _ in filled], [band for _, band in filled]

    def total(self, task: Task) -> Any:
        name, layer, keys = self._layer(task)
        while len(keys) > 1:
            groups = [keys[start : start + _FAN_IN] for start in range(0, len(keys), _FAN_IN)]
            keys = [(f"sum-{name}", len(layer) + index) for index in range(len(groups))]
            layer.update({key: (_add, group) for key, group in zip(keys, groups, strict=True)})
        graph = HighLevelGraph.from_collections(name, layer, dependencies=[self._array])
        with self._sharing_the_cores(), warnings.catch_warnings():
            # The block travels in the graph, since scattered data is lost with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            return Delayed(keys[0], graph, layer=name).compute()

    def stack(self, task: Task, width: int) -> Any:
        name, layer, _ = self._layer(task)
        graph = HighLevelGraph.from_collections(name, layer, dependencies=[self._array])
        chunks = (tuple(place.stop - place.start for place in self.places), (width,))
        return da.Array(graph, name, chunks, meta=np.empty((0, 0), self.dtype))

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
        layer: dict[Any, Any] = {shared: _Job(task, short_axis=int(not self.is_wide))}
        keys = [(name, index, 0) for index in range(len(self.places))]
        for key, place, band in zip(keys, self.places, self._bands, strict=True):
            layer[key] = (_Job.run, shared, band, place)
        return name, layer, keys


class _Job:
    def __init__(self, task: Task, short_axis: int) -> None:
        self._task, self._short_axis = task, short_axis

    def run(self, chunks: list[Any], place: slice) -> Any:
        if len(chunks) == 1:
            return self._task(chunks[0], place)
        if any(map(scipy.sparse.issparse, chunks)):
            join = scipy.sparse.hstack if self._short_axis else scipy.sparse.vstack
            return self._task(join([scipy.sparse.csr_array(chunk) for chunk in chunks]), place)
        if any(isinstance(chunk, np.ma.MaskedArray) for chunk in chunks):
            return self._task(np.ma.concatenate(chunks, self._short_axis), place)  # type: ignore[no-untyped-call]
        backend = backend_of(chunks[0])
        with backend.activate():
            return self._task(backend.xp.concat(chunks, axis=self._short_axis), place)


def _add(parts: list[Any]) -> Any:
    return functools.reduce(operator.add, parts)


def _even_parts(length: int, most: int) -> list[int]:
    count = max(1, math.ceil(length / most))
    return [length // count + (index < length % count) for index in range(count)]
