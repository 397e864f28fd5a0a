"""`robust_pca` reaches the minimum or says so, whatever the size of the outliers."""

import functools

import numpy as np
import pytest
from matrices import DTYPES, gaussian

import blarank_gpu as bg

# The shape, the rank, and the shares of outliers and of observed entries.
FAMILY = {
    "ordinary": ((30, 24), 2, 0.05, 1),
    "no low-rank part": ((20, 16), 0, 0.15, 1),
    "no sparse part": ((16, 20), 2, 0, 1),
    "full rank": ((12, 9), 9, 0, 1),
    "beyond recovery": ((20, 14), 4, 0.25, 1),
    "holes": ((20, 20), 1, 0.05, 0.7),
    "few observations": ((30, 24), 2, 0, 0.2),
    "three columns": ((40, 3), 1, 0.1, 1),
}


def problem(shape, rank, outliers, observed, dtype=np.float64, seed=0):
    rng = np.random.default_rng(seed)
    L = gaussian(rng, (shape[0], rank), dtype) @ gaussian(rng, (rank, shape[1]), dtype)
    signs = np.sign(gaussian(rng, shape, dtype)) * (rng.random(shape) < outliers)
    return L, signs, rng.random(shape) < observed


def objective(A, mask, L):
    weight = (mask.mean() * max(A.shape)) ** -0.5
    return np.linalg.norm(L.astype(A.dtype), "nuc") + weight * np.abs(A - L)[mask].sum()


@functools.cache
def solved(name, seed):
    """Return a problem and its minimum, by Chambolle and Pock's method, within a proved 2e-5."""
    L, signs, mask = problem(*FAMILY[name], np.complex128 if seed == 1 else np.float64, seed)
    A, weight = (L + 10 * signs) * mask, (mask.mean() * max(L.shape)) ** -0.5
    L, Y, step = 0 * A, 0 * A, 0.2 * np.linalg.norm(A) / min(A.shape) ** 0.5
    for _ in range(1000):
        for _ in range(100):
            U, S, Vh = np.linalg.svd(L + step * Y, full_matrices=False)
            L, before = (U * np.maximum(S - step, 0)) @ Vh, L
            Y = mask * (Y + 0.99 / step * (A - 2 * L + before))
            Y /= np.maximum(np.abs(Y) / weight, 1)
        upper = objective(A, mask, L)
        if upper <= (1 + 2e-5) * np.vdot(Y, A).real / max(np.linalg.norm(Y, 2), 1):
            return A, mask, upper
    raise AssertionError("the reference did not converge")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", FAMILY)
def test_against_a_slow_solver(name, seed):
    A, mask, minimum = solved(name, seed)
    for given in (A, A.astype(np.complex64 if seed == 1 else np.float32)):
        result = bg.robust_pca(given, mask=mask, rng=0)
        excess = objective(A, mask, result.low_rank) / minimum - 1
        assert result.converged
        assert excess <= min(result.gap, 3e-4)
        assert result.gap < 0.02


@pytest.mark.filterwarnings("ignore::blarank_gpu.AccuracyWarning")
@pytest.mark.parametrize(
    "options", [{"max_iter": 1}, {"max_iter": 6}, {"rho": 8}, {"tol": 0.1}, {"method": "sblarank"}]
)
@pytest.mark.parametrize("name", FAMILY)
def test_the_gap_holds_far_from_the_minimum(name, options):
    A, mask, minimum = solved(name, 0)
    result = bg.robust_pca(A, mask=mask, rng=0, **options)
    assert objective(A, mask, result.low_rank) <= (1 + result.gap) * minimum


def test_a_fixed_growth_that_freezes_is_not_silent():
    A, mask, minimum = solved("few observations", 0)
    with pytest.warns(bg.AccuracyWarning, match=r"rho=3.0 froze"):
        result = bg.robust_pca(A, mask=mask, rho=3, rng=0)
    assert (result.converged, result.residual < 1e-7) == (False, True)
    assert objective(A, mask, result.low_rank) > 1.01 * minimum


def test_with_no_low_rank_part(library):
    spike, frames = np.zeros((4, 4)), np.zeros((10, 30, 30))
    spike[1, 2] = 1
    for index, frame in enumerate(frames):
        frame[3 * index : 3 * index + 3, 5:8] = 255
    for A in (spike, frames.reshape(10, -1)):
        result = library.fetch(bg.robust_pca(library.array(A), rng=0))
        assert (result.rank, result.converged, result.low_rank.any()) == (0, True, False)
        np.testing.assert_allclose(result.sparse, A, rtol=1e-7)


@pytest.mark.on("numpy", "torch-cuda")
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "case", [((200, 150), 3, 0.02, 1), ((1000, 60), 3, 0.05, 1), ((100, 120), 2, 0.05, 0.7)]
)
def test_the_size_of_the_outliers_does_not_matter(library, dtype, case):
    (L, signs, mask), info = problem(*case, dtype), np.finfo(dtype)
    for scale, size in ((1, 5), (1, 2**31 - 1), (1e-20, 0.999 * info.max)):
        A = np.where(signs != 0, size * signs, scale * L).astype(dtype)
        result = library.fetch(bg.robust_pca(library.array(A), mask=mask, rng=0))
        assert (result.rank, result.converged) == (case[1], True)
        error = np.linalg.norm(result.low_rank / scale - L) / np.linalg.norm(L)
        assert error < (1e-5 if info.bits == 64 else 1e-3)
        found = (result.low_rank + result.sparse)[mask & (signs != 0)]
        np.testing.assert_allclose(found / size, signs[mask & (signs != 0)], atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_many_fill_values_of_one_sign(dtype):
    L, signs, _ = problem((200, 200), 3, 0.1, 1, dtype)
    spread = 10 ** np.random.default_rng(0).uniform(1, 38, L.shape)
    fills = (1e3, 1e6, 1e12, np.finfo(dtype).max, spread)
    result = bg.robust_pca(np.stack([np.where(signs, x, L) for x in fills]).astype(dtype), rng=0)
    assert result.converged.all()
    assert np.linalg.norm(result.low_rank - L, axis=(1, 2)).max() < 1e-5 * np.linalg.norm(L)


def test_a_finer_tol_comes_closer_to_the_minimum():
    A, mask, minimum = solved("beyond recovery", 0)
    usual, fine = (bg.robust_pca(A, mask=mask, tol=tol, rng=0) for tol in (1e-7, 1e-11))
    assert fine.converged
    assert objective(A, mask, fine.low_rank) <= min(objective(A, mask, usual.low_rank), minimum)


def test_each_member_has_its_own_outliers(library):
    A = np.ones((3, 20, 30))
    A[:, 3, 4] = 1, 1e9, -1e300
    result = library.fetch(bg.robust_pca(library.array(A), rng=0))
    np.testing.assert_allclose(result.low_rank, 1, atol=1e-5)
    np.testing.assert_allclose(result.sparse, A - 1, rtol=1e-7, atol=1e-5)


def test_a_large_matrix_ends_in_its_own_precision():
    L, signs, _ = problem((1100, 240), 3, 0.05, 1)
    result = bg.robust_pca(L + 30 * signs, tol=1e-11, rng=0)
    assert np.linalg.norm(result.low_rank - L) < 1e-9 * np.linalg.norm(L)
    assert result.gap < 1e-4
