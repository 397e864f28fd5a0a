"""Model checkpoints. Torch's own format is a pickle, of which only tensors are ever taken."""

import json
import math
import pickle
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ..._arrays.contract import Host
from ..._arrays.extras import needs_extra
from .catalogue import Catalogue
from .memory import require_room_for

_FLOAT8 = {
    "F8_E4M3": "float8_e4m3fn",
    "F8_E4M3FNUZ": "float8_e4m3fnuz",
    "F8_E5M2": "float8_e5m2",
    "F8_E5M2FNUZ": "float8_e5m2fnuz",
    "F8_E8M0": "float8_e8m0fnu",
}


def open_safetensors(path: Path) -> Catalogue:
    import ml_dtypes  # noqa: F401  (teaches NumPy bfloat16 and float8)
    from safetensors import safe_open

    file: Any = safe_open(path, framework="np")
    names = file.keys()
    shapes = {name: tuple(file.get_slice(name).get_shape()) for name in names}

    def load(name: str) -> Any:
        require_room_for(shapes[name], 4)
        kind = file.get_slice(name).get_dtype()
        if kind in _FLOAT8:
            stored = _stored_bytes(path, name, math.prod(shapes[name]))
            return stored.view(_FLOAT8[kind]).astype(np.float32).reshape(shapes[name])
        if kind in ("F4", "F6_E2M3", "F6_E3M2"):
            raise ValueError(f"its type is {kind}, which is not read: save it as float8 or wider")
        return file.get_tensor(name)

    return Catalogue(shapes, load, holds_weights=True)


def _stored_bytes(path: Path, name: str, count: int) -> Host:
    """safetensors has checked the header, but gives NumPy neither float8 nor a tensor's bytes."""
    with path.open("rb") as file:
        header = json.loads(file.read(int.from_bytes(file.read(8), "little")))
        return np.fromfile(file, np.uint8, count, offset=header[name]["data_offsets"][0])


def open_torch(path: Path) -> Catalogue:
    with needs_extra("torch", "a torch checkpoint"):
        import torch

    def tensors(value: Any, name: str) -> Iterator[tuple[str, Any]]:
        if isinstance(value, torch.Tensor):
            yield name, value
        elif isinstance(value, Mapping | list | tuple):
            for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
                yield from tensors(item, f"{name}.{key}" if name else str(key))

    def load(name: str) -> Any:
        tensor = found[name].detach()
        tensor = tensor.dequantize() if tensor.is_quantized else tensor
        if tensor.is_floating_point() and tensor.dtype != torch.float64:
            tensor = tensor.float()
        if tensor.layout == torch.strided:
            require_room_for(tuple(tensor.shape), tensor.element_size())
            return tensor.numpy(force=True)
        from ..._arrays.torch_internals import coo_entries

        coo = tensor.to_sparse_coo()
        indices, values = coo_entries(coo)
        entries = values.numpy(), tuple(indices.numpy())
        return scipy.sparse.coo_array(entries, shape=tuple(coo.shape))

    try:
        with warnings.catch_warnings(action="ignore"):
            saved = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError:
        raise ValueError(
            "it is a pickle of more than tensors, which is never loaded: save a state_dict()"
        ) from None
    found = dict(tensors(saved, ""))
    return Catalogue({name: tuple(x.shape) for name, x in found.items()}, load, "" not in found)
