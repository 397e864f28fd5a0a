"""Timing the library's products with A, by wrapping its private dense operator."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

from blarank_gpu._operators import Dense

from .targets import Target
from .timing import clock


@dataclass(frozen=True)
class Product:
    seconds: float
    flops: float


def _block_flops(shape: tuple[int, ...], block_rows: int) -> float:
    return 2.0 * math.prod(shape) * block_rows


def _gram_flops(shape: tuple[int, ...], deflated_rows: int) -> float:
    """One triangle of the Gram matrix, after two products that deflate A."""
    return float(math.prod(shape) * shape[-1]) + 2 * _block_flops(shape, deflated_rows)


_FLOPS = {"times": _block_flops, "times_transpose": _block_flops, "gram": _gram_flops}


@contextmanager
def recorded_products(target: Target) -> Iterator[list[Product]]:
    """Yield a list that gains each product with a dense, real A."""
    products: list[Product] = []

    def metered(name: str) -> Callable[..., Any]:
        method = getattr(Dense, name)

        def call(operator: Dense, block: Any, *args: Any, **options: Any) -> Any:
            start = len(products)
            target.synchronise()
            run = target.finished(lambda: method(operator, block, *args, **options))
            seconds, result = clock(run)
            flops = _FLOPS[name](operator.shape, block.shape[-2])
            # This replaces the products that it was made of, which would count twice.
            products[start:] = [Product(seconds, flops)]
            return result

        return call

    with ExitStack() as patches:
        for name in _FLOPS:
            patches.enter_context(patch.object(Dense, name, metered(name)))
        yield products
