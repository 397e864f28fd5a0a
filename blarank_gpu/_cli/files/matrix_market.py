"""Matrix Market files. SciPy parses them, after checks for what it would misread in silence."""

import io
import re
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from .memory import require_room_for

BANNER = re.compile(r"\s*%%?MatrixMarket\b([^\n]*)", re.IGNORECASE)
_VALUES_PER_ENTRY = {
    "real": 1,
    "double": 1,
    "integer": 1,
    "unsigned-integer": 1,
    "complex": 2,
    "pattern": 0,
}
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?"


def parse_matrix_market(text: str) -> Any:
    banner = BANNER.match(text)
    if banner is None:
        raise ValueError("it lacks the first line of a Matrix Market file, %%MatrixMarket matrix …")
    words = banner[1].lower().split()
    if words[:1] == ["vector"]:
        raise ValueError("it holds a Matrix Market vector, not a matrix")
    if (
        len(words) != 4
        or words[1] not in ("coordinate", "array")
        or words[2] not in _VALUES_PER_ENTRY
    ):
        raise ValueError(f"its Matrix Market header is not one we know: {banner[1].strip()!r}")
    _, layout, field, symmetry = words
    is_sparse = layout == "coordinate"

    # Comments become empty lines, which keeps the line numbers of every message right.
    content = "\n" * text.count("\n", 0, banner.end()) + re.sub(r"%.*", "", text[banner.end() :])
    third = r"[ \t]+(\d+)" if is_sparse else "()"
    sizes = re.match(rf"\s*(\d+)[ \t]+(\d+){third}[ \t]*(\n|$)", content)
    if sizes is None:
        raise ValueError("the line with its sizes is missing or malformed")
    m, n = int(sizes[1]), int(sizes[2])
    if symmetry != "general" and m != n:
        raise ValueError(f"it is declared {symmetry}, but is {m}×{n}")
    triangle = n * (n - 1) // 2 if symmetry == "skew-symmetric" else n * (n + 1) // 2
    entries = int(sizes[3]) if is_sparse else m * n if symmetry == "general" else triangle
    require_room_for((m, n), 16 if field == "complex" else 8, entries if is_sparse else None)
    _check_entries(content, sizes.end(), 2 * is_sparse, _VALUES_PER_ENTRY[field], entries)

    # As reals, integers can neither overflow nor lose a fraction.
    field = field if field in ("complex", "pattern") else "real"
    content = re.sub("[dD]", "e", content.replace("+", "")) + "\n"
    tidy = f"%%MatrixMarket matrix {layout} {field} {symmetry}{content}"
    matrix = scipy.io.mmread(io.BytesIO(tidy.encode()), spmatrix=False)
    if not np.isfinite(matrix.data if scipy.sparse.issparse(matrix) else matrix).all():
        raise ValueError("it holds a value too large for double precision")
    return matrix


def _check_entries(content: str, start: int, indices: int, values: int, declared: int) -> None:
    entry = r"[ \t]+".join([r"\d+"] * indices + [_NUMBER] * values)
    bad = re.compile(rf"^(?![ \t]*(?:{entry}[ \t]*)?$).*", re.MULTILINE | re.ASCII).search(
        content, start
    )
    if bad:
        line = content.count("\n", 0, bad.start()) + 1
        raise ValueError(
            f"line {line}: expected {indices} indices and {values} finite number(s),"
            f" got {bad[0].strip()[:60]!r}"
        )
    found = sum(1 for _ in re.compile(r"^[ \t]*\S", re.MULTILINE).finditer(content, start))
    if found != declared:
        raise ValueError(f"it declares {declared} entries but holds {found}")
