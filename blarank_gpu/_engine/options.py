"""What a call asks of the engine, once its arguments have been checked."""

from collections.abc import Callable
from dataclasses import dataclass

from .._arrays.contract import Host
from .._results.reporting import Progress
from .warm_start import WarmStart

PAPER_METHODS = ("blarank", "sblarank")
METHODS = ("auto", "deflation", "direct", *PAPER_METHODS)


@dataclass(frozen=True)
class Options:
    """The options of `svd`, with one stopping rule and its levels flattened over the batch."""

    rule: str
    """The name of the argument that gave it."""
    levels: Host
    """That argument for each member: θ or a share. For `rank` they are unused."""
    rank: int | None = None
    max_rank: int | None = None
    center: bool = False
    method: str = "auto"
    tol: float | None = None
    is_for_shrinkage: bool = False
    """Whether `tol` is the error of U (S − θ) Vh as a share of ‖A‖₂, not that of the values."""
    is_for_gradient: bool = False
    """Whether the vectors must converge as far as for that, since their derivative assumes it."""
    block_size: int | None = None
    power_iterations: int = 2
    warm_start: WarmStart | None = None
    progress: Callable[[Progress], object] | None = None
    needs_vectors: bool = True
    keeps_basis: bool = False
    """Whether the paper's methods return Q and QᴴA as they are, in place of their SVD."""

    @property
    def is_threshold(self) -> bool:
        """Whether the rule names θ, in place of finding it by a count."""
        return self.rule in ("threshold", "rtol")
