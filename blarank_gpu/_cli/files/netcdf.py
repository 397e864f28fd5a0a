"""The values of an HDF5 dataset, decoded by NetCDF's conventions where it follows them."""

import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..._arrays.contract import Host
from .missing import missing_values
from .packing import FILLS, LIMITS, SCALING, UNWRITTEN, Packing, packing_of, unpacked

_FILE_MARKS = {"_NCProperties", "_nc3_strict"}
_VARIABLE_MARKS = {"_Netcdf4Dimid", "_Netcdf4Coordinates"}
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
# NetCDF puts this before the name of a variable that is named like another's dimension.
_NAME_PREFIX = "_nc4_non_coord_"
_DEFAULT_FLOAT_FILL = 15 * 2.0**119
_ENTRIES_CHECKED_AT_ONCE = 2**22


class Decoded:
    """An array on disk that decodes each slice as it is read, so that `svd` can stream it."""

    def __init__(
        self, shape: tuple[int, ...], chunks: Any, read: Callable[[Any], Host], file: Any = None
    ) -> None:
        self._shape, self._chunks, self._read = shape, chunks, read
        # netCDF4 closes a file as soon as nothing but its variables refers to it.
        self._file = file

    # `svd` knows an array on disk by the attributes of its class.
    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def chunks(self) -> Any:
        return self._chunks

    @property
    def dtype(self) -> np.dtype[Any]:
        return self[(slice(1),) * self.ndim].dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, place: Any) -> Host:
        return self._read(place)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Host:
        return np.asarray(self[...], dtype)

    def require_complete(self) -> None:
        """Read a matrix once, so that missing values are refused before any work on it."""
        step = math.ceil(_ENTRIES_CHECKED_AT_ONCE / min(self.shape))
        for start in range(0, max(self.shape), step):
            band = slice(start, start + step)
            self._read((band, ...) if self.shape[0] >= self.shape[1] else (..., band))


def is_bare_dimension(dataset: Any) -> bool:
    """NetCDF stores a dimension without coordinates as a dataset that holds nothing."""
    return _BARE_DIMENSION in str(dataset.attrs.get("NAME"))


def decoded(dataset: Any, opened: dict[Path, Any]) -> Any:
    """Return a `Decoded`, or the h5py dataset itself if its stored numbers are the values.

    ``opened`` keeps netCDF4's files between calls, since opening one reads all of its variables.
    """
    packing = packing_of(dataset.attrs)
    if _is_netcdf(dataset) and (found := _as_variable(dataset, opened)):
        file, variable = found
        # Its shape counts the unwritten records at the end, which the dataset lacks.
        return Decoded(variable.shape, dataset.chunks, _reader(variable, packing), file)
    # This fill value is no accident in any file, unlike that of an integer type.
    has_default = dataset.dtype.kind == "f" and float(dataset.fillvalue) == _DEFAULT_FLOAT_FILL
    if not (packing or has_default):
        return dataset
    fill = dataset.fillvalue if has_default else None
    return Decoded(dataset.shape, dataset.chunks, lambda at: unpacked(dataset[at], packing, fill))


def _is_netcdf(dataset: Any) -> bool:
    if _FILE_MARKS & dataset.file.attrs.keys() or _VARIABLE_MARKS & dataset.attrs.keys():
        return True
    # Before version 4.4.1, NetCDF left its marks only on the dimensions, and not on all of them.
    if "DIMENSION_LIST" not in dataset.attrs:
        return False
    scales = [scale for axis in dataset.dims for scale in axis.values()]
    is_marked = any(is_bare_dimension(x) or _VARIABLE_MARKS & x.attrs.keys() for x in scales)
    return is_marked or Path(dataset.file.filename).suffix.lower() in (".nc", ".nc4")


def _as_variable(dataset: Any, opened: dict[Path, Any]) -> tuple[Any, Any] | None:
    """Return netCDF4's file and variable, or None for what it cannot read, like complex numbers."""
    import netCDF4

    if dataset.dtype.str[1:] not in netCDF4.default_fillvals or dataset.dtype.kind == "c":
        return None
    # An absolute path is never taken for a URL.
    path = Path(dataset.file.filename).resolve()
    try:
        if path not in opened:
            # It warns of each variable that it skips.
            with warnings.catch_warnings(action="ignore"):
                opened[path] = netCDF4.Dataset(path, keepweakref=True)
        return opened[path], opened[path][dataset.name.replace(_NAME_PREFIX, "")]
    except (OSError, RuntimeError, LookupError, AttributeError, UnicodeError):
        return None


def _reader(variable: Any, packing: Packing) -> Callable[[Any], Host]:
    import netCDF4

    stored_type = variable.dtype.str[1:]
    # Bytes have no default fill value, because data needs all of their few values.
    fill = None if variable.dtype.itemsize == 1 else netCDF4.default_fillvals[stored_type]
    # netCDF4 drops marks of another type than the variable's, and overflows with an integer scale.
    types = {
        name: np.asarray(variable.getncattr(name)).dtype
        for name in variable.ncattrs()
        if name in (*SCALING, *FILLS, *LIMITS)
    }
    is_regular = all(
        x.kind == "f" if name in SCALING else x.str[1:] == stored_type for name, x in types.items()
    )

    def read_by_attributes(place: Any) -> Host:
        variable.set_auto_maskandscale(False)
        return unpacked(variable[place], packing, fill)

    def read(place: Any) -> Host:
        variable.set_auto_maskandscale(True)
        values = variable[place]
        if np.ma.is_masked(values):
            # A mask does not say why an entry is missing, and the attributes do.
            read_by_attributes(place)
            raise missing_values(UNWRITTEN)
        return np.asarray(values, np.float64 if packing.keys() & SCALING else None)

    return read if is_regular else read_by_attributes
