"""Operators that change another one without touching its entries."""

from collections.abc import Iterator

import numpy as np

from .._arrays.batching import take
from .._arrays.contract import Array, Host
from .._arrays.kernels import Border
from .._arrays.summation import RunningSum
from .._arrays.workspace import Workspace
from .base import Operator, spans

# Up to these exponents the whole factor can come before AᴴA and after it, with nothing in between.
_FUSED_SINGLE, _FUSED_DOUBLE = 40, 400


class _Adapter(Operator):
    """An operator described by an inner one and some arrays with a batch axis."""

    def __init__(self, inner: Operator) -> None:
        self.work, self.shape, self.is_stored = inner.work, inner.shape, inner.is_stored
        self.block_width, self.own_error = inner.block_width, inner.own_error
        self._inner = inner

    def product_cost(self, width: int) -> float:
        return self._inner.product_cost(width)


class Scaled(_Adapter):
    """A times a power of two, which is exact.

    Half of the factor comes before a product and half after it, so that neither the factor nor
    the product leaves the dtype's range.
    """

    def __init__(self, inner: Operator, exponents: Host, halves: list[Array]) -> None:
        super().__init__(inner)
        self._exponents, (self._first, self._second) = exponents, halves

    @classmethod
    def by_exponents(cls, inner: Operator, exponents: Host) -> Operator:
        if not exponents.any():
            return inner
        return cls(inner, exponents, cls.halves(inner.work, exponents))

    @staticmethod
    def halves(work: Workspace, exponents: Host) -> list[Array]:
        """Two factors per member whose product is 2**exponent."""
        parts = (exponents // 2, exponents - exponents // 2)
        return [work.upload(np.ldexp(1.0, part))[:, None, None] for part in parts]

    def times(self, rows: Array) -> Array:
        return self._inner.times(rows * self._first) * self._second

    def times_transpose(self, rows: Array) -> Array:
        return self._inner.times_transpose(rows * self._first) * self._second

    def fused_normal(self, rows: Array, border: Border | None) -> tuple[Array, Array] | None:
        limit = _FUSED_SINGLE if self.work.is_single else _FUSED_DOUBLE
        if not self.work.backend.kernels.vector_bytes or np.abs(self._exponents).max() > limit:
            return None
        factor = self._first * self._second
        fused = self._inner.fused_normal(rows * factor, border)
        return None if fused is None else (fused[0] * factor, fused[1])

    def transposed(self) -> Operator:
        return Scaled(self._inner.transposed(), self._exponents, [self._first, self._second])

    def select(self, members: Host) -> Operator:
        halves = [take(self.work, half, members) for half in (self._first, self._second)]
        return Scaled(self._inner.select(members), self._exponents[members], halves)

    def panels(self, height: int) -> Iterator[tuple[slice, Array]]:
        for span, panel in self._inner.panels(height):
            scaled = panel * self._first
            scaled *= self._second
            yield span, scaled

    def entries(self, rows: slice, columns: slice) -> Array:
        return self._inner.entries(rows, columns) * self._first * self._second


class Centred(_Adapter):
    """A − c r, for a column c and a row r: ones and the column means, or their transposes."""

    def __init__(self, inner: Operator, column: Array, row: Array) -> None:
        super().__init__(inner)
        self._column, self._row = column, row

    @classmethod
    def by_column_means(cls, inner: Operator) -> tuple[Operator, Host]:
        """Return the centred operator and the norm of the part taken away."""
        work = inner.work
        size, m, _ = inner.shape
        means = inner.column_sums() / m
        (squares,) = work.read(work.backend.squared_frobenius(means))
        return cls(inner, work.zeros(size, m, 1) + 1, means), np.sqrt(m * squares)

    def times(self, rows: Array) -> Array:
        along = self.work.product(rows, self._column)
        return self._less(self._inner.times(rows), along, self._row)

    def times_transpose(self, rows: Array) -> Array:
        along = self.work.product(rows, self._row.mT)
        return self._less(self._inner.times_transpose(rows), along, self._column.mT)

    def normal(self, rows: Array) -> Array:
        # A − c r is [A c] times [I; −r].
        fused = None
        if self.work.backend.kernels.vector_bytes:
            along = -self.work.inner(rows, self._row)
            fused = self._inner.fused_normal(rows, Border(self._column, along))
        return super().normal(rows) if fused is None else self._less(*fused, self._row)

    def select(self, members: Host) -> Operator:
        parts = (take(self.work, part, members) for part in (self._column, self._row))
        return type(self)(self._inner.select(members), *parts)

    def _less(self, image: Array, column: Array, row: Array) -> Array:
        """Subtract in place and in bands, since the image may be as large as A."""
        for span in spans(image.shape[2], self.panel_height(max(image.shape[1], 1))):
            image[:, :, span] -= column * row[:, :, span]
        return image

    def transposed(self) -> Operator:
        return type(self)(self._inner.transposed(), self._row.mT, self._column.mT)

    def panels(self, height: int) -> Iterator[tuple[slice, Array]]:
        for span, panel in self._inner.panels(height):
            yield span, panel - self._column[:, span, :] * self._row

    def entries(self, rows: slice, columns: slice) -> Array:
        taken_away = self._column[:, rows, :] * self._row[:, :, columns]
        return self._inner.entries(rows, columns) - taken_away


class Shifted(Centred):
    """A − c r for stored entries, formed a panel at a time, so that nothing large cancels later."""

    def times(self, rows: Array) -> Array:
        parts = RunningSum()
        for span, panel in self._own_panels():
            parts.add(self.work.product(rows[:, :, span], panel))
        return parts.total

    def times_transpose(self, rows: Array) -> Array:
        parts = [self.work.product(rows, panel.mT) for _, panel in self._own_panels()]
        return self.work.xp.concat(parts, axis=2)

    def normal(self, rows: Array) -> Array:
        parts = RunningSum()
        for _, panel in self._own_panels():
            parts.add(self.work.product(self.work.inner(rows, panel), panel))
        return parts.total

    def _own_panels(self) -> Iterator[tuple[slice, Array]]:
        return self.panels(self.panel_height(self.shape[2]))
