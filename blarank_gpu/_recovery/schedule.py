"""The outer loop of `robust_pca`: threshold, update, and raise the penalty μ."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._algorithms.direct.shrinker import finest_tol
from .._arrays.batching import PerMember, concatenate
from .._arrays.contract import Array, Host
from .._arrays.orthogonalise import orthonormal_basis
from .._arrays.workspace import Workspace
from .._engine.driver import decompose
from .._engine.options import Options
from .._engine.thresholding.forward import deflated, thresholding_options
from .._engine.thresholding.runs import runs_of
from .._intake.inputs import Input, moved
from .._intake.scaling import frobenius_norms
from .._results.low_rank import LowRank
from .._results.reporting import Progress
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


@dataclass(frozen=True)
class _Factors(PerMember):
    """leftᵀ right is the thresholded matrix."""

    left: Array
    right: Array
    ranks: Host


@dataclass(frozen=True)
class Split(PerMember):
    low_rank: Array
    sparse: Array
    ranks: Host
    iterations: Host
    residuals: Host
    """Relative."""


def run(source: Input, data: Observations, request: Request) -> Split:
    """Split ``data``, which is on the holder. A batch held elsewhere runs chunk after chunk."""
    holder, backend = source.holder, source.backend
    if holder is backend:
        return _iterate(data.work, data, request)
    work, parts = data.work.on(backend), []
    for chunk in source.chunks():
        weight, mu = (None if x is None else x[chunk] for x in (request.weight, request.mu))
        with backend.activate():
            part = _iterate(work, data.part(chunk, work), replace(request, weight=weight, mu=mu))
        L, S = (moved(x, backend, holder) for x in (part.low_rank, part.sparse))
        parts.append(replace(part, low_rank=L, sparse=S))
    return concatenate(data.work, parts)


def _iterate(work: Workspace, data: Observations, request: Request) -> Split:
    size, m, _ = data.entries.shape
    options = Options("rtol", np.ones(size), tol=1e-3, needs_vectors=False)
    top = decompose(_as_input(work, data.entries), options, request.seed)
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
        options = replace(options, levels=1 / mu)
        left, right, ranks, factors = _threshold(work, pursuit.W, options, request.seed + iteration)
        options = replace(options, warm_start=factors)
        limit, next_mu = weight / mu, np.minimum(rho * mu, greatest_mu)
        residuals = pursuit.advance(left, right, limit, mu / next_mu) / frobenius
        mu = next_mu
        if request.progress is not None:
            request.progress(
                Progress("iterate", int(ranks.max()), iteration, float(residuals.max()))
            )
        if (residuals <= request.tol).all():
            break
    return Split(*pursuit.finish(left, right), ranks, np.full(size, iteration), residuals)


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


def _as_input(work: Workspace, stack: Array) -> Input:
    return Input(stack, (stack.shape[0],), work.backend, work.backend)


def _threshold(
    work: Workspace, stack: Array, options: Options, seed: int
) -> tuple[Array, Array, Host, LowRank | None]:
    """Return two thin factors of the thresholded stack, its ranks, and the next warm start."""
    source, tau = _as_input(work, stack), options.levels
    norms, _ = frobenius_norms(work, stack, source.batch_shape)
    factors = deflated(source, options, seed, norms)
    if factors is not None:
        ranks = work.backend.to_host(factors.rank)
        return *_shrunk(work, factors, tau, options.keeps_basis), ranks, factors

    parts = []
    for run in runs_of(source, work):
        shrinker, _ = run.shrinker(norms[run.members], tau[run.members], options.tol)
        left, right = shrinker.factors(run.tall)
        parts.append(_Factors(left.mT, right, shrinker.ranks()))
    joined = concatenate(work, parts)
    return joined.left.mT, joined.right, joined.ranks, None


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
    rows = S[:, :, None] * Vh
    basis = orthonormal_basis(work, rows)
    lower = work.inner(rows, basis)
    return U, (lower - clip(work, lower, tau)) @ basis
