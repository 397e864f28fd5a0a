"""The operators that touch the caller's matrix, and count their passes over it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._arrays.batching import take
from .._arrays.contract import Array, Host, Products
from .._arrays.kernels import Border
from .._arrays.workspace import Workspace
from .base import Operator, spans

# On a CPU a larger matrix comes from main memory in every pass, and on a GPU it always does.
_LARGE_BYTES = 2**24


@dataclass(frozen=True)
class PassCounter:
    """Passes over each member of a batch. Selections from the batch add to the same totals."""

    totals: Host
    members: Host

    @classmethod
    def start(cls, size: int) -> "PassCounter":
        return cls(np.zeros(size, dtype=np.int64), np.arange(size))

    def count(self, passes: int = 1) -> None:
        self.totals[self.members] += passes

    def select(self, members: Host) -> "PassCounter":
        return replace(self, members=self.members[members])


class Dense(Operator):
    is_stored = True

    def __init__(self, work: Workspace, stack: Array, passes: PassCounter) -> None:
        self.work = work
        self.shape = tuple(stack.shape)
        is_large = stack.shape[1] * stack.shape[2] * work.itemsize > _LARGE_BYTES
        self.block_width = work.whole_vectors(work.model.block_widths[is_large])
        self._stack = stack
        self._passes = passes

    def times(self, rows: Array) -> Array:
        self._passes.count()
        return self.work.product(rows, self._stack)

    def times_transpose(self, rows: Array) -> Array:
        self._passes.count()
        return self.work.product(rows, self._stack.mT)

    def fused_normal(self, rows: Array, border: Border | None) -> tuple[Array, Array] | None:
        fused = self.work.backend.kernels.normal(rows, self._stack, border)
        if fused is not None:
            self._passes.count(2)
        return fused

    def gram_in(self, precise: Workspace) -> Array:
        fused = self.work.backend.kernels.gram(self._stack, in_double=not precise.is_single)
        if fused is None:
            return super().gram_in(precise)
        self._passes.count()
        return fused

    def transposed(self) -> Operator:
        return Dense(self.work, self._stack.mT, self._passes)

    def select(self, members: Host) -> Operator:
        return Dense(self.work, take(self.work, self._stack, members), self._passes.select(members))

    def product_cost(self, width: int) -> float:
        return 2.0 * self.shape[1] * self.shape[2] * (width + self.work.model.memory_rows)

    def panels(self, height: int) -> Iterator[tuple[slice, Array]]:
        self._passes.count()
        if height >= self.shape[1]:
            return iter([(slice(0, self.shape[1]), self._stack)])
        return ((span, self._stack[:, span, :]) for span in spans(self.shape[1], height))

    def entries(self, rows: slice, columns: slice) -> Array:
        return self._stack[:, rows, columns]


class Implicit(Operator):
    """One sparse matrix with ``entries`` nonzeros, or (``entries=None``) a linear operator."""

    is_stored = False

    def __init__(
        self, work: Workspace, products: Products, entries: int | None, passes: PassCounter
    ) -> None:
        self.work = work
        self.shape = (1, *products.shape)
        self._products = products
        self._entries = entries
        if entries is None:
            self.own_error = 0
        else:
            self.block_width = 8
        self._passes = passes

    def times(self, rows: Array) -> Array:
        self._passes.count()
        return self._products.apply_transpose(rows[0, ...].mT).mT[None, ...]

    def times_transpose(self, rows: Array) -> Array:
        self._passes.count()
        return self._products.apply(rows[0, ...].mT).mT[None, ...]

    def fused_normal(self, rows: Array, border: Border | None) -> tuple[Array, Array] | None:
        if self._products.normal is None:
            return None
        self._passes.count(2)
        return self._products.normal(rows, border)

    def transposed(self) -> Operator:
        swapped = Implicit(self.work, self._products.transposed(), self._entries, self._passes)
        swapped.own_error = self.own_error
        return swapped

    def select(self, members: Host) -> Operator:
        return self

    def product_cost(self, width: int) -> float:
        _, m, n = self.shape
        if self._entries is None:
            return 2.0 * m * n * (width + self.work.model.memory_rows)
        return float(self.work.model.sparse_entry_cost * (self._entries + m + n) * width)
