"""How the discarded singular values act on the gradient of the kept triplets.

Let Gu and Gv be the gradients of U and V outside their own spans, and R = A(I − VVᴴ). Each column
of X solves (sᵢ² − RᴴR) xᵢ = (sᵢ Gv + RᴴGu)ᵢ, and Y = (Gu + RX)/s. With C for what happens among
the kept triplets,

    ∂A = (UC + Y)Vᴴ + UXᴴ.

Conjugate gradients finds X without computing a discarded value. The code holds the adjoints of U,
V, Gu, Gv, X and Y, as rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._arrays.contract import Array, Host
from .._arrays.orthogonalise import project_out
from .._operators import Operator
from .._problem import costs
from .._problem.problem import Triplets

# Conjugate gradients seldom needs fewer steps than this.
_TYPICAL_STEPS = 6
_HARMLESS_EXPONENT = 12
# The relative residual at which it stops: the accuracy of the forward pass, or a little finer.
_SINGLE_RESIDUAL, _DOUBLE_RESIDUAL = 1e-5, 1e-11

Solver: TypeAlias = Callable[[Array], Array | None]
"""From the rows tᵢ to the xᵢ with xᵢ (I − RᴴR/sᵢ²) = tᵢ, or None if it fails."""


def iterative_solver(operator: Operator, kept: Triplets) -> Solver | None:
    """Return None if iterating would cost more than the whole spectrum."""
    work = operator.work
    # At a low rank the cut is seldom so shallow that single precision would do for the spectrum.
    slowdown = work.model.double_slowdown if work.is_single else 1
    step_cost = costs.lanczos_step(operator, kept.right.shape[1], 0)
    most_steps = int(slowdown * costs.gram(operator) / step_cost)
    if most_steps <= _TYPICAL_STEPS:
        return None
    systems = _ShiftedSystems(operator, kept.right, 1 / divisors(operator, kept) ** 2)
    return lambda target: _conjugate_gradients(systems, target, most_steps)


def unit_shifts(norms: Host) -> Host:
    """Return the binary shifts that bring these σ₁ near enough to 1 for conjugate gradients."""
    shifts = -np.frexp(norms)[1].astype(np.int64)
    return np.where(np.abs(shifts) > _HARMLESS_EXPONENT, shifts, 0)


def divisors(operator: Operator, kept: Triplets) -> Array:
    """The values as a column, with 1 for padding."""
    return operator.work.upload(np.where(kept.values > 0, kept.values, 1))[:, :, None]


def whole_gradient(
    operator: Operator, kept: Triplets, C: Array, outside: tuple[Array, Array], solve: Solver
) -> Array | None:
    """Return ∂A for a tall operator whose norm is not far from 1. ``outside`` is Gu and Gv."""
    work, xp, left, right = operator.work, operator.work.xp, kept.left, kept.right
    (Gu, Gv), s = outside, divisors(operator, kept)
    X = solve(project_out(work, Gv + operator.times(Gu) / s, right) / s)
    if X is None:
        return None
    Y = (Gu + project_out(work, operator.times_adjoint(X), left)) / s
    rows, columns = xp.concat([C @ right + X, right], axis=1), xp.concat([left, Y], axis=1)
    return work.adjoint(columns) @ rows


@dataclass
class _ShiftedSystems:
    """xᵢ (I − RᴴR/sᵢ²) = targetᵢ for each row i."""

    operator: Operator
    deflated: Array
    inverse_squares: Array


def _conjugate_gradients(systems: _ShiftedSystems, target: Array, most_steps: int) -> Array | None:
    """Solve all rows at once, or return None if that fails within ``most_steps``."""
    operator, work, xp = systems.operator, systems.operator.work, systems.operator.work.xp
    tolerance = _SINGLE_RESIDUAL if work.is_single else _DOUBLE_RESIDUAL
    # Rows of unit size keep the squares in range whatever the scale of the upstream gradient.
    scale = xp.max(xp.abs(target), axis=2, keepdims=True) + work.tiny
    residual = direction = target / scale
    squares = work.backend.squared_norms(residual)[:, :, None]
    goal, inverse_squares = tolerance**2 * squares, systems.inverse_squares
    solution, first = work.zeros(*target.shape), 0
    # Finished rows are frozen, as they would divide 0 by 0. NaN counts as finished, and spreads.
    active = squares > goal
    one = xp.ones_like(goal[:1, :1, :])
    for _ in range(most_steps):
        image = project_out(work, operator.normal(direction), systems.deflated)
        image = direction - inverse_squares * image
        curvature = xp.sum(work.real(work.conj(direction) * image), axis=2, keepdims=True)
        lengths = work.backend.squared_norms(direction)[:, :, None]
        step = squares / xp.where(active, curvature, one) * xp.astype(active, one.dtype)
        solution[:, first:, :] += step * direction
        residual = residual - step * image
        previous, squares = squares, work.backend.squared_norms(residual)[:, :, None]
        direction = residual + (squares / xp.where(active, previous, one)) * direction
        # A value in R that ties with sᵢ, or just exceeds it, leaves a system with no sound answer.
        is_indefinite = active & (curvature <= work.eps**0.5 * lengths)
        active = active & (squares > goal)

        unfinished, indefinite = work.read(active[:, :, 0], is_indefinite[:, :, 0])
        if indefinite.any():
            return None
        if not unfinished.any():
            return solution * scale
        # The rows of the largest values finish first, and then need no more products.
        done = int(np.argmax(unfinished.any(axis=0)))
        first += done
        residual, direction, squares, goal, inverse_squares, active = (
            part[:, done:, :]
            for part in (residual, direction, squares, goal, inverse_squares, active)
        )
    return None
