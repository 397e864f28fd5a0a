"""Duplicate sparse entries, entries that tie for a vector's sign, and tensor subclasses."""

import sys
import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import sparse
import torch
from checks import assert_promise, decompose
from libraries import gathered
from matrices import DTYPES, SPECTRA, with_spectrum
from sklearn.decomposition import PCA
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import DTensor, Replicate, Shard, distribute_tensor

import blarank_gpu as bg
from blarank_gpu.sklearn import ThresholdSVD
from blarank_gpu.torch import SVT, prox_nuclear_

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


@pytest.fixture
def mesh(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    store = torch.distributed.FileStore(str(tmp_path / "store"), 1)
    torch.distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    yield init_device_mesh("cpu", (1,))
    torch.distributed.destroy_process_group()


def test_distributed_tensors(mesh):
    whole = torch.from_numpy(with_spectrum((12, 8), [3.0, 2.0, 0.5])).requires_grad_()
    level = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    A, tau = (
        distribute_tensor(whole, mesh, [Shard(0)]),
        distribute_tensor(level, mesh, [Replicate()]),
    )
    assert_promise(whole.detach().numpy(), gathered(bg.svd(A.detach(), tau)), 1.0)
    assert bg.robust_pca(A.detach()).converged

    expected = bg.svt(whole, level)
    gradients = torch.autograd.grad(expected.square().sum(), (whole, level))
    layer = SVT(tau, learnable=True)
    for found, leaves in ((bg.svt(A, tau), (A, tau)), (layer(A), (A, layer.tau))):
        assert found.placements == A.placements
        torch.testing.assert_close(found.full_tensor(), expected)
        ours = torch.autograd.grad(found.square().sum(), leaves)
        torch.testing.assert_close([x.full_tensor() for x in ours], list(gradients))

    weight, other = torch.nn.Parameter(A.detach().clone()), whole.detach().clone()
    assert prox_nuclear_([weight, other], tau) == [2, 2]
    assert isinstance(weight, DTensor)
    torch.testing.assert_close([weight.full_tensor(), other], [expected, expected])


@pytest.mark.parametrize("function", [bg.svd, bg.svt, bg.robust_pca, prox_nuclear_])
def test_subclasses_without_plain_entries_are_refused(function):
    A, arguments = torch.eye(3), () if function is bg.robust_pca else (0.5,)
    with warnings.catch_warnings(action="ignore"):
        masked = torch.masked.masked_tensor(A, A > 0)
    for given in (FakeTensorMode().from_tensor(A), masked, torch.nn.UninitializedParameter()):
        with pytest.raises((TypeError, ValueError), match=type(given).__name__):
            function(given, *arguments)
