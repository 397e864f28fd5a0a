"""The exact derivative of singular value thresholding, A ↦ U f(S) Vᴴ, from the kept triplets.

With f = s − τ, the upstream gradient G and M = UᴴGV, the terms of `discarded` are

    C = herm(M) + skew(M) ∘ (fᵢ + fⱼ)/(sᵢ + sⱼ),    Gu = (GV − UM) f,    Gv = (GᴴU − VMᴴ) f.

No difference of kept values appears, so ties are harmless. A hard threshold has f = s.
"""

import numpy as np

from .._arrays.contract import Array, Host
from .._operators import Operator
from .._problem.problem import Triplets
from .discarded import divisors, iterative_solver, whole_gradient


def pull_back(operator: Operator, kept: Triplets, lowering: Host, upstream: Array) -> Array | None:
    """Return ∂A for a tall operator whose norm is not far from 1, with f = s − ``lowering``.

    Return None if the systems for X fail, or cost more than the whole spectrum would.
    """
    solve = iterative_solver(operator, kept)
    if solve is None:
        return None
    work, left, right, s = operator.work, kept.left, kept.right, divisors(operator, kept)
    # Padding gets f = 0, which keeps it out of every term.
    f = work.upload(np.maximum(kept.values - lowering[:, None], 0))[:, :, None]

    on_left = work.product(left, upstream)
    M = work.inner(on_left, right)
    Gv = f * (on_left - M @ right)
    Gu = f * (work.inner(right, upstream) - work.adjoint(M) @ left)
    hermitian = (M + work.adjoint(M)) / 2
    C = hermitian + (M - hermitian) * ((f + f.mT) / (s + s.mT))
    return whole_gradient(operator, kept, C, (Gu, Gv), solve)
