"""Turning a solution into the caller's result: scale, orientation, signs, flags and warnings."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._algorithms.problem import Solution, Triplets, default_tol
from .._arrays.contract import Array, Host
from .._arrays.orthogonalise import orthonormal_basis
from .._arrays.workspace import Workspace
from .._intake.inputs import Input, moved
from .._intake.panels.operator import Panelled
from .._operators import Operator
from .._operators.signs import leading_entries, tie_margins, turns
from .._results.low_rank import LowRank
from .._results.reporting import name_members, warn
from .options import PAPER_METHODS, Options

_PROMISED_MARGIN = 1.01


def package(
    source: Input,
    options: Options,
    work: Workspace,
    solution: Solution,
    flip: bool,
    exponents: Host,
    operator: Operator,
    passes: Host,
) -> LowRank:
    cut, triplets = solution.cut, solution.triplets
    ranks = triplets.count
    if options.needs_vectors and triplets.values.shape[1] > ranks.max():
        # A member was padded to another's rank, which then fell in a later round.
        triplets = triplets.first(work, ranks)
    if options.rank is not None:
        limits = (options.rank, options.max_rank, *source.shape[1:])
        ranks = np.full_like(ranks, min(int(k) for k in limits if k is not None))

    values = np.zeros((len(ranks), ranks.max()), dtype=work.host_dtype)
    found = triplets.values[:, : values.shape[1]]
    values[:, : found.shape[1]] = np.ldexp(found, -exponents[:, None])
    require_in_range(work, np.isinf(values.max(axis=1, initial=0)), source.batch_shape)
    threshold = np.ldexp(
        cut.level if options.rule in ("threshold", "rtol") else cut.edge, -exponents
    )
    if options.rule == "threshold":
        threshold = np.where(cut.raised, threshold, options.levels)

    # The bound takes in the rounding errors too, as far as the promised margin leaves room.
    promised = _PROMISED_MARGIN * (1 - 4 * work.eps) * cut.edge
    bound = np.maximum(solution.bound, np.minimum(solution.bound + solution.floor, promised))
    stalled = solution.stalled | (solution.bound > promised + 4 * solution.floor)
    _warn(source, options, solution, stalled, threshold)
    if operator.own_error == operator.floor_share and options.method not in PAPER_METHODS:
        # Its errors are beyond those of rounding, and must show whatever the margin.
        bound = solution.bound + solution.floor
        breaks_margin = not options.is_for_shrinkage and ((bound > promised) & ~cut.raised).any()
        if breaks_margin or operator.floor_share > (options.tol or default_tol(work)):
            warn(
                f"the operator's own products are accurate only to {operator.floor_share:.0e}·‖A‖₂,"
                " and so is the result. Its sums may be too long for its precision, or its rmatvec"
                " not quite the adjoint"
            )

    method = options.method
    if method == "auto":
        method = "direct" if solution.used_direct.all() else "deflation"
    margins = tie_margins(work, solution.angles, values.shape[1])
    if not options.needs_vectors:
        U = Vh = None
    elif isinstance(operator, Panelled):
        factors = operator.factors(triplets.left, triplets.right, margins[0])
        U, Vh = (moved(factor, source.backend, source.home) for factor in factors)
    else:
        triplets = triplets.transposed(work) if flip else triplets
        if options.rank is not None:
            triplets = _completed(work, triplets, ranks)
        left, right = _with_normalised_signs(work, triplets, margins)
        U = work.adjoint(left)
        # Only a long U is too dear to lay out by rows.
        U, Vh = source.deliver(_by_rows(work, U) if flip else U), source.deliver(right)
    return LowRank(
        U=U,
        S=source.deliver_host(values),
        Vh=Vh,
        rank=per_matrix_result(source, work, ranks),
        threshold=per_matrix_result(source, work, threshold),
        error_bound=None
        if method in PAPER_METHODS
        else per_matrix_result(source, work, np.ldexp(bound, -exponents)),
        converged=per_matrix_result(source, work, ~(cut.capped | stalled)),
        passes=per_matrix_result(source, work, passes),
        method=method,
        # A copy, as a view would keep a whole basis alive.
        _spare=source.deliver(work.xp.astype(solution.spare, work.dtype, copy=True)),
    )


def require_in_range(work: Workspace, overflows: Host, batch_shape: tuple[int, ...]) -> None:
    if overflows.any():
        where = name_members(overflows, batch_shape)
        raise OverflowError(f"singular values too large for {work.host_dtype} in {where}")


def empty_result(source: Input, options: Options, work: Workspace) -> LowRank:
    size, m, n = source.shape
    zeros, counts = np.zeros(size), np.zeros(size, dtype=np.int64)
    return LowRank(
        U=source.deliver(work.zeros(size, m, 0)),
        S=source.deliver_host(np.zeros((size, 0), dtype=work.host_dtype)),
        Vh=source.deliver(work.zeros(size, 0, n)),
        rank=per_matrix_result(source, work, counts),
        threshold=per_matrix_result(
            source, work, options.levels if options.rule == "threshold" else zeros
        ),
        error_bound=None
        if options.method in PAPER_METHODS
        else per_matrix_result(source, work, zeros),
        converged=per_matrix_result(source, work, counts == 0),
        passes=per_matrix_result(source, work, counts),
        method="direct" if options.method == "auto" else options.method,
    )


def per_matrix_result(source: Input, work: Workspace, numbers: Host) -> Any:
    if not source.batch_shape:
        return numbers.item()
    is_real = numbers.dtype.kind == "f"
    return source.deliver_host(numbers.astype(work.host_dtype if is_real else numbers.dtype))


def _completed(work: Workspace, triplets: Triplets, ranks: Host) -> Triplets:
    """Reach the one rank asked for by adding orthonormal vectors, as a full SVD has."""
    if (triplets.count == ranks).all():
        return triplets
    xp, rank = work.xp, int(ranks[0])
    missing = rank - triplets.values.shape[1]
    is_added = work.upload(np.arange(rank) >= triplets.count[:, None])[:, :, None]

    def complete(rows: Array) -> Array:
        rows = xp.concat([rows, work.zeros(rows.shape[0], missing, rows.shape[2])], axis=1)
        return rows + is_added * orthonormal_basis(work, rows)

    return replace(triplets, left=complete(triplets.left), right=complete(triplets.right))


def _with_normalised_signs(
    work: Workspace, triplets: Triplets, margins: Host
) -> tuple[Array, Array]:
    xp, left, right = work.xp, triplets.left, triplets.right
    if right.shape[1] == 0:
        return work.zeros(*left.shape), work.zeros(*right.shape)
    # Flattening lays the rows along memory, where argmax is many times faster.
    size, rank, length = right.shape
    rows = xp.reshape(xp.reshape(right, (-1,)), (-1, length))
    turn = xp.reshape(turns(work, leading_entries(work, rows, margins.ravel())), (size, rank, 1))
    return left * turn, xp.reshape(rows, right.shape) * turn


def _by_rows(work: Workspace, stack: Array) -> Array:
    return work.xp.reshape(work.xp.reshape(stack, (math.prod(stack.shape),)), stack.shape)


def _warn(
    source: Input, options: Options, solution: Solution, stalled: Host, threshold: Host
) -> None:
    cut, batch_shape = solution.cut, source.batch_shape
    # Whatever lies under the floor changes a thresholded matrix by no more than rounding does.
    if options.rule in ("threshold", "rtol") and not options.is_for_shrinkage and cut.raised.any():
        warn(
            f"the threshold is below the rounding floor of {name_members(cut.raised, batch_shape)},"
            f" and was raised to it ({threshold[cut.raised][0]:.3g})"
        )
    if cut.capped.any():
        warn(
            f"max_rank={options.max_rank} stopped the work on"
            f" {name_members(cut.capped, batch_shape)} before the stopping rule was met"
        )
    if stalled.any():
        warn(
            f"the iteration did not converge on {name_members(stalled, batch_shape)};"
            " error_bound still holds, and method='direct' needs no iteration"
        )
