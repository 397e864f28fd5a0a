"""The direct route for any operator. One without stored entries takes Gram matrices in rounds."""

import numpy as np

from .._arrays.factorisations import checked_eigenvalues, eigenpairs, require_finite_output
from .._arrays.memory import require_memory
from .._dense.truncation import truncate
from .._operators.signs import perturbation_angles
from .._problem.problem import Problem, Solution, spare_rows
from .locking import Locked, classify, lock


def direct(problem: Problem) -> Solution:
    if not problem.operator.is_stored:
        return _in_rounds(problem)
    solution = truncate(problem)
    require_finite_output(solution.squared_norm)
    problem.report("direct", solution.cut.count)
    return solution


def _in_rounds(problem: Problem) -> Solution:
    work, solving, locked = problem.work, problem.work.in_double, Locked.nothing(problem)
    n = problem.operator.shape[2]
    require_memory(
        work.backend,
        problem.operator.gram_bytes,
        f"the whole spectrum, from a dense {n:,}×{n:,} Gram matrix,",
        "use method='auto' with a rule that keeps fewer triplets, or with max_rank",
    )
    while True:
        gram = solving.cast(problem.operator.gram(locked.triplets.right))
        unread, columns, defect = eigenpairs(solving, gram)
        squares, vectors = checked_eigenvalues(solving, gram, *solving.read(unread, defect))
        vectors = work.cast(work.adjoint(columns) if vectors is None else vectors)
        locked = locked.with_energies(problem, squares)
        ritz = classify(problem, locked, squares, problem.operator.gram_error)
        seen = locked.triplets.count + ritz.lockable
        angles = perturbation_angles(ritz.squares, ritz.noise[:, None])
        locked, cut = lock(problem, locked, vectors, ritz, angles)
        problem.report("direct", cut.count)
        if ritz.resolved.all():
            break
    # The refined values may have moved a borderline triplet back into the remainder.
    left_out = np.where(cut.count < seen, cut.theta**2, 0)
    bound = np.sqrt(np.maximum(ritz.next_square, left_out) + ritz.uncertainty)
    spare = spare_rows(work, vectors, int(ritz.lockable.max()))
    floor = problem.floor(locked.norm)
    solution = Solution.seen_whole(locked.triplets, cut, bound, floor, spare, squares)
    solution.angles, solution.squared_norm = locked.angles, problem.squared_norm
    return solution
