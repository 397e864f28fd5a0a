"""The operators that touch the caller's matrix, and count their passes over it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._arrays.batching import take
from .._arrays.contract import Array, Host, Products
from .._arrays.kernels import Border
from .._arrays.summation import LONGEST_GPU_SUM
from .._arrays.workspace import Workspace
from .base import Operator, spans

# On a CPU a larger matrix comes from main memory in every pass, and on a GPU it always does.
_LARGE_BYTES = 2**24


@dataclass
class PassCounter:
    """Passes over each member of a batch. Selections from the batch add to the same totals."""

    totals: Host
    members: Host | None = None
    """Those that this counter stands for, if not all."""

    @classmethod
    def start(cls, size: int) -> "PassCounter":
        return cls(np.zeros(size, dtype=np.int64))

    def count(self, passes: int = 1) -> None:
        if self.members is not None:
            self.totals[self.members] += passes
        elif self.totals.size:
            self.totals += passes

    def select(self, members: Host) -> "PassCounter":
        if not self.totals.size:
            return self
        return PassCounter(self.totals, members if self.members is None else self.members[members])


_UNCOUNTED = PassCounter.start(0)


class Dense(Operator):
    is_stored = True

    def __init__(self, work: Workspace, stack: Array, passes: PassCounter = _UNCOUNTED) -> None:
        self.work, self.shape, self._stack, self._passes = work, tuple(stack.shape), stack, passes

    @property
    def block_width(self) -> int:  # type: ignore[override]
        is_large = self.shape[1] * self.shape[2] * self.work.itemsize > _LARGE_BYTES
        return self.work.whole_vectors(self.work.model.block_widths[is_large])

    def norms_if_free(self) -> Host | None:
        """Return each member's ‖A‖_F, unchecked, where that needs no wait for the device."""
        if self.work.model.reads_wait:
            return None
        squares = self.work.backend.to_host(self.work.backend.squared_frobenius(self._stack))
        norms: Host = np.sqrt(squares, dtype=np.float64)
        return norms

    def less(self, row: Array) -> "Dense":
        return Dense(self.work, self._stack - row, self._passes)

    def whole(self) -> Array:
        self._passes.count()
        return self._stack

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
        if fused is None and not (self.work.model.reads_wait and self.shape[1] <= LONGEST_GPU_SUM):
            return super().gram_in(precise)
        self._passes.count()
        return self.work.backend.gram(precise.cast(self._stack)) if fused is None else fused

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
