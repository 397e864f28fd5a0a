"""The stopping rules and the other options of `svd`."""

from dataclasses import replace

import numpy as np
import pytest
from checks import assert_orthonormal, assert_promise, decompose
from matrices import CERTIFIED, SPECTRA, gaussian, with_spectrum

import blarank_gpu as bg

ROUTES = ["deflation", "direct"]
SLOW = SPECTRA["slow"](100)


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize("rtol", [0.3, 0.99, 1.0, 2.0])
def test_rtol(library, method, rtol):
    A = with_spectrum((140, 100), SLOW)
    result = decompose(library, A, rtol=rtol, method=method)
    assert result.threshold == pytest.approx(rtol * SLOW[0], rel=1e-6)
    assert result.rank == np.sum(rtol * SLOW[0] < SLOW)
    assert_promise(A, result, rtol * SLOW[0])


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize("spectrum", ["slow", "repeated", "lone", "steep"])
def test_rank(library, method, spectrum):
    values = SPECTRA[spectrum](100)
    A = with_spectrum((100, 140), values)
    for rank in (0, 2, 35):
        result = decompose(library, A, rank=rank, method=method)
        assert (result.rank, result.converged) == (rank, True)
        assert result.threshold == pytest.approx(values[rank], rel=0.01)
        assert_promise(A, result)


@pytest.mark.parametrize("method", ROUTES)
def test_rank_beyond_the_true_rank_adds_null_triplets(library, method):
    A = with_spectrum((40, 30), [3.0, 2.0])
    result = decompose(library, A, rank=5, method=method)
    np.testing.assert_allclose(result.S, [3, 2, 0, 0, 0], atol=1e-14)
    assert_promise(A, result)
    assert decompose(library, A, rank=99, method=method).rank == 30


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize("spectrum", ["slow", "repeated", "rank-deficient"])
def test_energy(library, method, spectrum):
    values = SPECTRA[spectrum](90)
    A = with_spectrum((120, 90), values, np.complex128)
    shares = np.cumsum(values**2) / np.sum(values**2)
    for energy in (0.5, 0.9):
        result = decompose(library, A, energy=energy, method=method)
        assert result.rank == np.argmax(shares >= energy) + 1
        assert_promise(A, result)
    assert decompose(library, A, energy=1, method=method).rank == np.count_nonzero(values)


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize("rule", [{"threshold": 1.0}, {"rtol": 0.1}, {"energy": 0.9}, {"rank": 9}])
def test_max_rank_is_not_silent(library, method, rule):
    A = with_spectrum((140, 100), SLOW)
    with pytest.warns(bg.AccuracyWarning, match="max_rank=5"):
        result = decompose(library, A, max_rank=5, method=method, **rule)
    assert (result.rank, result.converged) == (5, False)
    assert_promise(A, result)


@pytest.mark.parametrize("method", ROUTES)
def test_max_rank_that_is_just_enough(library, method):
    A = with_spectrum((140, 100), SLOW)
    assert_promise(A, decompose(library, A, 1.0, max_rank=16, method=method), 1.0)


def test_infinite_threshold_keeps_nothing(library):
    A = with_spectrum((140, 100), SLOW, np.float32)
    result = decompose(library, A, np.inf, method="deflation")
    assert (result.rank, result.threshold) == (0, np.inf)
    assert SLOW[0] <= result.error_bound < np.inf


@pytest.mark.parametrize("method", CERTIFIED)
@pytest.mark.parametrize("shape", [(150, 70), (70, 150)])
def test_center(library, method, shape):
    means = 5 * gaussian(np.random.default_rng(1), shape[1], np.complex128)
    A = with_spectrum(shape, SPECTRA["gapped"](70), np.complex128) + means
    centred = A - A.mean(axis=0)
    assert_promise(
        centred, decompose(library, A, 1.0, center=True, method=method), 1.0, uncentred=A
    )
    squares = np.linalg.svd(centred, compute_uv=False) ** 2
    result = decompose(library, A, energy=0.95, center=True, method=method)
    assert result.rank == np.argmax(np.cumsum(squares) >= 0.95 * squares.sum()) + 1


def test_center_leaves_nothing_of_constant_columns(library):
    A = np.tile(np.linspace(0.1, 7, 30), (50, 1))
    assert decompose(library, A, energy=0.9, center=True).rank == 0


@pytest.mark.parametrize("shape", [(400, 300), (300, 400)])
def test_warm_start_saves_passes(library, shape):
    A = with_spectrum(shape, 10 / np.arange(1.0, 301), np.complex128)
    earlier = bg.svd(library.array(A), 0.95, method="deflation", rng=0)
    A = A + 1e-7 * gaussian(np.random.default_rng(1), shape)
    cold = decompose(library, A, 0.95, method="deflation")
    warm = decompose(library, A, 0.95, method="deflation", warm_start=earlier)
    assert_promise(A, warm, 0.95)
    assert warm.passes < cold.passes


def test_a_bad_warm_start_costs_no_accuracy(library):
    values = SPECTRA["gapped"](100)
    A = with_spectrum((140, 100), values)
    good = bg.svd(library.array(A), 1.0)
    # Exact singular vectors that leave out the largest ones are the most misleading start.
    lesser = np.linalg.svd(A)[2][3:15]
    starts = [
        replace(good, Vh=library.array(x), _spare=None)
        for x in (lesser, np.nan * lesser, 0 * lesser)
    ]
    others = (A.T[:50], np.stack([A, A]), A.astype(np.complex64), 0 * A)
    starts += [bg.svd(library.array(other), 1.0) for other in others] + [bg.svd(A, 1.0)]
    for start in starts:
        result = decompose(library, A, rtol=0.05, method="deflation", warm_start=start)
        assert_promise(A, result, 0.05 * values[0])


@pytest.mark.parametrize("method", [*ROUTES, "blarank"])
def test_progress(library, method):
    records = []
    A = with_spectrum((140, 100), SPECTRA["gapped"](100))
    result = decompose(library, A, 1.0, method=method, progress=records.append)
    assert records[0].stage == ("direct" if method == "direct" else "search")
    assert (records[-1].stage, records[-1].rank, records[-1].passes) == ("done", 12, result.passes)
    assert [r.passes for r in records] == sorted(r.passes for r in records)


def test_matrix_rank(library):
    A = with_spectrum((60, 40), SPECTRA["gapped"](40))
    assert bg.matrix_rank(library.array(A), 1.0, method="deflation") == 5
    ranks = bg.matrix_rank(library.array(np.stack([A, A])), rtol=[0.9, 1e-5])
    assert list(library.host(ranks)) == [1, 40]


@pytest.mark.parametrize("rule", [{"rank": 7}, {"energy": 0.9}, {"rtol": 0.05}])
def test_the_papers_methods_take_every_rule(library, rule):
    A = with_spectrum((80, 50), SPECTRA["steep"](50))
    result = decompose(library, A, method="sblarank", **rule)
    np.testing.assert_allclose(result.S, bg.svd(A, **rule).S, rtol=1e-8)
    assert_orthonormal(result)


@pytest.mark.parametrize("block_size", [None, 4])
def test_a_warm_start_made_with_the_same_seed(library, block_size):
    # What the first block missed is orthogonal to it, so it must not come back as the certificate.
    A = with_spectrum((400, 300), np.r_[np.full(20, 50.0), np.ones(280)])
    options = {"method": "deflation", "block_size": block_size, "rng": 0}
    start = None
    for rank in (2, 8):
        start = bg.svd(library.array(A), rank=rank, warm_start=start, **options)
        assert_promise(A, decompose(library, A, 10.0, warm_start=start, **options), 10.0)


@pytest.mark.parametrize("rule", [{"threshold": 1.0}, {"rtol": 0.1}])
def test_a_warm_start_in_the_null_space(library, rule):
    A = np.zeros((200, 160))
    start = bg.svd(library.array(A), 1.0, method="direct")
    A[:, 80:] = with_spectrum((200, 80), [10.0, 8.0, 6.0])
    assert_promise(A, decompose(library, A, method="deflation", warm_start=start, **rule), 1.0)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-8), (np.float32, 1e-4)])
def test_rtol_does_not_wait_for_rounding_noise_to_converge(library, dtype, rtol):
    A = with_spectrum((600, 500), np.linspace(2, 1, 10), dtype)
    relative = decompose(library, A, rtol=rtol, method="deflation")
    absolute = decompose(library, A, 2 * rtol, method="deflation")
    assert (relative.rank, relative.passes) == (10, absolute.passes)


@pytest.mark.parametrize("seed", range(10))
def test_a_rank_inside_a_cluster_wider_than_the_block(seed):
    rng = np.random.default_rng(seed)
    A = np.diag(np.r_[3 + 1e-4 * rng.random(70), rng.random(330)])
    assert_promise(A, bg.svd(A, rank=35, method="deflation", rng=seed))


def test_all_of_the_energy_is_not_taken_for_full_rank():
    A = with_spectrum((900, 800), [3.0, 2.0, 1.0])
    result = bg.svd(A, energy=1.0, method="deflation", rng=0)
    assert (result.rank, result.method) == (3, "deflation")
