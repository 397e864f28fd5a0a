"""A race of `svt` against the ways to threshold without this library, with each answer judged."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import blarank_gpu as bg

from ..common.settings import Settings
from ..measuring.targets import NUMPY, Target
from ..measuring.timing import Run, paced_race
from ..problems.matrices import Matrix
from ..rivals.gram import gram_svt
from .contest import forgiving

Shrink = Callable[[Any, float], Any]

OURS, FULL, GRAM, GESVDA = "`svt`", "Full SVD", "Gram + `eigh`", "`gesvda`"
_TOLERANCE = 1e-4
NOTE = (
    "An error is the largest over the matrices, in the Frobenius norm, of the result over that of A"
    " or of the gradient over the upstream one, against a full SVD in double precision. The best"
    f" peer is the fastest whose result is within {_TOLERANCE:.0e} and whose gradient is finite."
)
FORMATS = {"Best ÷ ours": ".2f", "Memory ÷ A": ".1f"} | {
    f"{whose} {what}": ".0e" for whose in ("Our", "Its") for what in ("error", "gradient error")
}


def dense_svt(target: Target, A: Any, tau: float, **options: Any) -> Any:
    U, S, Vh = target.library.linalg.svd(A, full_matrices=False, **options)
    return (U * (S - tau).clip(min=0)[..., None, :]) @ Vh


def relative_error(found: Matrix, exact: Matrix, scale: Matrix | None = None) -> float:
    errors, norms = (
        np.linalg.norm(x, axis=(-2, -1)) for x in (found - exact, exact if scale is None else scale)
    )
    return float(np.max(errors / norms))


def race_thresholding(
    host: Matrix, tau: float, target: Target, settings: Settings, *, both_ways: bool
) -> dict[str, Any]:
    """Return a row of times, and the errors of ours and of the best peer."""
    ways: dict[str, Shrink] = {
        OURS: partial(bg.svt, rng=0),
        FULL: partial(dense_svt, target),
        GRAM: partial(gram_svt, target.library),
    }
    if target.backend == "torch" and target.is_gpu:
        ways[GESVDA] = partial(dense_svt, target, driver="gesvda")
    upstream = np.random.default_rng(1).standard_normal(host.shape).astype(host.dtype)

    def prepare(shrink: Shrink, matrix: Matrix) -> Run:
        A = target.upload(matrix)
        if not both_ways:
            return target.finished(lambda: (shrink(A, tau),))
        G = target.upload(upstream.astype(matrix.dtype))
        return target.finished(partial(with_gradient, target.library, shrink, A, tau, G))

    precise = host.astype(np.result_type(host.dtype, np.float64))
    exact = [dense_svt(NUMPY, precise, tau)]
    if both_ways:
        exact.append(target.download(prepare(ways[FULL], precise)()[1]))
    runs = {name: forgiving(partial(prepare, shrink, host)) for name, shrink in ways.items()}
    runs[OURS] = prepare(ways[OURS], host)
    timed = paced_race(runs, settings, rationed=() if target.is_gpu else (FULL,))
    errors = {
        name: [
            relative_error(target.download(found), *truth)
            for found, *truth in zip(outcome, exact, (host, upstream), strict=False)
        ]
        for name, (_, outcome) in timed.items()
        if not isinstance(outcome, Exception)
    }
    accurate = [
        name
        for name, found in errors.items()
        if name != OURS and found[0] <= _TOLERANCE and np.isfinite(found).all()
    ]
    best = min(accurate, key=lambda name: timed[name][0].median, default=None)
    row: dict[str, Any] = {"On": str(target), **{name: timed[name][0] for name in errors}}
    row["Transfer"] = target.transfer_time(host, timed[OURS][1])
    row["Best peer"] = best
    row["Best ÷ ours"] = best and timed[best][0].median / timed[OURS][0].median
    for whose, name in (("Our", OURS), ("Its", best)):
        headings = (f"{whose} error", f"{whose} gradient error")
        row |= zip(headings, errors.get(name or "", ()), strict=False)
    peak = target.peak_bytes(runs[OURS])
    row["Memory ÷ A"] = peak and peak / host.nbytes - len(exact)
    return row


def with_gradient(torch: Any, shrink: Shrink, A: Any, tau: float, upstream: Any) -> Any:
    A = A.detach().requires_grad_()
    result = shrink(A, tau)
    return result.detach(), torch.autograd.grad(result, A, upstream)[0]
