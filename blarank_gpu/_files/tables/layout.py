"""Finding the numbers in a table: past its title, header, row labels and footer."""

from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from . import Notify
from .cells import INTEGER, is_missing, is_number, is_text

_INDEX_NAMES = {"", "unnamed: 0", "index", "id", "#", "no", "no.", "nr", "row"}
_TOTALS = {"total", "totals", "grand total", "sum", "summe", "gesamt", "mean", "average"}
_YEARS = range(1800, 2200)


@dataclass(frozen=True)
class Row:
    line: int
    """Counted from 1, as an editor or a spreadsheet shows it."""
    cells: list[str]

    @property
    def extent(self) -> int:
        """The number of cells up to the last filled one."""
        return next((i for i in range(len(self.cells), 0, -1) if self.cells[i - 1]), 0)

    @property
    def is_words(self) -> bool:
        return any(map(is_text, self.cells)) and not any(map(is_number, self.cells))

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def find_numbers(
    rows: list[Row], header: bool | None, labels: bool | None, notify: Notify
) -> tuple[list[Row], range]:
    """Return the rows and the columns of the matrix. ``header`` and ``labels`` overrule guesses."""
    width = max(Counter(row.extent for row in rows).items(), key=lambda pair: pair[::-1])[0]
    start = _count_leading_words(rows, width)
    stop = len(rows)
    while (
        stop > start
        and rows[stop - 1].is_words
        and sum(map(bool, rows[stop - 1].cells)) == 1 < width
    ):
        stop -= 1
    while stop > start + 1 and _names_a_total(next(filter(None, rows[stop - 1].cells))):
        stop -= 1
    body = rows[start:stop]
    if not body:
        raise ValueError("it holds no rows of numbers")
    first = min(
        next(i for i, cell in enumerate(row.cells) if cell)
        for row in rows[max(start - 1, 0) : stop]
    )

    # A lone cell above a wider table is a title, and the header may still be to come.
    names = (
        rows[start - 1]
        if start and (sum(map(bool, rows[start - 1].cells)) > 1 or width - first <= 2)
        else None
    )
    if (
        names is None
        and len(body) > 1
        and (_is_numeric_header(body, first, notify) if header is None else header)
    ):
        names, body, start = body[0], body[1:], start + 1
    for row in rows[:start] + rows[stop:]:
        kind = "header" if row is names else "title" if row.line < body[0].line else "footer"
        notify(f"skipped the {kind} in row {row.line}: {', '.join(filter(None, row.cells))[:60]}")

    last = _width_of(body, names)
    if all(len(row.cells) > last for row in body):
        notify(f"skipped the empty column {last + 1}")
    if names and last - first > 2 and _names_a_total(names.cell(last - 1)):
        notify(f"skipped the column {names.cell(last - 1)!r}")
        last -= 1
    if labels or (
        labels is None and last - first > 1 and _is_index(body, names, first, last, notify)
    ):
        notify(f"skipped the row labels in column {first + 1}")
        first += 1
    while last - first > 1 and _are_labels(body, first):
        notify(f"skipped the row labels in column {first + 1}")
        first += 1
    while last - first > 1 and _are_labels(body, last - 1):
        notify(f"skipped the row labels in column {last}")
        last -= 1
    if first >= last:
        raise ValueError("it holds no columns of numbers")
    return body, range(first, last)


def _count_leading_words(rows: list[Row], width: int) -> int:
    count = 0
    for index, row in enumerate(rows):
        if row.is_words:
            count = index + 1
        # A short row with a number in it, such as "Sales, 2024", is a title if words follow.
        elif row.extent >= width:
            break
    return count


def _width_of(body: list[Row], names: Row | None) -> int:
    extents = Counter(row.extent for row in body)
    usual = max(extents, key=lambda extent: (extents[extent], extent))
    for row in body:
        # Rows padded to one length have empty cells instead, which are reported as such.
        if row.extent > usual and len(row.cells) > len(body[0].cells):
            raise ValueError(
                f"row {row.line}, column {usual + 1}: this row has {row.extent} cells"
                f" and most have {usual}"
            )
    return max(*extents, names.extent if names and len(names.cells) <= len(body[0].cells) else 0)


def _names_a_total(cell: str) -> bool:
    return cell.lower().rstrip(":") in _TOTALS


def _are_labels(body: list[Row], column: int) -> bool:
    cells = (row.cell(column) for row in body)
    if not all(is_text(cell) or is_missing(cell) for cell in cells):
        return False
    return any(is_text(row.cell(column)) for row in body)


def _counts_from(cells: list[str], *starts: int) -> bool:
    return any(cells == [str(i) for i in range(s, s + len(cells))] for s in starts)


def _has_fractions(rows: list[Row], first: int) -> bool:
    cells = (cell for row in rows for cell in row.cells[first:])
    return any(is_number(cell) and not INTEGER.fullmatch(cell) for cell in cells)


def _is_numeric_header(body: list[Row], first: int, notify: Notify) -> bool:
    """Tell whether the first row is a header that has numbers for names, as pandas writes."""
    top, rest = body[0], body[1:]
    corner, *others = top.cells[first : top.extent]
    has_labels = _are_labels(rest, first)
    if not corner:
        has_index = _counts_from([row.cell(first) for row in rest], 0, 1)
        return (
            has_labels
            or _counts_from(others, 0)
            or (has_index and not _has_fractions([top], first))
        )

    names = others if has_labels else [corner, *others]
    # Names of which some are words and some are numbers cannot be a row of data.
    words = sum(map(is_text, names))
    if words > 1 and words >= len(names) / 2:
        return True
    if words or len(names) < 2 or not all(INTEGER.fullmatch(name) for name in names):
        return False
    numbers, over_fractions = (
        [int(name) for name in names],
        _has_fractions(rest, first + has_labels),
    )
    are_years = all(a in _YEARS and b in _YEARS and a < b for a, b in pairwise(numbers))
    if _counts_from(names, 0) and over_fractions:
        return True
    if are_years or (len(names) > 3 and _counts_from(names, 1) and over_fractions):
        raise ValueError(
            f"row {top.line}, column {first + has_labels + 1}: {', '.join(names[:3])}… may be a"
            " header or data; pass --header or --no-header"
        )
    if _counts_from(names, 0):
        notify(f"row {top.line} counts from 0 but was read as data; --header skips it")
    return False


def _is_index(body: list[Row], names: Row | None, first: int, last: int, notify: Notify) -> bool:
    """Tell whether the first column numbers the rows, as pandas and R write."""
    cells = [row.cell(first) for row in body]
    counts = len(cells) > 2 and _counts_from(cells, 0, 1)
    if names is not None:
        name = names.cell(first).lower()
        lacks_a_name = names.extent == last - 1 and bool(name)
        is_unnamed = name in ("", "unnamed: 0")
        if (
            is_unnamed
            or (lacks_a_name and _counts_from(cells, 0, 1))
            or (counts and name in _INDEX_NAMES)
        ):
            return True
    if counts:
        if names is None and cells[0] == "0" and _has_fractions(body, first + 1):
            raise ValueError(
                f"row {body[0].line}, column {first + 1}: 0, 1, 2… may be row numbers or data;"
                " pass --row-labels or --no-row-labels"
            )
        notify(f"column {first + 1} counts the rows but was read as data; --row-labels skips it")
    return False
