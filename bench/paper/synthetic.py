"""The paper's Type I and II matrices, whose singular triplets are known."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import blarank_gpu as bg

from ..common.settings import Settings
from ..common.tables import Table
from ..problems.matrices import Matrix, paper_spectrum, singular_vectors
from . import published
from .factors import QB, Triplets, distance, orthogonality, range_error
from .rank_revealing import lansvd, larank
from .trials import MATRIX_SEED, Method, Row, beside, library, trial

VARIANTS = {"blarank": bg.blarank, "sblarank": bg.sblarank}
# The paper omits its increment h, but allows one restart. Ours asks for this many past the rank.
_SPARE_TRIPLETS = 5


@dataclass(frozen=True)
class Synthetic:
    """A matrix of 2n×n."""

    numeral: str
    n: int
    head: int
    threshold: float
    sizes: tuple[int, int]
    """The block sizes b, which are also lansvd's first guesses s₀."""
    figures: published.SyntheticFigures

    def build(self) -> tuple[Matrix, Triplets]:
        """Return the matrix, and its triplets above the threshold."""
        U, S, Vh = self._triplets
        return (U * S) @ Vh, self._triplets.above(self.threshold)

    @cached_property
    def _triplets(self) -> Triplets:
        left, right = singular_vectors(2 * self.n, self.n, self.n, seed=MATRIX_SEED)
        return Triplets(left, paper_spectrum(self.n, self.head), right.T)


TYPE_I = Synthetic("I", n=400, head=10, threshold=1e-5, sizes=(5, 10), figures=published.TYPE_I)
TYPE_II = Synthetic("II", n=800, head=5, threshold=1e-9, sizes=(10, 20), figures=published.TYPE_II)


def table(case: Synthetic, settings: Settings) -> Table:
    A, truth = case.build()
    best = QB.from_svd(truth)

    def measure(found: QB) -> Row:
        return {
            "Orthogonality": orthogonality(found.Q),
            "Range error": range_error(found.Q, best.Q),
            "Distance from A_k": distance(found, best),
        }

    rows = []
    for name, size, q, method in _methods(case, A, best.rank, settings):
        ours = {"Method": name, "b or s₀": size, "q": q, **trial(method, measure, settings)}
        rows.append(beside(ours, published.SYNTHETIC_HEADINGS, case.figures.get((name, size, q))))
    note = (
        f"{len(A)}×{case.n}, with k = {best.rank} values above θ = {case.threshold:g}."
        " Orthogonality is ‖I − QᵀQ‖₂, the range error is the sine of the largest angle from Q to"
        " the true range, and the distance is ‖QQᵀA − A_k‖₂. Ours are medians over seeds."
    )
    return Table(f"paper-type-{case.numeral.lower()}", f"Type {case.numeral} matrix", note, rows)


def _methods(
    case: Synthetic, A: Matrix, rank: int, settings: Settings
) -> Iterator[tuple[str, int | None, int | None, Method]]:
    """Yield each method after its name, its b or s₀, and its q."""

    def guessing(guess: int) -> Method:
        increment = rank + _SPARE_TRIPLETS - guess
        return lambda seed: QB.from_svd(
            lansvd(A, case.threshold, guess=guess, increment=increment, seed=seed)
        )

    for guess in case.sizes:
        yield "lansvd", guess, None, guessing(guess)
    yield "larank", None, None, lambda seed: larank(A, case.threshold, seed=seed)
    for name, b, q in product(VARIANTS, case.sizes, power_iterations(settings)):
        options = {"block_size": b, "power_iterations": q}
        yield name, b, q, library(VARIANTS[name], A, case.threshold, **options)
    yield "bg.svd", None, None, library(bg.svd, A, case.threshold)


def power_iterations(settings: Settings) -> tuple[int, ...]:
    return (2,) if settings.quick else (1, 2, 3)
