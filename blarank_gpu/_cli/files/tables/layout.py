"""Finding the numbers in a table from its first rows: past its title, header and labels."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

from .. import Notify
from .cells import INTEGER, is_hole, is_missing, is_number, is_text, names_a_total, rough_values
from .columns import are_labels, choose_columns, counts_from, counts_rows, has_fractions
from .entries import check_for_entries
from .rows import Row, TableFormat, note_skipped
from .selection import Selection

_YEARS = range(1800, 2200)
# A first row in order may be an axis if it is this long, or lies this far beyond the other rows.
_LONG_AXIS, _FAR_BEYOND = 7, 3
_ROWS_COMPARED = 8
# Whole numbers stand out above rows that have no more than this share of them.
_FEW_WHOLE = 0.1
# NumPy puts # before the names, and other programs put the other signs.
_COMMENT_SIGN = re.compile(r"^(#+|%+|//|!)\s*")
# A name in a comment, with the unit that may follow it.
_NAME = re.compile(r"[^\s,;|]+(?: [(\[][^()\[\]]*[)\]])?")


@dataclass(frozen=True)
class Layout:
    names: Row
    """Without cells if there is no header."""
    body: list[Row]
    """The first rows of numbers."""
    width: int
    columns: list[int]
    selection: Selection

    @classmethod
    def of(
        cls,
        names: Row,
        body: list[Row],
        rest: Iterable[Row],
        span: range,
        stated: TableFormat,
        notify: Notify,
    ) -> "Layout":
        """Choose the columns. ``rest`` follows the first rows, and is seldom read."""
        if stated.columns is None and stated.row_labels is None:
            check_for_entries(body, rest, names, span, notify)
        selection = Selection.parse(stated.columns, names.cells, span.stop)
        columns = choose_columns(body, names, span, selection, stated, notify)
        return cls(names, body, span.stop, columns, selection)

    def require_width(self, row: Row) -> None:
        if row.extent > self.width:
            raise ValueError(_too_long(row, self.width))


def find_layout(
    sample: list[Row], rest: Iterable[Row], stated: TableFormat, notify: Notify
) -> Layout:
    rows = [row for row in sample if not row.filler]
    if not rows:
        raise ValueError("it is empty")
    width = max(Counter(row.extent for row in rows).items(), key=lambda pair: pair[::-1])[0]
    start = _count_leading_words(rows, width)
    body = rows[start : len(rows) - count_footer(reversed(rows[start + 1 :]), width)]
    if not body:
        raise ValueError("it holds no rows of numbers")
    above = rows[max(start - 1, 0) : start]
    first = min(next(i for i, cell in enumerate(row.cells) if cell) for row in above + body)

    # A lone cell above a wider table is a title, and the header may still be to come.
    headers = [row for row in rows[:start] if sum(map(bool, row.cells)) > 1 or width - first <= 2]
    names = headers[-1] if headers and headers[-1] in above else Row(0, [])
    levels = 0 if stated.header is False else _count_levels(body, names, first)
    if not (levels or names.cells) and len(body) > 1:
        levels = _is_header(body, first, notify) if stated.header is None else stated.header
    if levels:
        names, body, start = body[levels - 1], body[levels:], start + levels
    note_skipped("title", [row for row in rows[:start] if row is not names], notify)
    note_skipped("header", [names] if names.cells else [], notify)

    last = _width_of(body, names)
    if all(len(row.cells) > last for row in body):
        notify(f"skipped the empty column {last + 1}")
    is_comment = bool(_COMMENT_SIGN.match(names.cell(0)))
    # R leaves its row names without a name.
    is_numbered = not is_comment and all(INTEGER.fullmatch(row.cell(first)) for row in body)
    lacks_a_name = names.extent == len(names.cells) == last - 1 and bool(names.cell(first))
    if lacks_a_name and (are_labels(body, first) or is_numbered):
        names = Row(names.line, ["", *names.cells])
    if (not names.cells or (is_comment and len(names.cells) < last)) and stated.header is not False:
        comments = [x for x in sample if x.line < body[0].line and _COMMENT_SIGN.match(x.cell(0))]
        names, is_comment = _names_in(comments, body, last), True
    elif _COMMENT_SIGN.fullmatch(names.cell(0)) and len(names.cells) > last:
        names = Row(names.line, names.cells[1:])
    elif sign := re.match(r"(#+|//)(?=[^\W\d])", names.cell(0)):
        names = Row(names.line, [names.cells[0][sign.end() :], *names.cells[1:]])
    names = Row(names.line, names.cells, may_be_prose=is_comment)
    return Layout.of(names, body, rest, range(first, last), stated, notify)


def count_footer(from_the_end: Iterator[Row], width: int) -> int:
    """Count the notes, and above them the totals."""
    count, may_be_a_note = 0, width > 1
    for row in from_the_end:
        may_be_a_note = may_be_a_note and row.is_words and sum(map(bool, row.cells)) == 1
        if not (may_be_a_note or names_a_total(next(filter(None, row.cells)))):
            break
        count += 1
    return count


def _count_leading_words(rows: list[Row], width: int) -> int:
    count = 0
    for index, row in enumerate(rows):
        if row.is_words:
            count = index + 1
        # A short row with a number in it, such as "Sales, 2024", is a title if words follow.
        elif row.extent >= width:
            break
    while 0 < count < len(rows) and _has_only_holes(rows[count - 1], rows[count]):
        count -= 1
    return count


def _has_only_holes(row: Row, below: Row) -> bool:
    """Tell a labelled row of data whose numbers are all missing from a header."""
    beneath = enumerate(below.cells)
    cells = [row.cell(i) for i, cell in beneath if is_number(cell) or is_hole(cell)]
    return all(map(is_missing, cells)) and any(map(is_hole, cells))


def _names_in(comments: list[Row], body: list[Row], width: int) -> Row:
    """Return the last comment that has a name for each column, as NumPy writes a header."""
    for row in reversed(comments):
        cells = [_COMMENT_SIGN.sub("", row.cells[0]), *row.cells[1:]]
        words = _NAME.findall(" ".join(cells))
        words = words[1:] if words and words[0].endswith(":") else words
        # The sign itself may be the name of a counter.
        sign = ["#"] if counts_rows([x.cell(0) for x in body]) else []
        for names in (words, list(filter(None, cells)), sign + words):
            if len(names) == width and all(name[0].isalpha() or name == "#" for name in names):
                return Row(row.line, names)
    return Row(0, [])


def _count_levels(body: list[Row], names: Row, first: int) -> int:
    """Count the rows of numbers that lie above the start of the row labels, as a header's do."""
    corners = [row.cell(first) for row in body]
    unlabelled = next((i for i, cell in enumerate(corners) if cell), 0)
    rest = body[unlabelled:]
    if not names.cell(first) and all(corners[unlabelled:]) and are_labels(rest, first):
        return unlabelled
    unnumbered = next((i for i, cell in enumerate(corners) if is_number(cell)), 0)
    index = corners[unnumbered:]
    return unnumbered if len(index) > max(2, unnumbered) and counts_from(index, 0, 1) else 0


def _width_of(body: list[Row], names: Row) -> int:
    extents = Counter(row.extent for row in body)
    usual = max(extents, key=lambda extent: (extents[extent], extent))
    for row in body:
        # Rows padded to one length have empty cells instead, which are reported as such.
        if row.extent > usual and len(row.cells) > len(body[0].cells):
            raise ValueError(_too_long(row, usual))
    return max(*extents, names.extent if len(names.cells) <= len(body[0].cells) else 0)


def _too_long(row: Row, usual: int) -> str:
    return (
        f"row {row.line}, column {usual + 1}: this row has {row.extent} cells and most have {usual}"
    )


def _is_header(body: list[Row], first: int, notify: Notify) -> bool:
    """Tell whether the first row is a header that has numbers for names, as pandas writes."""
    top, rest = body[0], body[1:]
    corner, *others = top.cells[first : top.extent]
    has_labels, beneath = are_labels(rest, first), [row.cell(first) for row in rest]
    if not corner:
        has_index = counts_from(beneath, 0, 1) and not has_fractions([top], first)
        if has_labels or has_index or counts_from([cell for cell in others if cell], 0):
            return True

    names = others if has_labels or not is_number(corner) else [corner, *others]
    # Names of which some are words and some are numbers cannot be a row of data.
    over_numbers = [is_text(top.cell(i)) and is_number(rest[0].cell(i)) for i in range(top.extent)]
    if sum(over_numbers) >= max(2, len(names) / 2):
        return True
    if len(names) < 2 or not all(map(is_number, names)):
        return False
    start = top.extent - len(names)
    if counts_from(names, 0) and (has_fractions(rest, start) or over_numbers[first]):
        return True
    if _may_be_an_axis(names, rest, start):
        if over_numbers[first]:
            return True
        raise ValueError(
            f"row {top.line}, column {start + 1}: {', '.join(names[:3])}… may be a header or data;"
            " pass --header or --no-header"
        )
    if counts_from(names, 0):
        notify(f"row {top.line} counts from 0 but was read as data; --header skips it")
    return False


def _may_be_an_axis(names: list[str], rest: list[Row], start: int) -> bool:
    """Tell whether these are years, wavelengths or the like, unlike the rows beneath."""

    def is_ordered(numbers: list[float]) -> bool:
        return {(b > a) - (b < a) for a, b in pairwise(numbers)} in ({1}, {-1})

    axis, are_whole = rough_values(names), all(map(INTEGER.fullmatch, names))
    cells = [cell for row in rest[:_ROWS_COMPARED] for cell in row.cells[start:] if cell]
    if are_whole and min(len(names), len(rest)) > 2 and len(set(axis)) == len(axis):
        whole = sum(1 for cell in cells if INTEGER.fullmatch(cell))
        if whole <= _FEW_WHOLE * len(cells):
            return True
    if not is_ordered(axis):
        return False
    if are_whole:
        are_years = axis[0] < axis[1] and all(int(name) in _YEARS for name in names)
        if are_years or (len(names) > 3 and counts_from(names, 1) and has_fractions(rest, start)):
            return True
    beneath = [rough_values(row.cells[start:]) for row in rest[:_ROWS_COMPARED]]
    beyond = _FAR_BEYOND * max((abs(number) for row in beneath for number in row), default=0)
    if len(axis) > 2 and len(rest) > 1 and min(axis) > beyond:
        return True
    is_alone = not any(map(is_ordered, beneath))
    return is_alone and (len(axis) >= _LONG_AXIS or (len(axis) > 3 and max(axis) > beyond))
