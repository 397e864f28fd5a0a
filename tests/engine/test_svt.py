"""Singular value thresholding against the proximal operator from LAPACK."""

import numpy as np
import pytest
import scipy.sparse
from checks import assert_thresholded
from matrices import CERTIFIED, DTYPES, SPECTRA, exact_svt, with_spectrum
from scipy.sparse.linalg import aslinearoperator

import blarank_gpu as bg
from blarank_gpu._krylov import search


@pytest.mark.parametrize("method", CERTIFIED)
@pytest.mark.parametrize("dtype", DTYPES)
def test_every_spectrum_in_one_batch(library, method, dtype):
    shape = (190, 130) if dtype in (np.float64, np.complex64) else (130, 190)
    A = np.stack([with_spectrum(shape, make(130), dtype) for make in SPECTRA.values()])
    found = library.host(bg.svt(library.array(A), 1.0, method=method, rng=0))
    assert (found.shape, found.dtype) == (A.shape, dtype)
    assert_thresholded(A, 1.0, found)


@pytest.mark.on("torch")
@pytest.mark.parametrize("seed", range(8))
def test_a_single_precision_eigensolver_does_not_spoil_the_small_values(library, seed):
    A = with_spectrum((130, 190), SPECTRA["rank-deficient"](130), np.float32)
    found = library.host(bg.svt(library.array(A), 1.0, method="deflation", rng=seed))
    assert np.linalg.norm(found - exact_svt(A, 1.0), 2) <= 3e-6 * np.linalg.norm(A, 2)


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_one_larger_matrix(spectrum, dtype):
    A = with_spectrum((500, 400), SPECTRA[spectrum](400), dtype)
    assert_thresholded(A, 1.0, bg.svt(A, 1.0, method="deflation", rng=0))


@pytest.mark.parametrize("method", ["deflation", "direct"])
def test_tau_per_matrix_from_zero_to_infinity(library, method):
    A = np.broadcast_to(with_spectrum((50, 40), [9.0, 3.0, 1e-7]), (2, 4, 50, 40))
    tau = np.array([0, 1e-30, 5, np.inf])
    found = library.host(bg.svt(library.array(A), library.array(tau), method=method))
    assert_thresholded(A, tau, found)
    assert not found[:, 3].any()


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (0, 3, 3), (3, 3)])
def test_empty_and_zero(library, shape):
    found = library.host(bg.svt(library.array(np.zeros(shape)), 0.0))
    np.testing.assert_array_equal(found, np.zeros(shape), strict=True)


@pytest.mark.on("numpy", "torch", "cupy")
def test_half_precision_comes_back(library):
    A = with_spectrum((16, 8), [4.0, 2.0, 0.5]).astype(np.float16)
    found = library.host(bg.svt(library.array(A), 1.0))
    assert found.dtype == np.float16
    np.testing.assert_allclose(found, exact_svt(A, 1.0), atol=2e-3)


def test_sparse_input_gives_a_dense_result(library):
    A = np.diag(np.r_[5.0, 3.0, np.full(40, 0.5)])
    assert_thresholded(A, 1.0, library.host(bg.svt(library.sparse(scipy.sparse.csr_array(A)), 1.0)))
    assert_thresholded(A, 1.0, bg.svt(aslinearoperator(A), 1.0))
    assert_thresholded(A.astype(int), 1.0, bg.svt(A.astype(int).tolist(), 1.0))


def test_warm_start_and_another_backend(library):
    A = with_spectrum((260, 200), SPECTRA["gapped"](200))
    start = bg.svd(library.array(A + 1e-3), 1.0)
    found = bg.svt(library.array(A), 1.0, method="deflation", warm_start=start, backend="numpy")
    assert_thresholded(A, 1.0, library.host(found))


@pytest.mark.parametrize(
    ("tau", "message"), [(-1.0, "tau must be zero or positive"), (np.nan, "nan"), ([1, 2], "shape")]
)
def test_bad_tau(library, tau, message):
    for given in (tau, library.array(tau)):
        with pytest.raises(ValueError, match=message):
            bg.svt(library.array(np.ones((3, 2, 2))), given)


def test_bad_matrix(library):
    with pytest.raises(ValueError, match="1-D"):
        bg.svt(library.array(np.ones(3)), 1.0)
    with pytest.raises(ValueError, match=r"non-finite .* A\[1\]"):
        bg.svt(library.array([[[1.0]], [[np.nan]]]), 1.0)


@pytest.mark.parametrize("method", CERTIFIED)
def test_many_tiny_matrices(library, method):
    rng = np.random.default_rng(0)
    signal = rng.standard_normal((1000, 4, 1)) * rng.standard_normal((1000, 1, 4))
    A = (signal + 0.05 * rng.standard_normal(signal.shape)).astype(np.float32)
    assert_thresholded(A, 0.21, library.host(bg.svt(library.array(A), 0.21, method=method, rng=0)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_values_barely_above_tau_count(library, dtype):
    values = np.r_[2.0, np.full(5, 1.0005), np.linspace(0.5, 0, 58)]
    A = with_spectrum((80, 64), values, dtype)
    found = bg.svt(library.array(A), 1.0, method="deflation", block_size=2, rng=0)
    assert_thresholded(A, 1.0, library.host(found))


def test_a_search_that_stops_too_early_is_caught(library, monkeypatch):
    honest = search.excess_errors
    monkeypatch.setattr(search, "excess_errors", lambda *given: honest(*given) / 1e10)
    A = np.stack([with_spectrum((150, 130), SPECTRA[k](130)) for k in ("gapped", "all below")])
    found = bg.svt(library.array(A), 1.0, method="deflation", rng=0)
    assert_thresholded(A, 1.0, library.host(found))
