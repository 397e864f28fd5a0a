"""Singular value thresholding on any backend, and its derivative."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._algorithms.problem import Triplets
from .._algorithms.shrinkage_gradient import pull_back
from .._arguments import Options, check_tol, per_matrix, seed_for
from .._contract import Array, Host
from .._driver import decompose
from .._inputs import Input, take_in
from .._operators import Dense, PassCounter, Scaled
from .._result import LowRank
from .._workspace import Workspace

# A norm within this power of two of 1 is safe to work with as it is.
_HARMLESS_EXPONENT = 12


@dataclass(frozen=True)
class Settings:
    """The keyword arguments of `svt`."""

    method: str = "auto"
    tol: float | None = None
    block_size: int | None = None
    warm_start: LowRank | None = None
    device: Any = None
    backend: str | None = None
    rng: Any = None
    remember: Callable[[LowRank], None] | None = None
    """Given the factors, as plain arrays even inside a function transform."""


def finest_tol(work: Workspace) -> float:
    return 1e-5 if work.is_single else 1e-10


def thresholding_options(levels: Host, method: str, tol: float) -> Options:
    """The options under which the thresholded matrix, not just its values, meets ``tol``."""
    return Options(
        "threshold",
        levels,
        method=method,
        tol=tol,
        # The result is linear in the vectors' errors, where the values are quadratic in them.
        # Their estimates assume the worst spectrum, and prove over ten times too large.
        remainder_tol=(10 * tol) ** 2,
        # Whatever lies under the floor changes the result by no more than rounding does.
        warns_of_floor=False,
    )


def factors_above(A: Any, tau: Any, settings: Settings) -> tuple[LowRank, Host]:
    """Return the triplets above τ, accurate enough to threshold with, and τ for each matrix."""
    source = take_in(A, settings.device, settings.backend)
    levels = per_matrix("tau", tau, source.batch_shape)
    check_tol(settings.tol)
    tol = finest_tol(_workspace(source)) if settings.tol is None else float(settings.tol)
    options = replace(
        thresholding_options(levels, settings.method, tol),
        block_size=settings.block_size,
        warm_start=settings.warm_start,
    )
    factors = decompose(source, options, seed_for(source, settings.rng))
    if settings.remember is not None:
        settings.remember(factors)
    return factors, levels


def shrunk(factors: LowRank, levels: Host, like: Any) -> Array:
    """Return U (S − τ) Vh, in the floating-point dtype of ``like`` if it has one."""
    left, right = (take_in(factor, None, None) for factor in (factors.U, factors.Vh))
    work, (size, _, rank) = _workspace(left), left.shape
    with work.backend.activate():
        values = work.xp.reshape(factors.S, (size, 1, rank))
        tau = work.upload(np.minimum(levels, np.finfo(work.host_dtype).max))[:, None, None]
        excess = work.xp.where(values > tau, values - tau, work.xp.zeros_like(values))
        return work.backend.in_dtype_of(left.deliver((left.matrix * excess) @ right.matrix), like)


def gradient_of_tau(upstream: Any, U: Any, Vh: Any) -> Array:
    """Return −Re tr(UᴴGV) for each matrix."""
    G, left, right = (take_in(array, None, None) for array in (upstream, U, Vh))
    work, xp = _workspace(left), left.backend.xp
    with work.backend.activate():
        on_left = work.adjoint(left.matrix) @ xp.astype(G.matrix, work.dtype, copy=False)
        return left.deliver(-xp.sum(work.real(on_left * work.conj(right.matrix)), axis=(1, 2)))


def gradient_of_matrix(upstream: Any, A: Any, tau: Any, U: Any, S: Any, Vh: Any) -> Array:
    """Return the gradient for a dense A, given the factors of the forward pass."""
    source, left, right = (take_in(array, None, None) for array in (A, U, Vh))
    work, xp = _workspace(source), source.backend.xp
    (size, m, n), rank = source.shape, S.shape[-1]
    levels = per_matrix("tau", tau, source.batch_shape)
    with work.backend.activate(), np.errstate(all="ignore"):
        G = xp.astype(take_in(upstream, None, None).matrix, work.dtype, copy=False)
        if rank == 0:
            gradient = work.zeros(size, m, n)
        else:
            (values,) = work.read(xp.reshape(S, (size, rank)))
            # Scaling A and τ together leaves the derivative as it is.
            exponents = -np.frexp(values[:, 0])[1].astype(np.int64)
            exponents[np.abs(exponents) <= _HARMLESS_EXPONENT] = 0
            dense = Dense(work, source.matrix, PassCounter.start(size))
            operator = Scaled.by_exponents(dense, exponents)
            values, tau = np.ldexp(values, exponents[:, None]), np.ldexp(levels, exponents)
            kept = Triplets(work.adjoint(left.matrix), values, right.matrix, np.full(size, rank))
            gradient = pull_back(operator, kept, tau, G)
        if (levels == 0).any():
            # At τ = 0 the map is the identity, in the null space too.
            gradient = xp.where(work.backend.from_host(levels == 0)[:, None, None], G, gradient)
        return source.deliver(gradient)


def _workspace(source: Input) -> Workspace:
    return Workspace(source.backend, source.matrix.dtype, seed=0)
