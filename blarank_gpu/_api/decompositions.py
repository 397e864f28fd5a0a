"""The certified decompositions."""

from collections.abc import Callable
from typing import Any

from .._results.low_rank import LowRank
from .._results.reporting import Progress
from .entry import noting_detachment, run


def svd(
    A: Any,
    threshold: Any = None,
    *,
    rtol: Any = None,
    noise: Any = None,
    energy: Any = None,
    rank: int | None = None,
    min_rank: int | None = None,
    max_rank: int | None = None,
    center: bool = False,
    method: str = "auto",
    tol: float | None = None,
    block_size: int | None = None,
    warm_start: LowRank | None = None,
    device: Any = None,
    backend: str | None = None,
    rng: Any = None,
    progress: Callable[[Progress], object] | None = None,
    max_memory: float | None = None,
) -> LowRank:
    """Return every singular triplet of ``A`` above a threshold θ, with a certified error.

    Up to rounding, ``‖A − U S Vh‖₂ ≤ error_bound ≤ 1.01·θ``, which is false with probability at
    most 1e-10 per matrix. The rank is LAPACK's unless a singular value lies within 0.1% of θ.
    Give any of ``threshold``, ``rtol``, ``noise``, ``energy`` and ``rank``. Of several, the one
    that keeps the fewest triplets decides.

    Parameters
    ----------
    A
        A matrix or a stack of shape (..., m, n) from NumPy, CuPy or torch, a sparse matrix from
        any of them, or a ``LinearOperator`` with an adjoint. It is never modified. A memory map,
        or an HDF5, Zarr, xarray or Dask array, is read in panels.
    threshold
        θ itself. Like ``rtol``, ``noise`` and ``energy``, it broadcasts over a batch.
    rtol
        θ as a share of ‖A‖₂.
    noise
        The standard deviation σ of white noise in each entry, or ``"auto"`` to estimate it. θ is
        Gavish and Donoho's optimal hard threshold. The estimate leaves out constant rows and
        columns, and warns if the others' noise is unequal.
    energy
        Keep the fewest triplets that hold this share of ‖A‖_F². θ is the first value left out.
    rank
        Keep this many triplets, or min(m, n) if that is fewer. θ is the first value left out.
    min_rank
        Keep at least this many, whatever the rules say.
    max_rank
        A cap on any rule. If it binds, ``converged`` is False and a warning says so.
    center
        Decompose A minus its column means. That matrix is never formed, however large the means.
    method
        ``"deflation"`` iterates, ``"direct"`` finds the whole spectrum, and ``"auto"`` picks the
        cheaper. ``"blarank"`` and ``"sblarank"`` are the paper's, and promise none of the above.
    tol
        The relative accuracy of the values: by default 1e-6, or 1e-4 in single precision. A smaller
        one also bounds ‖UᴴA − S Vh‖ as a share of ‖A‖₂, and so makes the vectors more accurate.
    block_size
        The number of vectors in a block. It affects the time, not the promise.
    warm_start
        The result for a nearby matrix. One that does not fit is ignored.
    device, backend
        Where to compute (``"cpu"``, ``"cuda"``, ``"cuda:1"`` or ``"auto"``) and with which library
        (``"numpy"``, ``"cupy"`` or ``"torch"``). By default, where A lives. The result has A's
        array type and device either way.
    rng
        A seed, a NumPy generator or a generator of A's library. With None, a tensor's seed comes
        from torch's default generator, and any other from the operating system.
    progress
        Called now and then with a record of ``stage``, ``rank`` and ``passes``.
    max_memory
        Bytes for the panels in which a large dense matrix is read: by default 256 MB for an array
        on disk, and half of the free memory for a host array sent to a GPU.

    Returns
    -------
    LowRank
        It unpacks as ``U, S, Vh``.

    Examples
    --------
    >>> import numpy as np
    >>> import blarank_gpu as bg
    >>> A = np.diag([5.0, 3.0, 0.5, 0.1])
    >>> U, S, Vh = result = bg.svd(A, 1.0)
    >>> S
    array([5., 3.])
    >>> result.error_bound <= 1.01
    True
    """
    rules = {"threshold": threshold, "rtol": rtol, "noise": noise, "energy": energy, "rank": rank}
    result = run(
        A,
        rules,
        device,
        backend,
        rng,
        rank=rank,
        min_rank=min_rank,
        max_rank=max_rank,
        center=center,
        method=method,
        tol=tol,
        block_size=block_size,
        warm_start=warm_start,
        max_memory=max_memory,
        progress=progress,
    )
    return noting_detachment(A, result)


def matrix_rank(
    A: Any,
    threshold: Any = None,
    *,
    rtol: Any = None,
    noise: Any = None,
    energy: Any = None,
    rank: int | None = None,
    device: Any = None,
    backend: str | None = None,
    rng: Any = None,
    **options: Any,
) -> Any:
    """Count the singular values above a threshold. It takes all the arguments of `svd`.

    Without a stopping rule the threshold is NumPy's default, max(m, n)·eps·‖A‖₂.

    Returns
    -------
    int or array
        One count per matrix.

    Examples
    --------
    >>> import blarank_gpu as bg
    >>> bg.matrix_rank([[1, 2], [2, 4], [3, 6]])
    1
    """
    for name in options.keys() - svd.__kwdefaults__.keys():  # type: ignore[union-attr]
        raise TypeError(f"matrix_rank() got an unexpected keyword argument {name!r}")
    rules = {"threshold": threshold, "rtol": rtol, "noise": noise, "energy": energy, "rank": rank}
    if all(rule is None for rule in rules.values()):
        if options.get("tol") is not None:
            raise ValueError(
                "give a stopping rule: tol is the accuracy of the values here, and what NumPy calls"
                " tol is threshold"
            )
        options["is_numerical_rank"] = True
    return run(A, rules, device, backend, rng, rank=rank, needs_vectors=False, **options).rank
