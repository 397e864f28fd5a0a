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


def _block_flops(shape: tuple[int, ...], block: Any) -> float:
    return float(2 * math.prod(shape) * block.shape[-2])


def _gram_flops(shape: tuple[int, ...], precision: Any) -> float:
    """One triangle of the Gram matrix."""
    return float(math.prod(shape) * shape[-1])


_FLOPS: dict[str, Callable[[tuple[int, ...], Any], float]] = {
    "times": _block_flops,
    "times_transpose": _block_flops,
    "gram_in": _gram_flops,
}


@contextmanager
def recorded_products(target: Target) -> Iterator[list[Product]]:
    """Yield a list that gains each product with a dense, real A."""
    products: list[Product] = []

    def metered(name: str) -> Callable[..., Any]:
        method = getattr(Dense, name)

        def call(operator: Dense, argument: Any) -> Any:
            target.synchronise()
            seconds, result = clock(target.finished(lambda: method(operator, argument)))
            products.append(Product(seconds, _FLOPS[name](operator.shape, argument)))
            return result

        return call

    with ExitStack() as patches:
        for name in _FLOPS:
            patches.enter_context(patch.object(Dense, name, metered(name)))
        yield products
