"""Telling a list of a matrix's entries, one to a row, from a table that is the matrix itself.

Two columns of such a list are keys. Each of them repeats, but a pair of them does not.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import chain, islice, pairwise
from math import comb

from .. import Notify
from .cells import is_missing, is_number, rough_values
from .columns import CLOCKS, IDENTIFIERS, UNNAMED, are_labels, trusts_name
from .rows import Row
from .selection import Selection

_KEYS = re.compile(
    r"(?i)(i|j|row|col|column|user|customer|item|movie|product|book|song|artist|source|src|from"
    r"|target|dst|to|doc|document|term|word|gene|cell|barcode)([ _.-]?(id|idx|ind|index|name))?"
)
_VALUES = re.compile(r"(?i)(.*[ _.-])?(rating|score|val|value|v|data|entry|count|weight|stars)s?")
# Seconds since 1970, or their thousandths and so on.
_TIMESTAMP = re.compile(r"[6-9]\d{8}|1\d{9}(\d{3}){0,3}")
_WIDEST, _MOST_ROWS = 10, 50_000
# Real lists name a few entries twice.
_REPEATED_SHARE = 0.1
# Pairs differ by design if chance would have repeated this many, or if this many rise in a row.
_BEYOND_CHANCE = 10

Pair = tuple[float | str, float | str]


def check_for_entries(
    body: list[Row], rest: Iterable[Row], names: Row, span: range, notify: Notify
) -> None:
    """Refuse a sure list of entries, and note a likely one. ``rest`` follows the first rows."""
    if not 3 <= len(span) <= _WIDEST:
        return
    columns = [column for column in span if not _is_incidental(body, names, column)]
    named = [x for x in columns if any(p.fullmatch(names.cell(x)) for p in (_KEYS, IDENTIFIERS))]
    keys = named if len(named) == 2 else columns[:2]
    values = [x for x in columns if x not in keys and not are_labels(body, x)]
    values = [x for x in values if not _is_timestamp(body, x)] or values[:1]
    if not values or not (pairs := _distinct_pairs(body, keys)):
        return
    has_value_name = bool(_VALUES.fullmatch(names.cell(values[0])))
    repeats = [len(set(side)) < len(pairs) for side in zip(*pairs, strict=True)]
    is_sure = keys == named and (
        (len(values) == 1 and all(repeats)) or (len(values) <= 2 and has_value_name)
    )
    if not is_sure:
        if not any(repeats):
            return
        pairs = _distinct_pairs(chain(body, islice(rest, _MOST_ROWS)), keys)
        is_likely, is_sure = _judge(pairs, len(values), any(map(names.cell, keys)))
        if not is_likely:
            return
    finding = (
        "it looks like a list of entries (row, column, value), not a matrix:"
        f" {names.title(keys[0])} and {names.title(keys[1])} give the place of each value in"
        f" {names.title(values[0])}. Pivot it into a table, or save it as .mtx or a sparse .npz"
    )
    if not is_sure:
        notify(f"{finding}; it was read as the table that it is")
        return
    numeric = sorted(x for x in keys + values if not are_labels(body, x))
    option = Selection(numeric, set()).option(names.cells)
    raise ValueError(f"{finding}; to read it as the table that it is, pass {option}")


def _judge(pairs: list[Pair], values: int, has_names: bool) -> tuple[bool, bool]:
    """Tell whether these keys are likely to be those of a list, and whether they are sure to be."""
    if len(pairs) < _BEYOND_CHANCE:
        return False, False
    lefts, rights = (Counter(side) for side in zip(*pairs, strict=True))
    ties = [sum(comb(count, 2) for count in side.values()) for side in (lefts, rights)]
    by_chance = ties[0] * ties[1] / comb(len(pairs), 2)
    is_designed = by_chance >= _BEYOND_CHANCE * (1 + len(pairs) - len(set(pairs)))
    # A full grid is as likely to be a table of months or of an experiment's factors.
    is_sparse = 2 * len(pairs) <= len(lefts) * len(rights)
    if values > 1:
        return is_designed and is_sparse, False
    is_sorted = all(ties) and (_is_sorted(pairs) or _is_sorted([(b, a) for a, b in pairs]))
    if has_names:
        return is_designed or is_sorted, is_designed and is_sparse
    are_positions = all(0 in side or 1 in side for side in (lefts, rights))
    return is_designed or is_sorted, is_designed or (is_sorted and are_positions)


def _is_sorted(pairs: list[Pair]) -> bool:
    """Tell whether the second key rises for as long as the first stays the same."""
    groups = defaultdict(list)
    for left, right in pairs:
        groups[left].append((isinstance(right, str), right))
    rises = [a < b for group in groups.values() for a, b in pairwise(group)]
    is_grouped = sum(a[0] != b[0] for a, b in pairwise(pairs)) < len(groups)
    return is_grouped and len(rises) >= _BEYOND_CHANCE and all(rises)


def _distinct_pairs(rows: Iterable[Row], keys: list[int]) -> list[Pair]:
    """Return the keys of each row, or nothing if they are no keys or too many pairs repeat."""
    pairs, seen = [], set()
    for row in rows:
        left, right = (_key(row.cell(column)) for column in keys)
        if left is None or right is None:
            return []
        pairs.append((left, right))
        seen.add((left, right))
        if len(pairs) - len(seen) > _BEYOND_CHANCE + _REPEATED_SHARE * len(pairs):
            break
    return pairs if len(seen) >= (1 - _REPEATED_SHARE) * len(pairs) else []


def _key(cell: str) -> float | str | None:
    """A key is a name, or a whole number that is not negative, however that is spelt."""
    if cell.isdecimal():
        return float(cell)
    if not is_number(cell):
        return cell
    (number,) = rough_values([cell])
    return number if number >= 0 and number.is_integer() else None


def _is_incidental(body: list[Row], names: Row, column: int) -> bool:
    """Tell whether this is an index that pandas added, a column named as a date, or a blank one."""
    name = names.cell(column)
    if any(names.cells) and (UNNAMED.fullmatch(name) or CLOCKS.fullmatch(name)):
        return trusts_name(body, names, column)
    return all(is_missing(row.cell(column)) for row in body)


def _is_timestamp(body: list[Row], column: int) -> bool:
    return all(_TIMESTAMP.fullmatch(row.cell(column)) for row in body)
