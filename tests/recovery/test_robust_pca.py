import numpy as np
import pytest
import scipy.sparse
from matrices import gaussian

import blarank_gpu as bg


def planted(shape, rank, dtype=np.float64, seed=0):
    rng = np.random.default_rng(seed)
    L = gaussian(rng, (shape[0], rank), dtype) @ gaussian(rng, (rank, shape[1]), dtype)
    return L, 20 * gaussian(rng, shape, dtype) * (rng.random(shape) < 0.05)


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("shape", "dtype", "method"),
    [
        ((150, 100), np.float64, "auto"),
        ((100, 150), np.complex128, "direct"),
        ((130, 130), np.float64, "deflation"),
    ],
)
def test_it_recovers_a_planted_matrix(library, shape, dtype, method):
    L, S = planted(shape, 4, dtype)
    given = library.array(L + S)
    result = library.fetch(bg.robust_pca(given, method=method, rng=0))
    assert max(error(result.low_rank, L), error(result.sparse, S)) < 1e-5
    assert (result.rank, result.converged) == (4, True)
    assert result.residual == pytest.approx(error(result.low_rank + result.sparse, L + S), rel=1e-3)
    assert np.mean(result.sparse != 0) < 0.06
    np.testing.assert_array_equal(library.host(given), L + S)


@pytest.mark.on("numpy", "torch")
@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_single_precision_at_any_scale(library, scale):
    L, S = planted((150, 100), 4, np.float32)
    result = library.fetch(bg.robust_pca(library.array((L + S) * scale), rng=0))
    assert (result.low_rank.dtype, result.rank, result.converged) == (np.float32, 4, True)
    assert error(result.low_rank / scale, L) < 1e-4
    assert error(result.sparse / scale, S) < 1e-4


@pytest.mark.parametrize("scale", [1 / 255, 1.0, np.uint8(1)], ids=["0–1", "0–255", "uint8"])
def test_a_spike_lands_in_the_sparse_part(library, scale):
    A = np.full((5, 10), 100, dtype=np.uint8)
    A[2, 3] = 255
    low_rank, sparse = map(library.host, bg.robust_pca(library.array(A * scale)))
    np.testing.assert_allclose(low_rank / scale, 100, atol=0.01)
    np.testing.assert_allclose(sparse / scale, A - 100, atol=0.01)


def test_missing_entries_are_filled(library):
    rng = np.random.default_rng(0)
    L, observed = np.outer(*rng.uniform(1, 2, (2, 10))), rng.random((10, 10)) > 0.15
    A = np.where(observed, L, np.nan)
    results = [
        library.fetch(bg.robust_pca(library.array(A), mask=m))
        for m in (observed, library.array(observed))
    ]
    for result in (*results, bg.robust_pca(np.ma.masked_invalid(A))):
        np.testing.assert_allclose(result.low_rank, L, atol=1e-5)
        assert not result.sparse[~observed].any()


def test_holes_and_outliers_together():
    L, S = planted((160, 120), 3)
    result = bg.robust_pca(L + S, mask=np.random.default_rng(1).random(L.shape) > 0.3, rng=0)
    assert error(result.low_rank, L) < 1e-5


def test_a_batch(library):
    parts = [planted((50, 60), rank, seed=rank) for rank in (1, 2)]
    A = np.stack(
        [parts[0][0] + parts[0][1], np.zeros((50, 60)), 1e90 * (parts[1][0] + parts[1][1])]
    )
    result = library.fetch(bg.robust_pca(library.array(A), rng=0))
    assert (result.rank.tolist(), result.converged.all()) == ([1, 0, 2], True)
    assert error(result.low_rank[2] / 1e90, parts[1][0]) < 1e-5


def test_the_papers_variant_shrinks_a_triangular_factor(library):
    L, S = planted((150, 100), 4)
    variant = library.fetch(
        bg.robust_pca(library.array(L + S), method="sblarank", rho=1.1, tol=1e-4, rng=0)
    )
    assert variant.converged
    assert error(variant.low_rank, L) < 0.01
    # A first step on a matrix of three blocks: the proximal one lowers each value by 1/μ.
    first, A = {"mu": 0.1, "weight": 1e-9, "max_iter": 1, "rng": 0}, planted((60, 40), 25)[0]
    with pytest.warns(bg.AccuracyWarning, match="max_iter=1"):
        exact = bg.robust_pca(A, **first).low_rank
    entrywise = bg.robust_pca(A, method="sblarank", **first).low_rank
    assert error(exact, bg.svt(A, 10)) < 1e-6
    assert error(entrywise, exact) > 1e-3


def test_max_iter_is_not_silent():
    records = []
    with pytest.warns(bg.AccuracyWarning, match="max_iter=3"):
        result = bg.robust_pca(sum(planted((40, 30), 2)), max_iter=3, progress=records.append)
    assert (result.iterations, result.converged) == (3, False)
    assert [(r.passes, r.residual) for r in records][-1] == (3, result.residual)


@pytest.mark.parametrize(
    ("A", "options", "message"),
    [
        ([[1, np.nan]], {}, "non-finite .* mask"),
        ([[1, np.nan]], {"mask": [[False, True]]}, "non-finite"),
        ([[1, 2]], {"mask": [[True]]}, "mask has shape"),
        ([[1, 2]], {"mask": [[0.5, 1]]}, "booleans"),
        ([[1, 2]], {"mask": [[False, False]]}, "True where"),
        ([[1, 2]], {"weight": 0}, "weight must be positive"),
        ([[1, 2]], {"mu": np.inf}, "mu must be positive"),
        ([[1, 2]], {"rho": 0.5}, "rho"),
        ([[1, 2]], {"max_iter": 0}, "max_iter"),
        ([[1, 2]], {"method": "blarank"}, "method"),
        (np.zeros((0, 3)), {}, "empty"),
        (scipy.sparse.eye_array(3), {}, "dense"),
    ],
)
def test_bad_input(A, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bg.robust_pca(A, **options)
