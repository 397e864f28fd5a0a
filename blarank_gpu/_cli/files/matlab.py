"""MATLAB files. A field of a struct is named as in MATLAB, like ``results.A``."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from .arrays import checked_sparse
from .catalogue import Catalogue, Shapes
from .memory import require_room_for

_NON_NUMBERS = ("char", "cell", "struct", "object", "function", "opaque")


def open_mat(path: Path) -> Catalogue:
    is_hdf5 = scipy.io.matlab.matfile_version(str(path), appendmat=False)[0] == 2
    listed = _open_version_7_3(path) if is_hdf5 else _open_older(path)

    def load(name: str) -> Any:
        array = listed.load(name)
        if scipy.sparse.issparse(array):
            return checked_sparse(array)
        # MATLAB stacks its matrices along the last axes.
        return np.moveaxis(array, (0, 1), (-2, -1))

    return Catalogue(listed.shapes, load)


def _open_older(path: Path) -> Catalogue:
    def read(name: str) -> Any:
        options = {"appendmat": False, "variable_names": [name], "spmatrix": False}
        return scipy.io.loadmat(str(path), **options)[name]

    def load(name: str) -> Any:
        if name in nested:
            return nested[name]
        require_room_for(shapes[name], entries=0 if kinds[name] == "sparse" else None)
        return read(name)

    listed = scipy.io.whosmat(str(path), appendmat=False)
    kinds = {name: kind for name, _, kind in listed}
    nested: dict[str, Any] = {}
    for name, kind in kinds.items():
        nested.update(_inside(read(name), name) if kind in ("struct", "cell") else ())
    shapes = {name: shape for name, shape, kind in listed if kind not in _NON_NUMBERS}
    return Catalogue(shapes | {name: array.shape for name, array in nested.items()}, load)


def _inside(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    if not hasattr(value, "dtype"):
        return
    if value.dtype.kind in "biufc":
        yield name, value
    elif value.dtype.names:
        for index, record in enumerate(value.ravel("F"), 1):
            owner = name if value.size == 1 else f"{name}({index})"
            for field in value.dtype.names:
                yield from _inside(record[field], f"{owner}.{field}")
    elif value.dtype.hasobject:
        for index, item in enumerate(value.ravel("F"), 1):
            yield from _inside(item, f"{name}{{{index}}}")


def _open_version_7_3(path: Path) -> Catalogue:
    """It is HDF5, and holds each array transposed."""
    import h5py

    file = h5py.File(path, "r")
    shapes: Shapes = {}

    def note(place: str, item: Any) -> None:
        name, kind = place.replace("/", "."), bytes(item.attrs.get("MATLAB_class", b"object"))
        is_plain = not {"MATLAB_empty", "MATLAB_object_decode"} & set(item.attrs)
        # What cells and objects hold lies in groups such as #refs#, without its names.
        if place.startswith("#") or kind.decode() in _NON_NUMBERS or not is_plain:
            return
        if "MATLAB_sparse" in item.attrs:
            shapes[name] = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
        elif isinstance(item, h5py.Dataset):
            shapes[name] = item.shape[::-1]

    def numbers(dataset: Any) -> Any:
        data = dataset[()]
        return data["real"] + 1j * data["imag"] if data.dtype.names else data

    def load(name: str) -> Any:
        item = file[name.replace(".", "/")]
        if isinstance(item, h5py.Dataset):
            require_room_for(shapes[name], item.dtype.itemsize)
            return numbers(item).T
        require_room_for(shapes[name], entries=len(item.get("data", ())))
        if "data" not in item:
            return scipy.sparse.csc_array(shapes[name])
        parts = (numbers(item["data"]), *(item[part][()].astype(np.int64) for part in ("ir", "jc")))
        return scipy.sparse.csc_array(parts, shape=shapes[name])

    file.visititems(note)
    return Catalogue(shapes, load)
