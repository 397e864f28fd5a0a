"""Binary array files. Each header is checked before its data is read, and nothing is unpickled."""

import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from .._arrays.contract import Host
from . import Notify
from .memory import require_room_for

Shapes = dict[str, tuple[int, ...]]
_MATLAB_NON_NUMBERS = ("char", "cell", "struct", "object", "function", "opaque")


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


def read_npz(path: Path, key: str | None, notify: Notify) -> Any:
    with zipfile.ZipFile(path) as archive:
        shapes = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    shapes[member.removesuffix(".npy")] = _read_header(file)[0]
        if not shapes:
            raise ValueError(
                "it is an archive without NumPy arrays: save a spreadsheet as CSV, and a torch"
                " checkpoint as .safetensors"
            )
        if key is None and {"format", "shape", "data"} <= shapes.keys():
            with archive.open("shape.npy") as file:
                shape = tuple(_read_array(file).tolist())
            require_room_for(shape, entries=max(map(math.prod, shapes.values())))
            return _checked_sparse(scipy.sparse.load_npz(path))
        with archive.open(_pick(shapes, key, notify) + ".npy") as file:
            return _read_array(file)


def read_safetensors(path: Path, key: str | None, notify: Notify) -> Host:
    import ml_dtypes  # noqa: F401  (teaches NumPy bfloat16)
    from safetensors import safe_open

    with safe_open(path, framework="np") as file:
        names = file.keys()
        shapes = {name: tuple(file.get_slice(name).get_shape()) for name in names}
        name = _pick(shapes, key, notify)
        require_room_for(shapes[name], 4)
        array: Host = file.get_tensor(name)
    return array


def read_mat(path: Path, key: str | None, notify: Notify) -> Any:
    if scipy.io.matlab.matfile_version(str(path), appendmat=False)[0] == 2:
        array = _read_hdf5_mat(path, key, notify)
    else:
        listed = scipy.io.whosmat(str(path), appendmat=False)
        kinds = {name: kind for name, _, kind in listed}
        shapes = {name: shape for name, shape, kind in listed if kind not in _MATLAB_NON_NUMBERS}
        name = _pick(shapes, key, notify)
        require_room_for(shapes[name], entries=0 if kinds[name] == "sparse" else None)
        array = scipy.io.loadmat(str(path), appendmat=False, variable_names=[name], spmatrix=False)[
            name
        ]
    if scipy.sparse.issparse(array):
        return _checked_sparse(array)
    # MATLAB stacks its matrices along the last axes.
    return np.moveaxis(array, (0, 1), (-2, -1))


def _read_hdf5_mat(path: Path, key: str | None, notify: Notify) -> Any:
    """Version 7.3, which holds each array transposed."""
    import h5py

    def numbers(dataset: Any) -> Any:
        data = dataset[()]
        return data["real"] + 1j * data["imag"] if data.dtype.names else data

    with h5py.File(path, "r") as file:
        shapes: Shapes = {}
        for name, item in file.items():
            kind = bytes(item.attrs.get("MATLAB_class", b"object")).decode()
            if "MATLAB_sparse" in item.attrs:
                shapes[name] = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
            elif isinstance(item, h5py.Dataset) and kind not in _MATLAB_NON_NUMBERS:
                is_plain = not {"MATLAB_empty", "MATLAB_object_decode"} & set(item.attrs)
                shapes.update({name: item.shape[::-1]} if is_plain else {})
        name = _pick(shapes, key, notify)
        item = file[name]
        if isinstance(item, h5py.Dataset):
            require_room_for(shapes[name], item.dtype.itemsize)
            return numbers(item).T
        require_room_for(shapes[name], entries=len(item.get("data", ())))
        if "data" not in item:
            return scipy.sparse.csc_array(shapes[name])
        parts = (numbers(item["data"]), *(item[part][()].astype(np.int64) for part in ("ir", "jc")))
        return scipy.sparse.csc_array(parts, shape=shapes[name])


def _pick(shapes: Shapes, key: str | None, notify: Notify) -> str:
    """Return the array asked for, or the only matrix."""
    if key in shapes:
        return key
    matrices = [name for name, shape in shapes.items() if sum(length > 1 for length in shape) > 1]
    if key is None and len(shapes) == 1:
        return next(iter(shapes))
    if key is None and len(matrices) == 1:
        notify(f"read {matrices[0]!r}, the only matrix among {len(shapes)} arrays")
        return matrices[0]
    if not shapes:
        raise ValueError("it holds no arrays of numbers")
    listing = ", ".join(
        f"{name} ({'×'.join(map(str, s)) or 'scalar'})" for name, s in shapes.items()
    )
    problem = "it holds several arrays" if key is None else f"it has no array {key!r}"
    raise ValueError(f"{problem}; pick one with --key: {listing}")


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


def _checked_sparse(matrix: Any) -> Any:
    """SciPy trusts stored indices, and would read outside its arrays."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix
