"""What a user without the compiled kernels gives up: whole calls with them and without."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

import blarank_gpu as bg

from ..common.settings import Settings
from ..common.tables import Table, describe_shape
from ..measuring.targets import Target
from ..measuring.timing import Run, paced_race
from ..problems.cases import headline_cases
from ..problems.matrices import power_law_pattern, topic_counts


def run(settings: Settings, targets: list[Target]) -> Iterator[Table]:
    rows = []
    for name, matrix, call in _jobs(settings.quick):
        for target in (target for target in targets if not target.is_gpu):
            solve = partial(call, target.upload(matrix), rng=0)
            runs = {"With": partial(_under, "on", solve), "Without": partial(_under, "off", solve)}
            timed = paced_race(runs, settings.with_fewer_repeats())
            times = {label: time for label, (time, _) in timed.items()}
            gain = times["Without"].median / times["With"].median
            shape = describe_shape(matrix.shape)
            rows.append({"Job": name, "Shape": shape, "On": str(target), **times, "Gain": gain})
    note = "The kernels are turned on and off by `BLARANK_KERNELS`, if they were built."
    yield Table("portable", "With the kernels and without", note, rows, {"Gain": ".1f"})


def _under(setting: str, solve: Run) -> Any:
    with patch.dict(os.environ, BLARANK_KERNELS=setting):
        return solve()


def _jobs(quick: bool) -> Iterator[tuple[str, Any, Callable[..., Any]]]:
    shrink = 20 if quick else 1
    if not quick:
        for case in headline_cases(quick):
            yield case.name, case.matrix, partial(bg.svd, threshold=case.threshold)
    graph = power_law_pattern(200_000 // shrink, 50_000 // shrink, 2_000_000 // shrink)
    yield "power law", graph, partial(bg.svd, rank=50 // shrink)
    counts = topic_counts(30_000 // shrink, 2000 // shrink)
    yield "centred counts", counts, partial(bg.svd, rank=50 // shrink, center=True)
    rng = np.random.default_rng(0)
    patches = rng.standard_normal((2000 // shrink, 64, 40), np.float32).view(np.complex64)
    yield "`svt` of complex patches, forward", patches, partial(bg.svt, tau=10.0)
    tiny = rng.standard_normal((10_000 // shrink, 3, 3), np.float32)
    yield "`svd` of tiny matrices", tiny, partial(bg.svd, threshold=0.3)
