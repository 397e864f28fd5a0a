"""Each compiled kernel beside its portable twin, and beside what the machine could do."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import blarank_gpu as bg
from blarank_gpu._arrays.factorisations import eigenpairs, thin_svd
from blarank_gpu._arrays.kernels import Kernels
from blarank_gpu._arrays.orthogonalise import Whitening
from blarank_gpu._arrays.registry import backend_of
from blarank_gpu._arrays.workspace import Workspace
from blarank_gpu._dense.derivative import derivative
from blarank_gpu._dense.shrinkage import Shrinkage, ShrinkRule, mapped
from blarank_gpu._intake.scaling import leaf_and_sample
from blarank_gpu._operators import PassCounter

from ..common.settings import Settings
from ..common.tables import Table, describe_shape, skipped
from ..measuring.targets import Target
from ..measuring.timing import Run, paced_race
from ..problems.matrices import Matrix, power_law_pattern, topic_counts


@dataclass(frozen=True)
class _Job:
    kernel: str
    matrix: Any
    flops: float
    """Of the textbook method, whatever the kernel's own takes."""
    prepare: Callable[[Workspace, Any], Run]


def run(settings: Settings, targets: list[Target]) -> Iterator[Table]:
    if not backend_of(None).kernels.vector_bytes:
        yield skipped("the kernels", bg.devices()[0].detail)
        return
    shrink = 8 if settings.quick else 1
    square, large = _drawn((2048 // shrink,) * 2), np.ones((2**15 // shrink, 2**11))
    single = square.astype(np.float32)
    runs: dict[str, Run] = {
        "double": partial(np.matmul, square, square),
        "single": partial(np.matmul, single, single),
        "memory": partial(np.matmul, large, large[0]),
    }
    times = {name: min(time.samples) for name, (time, _) in paced_race(runs, settings).items()}
    rates = {name: 2 * len(square) ** 3 / times[name] for name in ("double", "single")}
    bandwidth = large.nbytes / times["memory"]
    rows = [_row(job, rates, bandwidth, settings) for job in _jobs(shrink)]
    note = (
        f"On NumPy. A large product ran at {rates['double'] / 1e9:.0f} GFLOP/s in double precision"
        f" and {rates['single'] / 1e9:.0f} in single, and a matrix-vector product read"
        f" {bandwidth / 1e9:.0f} GB/s. The shares are the textbook method's flops, and one reading"
        " of the input, at those rates over the kernel's time. Both take the best of their runs."
    )
    formats = {"Twin ÷ kernel": ".1f", "Arithmetic": ".0%", "Memory": ".0%"}
    yield Table("kernels", "The CPU kernels", note, rows, formats)


def _row(
    job: _Job, rates: dict[str, float], bandwidth: float, settings: Settings
) -> dict[str, Any]:
    A, fused, portable = job.matrix, backend_of(None), copy(backend_of(None))
    portable.kernels = Kernels()
    backends = {"Kernel": fused, "Twin": portable}
    runs = {name: job.prepare(Workspace(x, A.dtype, 0), A) for name, x in backends.items()}
    times = {name: time for name, (time, _) in paced_race(runs, settings).items()}
    seconds = min(times["Kernel"].samples)
    rate = rates["single" if A.dtype.char in "fF" else "double"]
    parts = [A] if isinstance(A, np.ndarray) else [A.data, A.indices, A.indptr]
    return {
        "Work": job.kernel,
        "Input": f"{describe_shape(A.shape)}, {A.dtype}",
        **times,
        "Twin ÷ kernel": times["Twin"].median / times["Kernel"].median,
        "Arithmetic": job.flops * (4 if A.dtype.kind == "c" else 1) / rate / seconds,
        "Memory": sum(part.nbytes for part in parts) / bandwidth / seconds,
    }


def _jobs(shrink: int) -> Iterator[_Job]:
    dense = _drawn((1, 4000 // shrink, 2000 // shrink))
    for name, A, width in [
        ("AᴴA X", dense, 12),
        ("AᴴA X by columns", dense.mT.copy().mT, 12),
        ("AᴴA X", dense.astype(np.float32), 16),
    ]:
        yield _Job(f"{name}, {width} vectors", A, 4 * A.size * width, partial(_normal, width))
    graph = power_law_pattern(*(side // shrink**2 for side in (200_000, 50_000, 2_000_000)))
    for name, A in [("a graph", graph), ("counts", topic_counts(30_000 // shrink, 2000 // shrink))]:
        yield _Job(f"AᴴA X on {name}, 8 vectors", A, 4 * A.nnz * 8, partial(_normal, 8))
    A = _drawn((1, 20_000 // shrink, 64))
    yield _Job("AᴴA", A, A.size * 64, lambda work, A: partial(work.gram, A))

    for size, n, dtype in [(10_000, 3, "float64"), (2000, 20, "complex128"), (500, 65, "float64")]:
        A = _drawn((size // shrink, n, n), dtype)
        G = A @ A.conj().mT
        yield _Job("`eigh`", G, 9 * G.size * n, lambda work, G: partial(eigenpairs, work, G))
    A = _drawn((2000 // shrink, 12, 24))
    yield _Job(
        "Cholesky and L⁻¹", A @ A.mT, len(A) * 2 * 12**3 / 3, lambda *x: partial(Whitening, *x)
    )
    A = _drawn((4000 // shrink, 16, 8))
    yield _Job("SVD", A, A.size * 8 * (14 + 8 * 8 / 16), lambda *x: partial(thin_svd, *x))
    A = _drawn((2000 // shrink, 64, 20), "complex64")
    yield _Job("Thresholding both ways", A, 8 * A.size * 20 + 10 * len(A) * 20**3, _thresholding)


def _drawn(shape: tuple[int, ...], dtype: str = "float64") -> Matrix:
    real, imaginary = np.random.default_rng(0).standard_normal((2, *shape))
    entries: Matrix = real + 1j * imaginary if "complex" in dtype else real
    return entries.astype(dtype)


def _normal(width: int, work: Workspace, A: Any) -> Run:
    operator, _ = leaf_and_sample(work.backend.adopt(A), work, PassCounter.start(1))
    return partial(operator.normal, work.gaussian(1, width, A.shape[-1]))


def _thresholding(work: Workspace, A: Matrix) -> Run:
    _, values, Vh = np.linalg.svd(A, full_matrices=False)
    values, vectors = values.astype(np.float64)[:, :, None], Vh.conj().mT
    levels, rule = np.median(values, axis=1, keepdims=True), ShrinkRule()
    found = Shrinkage.of(work, values, vectors, levels, rule)
    return lambda: (
        mapped(work, A, *found[:2]),
        derivative(work, A, found, A, rule, (True, True)),
    )
