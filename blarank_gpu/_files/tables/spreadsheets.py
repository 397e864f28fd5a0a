"""Workbooks and Parquet files, whose layout is found as that of any table."""

import csv
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._arrays.contract import Host
from ..._arrays.extras import needs_extra
from .. import Notify
from ..catalogue import Catalogue
from ..memory import require_room_for
from ..sources import scratch_file
from .columns import choose_columns
from .delimited import read_table
from .rows import Row, TableFormat

_SAMPLE_ROWS = 100


def open_workbook(path: Path, stated: TableFormat, notify: Notify) -> Catalogue:
    with needs_extra("excel", "a workbook"):
        from python_calamine import CalamineWorkbook

    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}

    def load(name: str) -> Host:
        with scratch_file(".csv") as text:
            with text.open("w", encoding="utf-8", newline="") as file:
                rows = sheets[name].to_python(skip_empty_area=False)
                csv.writer(file).writerows(map(_as_text, row) for row in rows)
            exact = replace(stated, encoding="utf-8", delimiter=",")
            return read_table(text, exact, notify)

    shapes = {name: (sheet.height, sheet.width) for name, sheet in sheets.items() if sheet.height}
    return Catalogue(dict(shapes), load)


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
    if not stated.columns and stated.row_labels is not False:
        names = ["" if name in index else name for name in names]
    sample = zip(*(column[:_SAMPLE_ROWS].to_pylist() for column in table.columns), strict=True)
    body = [Row(line, list(map(_as_text, cells))) for line, cells in enumerate(sample, 1)]
    columns = choose_columns(body, Row(0, names), range(len(names)), stated, notify)
    return np.hstack([_numbers(table.column(i), i, table.column_names[i]) for i in columns])


def _as_text(cell: Any) -> str:
    if isinstance(cell, list):
        return _as_text(cell[0]) if cell else ""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return str(int(cell))
    return "" if cell is None else str(cell)


def _numbers(column: Any, position: int, name: str) -> Host:
    """A column of lists, as embeddings are stored, gives several."""
    import pyarrow

    place = f"column {position + 1} ({name})"
    advice = f"correct it, or drop the column with --columns=-{position + 1}"
    try:
        if pyarrow.types.is_nested(column.type):
            numbers = np.stack(column.to_numpy()).astype(np.float64)
        else:
            numbers = column.cast(pyarrow.float64(), safe=False).to_numpy()[:, None]
    except (ValueError, TypeError, NotImplementedError):
        raise ValueError(f"{place} holds {column.type}, not rows of numbers; {advice}") from None
    if not (is_finite := np.isfinite(numbers).all(axis=1)).all():
        row = np.argmin(is_finite) + 1
        raise ValueError(f"row {row}, {place}: the value is missing or infinite; {advice}")
    found: Host = numbers
    return found
