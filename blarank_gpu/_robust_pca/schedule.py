"""The outer loop of `robust_pca`: threshold, update, and raise the penalty μ."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._arguments import Options
from .._contract import Array, Host
from .._driver import decompose
from .._inputs import Input
from .._reporting import Progress
from .._result import LowRank
from .._svt.shrinkage import finest_tol, thresholding_options
from .._workspace import Workspace
from .observations import Observations
from .pursuit import Pursuit, clip

_SMALL_PROBLEM, _ROUGH_TOL = 10_000, 1e-5


@dataclass(frozen=True)
class Request:
    weight: Host | None
    mu: Host | None
    rho: float | None
    tol: float
    max_iter: int
    method: str
    seed: int
    progress: Callable[[Progress], object] | None


def run(
    work: Workspace, data: Observations, request: Request
) -> tuple[Array, Array, Host, int, Host]:
    """Return L, S, the ranks, the number of iterations and the relative residuals."""
    size, m, _ = data.entries.shape
    top = _decompose(work, data.entries, Options("rtol", np.ones(size), tol=1e-3), request.seed)
    spectral, squares = work.read(top.threshold, work.backend.squared_frobenius(data.entries))
    # Any positive numbers will do for a zero matrix.
    spectral, frobenius = (np.where(norm > 0, norm, 1) for norm in (spectral, np.sqrt(squares)))

    weight = 1 / np.sqrt(data.share_observed * m) if request.weight is None else request.weight
    mu = 1.25 / spectral if request.mu is None else np.ldexp(request.mu, -data.exponents)
    rho = float(request.rho or _default_growth(data, request.tol))
    # By here the clip alone keeps the residual far under `tol`.
    greatest_mu = np.maximum(mu, 1e4 / (request.tol * spectral))
    # The multiplier starts as the largest multiple of A that is dual feasible.
    pursuit = Pursuit(
        work, data.entries, data.observed, 1 / (mu * np.maximum(spectral, data.largest / weight))
    )

    options = _step_options(work, request)
    for iteration in range(1, request.max_iter + 1):
        factors = _decompose(
            work, pursuit.W, replace(options, levels=1 / mu), request.seed + iteration
        )
        options = replace(options, warm_start=factors)
        left, right = _shrunk(work, factors, 1 / mu, options.keeps_basis)
        limit, next_mu = weight / mu, np.minimum(rho * mu, greatest_mu)
        residuals = pursuit.advance(left, right, limit, mu / next_mu) / frobenius
        mu, ranks = next_mu, work.backend.to_host(factors.rank)
        if request.progress is not None:
            request.progress(
                Progress("iterate", int(ranks.max()), iteration, float(residuals.max()))
            )
        if (residuals <= request.tol).all():
            break
    return *pursuit.finish(left, right), ranks, iteration, residuals


def _default_growth(data: Observations, tol: float) -> float:
    """A penalty that grows fast saves iterations, but can freeze them short of the minimum."""
    _, m, n = data.entries.shape
    # Small problems can afford the slow schedule, and those with holes need it.
    if m * n <= _SMALL_PROBLEM or (data.share_observed < 1).any():
        return 1.1
    return 1.6 if tol >= _ROUGH_TOL else 1.5


def _step_options(work: Workspace, request: Request) -> Options:
    tol = min(max(request.tol / 10, finest_tol(work)), 1e-4)
    options = thresholding_options(np.zeros(0), request.method, tol)
    if request.method == "sblarank":
        # The paper's choice for video: blocks of ten, and no power steps.
        return replace(options, power_iterations=0, keeps_basis=True)
    return options


def _decompose(work: Workspace, stack: Array, options: Options, seed: int) -> LowRank:
    return decompose(Input(stack, (stack.shape[0],), work.backend, work.backend), options, seed)


def _shrunk(
    work: Workspace, factors: LowRank, levels: Host, entrywise: bool
) -> tuple[Array, Array]:
    """Return two thin factors of the thresholded matrix."""
    U, S, Vh = factors
    tau = work.upload(levels)[:, None, None]
    if not entrywise or S.shape[1] == 0:
        # Padding has zero vectors, so its negative excess does no harm.
        return U, (S[:, :, None] - tau) * Vh
    # The paper's shrink′: W ≈ Q L Pᴴ with L triangular, whose entries are soft-thresholded.
    P, upper = work.xp.linalg.qr(work.adjoint(S[:, :, None] * Vh))
    return U, work.adjoint(P @ (upper - clip(work, upper, tau)))
