"""Taking members out of a batch, and putting their results back in order."""

import dataclasses
import math
from typing import Any, Generic, Self, TypeVar

import numpy as np

from .contract import Array, Host
from .workspace import Workspace

# The work on a run takes several times its memory, and should stay near that of the whole batch.
_FEWEST_RUNS = 4


@dataclasses.dataclass
class PerMember:
    """A record whose array fields, on the host or the device, all have the batch axis first."""

    def select(self, work: Workspace, members: Host) -> Self:
        changes = {}
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, PerMember):
                changes[field.name] = value.select(work, members)
            elif hasattr(value, "ndim"):
                changes[field.name] = take(work, value, members)
        return dataclasses.replace(self, **changes)


Record = TypeVar("Record", bound=PerMember)


def take(work: Workspace, array: Array, members: Host) -> Array:
    """Return the given members of a host or device array, as a view if they are consecutive."""
    if len(members) == 1 or (members[1:] - members[:-1] == 1).all():
        return array[int(members[0]) : int(members[-1]) + 1, ...]
    if isinstance(array, np.ndarray):
        return array[members]
    return work.xp.take(array, work.backend.from_host(members), axis=0)


def runs(work: Workspace, shape: tuple[int, ...]) -> list[slice]:
    """Cut a batch into runs of members that suit a CPU's cache and cores, and spare its memory."""
    size, model = shape[0], work.model
    stack_bytes = size * shape[1] * shape[2] * work.itemsize
    if size == 1 or stack_bytes <= model.undivided_bytes:
        return [slice(0, size)]
    count = max(stack_bytes // model.cache_bytes, _FEWEST_RUNS)
    threads = min(work.backend.threads(), max(size // _FEWEST_RUNS, 1))
    step = threads * math.ceil(size / count / threads)
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]


class Collector(Generic[Record]):
    """Gathers the records of members that finish at different times."""

    def __init__(self, work: Workspace, size: int) -> None:
        self._work = work
        self._active = np.arange(size)
        self._members: list[Host] = []
        self._records: list[Record] = []
        self._idle_steps = 0.0

    def worth_retiring(self, done: Host) -> bool:
        """Tell whether carrying the finished members has come to cost more than dropping them.

        Dropping copies the other matrices, which takes about as long as two steps on them.
        """
        share = int(np.count_nonzero(done)) / done.size
        self._idle_steps += share
        return self._idle_steps >= 2 * (1 - share)

    def retire(self, done: Host, record: Record) -> Host:
        """Keep the part of ``record`` where ``done``; return the positions of the other members."""
        if not done.any():
            return np.arange(len(done))
        if not done.all():
            record = record.select(self._work, np.flatnonzero(done))
        return self.retire_selected(done, record)

    def retire_selected(self, done: Host, record: Record) -> Host:
        """Like `retire`, for a record that holds only the members that are ``done``."""
        self._members.append(self._active[done])
        self._records.append(record)
        self._active, self._idle_steps = self._active[~done], 0.0
        return np.flatnonzero(~done)

    def close(self, rest: Record | None = None) -> Record:
        """Return one record in the first order, given that of the members still active, if any."""
        if rest is not None:
            if not self._records:
                return rest
            self.retire(np.ones(len(self._active), dtype=bool), rest)
        if len(self._records) == 1:
            return self._records[0]
        order = np.argsort(np.concatenate(self._members))
        return concatenate(self._work, self._records).select(self._work, order)


def concatenate(work: Workspace, records: list[Record]) -> Record:
    """Join records along the batch axis, padding their second axes with zeros."""
    first = records[0]
    if len(records) == 1:
        return first
    joined: dict[str, Any] = {}
    for field in dataclasses.fields(first):
        parts = [getattr(record, field.name) for record in records]
        join = concatenate if isinstance(parts[0], PerMember) else _concatenate_padded
        joined[field.name] = join(work, parts)
    return dataclasses.replace(first, **joined)


def _concatenate_padded(work: Workspace, parts: list[Array]) -> Array:
    first = parts[0]
    xp, device = (np, "cpu") if isinstance(first, np.ndarray) else (work.xp, work.backend.device)
    if all(part.shape[1:] == first.shape[1:] for part in parts):
        return xp.concat(parts)
    shape = (sum(part.shape[0] for part in parts), max(part.shape[1] for part in parts))
    joined = xp.zeros((*shape, *first.shape[2:]), dtype=first.dtype, device=device)
    start = 0
    for part in parts:
        joined[start : start + part.shape[0], : part.shape[1], ...] = part
        start += part.shape[0]
    return joined
