"""Sparse tensors of any layout, without their duplicate entries."""

from contextlib import AbstractContextManager

import torch

from blarank_gpu._arrays.contract import Csr
from blarank_gpu._arrays.notices import hidden_warnings
from blarank_gpu._arrays.torch_internals import coo_entries

from ._indices import malformed, require_compressed, require_positions


def canonical_csr(tensor: torch.Tensor, dtype: torch.dtype) -> Csr:
    if tensor.ndim != 2 or tensor.dense_dim() != 0:
        raise ValueError(
            f"a sparse A must have just two sparse dimensions, got shape {tuple(tensor.shape)}"
        )
    with quiet_sparse():
        _require_sound(tensor)
        if tensor.layout == torch.sparse_csr and _columns_ascend(tensor):
            values = tensor.values()
        elif tensor.layout == torch.sparse_csc and _columns_ascend(tensor.mT):
            return canonical_csr(tensor.mT, dtype).transposed()
        else:
            # Duplicates make a running total, which a narrower type could not hold.
            double = torch.promote_types(dtype, torch.float64)
            is_boolean, tensor = tensor.dtype == torch.bool, _merged(tensor.to(double))
            values = tensor.values() != 0 if is_boolean else tensor.values()
    shape = (tensor.shape[0], tensor.shape[1])
    # As a view of a sparse tensor, complex values could not be split into their parts.
    return Csr(values.detach().to(dtype), tensor.col_indices(), tensor.crow_indices(), shape)


def quiet_sparse() -> AbstractContextManager[object]:
    """Hide torch's notices about a layout that we chose, not the caller."""
    return hidden_warnings("Sparse (CSR|CSC|BSR|BSC|invariant)")


def _require_sound(tensor: torch.Tensor) -> None:
    """Torch does not check the indices unless asked, and would write out of bounds."""
    if tensor.layout == torch.sparse_coo:
        indices, values = coo_entries(tensor)
        for positions, side in zip(indices, tensor.shape, strict=True):
            require_positions(positions, len(values), side)
        return
    values = tensor.values()
    m, n = (
        side // part for side, part in zip(tensor.shape, values.shape[1:] or (1, 1), strict=True)
    )
    if tensor.layout in (torch.sparse_csr, torch.sparse_bsr):
        pointers, indices = tensor.crow_indices(), tensor.col_indices()
    else:
        pointers, indices, m, n = tensor.ccol_indices(), tensor.row_indices(), n, m
    require_compressed(indices, pointers, len(values), m, n)
    if pointers[-1] != len(values):
        raise malformed("the pointers must end at the number of entries")


def _columns_ascend(csr: torch.Tensor) -> bool:
    """Torch assumes this of every row, but does not check it unless asked."""
    columns = csr.col_indices()
    is_in_order = columns.new_ones(len(columns) + 1, dtype=torch.bool)
    is_in_order[1:-1] = columns[1:] > columns[:-1]
    return bool(is_in_order.index_fill_(0, csr.crow_indices().long(), True).all())


def _merged(tensor: torch.Tensor) -> torch.Tensor:
    # A conversion calls its result coalesced without a look, and so may the caller. The flag is
    # cleared on an alias, which leaves the caller's as it is.
    entries = tensor.to_sparse(layout=torch.sparse_coo).detach()
    alias = torch.sparse_coo_tensor(
        *coo_entries(entries),
        entries.shape,
        device=entries.device,
        check_invariants=False,
        is_coalesced=False,
    )
    return alias.coalesce().to_sparse_csr()
