"""Reading a matrix from a file of any supported kind, told by its content."""

from pathlib import Path
from typing import Any

from . import Notify, arrays
from .matrix_market import BANNER, parse_matrix_market
from .tables import TableFormat, parse_table
from .text import read_text

_PICKLES = (".pkl", ".pickle", ".pt", ".pth", ".joblib")


def read_matrix(path: Path, key: str | None, table: TableFormat, notify: Notify) -> Any:
    with path.open("rb") as file:
        start = file.read(16)
    suffixes = [suffix.lower() for suffix in path.suffixes[-2:]] or [""]
    if not start:
        raise ValueError("it is empty")
    if start.startswith(b"PK\x03\x04"):
        return arrays.read_npz(path, key, notify)
    if start.startswith((b"MATLAB 5", b"MATLAB 7")) or suffixes[-1] == ".mat":
        return arrays.read_mat(path, key, notify)
    if suffixes[-1] == ".safetensors":
        return arrays.read_safetensors(path, key, notify)
    if suffixes[-1] in _PICKLES or (
        start[0] == 0x80 and start[1:2] in (b"\2", b"\3", b"\4", b"\5")
    ):
        raise ValueError("it is a pickle, which is never loaded: save it as .npy or .safetensors")
    if key is not None:
        notify("--key is ignored, as the file holds one array")
    if start.startswith(b"\x93NUMPY"):
        return arrays.read_npy(path)
    if suffixes[-1] in (".npy", ".npz"):
        raise ValueError("it is not a NumPy file, despite its name")
    text = read_text(path, table.encoding)
    if BANNER.match(text) or ".mtx" in suffixes:
        return parse_matrix_market(text)
    return parse_table(text, table, notify)
