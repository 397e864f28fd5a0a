"""How far U (S − θ) Vᴴ can be from thresholding A exactly, which is f(A).

The triplets satisfy AV = US, and leave the residual E = UᴴA − SVᴴ. They are exact triplets of
A − UE, whose other values are at most the remainder's norm ρ. Thresholding is a proximal map, and
so moves no two matrices apart in the Frobenius norm. Hence

    ‖f(A) − U (S − θ) Vᴴ‖₂ ≤ ‖E‖_F + max(ρ − θ, 0).

The search aims at a small E, and the certificate at a ρ close to θ. This checks the outcome.
"""

import numpy as np

from .._arrays.contract import Host
from .._problem.problem import CEILING_SHARE, RESIDUAL_SHARE, Problem, Solution

# A row of E up to this many eps·‖A‖₂ long is the rounding of the products that formed it.
_ROUNDING = 16


def is_within_tolerance(problem: Problem, solution: Solution, tol: float) -> Host:
    """Flag the members whose bound is under ``tol``·‖A‖₂. It takes one pass over A."""
    work, kept = problem.work, solution.triplets
    norm = np.maximum(kept.values.max(axis=1, initial=0), solution.cut.level)
    rounding, squares = _ROUNDING * problem.rounding(norm), np.zeros(kept.values.shape)
    if kept.values.shape[1]:
        residual = problem.operator.times(kept.left)
        # Projecting, in place of subtracting SVᴴ, leaves out the rounding of the values.
        residual = residual - work.inner(residual, kept.right) @ kept.right
        (squares,) = work.read(work.backend.squared_norms(residual))
    beyond_rounding = np.maximum(squares - rounding[:, None] ** 2, 0)
    # `cut` keeps the ceiling a quarter of the floor above θ, whatever the tolerance.
    left_above = np.maximum(solution.bound - solution.cut.level - solution.floor / 4, 0)
    error = np.sqrt(beyond_rounding.sum(axis=1)) + problem.is_for_shrinkage * left_above
    is_within: Host = error <= (RESIDUAL_SHARE + CEILING_SHARE) * tol * norm
    return is_within
