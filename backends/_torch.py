"""Torch tensors, dense or sparse, on the CPU or a CUDA device."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from array_api_compat import torch as xp

from blarank_gpu._contract import (
    SEED_LIMIT,
    Array,
    Backend,
    Csr,
    Host,
    Matrix,
    Products,
    Sampler,
    UnavailableError,
)

from ._torch_precision import full_precision

_LAPACK_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


class TorchBackend(Backend):
    name = "torch"
    xp = xp

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.cuda_index = device.index if device.type == "cuda" else None

    @contextmanager
    def activate(self) -> Iterator[None]:
        # Operations find their own device, but DLPack exports only from the current one.
        current = nullcontext() if self.cuda_index is None else torch.cuda.device(self.device)
        with current, full_precision(self.device):
            yield

    def adopt(self, matrix: Any) -> Matrix:
        if matrix.is_meta or matrix.is_quantized or matrix.is_nested:
            raise TypeError("A must hold plain numbers, not be a meta, quantized or nested tensor")
        tensor = matrix.detach().to(_working_dtype(matrix.dtype))
        if tensor.layout != torch.strided:
            return _canonical_csr(tensor)
        tensor = tensor.resolve_conj().resolve_neg()
        return tensor if tensor.ndim < 2 or tensor.mT.is_contiguous() else tensor.contiguous()

    def in_dtype_of(self, array: Array, original: Any) -> Array:
        is_inexact = original.is_floating_point() or original.is_complex()
        return array.to(original.dtype) if is_inexact else array

    def to_host(self, array: Array) -> Host:
        host: Host = array.cpu().resolve_conj().numpy()
        return host

    def from_host(self, array: Host) -> Array:
        # Torch shares only writable memory with positive strides.
        if not array.flags.writeable or min(array.strides, default=0) < 0:
            array = np.array(array)
        # CUDA stages pageable memory before it returns, so the array may be freed at once.
        return torch.from_numpy(array).to(self.device, non_blocking=True)

    def receive(self, array: Array, source: Backend) -> Array:
        if source.name == self.name:
            return array.to(self.device)
        if source.cuda_index is not None and self.cuda_index is not None:
            with source.activate():
                return torch.from_dlpack(array).to(self.device)  # type: ignore[attr-defined]
        return super().receive(array, source)

    def seed_from(self, rng: Any) -> int:
        if rng is None or isinstance(rng, torch.Generator):
            device = "cpu" if rng is None else rng.device
            return int(torch.randint(SEED_LIMIT, (), generator=rng, device=device))
        return super().seed_from(rng)

    def sampler(self, seed: int) -> Sampler:
        generator = _new_generator(self.device)
        generator.manual_seed(seed)
        return lambda shape, dtype: torch.randn(
            shape, generator=generator, dtype=dtype, device=generator.device
        ).to(self.device)

    def cholesky(self, gram: Array) -> tuple[Array, Array]:
        lower, status = torch.linalg.cholesky_ex(gram)
        return lower, status == 0

    def invert_lower(self, lower: Array) -> Array:
        unit = torch.eye(lower.shape[-1], dtype=lower.dtype, device=self.device)
        return torch.linalg.solve_triangular(lower, unit, upper=False)

    def sparse_products(self, matrix: Csr) -> Products:
        with _quiet_sparse():
            indptr = matrix.indptr.to(matrix.indices.dtype)
            csr = torch.sparse_csr_tensor(
                indptr,
                matrix.indices,
                matrix.data,
                matrix.shape,
                device=self.device,
                check_invariants=False,
            )
            # CUDA would redo this conversion in every product with the transpose.
            transpose = csr.mT.to_sparse_csr()
        return Products(csr.matmul, transpose.matmul, matrix.shape, csr.dtype)

    def free_bytes(self) -> int | None:
        if self.cuda_index is None:
            return None
        free, _ = torch.cuda.mem_get_info(self.device)
        cached = torch.cuda.memory_reserved(self.device) - torch.cuda.memory_allocated(self.device)
        return free + cached

    def product(self, rows: Array, matrix: Array) -> Array:
        # For one float32 matrix, MKL is up to twice as fast with the block on the right.
        if self.device.type != "cpu" or rows.dtype != torch.float32 or len(rows) > 1:
            return rows @ matrix
        if matrix.stride(1) == 1:
            return (matrix.mT @ rows.mT).mT
        return (matrix.mT @ rows.mT.contiguous()).mT if rows.shape[1] >= 16 else rows @ matrix

    def squared_norms(self, rows: Array) -> Array:
        return torch.linalg.vector_norm(rows, dim=-1).square()

    def svd(self, matrix: Array) -> tuple[Array, Array, Array]:
        # CUDA's default Jacobi driver is less accurate, but the only one that runs tiny matrices
        # in batches.
        is_large_on_cuda = self.cuda_index is not None and max(matrix.shape[1:]) > 32
        driver = "gesvd" if is_large_on_cuda else None
        left, values, right = torch.linalg.svd(matrix, full_matrices=False, driver=driver)
        return left, values, right


def _working_dtype(dtype: torch.dtype) -> torch.dtype:
    if not (dtype.is_floating_point or dtype.is_complex):
        dtype = torch.get_default_dtype()
    if dtype in _LAPACK_DTYPES:
        return dtype
    return torch.complex64 if dtype.is_complex else torch.float32


def _canonical_csr(tensor: torch.Tensor) -> Csr:
    if tensor.ndim != 2 or tensor.dense_dim() != 0:
        raise ValueError(
            f"a sparse A must have just two sparse dimensions, got shape {tuple(tensor.shape)}"
        )
    if tensor.layout != torch.sparse_csr:
        with _quiet_sparse():
            tensor = tensor.to_sparse(layout=torch.sparse_coo).coalesce().to_sparse_csr()
    shape = (tensor.shape[0], tensor.shape[1])
    # As a view of a sparse tensor, complex values could not be split into their parts.
    return Csr(tensor.values().detach(), tensor.col_indices(), tensor.crow_indices(), shape)


@contextmanager
def _quiet_sparse() -> Iterator[None]:
    """Hide torch's notices about a layout that we chose, not the caller."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR|CSC|invariant)")
        yield


def _new_generator(device: torch.device) -> torch.Generator:
    try:
        return torch.Generator(device=device)
    except RuntimeError:
        if device.type == "cuda":
            raise
        # Some devices have no generator of their own.
        return torch.Generator()


def of(tensor: torch.Tensor) -> Backend:
    return TorchBackend(tensor.device)


def on_cpu() -> Backend:
    return TorchBackend(torch.device("cpu"))


def on_cuda(index: int | None) -> Backend:
    return TorchBackend(
        torch.device("cuda", torch.cuda.current_device() if index is None else index)
    )


def cuda_count() -> int:
    if not torch.backends.cuda.is_built():  # type: ignore[no-untyped-call]
        raise UnavailableError(f"torch {torch.__version__} was built without CUDA")
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        if torch.cuda.is_available():
            return torch.cuda.device_count()
    # Torch gives its reason, such as an old driver, as a warning.
    raise UnavailableError(str(notices[0].message) if notices else "no CUDA driver or GPU found")


def describe(index: int | None) -> str:
    version = f"torch {torch.__version__}"
    return version if index is None else f"{version}, {torch.cuda.get_device_name(index)}"
