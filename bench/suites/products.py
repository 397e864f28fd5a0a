"""Our distance from the limit: the products with A, against the machine's best rate."""

import operator
import statistics
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import blarank_gpu as bg

from ..common.settings import Settings
from ..common.tables import Table
from ..measuring import accuracy
from ..measuring.product_meter import recorded_products
from ..measuring.targets import Target
from ..measuring.timing import Timing, clock, paced_race, settle
from ..problems.cases import Case, headline_cases


def run(settings: Settings, targets: list[Target]) -> Iterator[Table]:
    peaks = [_large_product(settings, target) for target in targets]
    note = "The product of two square matrices in float64."
    yield Table("peak", "The machine's rate", note, peaks, {"GFLOP/s": ".0f"})

    rates = {row["On"]: row["GFLOP/s"] for row in peaks}
    rows = [
        _measure(case, rates[str(target)], settings, target)
        for case in headline_cases(settings.quick)
        for target in targets
    ]
    note = (
        "The share of the rate is our products' GFLOP/s over the large product's. A Gram matrix"
        " counts as one triangle. The device is synchronised around each product, which slows a"
        " GPU."
    )
    shares = dict.fromkeys(["Share of time", "Share of the rate"], ".0%")
    formats = accuracy.FORMATS | shares | {"GFLOP/s": ".0f"}
    yield Table("products", "Products with A", note, rows, formats)


def _large_product(settings: Settings, target: Target) -> dict[str, Any]:
    n = 4096 if target.is_gpu else 768 if settings.quick else 2048
    pair = np.random.default_rng(0).standard_normal((2, n, n))
    run = target.finished(partial(operator.matmul, *map(target.upload, pair)))
    time, _ = paced_race({"product": run}, settings)["product"]
    return {"On": str(target), "Size": n, "Time": time, "GFLOP/s": 2 * n**3 / time.median / 1e9}


def _measure(case: Case, peak: float, settings: Settings, target: Target) -> dict[str, Any]:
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
    # A full SVD makes no products.
    rate = flops / statistics.median(spent) / 1e9 if products else None
    return {
        "Case": case.name,
        "On": str(target),
        "Time": Timing(tuple(totals)),
        "Products": sum(product.passes for product in products),
        "Share of time": statistics.median(map(operator.truediv, spent, totals)),
        "GFLOP/s": rate,
        "Share of the rate": rate and rate / peak,
        **accuracy.assess(case, map(target.download, result)).cells(),
    }
