"""The CPU kernels on the memory of tensors and on torch's threads."""

from typing import Any

import numpy as np
import torch

from blarank_gpu._arrays.contract import Host
from blarank_gpu._arrays.torch_internals import extension_path

from ._crews import Crew, openmp_entry
from .kernels.launcher import HostLibrary

_DTYPES = {
    np.dtype(name): getattr(torch, name)
    for name in ("float32", "float64", "complex64", "complex128")
}


def _view(tensor: torch.Tensor) -> Host:
    # This copies only to apply a pending conjugation.
    host: Host = tensor.numpy(force=True)
    return host


def _empty(shape: tuple[int, ...], dtype: np.dtype[Any]) -> torch.Tensor:
    return torch.empty(shape, dtype=_DTYPES[dtype], device="cpu")


def _crew() -> Crew:
    return Crew(torch.get_num_threads(), openmp=openmp_entry(extension_path()))


TENSORS = HostLibrary(_view, _empty, _crew)
