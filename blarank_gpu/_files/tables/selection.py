"""The value of ``--columns``."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from ..catalogue import listing
from .cells import clean

_RANGE = re.compile(r"(\d+)(?:([-:])(\d*))?")


@dataclass(frozen=True)
class Selection:
    """Positions, counted from 0."""

    kept: list[int]
    dropped: set[int]

    @classmethod
    def parse(cls, text: str, names: list[str], width: int) -> "Selection":
        """Items are names, numbers from 1 or ranges of them. A leading minus drops one."""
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


def _positions(item: str, names: list[str], width: int) -> list[int]:
    for spelling in (str, str.casefold):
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
