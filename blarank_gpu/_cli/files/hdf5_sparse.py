"""Sparse matrices as HDF5 groups of ``data``, ``indices``, ``indptr`` and a shape."""

import re
from typing import Any

import numpy as np
import scipy.sparse

from . import Notify
from .arrays import checked_sparse
from .memory import require_room_for

_ARRAYS = ("data", "indices", "indptr")
PARTS = (*_ARRAYS, "shape")
_FORMAT = re.compile(r"(cs[rc])(?:[_ -]?(?:matrix|array))?", re.IGNORECASE)


def sparse_shape(item: Any) -> tuple[int, ...] | None:
    """Return None for anything but such a group."""
    import h5py

    if not isinstance(item, h5py.Group):
        return None
    if not all(isinstance(item.get(name), h5py.Dataset) for name in _ARRAYS):
        return None
    found = [item.attrs[x] for x in sorted(item.attrs, key=len) if x.lower().endswith("shape")]
    if isinstance(stored := item.get("shape"), h5py.Dataset) and stored.size == 2:
        found.append(stored[()])
    shapes = [x for x in map(np.ravel, found) if x.size == 2 and x.dtype.kind in "iuf"]
    return tuple(map(int, shapes[0])) if shapes else None


def read_sparse(group: Any, shape: tuple[int, ...], notify: Notify) -> Any:
    if group["data"].ndim != 1:
        raise ValueError("its sparse matrix is stored in blocks (BSR): save it as CSR or CSC")
    require_room_for(shape, entries=max(group[name].size for name in _ARRAYS))
    data, indices, indptr = (group[name][()] for name in _ARRAYS)
    # SciPy's sparse matrices take neither half precision nor a foreign byte order.
    data = data.astype(
        np.float32 if data.dtype.char == "e" else data.dtype.newbyteorder("="), copy=False
    )
    fitting = [name for name, n in zip(("csr", "csc"), shape, strict=True) if len(indptr) == n + 1]
    declared = _declared_format(group)
    formats = [name for name in fitting if declared in (None, name)]
    if not formats:
        raise ValueError(
            f"its indptr has {len(indptr)} entries, which does not fit"
            f" a {shape[0]}×{shape[1]} {(declared or 'sparse').upper()} matrix"
        )
    # Cell Ranger names no format. It writes a column for each barcode.
    if len(formats) > 1 and "barcodes" in group:
        formats = ["csc"]
    kind = scipy.sparse.csr_array if formats[0] == "csr" else scipy.sparse.csc_array
    matrix = checked_sparse(kind((data, indices, indptr), shape))
    if len(formats) > 1:
        notify(
            "read the square sparse matrix by rows (CSR), as the file does not say; if it is stored"
            " by columns, this is its transpose: give the group the attribute format='csc'"
        )
    return matrix


def _declared_format(group: Any) -> str | None:
    """Each library has its own name for the attribute, but their values are alike."""
    values = [group.attrs[name] for name in group.attrs]
    if getattr(group.get("format"), "size", None) == 1:
        values.append(group["format"][()])
    texts = [x.item() for x in map(np.ravel, values) if x.size == 1 and x.dtype.kind in "SUO"]
    texts = [x.decode("latin-1") if isinstance(x, bytes) else str(x) for x in texts]
    named = {match[1].lower() for text in texts if (match := _FORMAT.fullmatch(text))}
    return named.pop() if len(named) == 1 else None
