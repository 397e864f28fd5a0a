"""What the simulated devices count: waits, operations, transfers and hidden copies."""

import numpy as np
import pytest
import scipy.sparse
from matrices import SPECTRA, with_spectrum

import blarank_gpu as bg
from blarank_gpu._krylov import certificate, lanczos

pytestmark = pytest.mark.on("torch-simulated", "cupy-simulated")


def count_calls(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: calls.append(1) or original(*args))
    return calls


def low_rank_stack(size, shape=(160, 128)):
    noise = np.linspace(0.1, 0.01, min(shape))
    spectra = [np.r_[np.linspace(9, 3, seed % 11), noise][: min(shape)] for seed in range(size)]
    return np.stack([with_spectrum(shape, v, np.float32, seed) for seed, v in enumerate(spectra)])


def test_the_simulators_catch_what_they_claim_to(library):
    on_device = library.array(np.ones((2, 2)))
    on_host = np.ones((2, 2)) if library.name == "cupy" else on_device.cpu()
    with pytest.raises((RuntimeError, TypeError, ValueError)):
        on_device @ on_host
    library.ledger.clear()
    float(on_device[0, 0])
    library.host(on_device)
    assert (library.ledger.reads, library.ledger.largest_read) == (2, 4)


@pytest.mark.parametrize("spectrum", ["gapped", "slow", "lone", "rank-deficient"])
@pytest.mark.parametrize("size", [1, 3])
def test_one_wait_per_block_step(library, monkeypatch, spectrum, size):
    A = np.stack([with_spectrum((300, 256), SPECTRA[spectrum](256), seed=s) for s in range(size)])
    searches = count_calls(monkeypatch, lanczos.BlockLanczos, "__init__")
    steps = count_calls(monkeypatch, lanczos.BlockLanczos, "step")
    checks = count_calls(monkeypatch, lanczos.BlockLanczos, "ritz_pairs")
    certifying_steps = count_calls(monkeypatch, certificate._Recurrence, "advance")
    A = library.array(A)
    library.ledger.clear()
    bg.svd(A, 1.0, method="deflation", rng=0)
    # Beside the steps: the check of the input, and each round's first block and locked values.
    assert library.ledger.reads <= len(steps) + len(certifying_steps) + 1 + 2 * len(searches)
    assert library.ledger.factorisations.count("eigh") == len(checks) <= len(steps)
    assert library.ledger.factorisations.count("svd") <= len(searches)
    assert "qr" not in library.ledger.factorisations


@pytest.mark.parametrize("method", ["auto", "deflation", "direct", "sblarank"])
def test_traffic_does_not_grow_with_the_batch(library, method):
    counts = []
    for size in (11, 176):
        A = library.array(low_rank_stack(size))
        library.ledger.clear()
        bg.svd(A, 1.0, method=method, rng=0)
        counts.append(np.array([library.ledger.reads, library.ledger.operations]))
    # Sixteen times the matrices. The unluckiest of them may need a second round.
    assert np.all(counts[1] <= 2.5 * counts[0])


@pytest.mark.parametrize("method", ["deflation", "direct", "sblarank"])
@pytest.mark.parametrize("shape", [(512, 128), (128, 512)])
def test_the_matrix_never_reaches_the_host(library, method, shape):
    A = low_rank_stack(4, shape)
    sparse = scipy.sparse.csr_array(A[3])
    for matrix in (library.array(A), library.array(A * 1e-30), library.sparse(sparse)):
        library.ledger.clear()
        bg.svd(matrix, rtol=0.2, center=True, method=method, rng=0)
        assert 0 < library.ledger.largest_read <= 4 * 3 * 128


@pytest.mark.on("cupy-simulated")
@pytest.mark.parametrize("shape", [(512, 256), (256, 512)])
@pytest.mark.parametrize("order", ["C", "F"])
def test_cupy_does_not_copy_the_matrix_for_a_product(library, shape, order):
    A = np.asarray(low_rank_stack(4, shape)[3], order=order)
    library.ledger.clear()
    assert bg.svd(library.array(A), 1.0, method="deflation", rng=0).rank == 3
    assert library.ledger.largest_hidden_copy < A.size / 4


@pytest.mark.parametrize("rule", [{"threshold": 1.0}, {"rtol": 1e-9}, {"rank": 300}])
def test_a_high_rank_costs_one_factorisation(library, rule):
    A = library.array(with_spectrum((300, 300), SPECTRA["full rank"](300)))
    library.ledger.clear()
    assert bg.svd(A, method="direct", **rule).rank == 300
    assert len(library.ledger.factorisations) == 1
