"""Whatever its options, `robust_pca` finds a true split near the minimum, or says why not."""

import numpy as np
import pytest
from matrices import DTYPES, gaussian

import blarank_gpu as bg

TRUTH = np.outer(np.linspace(1, 2, 30), np.linspace(1, 3, 20))
MASK = np.random.default_rng(0).random(TRUTH.shape) < 0.9
MASK[4, 5] = True


def spiked(dtype, size=99):
    A = TRUTH.astype(dtype)
    A[4, 5] = size
    return A


def noisy(dtype, rank=2):
    rng = np.random.default_rng(rank)
    L = gaussian(rng, (30, rank), dtype) @ gaussian(rng, (rank, 20), dtype)
    return (L + 10 * (rng.random(L.shape) < 0.05)).astype(dtype)


def assert_residual_is_true(A, result, mask=True):
    misfit = (A.astype(np.complex128) - result.sparse - result.low_rank) * mask
    norms = (np.linalg.norm(x, axis=(-2, -1)) for x in (misfit, A.astype(np.complex128) * mask))
    np.testing.assert_allclose(result.residual, np.divide(*norms), rtol=1e-5, atol=1e-15)


def assert_recovers(A, result, mask=True):
    assert np.all(result.converged & (result.rank == 1) & (result.gap < 1e-3))
    assert np.all(result.residual < 2e-7)
    assert np.abs(result.low_rank - TRUTH).max() < 1e-3
    assert_residual_is_true(A, result, mask)


def test_a_tiny_mu(library):
    A = spiked(np.float32)
    assert_recovers(A, library.fetch(bg.robust_pca(library.array(A), mu=1e-12, rng=0)))


@pytest.mark.parametrize("dtype", DTYPES)
def test_each_member_has_its_own_extreme_mu(dtype):
    mu, A = np.array([1e-320, 1e-40, 1e-12, 1e12, 1e308]), np.stack([spiked(dtype)] * 5)
    result = bg.robust_pca(A, mu=mu, mask=MASK, rng=0)
    assert_recovers(A, result, MASK)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [1e9, 1e30])
def test_a_tiny_mu_does_not_let_an_outlier_drown_the_rest(dtype, size):
    A = spiked(dtype, size)
    assert_recovers(A, bg.robust_pca(A, mu=1e-12, rng=0))


def test_a_huge_mu_with_a_loose_tol():
    result = bg.robust_pca(spiked(np.float64), mu=1e30, tol=1e-2, rng=0)
    assert (result.converged, result.rank, result.gap < 0.1) == (True, 1, True)


def test_extreme_weights(library):
    weights, A = np.array([1e-320, 1e-40, 1.001, 800, 1e308]), np.stack([spiked(np.float32)] * 5)
    result = library.fetch(bg.robust_pca(library.array(A), weight=weights, rng=0))
    assert (result.converged.all(), result.rank.tolist()) == (True, [0, 0, 2, 2, 2])
    assert result.gap.max() < 1e-4
    np.testing.assert_array_equal(result.low_rank, A * (weights > 1)[:, None, None])
    np.testing.assert_array_equal(result.sparse, A * (weights < 1)[:, None, None])


@pytest.mark.on("numpy", "strict", "torch")
@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
def test_a_huge_weight_completes_the_matrix(library, dtype):
    A = np.where(MASK, TRUTH, np.nan).astype(dtype).T
    result = library.fetch(bg.robust_pca(library.array(A), weight=1e20, mask=MASK.T, rng=0))
    assert (result.converged, result.rank, result.residual) == (True, 1, 0)
    np.testing.assert_array_equal(result.low_rank[MASK.T], A[MASK.T])
    assert not result.sparse.any()
    excess = np.linalg.norm(result.low_rank.astype(complex), "nuc") / np.linalg.norm(TRUTH) - 1
    assert excess <= result.gap < 1e-3


@pytest.mark.parametrize("tol", [1e-12, 1e-320])
def test_the_residual_includes_the_rounding_of_the_parts(tol):
    A = spiked(np.float32)
    assert_recovers(A, bg.robust_pca(A, tol=tol, rng=0))


def test_members_that_finish_early_keep_a_small_gap():
    A = np.stack([noisy(np.float32, rank) for rank in range(9)])
    result = bg.robust_pca(A, rng=0)
    assert result.converged.all()
    assert result.gap.max() < 0.02


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mu": 1e-30, "rho": 1, "max_iter": 20}, "max_iter=20 stopped .* leave out mu and rho"),
        ({"mu": 1e308, "rho": 1e308}, r"mu=1e\+308 and rho=1e\+308 froze .* leave out mu and rho"),
        ({"mu": 1e12, "method": "sblarank"}, "mu=1000000000000.0 froze .* leave out mu"),
        ({"rho": 1e3, "method": "sblarank"}, "rho=1000.0 froze .* lower rho"),
        ({"weight": 1e9, "mask": MASK, "method": "sblarank"}, "use method='auto'"),
    ],
)
def test_a_schedule_that_cannot_work_is_named(options, message):
    A = noisy(np.float64)
    with pytest.warns(bg.AccuracyWarning, match=message):
        result = bg.robust_pca(A, rng=0, **options)
    assert not result.converged
    assert_residual_is_true(A, result, options.get("mask", True))


@pytest.mark.on("numpy", "torch")
def test_a_part_that_overflows_is_not_silent(library):
    A = np.full((20, 30), 3e38, np.float32)
    A[3, 4] *= -1
    with pytest.warns(bg.AccuracyWarning, match="overflow .* scale A"):
        result = library.fetch(bg.robust_pca(library.array(A), rng=0))
    assert (result.converged, result.residual) == (False, np.inf)
