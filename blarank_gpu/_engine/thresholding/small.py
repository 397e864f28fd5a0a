"""A short cut to the closed form for one small host matrix, whose arithmetic takes microseconds.

Measuring, routing and gathering would take longer. This goes straight to the Gram matrix in double
precision, and leaves whatever is unusual to the general path: bad input, an extreme scale, a deep
cut or a doubtful eigensolver.
"""

from typing import Any

import numpy as np

from ..._arrays.contract import Host
from ..._arrays.factorisations import sound_error
from ..._arrays.registry import backend_of
from ..._arrays.workspace import Workspace
from ..._dense.shrinkage_goal import allowance
from ..._dense.shrinker import Shrinker, ShrinkRule
from ..._dense.spectrum import GramPrecision
from .runs import HARMLESS_EXPONENT
from .saved_spectra import SavedSpectra

_MOST_ENTRIES = 2**12
_DTYPES = tuple(map(np.dtype, ("float32", "float64", "complex64", "complex128")))


def is_small(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and 0 < shape[0] * shape[1] <= _MOST_ENTRIES


@np.errstate(all="ignore")
def threshold_small(
    A: Host, level: float, rule: ShrinkRule, tol: float | None
) -> tuple[Host, Host, Host] | None:
    """Return the result, and the vectors and the spectra to save; None if this is not the way."""
    if A.dtype not in _DTYPES or not level > 0:
        return None
    work, is_wide = _workspace(A.dtype), A.shape[0] < A.shape[1]
    tall = A.T if is_wide else A
    precise, n = tall.astype(work.in_double.dtype), tall.shape[1]
    gram = precise.conj().T @ precise
    # NaN fails the first test, as it does the others.
    norm = float(gram.trace().real) ** 0.5
    if not 2.0**-HARMLESS_EXPONENT < norm < 2.0**HARMLESS_EXPONENT:
        return None
    allowed = allowance(
        work, tol and float(tol), min(level if rule.is_relative else level / norm, 1)
    )
    if not GramPrecision(work.in_double, work.in_double).error(len(tall)) <= allowed:
        return None

    squares, vectors = np.linalg.eigh(gram)
    # At this size the full check is as quick as a probe.
    residual, loss = gram @ vectors - vectors * squares, vectors.conj().T @ vectors
    loss.flat[:: n + 1] -= 1
    is_sound = np.vdot(loss, loss).real <= n * sound_error(work.eps) ** 2
    is_sound &= np.vdot(residual, residual).real <= n * (allowed * squares[-1]) ** 2
    values = np.sqrt(np.abs(squares[None, ::-1]))
    if not (is_sound and (squares[1:] >= squares[:-1]).all()):
        return None

    vectors = vectors[None, :, ::-1].astype(A.dtype)
    shrinker = Shrinker.at(work, values, np.array([level]), vectors, is_wide, rule)
    result = shrinker.apply(tall[None])[0]
    spectra = SavedSpectra.empty(1, n)
    spectra.record(slice(1), level, 0, shrinker)
    return result.T if is_wide else result, vectors[0], spectra.numbers[0]


@np.errstate(all="ignore")
def gradients_small(
    A: Host, saved: tuple[Host, Host], upstream: Host, rule: ShrinkRule, needs: tuple[bool, bool]
) -> tuple[Any, Any]:
    """Return the gradients of A and the level, or None if not needed, after `threshold_small`."""
    (vectors, numbers), (needs_A, needs_level) = saved, needs
    work, is_wide, spectra = (
        _workspace(A.dtype),
        A.shape[0] < A.shape[1],
        SavedSpectra(numbers[None]),
    )
    shrinker = spectra.shrinker(slice(1), work, vectors[None], is_wide, rule.is_hard)
    slopes = rule.norm_slopes(work, spectra.levels(slice(1)), shrinker.values)
    tall, G = (A.T, upstream.T) if is_wide else (A, upstream)
    of_A, of_tau = shrinker.pull_back(tall[None], G[None], needs_A, needs_level, slopes)
    if needs_level and rule.is_relative:
        of_tau = of_tau * shrinker.values[:, 0]
    if needs_A:
        of_A = of_A[0].T if is_wide else of_A[0]
    return of_A, of_tau.reshape(()) if needs_level else None


def _workspace(dtype: np.dtype[Any]) -> Workspace:
    return Workspace(backend_of(None), dtype, seed=0)
