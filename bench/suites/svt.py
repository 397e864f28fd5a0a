"""`svt` in float32 beside a full SVD: forward everywhere, and inside training on torch."""

from collections.abc import Iterator
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

import blarank_gpu as bg

from ..cases import Case, dense_case
from ..matrices import Matrix, gapped_spectrum, power_spectrum
from ..settings import Settings
from ..tables import Table, describe_shape, skipped
from ..targets import NUMPY, Target
from ..timing import Run, paced_race

FORMATS = {"Dense ÷ ours": ".1f", "Our error": ".1e", "Dense error": ".1e"}


def run(settings: Settings, targets: list[Target]) -> Iterator[Table]:
    n, rank = (256, 8) if settings.quick else (1024, 32)
    shape = (2 * n, n)
    cases = [
        dense_case("gap at τ", shape, gapped_spectrum(n, rank), 0.03, "float32"),
        dense_case("σᵢ = 1/i", shape, power_spectrum(n, 1), 1 / (rank + 0.5), "float32"),
    ]
    note = (
        f"Float32, {describe_shape(shape)}, rank {rank}. Errors are in the Frobenius norm, relative"
        " to the same computation through a full SVD in float64."
    )
    rows = [row for case in cases for row in _forward(case, settings, targets)]
    yield Table("svt_forward", "Thresholding: forward", note, rows, FORMATS)

    torch_targets = [target for target in targets if target.backend == "torch"]
    if torch_targets:
        # Imported late, since it needs torch.
        training = import_module(".svt_training", __package__)
        yield from training.tables(cases, note, settings, torch_targets)
    else:
        yield skipped("gradients, warm starts and training", "They need torch among the targets.")


def dense_svt(target: Target, A: Any, tau: float) -> Any:
    U, S, Vh = target.full_svd(A)
    return (U * (S - tau).clip(min=0)) @ Vh


def relative_error(found: Matrix, exact: Matrix) -> float:
    return float(np.linalg.norm(found - exact) / np.linalg.norm(exact))


def against_dense(
    case: Case, ours: Run, dense: Run, exact: Matrix, settings: Settings, target: Target
) -> dict[str, Any]:
    runs = {"ours": target.finished(ours), "dense": target.finished(dense)}
    timed = paced_race(runs, settings, rationed=() if target.is_gpu else ("dense",))
    (our_time, our_result), (dense_time, dense_result) = timed.values()
    return {
        "Spectrum": case.name,
        "On": str(target),
        "`svt`": our_time,
        "Dense": dense_time,
        "Transfer": target.transfer_time(case.matrix, [our_result]),
        "Dense ÷ ours": dense_time.median / our_time.median,
        "Our error": relative_error(target.download(our_result), exact),
        "Dense error": relative_error(target.download(dense_result), exact),
    }


def _forward(case: Case, settings: Settings, targets: list[Target]) -> Iterator[dict[str, Any]]:
    exact = dense_svt(NUMPY, case.matrix.astype(np.float64), case.threshold)
    for target in targets:
        A = target.upload(case.matrix)
        ours = partial(bg.svt, A, case.threshold, rng=0)
        dense = partial(dense_svt, target, A, case.threshold)
        yield against_dense(case, ours, dense, exact, settings, target)
