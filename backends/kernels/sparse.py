"""The products of a sparse matrix, by the kernel that visits each of its rows once."""

from functools import cached_property

import numpy as np
import scipy.sparse

from blarank_gpu._arrays.contract import Array, Csr, Host, Products
from blarank_gpu._arrays.kernels import Border

from .launcher import Launcher

_GATHER, _SCATTER, _GATHER_AND_SCATTER = range(3)
# Following an index takes as long as this many dense multiplications.
_ENTRY_COST = 4
# Each thread scatters into a sum of its own. Needing this many entries for each row of that keeps
# their memory in proportion to A's, however many cores there are.
_ENTRIES_PER_SUM = 4


def products(launcher: Launcher, matrix: Csr) -> Products:
    parts = (launcher.view(part) for part in (matrix.data, matrix.indices, matrix.indptr))
    stored = _Rows(launcher, matrix.shape, *parts)
    return Products(
        stored.apply,
        stored.apply_transpose,
        matrix.shape,
        matrix.dtype,
        normal=stored.normal,
        normal_of_transpose=lambda rows, border: stored.transpose.normal(rows, border),
    )


class _Rows:
    def __init__(self, launcher: Launcher, shape: tuple[int, int], *parts: Host) -> None:
        self._launcher, self._shape = launcher, shape
        # This copies only what someone has laid out strangely.
        self._parts = [np.require(part, requirements=["C", "A"])[None, None, :] for part in parts]

    @cached_property
    def transpose(self) -> "_Rows":
        """One visit needs the lines of the long side, and so a copy if A has the others."""
        parts = tuple(part[0, 0] for part in self._parts)
        columns = scipy.sparse.csr_array(parts, self._shape).tocsc()
        return _Rows(
            self._launcher, self._shape[::-1], columns.data, columns.indices, columns.indptr
        )

    def apply(self, block: Array) -> Array:
        return self._visit(_GATHER, block.mT[None], self._shape[0], None)[0][0].mT

    def apply_transpose(self, block: Array) -> Array:
        return self._visit(_SCATTER, block.mT[None], self._shape[1], None)[0][0].mT

    def normal(self, rows: Array, border: Border | None) -> tuple[Array, Array]:
        return self._visit(_GATHER_AND_SCATTER, rows, self._shape[1], border)

    def _visit(
        self, mode: int, rows: Array, length: int, border: Border | None
    ) -> tuple[Array, Array]:
        launcher, X = self._launcher, self._launcher.view(rows)
        out = launcher.empty((1, X.shape[1], length), X.dtype)
        on_border, bordering = launcher.bordered(X, border)
        entries = self._parts[0].size
        work = _ENTRY_COST * entries * launcher.padded_width(X)
        most_threads = entries if mode == _GATHER else 1 + entries // (_ENTRIES_PER_SUM * length)
        if X.size:
            operands = *self._parts, X, launcher.view(out), *bordering
            launcher.run("sparse", mode, work, *operands, most_threads=most_threads)
        return out, on_border
