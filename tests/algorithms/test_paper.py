"""The paper's algorithms against its listings and its tables."""

import functools

import numpy as np
import pytest
import scipy.sparse
from checks import assert_orthonormal, member
from matrices import DTYPES, SPECTRA, paper_matrix, with_spectrum

import blarank_gpu as bg

# The larger of the paper's two figures (one per block size) for sblarank, by type and q: the
# error of the range, and the distance from the best approximation of that rank.
PUBLISHED = {
    ("I", 1): (3.5e-6, 3.5e-10),
    ("I", 2): (9.8e-10, 9.8e-14),
    ("I", 3): (4e-13, 3.9e-15),
    ("II", 1): (8.5e-6, 2.5e-13),
    ("II", 2): (8e-8, 2.6e-15),
    ("II", 3): (9.9e-7, 4.4e-15),
}


@functools.cache
def reference(kind):
    A, threshold, rank = paper_matrix(kind)
    U, S, Vh = np.linalg.svd(A, full_matrices=False)
    return A, threshold, rank, U[:, :rank], (U[:, :rank] * S[:rank]) @ Vh[:rank]


@pytest.mark.parametrize("q", [1, 2, 3])
@pytest.mark.parametrize(("kind", "block_size"), [("I", 5), ("I", 10), ("II", 10), ("II", 20)])
def test_the_papers_tables(kind, block_size, q):
    A, threshold, rank, true_range, best = reference(kind)
    errors = []
    for seed in range(5):
        result = bg.sblarank(A, threshold, block_size=block_size, power_iterations=q, rng=seed)
        assert result.rank == rank
        assert_orthonormal(result)
        outside = result.U - true_range @ (true_range.T @ result.U)
        errors.append([np.linalg.norm(outside, 2), np.linalg.norm(result.to_dense() - best)])
    # The same order of magnitude, as each published figure is one random run.
    assert np.all(np.median(errors, axis=0) <= 10 * np.array(PUBLISHED[kind, q]))


@pytest.mark.parametrize("function", [bg.blarank, bg.sblarank])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(150, 100), (100, 150)])
def test_the_result_is_a_projection_of_A(library, function, dtype, shape):
    A = with_spectrum(shape, SPECTRA["gapped"](100), dtype)
    result = library.fetch(function(library.array(A), rtol=1 / 30, rng=0))
    assert (result.rank, result.error_bound, result.method) == (12, None, function.__name__)
    assert result.threshold == pytest.approx(1, rel=1e-4)
    assert_orthonormal(result)
    projection = result.U @ (result.U.conj().T @ A)
    np.testing.assert_allclose(result.to_dense(), projection, atol=300 * np.finfo(dtype).eps)


@pytest.mark.parametrize("q", [0, 1, 3])
def test_passes_follow_the_listing(q):
    A = with_spectrum((150, 100), np.r_[np.full(12, 100.0), np.full(88, 1e-3)])
    # Three blocks of 2q + 2 products, and one to form QᴴA.
    assert (
        bg.sblarank(A, 1.0, block_size=5, power_iterations=q, rng=0).passes == 3 * (2 * q + 2) + 1
    )


def test_it_stops_early_without_a_gap():
    A = with_spectrum((400, 300), SPECTRA["slow"](300))
    assert bg.sblarank(A, 1.0, rng=0).rank < bg.svd(A, 1.0, rng=0).rank == 50


def test_batches(library):
    ranks = [0, 25, 3, 40]
    A = np.stack([with_spectrum((60, 40), np.linspace(9, 5, rank), seed=rank) for rank in ranks])
    result = library.fetch(bg.sblarank(library.array(A), 1.0, rng=0))
    assert list(result.rank) == ranks
    for index, matrix in enumerate(A):
        np.testing.assert_allclose(member(result, index).to_dense(), matrix, atol=1e-12)


def test_sparse(library):
    A = library.sparse(scipy.sparse.diags_array(np.r_[9.0, 7.0, np.full(48, 1e-3)]))
    np.testing.assert_allclose(library.fetch(bg.blarank(A, 1.0, rng=0)).S, [9, 7])
