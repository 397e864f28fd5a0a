"""The file format of a saved result. docs/files.md describes it."""

import os
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._arrays.contract import Host
from .._arrays.registry import backend_of, is_dask
from .atomic import Path

FORMAT, VERSION = "blarank-gpu low rank", 2
_FACTORS = ("U", "S", "Vh")
# The dtype kinds that each per-matrix number may have.
_NUMBERS = {
    "rank": "iu",
    "threshold": "f",
    "error_bound": "f",
    "converged": "b",
    "passes": "iu",
    "energy": "f",
    "noise": "f",
}
# These are None if a file lacks them. Version 1 never has the last two.
_OPTIONAL = ("error_bound", "energy", "noise")


def write_result(path: Path, result: Any, extras: Mapping[str, Any] | None = None) -> None:
    """Write the attributes of a `LowRank`. Extras, which may compress well, are deflated too."""
    arrays = {"format": FORMAT, "version": VERSION, "method": result.method, **(extras or {})}
    for name in (*_FACTORS, *_NUMBERS):
        value = getattr(result, name)
        if value is not None:
            arrays[name] = np.asarray(value) if is_dask(value) else backend_of(value).to_host(value)
    with open(path, "wb") as file:
        (np.savez_compressed if extras else np.savez)(file, **arrays)


def read_result(path: Path) -> tuple[dict[str, Any], dict[str, Host]]:
    """Return the attributes of a `LowRank`, and the file's other arrays."""
    name = os.fspath(path)
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                is_ours = "format" in archive and str(archive["format"]) == FORMAT
                arrays = dict(archive) if is_ours else {}
        except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, MemoryError) as error:
            raise ValueError(f"{name} is damaged, or not a saved result: {error}") from error
    if not is_ours:
        raise ValueError(f"{name} is not a result saved by blarank-gpu")
    try:
        version = int(arrays.pop("version"))
        if version <= VERSION:
            return _attributes(arrays), arrays
    except KeyError as error:
        raise ValueError(f"{name} is damaged: it has no array {error}") from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is damaged: {error}") from None
    raise ValueError(
        f"{name} has format version {version}, and this release reads up to {VERSION}:"
        " upgrade blarank-gpu"
    )


def _attributes(arrays: dict[str, Host]) -> dict[str, Any]:
    """Take the attributes out of ``arrays``, checking that they belong together."""
    U, S, Vh = (np.asarray(arrays.pop(name)) for name in _FACTORS)
    batch_shape = S.shape[:-1]
    fits = U.ndim == Vh.ndim == S.ndim + 1 >= 2 and all(x.dtype.kind in "fc" for x in (U, S, Vh))
    if not (fits and (*U.shape[:-2], U.shape[-1]) == S.shape == Vh.shape[:-1]):
        raise ValueError(f"its factors do not fit: shapes {U.shape}, {S.shape} and {Vh.shape}")
    attributes = {
        "U": U,
        "S": S,
        "Vh": Vh,
        "method": str(arrays.pop("method")),
        **dict.fromkeys(_OPTIONAL),
    }
    for name, kinds in _NUMBERS.items():
        if name not in _OPTIONAL or name in arrays:
            value = np.asarray(arrays.pop(name))
            if value.shape != batch_shape or value.dtype.kind not in kinds:
                raise ValueError(f"{name} has shape {value.shape} and dtype {value.dtype}")
            attributes[name] = value if batch_shape else value.item()
    return attributes
