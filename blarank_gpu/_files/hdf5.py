"""HDF5 files, with sparse matrices as AnnData stores them."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from .arrays import checked_sparse
from .catalogue import Catalogue, Shapes
from .memory import require_room_for

SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SPARSE = {"csr_matrix": scipy.sparse.csr_array, "csc_matrix": scipy.sparse.csc_array}
# NetCDF's attributes, without which the stored numbers are not the values.
_PACKING = {"scale_factor", "add_offset", "_FillValue", "missing_value"}
# A larger matrix stays on disk, and `svd` streams it.
_MOST_BYTES_LOADED = 2**26


def open_hdf5(path: Path) -> Catalogue:
    import h5py

    # It closes with the last of its datasets.
    file = h5py.File(path, "r")
    shapes: Shapes = {}

    def note(name: str, item: Any) -> None:
        if _sparse_kind(item):
            shapes[name] = tuple(map(int, item.attrs["shape"]))
        elif isinstance(item, h5py.Dataset) and item.dtype.kind in "biufc":
            shapes.update({} if _sparse_kind(item.parent) else {name: item.shape or ()})

    def load(name: str) -> Any:
        item = file[name]
        if kind := _sparse_kind(item):
            require_room_for(shapes[name], entries=len(item["data"]))
            parts = tuple(item[part][()] for part in ("data", "indices", "indptr"))
            return checked_sparse(kind(parts, shapes[name]))
        if item.ndim == 2 and not _PACKING & item.attrs.keys() and item.nbytes > _MOST_BYTES_LOADED:
            return item
        require_room_for(shapes[name], item.dtype.itemsize)
        return _unpacked(item[()], item.attrs)

    file.visititems(note)
    return Catalogue(shapes, load)


def _unpacked(stored: Any, attributes: Any) -> Any:
    for name in ("_FillValue", "missing_value"):
        if name in attributes and np.isin(stored, attributes[name]).any():
            raise ValueError(f"it has missing values, marked by its {name}")
    if "scale_factor" in attributes:
        stored = stored * np.asarray(attributes["scale_factor"], np.float64)
    if "add_offset" in attributes:
        stored = stored + np.asarray(attributes["add_offset"], np.float64)
    return stored


def _sparse_kind(item: Any) -> Any:
    return _SPARSE.get(str(item.attrs.get("encoding-type")))
