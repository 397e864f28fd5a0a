"""Matrices with chosen singular values."""

import numpy as np

from bench.problems.matrices import paper_spectrum

DTYPES = [np.float64, np.float32, np.complex128, np.complex64]
CERTIFIED = ["auto", "deflation", "direct"]


def gaussian(rng, shape, dtype=np.float64):
    draw = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        draw = draw + 1j * rng.standard_normal(shape)
    return draw.astype(dtype)


def with_spectrum(shape, values, dtype=np.float64, seed=0):
    rng = np.random.default_rng(seed)
    precise = np.result_type(dtype, np.float64)
    left, right = (np.linalg.qr(gaussian(rng, (k, len(values)), precise))[0] for k in shape)
    return ((left * values) @ right.T).astype(dtype)


def _after(head, tail_top, tail_end, size):
    return np.r_[head, np.linspace(tail_top, tail_end, size - len(head))]


# Each maps a size to singular values, for a threshold of 1.
SPECTRA = {
    "gapped": lambda size: _after(np.geomspace(30, 3, size // 8), 0.3, 0.03, size),
    "slow": lambda size: (np.arange(1, size + 1) / (size // 6 + 0.5)) ** -0.5,
    "flat": lambda size: _after(np.linspace(1.05, 1.002, size // 10), 0.998, 0.7, size),
    "repeated": lambda size: _after(np.full(size // 3, 5.0), 0.9, 0.9, size),
    "lone": lambda size: _after([20, 1.0015], 0.9985, 0.5, size),
    "rank-deficient": lambda size: _after(np.geomspace(1e3, 10, size // 7), 0, 0, size),
    "full rank": lambda size: np.geomspace(100, 2, size),
    "steep": lambda size: 3e4 * 0.5 ** np.arange(size),
    "all below": lambda size: np.linspace(0.99, 0.1, size),
}


def paper_matrix(kind, seed=0):
    """Return the paper's Type I or Type II matrix, its threshold and its rank."""
    n, head, rank, threshold = {"I": (400, 10, 10, 1e-5), "II": (800, 5, 20, 1e-9)}[kind]
    return with_spectrum((2 * n, n), paper_spectrum(n, head), seed=seed), threshold, rank


def exact_svt(A, tau):
    U, S, Vh = np.linalg.svd(A.astype(np.result_type(A.dtype, np.float64)), full_matrices=False)
    return (U * np.maximum(S - np.asarray(tau)[..., None], 0)[..., None, :]) @ Vh
