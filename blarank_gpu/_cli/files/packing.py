"""NetCDF's attributes on the datasets that netCDF4 cannot be left to decode.

Those are the datasets of plain HDF5 files, in which it would assume default fill values, and the
variables whose attributes have other types than the conventions ask for.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._arrays.contract import Host
from .missing import in_precision_of, missing_values, require_unmarked

SCALING = ("scale_factor", "add_offset")
FILLS = ("_FillValue", "missing_value")
LIMITS = ("valid_range", "valid_min", "valid_max")
UNWRITTEN = "never written and so left at the default fill value"
Packing = dict[str, Host]


def packing_of(attributes: Mapping[str, Any]) -> Packing:
    """Return the attributes without which the stored numbers are not the values."""
    packing = {}
    for name in filter(attributes.__contains__, (*SCALING, *FILLS, *LIMITS)):
        value = np.ravel(attributes[name])
        try:
            packing[name] = value if value.dtype.kind in "biufc" else value.astype(np.float64)
        except (TypeError, ValueError):
            # Words such as "none" mark no entry, but a scale cannot be done without.
            if name in SCALING:
                raise ValueError(f"its {name} is not a number") from None
    if np.char.lower(np.ravel(attributes.get("_Unsigned", "")).astype(str)).tolist() == ["true"]:
        packing["_Unsigned"] = np.array(True)
    return packing


def unpacked(stored: Host, packing: Packing, default_fill: Any) -> Host:
    """Return the values, or refuse them with the reason why some are missing."""
    if default_fill is not None and "_FillValue" not in packing:
        require_unmarked(stored, default_fill, UNWRITTEN)
    if "_Unsigned" in packing and stored.dtype.kind == "i":
        stored = stored.view(stored.dtype.str.replace("i", "u"))
        packing = packing | {
            name: np.where(packing[name] < 0, packing[name].astype(stored.dtype), packing[name])
            for name in (*FILLS, *LIMITS)
            if name in packing and packing[name].dtype.kind == "i"
        }
    for name in filter(packing.__contains__, FILLS):
        require_unmarked(stored, packing[name], f"marked by its {name}")
    values = stored
    if "scale_factor" in packing:
        values = values * packing["scale_factor"].astype(np.float64)
    if "add_offset" in packing:
        values = values + packing["add_offset"].astype(np.float64)
    _require_valid(stored, values, packing)
    return values


def _require_valid(stored: Host, values: Host, packing: Packing) -> None:
    has_range = len(packing.get("valid_range", ())) == 2
    for name in filter(packing.__contains__, LIMITS[:1] if has_range else LIMITS[1:]):
        limits = in_precision_of(stored, packing[name])
        compared, slack = stored, 0
        # Floats as the limits of packed integers are in the unit of the values, which packing
        # has moved by up to half a step.
        if values is not stored and stored.dtype.kind in "iu" and limits.dtype.kind == "f":
            compared, slack = values, np.abs(packing.get("scale_factor", 1)).max() / 2
        is_low = name != "valid_max" and (compared < limits[0] - slack).any()
        if is_low or (name != "valid_min" and (compared > limits[-1] + slack).any()):
            raise missing_values(f"beyond its {name} ({' to '.join(map(str, limits))})")
