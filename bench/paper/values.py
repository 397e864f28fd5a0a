"""The accuracy of the singular values of the Type II matrix, by block size and power steps."""

import warnings
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np

import blarank_gpu as bg

from ..common.settings import Settings
from ..common.tables import Table
from ..measuring.accuracy import relative_errors, value_error
from ..problems.matrices import Matrix
from .sketching import project_out
from .synthetic import TYPE_II, VARIANTS, power_iterations
from .trials import seed_count

_BLOCK_SIZES = (5, 10, 15)
_GROUP = 5


def table(settings: Settings) -> Table:
    A, truth = TYPE_II.build()
    rank = len(truth.S)
    headings = [f"σ {first + 1} to {first + _GROUP}" for first in range(0, rank, _GROUP)]
    rows = []
    for name, b, q in product(VARIANTS, _BLOCK_SIZES, power_iterations(settings)):
        errors = []
        for seed in range(seed_count(settings)):
            method = partial(
                VARIANTS[name], A, TYPE_II.threshold, block_size=b, power_iterations=q, rng=seed
            )
            estimates, returned = block_estimates(A, method, b, rank)
            groups = relative_errors(estimates, truth.S).reshape(-1, _GROUP).max(axis=1)
            errors.append([*groups, value_error(returned, truth.S)])
        medians = zip([*headings, "Returned"], np.median(errors, axis=0).tolist(), strict=True)
        rows.append({"Method": name, "b": b, "q": q, **dict(medians)})
    note = (
        "Largest relative errors, as medians over seeds. The groups are of the estimates from each"
        " block's QⱼᵀA, which the paper plots without figures. The last column is of all the values"
        " returned, those of QQᵀA."
    )
    return Table("paper-values", "Singular values of the Type II matrix", note, rows)


def block_estimates(
    A: Matrix, method: Callable[..., bg.LowRank], block_size: int, rank: int
) -> tuple[Matrix, Matrix]:
    """Return the values of Q₁ᵀA, Q₂ᵀA, … until there are ``rank``, and the method's own values.

    A result's U mixes the blocks. But a seeded method stopped after j blocks spans Q₁ to Qⱼ, so
    each block is what one stop adds to the stop before.
    """
    earlier, estimates = A[:, :0], []
    for stop in range(block_size, rank + block_size, block_size):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "max_rank")
            U, S, _ = method(max_rank=stop)
        added = U.shape[1] - earlier.shape[1]
        block = np.linalg.svd(project_out(U, earlier), full_matrices=False).U[:, :added]
        estimates.append(np.linalg.svdvals(block.T @ A))
        earlier = U
    return np.concatenate(estimates), S
