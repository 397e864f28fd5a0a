"""Running a kernel on the arrays and the threads of one library."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from blarank_gpu._arrays.contract import Array, Host
from blarank_gpu._arrays.kernels import Border

from .._crews import ALONE, Crew, on_loan
from .extension import Extension

# Waking a thread takes about as long as this many multiplications.
_WORTH_A_THREAD = 2**18


@dataclass(frozen=True, eq=False)
class HostLibrary:
    view: Callable[[Array], Host]
    """Shows the library's array as NumPy's, without a copy."""
    empty: Callable[[tuple[int, ...], np.dtype[Any]], Array]
    crew: Callable[[], Crew]


class Launcher:
    def __init__(self, extension: Extension, library: HostLibrary) -> None:
        self.extension = extension
        self.view, self.empty, self._crew = library.view, library.empty, library.crew

    def run(
        self,
        kernel: str,
        option: int,
        multiplications: int,
        *operands: Host | None,
        most_threads: int = sys.maxsize,
    ) -> None:
        """`SIGNATURES` in c/module.c lists the operands of each kernel."""
        worthwhile = min(multiplications // _WORTH_A_THREAD, most_threads)
        # What was unpacked from a message may start at any byte. Results are ours, and never do.
        aligned = tuple([x if x is None or x.flags.aligned else x.copy() for x in operands])
        run, instruction_set = self.extension.run, self.extension.instruction_set
        if worthwhile <= 1:
            run(kernel, option, instruction_set, ALONE, aligned)
            return
        crew = self._crew()
        with on_loan(crew._replace(threads=min(worthwhile, crew.threads))) as team:
            run(kernel, option, instruction_set, team, aligned)

    def bordered(self, rows: Host, border: Border | None) -> tuple[Array, list[Host | None]]:
        """Return an array for the border's column of a result, and the border's three operands."""
        if border is None:
            return None, [None, None, None]
        out = self.empty((*rows.shape[:2], 1), rows.dtype)
        return out, [self.view(part) for part in (border.of_rows, border.of_matrix, out)]

    def padded_width(self, rows: Host) -> int:
        """How many real multiplications each entry of A meets. A narrow block wastes lanes."""
        parts = 2 if rows.dtype.kind == "c" else 1
        lanes = self.extension.vector_bytes * parts // rows.itemsize
        return int(max(rows.shape[1] * parts, lanes) * parts)
