"""Cutting text into rows and cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

from .. import Notify
from .cells import clean, is_number, is_text

# The comma comes last, as it may be the decimal mark beside any of the others.
_DELIMITERS = "\t;|,"
# This much of each of this many lines shows the delimiter.
_TELLING_LENGTH, _TELLING_LINES = 200, 100
_INNERMOST = re.compile(r"\[([^\[\]]*)\]")


@dataclass(frozen=True)
class TableFormat:
    """What the user has stated. None leaves it to be detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    row_labels: bool | None = None
    columns: str | None = None
    skip_rows: int = 0


class Record(NamedTuple):
    """A row before it is split."""

    line: int
    text: str


@dataclass(frozen=True)
class Row:
    line: int
    """Counted from 1, as an editor or a spreadsheet shows it."""
    cells: list[str]
    may_be_prose: bool = False
    """Whether these are names taken from a comment."""

    @classmethod
    def of(cls, record: Record, delimiter: str) -> "Row":
        text = record.text.strip().replace("\t", " ") if delimiter == " " else record.text
        try:
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error as error:
            raise ValueError(f"row {record.line} cannot be split into cells: {error}") from None
        return cls(record.line, list(map(clean, cells)))

    @property
    def extent(self) -> int:
        """The number of cells up to the last filled one."""
        return next((i for i in range(len(self.cells), 0, -1) if self.cells[i - 1]), 0)

    @property
    def is_words(self) -> bool:
        return not any(map(is_number, self.cells)) and any(map(is_text, self.cells))

    @property
    def filler(self) -> str | None:
        """What kind of row this is, if it is no part of the table."""
        if not any(self.cells):
            return "empty"
        is_comment = re.match(r"#(\s|$)", self.cells[0]) and not is_number(self.cell(1))
        return "comment" if is_comment else None

    @property
    def summary(self) -> str:
        return ", ".join(filter(None, self.cells))[:60]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def title(self, column: int) -> str:
        """Name a column in a message. This row is the header."""
        name = self.cell(column)[:40]
        return f"column {column + 1} ({name})" if name else f"column {column + 1}"


def note_skipped(what: str, rows: list[Row], notify: Notify) -> None:
    """Give one note, however many rows there are."""
    if len(rows) == 1:
        notify(f"skipped the {what} in row {rows[0].line}: {rows[0].summary}")
    elif rows:
        notify(f"skipped the {what} in rows {rows[0].line} to {rows[-1].line}: {rows[0].summary}…")


def records(lines: Iterable[str], delimiter: str) -> Iterator[Record]:
    """Join the lines of a quoted cell that has several."""
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        if '"' in line and line.count('"') % 2 and not line.startswith("#"):
            line = _whole_record(number, line, (text for _, text in numbered), delimiter)
        yield Record(number, line)


def _whole_record(number: int, first: str, following: Iterator[str], delimiter: str) -> str:
    taken = []

    def noted() -> Iterator[str]:
        for line in chain([first], following):
            taken.append(line)
            yield line
        raise csv.Error

    try:
        next(csv.reader(noted(), delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        raise ValueError(f"row {number}: a quotation mark is never closed") from None
    return "".join(taken)


def without_brackets(text: str) -> list[str] | None:
    """Return the rows of a matrix written as lists, or None if anything stands outside them."""
    if _INNERMOST.sub("", text).strip("[],; \t\n"):
        return None
    rows = (row for inside in _INNERMOST.findall(text) for row in inside.split(";"))
    return [" ".join(row.split()) + "\n" for row in rows]


def detect_delimiter(lines: list[str]) -> str:
    """Return the delimiter under which most rows are numbers, or a space for any white space."""
    filled = [line for line in lines if line.strip()][:_TELLING_LINES]

    def shares(delimiter: str, length: int | None) -> list[float]:
        """Of each row's cells, those that are numbers, where they are half or more."""
        starts = (Record(0, line[:length]) for line in filled if delimiter in line)
        rows = (Row.of(start, delimiter).cells for start in starts)
        found = (sum(not x or is_number(x) for x in row) / len(row) for row in rows if len(row) > 1)
        return [share for share in found if share >= 0.5]

    for length in (_TELLING_LENGTH, None):
        scores = {delimiter: shares(delimiter, length) for delimiter in _DELIMITERS + " "}
        if best := max(map(len, scores.values())):
            chosen = next(delimiter for delimiter, rows in scores.items() if len(rows) * 2 > best)
            # Split at its commas, "1,5 -2,5" is mostly numbers too.
            return " " if chosen == "," and sum(scores[" "]) > sum(scores[","]) + 0.1 else chosen
    last = filled[-1] if filled else ""
    words = last.split()
    fallback = " " if len(words) > 2 and any(map(is_number, words)) else ","
    return next((delimiter for delimiter in _DELIMITERS if delimiter in last), fallback)
