"""From checked arguments to a result: pose the problem, run a method chunk by chunk, report."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from .._algorithms.direct.route import direct
from .._algorithms.krylov.deflation import deflation
from .._algorithms.paper import blarank
from .._algorithms.problem import Problem, Solution, default_tol
from .._algorithms.routing import deflate_if_cheaper
from .._algorithms.rules import Rule
from .._arrays.batching import concatenate
from .._arrays.contract import Array, Csr, Host, Products
from .._intake.inputs import Input, moved, working_on
from .._intake.panels.intake import InPanels
from .._intake.panels.operator import Panelled
from .._intake.scaling import Norms, ScaledInput, frobenius_norms, scale
from .._operators import Operator, PassCounter
from .._results.low_rank import LowRank
from .._results.reporting import Progress
from .options import PAPER_METHODS, Options
from .packaging import empty_result, package
from .warm_start import first_guess

# Any θ this many times the measured norm keeps nothing, and a larger one could overflow.
_FAR_ABOVE = 2.0**24
# Looser vectors would leave more in the remainder than the certificate allows.
_LOOSEST_TOL = 1e-3

Outcome = TypeVar("Outcome", Solution, Solution | None)


def decompose(source: Input, options: Options, seed: int) -> LowRank:
    with source.home.activate(), working_on(source.holder):
        if 0 in source.shape:
            return empty_result(source, options, source.workspace())
        job = _Job(source, options, seed, None)
        return job.result([job.solve(chunk, job.any_route) for chunk in source.chunks()])


def decompose_unless_direct(
    source: Input, options: Options, seed: int, norms: Norms, budget: float
) -> LowRank | None:
    """Return None if the caller's own direct route, which takes ``budget``, is the better one."""
    with working_on(source.holder):
        job, chunks = _Job(source, options, seed, norms), source.chunks()
        tried = [job.solve(chunk, partial(job.iterate, budget=budget)) for chunk in chunks]
        if not any(tried):
            return None
        return job.result(
            [
                solution or job.solve(chunk, lambda problem, _: direct(problem))
                for solution, chunk in zip(tried, chunks, strict=True)
            ]
        )


class _Job:
    """One call. Each chunk goes to the working device, and its solution back to the holder."""

    _operator: Operator
    """That of the latest chunk."""

    def __init__(self, source: Input, options: Options, seed: int, norms: Norms | None) -> None:
        self._source, self._options = source, options
        self._held = held = source.workspace(seed)
        size, m, n = source.shape
        if norms is None and not isinstance(source.matrix, Csr | Products | InPanels):
            norms, _ = frobenius_norms(held, source.matrix, source.batch_shape)
        self._norms = norms
        self._passes = PassCounter.start(size)
        self._reporter = _Reporter(options, self._passes)
        self._exponents = np.zeros(size, dtype=np.int64)
        # The certified methods keep their basis on the short side.
        self._flip = m < n and options.method not in PAPER_METHODS
        self._guess = first_guess(source, options.warm_start, held, self._flip)
        self._work = held.on(source.backend)

    def solve(self, chunk: slice, route: Callable[[Problem, Array | None], Outcome]) -> Outcome:
        holder, backend = self._source.holder, self._source.backend
        with backend.activate():
            scaled = self._scaled(chunk)
            self._exponents[chunk], self._operator = scaled.exponents, scaled.operator
            levels = self._options.levels[chunk]
            problem = _pose(scaled, self._options, levels, self._flip, self._reporter)
            guess = self._guess
            guess = None if guess is None else moved(guess[chunk, ...], holder, backend)
            solution = route(problem, guess)
        if solution is None or holder is backend:
            return solution
        found = solution.triplets
        left, right, spare = (
            moved(rows, backend, holder) for rows in (found.left, found.right, solution.spare)
        )
        return replace(solution, triplets=replace(found, left=left, right=right), spare=spare)

    def iterate(
        self, problem: Problem, guess: Array | None, budget: float | None = None
    ) -> Solution | None:
        """Run the method asked for, unless that is or comes down to the direct route."""
        options = self._options
        if options.method in PAPER_METHODS:
            stabilised = options.method == "sblarank"
            return blarank(problem, int(options.power_iterations), stabilised, options.keeps_basis)
        if options.method == "auto":
            return deflate_if_cheaper(problem, guess, budget)
        return deflation(problem, guess) if options.method == "deflation" else None

    def any_route(self, problem: Problem, guess: Array | None) -> Solution:
        return self.iterate(problem, guess) or direct(problem)

    def result(self, solutions: list[Solution]) -> LowRank:
        solution = concatenate(self._held, solutions)
        solutions.clear()
        self._reporter("done", solution.triplets.count)
        return package(
            self._source,
            self._options,
            self._held,
            solution,
            self._flip,
            self._exponents,
            self._operator,
            self._passes.totals,
        )

    def _scaled(self, chunk: slice) -> ScaledInput:
        work, passes = self._work, self._passes.select(np.arange(chunk.start, chunk.stop))
        if isinstance(matrix := self._source.matrix, InPanels):
            return Panelled(work, matrix.store, matrix.locate, matrix.budget, passes).scale()
        return scale(self._source.part(chunk), work, passes, self._norms and self._norms[chunk])


class _Reporter:
    def __init__(self, options: Options, passes: PassCounter) -> None:
        self._progress, self._passes = options.progress, passes

    def __call__(self, stage: str, ranks: Host) -> None:
        if self._progress is not None:
            self._progress(Progress(stage, int(ranks.max()), int(self._passes.totals.max())))


def _pose(
    scaled: ScaledInput, options: Options, levels: Host, flip: bool, reporter: _Reporter
) -> Problem:
    operator, work = scaled.operator, scaled.operator.work
    size, m, n = operator.shape
    offset = zeros = np.zeros(size)
    frobenius = scaled.frobenius
    if options.center:
        operator, offset = scaled.centre(operator)
        # The second term allows for cancellation in the first.
        frobenius = np.sqrt(np.maximum(frobenius**2 - offset**2, 0) + 4 * work.eps * frobenius**2)

    threshold = np.minimum(np.ldexp(levels, scaled.exponents), _FAR_ABOVE * scaled.frobenius)
    energy = np.full(size, np.inf)
    if options.rule == "energy":
        total = _total_energy(scaled, operator, offset)
        # No sum of rounded squares can be relied on to reach the whole.
        energy, frobenius = np.where(levels < 1, levels * total, np.inf), np.sqrt(total)
    rank, cap = (min(m, n, m if k is None else int(k)) for k in (options.rank, options.max_rank))
    rule = Rule(
        threshold=threshold if options.rule == "threshold" else zeros,
        rtol=levels if options.rule == "rtol" else zeros,
        energy=energy,
        rank=rank,
        cap=cap,
        known_rank=min(rank, cap) if options.rule == "rank" else 0,
        is_threshold=options.rule in ("threshold", "rtol"),
        eps=work.eps,
    )
    tol, shrinkage_tol = default_tol(work), None
    if options.is_for_shrinkage:
        shrinkage_tol = options.tol
        tol = max(tol, shrinkage_tol or 0)
    elif options.tol is not None:
        tol = float(options.tol)
    return Problem(
        # A matrix in panels is tall already.
        operator=operator.transposed() if flip and m < n else operator,
        rule=rule,
        offset=offset,
        frobenius=frobenius,
        needs_vectors=options.needs_vectors,
        tol=min(tol, _LOOSEST_TOL),
        shrinkage_tol=shrinkage_tol,
        block_size=None if options.block_size is None else int(options.block_size),
        report=reporter,
    )


def _total_energy(scaled: ScaledInput, operator: Operator, offset: Host) -> Host:
    if scaled.entries is not None:
        total: Host = scaled.entries.squared_norm() - offset**2
        # Under large means that difference cancels, and only the slow way is right.
        if (operator.work.eps * offset**2 <= 1e-6 * total).all():
            return total
    return operator.squared_norm()
