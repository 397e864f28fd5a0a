"""NumPy's files. Each header is checked before its data is read, and nothing is unpickled."""

import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse

from ..._arrays.contract import Host
from .catalogue import Catalogue
from .memory import require_room_for


def read_npy(path: Path) -> Host:
    """Return a matrix as a memory map, which `svd` streams if it is large."""
    with path.open("rb") as file:
        shape, dtype = _read_header(file)
        declared = math.prod(shape) * dtype.itemsize
        if len(shape) == 2 and not dtype.hasobject and 0 < declared < path.stat().st_size:
            mapped: Host = np.load(path, mmap_mode="r")
            return mapped
        file.seek(0)
        return _read_array(file)


def open_npz(path: Path) -> Catalogue:
    def load(name: str) -> Host:
        with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as file:
            return _read_array(file)

    shapes = {}
    with zipfile.ZipFile(path) as archive:
        for member in filter(lambda name: name.endswith(".npy"), archive.namelist()):
            with archive.open(member) as file:
                shapes[member.removesuffix(".npy")] = _read_header(file)[0]
    if not {"format", "shape", "data"} <= shapes.keys():
        return Catalogue(shapes, load)
    require_room_for(tuple(load("shape").tolist()), entries=max(map(math.prod, shapes.values())))
    return Catalogue.of(checked_sparse(scipy.sparse.load_npz(path)))


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    formats = np.lib.format
    is_first = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (
        formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
    )(file)
    return shape, dtype


def _read_array(file: IO[bytes]) -> Host:
    shape, dtype = _read_header(file)
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled Python objects, which are never loaded: save plain numbers"
        )
    require_room_for(shape, dtype.itemsize)
    file.seek(0)
    array: Host = np.lib.format.read_array(file, allow_pickle=False)
    return array


def checked_sparse(matrix: Any) -> Any:
    """SciPy trusts stored indices, and would read outside its arrays."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix
