"""The block from which each round's search starts, and its width."""

import math
from dataclasses import dataclass

from .._arrays.batching import take
from .._arrays.contract import Array, Host
from .._arrays.workspace import Workspace
from .._operators import Operator
from .._problem.problem import Problem
from .locking import Locked

# A block should fit the space this many times, or a search from it has no room to converge.
_GUESSES_IN_SPACE, _BLOCKS_IN_SPACE = 5, 6


@dataclass
class Start:
    block: Array
    width: int
    """That of a block without a guess in it."""
    is_warm: bool = False

    @classmethod
    def first(cls, problem: Problem, guess: Array | None) -> "Start":
        work, n = problem.work, problem.operator.shape[2]
        width = first_width(problem.operator, problem.block_size)
        if guess is None or _GUESSES_IN_SPACE * guess.shape[1] > n:
            return cls(work.gaussian(problem.size, width, n), width)
        # One random row sees A even if the guess cannot.
        return cls(_filled(work, guess, max(width, guess.shape[1] + 1)), width, is_warm=True)

    def following(
        self, problem: Problem, locked: Locked, missed: Host, witness: Array, members: Host
    ) -> "Start":
        """Go on from the ``witness`` of what these ``members`` of the last round ``missed``."""
        room = problem.operator.shape[2] - locked.triplets.right.shape[1]
        wanted = problem.work.whole_vectors(int(missed[members].max()))
        width = max(self.width, min(wanted, room // _BLOCKS_IN_SPACE))
        return Start(_filled(problem.work, take(problem.work, witness, members), width), width)


def first_width(operator: Operator, block_size: int | None) -> int:
    if block_size is not None:
        return block_size
    model, (size, _, n) = operator.work.model, operator.shape
    # A batch's basis should hold four blocks before its eigenproblems start to loop.
    widest = model.largest_batched_eigh / 4 if size > 1 else math.inf
    # A narrow matrix gets a narrow block: the checks, not the products, are its main cost.
    return int(min(operator.block_width, widest, max(n // 16, min(4, n // 4), 1)))


def _filled(work: Workspace, rows: Array, width: int) -> Array:
    """Make a block of this width from ``rows``: mix them if too many, add noise if too few."""
    size, given, length = rows.shape
    if given > width:
        return work.gaussian(size, width, given) @ rows
    return work.xp.concat([rows, work.gaussian(size, width - given, length)], axis=1)
