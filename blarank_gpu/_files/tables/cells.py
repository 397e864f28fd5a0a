"""What a cell of a table holds, and its value under either decimal mark."""

import re
import unicodedata

_SPACES = " '’"
_MISSING = {
    "",
    "na",
    "n/a",
    "nan",
    "-nan",
    "null",
    "none",
    "-",
    "?",
    "–",
    "—",
    "inf",
    "-inf",
    "+inf",
    "infinity",
    "-infinity",
}


def _number(decimal: str, grouping: str) -> re.Pattern[str]:
    point = re.escape(decimal)
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{grouping}{_SPACES}]\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eEdD][+-]?\d+)?")


_NUMBERS = {".": _number(".", ","), ",": _number(",", ".")}
_PLAIN = {
    ".": str.maketrans("dD", "ee", "," + _SPACES),
    ",": str.maketrans("dD,", "ee.", "." + _SPACES),
}
_REAL = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_COMPLEX = re.compile(rf"\(?(?:[+-]?{_REAL})?[+-]{_REAL}[ij]\)?|{_REAL}j")
# A number in a dress that we do not read, which must not pass for a label.
_DECORATED = re.compile(r"[-+(]?\s*[$€£¥][-\d.,\s]+\)?|[-+]?[\d.,\s]+[%$€£¥-]|\([\d.,\s]+\)")
INTEGER = re.compile(r"[+-]?\d+")


def clean(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    return cell.strip(" \t\n\u200b\ufeff")


def value(cell: str, decimal: str) -> complex | None:
    if _NUMBERS[decimal].fullmatch(cell):
        return float(cell.translate(_PLAIN[decimal]))
    if _COMPLEX.fullmatch(cell):
        return complex(cell.replace("i", "j"))
    return None


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in (*_NUMBERS.values(), _COMPLEX))


def is_missing(cell: str) -> bool:
    """Spreadsheets write their errors as #N/A, #DIV/0! and so on."""
    return cell.lower() in _MISSING or bool(re.fullmatch(r"#[A-Z/0]+[!?]?", cell))


def is_text(cell: str) -> bool:
    return not (is_number(cell) or is_missing(cell) or _DECORATED.fullmatch(cell))
