"""Workbooks and Parquet files, whose layout is found as that of any table."""

import csv
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ...._arrays.contract import Host
from ...._arrays.extras import needs_extra
from .. import Notify
from ..catalogue import Catalogue, Shapes
from ..memory import require_room_for
from ..sources import scratch_file
from .delimited import read_table
from .faults import Fault, refusal
from .layout import Layout
from .rows import Row, TableFormat
from .selection import Selection
from .xlsx import Place, valueless_cells

_SAMPLE_ROWS = 100


def open_workbook(path: Path, stated: TableFormat, notify: Notify) -> Catalogue:
    with needs_extra("excel", "a workbook"):
        from python_calamine import CalamineWorkbook

    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}

    def load(name: str) -> Host:
        sheet = sheets[name]
        rows, hidden = sheet.to_python(skip_empty_area=False), valueless_cells(path, name)
        if hidden is not None:
            _fill_in(rows, hidden)
        elif _has_a_blank_line(sheet.to_python()):
            notify(
                "in this kind of workbook, error values such as #N/A and formulas with no stored"
                " result look like empty cells; save it as .xlsx to have them named"
            )
        with scratch_file(".csv") as text:
            with text.open("w", encoding="utf-8", newline="") as file:
                csv.writer(file).writerows(map(_as_text, row) for row in rows)
            exact = replace(stated, encoding="utf-8", delimiter=",")
            return read_table(text, exact, notify)

    shapes: Shapes = {}
    for name, sheet in sheets.items():
        if sheet.height:
            shapes[name] = (sheet.height, sheet.width)
        elif cells := valueless_cells(path, name):
            shapes[name] = tuple(max(side) - min(side) + 1 for side in zip(*cells, strict=True))
    return Catalogue(shapes, load)


def read_parquet(path: Path, stated: TableFormat, notify: Notify) -> Host:
    with needs_extra("parquet", "a Parquet file"):
        import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        require_room_for((file.metadata.num_rows, file.metadata.num_columns), 16)
        table = file.read()
    if 0 in table.shape:
        raise ValueError("it is empty")
    # Pandas stores its index last, where a CSV has it first.
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    names = table.column_names
    order = sorted(range(len(names)), key=lambda i: names[i] not in index)
    table, names = table.select(order), [names[i] for i in order]
    if stated.row_labels is not False:
        asked = Selection.parse(stated.columns, names, len(names))
        wanted = [names[column] for column in (*asked.kept, *asked.dropped)]
        names = ["" if name in index and name not in wanted else name for name in names]
    rows = _rows(table)
    body = list(islice(rows, _SAMPLE_ROWS))
    layout = Layout.of(Row(0, names), body, rows, range(len(names)), stated, notify)
    parts = [_numbers(table.column(column), column) for column in layout.columns]
    if faults := [part for part in parts if isinstance(part, Fault)]:
        raise refusal(faults, len(parts), layout.names, layout.selection)
    return np.hstack([part for part in parts if not isinstance(part, Fault)])


def _fill_in(rows: list[list[Any]], cells: dict[Place, str]) -> None:
    """These cells may lie beyond all that hold a value."""
    if not cells:
        return
    height = max(len(rows), *(row + 1 for row, _ in cells))
    width = max(max(map(len, rows), default=0), *(column + 1 for _, column in cells))
    require_room_for((height, width))
    rows += [[] for _ in range(height - len(rows))]
    for row in rows:
        row += [""] * (width - len(row))
    for (line, column), text in cells.items():
        rows[line][column] = text


def _has_a_blank_line(rows: list[list[Any]]) -> bool:
    """Tell whether a row or a column is blank, past a first row that may be a header."""
    lines = (*rows, *zip(*rows[1:], strict=True))
    return any(all(cell == "" for cell in line) for line in lines)


def _rows(table: Any) -> Iterator[Row]:
    for start in range(0, len(table), _SAMPLE_ROWS):
        columns = (column.to_pylist() for column in table.slice(start, _SAMPLE_ROWS).columns)
        for line, cells in enumerate(zip(*columns, strict=True), start + 1):
            yield Row(line, list(map(_as_text, cells)))


def _as_text(cell: Any) -> str:
    if isinstance(cell, list):
        return _as_text(cell[0]) if cell else ""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return str(int(cell))
    return "" if cell is None else str(cell)


def _numbers(column: Any, position: int) -> Host | Fault:
    """A column of lists, as embeddings are stored, gives several."""
    import pyarrow

    try:
        if pyarrow.types.is_nested(column.type):
            numbers = np.stack(column.to_numpy()).astype(np.float64)
        else:
            numbers = column.cast(pyarrow.float64(), safe=False).to_numpy()[:, None]
    except (ValueError, TypeError, NotImplementedError):
        return Fault(1, position, f"it holds {column.type}, not rows of numbers")
    if not (is_finite := np.isfinite(numbers).all(axis=1)).all():
        return Fault(int(np.argmin(is_finite)) + 1, position, "the value is missing or infinite")
    found: Host = numbers
    return found
