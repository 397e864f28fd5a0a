"""Operators that change another one without touching its entries."""

from collections.abc import Iterator

import numpy as np

from .._arrays.batching import take
from .._arrays.contract import Array, Host
from .._arrays.workspace import Workspace
from .base import Operator, spans


class _Adapter(Operator):
    """An operator described by an inner one and two arrays with a batch axis."""

    def __init__(self, inner: Operator, first: Array, second: Array) -> None:
        self.work, self.shape, self.is_stored = inner.work, inner.shape, inner.is_stored
        self.block_width, self.own_error = inner.block_width, inner.own_error
        self._inner, self._first, self._second = inner, first, second

    def select(self, members: Host) -> Operator:
        first, second = (take(self.work, part, members) for part in (self._first, self._second))
        return type(self)(self._inner.select(members), first, second)

    def product_cost(self, width: int) -> float:
        return self._inner.product_cost(width)


class Scaled(_Adapter):
    """A times a power of two, which is exact.

    Half of the factor comes before a product and half after it, so that neither the factor nor
    the product leaves the dtype's range.
    """

    @classmethod
    def by_exponents(cls, inner: Operator, exponents: Host) -> Operator:
        return cls(inner, *cls.halves(inner.work, exponents)) if exponents.any() else inner

    @staticmethod
    def halves(work: Workspace, exponents: Host) -> list[Array]:
        """Two factors per member whose product is 2**exponent."""
        parts = (exponents // 2, exponents - exponents // 2)
        return [work.upload(np.ldexp(1.0, part))[:, None, None] for part in parts]

    def times(self, rows: Array) -> Array:
        return self._inner.times(rows * self._first) * self._second

    def times_transpose(self, rows: Array) -> Array:
        return self._inner.times_transpose(rows * self._first) * self._second

    def transposed(self) -> Operator:
        return Scaled(self._inner.transposed(), self._first, self._second)

    def panels(self, height: int) -> Iterator[tuple[slice, Array]]:
        for span, panel in self._inner.panels(height):
            scaled = panel * self._first
            scaled *= self._second
            yield span, scaled

    def entries(self, rows: slice, columns: slice) -> Array:
        return self._inner.entries(rows, columns) * self._first * self._second


class Centred(_Adapter):
    """A − c r, for a column c and a row r: ones and the column means, or their transposes."""

    @classmethod
    def by_column_means(cls, inner: Operator) -> tuple[Operator, Host]:
        """Return the centred operator and the norm of the part taken away."""
        work = inner.work
        size, m, _ = inner.shape
        means = inner.column_sums() / m
        (squares,) = work.read(work.backend.squared_frobenius(means))
        return cls(inner, work.zeros(size, m, 1) + 1, means), np.sqrt(m * squares)

    def times(self, rows: Array) -> Array:
        along = self.work.product(rows, self._first)
        return self._less(self._inner.times(rows), along, self._second)

    def times_transpose(self, rows: Array) -> Array:
        along = self.work.product(rows, self._second.mT)
        return self._less(self._inner.times_transpose(rows), along, self._first.mT)

    def _less(self, image: Array, column: Array, row: Array) -> Array:
        """Subtract in place and in bands, since the image may be as large as A."""
        for span in spans(image.shape[2], self.panel_height(max(image.shape[1], 1))):
            image[:, :, span] -= column * row[:, :, span]
        return image

    def transposed(self) -> Operator:
        return Centred(self._inner.transposed(), self._second.mT, self._first.mT)

    def panels(self, height: int) -> Iterator[tuple[slice, Array]]:
        for span, panel in self._inner.panels(height):
            yield span, panel - self._first[:, span, :] * self._second

    def entries(self, rows: slice, columns: slice) -> Array:
        taken_away = self._first[:, rows, :] * self._second[:, :, columns]
        return self._inner.entries(rows, columns) - taken_away
