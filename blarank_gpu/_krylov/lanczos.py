"""Block Lanczos on RᴴR, with R = A(I − VᴴV): the paper's power scheme with its iterates kept.

Only the basis of the short side is stored and reorthogonalised.
"""

from dataclasses import dataclass

import numpy as np

from .._arrays.batching import PerMember, take
from .._arrays.contract import Array, Host
from .._arrays.factorisations import checked_eigenvalues, eigenpairs
from .._arrays.orthogonalise import orthonormalise, project_out, reorthogonalise
from .._operators import Operator

_FIRST_CAPACITY_IN_BLOCKS = 8


@dataclass
class RitzPairs(PerMember):
    squares: Host
    """Eigenvalue estimates, descending."""
    residuals: Host
    weights: Host
    """The share of the whole spectrum that each estimate stands for, if the start was random."""
    mix: Array
    """The vectors' coordinates in the basis, as rows."""


class BlockLanczos:
    """The rows of `_basis` are V and then the Krylov vectors Q; `_projected` is Q RᴴR Qᴴ."""

    _residual_block: Array
    """The part of the last image that lies outside the basis."""
    _next_block: Array
    """That part, orthonormalised: the next block."""
    _losses: Array
    _loss: float | None
    """The next block's worst loss of orthogonality, once `_losses` has been read."""

    def __init__(self, operator: Operator, deflated: Array, start: Array) -> None:
        work = operator.work
        self._operator, self._work = operator, work
        self.width: int = start.shape[1]
        self.dimension = 0
        self._first: int = deflated.shape[1]
        self._basis = deflated
        self._projected = work.zeros(operator.shape[0], 0, 0)
        self._reserve(_FIRST_CAPACITY_IN_BLOCKS * self.width)
        self._coupled_from = 0
        self._prepare_next(project_out(work, start, deflated))

    @property
    def has_room(self) -> bool:
        """Whether the space holds the next block and the one that it leads to."""
        return self._first + self.dimension + 2 * self.width <= self._operator.shape[2]

    def step(self) -> None:
        """Add the next block to the basis, and make another of what is new in its image."""
        block = self._orthonormal_next()
        old, new = self.dimension, self.dimension + self.width
        if new > self._projected.shape[1]:
            self._reserve(2 * old)
        self._basis[:, self._first + old : self._first + new, :] = block
        self.dimension = new

        image = self._operator.normal(block)
        # In exact arithmetic the image meets only V and the latest blocks.
        since = 0 if self._first else self._coupled_from
        recent = self._basis[:, since : self._first + new, :]
        coefficients = self._work.inner(image, recent)
        coupling = coefficients[:, :, self._first :]
        self._projected[:, since:new, old:new] = self._work.adjoint(coupling)
        self._projected[:, old:new, since:new] = coupling
        self._coupled_from = old
        self._prepare_next(image - self._work.combine(coefficients, recent))

    def ritz_pairs(self) -> RitzPairs:
        """Solve the projected eigenproblem. Single precision would mix small values' vectors."""
        work, precise, size = self._work, self._work.in_double, self.dimension
        projected = precise.cast(self._projected[:, :size, :size])
        # Rounding leaves the diagonal blocks unsymmetric, which would look like the solver's fault.
        projected = (projected + work.adjoint(projected)) / 2
        unread, columns, failure = eigenpairs(precise, projected)
        # A residual is a mix of the residual block's rows. Their coordinates in the next block give
        # its length without forming it, up to what that block fails to span.
        coordinates = work.inner(self._residual_block, self._next_block)
        unspanned = self._residual_block - coordinates @ self._next_block

        def lengths(mix: Array) -> list[Array]:
            first, last = mix[:, :, : self.width], mix[:, :, size - self.width :]
            return [work.backend.squared_norms(x) for x in (first, last, last @ coordinates)]

        mix = work.cast(work.adjoint(columns))
        losses, defect, weights, ends, spanned, *diagnostics = precise.read(
            self._losses,
            work.backend.squared_frobenius(unspanned),
            *lengths(mix),
            unread,
            failure,
        )
        squares, better_mix = checked_eigenvalues(precise, projected, *diagnostics)
        if better_mix is not None:
            mix = work.cast(better_mix)
            weights, ends, spanned = work.read(*lengths(mix))
        self._loss = float(losses.max())
        residuals = np.sqrt(spanned + ends * defect[:, None])
        return RitzPairs(squares, residuals, weights / self.width, mix)

    def vectors(self, pairs: RitzPairs, count: int, refine: Host | None = None) -> Array:
        """Return the leading Ritz vectors.

        Those flagged in ``refine`` get a power step for free, as the basis's image is known.
        """
        work, size = self._work, self.dimension
        mix = pairs.mix[:, : min(count, size), :]
        basis = self._basis[:, self._first : self._first + size, :]
        if refine is None:
            return mix @ basis
        stepped = work.upload(np.where(refine, 1 / pairs.squares, 0)[:, :count])[:, :, None] * mix
        unchanged = work.upload(~refine[:, :count])[:, :, None] * mix
        # Multiplying out, in place of trusting λv, damps the eigensolver's own errors too.
        inside = unchanged + stepped @ self._projected[:, :size, :size]
        return inside @ basis + stepped[:, :, -self.width :] @ self._residual_block

    def restart(self, pairs: RitzPairs, count: int) -> None:
        """Shrink the basis to the leading Ritz vectors, which bounds its memory and its checks."""
        work = self._work
        # Reorthogonalising the next block takes the whole of the old basis.
        self._orthonormal_next()
        self._basis[:, self._first : self._first + count, :] = self.vectors(pairs, count)
        self._projected[...] = 0
        squares = work.upload(pairs.squares[:, :count])
        self._projected[:, :count, :count] = squares[:, :, None] * work.eye(count)
        self.dimension, self._coupled_from = count, 0

    def keep(self, members: Host) -> None:
        """Drop the other members of the batch."""
        self._operator = self._operator.select(members)
        arrays = (self._basis, self._projected, self._next_block)
        self._basis, self._projected, self._next_block = (
            take(self._work, a, members) for a in arrays
        )

    def _prepare_next(self, residual_block: Array) -> None:
        self._residual_block = residual_block
        self._next_block, self._losses = orthonormalise(self._work, residual_block, self._in_use())
        # Left unread for now: a stopping check reads the losses along with its own numbers.
        self._loss = None

    def _orthonormal_next(self) -> Array:
        if self._loss is None:
            self._loss = float(self._work.read(self._losses)[0].max())
        self._next_block = reorthogonalise(self._work, self._next_block, self._in_use(), self._loss)
        self._loss = 0.0
        return self._next_block

    def _in_use(self) -> Array:
        return self._basis[:, : self._first + self.dimension, :]

    def _reserve(self, capacity: int) -> None:
        size, _, n = self._operator.shape
        capacity, used = min(capacity, n - self._first), self.dimension
        basis = self._work.zeros(size, self._first + capacity, n)
        basis[:, : self._first + used, :] = self._in_use()
        projected = self._work.zeros(size, capacity, capacity)
        projected[:, :used, :used] = self._projected[:, :used, :used]
        self._basis, self._projected = basis, projected
