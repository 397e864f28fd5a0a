"""The exact derivative of singular value thresholding, A ↦ U (S − τ) Vᴴ, from the kept triplets.

With f = s − τ, the upstream gradient G, M = UᴴGV and the remainder R = A(I − VVᴴ):

- Among the kept triplets, C = herm(M) + skew(M) ∘ (fᵢ + fⱼ)/(sᵢ + sⱼ). No difference of singular
  values appears, so ties are harmless.
- Outside them, with Gu = GV − UM and Gv = GᴴU − VMᴴ, each column of X solves
  (sᵢ² − RᴴR) xᵢ = fᵢ (sᵢ Gv + RᴴGu)ᵢ, and Y = (Gu f + RX)/s. This is where the discarded values
  act on the gradient, without being computed.
- ∂A = (UC + Y)Vᴴ + UXᴴ.

The code holds the adjoints of U, V, Gu, Gv, X and Y, as rows.
"""

from dataclasses import dataclass

import numpy as np

from ..._arrays.contract import Array, Host
from ..._arrays.orthogonalise import project_out
from ..._operators import Operator
from .. import costs
from ..problem import Triplets

# Conjugate gradients seldom needs fewer steps than this.
_TYPICAL_STEPS = 6
# The relative residual at which it stops: the accuracy of the forward pass, or a little finer.
_SINGLE_RESIDUAL, _DOUBLE_RESIDUAL = 1e-5, 1e-11


def pull_back(operator: Operator, kept: Triplets, tau: Host, upstream: Array) -> Array | None:
    """Return ∂A for a tall operator whose norm is not far from 1.

    Return None if the systems for X fail, or cost more than the whole spectrum would.
    """
    work, xp = operator.work, operator.work.xp
    # At a low rank the cut is seldom so shallow that single precision would do for the spectrum.
    slowdown = work.model.double_slowdown if work.is_single else 1
    step_cost = costs.lanczos_step(operator, kept.right.shape[1], 0)
    most_steps = int(slowdown * costs.gram(operator) / step_cost)
    if most_steps <= _TYPICAL_STEPS:
        return None
    left, right = kept.left, kept.right
    # Padding gets s = 1 and f = 0, which keeps it out of every term.
    is_kept = kept.values > tau[:, None]
    host_s = np.where(is_kept, kept.values, 1.0)
    host_f = np.where(is_kept, kept.values - tau[:, None], 0.0)
    s, f = work.upload(host_s)[:, :, None], work.upload(host_f)[:, :, None]

    on_left = work.product(left, upstream)
    M = work.inner(on_left, right)
    Gv = on_left - M @ right
    Gu = work.inner(right, upstream) - work.adjoint(M) @ left
    hermitian = (M + work.adjoint(M)) / 2
    C = hermitian + (M - hermitian) * ((f + f.mT) / (s + s.mT))

    target = (f / s) * project_out(work, Gv + operator.times(Gu) / s, right)
    X = _conjugate_gradients(_ShiftedSystems(operator, right, 1 / s**2), target, most_steps)
    if X is None:
        return None
    Y = (f * Gu + project_out(work, operator.times_adjoint(X), left)) / s

    rows, columns = xp.concat([C @ right + X, right], axis=1), xp.concat([left, Y], axis=1)
    return work.adjoint(columns) @ rows


@dataclass(frozen=True)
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
        step = squares / xp.where(active, curvature, one) * xp.astype(active, one.dtype)
        solution[:, first:, :] += step * direction
        residual = residual - step * image
        previous, squares = squares, work.backend.squared_norms(residual)[:, :, None]
        direction = residual + (squares / xp.where(active, previous, one)) * direction
        # A value just above τ may be left in R, and make a system indefinite.
        is_indefinite = active & (curvature <= 0)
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
