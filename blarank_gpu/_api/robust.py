"""The public `robust_pca`: its checks and its result."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays.contract import Array, Host
from .._arrays.registry import wants_gradient
from .._engine.packaging import per_matrix_result
from .._intake.inputs import Input, take_in, working_on
from .._intake.levels import per_matrix
from .._intake.wrappers import plain
from .._recovery.observations import observe, split_masked
from .._recovery.schedule import Request, run
from .._results.reporting import Progress, name_members, warn
from .checks import check_count, check_tol

_METHODS = ("auto", "deflation", "direct", "sblarank")


@dataclass(frozen=True, eq=False, repr=False)
class RobustPCAResult:
    """A ≈ `low_rank` + `sparse`, which is also how it unpacks.

    Attributes
    ----------
    low_rank, sparse
        Arrays like A. At missing entries `low_rank` holds the estimate and `sparse` is zero.
    rank
        That of `low_rank`. Like `residual` and `converged`, it is an array for a batch.
    iterations
        How many ran.
    residual
        ‖A − L − S‖_F / ‖A‖_F over the observed entries.
    converged
        Whether `residual` reached ``tol``.
    """

    low_rank: Array
    sparse: Array
    rank: Any
    iterations: int
    residual: Any
    converged: Any

    def __iter__(self) -> Iterator[Array]:
        return iter((self.low_rank, self.sparse))

    def __repr__(self) -> str:
        return (
            f"RobustPCAResult(shape={tuple(self.low_rank.shape)}, rank={self.rank},"
            f" iterations={self.iterations}, converged={self.converged})"
        )


def robust_pca(
    A: Any,
    *,
    weight: Any = None,
    mask: Any = None,
    tol: float = 1e-7,
    max_iter: int = 500,
    mu: Any = None,
    rho: float | None = None,
    method: str = "auto",
    device: Any = None,
    backend: str | None = None,
    rng: Any = None,
    progress: Callable[[Progress], object] | None = None,
) -> RobustPCAResult:
    """Split ``A`` into a low-rank part L and a sparse part S, minimising ‖L‖_* + weight·‖S‖₁.

    Scaling A scales the result, unless ``mu`` is given.

    Parameters
    ----------
    A
        A dense matrix or stack from any backend, or a NumPy masked array.
    weight
        By default 1/√(p·max(m, n)), where p is the share of entries observed.
    mask
        True where A is observed. The other entries may hold anything, NaN included.
    tol
        The relative residual at which to stop.
    max_iter
        If this ends the work, ``converged`` is False and a warning says so.
    mu, rho
        The first penalty, by default 1.25/‖A‖₂, and its growth per iteration. A ``rho`` nearer 1
        takes longer and comes closer to the minimum. The default is 1.5, or 1.6 for a ``tol``
        of 1e-5 or more, or 1.1 if A has holes or at most 10,000 entries.
    method
        The route of the thresholding, as for `svd`. ``"sblarank"`` is the paper's variant, which
        shrinks the entries of a triangular factor and does not minimise the objective.
    device, backend, rng
        As for `svd`.
    progress
        Called after each iteration with a record of ``rank``, ``passes`` and ``residual``.

    Examples
    --------
    >>> import numpy as np
    >>> import blarank_gpu as bg
    >>> A = np.ones((20, 30))
    >>> A[3, 4] = 9.0
    >>> low_rank, sparse = result = bg.robust_pca(A)
    >>> result.rank, round(float(sparse[3, 4]), 3)
    (1, 8.0)
    """
    if method not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(_METHODS)}; got {method!r}")
    tol, max_iter, rho = plain(tol, "tol"), plain(max_iter, "max_iter"), plain(rho, "rho")
    check_tol(tol)
    check_count("max_iter", max_iter, least=1)
    if rho is not None and not 1 <= per_matrix("rho", rho, ())[0] < np.inf:
        raise ValueError(f"rho must be at least 1, got {rho!r}")
    A, holes = split_masked(A)
    source = take_in(A, device, backend, method)
    weights, penalties = (
        _positive(name, x, source) for name, x in (("weight", weight), ("mu", mu))
    )
    seed = source.draw_seed(rng)
    request = Request(weights, penalties, rho, float(tol), int(max_iter), method, seed, progress)
    work = source.workspace(seed)
    if wants_gradient(A):
        warn("A requires grad, but the parts from robust_pca are detached", UserWarning)

    with working_on(source.holder):
        data = observe(source, work, plain(mask, "mask"), holes)
        split = run(source, data, request)
        residuals = split.residuals
        if (residuals > tol).any():
            warn(
                f"max_iter={max_iter} stopped robust_pca on"
                f" {name_members(residuals > tol, source.batch_shape)} at a residual of"
                f" {residuals.max():.2g}, above tol={tol}"
            )
        return RobustPCAResult(
            low_rank=source.deliver(data.restore(split.low_rank)),
            sparse=source.deliver(data.restore(split.sparse)),
            rank=per_matrix_result(source, work, split.ranks),
            iterations=int(split.iterations.max()),
            residual=per_matrix_result(source, work, residuals),
            converged=per_matrix_result(source, work, residuals <= tol),
        )


def _positive(name: str, value: Any, source: Input) -> Host | None:
    if value is None:
        return None
    numbers = per_matrix(name, value, source.batch_shape)
    if not ((numbers > 0) & np.isfinite(numbers)).all():
        raise ValueError(f"{name} must be positive and finite, got {value!r}")
    return numbers
