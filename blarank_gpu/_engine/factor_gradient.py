"""The gradient of A from those of its kept factors, on the device that found them."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays.contract import Array
from .._intake.inputs import Input, flat, working_on
from .._krylov.factor_gradient import pull_back
from .._operators import Scaled
from .thresholding.runs import HARMLESS_EXPONENT, Gathered, chunks_of, unit_shifts

Factors = tuple[Any, Any, Any]


def factor_gradient(source: Input, factors: Factors, upstream: Factors) -> Array:
    """Both are zero wherever S is, and the loss must not depend on the phase of a triplet."""
    home, gradient = source.home, Gathered(source)
    with working_on(source.backend):
        of_values = flat(upstream[1][..., None], home)
        for run in chunks_of(source, source.workspace().on(source.backend)):
            kept = run.triplets(home, *factors)
            of = run.triplets(home, upstream[0], factors[1], upstream[2])
            # Scaling A leaves the vectors as they are, so their gradients take its factor.
            shifts = unit_shifts(kept)
            first, second = Scaled.halves(run.work, shifts)
            operator = run.scaled(shifts)
            if np.abs(shifts).max() > HARMLESS_EXPONENT:
                # Scaling inside each product would take such gradients out of range.
                operator = replace(run, tall=operator.whole()).scaled(0 * shifts)
            found = pull_back(
                operator,
                replace(kept, values=np.ldexp(kept.values, shifts[:, None])),
                of.left * first * second,
                run.fetch(of_values, home)[:, :, 0],
                of.right * first * second,
            )
            gradient.put(run, run.turned(found))
    return source.deliver(gradient.stack)
