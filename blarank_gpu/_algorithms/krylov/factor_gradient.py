"""The exact gradient of a truncated SVD, from those of U, S and V.

With Ku = Uᴴ∂U − ∂UᴴU and Kv likewise, the C of `discarded` is

    Cᵢⱼ = (Ku + Kv)ᵢⱼ/2(sⱼ − sᵢ) + (Ku − Kv)ᵢⱼ/2(sⱼ + sᵢ) + δᵢⱼ ∂sᵢ.

The first term is for turning two triplets into each other. At a tie nothing decides that turn, and
the term is taken as zero. So is its counterpart for a kept value that ties with a discarded one.
"""

from functools import partial

import numpy as np

from ..._arrays.contract import Array, Host
from ..._operators import Operator
from ..direct.shrinkage_goal import ShrinkageGoal
from ..direct.shrinker import TIED_IN_EPS
from ..direct.spectrum import spectrum
from ..problem import Triplets
from ..rules import value_at
from .discarded import iterative_solver, whole_gradient


def pull_back(
    operator: Operator, kept: Triplets, of_left: Array, of_values: Array, of_right: Array
) -> Array:
    """Return ∂A for a tall operator whose norm is not far from 1. Padding has zero gradients."""
    work, values = operator.work, kept.values
    on_left, on_right = work.inner(kept.left, of_left), work.inner(kept.right, of_right)
    Ku, Kv = on_left - work.adjoint(on_left), on_right - work.adjoint(on_right)
    tie = TIED_IN_EPS * work.eps * values[:, :1, None]
    turning = work.upload(_inverses(values[:, None, :] - values[:, :, None], tie) / 2)
    twisting = work.upload(_inverses(values[:, None, :] + values[:, :, None], 0 * tie) / 2)
    C = (Ku + Kv) * turning + (Ku - Kv) * twisting
    C = C + of_values[:, :, None] * work.eye(values.shape[1])
    outside = (
        of_left - work.adjoint(on_left) @ kept.left,
        of_right - work.adjoint(on_right) @ kept.right,
    )

    solve = iterative_solver(operator, kept)
    gradient = None if solve is None else whole_gradient(operator, kept, C, outside, solve)
    if gradient is None:
        return whole_gradient(operator, kept, C, outside, partial(_by_spectrum, operator, kept))
    return gradient


def _by_spectrum(operator: Operator, kept: Triplets, target: Array) -> Array:
    """Solve the systems in the basis of all right singular vectors."""
    work, s = operator.work, kept.values[:, :, None]
    (squares,) = work.read(work.backend.squared_frobenius(operator.whole()))
    # A member that keeps nothing asks for no accuracy.
    last = np.where(kept.count > 0, value_at(kept.values, np.maximum(kept.count - 1, 0)), np.inf)
    found = spectrum(operator, ShrinkageGoal.of(operator, np.sqrt(squares), last, None, False))
    others = found.values[:, None, :]
    is_discarded = np.arange(others.shape[2]) >= kept.count[:, None, None]
    gaps = np.where(is_discarded, np.maximum(s - others, 0), 0)
    # A gap within what squaring has done to the values counts as a tie too.
    tie = TIED_IN_EPS * work.eps * others[:, :, :1] + (found.uncertainty / last)[:, None, None]
    weights = s**2 * _inverses(gaps, tie) * _inverses(s + others, 0 * tie)
    return ((target @ found.right) * work.upload(weights)) @ work.adjoint(found.right)


def _inverses(numbers: Host, least: Host) -> Host:
    inverses: Host = np.divide(
        1, numbers, out=np.zeros_like(numbers), where=np.abs(numbers) > least
    )
    return inverses
