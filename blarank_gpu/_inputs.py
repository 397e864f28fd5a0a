"""Taking in the caller's matrix, and moving it to where the work is done."""

import math
from dataclasses import dataclass
from typing import Any

from ._contract import Array, Backend, Csr, Host, Matrix, Products
from ._registry import backend_of, choose


@dataclass(frozen=True)
class Input:
    matrix: Matrix
    """On `backend`; if dense, a stack of shape (B, m, n)."""
    batch_shape: tuple[int, ...]
    backend: Backend
    home: Backend
    """Where the results belong."""

    @property
    def shape(self) -> tuple[int, int, int]:
        m, n = self.matrix.shape[-2:]
        return math.prod(self.batch_shape), m, n

    def deliver(self, stack: Array) -> Array:
        """Return a result with a flat batch axis in the caller's library, device and shape."""
        return self._unflatten(moved(stack, self.backend, self.home))

    def deliver_host(self, stack: Host) -> Array:
        return self._unflatten(self.home.from_host(stack))

    def _unflatten(self, stack: Array) -> Array:
        if not self.batch_shape:
            return stack[0, ...]
        with self.home.activate():
            return self.home.xp.reshape(stack, (*self.batch_shape, *stack.shape[1:]))


def take_in(value: Any, device: Any, library: str | None) -> Input:
    home = backend_of(value)
    return take_in_on(value, home, choose(home, device, library))


def take_in_on(value: Any, home: Backend, backend: Backend) -> Input:
    with home.activate():
        matrix = home.adopt(value)
        if len(matrix.shape) < 2:
            raise ValueError(
                f"A must be a matrix or a stack of matrices, got a {len(matrix.shape)}-D array of"
                f" shape {tuple(matrix.shape)}; a single row is A[None, :]"
            )
        *batch_shape, m, n = matrix.shape
        if not isinstance(matrix, Csr | Products):
            matrix = home.xp.reshape(matrix, (math.prod(batch_shape), m, n))
    return Input(_moved_matrix(matrix, home, backend), tuple(batch_shape), backend, home)


def moved(array: Array, source: Backend, target: Backend) -> Array:
    if source.name == target.name and source.device == target.device:
        return array
    return target.receive(array, source)


def _moved_matrix(matrix: Matrix, home: Backend, backend: Backend) -> Matrix:
    if backend is home:
        return matrix
    if isinstance(matrix, Csr):
        parts = (matrix.data, matrix.indices, matrix.indptr)
        data, indices, indptr = (moved(part, home, backend) for part in parts)
        return Csr(data, indices, indptr, matrix.shape)
    if isinstance(matrix, Products):
        # An operator cannot move, so the blocks go to it.
        return Products(
            lambda block: moved(matrix.apply(moved(block, backend, home)), home, backend),
            lambda block: moved(matrix.apply_transpose(moved(block, backend, home)), home, backend),
            matrix.shape,
            getattr(backend.xp, matrix.dtype.name),
        )
    return moved(matrix, home, backend)
