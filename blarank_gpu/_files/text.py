"""Turning bytes into text, whatever their compression, encoding and line ends."""

import bz2
import codecs
import gzip
import lzma
from pathlib import Path
from typing import Any

from charset_normalizer import from_bytes

from .memory import require_memory

_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# UTF-32's mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Parsed text takes several times its own size.
_PARSING_OVERHEAD = 8


class NotTextError(ValueError):
    pass


def read_text(path: Path, encoding: str | None = None, *, prose: bool = False) -> str:
    """Return the text with Unix line ends. A legacy code page is guessed only for ``prose``."""
    data = _read_bytes(path)
    if encoding is not None:
        try:
            text = data.decode(encoding)
        except LookupError:
            raise ValueError(f"unknown encoding {encoding!r}") from None
    else:
        text = _decode(data, prose)
    if "\0" in text:
        raise NotTextError("it is neither text nor a format that blarank knows")
    # DOS ends a file with Ctrl-Z.
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _read_bytes(path: Path) -> bytes:
    with path.open("rb") as raw:
        start = raw.read(8)
    opener = next((f for magic, f in _DECOMPRESSORS.items() if start.startswith(magic)), open)
    data = bytearray()
    with opener(path, "rb") as file:
        while chunk := file.read(2**26):
            data += chunk
            require_memory(_PARSING_OVERHEAD * len(data), "parsing this much text")
    return bytes(data)


def _decode(data: bytes, prose: bool) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding)
    # Without a mark, UTF-16 shows in the zero byte of each ASCII character.
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > max(4 * min(even, odd), min(len(data), 4096) / 8):
        return data.decode("utf-16-be" if even > odd else "utf-16-le", errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        matches = list(from_bytes(data)) if prose else []
    # Windows-1252 is the likeliest, and digits and separators are the same in the others.
    if not matches or any("cp1252" in match.could_be_from_charset for match in matches):
        return data.decode("cp1252", errors="replace")
    return str(matches[0])
