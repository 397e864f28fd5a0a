"""Making any source a plain file: pipes can be read only once, and packed data cannot be sought."""

import bz2
import gzip
import lzma
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

STANDARD_STREAM = Path("-")
_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_PACKED_SUFFIXES = (".gz", ".bz2", ".xz")
_PIECE = 2**22


@contextmanager
def plain_file(path: Path) -> Iterator[Path]:
    """Yield ``path`` if it is a file or a folder, or else a copy of all that comes out of it."""
    if path == STANDARD_STREAM:
        with copied(sys.stdin.buffer, "stdin") as copy:
            yield copy
    elif path.is_file() or path.is_dir():
        yield path
    else:
        with path.open("rb") as stream, copied(stream, path.name) as copy:
            yield copy


@contextmanager
def decompressed(path: Path) -> Iterator[Path]:
    start = first_bytes(path)
    opener = next((f for magic, f in _DECOMPRESSORS.items() if start.startswith(magic)), None)
    if opener is None:
        yield path
        return
    name = path.stem if path.suffix.lower() in _PACKED_SUFFIXES else path.name
    with opener(path, "rb") as stream, copied(stream, name) as copy:
        yield copy


@contextmanager
def copied(stream: IO[bytes], name: str) -> Iterator[Path]:
    """Yield a temporary file with the stream's content. Only the suffix of ``name`` is kept."""
    with scratch_file(Path(name).suffix) as copy:
        room = shutil.disk_usage(copy.parent).free / 2
        with copy.open("wb") as file:
            while piece := stream.read(_PIECE):
                if file.tell() > room:
                    raise OSError("it takes over half of the free space for temporary files")
                file.write(piece)
        yield copy


@contextmanager
def scratch_file(suffix: str) -> Iterator[Path]:
    with TemporaryDirectory(prefix="blarank-", ignore_cleanup_errors=True) as folder:
        yield Path(folder, "content" + suffix)


def first_bytes(path: Path, count: int = 16) -> bytes:
    with path.open("rb") as file:
        return file.read(count)
