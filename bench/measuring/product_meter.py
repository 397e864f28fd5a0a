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
    passes: int


def _block_flops(shape: tuple[int, ...], block: Any) -> float:
    return float(2 * math.prod(shape) * block.shape[-2])


def _gram_flops(shape: tuple[int, ...], precision: Any) -> float:
    """One triangle of the Gram matrix."""
    return float(math.prod(shape) * shape[-1])


# The fused product with AᴴA counts as two.
_FUSED = "fused_normal"
_FLOPS: dict[str, Callable[[tuple[int, ...], Any], float]] = {
    "times": _block_flops,
    "times_transpose": _block_flops,
    _FUSED: _block_flops,
    "gram_in": _gram_flops,
}


@contextmanager
def recorded_products(target: Target) -> Iterator[list[Product]]:
    """Yield a list that gains each product with a dense, real A."""
    products: list[Product] = []

    def metered(name: str) -> Callable[..., Any]:
        method = getattr(Dense, name)

        def call(operator: Dense, argument: Any, *others: Any) -> Any:
            target.synchronise()
            seconds, result = clock(target.finished(lambda: method(operator, argument, *others)))
            if result is not None:
                passes = 2 if name == _FUSED else 1
                flops = passes * _FLOPS[name](operator.shape, argument)
                products.append(Product(seconds, flops, passes))
            return result

        return call

    with ExitStack() as patches:
        for name in _FLOPS:
            patches.enter_context(patch.object(Dense, name, metered(name)))
        yield products
