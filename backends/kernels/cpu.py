"""The kernels behind the contract: which work they take, and the arrays that they fill."""

import functools
from collections.abc import Sequence

import numpy as np

from blarank_gpu._arrays.contract import Array, Csr, DType, Host, Products
from blarank_gpu._arrays.kernels import Border, Kernels

from . import sparse
from .extension import Extension, load
from .launcher import HostLibrary, Launcher

_DOUBLE = np.dtype(np.float64)
_DOUBLES = {"f": np.zeros((1, 1, 1)), "c": np.zeros((1, 1, 1), complex)}
# From this many real numbers across a block on, BLAS has made up for packing its operands.
_WIDEST_BLOCK = 32
# Likewise for the columns of a Gram matrix.
_WIDEST_GRAM = 320
# Under this many entries in a member's product, BLAS is done before a kernel has started.
_FEWEST_ENTRIES = 2**12
# A group of lanes takes as long as LAPACK does for one member in this many of their order.
_ORDER_PER_MEMBER = 32
# Beyond these orders, a group of members falls out of the core's cache and LAPACK or BLAS wins.
_LARGEST_EIGH, _LARGEST_SHRINK, _LARGEST_JACOBI = 192, 80, 48
# Sums in the lanes are not compensated. Those of products run over bands, and Jacobi's over rows.
_MOST_ROWS, _MOST_JACOBI_ROWS = 4096, 256
# Lanes that a short batch leaves empty may waste this many multiplications.
_HARMLESS_WASTE = 2**17
_FULL_GROUP = 8


def kernels_for(library: HostLibrary) -> Kernels:
    return _kernels(load(), library)


@functools.cache
def _kernels(extension: Extension | str, library: HostLibrary) -> Kernels:
    return Kernels() if isinstance(extension, str) else CpuKernels(Launcher(extension, library))


class CpuKernels(Kernels):
    def __init__(self, launcher: Launcher) -> None:
        self._launcher = launcher
        self._view, self._empty, self._run = launcher.view, launcher.empty, launcher.run
        self.vector_bytes = launcher.extension.vector_bytes

    def product(self, rows: Array, matrix: Array, conjugates: bool = False) -> Array | None:
        if not _is_thin_product(rows, matrix):
            return None
        X, M = self._view(rows), self._view(matrix)
        out = self._empty((*X.shape[:2], M.shape[2]), X.dtype)
        work = M.size * self._launcher.padded_width(X)
        self._run("product", conjugates, work, X, M, self._view(out))
        return out

    def normal(
        self, rows: Array, matrix: Array, border: Border | None
    ) -> tuple[Array, Array] | None:
        if not _is_thin_product(rows, matrix):
            return None
        X, A = self._view(rows), self._view(matrix)
        out = self._empty(X.shape, X.dtype)
        on_border, bordering = self._launcher.bordered(X, border)
        work = 2 * A.size * self._launcher.padded_width(X)
        # Each thread has a sum of the block's size. Together they stay under that of A.
        most_threads = len(A) * A.shape[1] // X.shape[1]
        self._run("normal", 0, work, X, A, self._view(out), *bordering, most_threads=most_threads)
        return out, on_border

    def gram(self, stack: Array, in_double: bool) -> Array | None:
        size, m, n = stack.shape
        if not (0 < n * _parts(stack.dtype) <= _WIDEST_GRAM and m * n >= _FEWEST_ENTRIES):
            return None
        A = self._view(stack)
        out = self._empty((size, n, n), np.result_type(A, _DOUBLE) if in_double else A.dtype)
        self._run("gram", 0, A.size * n * _parts(A.dtype) ** 2, self._view(out), A)
        return out

    def sparse_products(self, matrix: Csr) -> Products | None:
        return sparse.products(self._launcher, matrix) if matrix.data.shape[0] else None

    def cholesky(self, gram: Array, shift: float | None) -> tuple[Array, Array, Array] | None:
        size, n, _ = gram.shape
        if not _suits_eigh(2 * size, n):
            return None
        G = self._view(gram)
        lower, inverse = self._empty(G.shape, G.dtype), self._empty(G.shape, G.dtype)
        figures = self._empty((size,), _DOUBLE)
        outputs = self._view(lower), self._view(inverse), self._view(figures)[:, None, None]
        shifts = None if shift is None else np.array([[[shift]]])
        self._run("cholesky", 0, size * (n + 30) * n * n, G, shifts, *outputs)
        return lower, inverse, figures

    def takes_gram(self, shape: tuple[int, ...]) -> bool:
        size, m, n = shape
        fills_lanes = size >= _FULL_GROUP or m * n * n <= _HARMLESS_WASTE
        return _suits_eigh(size, n) and m <= _MOST_ROWS and fills_lanes

    def gram_eigenpairs(self, stack: Array) -> tuple[Array, Array, Array]:
        return self._eigenpairs(stack, squares=True)

    def eigenpairs(self, gram: Array) -> tuple[Array, Array, Array] | None:
        return self._eigenpairs(gram, squares=False) if _suits_eigh(*gram.shape[:2]) else None

    def _eigenpairs(self, stack: Array, squares: bool) -> tuple[Array, Array, Array]:
        A, (size, m, n) = self._view(stack), stack.shape
        # The libraries are slow along short rows, so the batch lies along memory.
        vectors, numbers = self._empty((size, n, n), A.dtype), self._empty((n + 1, size), _DOUBLE)
        columns = numbers.T[:, :, None]
        precision = _DOUBLES[A.dtype.kind] if squares else A[:1, :1, :1]
        operands = precision, A, self._view(columns).mT, self._view(vectors)
        self._run("eigh", squares, size * (m + 30 * n) * n * n, *operands)
        return columns[:, :n], vectors, columns[:, n:]

    def svd(self, stack: Array) -> tuple[Array, Array, Array] | None:
        size, n, m = stack.shape[0], *sorted(stack.shape[1:])
        if not (0 < n <= _LARGEST_JACOBI and m <= _MOST_JACOBI_ROWS and m * n < 256 * size):
            return None
        A, is_wide = self._view(stack), stack.shape[1] < stack.shape[2]
        # Rows for the vectors, as the algorithms hold them.
        long, short = (self._empty((size, n, side), A.dtype) for side in (m, n))
        values = np.empty((size, 1, n))
        operands = A.mT if is_wide else A, self._view(long).mT, values, self._view(short).mT
        self._run("svd", 0, 40 * size * m * n * n, *operands)
        if not np.isfinite(values).all():
            return None
        S = self._empty((size, n), A.real.dtype)
        self._view(S)[...] = values[:, 0]
        if A.dtype.kind == "c":
            np.conjugate(self._view(short), out=self._view(short))
        return (short.mT, S, long) if is_wide else (long.mT, S, short)

    def takes_shrinkage(self, shape: tuple[int, ...]) -> bool:
        size, n, m = shape[0], *sorted(shape[1:])
        return n <= _LARGEST_SHRINK and self.takes_gram((size, m, n))

    def mapped(self, A: Array, vectors: Array, gains: Array) -> Array | None:
        if not self.takes_shrinkage(A.shape) or vectors.shape[1] != vectors.shape[2]:
            return None
        stack, V, g = self._tall(A), self._view(vectors), self._view(gains)
        out = self._empty(A.shape, stack.dtype)
        self._run("map", 0, 4 * stack.size * stack.shape[2], stack, V, g, self._tall(out))
        return out

    def shrink_gradient(
        self,
        A: Array,
        shrinkage: Sequence[Array],
        is_hard: bool,
        G: Array,
        needs_A: bool,
        slopes: Array | None,
    ) -> tuple[Array, Array] | None:
        if not self.takes_shrinkage(A.shape):
            return None
        stack, (V, g, *rest) = self._tall(A), map(self._view, shrinkage)
        of_A = self._empty(A.shape, stack.dtype) if needs_A else None
        of_tau = self._empty((len(stack), 1, 1), g.dtype)
        given = stack, V, g, *rest, self._tall(G), slopes if slopes is None else self._view(slopes)
        results = self._tall(of_A) if needs_A else None, self._view(of_tau)
        self._run("shrink_gradient", is_hard, 12 * stack.size * stack.shape[2], *given, *results)
        return of_A, of_tau

    def pursue(
        self, L: Array, A: Array, observed: Array | None, W: Array, Z: Array, numbers: Host
    ) -> Array | None:
        stacks = [None if x is None else self._view(x) for x in (L, A, observed, W, Z)]
        if _parts(L.dtype) > 1 or any(x.strides[2] != x.itemsize for x in stacks if x is not None):
            return None
        size, m, n = L.shape
        squares, totals = np.empty((size, m, 4)), self._empty((size, 4), _DOUBLE)
        self._run("pursue", 0, 32 * size * m * n, *stacks, numbers[:, None, :], squares)
        self._view(totals)[...] = np.ones(m) @ squares
        return totals

    def _tall(self, stack: Array) -> Host:
        view = self._view(stack)
        return view.mT if view.shape[1] < view.shape[2] else view


def _is_thin_product(rows: Array, matrix: Array) -> bool:
    (size, width, _), (other_size, m, n) = rows.shape, matrix.shape
    if m * n < _FEWEST_ENTRIES or size != other_size or rows.dtype != matrix.dtype:
        return False
    parts = _parts(rows.dtype)
    # With a small result, BLAS has less to make up for its packing with.
    widest = 2 * _WIDEST_BLOCK if n * parts <= 2 * _WIDEST_BLOCK < m else _WIDEST_BLOCK
    return bool(0 < width * parts <= widest)


@functools.cache
def _parts(dtype: DType) -> int:
    return 2 if "complex" in str(dtype) else 1


def _suits_eigh(size: int, order: int) -> bool:
    return 0 < order <= min(_LARGEST_EIGH, _ORDER_PER_MEMBER * size)
