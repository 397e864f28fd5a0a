"""Sparse matrices that store an entry more than once."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import sparse
import torch
from checks import assert_promise
from libraries import gathered
from sklearn.decomposition import PCA

import blarank_gpu as bg
from blarank_gpu.sklearn import ThresholdSVD

# Unsorted, with duplicates whose sum must not overflow int8, and an empty row.
DATA, INDICES, INDPTR = [100, 7, 100, 1, 1, 5], [0, 2, 0, 1, 1, 0], [0, 3, 3, 5, 6]
ROWS = [0, 0, 0, 2, 2, 3]


def with_duplicates(form, dtype):
    parts = (np.array(DATA).astype(dtype), np.array(INDICES), np.array(INDPTR))
    if form == "coo":
        return scipy.sparse.coo_array((parts[0], (ROWS, INDICES)))
    if form == "bsr":
        return scipy.sparse.bsr_array((parts[0][:, None, None], *parts[1:]))
    return getattr(scipy.sparse, f"{form}_array")(parts)


def assert_means(given, dense, fetch=gathered):
    result = fetch(bg.svd(given, energy=0.99995, rng=0))
    assert result.rank == bg.matrix_rank(dense, energy=0.99995)
    assert_promise(dense, result)


@pytest.mark.parametrize("dtype", [np.float64, np.bool_, np.int8])
@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr"])
def test_duplicates_in_scipy(form, dtype):
    for is_stale in (False, True):
        given = with_duplicates(form, dtype)
        dense = with_duplicates(form, bool if dtype is np.bool_ else float).toarray()
        if is_stale:
            given.has_canonical_format = True
        assert_means(given, dense)
        ours, theirs = ThresholdSVD(rank=2, center=True).fit(given), PCA(2).fit(dense * 1.0)
        np.testing.assert_allclose(ours.explained_variance_ratio_, theirs.explained_variance_ratio_)
        np.testing.assert_allclose(ours.transform(given), ours.transform(dense), atol=1e-12)
        np.testing.assert_array_equal(given.data.ravel(), np.array(DATA).astype(dtype))


@pytest.mark.on("cupy")
@pytest.mark.parametrize("dtype", [np.float64, np.bool_])
def test_duplicates_in_cupy(library, dtype):
    host = with_duplicates("csr", dtype)
    assert_means(library.sparse(host), host.toarray(), library.fetch)


@pytest.mark.on("torch")
@pytest.mark.parametrize("dtype", [torch.float64, torch.bool, torch.int8, torch.float16])
def test_duplicates_in_torch(library, dtype):
    values, columns, starts = torch.tensor(DATA).to(dtype), *map(torch.tensor, (INDICES, INDPTR))
    with warnings.catch_warnings(action="ignore"):
        forms = [
            torch.sparse_csr_tensor(starts, columns, values),
            torch.sparse_csc_tensor(starts, columns, values),
            torch.sparse_bsr_tensor(starts, columns, values[:, None, None]),
            torch.sparse_coo_tensor([ROWS, INDICES], values, (4, 3), is_coalesced=True),
        ]
        for form in forms[: 1 if library.ledger else None]:
            given = form.to(library.device)
            dense = (form.float() if dtype == torch.int8 else form).to_dense()
            assert_means(given, dense.double().numpy(), library.fetch)
    assert forms[-1].is_coalesced()
    assert (values.tolist(), columns.tolist()) == (torch.tensor(DATA).to(dtype).tolist(), INDICES)


def test_pydata_sparse():
    dense = with_duplicates("coo", float).toarray()
    overlooked = sparse.COO([ROWS, INDICES], DATA, (4, 3), has_duplicates=False, sorted=True)
    for given in (sparse.COO(dense), sparse.COO.from_numpy(dense, fill_value=2.0), overlooked):
        assert_means(given, given.todense())


@pytest.mark.parametrize("form", ["coo", "csr", "torch"])
def test_many_duplicates_keep_their_digits(form):
    count = 300_000
    data, zeros = np.full(count, 0.1, np.float32), np.zeros(count, int)
    if form == "torch":
        with warnings.catch_warnings(action="ignore"):
            given = torch.sparse_coo_tensor(np.stack([zeros, zeros]), data, (2, 2))
    else:
        parts = (data, (zeros, zeros)) if form == "coo" else (data, zeros, [0, count, count])
        given = getattr(scipy.sparse, f"{form}_array")(parts, shape=(2, 2))
    S = np.asarray(bg.svd(given, 1.0).S)
    assert S.dtype == np.float32
    np.testing.assert_allclose(S, [0.1 * count], rtol=1e-6)
