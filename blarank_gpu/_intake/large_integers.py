"""Integer tensors whose column means would not survive the conversion to single precision."""

import torch
from torch import Tensor

from .._results.reporting import warn

_LARGEST_EXACT = 2**24
_WIDE_INTEGERS = (torch.int32, torch.int64, torch.uint32, torch.uint64)


def without_integer_means(A: Tensor) -> Tensor:
    """Return a tensor with the same centred matrix, which converts with no loss to its means."""
    if A.dtype not in _WIDE_INTEGERS or torch.get_default_dtype() == torch.float64:
        return A
    if A.is_meta or A.is_nested or A.ndim < 2:
        return A
    is_dense = A.layout == torch.strided
    entries = (A if is_dense else A.to_sparse(layout=torch.sparse_coo).coalesce().values()).double()
    if not (entries.abs() > _LARGEST_EXACT).any():
        return A
    if is_dense:
        return entries.sub_(entries.mean(dim=-2, keepdim=True)).float()
    warn(
        "A holds integers beyond 2**24, which are rounded to float32 before the column means come"
        " off: pass A.double()"
    )
    return A
