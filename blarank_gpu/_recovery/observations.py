"""The data of `robust_pca`: a matrix with holes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays.contract import Array, Csr, Host, Products
from .._arrays.registry import backend_of
from .._arrays.workspace import Workspace
from .._intake.inputs import Input, moved
from .._intake.scaling import require_finite


@dataclass(frozen=True)
class Observations:
    work: Workspace
    given: Array
    """The caller's stack, turned to be tall. Its holes may hold anything."""
    observed: Array | None
    """Ones and zeros, in C order."""
    share_observed: Host
    largest: Host
    """The largest real or imaginary part."""

    def part(self, members: slice, work: Workspace) -> "Observations":
        """Return these members on another backend."""
        given, observed = (
            None if stack is None else moved(stack[members, ...], self.work.backend, work.backend)
            for stack in (self.given, self.observed)
        )
        return Observations(
            work, given, observed, self.share_observed[members], self.largest[members]
        )

    def band(self, rows: slice) -> Array:
        """Return these rows with zeros in the holes."""
        band, work = self.given[:, rows, :], self.work
        if self.observed is None:
            return band
        return work.xp.where(self.observed[:, rows, :] != 0, band, work.zeros(1))


def split_masked(A: Any) -> tuple[Any, Host | None]:
    """Return a masked array's data and holes, or anything else as it is."""
    if isinstance(A, np.ma.MaskedArray):
        return A.filled(0), np.ma.getmaskarray(A)
    return A, None


def observe(source: Input, work: Workspace, mask: Any, holes: Host | None) -> Observations:
    if isinstance(source.matrix, Csr | Products):
        raise TypeError("robust_pca needs a dense A, as both of its parts are dense")
    if 0 in source.shape:
        raise ValueError(f"A is empty: its shape is {(*source.batch_shape, *source.shape[1:])}")
    xp, (size, m, n) = work.xp, source.shape
    masks = [given for given in (mask, None if holes is None else ~holes) if given is not None]
    seen, data = None, source.matrix
    for given in masks:
        flags = _as_flags(source, work, given)
        seen = flags if seen is None else seen & flags

    observed, share = None, np.ones(size)
    if seen is not None:
        data = xp.where(seen, data, work.zeros(1))
        observed = work.zeros(size, max(m, n), min(m, n))
        observed[...] = xp.astype(seen.mT if m < n else seen, work.dtype)
        (share,) = work.read(xp.mean(work.real(observed), axis=(1, 2)))
        if (share == 0).any():
            raise ValueError("no entry of a matrix is observed: mask must be True where A is known")
    (largest,) = work.read(work.backend.largest_parts(data))
    require_finite(largest, source.batch_shape, "; mark missing entries False in mask")
    stack: Array = source.matrix
    return Observations(work, stack.mT if m < n else stack, observed, share, largest)


def _as_flags(source: Input, work: Workspace, mask: Any) -> Array:
    xp, shape = work.xp, (*source.batch_shape, *source.shape[1:])
    holder = backend_of(mask)
    numbers = holder.adopt(mask)
    if isinstance(numbers, Csr | Products):
        raise TypeError("mask must be a dense array of booleans")
    numbers = moved(numbers, holder, work.backend)
    if tuple(numbers.shape) not in (shape, shape[-2:]):
        raise ValueError(f"mask has shape {tuple(numbers.shape)}, but A has shape {shape}")
    if not bool(xp.all((numbers == 0) | (numbers == 1))):
        raise ValueError("mask must hold booleans: True where A is observed")
    return xp.reshape(xp.broadcast_to(numbers == 1, shape), source.shape)
