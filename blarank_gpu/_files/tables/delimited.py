"""CSV, TSV and other delimited text."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

from .._arrays.contract import Host
from . import Notify
from .cells import clean, is_missing, is_number, value
from .table_layout import Row, find_numbers

# The comma comes last, as it may be the decimal mark beside any of the others.
_DELIMITERS = "\t;|,"
_SAMPLE_LINES = 200


@dataclass(frozen=True)
class TableFormat:
    """What the user has stated. None leaves it to be detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    row_labels: bool | None = None


def parse_table(text: str, stated: TableFormat, notify: Notify) -> Host:
    # Excel reads the delimiter from a first line like this.
    hint = re.match(r'"?sep=(.)"?.*', text, re.IGNORECASE)
    if hint:
        text = "#" + text[hint.end() :]
    delimiter = stated.delimiter or (hint[1] if hint else _detect_delimiter(text))
    rows = _filled_rows(text, delimiter, notify)
    if not rows:
        raise ValueError("it is empty")
    body, columns = find_numbers(rows, stated.header, stated.row_labels, notify)

    cells = [row.cells[columns.start : columns.stop] for row in body]
    has_points = delimiter == "," or not (delimiter == ";" or _may_be_thousands(cells))
    if stated.decimal == "." or (stated.decimal is None and has_points):
        # The usual case, at the speed of NumPy. Anything odd falls through to a closer look.
        with suppress(ValueError):
            matrix = np.array(cells, dtype=np.float64).reshape(len(body), len(columns))
            if np.isfinite(matrix).all() and not any("_" in "".join(row) for row in cells):
                return matrix
    decimal = stated.decimal or _detect_decimal(body, columns)
    return np.array([[_read(row, column, decimal) for column in columns] for row in body])


def _may_be_thousands(cells: list[list[str]]) -> bool:
    """Tell whether small integers stand beside numbers like 1.234, and nothing else does."""
    pattern = re.compile(r"[+-]?(?:\d{1,3}|[1-9]\d{0,2}\.\d{3})")
    if not all(pattern.fullmatch(cell) for row in cells for cell in row):
        return False
    return any("." not in cell for row in cells for cell in row)


def _detect_delimiter(text: str) -> str:
    """Return the delimiter under which most rows are numbers, or a space for any white space."""
    lines = list(islice((line for line in io.StringIO(text) if line.strip()), _SAMPLE_LINES))

    def score(delimiter: str) -> int:
        rows = (cells for _, cells in _split("".join(lines), delimiter) if len(cells) > 1)
        return sum(
            sum(is_number(cell) or not cell for cell in cells) * 2 >= len(cells) for cells in rows
        )

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS + " "}
    best = max(scores.values())
    if best == 0:
        return next((d for d in _DELIMITERS if d in lines[-1]), ",") if lines else ","
    return next(delimiter for delimiter, found in scores.items() if found * 2 > best)


def _split(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    lines = (line.strip() for line in io.StringIO(text)) if delimiter == " " else io.StringIO(text)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, [clean(cell) for cell in cells]
    except csv.Error as error:
        raise ValueError(f"row {reader.line_num} cannot be split into cells: {error}") from None


def _filled_rows(text: str, delimiter: str, notify: Notify) -> list[Row]:
    rows, empty, comments = [], [], []
    for line, cells in _split(text.rstrip("\n"), delimiter):
        if not any(cells):
            empty.append(line)
        elif re.match(r"#(\s|$)", cells[0]) and not any(map(is_number, cells[1:2])):
            comments.append(line)
        else:
            rows.append(Row(line, cells))
    for kind, lines in (("empty", empty), ("comment", comments)):
        if lines and rows:
            notify(f"skipped {len(lines)} {kind} row(s), the first being row {lines[0]}")
    return rows


def _detect_decimal(body: list[Row], columns: range) -> str:
    """Return the decimal mark that the first decisive cell shows."""
    doubtful = None
    for row in body:
        for column in columns:
            with_point, with_comma = (value(row.cell(column), mark) for mark in ".,")
            if (with_point is None) != (with_comma is None):
                return "." if with_comma is None else ","
            if with_point != with_comma and doubtful is None:
                doubtful = row, column, with_point, with_comma
    if doubtful is None:
        return "."
    row, column, with_point, with_comma = doubtful
    raise ValueError(
        f"row {row.line}, column {column + 1}: {row.cell(column)!r} may be {with_point:g} or"
        f" {with_comma:g}; pass --decimal . or --decimal ,"
    )


def _read(row: Row, column: int, decimal: str) -> complex:
    cell = row.cell(column)
    number = value(cell, decimal)
    if number is not None and np.isfinite(number):
        return number
    if not cell:
        problem = "the cell is empty"
    elif is_missing(cell) or number is not None:
        problem = f"{cell!r} is a missing or infinite value"
    elif is_number(cell):
        problem = f"{cell!r} does not use {decimal!r} as its decimal mark, as other cells do"
    else:
        problem = f"{cell[:40]!r} is not a number (--header and --row-labels skip labels)"
    raise ValueError(f"row {row.line}, column {column + 1}: {problem}")
