"""The cells of an .xlsx sheet that calamine gives no sign of: errors, and uncomputed formulas."""

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from .cells import UNCOMPUTED

Place = tuple[int, int]
_WORKBOOK = "xl/workbook.xml"
_FORMULA_OR_ERROR = re.compile(rb"[<:]f[ />]|t=[\"']e[\"']")
_PIECE, _OVERLAP = 2**20, 8


def valueless_cells(path: Path, sheet: str) -> dict[Place, str] | None:
    """Return what to show at each row and column, from 0, or None for another kind of workbook."""
    if not zipfile.is_zipfile(path):
        return None
    with zipfile.ZipFile(path) as archive:
        if _WORKBOOK not in archive.namelist():
            return None
        book = ElementTree.fromstring(archive.read(_WORKBOOK))
        part = _part_of(archive, book, sheet)
        if not _has_formulas_or_errors(archive, part):
            return {}
        found, zeros, has_results = {}, [], False
        for place, cell in _cells(archive, part):
            kind, stored = cell.get("t"), cell.findtext("{*}v")
            if kind == "e":
                found[place] = stored or "#N/A"
            elif cell.find("{*}f") is None or kind == "inlineStr":
                continue
            # A formula whose result is text may have an empty one.
            elif stored is None or not (stored or kind == "str"):
                found[place] = UNCOMPUTED
            elif stored == "0":
                zeros.append(place)
            else:
                has_results = True
    # XlsxWriter, which pandas prefers, stores 0 for every formula and asks for a recalculation.
    is_stale = any(x.get("fullCalcOnLoad") in ("1", "true") for x in book.iterfind("{*}calcPr"))
    return found | dict.fromkeys(zeros if is_stale and not has_results else (), UNCOMPUTED)


def _part_of(archive: zipfile.ZipFile, book: ElementTree.Element, sheet: str) -> str:
    entry = next(x for x in book.iterfind("{*}sheets/{*}sheet") if x.get("name") == sheet)
    link = next(value for name, value in entry.items() if name.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(x.attrib["Target"] for x in links if x.get("Id") == link)
    wanted = "xl/" + target.removeprefix("/").removeprefix("xl/").lower()
    return next(name for name in archive.namelist() if name.lower() == wanted)


def _has_formulas_or_errors(archive: zipfile.ZipFile, part: str) -> bool:
    """Most sheets have neither, and searching one is far quicker than parsing it."""
    with archive.open(part) as file:
        text = b""
        while piece := file.read(_PIECE):
            text = text[-_OVERLAP:] + piece
            if _FORMULA_OR_ERROR.search(text):
                return True
    return False


def _cells(archive: zipfile.ZipFile, part: str) -> Iterator[tuple[Place, ElementTree.Element]]:
    """A row or a cell that does not state its place follows the one before it."""
    row = 0
    with archive.open(part) as file:
        for _, element in ElementTree.iterparse(file):
            if element.tag.rpartition("}")[2] != "row":
                continue
            row, column = int(element.get("r", row + 1)), 0
            for cell in element.iterfind("{*}c"):
                column = _column_number(cell.get("r", "")) or column + 1
                yield (row - 1, column - 1), cell
            element.clear()


def _column_number(reference: str) -> int:
    number = 0
    for letter in reference.rstrip("0123456789").upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number
