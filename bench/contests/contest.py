"""One race of `svd` and its peers, with each answer judged."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import blarank_gpu as bg

from ..common.settings import Settings
from ..common.tables import describe_error
from ..measuring.accuracy import Accuracy, assess
from ..measuring.targets import Target
from ..measuring.timing import Run, Timing, paced_race
from ..problems.cases import Case
from ..rivals.peers import Peer

OURS = "blarank-gpu"


@dataclass(frozen=True)
class Entry:
    case: Case
    target: Target
    peer: Peer | None = None
    """None for this library."""

    @property
    def method(self) -> str:
        return self.peer.name if self.peer else OURS

    @property
    def told_rank(self) -> bool:
        return self.peer is not None and not self.peer.is_full


@dataclass(frozen=True)
class Outcome:
    entry: Entry
    time: Timing
    transfer: Timing | None
    accuracy: Accuracy
    route: str | None = None
    peak_bytes: int | None = None

    def cells(self) -> dict[str, Any]:
        return {"Time": self.time, "Transfer": self.transfer, **self.accuracy.cells()}


@dataclass(frozen=True)
class Failure:
    entry: Entry
    reason: str


def forgiving(prepare: Callable[[], Run]) -> Run:
    """Prepare a peer's run, which from its first error onwards returns that error instead."""
    failure: Exception | None = None
    try:
        run = prepare()
    except Exception as error:
        failure = error

    def attempt() -> Any:
        nonlocal failure
        if failure is None:
            try:
                return run()
            except Exception as error:
                failure = error
        return failure

    return attempt


def contest(entries: list[Entry], settings: Settings) -> list[Outcome | Failure]:
    """Race the entries. A peer's error is a result, but one of ours is raised."""

    @functools.cache
    def operand(case: Case, target: Target) -> Any:
        return target.upload(case.matrix)

    def prepare(entry: Entry) -> Run:
        case, target, peer = entry.case, entry.target, entry.peer
        A = operand(case, target)
        if peer is None:
            return target.finished(functools.partial(bg.svd, A, case.threshold, rng=0))
        return target.finished(functools.partial(peer.load(), A, case.rank))

    named = {str(number): entry for number, entry in enumerate(entries)}
    runs = {
        name: forgiving(functools.partial(prepare, entry)) if entry.peer else prepare(entry)
        for name, entry in named.items()
    }
    # On a GPU a first run compiles kernels, so it must never count.
    rationed = [name for name, entry in named.items() if entry.peer and not entry.target.is_gpu]
    timed = paced_race(runs, settings, rationed)
    return [_judge(entry, runs[name], *timed[name]) for name, entry in named.items()]


def successes(results: list[Outcome | Failure]) -> list[Outcome]:
    return [result for result in results if isinstance(result, Outcome)]


def _judge(entry: Entry, run: Run, time: Timing, result: Any) -> Outcome | Failure:
    if isinstance(result, Exception):
        return Failure(entry, describe_error(result))
    case, target = entry.case, entry.target
    accuracy = assess(case, map(target.download, result), entry.told_rank)
    transfer = target.transfer_time(case.matrix, result)
    if entry.peer:
        return Outcome(entry, time, transfer, accuracy)
    route = f"{result.method}, {result.passes}"
    return Outcome(entry, time, transfer, accuracy, route, target.peak_bytes(run))
