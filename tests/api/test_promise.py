"""The promise of the certified methods, over spectra, shapes, dtypes and libraries."""

import itertools

import numpy as np
import pytest
from checks import assert_promise, decompose
from matrices import CERTIFIED, DTYPES, SPECTRA, paper_matrix, with_spectrum

import blarank_gpu as bg
from blarank_gpu._krylov import lanczos, search


@pytest.mark.parametrize("method", CERTIFIED)
@pytest.mark.parametrize("spectrum", SPECTRA)
def test_spectra(library, spectrum, method):
    shapes = itertools.cycle([(200, 120), (110, 230), (130, 130)])
    for seed, (dtype, shape) in enumerate(zip(DTYPES, shapes, strict=False)):
        A = with_spectrum(shape, SPECTRA[spectrum](min(shape)), dtype, seed)
        result = decompose(library, A, 1.0, method=method, rng=seed)
        assert result.U.dtype == result.Vh.dtype == dtype
        assert_promise(A, result, 1.0)


@pytest.mark.on("numpy")
@pytest.mark.parametrize("spectrum", SPECTRA)
def test_auto_at_a_size_where_it_may_iterate_says_which_route_ran(library, spectrum):
    values = SPECTRA[spectrum](600)
    A, stages = with_spectrum((900, 600), values), set()
    result = decompose(library, A, 1.0, progress=lambda record: stages.add(record.stage))
    assert_promise(A, result, 1.0)
    assert result.rank == np.count_nonzero(values > 1)
    assert result.method == ("direct" if "direct" in stages else "deflation")


@pytest.mark.parametrize("method", CERTIFIED)
def test_values_far_below_the_square_root_of_eps(library, method):
    A = with_spectrum((600, 80), np.geomspace(1, 1e-15, 80))
    assert_promise(A, decompose(library, A, 2e-12, method=method), 2e-12)


@pytest.mark.parametrize("kind", ["I", "II"])
@pytest.mark.parametrize("method", ["auto", "deflation"])
def test_the_papers_matrices(kind, method):
    A, threshold, rank = paper_matrix(kind)
    result = bg.svd(A, threshold, method=method, rng=0)
    assert result.rank == rank
    assert_promise(A, result, threshold)


@pytest.mark.parametrize("method", CERTIFIED)
def test_threshold_below_the_floor_is_raised(library, method):
    A = with_spectrum((90, 60), [3.0, 2.0, 1e-9])
    with pytest.warns(bg.AccuracyWarning, match="rounding floor") as caught:
        result = decompose(library, A, 0.0, method=method)
    assert caught[0].filename.endswith("checks.py")
    assert 0 < result.threshold < 1e-13
    assert result.rank == 3
    assert_promise(A, result, result.threshold)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", ["deflation", "direct", "sblarank"])
def test_scaling_changes_only_the_scale(library, method, dtype):
    A = with_spectrum((70, 50), SPECTRA["gapped"](50) / 32, dtype)
    plain = decompose(library, A, 1 / 32, method=method)
    limits = np.finfo(dtype)
    for exponent in (limits.minexp + 20, limits.minexp // 2, limits.maxexp // 2, limits.maxexp - 1):
        scale = 2.0**exponent
        scaled = decompose(library, A * scale, scale / 32, method=method)
        np.testing.assert_allclose(scaled.S / scale, plain.S, rtol=100 * limits.eps)
        np.testing.assert_allclose(scaled.Vh, plain.Vh, atol=1000 * limits.eps)
        if method != "sblarank":
            assert scaled.error_bound / scale == pytest.approx(plain.error_bound, rel=0.01)


@pytest.mark.on("numpy", "torch")
def test_subnormal_entries(library):
    A = np.diag(np.float32([2.0**-140, 2.0**-143, 2.0**-149]))
    assert list(decompose(library, A, 2.0**-145).S) == [2.0**-140, 2.0**-143]


def test_values_beyond_the_dtype_are_an_error(library):
    with pytest.raises(OverflowError, match="too large for float32"):
        decompose(library, np.full((4, 4), 3e38, dtype=np.float32), 1e38)


def test_a_restart_keeps_the_promise(library, monkeypatch):
    restarts = []
    restart = lanczos.BlockLanczos.restart
    monkeypatch.setattr(lanczos.BlockLanczos, "restart", lambda *a: restarts.append(restart(*a)))
    A = with_spectrum(
        (320, 300), np.r_[1.002, np.linspace(0.998, 0.9, 200), np.linspace(0.9, 0, 99)]
    )
    result = decompose(library, A, 1.0, method="deflation", block_size=1, tol=1e-14)
    assert_promise(A, result, 1.0)
    assert restarts


def test_an_iteration_limit_is_not_silent(monkeypatch):
    monkeypatch.setattr(search, "MOST_STEPS", 2)
    A = with_spectrum((300, 200), SPECTRA["slow"](200))
    with pytest.warns(bg.AccuracyWarning, match="did not converge"):
        result = bg.svd(A, 1.0, method="deflation", rng=0)
    assert not result.converged
    assert np.linalg.norm(A - result.to_dense(), 2) <= result.error_bound


@pytest.mark.parametrize("tol", [1e-1, 1e-12])
def test_tol_sets_the_accuracy_but_not_the_bound(tol):
    values = SPECTRA["slow"](300)
    A = with_spectrum((400, 300), values)
    result = bg.svd(A, 1.0, tol=tol, method="deflation", rng=0)
    np.testing.assert_allclose(result.S, values[values > 1], rtol=tol)
    assert np.linalg.norm(A - result.to_dense(), 2) <= result.error_bound <= 1.01
