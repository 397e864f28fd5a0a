"""Estimated times per member of a batch, in flops at the rate of a large dense product.

They choose routes and schedule checks, so an error here costs time and never accuracy. The
constants come from timing OpenBLAS and MKL on a CPU.
"""

import math

from .._operators import Operator

# Python's share of one block step, which a batch pays once.
_STEP_OVERHEAD = 3e7


def eigh(order: int) -> float:
    return 4.0 * order**3 + 5000.0 * order**2


def small_svd(order: int) -> float:
    return 2.4 * eigh(order)


def check(operator: Operator, basis: int) -> float:
    return eigh(basis) + _STEP_OVERHEAD / operator.shape[0]


def lanczos_step(operator: Operator, width: int, basis: int) -> float:
    size, _, n = operator.shape
    orthogonalising = n * (width + 14.0) * (4 * basis + 24 * width) + eigh(width) / 2
    return 2 * operator.product_cost(width) + orthogonalising + _STEP_OVERHEAD / size


def lanczos(operator: Operator, width: int, basis: int, final_basis: int) -> float:
    """Growing a basis to its final size, with the last checks and a short certificate."""
    steps = max(final_basis - basis, width) / width + 2
    step = lanczos_step(operator, width, (basis + final_basis) // 2)
    return steps * step + 2 * check(operator, final_basis)


def locking(operator: Operator, rank: int) -> float:
    size, m, n = operator.shape
    factoring = rank**2 * (2.5 * m + 4.0 * n) + 0.5 * eigh(rank) + small_svd(rank)
    return operator.product_cost(rank) + factoring + 2 * _STEP_OVERHEAD / size


def gram_round(operator: Operator) -> float:
    size, _, n = operator.shape
    return operator.gram_cost() + eigh(n) + _STEP_OVERHEAD / size


def full_svd(operator: Operator) -> float:
    _, m, n = operator.shape
    if not operator.is_stored:
        return math.inf
    # Householder QR runs far below the rate of a product, the more so the thinner the matrix.
    return small_svd(n) + (m - n / 2) * n * (12.0 * n + 1500)
