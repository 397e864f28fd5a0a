"""The baselines and measures of `bench.paper` agree with LAPACK."""

from functools import partial

import numpy as np
import pytest
from scipy.linalg import subspace_angles
from scipy.sparse import csr_array

import blarank_gpu as bg
from bench.common.settings import Settings
from bench.paper import background, compression, published, synthetic
from bench.paper.factors import QB, distance, orthogonality, range_error, spectral_error
from bench.paper.pursuit import objective, pursue
from bench.paper.rank_revealing import full_svd, lansvd, larank
from bench.paper.sketching import randqb_b, randqb_ei, range_finder, rsvd
from bench.paper.values import block_estimates
from bench.problems.matrices import paper_spectrum, with_spectrum

GAP = with_spectrum(90, 60, np.r_[np.geomspace(1, 0.1, 7), np.geomspace(1e-4, 1e-6, 53)], seed=9)
DECAYING = with_spectrum(90, 60, 0.7 ** np.arange(60), seed=9)
HEAVY_TAIL = with_spectrum(90, 57, np.r_[np.full(3, 10**0.5), np.ones(54)], seed=9)
FROBENIUS_METHODS = [randqb_b, randqb_ei]


def truncated(A, rank):
    U, S, Vh = np.linalg.svd(A, full_matrices=False)
    return (U[:, :rank] * S[:rank]) @ Vh[:rank]


def assert_is_projection(A, Q, B):
    np.testing.assert_allclose(Q.T @ Q, np.eye(Q.shape[1]), atol=1e-13)
    np.testing.assert_allclose(B, Q.T @ A, atol=1e-13)


@pytest.mark.parametrize(("q", "tolerance"), [(0, 1e-3), (2, 1e-13)])
def test_rsvd_finds_the_best_approximation(q, tolerance):
    U, S, Vh = rsvd(GAP, 6, oversampling=4, power_iterations=q, seed=0)
    np.testing.assert_allclose((U * S) @ Vh, truncated(GAP, 6), atol=tolerance, rtol=0)


def test_range_finder_meets_the_threshold_with_a_margin():
    Q, B = found = range_finder(DECAYING, 1e-3, seed=0)
    assert_is_projection(DECAYING, Q, B)
    assert np.linalg.norm(DECAYING - Q @ B, 2) < 1e-3 / 4
    assert found.rank < 40


@pytest.mark.parametrize("method", FROBENIUS_METHODS)
@pytest.mark.parametrize("A", [DECAYING, DECAYING.T], ids=["tall", "wide"])
def test_randqb_stops_at_the_first_block_under_the_threshold(method, A):
    Q, B = method(A, 1e-4, block_size=4, seed=0)
    assert_is_projection(A, Q, B)
    assert np.linalg.norm(A - Q @ B) < 1e-4 <= np.linalg.norm(A - Q[:, :-4] @ B[:-4])


@pytest.mark.parametrize("method", [*FROBENIUS_METHODS, range_finder])
def test_a_heavy_tail_takes_the_sketching_methods_to_full_rank(method):
    Q, B = found = method(HEAVY_TAIL, 2.0, seed=0)
    assert_is_projection(HEAVY_TAIL, Q, B)
    assert found.rank == 57


@pytest.mark.parametrize("container", [np.asarray, csr_array])
def test_larank_finds_the_range(container):
    Q, B = larank(container(GAP), 1e-2, seed=0)
    assert_is_projection(GAP, Q, B)
    np.testing.assert_allclose(Q @ B, truncated(GAP, 7), atol=1e-13)


def test_larank_resolves_a_threshold_whose_square_is_lost_in_rounding():
    A = with_spectrum(120, 60, paper_spectrum(60, 5), seed=9)
    assert larank(A, 1e-9, seed=0).rank == np.linalg.matrix_rank(A, tol=1e-9)


@pytest.mark.parametrize("method", [*FROBENIUS_METHODS, range_finder, larank])
def test_a_zero_matrix_has_rank_zero(method):
    assert method(np.zeros((8, 5)), 1.0, seed=0).rank == 0


@pytest.mark.parametrize("guess", [1, 7, 12])
def test_lansvd_raises_its_guess_until_it_passes_the_threshold(guess):
    U, S, Vh = lansvd(GAP, 1e-2, guess=guess, increment=2, seed=0)
    np.testing.assert_allclose(S, np.linalg.svdvals(GAP)[:7], rtol=1e-10)
    np.testing.assert_allclose((U * S) @ Vh, truncated(GAP, 7), atol=1e-8)


def test_lansvd_stops_at_full_rank():
    A = np.random.default_rng(1).standard_normal((30, 8))
    found = lansvd(A, 1e-3, guess=3, increment=4, seed=0)
    np.testing.assert_allclose(found.S, np.linalg.svdvals(A), rtol=1e-10)


# With a constant penalty, only the multiplier can close the residual.
@pytest.mark.parametrize(("mu", "rho"), [(0.02, 1.2), (0.3, 1.0)])
def test_pursuit_separates_outliers(mu, rho):
    rng = np.random.default_rng(0)
    low_rank = rng.standard_normal((60, 2)) @ rng.standard_normal((2, 50))
    outliers = 10.0 * (rng.random(low_rank.shape) < 0.03)
    A = low_rank + outliers
    split = pursue(A, lambda W, tau, _: full_svd(W, tau), mu=mu, rho=rho, tol=1e-8, max_iter=200)
    assert (split.rank, split.iterations < 200) == (2, True)
    np.testing.assert_allclose(split.sparse, outliers, atol=1e-5)
    least = np.linalg.svdvals(low_rank).sum() + outliers.sum() / 60**0.5
    assert objective(A, split.low_rank) == pytest.approx(least)


def test_measures_match_their_dense_definitions():
    first, second = QB.from_svd(rsvd(DECAYING, 4, seed=0)), QB.from_svd(full_svd(DECAYING, 0.15))
    dense = first.Q @ first.B
    assert distance(first, second) == pytest.approx(np.linalg.norm(dense - second.Q @ second.B, 2))
    angle = subspace_angles(first.Q, second.Q).max()
    assert range_error(first.Q, second.Q) == pytest.approx(np.sin(angle))
    assert orthogonality(2 * first.Q) == pytest.approx(3)
    for A in (DECAYING, csr_array(DECAYING)):
        assert spectral_error(A, first) == pytest.approx(np.linalg.norm(DECAYING - dense, 2))


def test_block_estimates_are_those_of_the_blocks_in_the_basis():
    basis = np.linalg.qr(DECAYING @ np.random.default_rng(0).standard_normal((60, 8))).Q

    def mixing_the_blocks(max_rank):
        Q = basis[:, :max_rank]
        return np.linalg.svd(Q @ (Q.T @ DECAYING))[0][:, :max_rank], None, None

    estimates, _ = block_estimates(DECAYING, mixing_the_blocks, 4, 8)
    expected = [np.linalg.svdvals(block.T @ DECAYING) for block in np.hsplit(basis, 2)]
    np.testing.assert_allclose(estimates, np.concatenate(expected), rtol=1e-10)


@pytest.mark.filterwarnings("ignore:max_rank")
def test_a_seeded_sblarank_gives_the_nested_bases_that_block_estimates_needs():
    method = partial(bg.sblarank, DECAYING, 1e-4, block_size=4, power_iterations=0, rng=0)
    assert range_error(method(max_rank=4).U, method(max_rank=8).U) < 1e-13


def test_every_method_finds_the_type_i_rank_beside_its_published_figures(tmp_path):
    rows = synthetic.table(synthetic.TYPE_I, Settings(quick=True, repeats=1, data=tmp_path)).rows
    assert {row["Rank"] for row in rows} == {10}
    assert [row["Method"] for row in rows if row["Rank, paper"] is None] == ["bg.svd"]
    assert rows[0]["Range error, paper"] == published.TYPE_I["lansvd", 5, None][3]


@pytest.mark.parametrize(
    "experiment", [compression.cranfield, compression.mandrill, background.table]
)
def test_absent_data_gives_an_empty_table_with_the_reason(experiment, tmp_path):
    table = experiment(Settings(quick=True, repeats=1, data=tmp_path))
    assert table.rows == []
    assert "No such file" in table.note
