"""All singular values and right vectors of a tall stored stack, by the cheapest way that will do.

The ways are the eigenproblem of AᴴA, in ever higher precision, and the SVD of A itself. Squaring
leaves each σᵢ² uncertain by a multiple of eps·σ₁², so the deeper the cut, the later the way. One
choice serves the whole stack. It is made beforehand, and checked on the outcome.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._arrays.contract import Array, Host
from .._arrays.factorisations import (
    Eigenpairs,
    EigenvalueCheck,
    require_finite_output,
    singular_values,
    thin_svd,
)
from .._arrays.summation import RUNNING_TERMS, running_error
from .._arrays.workspace import Workspace
from .._operators import Operator
from .._operators.base import spans
from .._problem import costs
from .goal import Goal

# LAPACK's solver perturbs AᴴA by up to about this many eps·σ₁².
_SOLVING_ERROR = 6
# A bet on single precision pays for members this large: one miss repeats a whole run of small ones.
_LARGE_ORDER, _LARGE_ENTRIES = 128, 2**17
# And only if the next way takes this many times as long.
_WORTH_A_BET = 1.2
# A first look at a tall matrix takes this many rows for each column.
_SAMPLE_SHAPE = 4
# A run of members should outweigh this many steps' fixed cost.
_STEPS_PER_RUN = 8
# The work on a run takes a + b·n/m times its memory, which should be under twice the stack's.
_COPIES, _SQUARE_COPIES = 3, 10
# Two thin products cost less than an SVD, and from this many columns on than AᴴA in double.
_WORTH_MEASURING, _PROBE_WIDTH = 128, 4


@dataclass(frozen=True)
class Spectrum:
    values: Host
    """Descending."""
    uncertainty: Host
    """What squaring may have done to their squares."""
    right: Array
    """The vectors as columns. It may be None if nobody needs them."""
    left: Array = None
    """Likewise, if they came for free."""
    loss: float = 0
    """How far the eigensolver left the right vectors from orthonormal."""


@dataclass(frozen=True)
class GramPrecision:
    """The precisions in which AᴴA is formed and decomposed."""

    forming: Workspace
    solving: Workspace

    def error(self, terms: int) -> float:
        """As a share of σ₁², if that many terms of a running total are alike."""
        forming = running_error(min(terms, RUNNING_TERMS)) * self.forming.eps
        return forming + _SOLVING_ERROR * self.solving.eps

    def hoped_error(self, operator: Operator) -> float:
        """That of entries which do not repeat, where `_forming_error` can tell so cheaply."""
        work, (_, m, n) = operator.work, operator.shape
        is_cheap = self.forming is work and (n >= _WORTH_MEASURING or not work.is_single)
        return self.error(1 if is_cheap else m)

    def cost(self, operator: Operator) -> float:
        forming, solving = (
            precise.model.double_slowdown if precise.eps < operator.work.eps else 1
            for precise in (self.forming, self.solving)
        )
        return costs.gram(operator, forming, solving)


def spectrum(operator: Operator, goal: Goal) -> Spectrum:
    work, m, grams = operator.work, operator.shape[1], _Grams(operator)
    for way, is_sure in _gram_ways(operator, goal):
        if not (is_sure or _looks_shallow(way, operator, grams.estimate(way.forming), goal)):
            continue
        pairs = grams.eigenpairs(way)
        check = EigenvalueCheck.of(way.solving.read(*pairs.diagnostics), work.eps)
        values = np.sqrt(np.maximum(check.values, 0))
        squared_norm = values[:, 0] ** 2
        uncertainty, hoped = (
            np.maximum(check.error, error) * squared_norm
            for error in (way.error(m), way.hoped_error(operator))
        )
        if not (np.isfinite(hoped).all() and goal.is_met(values, hoped).all()):
            continue
        if way.hoped_error(operator) < way.error(m) and not goal.is_met(values, uncertainty).all():
            uncertainty = np.maximum(hoped, _forming_error(operator, grams.exact(work)))
            if not goal.is_met(values, uncertainty).all():
                continue
        return Spectrum(values, uncertainty, work.cast(pairs.vectors), loss=check.loss.max())
    del grams

    left = right = None
    if goal.needs_right:
        left, unread, rows = thin_svd(work, operator.whole())
        right = work.adjoint(rows)
    else:
        unread = singular_values(work, operator.whole())
    (values,) = work.read(unread)
    require_finite_output(values)
    return Spectrum(values, np.zeros(len(values)), right, left if goal.needs_left else None)


def cost(operator: Operator, goal: Goal) -> float:
    """The time of `spectrum`, by the first way that is likely to do."""
    is_counted = goal.most_kept < operator.shape[2]
    for way, is_sure in _gram_ways(operator, goal):
        if (
            is_sure
            or is_counted
            or goal.admits(way.hoped_error(operator), goal.frobenius / 2, is_hopeful=True)
        ):
            return way.cost(operator)
    return costs.full_svd(operator, goal.needs_right)


def runs(operator: Operator) -> list[slice]:
    """Cut a batch into runs of members that suit a CPU's cache and cores, and spare its memory."""
    work, (size, m, n) = operator.work, operator.shape
    stack_bytes = size * m * n * work.itemsize
    if size == 1 or stack_bytes <= work.model.undivided_bytes:
        return [slice(0, size)]
    worthwhile = costs.gram(operator) / (_STEPS_PER_RUN * costs.overhead(operator))
    fewest = math.ceil((_COPIES + _SQUARE_COPIES * n / m) / 2)
    count = max(stack_bytes / work.model.cache_bytes, min(fewest, worthwhile), 1)
    threads = min(work.backend.threads(), max(size // _COPIES, 1))
    return list(spans(size, threads * math.ceil(size / int(count) / threads)))


def _gram_ways(operator: Operator, goal: Goal) -> Iterator[tuple[GramPrecision, bool]]:
    """Yield the ways worth trying, each with whether it is sure to do."""
    work, (_, m, n) = operator.work, operator.shape
    ways = [GramPrecision(work, work)]
    if work.is_single:
        # A kernel forms the Gram matrix in double for little more, since it converts as it reads.
        mixed = [] if _is_fused(operator) else [GramPrecision(work, work.in_double)]
        ways += [*mixed, GramPrecision(work.in_double, work.in_double)]
    extra = costs.left_vectors(operator, min(n // 2, goal.most_kept)) if goal.needs_left else 0
    affordable = costs.full_svd(operator, goal.needs_right) - extra
    if work.model.svd_loops(operator.shape[0], m):
        # It would loop, or wait for the device in each pass of Cholesky-QR.
        affordable = math.inf
    is_large = n >= _LARGE_ORDER or m * n >= _LARGE_ENTRIES
    prices = [way.cost(operator) for way in ways]
    for way, price, next_price in zip(ways, prices, [*prices[1:], math.inf], strict=True):
        if price >= affordable:
            return
        if not goal.is_level_estimated and goal.admits(
            way.hoped_error(operator), goal.frobenius, is_hopeful=False
        ):
            yield way, True
        elif way is ways[-1] or (is_large and next_price > _WORTH_A_BET * price):
            least_norm = goal.frobenius / n**0.5
            if goal.most_kept < n or goal.admits(
                way.hoped_error(operator), least_norm, is_hopeful=True
            ):
                yield way, False


def _is_fused(operator: Operator) -> bool:
    return (
        operator.work.backend.kernels.takes_gram(operator.shape)
        and operator.shape[2] < _WORTH_MEASURING
    )


class _Grams:
    """AᴴA, formed once for each precision in turn."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._latest: tuple[Workspace, Array] | None = None

    def eigenpairs(self, way: GramPrecision) -> Eigenpairs:
        if self._latest is None and _is_fused(self._operator):
            return Eigenpairs.of_gram(way.solving, self._operator.whole())
        return Eigenpairs.of(way.solving, way.solving.cast(self.exact(way.forming)))

    def exact(self, precise: Workspace) -> Array:
        if self._latest is None or self._latest[0] is not precise:
            self._latest = None
            self._latest = precise, self._operator.gram_in(precise)
        return self._latest[1]

    def estimate(self, precise: Workspace) -> Array:
        """From a sample of the rows, if that saves most of the work."""
        _, m, n = self._operator.shape
        stride = m // (_SAMPLE_SHAPE * n)
        if stride < 4:
            return self.exact(precise)
        # An odd stride is less likely to fall in step with the data.
        sample = self._operator.entries(slice(0, m, stride | 1), slice(0, n))
        return precise.gram(sample) * (m / sample.shape[1])


def _forming_error(operator: Operator, gram: Array) -> Host:
    """Estimate the Frobenius norm of the error in AᴴA, from products that round in another way."""
    work, (size, _, n) = operator.work, operator.shape
    draw = np.random.default_rng(n).standard_normal((1, _PROBE_WIDTH, n))
    probe = work.xp.broadcast_to(work.cast(work.upload(draw)), (size, _PROBE_WIDTH, n))
    (squares,) = work.read(work.backend.squared_frobenius(probe @ gram - operator.normal(probe)))
    error: Host = np.sqrt(squares / _PROBE_WIDTH)
    return error


def _looks_shallow(way: GramPrecision, operator: Operator, gram: Array, goal: Goal) -> bool:
    """Judge from the Gram matrix whether its eigenproblem is worth solving."""
    work, xp, n, kept = way.forming, way.forming.xp, gram.shape[1], goal.most_kept
    # ‖AᴴA‖_F is a far closer bound on σ₁² than the trace.
    top = xp.sqrt(work.backend.squared_frobenius(gram))
    if kept >= n:
        return goal.admits(way.hoped_error(operator), np.sqrt(work.read(top)[0]), is_hopeful=True)
    # The square of Cholesky's pivot k is about 1/n of the energy beyond k values, and the next
    # value holds roughly 1/2k of that energy.
    order, rounding = min(n, 2 * kept + 2), 8 * work.eps
    shift = (rounding * top + work.tiny)[:, None, None] * work.eye(order)
    lower, succeeded = work.backend.cholesky(gram[:, :order, :order] + shift)
    top, pivots, succeeded = work.read(top, work.real(xp.linalg.diagonal(lower)), succeeded)
    squares = np.sort(pivots**2, axis=1)[:, -kept - 1] - 2 * rounding * top
    left_out = np.sqrt(np.fmax(squares * succeeded, 0) * n / order)
    return goal.admits(way.hoped_error(operator), np.sqrt(top), is_hopeful=True, level=left_out)
