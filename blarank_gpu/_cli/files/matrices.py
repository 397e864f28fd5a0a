"""Opening a file of any supported kind, told by its content."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import scipy.sparse

from . import Notify
from .arrays import open_npz, read_npy
from .catalogue import Catalogue, listing
from .checkpoints import open_safetensors, open_torch
from .foreign import refuse_foreign
from .hdf5 import SIGNATURE, open_hdf5
from .matlab import open_mat
from .matrix_market import BANNER, parse_matrix_market
from .sources import copied, decompressed, first_bytes, plain_file
from .tables import TableFormat, read_table
from .tables.selection import Selection
from .tables.spreadsheets import open_workbook, read_parquet
from .text import first_line, read_text

_PICKLE, _OLD_TORCH = re.compile(rb"\x80[\2-\5]"), b"\x80\x02\x8a\x0al\xfc\x9cF"
_PICTURE = re.compile(rb"\x89PNG|\xff\xd8\xff|GIF8|II[*+]\0|MM\0[*+]|RIFF....WEBP|BM....\0\0", re.S)
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_PAPERWORK = re.compile(r"(readme|licen[cs]e|citation).*|.*\.(md|pdf|html?|names)", re.IGNORECASE)


def read_matrix(path: Path, key: str | None, table: TableFormat, notify: Notify) -> Any:
    with open_matrices(path, key, table, notify) as catalogue:
        return catalogue.load(catalogue.pick(key, notify))


@contextmanager
def open_matrices(
    path: Path, key: str | None, table: TableFormat, notify: Notify
) -> Iterator[Catalogue]:
    """``key`` matters here only for the member of a zip archive, and for a link in HDF5."""
    with ExitStack() as stack:
        path = stack.enter_context(decompressed(stack.enter_context(plain_file(path))))
        member = _member(path, key, notify)
        if member is not None:
            with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
                path = stack.enter_context(copied(stream, member))
            path = stack.enter_context(decompressed(path))
        catalogue = _open_binary(path, key, notify)
        if catalogue is None:
            catalogue = _open_table(path, table, notify)
        elif table.columns is not None:
            catalogue = _with_columns(catalogue, table.columns)
        if member is not None and key and list(catalogue.shapes) == [""]:
            catalogue = Catalogue({key: catalogue.shapes[""]}, catalogue.load)
        yield catalogue


def _zipped_names(path: Path) -> list[str]:
    if not first_bytes(path).startswith(b"PK\x03\x04"):
        return []
    with zipfile.ZipFile(path) as archive:
        return archive.namelist()


def _member(path: Path, key: str | None, notify: Notify) -> str | None:
    """Choose a file from an archive, unless that is a format of its own."""
    names = _zipped_names(path)
    if not names or any(x.endswith((".npy", "/data.pkl")) or x in _WORKBOOK_PARTS for x in names):
        return None
    parts = {name: PurePosixPath(name) for name in names if not name.endswith("/")}
    files = [x for x, part in parts.items() if not (part.name[0] == "." or "__MACOSX" in x)]
    chosen = [x for x in files if key in (x, parts[x].name)]
    data = chosen or [
        x for x in files if len(files) == 1 or not _PAPERWORK.fullmatch(parts[x].name)
    ]
    if len(data) != 1:
        raise ValueError(f"it holds {len(files)} files; pick one with --key: {listing(files)}")
    if len(files) > 1 and not chosen:
        notify(f"read {data[0]}, the only data among {len(files)} files")
    return data[0]


def _open_binary(path: Path, key: str | None, notify: Notify) -> Catalogue | None:
    """Return None for what may be a table, whose columns have names."""
    start, suffix, zipped = first_bytes(path), path.suffix.lower(), _zipped_names(path)
    if not start:
        raise ValueError("it is empty")
    if start.startswith(b"\x93NUMPY"):
        return Catalogue.of(read_npy(path))
    if any(name.endswith(".npy") for name in zipped):
        return open_npz(path)
    if start.startswith((b"MATLAB 5", b"MATLAB 7")) or (suffix == ".mat" and b"\0" in start):
        return open_mat(path)
    if start.startswith(SIGNATURE):
        return open_hdf5(path, key, notify)
    refuse_foreign(path)
    if suffix in (".h5", ".hdf5"):
        return open_hdf5(path, key, notify)
    if suffix == ".safetensors" or start[4:10] == b'\0\0\0\0{"':
        return open_safetensors(path)
    is_torch = any(name.endswith("/data.pkl") for name in zipped) or start.startswith(_OLD_TORCH)
    if is_torch:
        return open_torch(path)
    if _PICKLE.match(start) or suffix in (".pkl", ".pickle", ".joblib"):
        raise ValueError("it is a pickle, which is never loaded: save it as .npy or .safetensors")
    if _PICTURE.match(start) or suffix in (".pgm", ".ppm", ".jp2", ".avif"):
        from .picture_factors import read_as_matrix

        return Catalogue.of(read_as_matrix(path, notify))
    if suffix in (".npy", ".npz", ".pt", ".pth"):
        raise ValueError(
            f"it is not a {'torch' if 'pt' in suffix else 'NumPy'} file, despite its name"
        )
    return None


def _open_table(path: Path, table: TableFormat, notify: Notify) -> Catalogue:
    start = first_bytes(path)
    if start.startswith(_OLD_WORKBOOK) or _WORKBOOK_PARTS.intersection(_zipped_names(path)):
        return open_workbook(path, table, notify)
    if start.startswith(b"PAR1") and not start[4:].decode("latin-1").isprintable():
        return Catalogue.of(read_parquet(path, table, notify))
    first = first_line(path, table.encoding)
    if not (BANNER.match(first) or path.suffix.lower() == ".mtx"):
        return Catalogue.of(read_table(path, table, notify))
    catalogue = Catalogue.of(parse_matrix_market(read_text(path, table.encoding)))
    return catalogue if table.columns is None else _with_columns(catalogue, table.columns)


def _with_columns(catalogue: Catalogue, columns: str) -> Catalogue:
    def load(name: str) -> Any:
        matrix = catalogue.load(name)
        width = matrix.shape[-1]
        kept = Selection.parse(columns, [], width).among(range(width))
        if scipy.sparse.issparse(matrix):
            return scipy.sparse.csc_array(matrix)[:, kept]
        return np.asarray(matrix)[..., kept]

    return replace(catalogue, load=load)
