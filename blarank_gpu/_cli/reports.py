"""What ``blarank svd`` prints: one result, or a row for each matrix of a file."""

from typing import Any

import numpy as np

from .._results.low_rank import LowRank

Record = dict[str, Any]
_VALUES_SHOWN = 10
_HEADINGS = {
    "name": "name",
    "shape": "shape",
    "rank": "rank",
    "energy": "energy",
    "error_bound": "error bound",
}


def as_record(shape: tuple[int, ...], result: LowRank) -> Record:
    names = ("rank", "threshold", "error_bound", "converged", "passes", "method", "energy", "noise")
    record = {name: np.asarray(getattr(result, name)).tolist() for name in names}
    # JSON has no infinity.
    for name in ("threshold", "noise"):
        record[name] = record[name] and np.nan_to_num(record[name]).tolist()
    return {"shape": list(shape), **record, "singular_values": result.S.tolist()}


def as_text(shape: tuple[int, ...], result: LowRank) -> str:
    lines = {
        "matrix": " x ".join(map(str, shape)),
        "rank": _listed(result.rank),
        "threshold": _listed(result.threshold),
        "error bound": _listed(result.error_bound),
        "energy": _listed(result.energy),
    }
    if result.noise is not None:
        lines["noise"] = _listed(result.noise)
    if len(shape) == 2:
        lines["singular values"] = _listed(result.S)
    return "\n".join(f"{name + ':':17}{text}" for name, text in lines.items())


def as_table(records: list[Record]) -> str:
    def cell(record: Record, key: str) -> str:
        if key == "name":
            return " ".join(record[key].split()) or "-"
        if key == "shape":
            return "x".join(map(str, record[key]))
        if record.get(key) is None:
            return "-"
        style = "d" if key == "rank" else ".4g"
        low, high = np.min(record[key]), np.max(record[key])
        return f"{low:{style}}" if low == high else f"{low:{style}} to {high:{style}}"

    rows = [list(_HEADINGS.values()), *([cell(x, key) for key in _HEADINGS] for x in records)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )


def _listed(numbers: Any) -> str:
    flat = np.ravel([] if numbers is None else numbers)
    shown = " ".join(f"{number:.6g}" for number in flat[:_VALUES_SHOWN])
    return f"{shown} ... {flat[-1]:.6g}" if len(flat) > _VALUES_SHOWN else shown or "none"
