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
_TRUTHS = {"true": 1.0, "false": 0.0}
# Numbers in a dress that we do not read, which must not pass for labels.
_PRICE = re.compile(r"[-+(]?\s*[$€£¥]\s*[-\d.,\s]+\)?|[-+]?[\d.,\s]*\d\s*[$€£¥-]")
_DIGITS = r"[+-]?\d+(?:[.,]\d*)?(?:[eE][+-]?\d+)?"
_QUANTITY = re.compile(
    rf"[\[({{<>~]+ ?{_DIGITS}\W*|{_DIGITS},"
    rf"|{_DIGITS}(?!st$|nd$|rd$|th$)(?: [^\d\s.,]\S{{0,7}}|[^\d\s.,]{{1,5}})"
)
_TOTALS = {"total", "totals", "grand total", "sum", "summe", "gesamt", "mean", "average"}
# Spreadsheets write their errors as #N/A, #DIV/0!, #WERT!, Err:502 and so on.
_ERROR = re.compile(r"#[¡¿]?[A-ZÀ-ÞА-Я][A-ZÀ-ÞА-Я/0_.]*[!?]?|#{3,}|Err:\d{3}")
_HOLES = {"NA", "N/A", "n/a", "NaN", "nan", "null", "NULL", "None"}
UNCOMPUTED = "#UNCOMPUTED"
"""It stands for a workbook's formula that has no stored result."""
INTEGER = re.compile(r"[+-]?\d{1,30}")


def clean(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    return cell.strip(" \t\n\u200b\ufeff")


def value(cell: str, decimal: str) -> complex | None:
    """Accountants write (560) for −560, and spreadsheets 3% for 0.03."""
    plain = _NUMBERS[decimal].fullmatch
    if plain(cell):
        return float(cell.translate(_PLAIN[decimal]))
    if cell.endswith("%") and plain(digits := cell[:-1].rstrip()):
        return float(digits.translate(_PLAIN[decimal])) / 100
    if cell[:1] + cell[-1:] == "()" and cell[1] not in "+-" and plain(cell[1:-1]):
        return -float(cell[1:-1].translate(_PLAIN[decimal]))
    if _COMPLEX.fullmatch(cell):
        return complex(cell.strip("()").replace("i", "j"))
    return _TRUTHS.get(cell.lower())


def is_number(cell: str) -> bool:
    return bool(_NUMBERS["."].fullmatch(cell)) or any(value(cell, x) is not None for x in ",.")


def rough_values(cells: list[str]) -> list[float]:
    """Return those that are numbers, under the decimal mark that reads the most of them."""
    readings = ([value(cell, mark) for cell in cells] for mark in ".,")
    return max(([x.real for x in found if x is not None] for found in readings), key=len)


def is_quantity(cell: str) -> bool:
    """Tell whether this is a number with a unit, a currency or a stray bracket or comma."""
    return bool(_PRICE.fullmatch(cell) or _QUANTITY.fullmatch(cell))


def names_a_total(cell: str) -> bool:
    return cell.lower().rstrip(":") in _TOTALS


def is_error(cell: str) -> bool:
    return bool(_ERROR.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or is_error(cell)


def is_hole(cell: str) -> bool:
    """Tell whether this marks a missing number, and is not also a likely name, as Na or #ID is."""
    return cell in _HOLES or cell == UNCOMPUTED or (is_error(cell) and not cell[1:].isalpha())


def is_text(cell: str) -> bool:
    return not (is_number(cell) or is_missing(cell) or _PRICE.fullmatch(cell))
