"""Millions of rows in single precision, and entries that repeat, so that rounding errors do too."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from checks import assert_promise, assert_thresholded, decompose, long_singular_values
from libraries import gathered
from scipy.sparse.linalg import aslinearoperator

import blarank_gpu as bg
from blarank_gpu.sklearn import ThresholdSVD

ROWS = 300_000


def with_constant_column(rows):
    noise = np.random.default_rng(0).standard_normal((rows, 2), dtype=np.float32)
    return np.c_[noise, np.full(rows, 2021, np.float32)]


def two_levels(rows, dtype=np.float32):
    levels = np.random.default_rng(1).uniform(0.3, 1, (2, 4)).astype(dtype)
    return levels[(np.arange(rows) > rows // 3).astype(int)]


def centred(A):
    return A - np.ascontiguousarray(A.T).mean(axis=1, dtype=np.float64)


@pytest.mark.parametrize("rows", [3000, 50_000])
@pytest.mark.parametrize("method", ["auto", "deflation", "sblarank"])
def test_a_constant_column_is_centred_away(library, rows, method):
    A = with_constant_column(rows)
    result = decompose(library, A, rtol=0.5, center=True, method=method)
    assert result.rank == 2
    np.testing.assert_allclose(result.S, long_singular_values(centred(A))[:2], rtol=1e-4)


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("center", [False, True])
def test_pixels(library, is_wide, center):
    A = np.random.default_rng(0).integers(2, size=(ROWS, 3)).astype(np.float32) + 254
    A = np.ascontiguousarray(A.T) if is_wide else A
    result = decompose(library, A, 50.0, center=center)
    assert_promise(centred(A) if center else A, result, 50.0, uncentred=A)


@pytest.mark.on("numpy", "torch", "cupy")
@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("method", ["direct", "deflation"])
def test_long_sparse_lines(library, is_wide, method):
    A = np.zeros((40_000, 24), np.float32)
    A[:, :4], A[::7, 9] = two_levels(len(A)), 0.7
    A = A.T if is_wide else A
    given = library.sparse(scipy.sparse.csr_array(A))
    result = library.fetch(bg.svd(given, 0.01, center=True, method=method, rng=0))
    assert_promise(centred(A), result, 0.01, uncentred=A)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_many_panels(dtype):
    A = two_levels(ROWS, dtype) + dtype(100)
    theta = 1e7 * np.finfo(dtype).eps * 2
    streamed = bg.svd(A, theta, center=True, max_memory=A.nbytes / 50)
    assert_promise(centred(A), streamed, theta, uncentred=A)
    lazy = bg.svd(da.from_array(A, chunks=(ROWS // 3, 4)), theta, center=True)
    assert_promise(centred(A), gathered(lazy), theta, uncentred=A)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_floor_does_not_grow_with_the_rows(library, dtype):
    A = two_levels(ROWS, dtype)
    with pytest.warns(bg.AccuracyWarning, match="rounding floor"):
        result = decompose(library, A, 0.0)
    assert result.rank == 2
    assert result.threshold < 73 * np.finfo(dtype).eps * result.S[0]
    assert_promise(A, result, result.threshold)


def test_an_operator_answers_for_its_own_sums():
    A = two_levels(ROWS)
    with pytest.warns(bg.AccuracyWarning, match="own products are accurate only"):
        result = bg.svd(aslinearoperator(scipy.sparse.csr_array(A)), rank=1, center=True, rng=0)
    assert np.linalg.norm(centred(A) - result.to_dense(), 2) <= result.error_bound


@pytest.mark.on("numpy", "torch")
@pytest.mark.parametrize(("size", "rows", "copies"), [(60, 256, 4), (60, 2000, 4), (12, 512, 32)])
def test_thresholding_piecewise_constant_patches(library, size, rows, copies):
    rng = np.random.default_rng(0)
    levels = rng.uniform(0.5, 1, (size, 1, 4)) * rng.uniform(0.94, 1.06, (size, 2, 4))
    A = np.tile(levels[:, np.sort(rng.integers(2, size=rows))], copies).astype(np.float32)
    values = np.linalg.svd(A.astype(float), compute_uv=False)
    tau = np.maximum(0.98 * values[:, 1], values[:, 0] / 40)
    assert_thresholded(A, tau, library.host(bg.svt(library.array(A), library.array(tau))))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_the_transformer(form):
    A = with_constant_column(ROWS)
    fitted = ThresholdSVD(rtol=0.5, center=True).fit(form(A))
    variances = long_singular_values(centred(A))[:2] ** 2 / (ROWS - 1)
    np.testing.assert_allclose(fitted.explained_variance_, variances, rtol=1e-5)
    np.testing.assert_allclose(fitted.explained_variance_ratio_.sum(), 1, rtol=1e-5)

    wide = np.ascontiguousarray(two_levels(ROWS).T)
    fitted = ThresholdSVD(rank=1).fit(form(wide))
    expected = wide.astype(float) @ fitted.components_.T
    np.testing.assert_allclose(fitted.transform(form(wide)), expected, rtol=1e-5)


@pytest.mark.parametrize("fit", [lambda A, **rule: ThresholdSVD(**rule).fit(A), bg.svd])
def test_no_copy_in_double_precision(fit):
    A = np.tile(with_constant_column(ROWS), 11)
    tracemalloc.start()
    try:
        fit(A, rtol=0.5, center=True)
        assert tracemalloc.get_traced_memory()[1] < A.nbytes
    finally:
        tracemalloc.stop()
