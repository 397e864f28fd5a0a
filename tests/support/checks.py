"""The library's promise, checked against LAPACK in double precision."""

from dataclasses import replace

import numpy as np
from matrices import exact_svt

import blarank_gpu as bg

# "Up to rounding", in units of eps·‖A‖₂. LAPACK's own SVD needs about half of this.
ROUNDING = 64
PIECE = 64


def decompose(library, A, *args, **options):
    """Run `svd` on a host matrix through a library, and bring the result back."""
    return library.fetch(bg.svd(library.array(A), *args, **{"rng": 0} | options))


def member(result, index):
    """Return one matrix's result, after checking its padding."""
    rank = int(result.rank[index])
    U, S, Vh = (factor[index] for factor in result)
    assert not U[:, rank:].any()
    assert not S[rank:].any()
    assert not Vh[rank:].any()
    names = ("rank", "threshold", "error_bound", "converged", "passes", "energy", "noise")
    scalars = {name: getattr(result, name) for name in names}
    scalars = {name: None if x is None else x[index].item() for name, x in scalars.items()}
    return replace(result, U=U[:, :rank], S=S[:rank], Vh=Vh[:rank], **scalars)


def long_gram(columns):
    """XᴴX of a stack in double precision. BLAS alone would lose digits in a long sum."""
    columns = columns.astype(np.result_type(columns.dtype, np.float64))
    if columns.shape[-2] <= 4 * PIECE:
        return columns.conj().mT @ columns
    pieces = _in_pieces(columns, PIECE)
    parts = (pieces.conj().mT @ pieces).astype(np.result_type(columns.dtype, np.longdouble))
    return parts.sum(axis=-3).astype(columns.dtype)


def long_singular_values(stack):
    """LAPACK's values, after QR of short pieces has taken away a long side."""
    stack = stack.mT if stack.shape[-2] < stack.shape[-1] else stack
    *batch, _, width = stack.shape
    while stack.shape[-2] > 2 * (piece := max(PIECE, 2 * width)):
        stack = np.linalg.qr(_in_pieces(stack, piece), mode="r").reshape(*batch, -1, width)
    return np.linalg.svd(stack, compute_uv=False)


def _in_pieces(columns, piece):
    *batch, height, width = columns.shape
    padding = np.zeros((*batch, -height % piece, width), columns.dtype)
    return np.concatenate([columns, padding], axis=-2).reshape(
        *batch, -(-height // piece), piece, width
    )


def spectral_norm(A):
    """A large matrix goes by its Gram matrix, which is quicker and keeps the top value's digits."""
    if min(A.shape) < 500 or not A.any():
        return np.linalg.norm(A, 2)
    scale = np.abs(A).max()
    tall = (A if len(A) >= len(A.T) else A.T) / scale
    return scale * np.linalg.eigvalsh(tall.conj().T @ tall)[-1] ** 0.5


def assert_orthonormal(result):
    tolerance = ROUNDING * np.finfo(result.S.dtype).eps
    for columns in (result.U, result.Vh.T):
        assert np.abs(long_gram(columns) - np.eye(columns.shape[1])).max(initial=0) <= tolerance


def assert_promise(A, result, threshold=None, *, uncentred=None, values=None):
    """Check a result for one matrix. Without a threshold, θ is the first value left out.

    LAPACK's ``values`` may be passed if they are known.
    """
    A = A.astype(np.result_type(A.dtype, np.float64))
    U, S, Vh = (factor.astype(np.result_type(factor.dtype, np.float64)) for factor in result)
    true = np.r_[long_singular_values(A) if values is None else values, 0]
    norm = true[0] if uncentred is None else np.linalg.norm(uncentred, 2)
    rounding = ROUNDING * float(np.finfo(result.S.dtype).eps) * norm
    rank = result.rank

    assert (U.shape, S.shape, Vh.shape) == ((A.shape[0], rank), (rank,), (rank, A.shape[1]))
    assert_orthonormal(result)
    assert np.all(np.diff(S) <= 0)
    assert np.all(true[:rank] + rounding >= S)
    accuracy = 1e-6 if result.S.dtype == np.float64 else 1e-4
    assert np.all(true[:rank] - S <= accuracy * true[:rank] + rounding)

    assert spectral_norm(A - (U * S) @ Vh) <= result.error_bound + rounding
    if threshold is None:
        assert result.error_bound <= 1.01 * true[rank] + rounding
        return
    assert result.converged
    assert result.error_bound <= 1.01 * threshold + rounding
    assert np.all(threshold < S)
    assert np.sum(true > 1.001 * threshold) <= rank <= np.sum(true > 0.999 * threshold)


def assert_thresholded(A, tau, found):
    tol = 1e-10 if np.finfo(found.dtype).bits == 64 else 1e-5
    error = np.linalg.norm(found - exact_svt(A, tau), 2, axis=(-2, -1))
    assert np.all(error <= tol * np.linalg.norm(A.astype(np.complex128), 2, axis=(-2, -1)))
