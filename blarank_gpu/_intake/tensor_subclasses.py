"""Tensors that hold something else than their own entries."""

import sys
from typing import Any

import torch
from torch import Tensor

_ADVICE = {
    "FakeTensor": (
        "it has no entries, and the work depends on them. Only svt and SVT can be exported, as"
        " their shapes do not depend on the rank"
    ),
    "MaskedTensor": "pass its get_data(), or give that to robust_pca with mask=get_mask()",
}


def plain_tensor(tensor: Tensor, name: str) -> Tensor:
    """Return a tensor with the same entries and gradient. A DTensor is gathered on every rank."""
    require_initialised(tensor, name)
    if is_distributed(tensor):
        distributed: Any = tensor
        return plain_tensor(distributed.full_tensor(), name)
    if not _is_wrapper(tensor):
        return tensor
    kind = type(tensor).__name__
    # Some wrappers only defer their entries, and hand them over to any operation.
    if kind not in _ADVICE and not _is_wrapper(copy := tensor.clone()):
        return copy
    advice = _ADVICE.get(kind, "convert it to a plain torch.Tensor first")
    raise TypeError(f"{name} is a {kind}, a tensor subclass that cannot be read: {advice}")


def require_initialised(tensor: Tensor, name: str) -> None:
    if torch.nn.parameter.is_lazy(tensor):
        raise ValueError(
            f"{name} is uninitialised ({type(tensor).__name__}): run its lazy module once first"
        )


def distributed_like(result: Tensor, original: Any) -> Tensor:
    """Lay out a result, which every rank holds in full, as ``original`` if that is a DTensor."""
    if not is_distributed(original):
        return result
    from torch.distributed.tensor import DTensor, Replicate

    mesh, whole = original.device_mesh, Replicate()
    # The check hands round the first rank's copy. The ranks' seeds, and so their last digits, may
    # differ, and replicas must not drift apart.
    shared = DTensor.from_local(result.contiguous(), mesh, [whole] * mesh.ndim, run_check=True)
    return shared.redistribute(mesh, [whole if p.is_partial() else p for p in original.placements])


def is_distributed(tensor: Tensor) -> bool:
    return isinstance(tensor, getattr(sys.modules.get("torch.distributed.tensor"), "DTensor", ()))


def _is_wrapper(tensor: Tensor) -> bool:
    # On other devices, a wrapper may be how the device itself is implemented.
    intercepts = type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__
    return intercepts and tensor.device.type in ("cpu", "cuda")
