"""Telling a table's columns of data from its labels, which may be numbers too."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

from .. import Notify
from ..catalogue import listing
from .cells import INTEGER, is_missing, is_number, is_quantity, is_text, names_a_total, rough_values
from .rows import Row, TableFormat
from .selection import Selection

# Whole numbers under these names are labels wherever they stand.
IDENTIFIERS = re.compile(
    r"(?i:(.*[ _.-]|customer|user|patient|subject|sample|item|order|product)?(id|uuid)"
    r"|id[ _].*|index|idx|level_\d|zip([ _]?code)?|postcode)|.*[a-z]I[dD]"
)
CLOCKS = re.compile(r"(?i)(.*[ _.-])?(timestamp|datetime|date)([ _.-].*)?")
# Under these they are so only on the left, and in order.
_AXES = re.compile(
    r"(?i)(#|no\.?|nr\.?|row|t|time|year|month|week|day|epoch|step|frame|sample|subject|patient"
    r"|wavelength|wavenumber)([ _]?[(\[].*|[ _](s|ms|nm|no|nr|number))?"
)
# Or, under these, if they are whole.
_COUNTERS = re.compile(r"(?i)year|month|day|subject|patient|participant|.*[ _](no|nr)\.?")
# Or, under these, if they count the rows, from the start or again and again.
_STEPS = re.compile(r"(?i)i|n|it|iter|iteration|(time)?[ _]?step|cycle|trial|run|rep|counter")
UNNAMED = re.compile(r"(?i)|unnamed: \d+|__index_level_\d+__")
_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{4}|\d{6})?")
_UNIX_TIME = re.compile(r"1\d{9}(\d{3}){0,3}(\.\d+)?")
_MOST_INDEX_LEVELS = 3
_TOTAL_ROUNDING = 0.05
# Whole numbers this many times the size of all beside them decide the result alone.
_OVERWHELMING = 100
# Fewer rises than this in a row may well be chance.
_LEAST_RISES = 4


def choose_columns(
    body: list[Row],
    names: Row,
    span: range,
    selection: Selection,
    stated: TableFormat,
    notify: Notify,
) -> list[int]:
    """Return the columns of the matrix, from the first rows. ``names`` may have no cells."""
    columns = selection.among(span)
    if selection.kept:
        return columns
    skipped: dict[str, list[int]] = defaultdict(list)
    doubted: set[int] = set()

    def skip(column: int, what: str = "row labels in", *, is_sure: bool = True) -> bool:
        if is_sure:
            columns.remove(column)
            skipped[what].append(column)
        else:
            doubted.add(column)
        return is_sure

    may_guess = stated.row_labels is not False
    if stated.row_labels and span.start in columns:
        skip(span.start)
    if len(columns) > 2 and names_a_total(names.cell(columns[-1])) and _adds_up(body[0], columns):
        is_sure = not names.may_be_prose or all(_adds_up(row, columns) for row in body)
        skip(columns[-1], "totals in", is_sure=is_sure)
    for column in list(columns):
        if len(columns) > 1 and not (names.cell(column) or any(_cells(body, column))):
            skip(column, "empty")
    for column in list(columns) if may_guess else ():
        if len(columns) > 1 and _is_named_as_labels(body, names.cell(column), column):
            skip(column, is_sure=trusts_name(body, names, column))
    while len(columns) > 1 and (
        _are_words(body, columns[0]) or (may_guess and _is_index(body, names, columns[0]))
    ):
        if not skip(columns[0], is_sure=trusts_name(body, names, columns[0])):
            break
    while len(columns) > 1 and _are_words(body, columns[-1]):
        skip(columns[-1])
    for what, found in skipped.items():
        titles = listing([names.title(column) for column in sorted(found)])
        notify(f"skipped the {what} {titles}; --columns chooses otherwise")
    if kept := sorted(doubted.intersection(columns)):
        notify(
            f"read {listing([names.title(column) for column in kept])} as data, since a comment"
            f" may be prose; pass {selection.option(names.cells, dropping=kept)} if it is not data"
        )
    if not columns:
        raise ValueError("it holds no columns of numbers")
    if may_guess and len(columns) > 1:
        _question_the_first_column(body, names, span.start, columns, selection, notify)
    return columns


def are_labels(body: list[Row], column: int) -> bool:
    cells = (row.cell(column) for row in body)
    if not all(is_text(cell) or is_missing(cell) for cell in cells):
        return False
    return any(is_text(row.cell(column)) for row in body)


def trusts_name(body: list[Row], names: Row, column: int) -> bool:
    """A word of a comment marks labels only over text, dates or a whole-number counter."""
    cells = _cells(body, column)
    if not names.may_be_prose or any(map(is_text, cells)) or counts_rows(cells):
        return True
    if _all_match(_DATE, cells) or _all_match(_UNIX_TIME, cells):
        return True
    # Even steps tell nothing where the column beside has them too, as in 1 2 3 over 4 5 6.
    return _steps_evenly(cells) and not _steps_evenly(_cells(body, column - 1 if column else 1))


def counts_from(cells: list[str], *starts: int) -> bool:
    return any(cells == [str(i) for i in range(s, s + len(cells))] for s in starts)


def counts_rows(cells: list[str]) -> bool:
    """Tell whether these count from 0 or 1, or rise by one fixed step and start again."""
    if len(cells) > 2 and counts_from(cells, 0, 1):
        return True
    if not (_all_match(INTEGER, cells) and _restarts(cells)):
        return False
    return len({b - a for a, b in pairwise(map(int, cells)) if b > a}) == 1


def has_fractions(rows: list[Row], first: int) -> bool:
    cells = (cell for row in rows for cell in row.cells[first:])
    return any(is_number(cell) and not INTEGER.fullmatch(cell) for cell in cells)


def _cells(body: list[Row], column: int) -> list[str]:
    return [row.cell(column) for row in body]


def _all_match(pattern: re.Pattern[str], cells: list[str]) -> bool:
    return all(map(pattern.fullmatch, cells))


def _are_words(body: list[Row], column: int) -> bool:
    """Numbers with a unit or a bracket are no labels, and so get an error when they are read."""
    texts = filter(is_text, _cells(body, column))
    return are_labels(body, column) and not all(map(is_quantity, texts))


def _is_named_as_labels(body: list[Row], name: str, column: int) -> bool:
    if IDENTIFIERS.fullmatch(name):
        return all(INTEGER.fullmatch(cell) or is_text(cell) for cell in _cells(body, column))
    cells = _cells(body, column)
    is_clock = bool(name) and _all_match(_UNIX_TIME, cells) and _is_ordered(cells)
    return is_clock or bool(CLOCKS.fullmatch(name))


def _is_ordered(cells: list[str]) -> bool:
    steps = [b - a for a, b in pairwise(rough_values(cells))]
    return len(steps) > 1 and any(steps) and (min(steps) >= 0 or max(steps) <= 0)


def _steps_evenly(cells: list[str]) -> bool:
    """Tell whether these are whole, in any notation, and rise by one step until they restart."""
    numbers = rough_values(cells)
    rises = [b - a for a, b in pairwise(numbers) if b > a]
    is_counter = len(set(rises)) == 1 and (len(rises) == len(cells) - 1 > 1 or _restarts(cells))
    return is_counter and all(number.is_integer() for number in numbers)


def _restarts(cells: list[str]) -> bool:
    """Tell whether these rise in several runs, each new one from the least of them."""
    numbers = rough_values(cells)
    starts = [b for a, b in pairwise(numbers) if b <= a]
    rises = len(numbers) - 1 - len(starts)
    return rises >= max(_LEAST_RISES, 1.5 * len(starts)) and set(starts) == {min(numbers)}


def _adds_up(row: Row, columns: list[int]) -> bool:
    """Tell whether the last cell is about the sum or the mean of some that lead up to it."""
    *numbers, total = rough_values([row.cell(column) for column in columns]) or [0]
    runs = (numbers[start:] for start in range(min(len(numbers), _MOST_INDEX_LEVELS + 1)))
    return any(
        abs(sum(run) / count - total) <= _TOTAL_ROUNDING * sum(map(abs, run)) / count
        for run in runs
        for count in (1, len(run))
    )


def _is_index(body: list[Row], names: Row, column: int) -> bool:
    cells, name = _cells(body, column), names.cell(column)
    if any(names.cells[column:]) and UNNAMED.fullmatch(name):
        return True
    is_ordered = _is_ordered(cells)
    if any(_all_match(clock, cells) for clock in (_DATE, _UNIX_TIME)):
        is_unlike = not any(map(_DATE.fullmatch, _cells(body, column + 1)))
        is_likely = is_ordered or (len(cells) >= 2 * _LEAST_RISES and _all_match(_DATE, cells))
        return is_likely and is_unlike and not _all_match(_UNIX_TIME, _cells(body, column + 1))
    is_counter = _all_match(INTEGER, cells) and bool(_COUNTERS.fullmatch(name))
    if is_counter or (_STEPS.fullmatch(name) and counts_rows(cells)):
        return True
    return bool(_AXES.fullmatch(name)) and (is_ordered or _restarts(cells))


def _question_the_first_column(
    body: list[Row],
    names: Row,
    first: int,
    columns: list[int],
    selection: Selection,
    notify: Notify,
) -> None:
    """Stop at whole numbers that put the rows in order, alone or as the last of several levels."""
    cells = _cells(body, columns[0])
    counts = counts_rows(cells)
    for last in _leading_integers(body, columns):
        pairs = [(a, b) for a, b in pairwise(body) if a.cells[first:last] == b.cells[first:last]]
        rises = [int(b.cell(last)) - int(a.cell(last)) for a, b in pairs]
        is_ordered = len(rises) >= max(_LEAST_RISES, len(body) / 3) and min(rises) > 0
        is_from_zero = counts and counts_from(cells, 0) and not names.cells
        # Among whole numbers it takes more: steps of one, beside a column that does not just rise.
        beside = [b - a for a, b in pairwise(rough_values(_cells(body, last + 1)))]
        stands_out = set(rises) == {1} and len(rises) >= 2 * _LEAST_RISES and min(beside or [0]) < 0
        if (is_ordered or is_from_zero) and (has_fractions(body, last + 1) or stands_out):
            levels = [column for column in columns if column <= last]
            option = selection.option(names.cells, dropping=levels)
            doubt = f"row {body[0].line}, column {columns[0] + 1}: {', '.join(cells[:3])}… may be"
            # Dropping these alone would not get past columns of text, whose refusal comes next.
            if selection.dropped or any(are_labels(body, column) for column in columns):
                notify(f"{doubt} labels but were read as data; --columns drops them")
                return
            raise ValueError(
                f"{doubt} labels or data; pass {option} to drop them"
                f"{' (or --row-labels)' if levels == [first] else ''}, or --no-row-labels"
            )
    sizes = [abs(x) for x in rough_values(body[0].cells[columns[0] : columns[-1] + 1])] or [0]
    overwhelms = _all_match(INTEGER, cells) and sizes[0] > _OVERWHELMING * sum(sizes[1:]) > 0
    if counts or overwhelms:
        how = "counts the rows" if counts else "looks like an identifier"
        notify(
            f"column {columns[0] + 1} {how} but was read as data;"
            " --columns or --row-labels drops it"
        )


def _leading_integers(body: list[Row], columns: list[int]) -> Iterator[int]:
    for column in columns[:-1][:_MOST_INDEX_LEVELS]:
        if not _all_match(INTEGER, _cells(body, column)):
            return
        yield column
