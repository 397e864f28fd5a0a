"""Checking, cutting and joining the chunks of a Dask array, which may be of any kind or mixture."""

from typing import Any

import scipy.sparse

from .._arrays.contract import Csr
from .._arrays.registry import backend_of, is_tensor
from .._intake.inputs import are_alike
from .store import require_shape


def prepared(chunk: Any, shape: tuple[int, int], long_axis: int) -> Any:
    """Check a chunk, and return it in a form that is quick to cut along the long axis."""
    require_shape(chunk, shape)
    if not _is_sparse(chunk):
        return chunk
    home = backend_of(chunk)
    matrix = home.adopt(chunk)
    if not isinstance(matrix, Csr):
        return matrix
    # Not every library can slice or join its sparse matrices, so SciPy does it for all.
    parts = tuple(home.to_host(part) for part in (matrix.data, matrix.indices, matrix.indptr))
    stored = (scipy.sparse.csc_array if matrix.by_columns else scipy.sparse.csr_array)(parts, shape)
    return stored.tocsc() if long_axis else stored.tocsr()


def cut(chunk: Any, part: slice, long_axis: int) -> Any:
    return chunk[:, part] if long_axis else chunk[part, :]


def joined(chunks: list[Any], long_axis: int) -> Any:
    """Put prepared chunks side by side, on the host unless they all live in one place."""
    homes = [backend_of(chunk) for chunk in chunks]
    parts = [
        chunk if scipy.sparse.issparse(chunk) else home.adopt(chunk)
        for chunk, home in zip(chunks, homes, strict=True)
    ]
    backend = homes[0]
    if not all(are_alike(home, backend) for home in homes):
        backend = backend_of(None)
        parts = [
            part if scipy.sparse.issparse(part) else home.to_host(part)
            for part, home in zip(parts, homes, strict=True)
        ]
    if any(map(scipy.sparse.issparse, parts)):
        join = scipy.sparse.vstack if long_axis else scipy.sparse.hstack
        return join([scipy.sparse.csr_array(part) for part in parts])
    with backend.activate():
        return backend.xp.concat(parts, axis=1 - long_axis)


def _is_sparse(chunk: Any) -> bool:
    if is_tensor(chunk):
        return str(chunk.layout) != "torch.strided"
    return hasattr(chunk, "tocsr") or hasattr(chunk, "asformat")
