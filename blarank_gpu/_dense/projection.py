"""Triplets from right vectors: the SVD of A VᴴV, which comes from A itself and not its square."""

from dataclasses import dataclass

import numpy as np

from .._arrays.contract import Array, Host
from .._arrays.factorisations import padded_svd, thin_svd
from .._arrays.orthogonalise import Whitening
from .._arrays.workspace import Workspace
from .._operators import Operator
from .._problem.problem import Triplets


@dataclass(frozen=True)
class Projection:
    """V Aᴴ = L Q for orthonormal or zero rows V, with L lower triangular and Q orthonormal.

    V must be near singular vectors: the rows of the image are then nearly orthogonal, and one
    Cholesky-QR pass factors it.
    """

    work: Workspace
    basis: Array
    count: Host
    image: Array
    lower: Array
    whitener: Array
    """L⁻¹."""
    is_sound: Array
    """Whether that one pass was enough."""

    @classmethod
    def of(cls, operator: Operator, basis: Array, count: Host) -> "Projection":
        work, image = operator.work, operator.image(basis)
        factors = Whitening(work, work.gram(image.mT).mT)
        return cls(work, basis, count, image, factors.lower(), factors.whitener, factors.is_sound())

    def rotated(self, *along: Array) -> tuple[Triplets, list[Host]]:
        """Return the exact SVD, whose values are at most A's own, and read ``along`` too."""
        work = self.work
        rotation, unread, mix = padded_svd(work, self.lower, self.count)
        values, is_sound, *others = work.read(unread, self.is_sound, *along)
        if is_sound.all():
            left = (mix @ self.whitener) @ self.image
        else:
            rotation, unread, left = thin_svd(work, self.image)
            (values,) = work.read(unread)
        return Triplets(left, values, work.adjoint(rotation) @ self.basis, self.count), others

    def unrotated(self, rounding: Host, most_left_over: Host) -> tuple[Triplets, Host] | None:
        """Take the diagonal of L for the values, and return the norm of what that leaves over.

        Return None if the rest of L is too large, or could move a value by more than ``rounding``.
        """
        work, xp = self.work, self.work.xp
        diagonal = work.real(xp.linalg.diagonal(self.lower))
        coupling = xp.abs(xp.tril(self.lower, k=-1))
        # A coupling c moves two values by about c²/gap, and by c at most.
        gaps = xp.abs(diagonal[:, :, None] - diagonal[:, None, :])
        moves = coupling**2 / (gaps + coupling + work.tiny)
        drift = xp.max(xp.sum(moves, axis=1) + xp.sum(moves, axis=2), axis=1)
        squares = work.backend.squared_frobenius(coupling)
        values, drift, squares, is_sound = work.read(diagonal, drift, squares, self.is_sound)
        left_over = np.sqrt(squares)
        # Rounding can leave equal values out of order.
        ordered = np.minimum.accumulate(values, axis=1)
        drift = np.maximum(drift, (values - ordered).max(axis=1))
        if not (
            is_sound.all() and (drift <= rounding).all() and (left_over <= most_left_over).all()
        ):
            return None
        return Triplets(self.whitener @ self.image, ordered, self.basis, self.count), left_over
