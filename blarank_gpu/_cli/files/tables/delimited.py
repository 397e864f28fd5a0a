"""Reading CSV, TSV and other delimited text, a piece at a time."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import dropwhile, islice
from pathlib import Path

import numpy as np

from ...._arrays.contract import Host
from .. import Notify
from ..memory import require_memory
from ..text import first_line, read_lines, read_text
from .body import Body, detect_decimal
from .layout import count_footer, find_layout
from .rows import (
    Record,
    Row,
    TableFormat,
    detect_delimiter,
    note_skipped,
    records,
    without_brackets,
)

# The sample that shows the layout has between these many lines, as this many characters allow.
_FEWEST_LINES, _MOST_LINES, _SAMPLE_LENGTH = 24, 1000, 2**15
_PIECE_LENGTH = 2**20
# Rows under the last full one that may be a footer.
_LONGEST_FOOTER = 30


def read_table(path: Path, stated: TableFormat, notify: Notify) -> Host:
    lines, delimiter = _open(path, stated)
    rest = dropwhile(lambda x: x.line <= stated.skip_rows, records(lines(), delimiter))
    sample = _sample(rest)
    first_rows = [Row.of(record, delimiter) for record in sample]
    layout = find_layout(
        first_rows, (row for x in rest if not (row := Row.of(x, delimiter)).filler), stated, notify
    )

    def from_the_body() -> Iterator[Record]:
        return dropwhile(lambda x: x.line < layout.body[0].line, records(lines(), delimiter))

    decimal = stated.decimal or detect_decimal(layout, from_the_body(), delimiter)
    fillers: dict[str, list[int]] = defaultdict(list)
    for row in first_rows:
        if row.line < layout.body[0].line and row.filler:
            fillers[row.filler].append(row.line)
    body, parts, size = Body(layout, delimiter, decimal, fillers), [], 0
    for piece, is_last in _pieces(from_the_body(), delimiter, fillers):
        if is_last:
            piece = _without_footer(piece, delimiter, layout.width, notify)
        parts.append(body.parse(piece))
        size += parts[-1].nbytes
        require_memory(size, "joining the rows of this table")
    body.require_numbers()
    for kind, found in fillers.items():
        notify(f"skipped {len(found)} {kind} row(s), the first being row {min(found)}")
    for remark in body.remarks.values():
        notify(remark)
    return np.concatenate(parts)


def _open(path: Path, stated: TableFormat) -> tuple[Callable[[], Iterator[str]], str]:
    """Return a function that starts the lines anew, and their delimiter."""
    first = first_line(path, stated.encoding)
    lists = None
    if first.lstrip().startswith("["):
        lists = without_brackets(read_text(path, stated.encoding))
    # Excel reads the delimiter from a first line like this.
    hint = re.match(r'"?sep=(.)', first, re.IGNORECASE)

    def lines() -> Iterator[str]:
        if lists is not None:
            return iter(lists)
        found = read_lines(path, stated.encoding)
        return ("#\n" if line == first else line for line in found) if hint else found

    given = stated.delimiter or (hint and hint[1])
    return lines, given or detect_delimiter(
        [
            record.text
            for record in _sample(
                map(Record._make, islice(enumerate(lines(), 1), stated.skip_rows, None))
            )
        ]
    )


def _sample(rest: Iterable[Record]) -> list[Record]:
    sample, count, length = [], 0, 0
    for record in rest:
        sample.append(record)
        if record.text.strip() and not record.text.startswith("#"):
            count, length = count + 1, length + len(record.text)
        if count >= _MOST_LINES or (count >= _FEWEST_LINES and length > _SAMPLE_LENGTH):
            break
    return sample


def _pieces(
    rest: Iterable[Record], delimiter: str, fillers: dict[str, list[int]]
) -> Iterator[tuple[list[Record], bool]]:
    """Yield the rows that are not blank. The last piece has all that may be a footer."""
    piece: list[Record] = []
    blanks, length = [], 0
    for record in rest:
        if record.text.isspace() or not record.text:
            blanks.append(record.line)
            continue
        if blanks:
            fillers["empty"] += blanks
            blanks = []
        # A spreadsheet may write so many of these that they would part a footer from the end.
        if not record.text.strip(delimiter + " \n"):
            fillers["empty"].append(record.line)
            continue
        piece.append(record)
        length += len(record.text)
        is_full = length > _PIECE_LENGTH and len(piece) > 2 * _LONGEST_FOOTER
        if is_full and not Row.of(record, delimiter).is_words:
            yield piece[:-_LONGEST_FOOTER], False
            piece, length = piece[-_LONGEST_FOOTER:], 0
    yield piece, True


def _without_footer(
    piece: list[Record], delimiter: str, width: int, notify: Notify
) -> list[Record]:
    def rows() -> Iterator[Row]:
        return (row for x in reversed(piece[1:]) if not (row := Row.of(x, delimiter)).filler)

    footer = list(islice(rows(), count_footer(rows(), width)))[::-1]
    note_skipped("footer", footer, notify)
    lines = {row.line for row in footer}
    return [record for record in piece if record.line not in lines]
