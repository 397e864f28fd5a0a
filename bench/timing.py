"""Timing contenders fairly on a noisy machine."""

import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

# BLAS threads spin for a while after a call, and would slow another library's threads.
_SETTLE_SECONDS = 0.25


@dataclass(frozen=True)
class Timing:
    samples: tuple[float, ...]
    """In seconds."""

    @property
    def median(self) -> float:
        return statistics.median(self.samples)


def race(
    contenders: Mapping[str, Callable[[], Any]], repeats: int
) -> dict[str, tuple[Timing, Any]]:
    """Return each contender's times and last result. They take turns."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    results = {}
    for _ in range(repeats):
        for name, run in contenders.items():
            time.sleep(_SETTLE_SECONDS)
            # A short run would otherwise mostly measure its threads waking up.
            if not times[name] or times[name][-1] < 1:
                run()
            start = time.perf_counter()
            results[name] = run()
            times[name].append(time.perf_counter() - start)
    return {name: (Timing(tuple(times[name])), results[name]) for name in contenders}
