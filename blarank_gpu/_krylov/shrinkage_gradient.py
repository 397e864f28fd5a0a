"""The exact derivative of singular value thresholding, A ↦ U f(S) Vᴴ, from the kept triplets.

With f = s − τ, the upstream gradient G and M = UᴴGV, the terms of `discarded` are

    C = herm(M) + skew(M) ∘ (fᵢ + fⱼ)/(sᵢ + sⱼ),    Gu = (GV − UM) f,    Gv = (GᴴU − VMᴴ) f,

and ∂τ = −Re tr M. No difference of kept values appears, so ties are harmless. A hard threshold has
f = s. If τ = r·σ₁, then ∂τ·r joins the first diagonal entry of C.
"""

import numpy as np

from .._arrays.contract import Array
from .._arrays.orthogonalise import cholesky_qr
from .._arrays.workspace import Workspace
from .._dense.derivative import top_shares
from .._dense.shrinkage import Shrinkage, ShrinkRule, tall
from .._operators import Dense, Scaled
from .._problem.problem import Triplets
from .discarded import divisors, iterative_solver, unit_shifts, whole_gradient


def derivative(
    work: Workspace, A: Array, shrinkage: Shrinkage, G: Array, rule: ShrinkRule, needs_A: bool
) -> tuple[Array, Array] | None:
    """Return ∂A and ∂τ, or None if the systems for X fail, or cost more than the whole spectrum."""
    gains, shares, _, norm = work.read(*shrinkage[1:])
    if not gains.any():
        return work.zeros(*A.shape), 0 * shrinkage.tau
    # Scaling A and τ together leaves the derivative as it is.
    shifts = unit_shifts(norm[:, 0])
    operator, norm = Scaled.by_exponents(Dense(work, tall(A)), shifts), np.ldexp(norm.T, shifts).T
    values, right = shares * norm * (gains > 0), work.adjoint(shrinkage.vectors)
    image = operator.image(right * work.upload(np.where(values > 0, 1 / values, 0))[:, :, None])
    left = cholesky_qr(work, image)[0]
    kept = Triplets(left, values, right, np.count_nonzero(values, axis=1))

    on_left = work.product(left, tall(G))
    M = work.inner(on_left, right)
    of_tau = work.xp.sum(work.real(work.xp.linalg.diagonal(M)), axis=1) * (rule.is_hard - 1)
    of_tau = of_tau[:, None, None]
    if not needs_A:
        return None, of_tau
    if (solve := iterative_solver(operator, kept)) is None:
        return None
    # Padding gets f = 0, which keeps it out of every term.
    f = work.upload(gains * values)[:, :, None]
    Gv = f * (on_left - M @ right)
    Gu = f * (work.inner(right, tall(G)) - work.adjoint(M) @ left)
    hermitian, s = (M + work.adjoint(M)) / 2, divisors(operator, kept)
    C = hermitian + (M - hermitian) * ((f + f.mT) / (s + s.mT))
    if rule.is_relative:
        slopes = shrinkage.tau * top_shares(work, shrinkage.values) * of_tau
        C = C + slopes * work.eye(C.shape[1])
    of_A = whole_gradient(operator, kept, C, (Gu, Gv), solve)
    return None if of_A is None else (of_A.mT if A.shape[1] < A.shape[2] else of_A, of_tau)
