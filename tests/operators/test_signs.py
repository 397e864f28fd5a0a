"""Entries that tie for a singular vector's sign."""

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from checks import decompose
from matrices import DTYPES, SPECTRA

import blarank_gpu as bg
from blarank_gpu.sklearn import ThresholdSVD


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_first_of_tied_entries_decides_the_sign(library, dtype):
    # Every entry of every right vector ties, and a lone value converges no further than it must.
    turns = np.exp(1j * np.arange(128)) if np.dtype(dtype).kind == "c" else 1
    Vh = scipy.linalg.hadamard(128)[::-1] * turns / 128**0.5
    left = np.linalg.qr(np.random.default_rng(0).standard_normal((150, 128)))[0]
    A = ((left * SPECTRA["lone"](128)) @ Vh).astype(dtype)
    for seed, method in enumerate(["direct", "deflation", "deflation"]):
        result = decompose(library, A, 1.0, method=method, rng=seed)
        np.testing.assert_allclose(result.Vh, Vh[: result.rank], atol=0.01)


@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
@pytest.mark.parametrize("height", [8, 90])
def test_panels_choose_the_same_sign(dtype, height):
    # Entry 3 ties with entry 4, the largest in its panel, but not with the largest of all.
    margin, row = 1e-7 if dtype == np.float64 else 2e-4, np.full(60, 0.1)
    row[[3, 4, 50]] = -(1 - 1.2 * margin), 1 - 0.6 * margin, -1
    A = np.outer(np.linspace(1, 2, height), row * (1 if dtype == np.float64 else 1j)).astype(dtype)
    chunks = (-1, 20) if height < 60 else (20, -1)
    for given in (A, scipy.sparse.csr_array(A), da.from_array(A, chunks=chunks)):
        Vh = np.asarray(bg.svd(given, rank=1, rng=0).Vh)
        np.testing.assert_allclose(Vh[0], row / np.linalg.norm(row), atol=1e-5)


@pytest.mark.parametrize("method", ["deflation", "direct"])
@pytest.mark.parametrize(("dtype", "lead"), [(np.float32, 1e-3), (np.float64, 1e-6)])
def test_an_entry_that_is_clearly_the_largest_decides(library, method, dtype, lead):
    A = np.outer(np.linspace(1, 2, 60), np.r_[1, -1 - lead, np.zeros(48)]).astype(dtype)
    assert decompose(library, A, 1.0, method=method).Vh[0, 1] > 0


def test_the_transformer_breaks_ties_too():
    X = np.outer(np.linspace(1, 2, 40), np.r_[1, -1, np.zeros(28)])
    for seed in range(8):
        fitted = ThresholdSVD(method="deflation", random_state=seed).fit(X)
        assert fitted.components_[0, 0] > 0


@pytest.mark.on("numpy", "torch")
def test_ties_hold_far_below_the_largest_value(library):
    A = (0.9 ** np.arange(256)[:, None] * scipy.linalg.hadamard(256)).astype(np.float32)
    for seed in range(40):
        result = library.fetch(bg.svd(library.array(A), rank=40, rng=seed, method="deflation"))
        assert (result.Vh[:, 0] > 0).all()


@pytest.mark.parametrize("method", ["deflation", "direct"])
@pytest.mark.parametrize("form", ["array", "sparse"])
@pytest.mark.parametrize(("ratio", "rank"), [(0.8, 40), (0.999, 10)])
def test_ties_hold_at_deep_cuts_and_narrow_gaps(library, method, form, ratio, rank):
    left = np.linalg.qr(np.random.default_rng(0).standard_normal((150, 128)))[0]
    for seed in range(3):
        # Another scale rounds in another way, which is all that varies on the direct route.
        values = (1 + seed / 10) * ratio ** np.arange(128)
        A = ((left * values) @ scipy.linalg.hadamard(128)).astype(np.float32)
        given = library.array(A) if form == "array" else library.sparse(scipy.sparse.csr_array(A))
        result = library.fetch(bg.svd(given, rank=rank, rng=seed, method=method))
        assert (result.Vh[:, 0] > 0).all()
