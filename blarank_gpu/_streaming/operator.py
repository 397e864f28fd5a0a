"""A store of panels as one tall operator."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np

from .._arrays.contract import Array, Backend, Host
from .._arrays.orthogonalise import Whitening, orthonormal_basis
from .._arrays.workspace import Workspace
from .._intake.large_means import large_means
from .._intake.scaling import Norms, ScaledInput, safe_shifts
from .._operators import Operator, PassCounter
from .._operators.signs import leading_entries, turns
from . import tasks
from .fingerprints import Fingerprints
from .store import PanelStore

# Fetching a panel takes about this many times as long as streaming it from memory, and handing out
# its task this many flops' time.
_READ_FACTOR, _TASK_COST = 4, 5e7
# The Gram matrix, a panel's share of it, and the eigensolver's copies.
_GRAM_COPIES = 6
_MOST_CHOLESKY_PASSES = 6


class Panelled(Operator):
    """Each method is one pass over the store, in which a panel is read once.

    Left vectors are coordinates in an orthonormal basis of the last `image`, until `factors`.
    """

    is_stored = False
    block_width = 32

    def __init__(
        self,
        work: Workspace,
        store: PanelStore,
        locate: Callable[[Backend], Backend],
        budget: int,
        passes: PassCounter,
    ) -> None:
        self.work, self._store, self._passes = work, store, passes
        self.shape = (1, max(store.shape), min(store.shape))
        self._budget = budget
        self._recipe = tasks.Recipe(locate, store.dtype, store.is_wide, self.shape[2])
        self._image = tasks.LongRows(work.zeros(1, 0, self.shape[2]))
        self._costs = np.zeros(3)

    @property
    def gram_fits(self) -> bool:
        return _GRAM_COPIES * self.shape[2] ** 2 * self.work.itemsize <= self._budget

    @property
    def triplet_bytes(self) -> int:
        # The long factor may stay lazy.
        return 2 * self.shape[2] * self.work.itemsize

    def subtract_means(self) -> None:
        """From here on, take the column means off each panel's entries as it is read."""
        plain, length = self._recipe, self.shape[1]
        if self._store.is_wide:
            self._recipe = replace(plain, subtracts_own_means=True)
            return

        def sums(row: Array) -> tuple[Array, Host]:
            self._recipe = replace(plain, subtracted_row=row)
            exponents = self.scale().exponents
            return self._total(tasks.column_sums), exponents

        row = large_means(self.work, length, self._total(tasks.column_counts), sums)
        self._recipe = replace(plain, subtracted_row=row)

    def scale(self) -> ScaledInput:
        """Check the entries, and scale them from here on."""
        surveyed = np.array(self._total(tasks.survey))
        mantissas, exponents = surveyed[:, 0], surveyed[:, 1].astype(np.int64)
        self._costs = surveyed[:, 2:5].sum(axis=0)
        norms = Norms.joined(list(map(Norms, mantissas[:, None], exponents[:, None])))
        shifts = safe_shifts(self.work, norms.exponents)
        frobenius = norms.scaled(shifts)
        # Each panel took its fingerprint at its own scale.
        parts = np.ldexp(surveyed[:, 5:], (shifts - safe_shifts(self.work, exponents))[:, None])
        values = {p.start: complex(*x) for p, x in zip(self._store.places, parts, strict=True)}
        prints = Fingerprints.allowing_rounding(self.work, values, frobenius[0], self.shape[2])
        self._recipe = replace(self._recipe, exponent=int(shifts[0]), fingerprints=prints)
        return ScaledInput(self, shifts, frobenius, entries=None, centre=self._centre)

    def _centre(self, _: Operator) -> tuple[Operator, Host]:
        length = self.shape[1]
        if self._store.is_wide:
            self._recipe = replace(self._recipe, is_centred=True)
            return self, np.sqrt([self._total(tasks.squared_offset)])
        means = self._total(tasks.column_sums) / length
        self._recipe = replace(self._recipe, is_centred=True, means=means)
        return self, np.sqrt([length]) * np.linalg.norm(means)

    def normal(self, rows: Array) -> Array:
        return self._total(tasks.normal, rows)

    def gram(self, deflated: Array) -> Array:
        return self._total(tasks.gram, deflated)

    def summed(self, function: Callable[..., Array], *arrays: Array) -> Array:
        return self._total(tasks.on_band, function, *arrays)

    def squared_norm(self, deflated: Array = None) -> Host:
        total: Host = self._total(tasks.squared_norm, deflated)
        return total

    def image(self, basis: Array) -> Array:
        self._image, coordinates = self._orthonormalised(tasks.LongRows(basis))
        return coordinates

    def factors(
        self, work: Workspace, left: Array, right: Array, counts: Host, ranks: Host, margins: Host
    ) -> tuple[Any, Any]:
        """Return U and Vh of A as it is stored, without a batch axis. The long one takes a pass."""
        found, rank, margins = int(counts[0]), int(ranks[0]), margins[0]
        long_rows = self._image.then(left) if found else tasks.LongRows(right)
        if rank > found:
            seed = int(abs(work.gaussian(1)[0]) * 2**40)
            long_rows, _ = self._orthonormalised(long_rows.then((rank - found, seed)))
            padded = np.concatenate([right, work.zeros(1, rank - found, self.shape[2])], axis=1)
            right = np.concatenate([right, orthonormal_basis(work, padded)[:, found:]], axis=1)
        is_wide = self._store.is_wide
        if rank:
            leading = (
                self._leading_entries(long_rows, margins)
                if is_wide
                else leading_entries(work, right[0], margins)
            )
            # A wide A's Vh holds the conjugates of the long rows.
            turn = turns(work, leading.conj() if is_wide else leading)
            long_rows, right = long_rows.then(np.diag(turn)[None]), right * turn[:, None]
        self._passes.count()
        long = self._store.stack(partial(self._recipe.run, tasks.columns, (long_rows,)), rank)
        return (right[0].T, long) if is_wide else (long, right[0])

    def _leading_entries(self, rows: tasks.LongRows, margins: Host) -> Array:
        """Return the leading entry of each column of the rows' adjoint, mostly in one pass."""
        moduli, entries = np.array(self._total(tasks.leading, rows, margins, None)).transpose(
            1, 2, 0
        )
        moduli = moduli.real
        largest = moduli.max(axis=1, keepdims=True)
        least_tie = (1 - margins[:, None]) * largest
        # A panel's own leading entry may fall short of a tie with the largest of all, and hide one.
        if ((moduli >= least_tie) & (np.abs(entries) < least_tie)).any():
            _, entries = np.array(self._total(tasks.leading, rows, margins, largest)).transpose(
                1, 2, 0
            )
        return leading_entries(self.work, entries, margins, largest)

    def _orthonormalised(self, rows: tasks.LongRows) -> tuple[tasks.LongRows, Array]:
        """Return Q and Z with ``rows = Z Q``, by Cholesky-QR; one pass unless they are skewed."""
        work, coordinates = self.work, None
        for _ in range(_MOST_CHOLESKY_PASSES):
            gram = self._total(tasks.inner_products, rows)
            whitening = Whitening(work, gram)
            is_last = whitening.is_sound().all()
            if not is_last:
                whitening = Whitening(work, gram, is_shifted=True)
            rows, factor = rows.then(whitening.whitener), whitening.lower()
            coordinates = factor if coordinates is None else coordinates @ factor
            if is_last:
                return rows, coordinates
        raise ArithmeticError("passes over A disagree: does it change while it is read?")

    def product_cost(self, width: int) -> float:
        fixed, with_one_row, _ = self._costs
        # A step has two products, and pays for one read.
        return float(self._read_cost() / 2 + fixed + width * (with_one_row - fixed))

    def gram_cost(self) -> float:
        return float(self._read_cost() + self._costs[2])

    def select(self, members: Host) -> Operator:
        return self

    def times(self, rows: Array) -> Array:
        """The ``rows`` are left vectors, and so coordinates."""
        return self._total(tasks.times, self._image.then(rows))

    def times_transpose(self, rows: Array) -> NoReturn:
        raise TypeError("blocks of the long side are never formed for a matrix in panels")

    def transposed(self) -> NoReturn:
        raise TypeError("a matrix in panels is tall already")

    def _read_cost(self) -> float:
        return float(_READ_FACTOR * self._costs[0] + _TASK_COST * len(self._store.places))

    def _total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        self._passes.count()
        return self._store.total(partial(self._recipe.run, function, arguments))
