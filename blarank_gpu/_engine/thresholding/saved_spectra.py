"""The numbers that the closed form keeps for its backward pass."""

from dataclasses import dataclass

import numpy as np

from ..._arrays.contract import Array, Host
from ..._arrays.workspace import Workspace
from ..._dense.shrinker import Shrinker


@dataclass(frozen=True)
class SavedSpectra:
    """A row for each member: the caller's level, a binary shift, and τ and the values after it.

    It is one array, so that autograd can save and map it, and stays on the host, so that the
    backward pass waits for nothing.
    """

    numbers: Host

    @classmethod
    def empty(cls, size: int, order: int) -> "SavedSpectra":
        return cls(np.empty((size, 3 + order), order="F"))

    def record(
        self, members: slice, levels: Host | float, shifts: Host | int, shrinker: Shrinker
    ) -> None:
        rows = self.numbers[members]
        rows[:, 0], rows[:, 1] = levels, shifts
        rows[:, 2:3], rows[:, 3:] = shrinker.tau, shrinker.values

    def levels(self, members: slice) -> Host:
        return self.numbers[members, 0]

    def shifts(self, members: slice) -> Host:
        return self.numbers[members, 1].astype(np.int64)

    def shrinker(
        self, members: slice, work: Workspace, vectors: Array, is_transposed: bool, is_hard: bool
    ) -> Shrinker:
        rows = self.numbers[members]
        return Shrinker(work, rows[:, 3:], rows[:, 2:3], vectors, is_transposed, is_hard)
