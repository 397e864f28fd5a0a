"""The value of ``--columns``."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby

from ..catalogue import listing
from .cells import clean

_RANGE = re.compile(r"(\d+)(?:([-:])(\d*))?")
_SHORTEST_RANGE = 4


@dataclass(frozen=True)
class Selection:
    """Positions, counted from 0."""

    kept: list[int]
    dropped: set[int]

    @classmethod
    def parse(cls, text: str | None, names: list[str], width: int) -> "Selection":
        """Items are names, numbers from 1 or ranges of them. A leading minus drops one."""
        if text is None:
            return cls([], set())
        kept, dropped = [], set()
        for item in map(clean, [text] if text.removeprefix("-") in names else text.split(",")):
            if item.startswith("-") and item not in names:
                dropped.update(_positions(item[1:], names, width))
            else:
                kept += _positions(item, names, width)
        return cls(list(dict.fromkeys(kept)), dropped)

    def among(self, usual: Iterable[int]) -> list[int]:
        """Return the kept columns. If only drops were given, they come off the ``usual`` ones."""
        columns = [column for column in self.kept or usual if column not in self.dropped]
        if not columns:
            raise ValueError("--columns leaves no column")
        return columns

    def option(self, names: list[str], dropping: Iterable[int] = ()) -> str:
        """Return the ``--columns`` that selects this, less some further columns."""
        dropped = self.dropped.union(dropping)
        if self.kept:
            items = _spelt([column for column in self.kept if column not in dropped], names)
        else:
            items = [f"-{item}" for item in _spelt(sorted(dropped), names)]
        return "--columns=" + ",".join(items)


def _spelt(columns: list[int], names: list[str]) -> list[str]:
    """Return items that mean these columns, with ranges for long runs."""
    taken = {name.removeprefix("-") for name in names}

    def number(column: int) -> str:
        # A name wins over a number, and pandas names columns 0, 1, 2. So the third is then 03.
        text = str(column + 1)
        while text in taken:
            text = "0" + text
        return text

    items = []
    for _, group in groupby(enumerate(columns), lambda pair: pair[1] - pair[0]):
        run = [number(column) for _, column in group]
        items += run if len(run) < _SHORTEST_RANGE else [f"{run[0]}-{run[-1]}"]
    return items


def _positions(item: str, names: list[str], width: int) -> list[int]:
    for spelling in (str, str.casefold, lambda name: name.casefold().removeprefix("#")):
        found = [i for i, name in enumerate(names) if item and spelling(name) == spelling(item)]
        if found:
            return found
    ends = re.split("[-:]", item)
    if len(ends) == 2 and all(end and end in names for end in ends):
        first, last = sorted(map(names.index, ends))
        return list(range(first, last + 1))
    if match := _RANGE.fullmatch(item):
        first = int(match[1])
        last = int(match[3] or width) if match[2] else first
        if 1 <= first <= last <= width:
            return list(range(first - 1, last))
    known = f": {listing([name for name in names if name])}" if any(names) else ", without names"
    raise ValueError(f"--columns: there is no column {item!r}; there are {width}{known}")
