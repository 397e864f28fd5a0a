"""The outer loop of `robust_pca`: threshold, update, and raise the penalty μ."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._algorithms.direct.shrinkage_goal import finest_tol
from .._algorithms.direct.shrinker import SOFT
from .._algorithms.problem import Triplets
from .._arrays.batching import PerMember, concatenate
from .._arrays.contract import Array, Host
from .._arrays.orthogonalise import orthonormal_basis
from .._arrays.workspace import Workspace
from .._engine.driver import solve
from .._engine.options import Options
from .._engine.thresholding.forward import deflated, thresholding_options
from .._engine.thresholding.runs import runs_of
from .._engine.warm_start import WarmStart
from .._intake.inputs import Input, moved
from .._intake.scaling import Norms
from .._results.reporting import Progress
from .observations import Observations
from .pursuit import Pursuit, clip

_SMALL_PROBLEM, _ROUGH_TOL = 10_000, 1e-5
# ‖A‖₂ only sets the first penalty.
_NORM_TOL = 1e-3
# Lin, Chen and Ma's first penalty, times ‖A‖₂. Its threshold keeps the largest value.
_FIRST_PENALTY = 1.25
# Once 1/μ is this many times under `tol`·‖A‖₂, the clip alone keeps the residual under `tol`.
_LAST_PENALTY = 1e4
# A step's error stays a tenth of the final residual, and never looser than this.
_STEP_SHARE, _LOOSEST_STEP = 0.1, 1e-4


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
    frobenius = np.sqrt(work.read(work.backend.squared_frobenius(data.entries))[0])
    # With rtol = 1, θ is ‖A‖₂.
    options = Options({"rtol": np.ones(size)}, tol=_NORM_TOL, needs_vectors=False)
    top = solve(_as_input(work, data.entries, frobenius), options, request.seed)
    spectral = top.unscaled(top.solution.cut.level)
    # Any positive numbers will do for a zero matrix.
    spectral, scale = (np.where(norm > 0, norm, 1) for norm in (spectral, frobenius))

    weight = 1 / np.sqrt(data.share_observed * m) if request.weight is None else request.weight
    mu = _FIRST_PENALTY / spectral if request.mu is None else np.ldexp(request.mu, -data.exponents)
    rho = float(request.rho or _default_growth(data, request.tol))
    greatest_mu = np.maximum(mu, _LAST_PENALTY / (request.tol * spectral))
    # The multiplier starts as the largest multiple of A that is dual feasible.
    start = 1 / (mu * np.maximum(spectral, data.largest / weight))
    pursuit = Pursuit(work, data.entries, frobenius, data.observed, start)

    options = _step_options(work, request)
    for iteration in range(1, request.max_iter + 1):
        W, options = (
            _as_input(work, pursuit.W, pursuit.norm),
            replace(options, levels={"threshold": 1 / mu}),
        )
        left, right, ranks, vectors = _threshold(work, W, options, request.seed + iteration)
        options = replace(options, warm_start=vectors)
        limit, next_mu = weight / mu, np.minimum(rho * mu, greatest_mu)
        residuals = pursuit.advance(left, right, limit, mu / next_mu) / scale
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
    tol = min(max(_STEP_SHARE * request.tol, finest_tol(work)), _LOOSEST_STEP)
    options = thresholding_options(np.zeros(0), request.method, tol)
    if request.method == "sblarank":
        # The paper's choice for video: blocks of ten, and no power steps.
        return replace(options, power_iterations=0, keeps_basis=True)
    return options


def _as_input(work: Workspace, stack: Array, frobenius: Host) -> Input:
    return Input(stack, (stack.shape[0],), work.backend, work.backend, Norms.of(frobenius))


def _threshold(
    work: Workspace, source: Input, options: Options, seed: int
) -> tuple[Array, Array, Host, WarmStart | None]:
    """Return two thin factors of the thresholded stack, its ranks, and the next warm start."""
    tau, outcome = options.levels["threshold"], deflated(source, options, seed)
    if outcome is not None:
        kept = outcome.triplets()
        return *_shrunk(work, kept, tau, options.keeps_basis), kept.count, outcome.warm_start()

    parts = []
    for run in runs_of(source, work):
        shrinker, _ = run.shrinker(source.norms[run.members], tau[run.members], options.tol, SOFT)
        left, right = shrinker.factors(run.tall)
        parts.append(_Factors(left.mT, right, shrinker.ranks()))
    joined = concatenate(work, parts)
    return joined.left.mT, joined.right, joined.ranks, None


def _shrunk(work: Workspace, kept: Triplets, levels: Host, entrywise: bool) -> tuple[Array, Array]:
    """Return two thin factors of the thresholded matrix."""
    U, S, Vh = work.adjoint(kept.left), work.upload(kept.values), kept.right
    tau = work.upload(levels)[:, None, None]
    if not entrywise or S.shape[1] == 0:
        # Padding has zero vectors, so its negative excess does no harm.
        return U, (S[:, :, None] - tau) * Vh
    # The paper's shrink′: W ≈ Q L Pᴴ with L triangular, whose entries are soft-thresholded.
    rows = S[:, :, None] * Vh
    basis = orthonormal_basis(work, rows)
    lower = work.inner(rows, basis)
    return U, (lower - clip(work, lower, tau)) @ basis
