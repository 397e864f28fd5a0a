"""Solving a measured input: pose each chunk, run the method on it, and join the solutions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from .._arrays.batching import concatenate
from .._arrays.contract import Array, Host, Products
from .._arrays.workspace import Workspace
from .._dense.route import direct
from .._intake.inputs import Input, moved
from .._krylov.deflation import deflation
from .._krylov.routing import deflate_if_cheaper
from .._operators import Operator, PassCounter
from .._paper.blarank import blarank
from .._problem.problem import Problem, Solution, Triplets
from .._problem.whiteness import is_not_white
from .._results.reporting import Progress
from .options import PAPER_METHODS, Options
from .posing import is_transposed, pose
from .warm_start import WarmStart

Answer = TypeVar("Answer", Solution, Solution | None)


@dataclass(frozen=True)
class Outcome:
    """The whole batch's solution on the holder, with what it takes to undo the posing."""

    source: Input
    options: Options
    work: Workspace
    solution: Solution
    operator: Operator
    """That of the last chunk, before it was centred or turned."""
    exponents: Host
    squared_norms: Host
    """As in `Problem`, and in its scale."""
    passes: Host
    is_blurred: Host
    """Whether large means cost accuracy, and could not be subtracted from the entries."""
    is_not_white: Host
    """Whether the noise that was estimated is not as the estimate assumes."""

    def unscaled(self, numbers: Host) -> Host:
        """Take a number, or a row of them, for each member back to the caller's scale."""
        restored: Host = np.ldexp(numbers.T, -self.exponents).T
        return restored

    def triplets(self) -> Triplets:
        """Return the triplets in the caller's scale and orientation."""
        found = self.solution.triplets
        if found.values.shape[1] > found.count.max():
            # A member was padded to another's rank, which then fell in a later round.
            found = found.first(self.work, found.count)
        found = replace(found, values=self.unscaled(found.values))
        return found.transposed(self.work) if is_transposed(self.operator, self.options) else found

    def warm_start(self) -> WarmStart:
        blocks = (self.solution.triplets.right, self.spare())
        return WarmStart(tuple(map(self.source.deliver, blocks)))

    def spare(self) -> Array:
        # A copy, as a view would keep a whole basis alive.
        return self.work.xp.astype(self.solution.spare, self.work.dtype, copy=True)


def solve(source: Input, options: Options, seed: int) -> Outcome:
    """Like all of the engine, this runs inside `working_on` the holder."""
    job = _Job(source, options, seed)
    return job.outcome([job.solve(chunk, job.any_route) for chunk in source.chunks()])


def solve_unless_direct(
    source: Input, options: Options, seed: int, budget: float
) -> Outcome | None:
    """Return None if the caller's own direct route, which takes ``budget``, is the better one."""
    job, chunks = _Job(source, options, seed), source.chunks()
    tried = [job.solve(chunk, partial(job.iterate, budget=budget)) for chunk in chunks]
    if not any(tried):
        return None
    return job.outcome(
        [
            solution or job.solve(chunk, lambda problem, _: direct(problem))
            for solution, chunk in zip(tried, chunks, strict=True)
        ]
    )


class _Job:
    """One call. Each chunk goes to the working device, and its solution back to the holder."""

    _operator: Operator

    def __init__(self, source: Input, options: Options, seed: int) -> None:
        self._source, self._options = source, options
        self._held = held = source.workspace(seed)
        self._passes = PassCounter.start(source.shape[0])
        self._exponents = np.zeros(source.shape[0], dtype=np.int64)
        self._squared_norms = np.zeros(source.shape[0])
        self._is_blurred, self._is_not_white = np.zeros((2, source.shape[0]), dtype=bool)
        self._guess = options.warm_start.rows_for(source, held) if options.warm_start else None
        self._work = held.on(source.backend)

    def solve(self, chunk: slice, route: Callable[[Problem, Array | None], Answer]) -> Answer:
        holder, backend = self._source.holder, self._source.backend
        with backend.activate():
            guess = self._guess
            guess = None if guess is None else moved(guess[chunk, ...], holder, backend)
            solution = route(problem := self._posed(chunk), guess)
            if solution is not None and self._options.center:
                is_blurred = problem.is_blurred_by_means(solution)
                if isinstance(self._source.matrix, Products):
                    self._is_blurred[chunk] = is_blurred
                elif is_blurred.any():
                    del solution
                    solution = route(problem := self._posed(chunk, blurred=problem), guess)
            if solution is not None and self._options.estimates_noise:
                self._is_not_white[chunk] = is_not_white(problem, solution)
        if solution is None or holder is backend:
            return solution
        found = solution.triplets
        left, right, spare = (
            moved(rows, backend, holder) for rows in (found.left, found.right, solution.spare)
        )
        return replace(solution, triplets=replace(found, left=left, right=right), spare=spare)

    def _posed(self, chunk: slice, blurred: Problem | None = None) -> Problem:
        """Pose anew a problem that its means have ``blurred``, with those off the entries."""
        passes = self._passes.select(np.arange(chunk.start, chunk.stop))
        scaled = self._source.scaled(chunk, self._work, passes, less_means=blurred is not None)
        self._exponents[chunk], self._operator = scaled.exponents, scaled.operator
        problem = pose(scaled, self._options, self._source.shape, chunk, self._report, blurred)
        self._squared_norms[chunk] = problem.squared_norm
        return problem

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

    def outcome(self, solutions: list[Solution]) -> Outcome:
        solution = concatenate(self._held, solutions)
        solutions.clear()
        self._report("done", solution.triplets.count)
        return Outcome(
            self._source,
            self._options,
            self._held,
            solution,
            self._operator,
            self._exponents,
            self._squared_norms,
            self._passes.totals,
            self._is_blurred,
            self._is_not_white,
        )

    def _report(self, stage: str, ranks: Host) -> None:
        if (progress := self._options.progress) is not None:
            progress(Progress(stage, int(ranks.max()), int(self._passes.totals.max())))
