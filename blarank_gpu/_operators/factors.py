"""From singular vectors as rows to the U and Vh that a caller gets."""

import math

import numpy as np

from .._arrays.contract import Array, Host
from .._arrays.orthogonalise import orthonormal_basis
from .._arrays.workspace import Workspace
from .signs import leading_entries, turns


def completed(work: Workspace, rows: Array, counts: Host, ranks: Host) -> Array:
    """Reach the ranks asked for by adding orthonormal vectors, as a full SVD has."""
    (size, width, length), rank = rows.shape, int(ranks.max())
    position = np.arange(rank)
    is_added = work.upload((position >= counts[:, None]) & (position < ranks[:, None]))[:, :, None]
    rows = work.xp.concat([rows, work.zeros(size, rank - width, length)], axis=1)
    return rows + is_added * orthonormal_basis(work, rows)


def signed_factors(
    work: Workspace, left: Array, right: Array, margins: Host
) -> tuple[Array, Array]:
    """Return U and Vh with normalised signs."""
    xp, (size, rank, length) = work.xp, right.shape
    if rank == 0:
        return work.zeros(*left.mT.shape), work.zeros(*right.shape)
    # Flattening lays the rows along memory, where argmax is many times faster.
    rows = xp.reshape(xp.reshape(right, (-1,)), (-1, length))
    turn = xp.reshape(turns(work, leading_entries(work, rows, margins.ravel())), (size, rank, 1))
    U = work.adjoint(left * turn)
    # Only a long U is too dear to lay out by rows.
    if U.shape[1] < length:
        U = xp.reshape(xp.reshape(U, (math.prod(U.shape),)), U.shape)
    return U, xp.reshape(rows, right.shape) * turn
