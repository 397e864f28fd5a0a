"""Liu and Yu's blarank and sblarank (arXiv:2508.07553), with each block held as its adjoint."""

from dataclasses import replace

import numpy as np

from .._arrays.batching import Collector, take
from .._arrays.contract import Array, Host
from .._arrays.factorisations import thin_svd
from .._arrays.orthogonalise import orthonormal_basis as orth
from .._arrays.orthogonalise import project_out
from .._krylov.routing import auto
from .._problem.problem import Problem, Solution, Triplets
from .._problem.rules import Cut

_DEFAULT_BLOCK_SIZE = 10


def blarank(
    problem: Problem, power_iterations: int, stabilised: bool, keeps_basis: bool
) -> Solution:
    """Grow a basis Q of the range until an estimate falls below θ, and return the SVD of QQᴴA."""
    work, (size, m, n) = problem.work, problem.operator.shape
    collector: Collector[Solution] = Collector(work, size)
    norm = _spectral_norm(problem) if problem.rule.rtol.any() else np.zeros(size)
    basis, estimates = work.zeros(size, 0, m), np.zeros((size, 0))
    while True:
        operator, found = problem.operator, basis.shape[1]
        width = min(problem.block_size or _DEFAULT_BLOCK_SIZE, min(m, n) - found)
        block = orth(work, operator.times_adjoint(work.gaussian(problem.size, width, n)))  # step 3
        for _ in range(power_iterations):  # steps 4 to 8
            block = project_out(work, block, basis)
            if stabilised:
                # Nothing in exact arithmetic. Without it, rounding errors grow with every step.
                block = project_out(work, block, basis)
            right = orth(work, operator.times(block))
            block = orth(work, operator.times_adjoint(right))
        block = orth(work, project_out(work, block, basis))  # step 9
        if stabilised:
            block = project_out(work, block, basis)

        # Step 10. The SVD of Q̂ᴴA has the eigenvectors of Q̂ᴴAAᴴQ̂, without squaring its values.
        rotation, values, _ = thin_svd(work, operator.times(block))
        block = work.adjoint(rotation) @ block
        estimates = np.hstack([estimates, work.read(values)[0]])
        norm = np.maximum(norm, estimates[:, 0])
        sums = problem.rule.sums(estimates, problem.squared_norm - np.sum(estimates**2, axis=1))
        cut = problem.cut(estimates, norm, sums=sums)  # steps 11 and 12
        problem.report("search", cut.count)
        problem.require_room_for(int(cut.count.max()))

        # Step 15. QR works from the first row on, so the cut can wait until after it.
        basis = work.xp.concat([basis, orth(work, project_out(work, block, basis))], axis=1)
        done = (cut.count < found + width) | (found + width == min(m, n))
        if not done.any():
            continue
        members = np.flatnonzero(done)
        finished = problem.select(work, members)
        solution = _approximation(
            finished,
            take(work, basis, members),
            cut.select(work, members),
            norm[members],
            keeps_basis,
        )
        rest = collector.retire_selected(done, solution)
        if rest.size == 0:
            return collector.close()
        problem, basis = problem.select(work, rest), take(work, basis, rest)
        estimates, norm = estimates[rest], norm[rest]


def _approximation(
    problem: Problem, basis: Array, cut: Cut, norm: Host, keeps_basis: bool
) -> Solution:
    work = problem.work
    triplets = Triplets.none(problem.operator)
    if cut.count.any():
        basis = work.leading_rows(basis, cut.count)
        image = problem.operator.times(basis)
        triplets = Triplets(basis, np.ones(basis.shape[:2]), image, cut.count)
        if not keeps_basis:
            rotation, values, right = thin_svd(work, image)
            triplets = Triplets(
                work.adjoint(rotation) @ basis, work.read(values)[0], right, cut.count
            )
    no_bound, never = np.full(problem.size, np.nan), np.zeros(problem.size, dtype=bool)
    return Solution(
        triplets.first(work, cut.count),
        cut,
        no_bound,
        problem.floor(norm),
        never,
        never,
        triplets.right[:, :0, :],
        np.zeros((problem.size, 0)),
        problem.squared_norm,
    )


def _spectral_norm(problem: Problem) -> Host:
    """Find ‖A‖₂, which the paper takes as given, as half of the threshold for ``rtol=2``."""
    operator = problem.operator
    tall = operator.transposed() if operator.shape[1] < operator.shape[2] else operator
    zeros = np.zeros(problem.size)
    rule = replace(problem.rule, threshold=zeros, rtol=zeros + 2, energy=None, least=0)
    return auto(replace(problem, operator=tall, rule=rule, block_size=None)).cut.level / 2
