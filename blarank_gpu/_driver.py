"""From checked arguments to a result: pose the problem, run a method chunk by chunk, report."""

import math

import numpy as np

from ._algorithms.deflation import auto, deflation
from ._algorithms.direct import direct
from ._algorithms.paper import blarank
from ._algorithms.problem import Problem, Solution
from ._algorithms.rules import Rule
from ._arguments import PAPER_METHODS, Options
from ._batching import concatenate, take
from ._contract import Array, Host
from ._inputs import Input
from ._operators import Operator, PassCounter
from ._packaging import empty_result, package
from ._panels.intake import InPanels
from ._panels.operator import Panelled
from ._reporting import Progress
from ._result import LowRank
from ._scaling import ScaledInput, scale
from ._warm_start import first_guess
from ._workspace import Workspace

# Any θ this many times the measured norm keeps nothing, and a larger one could overflow.
_FAR_ABOVE = 2.0**24
# Looser vectors would leave more in the remainder than the certificate allows.
_LOOSEST_TOL = 1e-3
# On a CPU, batching pays up to about this size; larger matrices run one after another.
_CHUNK_BYTES = 2**26
# At full rank, the work on a chunk takes up to this many times its own memory.
_WORKING_COPIES = 16


def decompose(source: Input, options: Options, seed: int) -> LowRank:
    work = Workspace(source.backend, source.matrix.dtype, seed)
    size, m, n = source.shape
    # The caller's NumPy error mode must not turn a harmless underflow into an exception.
    with source.backend.activate(), np.errstate(all="ignore"):
        if 0 in source.shape:
            return empty_result(source, options, work)
        passes = PassCounter.start(size)
        reporter = _Reporter(options, passes)
        if isinstance(matrix := source.matrix, InPanels):
            scaled = Panelled(work, matrix.store, matrix.locate, matrix.budget, passes).scale()
        else:
            scaled = scale(source, work, passes)
        # The certified methods keep their basis on the short side.
        flip = m < n and options.method not in PAPER_METHODS
        problem = _pose(scaled, options, flip, reporter)
        guess = first_guess(source, options.warm_start, work, flip)

        solution = _solve_in_chunks(problem, options, guess)
        reporter("done", solution.triplets.count)
        return package(source, options, work, solution, flip, scaled, passes.totals)


def _solve_in_chunks(problem: Problem, options: Options, guess: Array | None) -> Solution:
    """Cut a batch into even runs of members that fit memory."""
    work, (size, m, n) = problem.work, problem.operator.shape
    member_bytes = m * n * work.itemsize
    if size == 1 or size * member_bytes <= _CHUNK_BYTES:
        return _solve(problem, options, guess)
    free = work.backend.free_bytes()
    limit = _CHUNK_BYTES if free is None else free // _WORKING_COPIES
    parts = []
    for members in np.array_split(np.arange(size), math.ceil(size / max(1, limit // member_bytes))):
        chunk_guess = None if guess is None else take(work, guess, members)
        parts.append(_solve(problem.select(work, members), options, chunk_guess))
    return concatenate(work, parts)


class _Reporter:
    def __init__(self, options: Options, passes: PassCounter) -> None:
        self._progress, self._passes = options.progress, passes

    def __call__(self, stage: str, ranks: Host) -> None:
        if self._progress is not None:
            self._progress(Progress(stage, int(ranks.max()), int(self._passes.totals.max())))


def _solve(problem: Problem, options: Options, guess: Array | None) -> Solution:
    if options.method in PAPER_METHODS:
        stabilised = options.method == "sblarank"
        return blarank(problem, int(options.power_iterations), stabilised, options.keeps_basis)
    if options.method == "direct":
        return direct(problem)
    return (auto if options.method == "auto" else deflation)(problem, guess)


def _pose(scaled: ScaledInput, options: Options, flip: bool, reporter: _Reporter) -> Problem:
    operator, work = scaled.operator, scaled.operator.work
    size, m, n = operator.shape
    offset = zeros = np.zeros(size)
    if options.center:
        operator, offset = scaled.centre(operator)

    levels = options.levels
    threshold = np.minimum(np.ldexp(levels, scaled.exponents), _FAR_ABOVE * scaled.frobenius)
    energy = np.full(size, np.inf)
    if options.rule == "energy":
        # No sum of rounded squares can be relied on to reach the whole.
        energy = np.where(levels < 1, levels * _total_energy(scaled, operator, offset), np.inf)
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
    tol = (1e-4 if work.is_single else 1e-6) if options.tol is None else float(options.tol)
    return Problem(
        # A matrix in panels is tall already.
        operator=operator.transposed() if flip and m < n else operator,
        rule=rule,
        offset=offset,
        tol=min(tol, _LOOSEST_TOL),
        remainder_tol=min(options.remainder_tol or tol, _LOOSEST_TOL),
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
