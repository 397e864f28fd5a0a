"""The paper's two algorithms, which promise no bound."""

from collections.abc import Callable
from typing import Any

from .._results.low_rank import LowRank
from .._results.reporting import Progress
from .entry import noting_detachment, run


def blarank(
    A: Any,
    threshold: Any = None,
    *,
    rtol: Any = None,
    block_size: int = 10,
    power_iterations: int = 2,
    rng: Any = None,
    max_rank: int | None = None,
    center: bool = False,
    device: Any = None,
    backend: str | None = None,
    progress: Callable[[Progress], object] | None = None,
) -> LowRank:
    """Run the blarank algorithm of Liu and Yu (arXiv:2508.07553).

    It grows a basis Q by ``block_size`` vectors at a time, each block refined by
    ``power_iterations`` steps, until an estimate falls below θ, and returns the SVD of QQᴴA. The
    estimates are lower bounds, so it stops early unless the spectrum has a gap at θ, and there is
    no ``error_bound``. The other arguments are those of `svd`.

    Examples
    --------
    >>> import numpy as np
    >>> import blarank_gpu as bg
    >>> bg.blarank(np.diag([5.0, 3.0, 1e-3, 1e-4]), 0.1, rng=0).rank
    2
    """
    result = run(
        A,
        {"threshold": threshold, "rtol": rtol},
        device,
        backend,
        rng,
        method="blarank",
        block_size=block_size,
        power_iterations=power_iterations,
        max_rank=max_rank,
        center=center,
        progress=progress,
    )
    return noting_detachment(A, result)


def sblarank(
    A: Any,
    threshold: Any = None,
    *,
    rtol: Any = None,
    block_size: int = 10,
    power_iterations: int = 2,
    rng: Any = None,
    max_rank: int | None = None,
    center: bool = False,
    device: Any = None,
    backend: str | None = None,
    progress: Callable[[Progress], object] | None = None,
) -> LowRank:
    """Run the stabilised form of `blarank`, which orthogonalises each block against Q twice.

    Examples
    --------
    >>> import numpy as np
    >>> import blarank_gpu as bg
    >>> bg.sblarank(np.diag([1.0, 1e-8, 1e-12]), rtol=1e-9, rng=0).rank
    2
    """
    result = run(
        A,
        {"threshold": threshold, "rtol": rtol},
        device,
        backend,
        rng,
        method="sblarank",
        block_size=block_size,
        power_iterations=power_iterations,
        max_rank=max_rank,
        center=center,
        progress=progress,
    )
    return noting_detachment(A, result)
