"""Timing, test matrices and tables, shared by the benchmarks."""

import os
import platform
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[Any]

# BLAS threads spin for a while after a call, and would slow another library's threads.
_SETTLE_SECONDS = 0.25


def race(contenders: dict[str, Callable[[], Any]], repeats: int) -> dict[str, tuple[float, Any]]:
    """Return each contender's median seconds and last result. They take turns."""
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
    return {name: (statistics.median(times[name]), results[name]) for name in contenders}


def with_spectrum(m: int, n: int, values: Matrix, rng: np.random.Generator) -> Matrix:
    left, right = (np.linalg.qr(rng.standard_normal((k, len(values))))[0] for k in (m, n))
    matrix: Matrix = (left * values) @ right.T
    return matrix


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, each row as soon as it is measured."""
    print("| " + " | ".join(header) + " |")
    print("|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def print_machine(*packages: str) -> None:
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    print(f"{platform.machine()}, {os.cpu_count()} cores; {versions}\n")


def milliseconds(seconds: float) -> str:
    return f"{seconds * 1e3:.0f}"
