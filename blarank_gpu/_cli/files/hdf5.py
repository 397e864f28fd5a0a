"""HDF5 files, which NetCDF-4 files also are."""

import math
from pathlib import Path, PurePosixPath
from typing import Any

from . import Notify
from .catalogue import Catalogue, Shapes
from .hdf5_sparse import PARTS, read_sparse, sparse_shape
from .memory import require_room_for
from .netcdf import Decoded, decoded, is_bare_dimension

SIGNATURE = b"\x89HDF\r\n\x1a\n"
# A larger matrix stays on disk, and `svd` streams it.
_MOST_BYTES_LOADED = 2**26


def open_hdf5(path: Path, key: str | None, notify: Notify) -> Catalogue:
    import h5py

    # It closes with the last of its datasets.
    file = h5py.File(path, "r")
    shapes: Shapes = {}
    opened: dict[Path, Any] = {}

    def note(name: str, item: Any) -> None:
        if (shape := sparse_shape(item)) is not None:
            shapes[name] = shape
        elif isinstance(item, h5py.Dataset) and item.dtype.kind in "biufc":
            place = PurePosixPath("/", name)
            is_part = place.name in PARTS and (str(place.parent).lstrip("/") or "/") in shapes
            if name == asked or not (is_part or is_bare_dimension(item)):
                shapes[name] = item.shape or ()

    def note_all(name: str, item: Any) -> None:
        note(name or "/", item)
        if isinstance(item, h5py.Group):
            item.visititems(lambda inner, x: note(f"{name}/{inner}".lstrip("/"), x))

    def load(name: str) -> Any:
        item = file[name]
        if isinstance(item, h5py.Group):
            return read_sparse(item, shapes[name], notify)
        return _loaded_if_small(decoded(item, opened))

    asked = (key or "").lstrip("/")
    note_all("", file)
    catalogue = Catalogue(shapes, load)
    # That visit gives each object one name and follows no link, so no matrix is listed twice.
    if asked and asked not in shapes:
        note(asked, _follow(file, asked))
    elif not asked and not catalogue.matrices:
        for name in _external_links(file):
            note_all(name, file.get(name))
    return catalogue


def _loaded_if_small(array: Any) -> Any:
    if array.ndim == 2 and math.prod(array.shape) * array.dtype.itemsize > _MOST_BYTES_LOADED:
        if isinstance(array, Decoded):
            array.require_complete()
        return array
    require_room_for(array.shape or (), array.dtype.itemsize)
    return array[...]


def _follow(file: Any, name: str) -> Any:
    """Return what a name leads to through any links, or None if there is no such name."""
    item = file
    for step in filter(None, name.split("/")):
        link = item.get(step, getlink=True) if hasattr(item, "get") else None
        if link is None:
            return None
        try:
            item = item[step]
        except (KeyError, RuntimeError):
            target = getattr(link, "path", step)
            target += f" in {link.filename}" if hasattr(link, "filename") else ""
            raise ValueError(f"{step!r} is a link to {target}, which cannot be opened") from None
    return item


def _external_links(file: Any) -> list[str]:
    links: dict[str, Any] = {}
    file.visititems_links(links.__setitem__)
    return [name for name, link in links.items() if hasattr(link, "filename")]
