"""Starting from the vectors of an earlier result. They may cost time, but never accuracy."""

from dataclasses import dataclass

from .._arrays.contract import Array
from .._arrays.registry import backend_of
from .._arrays.workspace import Workspace
from .._intake.inputs import Input, moved
from .._results.low_rank import LowRank


@dataclass(frozen=True)
class WarmStart:
    blocks: tuple[Array, ...]
    """Vectors of the short side as rows, in the place and the batch shape of their matrix."""

    @classmethod
    def of(cls, result: LowRank) -> "WarmStart":
        is_wide = result.U.shape[-2] < result.Vh.shape[-1]
        kept = result.U.mT if is_wide else result.Vh
        return cls((kept,) if result._spare is None else (kept, result._spare))

    def rows_for(self, source: Input, work: Workspace) -> Array | None:
        """Return the blocks that fit as one stack on the holder, and reseed ``work`` with them."""
        parts = [_adopted(source, work, rows) for rows in self.blocks if _fits(source, work, rows)]
        if not parts:
            return None
        rows = work.xp.concat(parts, axis=1)
        # No entry of a unit vector is larger, and NaN fails the test too.
        rows = work.xp.where(work.xp.abs(rows) <= 2, rows, work.zeros(1))
        # With the same seed, the certificate's block could be the very one that made these rows.
        work.reseed(work.read(work.xp.sum(work.real(rows), axis=2))[0])
        return rows


def _fits(source: Input, work: Workspace, rows: Array) -> bool:
    if rows.shape[-2] == 0:
        return False
    holder = backend_of(rows)
    return (
        (*rows.shape[:-2], rows.shape[-1]) == (*source.batch_shape, min(source.shape[1:]))
        and (holder.name, holder.device) == (source.home.name, source.home.device)
        and (work.is_complex or not holder.xp.isdtype(rows.dtype, "complex floating"))
    )


def _adopted(source: Input, work: Workspace, rows: Array) -> Array:
    rows = work.xp.astype(moved(source.home.adopt(rows), source.home, source.holder), work.dtype)
    return work.xp.reshape(rows, (source.shape[0], *rows.shape[-2:]))
