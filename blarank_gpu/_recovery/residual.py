"""Measuring the residual on the parts that the caller gets.

The iteration knows only that of its own scaled iterates, which leaves out their rounding errors.
"""

import numpy as np

from .._arrays.contract import Array, Host
from .._operators import Scaled
from .observations import Observations
from .pursuit import bands


def measure_residuals(data: Observations, L: Array, S: Array) -> Host:
    """Return ‖A − L − S‖_F/‖A‖_F over the observed entries, or infinity if a part overflowed."""
    work, xp, squares = data.work.in_double, data.work.xp, []
    first, second = Scaled.halves(work, -np.frexp(data.largest)[1])

    def in_range(band: Array) -> Array:
        # In double precision, no square of a single-precision number overflows or underflows.
        return work.cast(band) if data.work.is_single else band * first * second

    for rows in bands(work, L.shape):
        A = in_range(data.band(rows))
        misfit = A - in_range(S[:, rows, :])
        misfit -= in_range(L[:, rows, :])
        if data.observed is not None:
            misfit *= data.observed[:, rows, :]
        squares.append(xp.stack([work.backend.squared_frobenius(x) for x in (misfit, A)], axis=1))
    of_misfit, of_A = work.read(xp.sum(xp.stack(squares), axis=0))[0].T
    residuals = np.where(of_misfit == 0, 0, np.sqrt(of_misfit / of_A))
    return np.where(np.isnan(residuals), np.inf, residuals)
