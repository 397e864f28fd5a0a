"""Marking the pictures and clips that we write, so that a later run may replace just those.

The mark holds a digest of the rest, and so does not survive an edit.
"""

import hashlib
import zipfile
import zlib
from pathlib import Path

from ..._results.storage import read_result

_PNG, _AFTER_PNG_HEADER = b"\x89PNG", 33
_MARK_BYTES = len(b"Software\0blarank ") + 16


def seal(path: Path) -> None:
    if path.suffix.lower() in (".png", ".mp4"):
        path.write_bytes(_sealed(path.read_bytes()))


def is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    try:
        if zipfile.is_zipfile(path):
            return "image_channels" in read_result(path)[1]
        data = path.read_bytes()
    except (OSError, ValueError):
        return False
    if data.startswith(_PNG):
        return data == _sealed(
            data[:_AFTER_PNG_HEADER] + data[_AFTER_PNG_HEADER + 12 + _MARK_BYTES :]
        )
    return data == _sealed(data[: -8 - _MARK_BYTES])


def _sealed(data: bytes) -> bytes:
    mark = b"Software\0blarank " + hashlib.sha256(data).hexdigest()[:16].encode()
    if not data.startswith(_PNG):
        # Players pass over an MP4 box of this type.
        return data + (8 + _MARK_BYTES).to_bytes(4) + b"free" + mark
    chunk = _MARK_BYTES.to_bytes(4) + b"tEXt" + mark + zlib.crc32(b"tEXt" + mark).to_bytes(4)
    return data[:_AFTER_PNG_HEADER] + chunk + data[_AFTER_PNG_HEADER:]
