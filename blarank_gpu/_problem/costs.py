"""Estimated times per member of a batch, in flops at the rate of a large dense product.

They choose routes and schedule checks, so an error here costs time and never accuracy. What
differs between devices comes from the backend's `DeviceModel`.
"""

from .._operators import Operator

# An SVD takes this many times as long as an eigenproblem of its order.
_SVD_IN_EIGHS = 2.4
# The passes of Cholesky-QR, of two products each, that stand in for a Householder QR that loops.
_CHOLESKY_PASSES = 4


def overhead(operator: Operator) -> float:
    """Each member's share of the fixed cost of one step."""
    return operator.work.model.step_overhead * _speed(operator) / operator.shape[0]


def _speed(operator: Operator) -> float:
    """A fixed cost takes as long whatever the dtype, while the unit follows the arithmetic."""
    work = operator.work
    return (work.model.double_slowdown if work.is_single else 1) / (3 if work.is_complex else 1)


def _factorisation(operator: Operator, order: int, loops: bool) -> float:
    model, speed = operator.work.model, _speed(operator)
    lone, batched = (
        a * speed + b * order**2 + c * order**3 for a, b, c in (model.lone_eigh, model.batched_eigh)
    )
    # A batch too small to fill the device is no faster than one member.
    return lone if loops else min(lone, max(batched, lone / operator.shape[0]))


def eigh(operator: Operator, order: int) -> float:
    return _factorisation(operator, order, operator.work.model.eigh_loops(operator.shape[0], order))


def small_svd(operator: Operator, order: int) -> float:
    loops = operator.work.model.svd_loops(operator.shape[0], order)
    return _SVD_IN_EIGHS * _factorisation(operator, order, loops)


def check(operator: Operator, basis: int) -> float:
    model = operator.work.model
    return eigh(operator, basis) + overhead(operator) * model.check_overhead / model.step_overhead


def lanczos_step(operator: Operator, width: int, basis: int) -> float:
    rows = width + operator.work.model.memory_rows
    orthogonalising = operator.shape[2] * rows * (4.0 * basis + 24 * width)
    factoring = 2500 * width**2 + operator.work.model.member_overhead
    return 2 * operator.product_cost(width) + orthogonalising + factoring + overhead(operator)


def lanczos(operator: Operator, width: int, rank: int, basis: int, final_basis: int) -> float:
    """Growing a basis to its final size, with the last checks and a short certificate."""
    steps = max(final_basis - basis, width) / width + 2
    step = lanczos_step(operator, width, (basis + final_basis) // 2)
    checked = final_basis
    if fits_batched_eigh(operator, width, rank):
        checked = int(min(final_basis, operator.work.model.largest_batched_eigh))
    return steps * step + 2 * check(operator, checked)


def fits_batched_eigh(operator: Operator, width: int, rank: int) -> bool:
    """Tell whether restarts can keep a batch's search within the order at which `eigh` loops."""
    return operator.shape[0] > 1 and rank + 1.5 * width <= operator.work.model.largest_batched_eigh


def left_vectors(operator: Operator, rank: int) -> float:
    """Forming U from V, and making it orthonormal."""
    _, m, n = operator.shape
    factoring = rank**2 * (2.5 * m + 4.0 * n + 2500) + 3 * operator.work.model.member_overhead
    return operator.product_cost(rank) + factoring + 1.5 * overhead(operator)


def gram(operator: Operator) -> float:
    """Forming and decomposing the Gram matrix."""
    return operator.gram_cost() + eigh(operator, operator.shape[2]) + overhead(operator) / 2


def full_svd(operator: Operator) -> float:
    model, (size, m, n) = operator.work.model, operator.shape
    if model.only_long_side_loops(size, m, n):
        passes = _CHOLESKY_PASSES * (2 * operator.product_cost(n) + overhead(operator) / 2)
        return passes + small_svd(operator, n)
    # Householder QR runs far below the rate of a product, the more so the thinner the matrix.
    return small_svd(operator, n) + (m - n / 2) * n * (12.0 * n + model.qr_column_cost)
