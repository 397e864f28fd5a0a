"""Our distance from the limit: the products with A, against the machine's best rate."""

import operator
import statistics
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import blarank_gpu as bg

from .. import accuracy
from ..cases import Case, headline_cases
from ..product_meter import recorded_products
from ..settings import Settings
from ..tables import Table
from ..targets import Target
from ..timing import Timing, clock, paced_race, settle


def run(settings: Settings, targets: list[Target]) -> Iterator[Table]:
    peaks = [row for target in targets for row in _large_products(settings, target)]
    note = "The product of two square matrices."
    yield Table("peak", "The machine's rate", note, peaks, {"GFLOP/s": ".0f"})

    rates = {(row["On"], row["Precision"]): 1e9 * row["GFLOP/s"] for row in peaks}
    rows = [
        _measure(case, rates, settings, target)
        for case in headline_cases(settings.quick)
        for target in targets
    ]
    note = (
        "The share of the rate is the time that the large product would need for the same flops,"
        " each in its own precision, over the time that ours took. A Gram matrix counts as one"
        " triangle. The device is synchronised around each product, which slows a GPU."
    )
    shares = dict.fromkeys(["Share of time", "Flops in float32", "Share of the rate"], ".0%")
    formats = accuracy.FORMATS | shares | {"GFLOP/s": ".0f"}
    yield Table("products", "Products with A", note, rows, formats)


def _large_products(settings: Settings, target: Target) -> Iterator[dict[str, Any]]:
    n = 4096 if target.is_gpu else 768 if settings.quick else 2048
    runs = {}
    for dtype in ("float32", "float64"):
        pair = np.random.default_rng(0).standard_normal((2, n, n)).astype(dtype)
        runs[dtype] = target.finished(partial(operator.matmul, *map(target.upload, pair)))
    for dtype, (time, _) in paced_race(runs, settings).items():
        rate = 2 * n**3 / time.median / 1e9
        yield {"On": str(target), "Precision": dtype, "Size": n, "Time": time, "GFLOP/s": rate}


def _measure(
    case: Case, rates: dict[tuple[str, str], float], settings: Settings, target: Target
) -> dict[str, Any]:
    solve = target.finished(partial(bg.svd, target.upload(case.matrix), case.threshold, rng=0))
    settle()
    solve()
    totals, spent = [], []
    for _ in range(settings.repeats):
        with recorded_products(target) as products:
            seconds, result = clock(solve)
        totals.append(seconds)
        spent.append(sum(product.seconds for product in products))
    # Every repeat has the same seed, and so the same products.
    flops = sum(product.flops for product in products)
    single = sum(product.flops for product in products if product.dtype == "float32")
    ideal = sum(product.flops / rates[str(target), product.dtype] for product in products)
    in_products = statistics.median(spent)
    return {
        "Case": case.name,
        "On": str(target),
        "Time": Timing(tuple(totals)),
        "Products": len(products),
        "Share of time": statistics.median(map(operator.truediv, spent, totals)),
        # A full SVD makes no products.
        "GFLOP/s": flops / in_products / 1e9 if products else None,
        "Flops in float32": single / flops if products else None,
        "Share of the rate": ideal / in_products if products else None,
        **accuracy.assess(case, map(target.download, result)).cells(),
    }
