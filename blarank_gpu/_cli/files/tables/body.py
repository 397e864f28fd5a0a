"""The numbers of a table whose layout is known. NumPy parses them, unless a cell is odd."""

import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from ...._arrays.contract import Host
from .cells import is_number, value
from .faults import Fault, refusal
from .layout import Layout
from .rows import Record, Row

_SMALL_OR_THOUSANDS = re.compile(r"[+-]?(?:\d{1,3}|[1-9]\d{0,2}\.\d{3})")
# It stands for whatever must keep a cell from passing for a number.
_SPOILER = "!"


class Body:
    def __init__(
        self, layout: Layout, delimiter: str, decimal: str, fillers: dict[str, list[int]]
    ) -> None:
        """The lines of empty rows and comments are added to ``fillers``."""
        self._layout, self._delimiter, self._decimal = layout, delimiter, decimal
        self._fillers = fillers
        self._columns = layout.columns
        is_all = layout.columns == list(range(len(layout.body[0].cells)))
        self._used = None if is_all else layout.columns
        self._faults: dict[int, Fault] = {}
        self.remarks: dict[str, str] = {}
        """How the first cell of each unusual kind was read."""

    def parse(self, piece: list[Record]) -> Host:
        """A column with a fault is left out from then on, so that the others' are found too."""
        with suppress(ValueError):
            if piece:
                return self._parse_plain(piece)
        width, rows = len(self._columns), []
        for row in (Row.of(record, self._delimiter) for record in piece):
            if row.filler:
                self._fillers[row.filler].append(row.line)
                continue
            self._layout.require_width(row)
            rows.append([self._read(row, column) for column in self._columns])
            if len(self._columns) + len(self._faults) > len(self._layout.columns):
                self._used = self._columns = [x for x in self._columns if x not in self._faults]
            if not self._columns:
                self.require_numbers()
        return np.array([] if self._faults else rows).reshape(-1, width)

    def require_numbers(self) -> None:
        layout = self._layout
        if faults := list(self._faults.values()):
            raise refusal(faults, len(layout.columns), layout.names, layout.selection)

    def _parse_plain(self, piece: list[Record]) -> Host:
        delimiter, columns = self._delimiter, self._columns
        matrix: Host = np.loadtxt(
            map(self._plain_line, piece),
            comments=None,
            delimiter=None if delimiter == " " else delimiter,
            usecols=self._used,
            ndmin=2,
        )
        if matrix.shape != (len(piece), len(columns)) or not np.isfinite(matrix).all():
            raise ValueError("some row needs a closer look")
        return matrix

    def _plain_line(self, record: Record) -> str:
        """Return the row with decimal points, and no quotes to hide a delimiter."""
        text, delimiter = record.text.rstrip("\n"), self._delimiter
        if text.startswith("#"):
            raise ValueError("it may be a comment")
        if '"' in text or delimiter == self._decimal:
            text = self._unquoted(text)
        elif self._decimal != ".":
            text = self._with_points(text)
        # Given all the columns, NumPy counts them itself.
        if self._used is not None:
            count = len(text.split()) if delimiter == " " else text.count(delimiter) + 1
            spare = count - self._layout.width
            if spare and (spare < 0 or delimiter == " " or not text.endswith(delimiter * spare)):
                raise ValueError("it has another number of cells")
        return text

    def _unquoted(self, text: str) -> str:
        parts, delimiter = text.split('"'), self._delimiter
        if len(parts) % 2 == 0:
            raise ValueError("it has a stray quote")
        outside, inside = '"'.join(parts[::2]), self._with_points('"'.join(parts[1::2]))
        is_both = delimiter == self._decimal == ","
        outside = outside.replace(".", _SPOILER) if is_both else self._with_points(outside)
        parts[::2] = outside.split('"')
        if len(parts) > 1:
            parts[1::2] = inside.replace(delimiter, _SPOILER).replace("\n", _SPOILER).split('"')
        return " ".join(parts)

    def _with_points(self, text: str) -> str:
        return text if self._decimal == "." else text.replace(".", _SPOILER).replace(",", ".")

    def _read(self, row: Row, column: int) -> complex:
        cell, place = row.cell(column), f"row {row.line}, column {column + 1}"
        number = value(cell, self._decimal)
        if number is not None and np.isfinite(number):
            if not (cell[-1].isdigit() or cell[-1] in ".," or isinstance(number, complex)):
                remark = f"read {cell!r} in {place} as {number:g}, and others like it"
                self.remarks.setdefault(cell[-1].lower(), remark)
            return number
        if number is None and is_number(cell):
            raise ValueError(
                f"{place}: {cell!r} does not use {self._decimal!r} as its decimal mark, as other"
                " cells do; correct it, or pass --decimal"
            )
        (top, *others), hint = self._layout.body, ""
        if row.line == top.line and any(is_number(other.cell(column)) for other in others):
            flag = f"--skip-rows {row.line}" if self._layout.names.cells else "--header"
            hint = f"; if this row is a header, pass {flag}"
        self._faults[column] = Fault.of(row.line, column, cell, hint)
        return 0


def detect_decimal(layout: Layout, rest: Iterable[Record], delimiter: str) -> str:
    """Return the decimal mark that the first decisive cell shows."""
    cells = [row.cell(column) for row in layout.body for column in layout.columns]
    marks = set(".,").intersection("".join(cells))
    # Only a semicolon hints at decimal commas, or else small integers beside numbers like 1.234.
    may_be_thousands = all(map(_SMALL_OR_THOUSANDS.fullmatch, cells)) and any(
        "." not in cell for cell in cells
    )
    if marks == {"."} and (delimiter == "," or not (delimiter == ";" or may_be_thousands)):
        return "."
    doubt = None
    for record in rest:
        if not any(sign in record.text for sign in ('."' if delimiter == "," else ".,")):
            continue
        row = Row.of(record, delimiter)
        for column in () if row.filler else layout.columns:
            if (cell := row.cell(column)).isdigit():
                continue
            with_point, with_comma = (value(cell, mark) for mark in ".,")
            if (with_point is None) != (with_comma is None):
                return "." if with_comma is None else ","
            if with_point != with_comma and delimiter == "," and "," not in cell:
                return "."
            if with_point != with_comma and doubt is None:
                doubt = (
                    f"row {row.line}, column {column + 1}: {cell!r} may be {with_point:g} or"
                    f" {with_comma:g}; pass --decimal . or --decimal ,"
                )
    if doubt:
        raise ValueError(doubt)
    return "."
