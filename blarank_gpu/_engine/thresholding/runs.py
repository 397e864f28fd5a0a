"""Visiting a dense stack run by run on the working device, and gathering the results."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._arrays.contract import Array, Backend, Host
from ..._arrays.workspace import Workspace
from ..._dense import spectrum
from ..._dense.shrinkage_goal import ShrinkageGoal
from ..._dense.shrinker import Shrinker, ShrinkRule
from ..._intake.inputs import Input, flat, moved
from ..._intake.scaling import Norms, uncounted
from ..._operators import Operator
from ..._problem.problem import Triplets

# A norm within this power of two of 1 keeps the closed form in range, for upstream gradients of any
# size that training meets. Scaling costs a copy.
HARMLESS_EXPONENT = 20
# The same for conjugate gradients.
_ITERATIVE_EXPONENT = 12


@dataclass(frozen=True)
class Run:
    """Consecutive members on the working device."""

    work: Workspace
    members: slice
    tall: Array
    is_transposed: bool

    def fetch(self, stack: Array, source: Backend) -> Array:
        """Bring over this run's part of an array that has the whole batch."""
        is_whole = self.tall.shape[0] == stack.shape[0]
        return moved(stack if is_whole else stack[self.members, ...], source, self.work.backend)

    def turned(self, stack: Array) -> Array:
        """Go from the caller's orientation to the tall one, or back."""
        return stack.mT if self.is_transposed else stack

    def triplets(self, home: Backend, U: Array, S: Array, Vh: Array) -> Triplets:
        """Bring over this run's part of the whole batch's factors, for the tall orientation."""
        U, Vh = flat(U, home), flat(Vh, home)
        values = home.to_host(S).astype(np.float64).reshape(U.shape[0], U.shape[2])[self.members]
        left, right = self.work.adjoint(self.fetch(U, home)), self.fetch(Vh, home)
        kept = Triplets(left, values, right, np.count_nonzero(values, axis=1))
        return kept.transposed(self.work) if self.is_transposed else kept

    def scaled(self, shifts: Host) -> Operator:
        return uncounted(self.work, self.tall, shifts)

    def shrinker(
        self, norms: Norms, levels: Host, tol: float | None, rule: ShrinkRule
    ) -> tuple[Shrinker, Host]:
        """Decompose the run times 2**shifts, and return those too."""
        shifts, frobenius, levels = closed_form_scale(norms, levels, rule.is_relative)
        operator = self.scaled(shifts)
        goal = ShrinkageGoal.of(operator, frobenius, levels, tol, rule.is_relative)
        found = spectrum.spectrum(operator, goal)
        shrinker = Shrinker.at(
            self.work, found.values, levels, found.right, self.is_transposed, rule
        )
        return shrinker, shifts


def closed_form_scale(norms: Norms, levels: Host, is_relative: bool) -> tuple[Host, Host, Host]:
    """Return the binary shifts, and ‖A‖_F and the levels after them."""
    shifts = -norms.exponents * (np.abs(norms.exponents) > HARMLESS_EXPONENT)
    return shifts, norms.scaled(shifts), levels if is_relative else np.ldexp(levels, shifts)


def unit_shifts(kept: Triplets) -> Host:
    """Return the binary shifts that bring σ₁ near enough to 1 for conjugate gradients."""
    shifts: Host = -np.frexp(kept.values[:, 0])[1].astype(np.int64)
    shifts[np.abs(shifts) <= _ITERATIVE_EXPONENT] = 0
    return shifts


def chunks_of(source: Input, work: Workspace) -> Iterator[Run]:
    """Yield as many members at a time as the device takes."""
    _, m, n = source.shape
    for chunk in source.chunks():
        stack = source.part(chunk)
        yield Run(work, chunk, stack.mT if m < n else stack, m < n)


def runs_of(source: Input, work: Workspace) -> Iterator[Run]:
    """Like `chunks_of`, in the shorter runs that suit the closed form on a CPU."""
    for chunk in chunks_of(source, work):
        size, first = chunk.tall.shape[0], chunk.members.start
        is_whole = size == 1 or work.backend.kernels.takes_shrinkage(chunk.tall.shape)
        runs = [] if is_whole else spectrum.runs(chunk.scaled(np.zeros(size, dtype=np.int64)))
        if len(runs) < 2:
            yield chunk
            continue
        for run in runs:
            members = slice(first + run.start, first + run.stop)
            yield Run(work, members, chunk.tall[run, ...], chunk.is_transposed)


class Gathered:
    """An array with the whole batch, which the runs fill at its holder."""

    def __init__(self, source: Input) -> None:
        self._source = source
        self.stack: Array = None

    def put(self, run: Run, part: Array) -> None:
        holder, size = self._source.holder, self._source.shape[0]
        part = moved(part, run.work.backend, holder)
        if part.shape[0] == size:
            self.stack = part
            return
        with holder.select():
            if self.stack is None:
                shape = (size, *part.shape[1:])
                self.stack = holder.xp.empty(shape, dtype=part.dtype, device=holder.device)
            self.stack[run.members, ...] = part
