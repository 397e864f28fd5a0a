"""The work on one panel, perhaps in another process. Arguments and results are host arrays."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays.contract import Array, Backend, Csr, Host, Matrix
from .._arrays.registry import backend_of
from .._arrays.workspace import Workspace
from .._intake.inputs import take_in_on
from .._intake.large_means import less_row, own_large_means, stored_per_column
from .._intake.scaling import frobenius_norms, leaf_and_sample, safe_shifts, uncounted
from .._operators import Centred, Operator, PassCounter, Scaled
from .._operators.signs import leading_entries
from .fingerprints import Fingerprints, fingerprint
from .store import describe_place, require_shape


@dataclass(frozen=True)
class Panel:
    operator: Operator
    """The panel, with its share of the long side as rows."""
    sample: Array
    """The unscaled entries; of a sparse panel, the nonzeros."""
    matrix: Matrix
    """The panel as it lies in A, unscaled."""
    offset: float
    """The norm that centring took away, where the panel alone decides that."""
    place: slice
    recipe: "Recipe"


@dataclass(frozen=True)
class Recipe:
    """How to turn a stored panel into an ordinary operator."""

    locate: Callable[[Backend], Backend]
    """Gives the backend to compute on, from the one that holds the panel."""
    dtype: np.dtype[Any]
    is_wide: bool
    short_side: int
    exponent: int = 0
    is_centred: bool = False
    means: Host | None = None
    """The scaled column means of a tall matrix. A panel of a wide one holds whole columns."""
    fingerprints: Fingerprints | None = None
    """From the first pass."""
    subtracted_row: Host | None = None
    """Large column means of a tall matrix, which are taken off the entries before all else."""
    subtracts_own_means: bool = False
    """The same for a wide matrix."""

    def run(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], stored: Any, place: slice
    ) -> Any:
        shape = (place.stop - place.start, self.short_side)
        require_shape(stored, shape[::-1] if self.is_wide else shape)
        home = backend_of(stored)
        source = take_in_on(stored, home, self.locate(home))
        backend, matrix = source.backend, source.matrix
        work = Workspace(backend, getattr(backend.xp, self.dtype.name), seed=place.start)
        if source.workspace().is_complex and not work.is_complex:
            where = describe_place(place, self.is_wide)
            raise TypeError(f"A declares a real dtype, but {where} hold complex numbers")
        with backend.activate(), np.errstate(all="ignore"):
            if isinstance(matrix, Csr):
                matrix = replace(matrix, data=work.xp.astype(matrix.data, work.dtype, copy=False))
            else:
                matrix = work.xp.astype(matrix, work.dtype, copy=False)
            if self.subtracted_row is not None:
                matrix = less_row(work, matrix, backend.from_host(self.subtracted_row))
            elif self.subtracts_own_means:
                means = own_large_means(work, matrix, PassCounter.start(1))
                matrix = less_row(work, matrix, means)
            leaf, sample = leaf_and_sample(matrix, work, PassCounter.start(1))
            operator, offset = Scaled.by_exponents(leaf, np.array([self.exponent])), np.zeros(1)
            self._require_unchanged(operator, place)
            if self.means is not None:
                ones = work.zeros(1, leaf.shape[1], 1) + 1
                operator = Centred(operator, ones, backend.from_host(self.means))
            elif self.is_centred:
                operator, offset = Centred.by_column_means(operator)
            operator = operator.transposed() if self.is_wide else operator
            panel = Panel(operator, sample, matrix, float(offset[0]), place, self)
            return function(panel, *arguments)

    def _require_unchanged(self, scaled: Operator, place: slice) -> None:
        tall = scaled.transposed() if self.is_wide else scaled
        if self.fingerprints is not None and not self.fingerprints.match(tall, place):
            raise ValueError(
                f"{describe_place(place, self.is_wide)} of A changed between two passes. A must"
                " give the same entries every time it is read: seed what is random in it, or"
                " persist or copy it"
            )


@dataclass(frozen=True)
class LongRows:
    """Rows of the long side that are never held: ``basis @ Aᴴ``, put through some steps.

    Every visit repeats the same operations, and so the same rounding errors. Multiplying the steps
    together first would change them, and cost the orthogonality of the small singular vectors.
    """

    basis: Host
    steps: tuple[Host | tuple[int, int], ...] = ()
    """Matrices to multiply by from the left, or a count and a seed of random rows to append."""

    def then(self, step: Host | tuple[int, int]) -> "LongRows":
        return LongRows(self.basis, (*self.steps, step))

    def on(self, panel: Panel) -> Array:
        work, length = panel.operator.work, panel.operator.shape[1]
        rows = work.zeros(1, 0, length)
        if self.basis.shape[1]:
            rows = panel.operator.times_adjoint(work.backend.from_host(self.basis))
        for step in self.steps:
            if isinstance(step, tuple):
                draw = np.random.default_rng([step[1], panel.place.start]).standard_normal(
                    (1, step[0], length)
                )
                rows = work.xp.concat(
                    [rows, work.backend.from_host(draw.astype(self.basis.dtype))], axis=1
                )
            else:
                rows = work.backend.from_host(step) @ rows
        return rows


def survey(panel: Panel) -> list[tuple[float, ...]]:
    """Check the entries. Return their norm's mantissa and exponent, costs and fingerprint."""
    operator = panel.operator
    try:
        norms = frobenius_norms(operator.work, panel.sample, ())
    except ValueError as error:
        raise ValueError(f"{error}, {describe_place(panel.place, panel.recipe.is_wide)}") from None
    costs = (operator.product_cost(0), operator.product_cost(1), operator.gram_cost())
    mark = fingerprint(Scaled.by_exponents(operator, safe_shifts(operator.work, norms.exponents)))
    return [(norms.mantissas[0], norms.exponents[0], *costs, mark.real, mark.imag)]


def column_sums(panel: Panel) -> Host:
    return _fetch(panel, panel.operator.column_sums())


def squared_offset(panel: Panel) -> float:
    return panel.offset**2


def column_counts(panel: Panel) -> Host:
    return stored_per_column(panel.operator.work, panel.matrix)


def on_band(panel: Panel, function: Callable[..., Array], *arrays: Host) -> Host:
    uploaded = map(panel.operator.work.backend.from_host, arrays)
    return _fetch(panel, function(panel.operator, *uploaded))


def times(panel: Panel, long_rows: LongRows) -> Host:
    return _fetch(panel, panel.operator.times(long_rows.on(panel)))


def squared_norm(panel: Panel, deflated: Host | None) -> Host:
    if deflated is not None:
        return panel.operator.squared_norm(panel.operator.work.backend.from_host(deflated))
    if panel.operator.is_stored or panel.recipe.is_centred:
        return panel.operator.squared_norm()
    return uncounted(
        panel.operator.work, panel.sample, np.array([panel.recipe.exponent])
    ).squared_norm()


def normal(panel: Panel, rows: Host) -> Host:
    return _fetch(panel, panel.operator.normal(panel.operator.work.backend.from_host(rows)))


def gram(panel: Panel, deflated: Host) -> Host:
    return _fetch(panel, panel.operator.gram(panel.operator.work.backend.from_host(deflated)))


def inner_products(panel: Panel, long_rows: LongRows) -> Host:
    rows = long_rows.on(panel)
    return _fetch(panel, panel.operator.work.inner(rows, rows))


def columns(panel: Panel, long_rows: LongRows) -> Host:
    """Return this panel's part of the rows' adjoint."""
    part: Host = _fetch(panel, long_rows.on(panel))[0].conj().T
    return part


def leading(panel: Panel, long_rows: LongRows, margins: Host, largest: Host | None) -> list[Host]:
    """Return the largest modulus and the leading entry of each of this panel's `columns`."""
    rows = columns(panel, long_rows).T
    host = Workspace(backend_of(rows), rows.dtype, seed=0)
    return [np.stack([np.abs(rows).max(axis=1), leading_entries(host, rows, margins, largest)])]


def _fetch(panel: Panel, array: Array) -> Host:
    return panel.operator.work.backend.to_host(array)
