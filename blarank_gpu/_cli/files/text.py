"""Turning bytes into text, whatever their encoding and line ends."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from .memory import require_memory
from .sources import first_bytes

# UTF-32's mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLE_BYTES = 4096
# Parsed text takes several times its own size.
_PARSING_OVERHEAD = 8
_OR_WINDOWS = "blarank-windows-1252"
_NOT_TEXT = "it is neither text nor a format that blarank knows"


class NotTextError(ValueError):
    pass


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_OR_WINDOWS, _as_windows)


def read_lines(path: Path, encoding: str | None) -> Iterator[str]:
    """Yield lines with Unix ends. What is not UTF-8 is taken for Windows-1252, byte by byte.

    That is the likeliest, and digits and separators are the same in the other code pages.
    """
    errors = "strict" if encoding else _OR_WINDOWS
    encoding = encoding or _wide_encoding(first_bytes(path, _SAMPLE_BYTES)) or "utf-8"
    try:
        with path.open(encoding=encoding, errors=errors) as file:
            for line in file:
                if "\0" in line:
                    raise NotTextError(_NOT_TEXT)
                # DOS ends a file with Ctrl-Z.
                yield line.lstrip("\ufeff").removesuffix("\x1a")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeError:
        raise NotTextError(f"it is not {encoding} text: pass another --encoding") from None


def first_line(path: Path, encoding: str | None) -> str:
    """Return the first that is not blank."""
    return next((line for line in read_lines(path, encoding) if line.strip()), "")


def read_text(path: Path, encoding: str | None) -> str:
    require_memory(_PARSING_OVERHEAD * path.stat().st_size, "parsing this much text")
    return "".join(read_lines(path, encoding))


def read_prose(path: Path, encoding: str | None) -> tuple[str, str | None]:
    """Return the text, and the encoding if that had to be guessed."""
    text = read_text(path, encoding)
    data = path.read_bytes()
    if encoding or _wide_encoding(data[:_SAMPLE_BYTES]):
        return text, None
    escaped = data.decode("utf-8", "surrogateescape")
    stray = len(re.findall("[\udc80-\udcff]", escaped))
    if not stray:
        return text, None
    if len(re.findall("[^\0-\x7f]", escaped)) >= 2 * stray:
        return text, "UTF-8 with some Windows-1252"
    guess = _code_page(data)
    return re.sub("\r\n?", "\n", data.decode(guess, "replace")), guess


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of each ASCII character.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > max(4 * min(even, odd), len(start) / 8):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _code_page(data: bytes) -> str:
    from charset_normalizer import from_bytes

    # The detector takes short Chinese for Korean, whose syllables end at the lead byte C8.
    pairs = re.findall(rb"[\x80-\xff].?", data, re.DOTALL)
    common = [pair for pair in pairs if re.fullmatch(rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]", pair)]
    if len(common) >= max(0.9 * len(pairs), 2) and max(common) >= b"\xc9":
        return "gb18030"
    matches = list(from_bytes(data))
    if not matches or any("cp1252" in match.could_be_from_charset for match in matches):
        return "cp1252"
    return matches[0].encoding
