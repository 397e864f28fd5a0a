"""Several rules in one call, `min_rank`, and the energy that a result reports."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from checks import assert_orthonormal, assert_promise, decompose, member
from matrices import CERTIFIED, SPECTRA, gaussian, with_spectrum

import blarank_gpu as bg

ROUTES = ["deflation", "direct"]
SLOW = SPECTRA["slow"](100)
A = with_spectrum((140, 100), SLOW)


@pytest.mark.parametrize("method", ROUTES)
def test_a_rank_that_binds_is_no_shortfall(library, method):
    stack = np.stack([A, with_spectrum(A.shape, [3.0, 2.0])])
    result = decompose(library, stack, rtol=1e-3, rank=6, method=method)
    assert (result.rank.tolist(), result.converged.all()) == ([6, 2], True)
    assert result.threshold == pytest.approx([SLOW[6], 3e-3], rel=0.01)
    assert_promise(stack[0], member(result, 0))
    assert_promise(stack[1], member(result, 1), 3e-3)


@pytest.mark.parametrize("method", CERTIFIED)
@pytest.mark.parametrize("seed", range(40))
def test_the_lowest_rank_wins_unless_min_rank_is_higher(method, seed):
    rng = np.random.default_rng(seed)
    values = SPECTRA[rng.choice(["gapped", "slow", "steep", "rank-deficient"])](100)
    matrix = with_spectrum((100, 130), values, rng.choice([np.float64, np.complex128]), seed)
    rules = {
        "threshold": 10 ** rng.uniform(-1, 1),
        "rtol": 10 ** rng.uniform(-3, 0),
        "noise": 10 ** rng.uniform(-2, 0) if seed % 2 else "auto",
        "energy": rng.uniform(0.3, 0.99),
        "rank": int(rng.integers(20, 40)),
    }
    rules = {str(name): rules[name] for name in rng.permutation(list(rules))[: 2 + seed % 3]}
    least = int(rng.choice([0, 3, 20]))
    alone = [bg.matrix_rank(matrix, method="direct", **{name: x}) for name, x in rules.items()]
    result = bg.svd(matrix, method=method, min_rank=least, rng=seed, **rules)
    assert (result.rank, result.converged) == (max(min(alone), least), True)
    is_by_count = result.rank == least or {"energy", "rank"} & rules.keys()
    if not is_by_count:
        assert_promise(matrix, result, result.threshold)
    np.testing.assert_allclose(result.S, values[: result.rank], rtol=1e-6, atol=1e-10)
    error = np.linalg.norm(matrix - result.to_dense(), 2)
    assert error - 1e-10 <= result.error_bound <= 1.01 * result.threshold + 1e-10
    assert result.energy == pytest.approx(np.sum(values[: result.rank] ** 2) / (values @ values))


@pytest.mark.parametrize("method", ROUTES)
def test_min_rank_in_a_batch(library, method):
    stack = np.stack([A, A / 100, with_spectrum(A.shape, [3.0, 1e-9]), 0 * A])
    result = decompose(library, stack, 1.0, min_rank=4, method=method)
    assert (result.rank.tolist(), result.converged.all()) == ([16, 4, 4, 4], True)
    assert result.S[2, 1] == pytest.approx(1e-9, rel=1e-5)
    assert_promise(A, member(result, 0), 1.0)
    for index in (1, 2, 3):
        assert_promise(stack[index], member(result, index))


def test_min_rank_beyond_the_shape_and_for_the_papers_methods():
    assert bg.svd(A[:5], 99.0, min_rank=50).rank == 5
    steep = with_spectrum((80, 50), SPECTRA["steep"](50))
    result = bg.svd(steep, 1e9, rtol=0.1, min_rank=13, method="sblarank", rng=0)
    np.testing.assert_allclose(result.S, SPECTRA["steep"](50)[:13], rtol=1e-6)
    assert_orthonormal(result)


def test_a_threshold_under_the_floor_is_no_shortfall_where_a_rank_binds():
    assert bg.svd(A, 0.0, rank=3).rank == 3


def test_max_rank_still_warns_beside_other_rules():
    with pytest.warns(bg.AccuracyWarning, match="max_rank=5"):
        assert not bg.svd(A, 1.0, rank=9, max_rank=5).converged
    assert bg.svd(A, 1.0, rank=5, max_rank=5).converged


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_energy_for_each_member(library, scale):
    stack = (scale * np.stack([A, 0 * A, A / 100])).astype(np.float32)
    energy = decompose(library, stack, scale).energy
    assert energy == pytest.approx([np.sum(SLOW[:16] ** 2) / (SLOW @ SLOW), 1, 0], abs=1e-5)


def test_energy_under_large_means():
    matrix = (A + 1e3 * gaussian(np.random.default_rng(0), 100)).astype(np.float32)
    squares = np.linalg.svd(matrix - matrix.mean(axis=0, dtype=float), compute_uv=False) ** 2
    result = bg.svd(matrix, rank=2, center=True, rng=0)
    assert result.energy == pytest.approx(squares[:2].sum() / squares.sum(), rel=1e-3)


def test_an_operator_has_an_energy_only_if_that_was_the_rule():
    operator = scipy.sparse.linalg.aslinearoperator(A)
    assert bg.svd(operator, 1.0).energy is None
    assert bg.svd(operator, energy=0.5).energy == pytest.approx(bg.svd(A, energy=0.5).energy)
    assert bg.svd(scipy.sparse.csr_array(A), 1.0).energy == pytest.approx(bg.svd(A, 1.0).energy)
