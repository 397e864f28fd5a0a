"""What robust PCA asks of the engine: spectral norms, and one thresholding in each iteration."""

from dataclasses import replace

import numpy as np

from .._arrays.contract import Array, Host
from .._arrays.orthogonalise import orthonormal_basis
from .._arrays.workspace import Workspace
from .._dense.shrinkage import Attempt, Shrinkage, ShrinkRule
from .._engine.driver import goes_direct, solve, solve_unless_direct
from .._engine.options import Options
from .._engine.thresholding import thresholding_options
from .._engine.warm_start import WarmStart
from .._intake.inputs import Input
from .._intake.scaling import Norms
from .._problem.problem import Triplets
from .pursuit import Factored, Pursuit, clip


def spectral_norms(work: Workspace, stack: Array, tol: float, seed: int) -> Host:
    """Return upper bounds within a few times ``tol``."""
    source = Input(stack, (stack.shape[0],), work.backend, work.backend).measured()
    outcome = solve(source, Options({}, rank=1, tol=tol, needs_vectors=False), seed)
    found = outcome.solution
    largest = found.triplets.values.max(axis=1, initial=0)
    upper = np.where(found.stalled, np.hypot(largest, found.bound), largest * (1 + 2 * tol))
    return outcome.unscaled(upper + found.floor)


class Thresholder:
    """Each call starts from the vectors of the last."""

    def __init__(self, method: str, seed: int) -> None:
        self._method, self._seed = method, seed
        self._start: WarmStart | None = None

    def __call__(self, pursuit: Pursuit, tau: Host, tol: float, may_be_last: bool) -> Factored:
        work, W, self._seed = pursuit.work, pursuit.W, self._seed + 1
        source = Input(W, (W.shape[0],), work.backend, work.backend, Norms.of(pursuit.norm))
        options = thresholding_options(tau, self._method, tol, warm_start=self._start)
        if self._method == "sblarank":
            # The paper's choice for video: blocks of ten, and no power steps.
            options = replace(options, power_iterations=0, keeps_basis=True)
        is_direct = goes_direct(source, self._method)
        outcome = None if is_direct else solve_unless_direct(source, options, self._seed)
        self._start = outcome.warm_start() if outcome else None
        if outcome is not None:
            kept = outcome.triplets()
            return Factored(*_shrunk(work, kept, tau, options.keeps_basis), kept.count)

        def of_run(work: Workspace, W: Array, tau: Array) -> Shrinkage:
            attempt = Attempt(work, W, tau, ShrinkRule(), tol)
            attempt.redo_inaccurate()
            return attempt.shrinkage

        found = Shrinkage(*source.over_runs(of_run, work.backend.from_host(tau[:, None, None])))
        ranks, multiply = found.ranks(work), work.backend.multiply
        k = max(int(ranks.max()), 1)
        leading = found.vectors[:, :, :k]
        gained = found.gains[:, :k, :] * work.adjoint(leading)
        if 2 * k > W.shape[2] and not may_be_last:
            return Factored(None, multiply(leading, gained), ranks)
        return Factored(multiply(W, leading), gained, ranks)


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
