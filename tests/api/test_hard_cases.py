"""Small inputs of the kinds on which partial SVDs tend to fail."""

import random

import numpy as np
import pytest
import scipy.sparse
import torch
from checks import assert_promise, decompose
from matrices import CERTIFIED, gaussian, with_spectrum
from scipy.sparse.linalg import aslinearoperator

import blarank_gpu as bg

METHODS = [*CERTIFIED, "blarank", "sblarank"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "A",
    [
        with_spectrum((10, 10), [4.0, 3, 2, 1]),
        np.array([[-3.0]]),
        np.arange(7.0)[None, :],
        np.arange(7.0)[:, None],
        with_spectrum((30, 20), [3.0, 2, 1], np.complex128),
        with_spectrum((30, 20), [3.0, 2, 1], np.complex128).T,
    ],
    ids=["rank 4", "1×1", "row", "column", "complex", "complex wide"],
)
def test_rank_under_the_block_size(library, method, A):
    result = decompose(library, A, 1e-6, method=method)
    true = np.linalg.svd(A, compute_uv=False)
    np.testing.assert_allclose(result.S, true[true > 1e-6], rtol=1e-12)
    np.testing.assert_allclose(result.to_dense(), A, atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(40, 30), (0, 5), (5, 0)])
def test_zero_and_empty(library, method, shape):
    for rule in ({"threshold": 1.0}, {"threshold": 0}, {"rtol": 0.1}, {"energy": 0.9}):
        result = decompose(library, np.zeros(shape), method=method, **rule)
        assert [factor.shape for factor in result] == [(shape[0], 0), (0,), (0, shape[1])]
        assert (result.rank, result.converged) == (0, True)
        assert result.error_bound == (0 if method in CERTIFIED else None)
        np.testing.assert_array_equal(result.to_dense(), np.zeros(shape))


def test_more_copies_of_a_value_than_the_block_holds(library):
    A = with_spectrum((200, 200), np.r_[np.full(20, 50.0), np.ones(180)])
    for seed in range(5 if library.ledger else 30):
        result = decompose(library, A, 10, method="deflation", block_size=8, rng=seed)
        assert result.rank == 20
        assert_promise(A, result, 10)


@pytest.mark.parametrize("method", CERTIFIED)
def test_identity(library, method):
    result = decompose(library, np.eye(100), 0.5, method=method)
    assert result.rank == 100
    assert_promise(np.eye(100), result, 0.5)
    assert decompose(library, np.eye(100), 1.0, method=method).rank == 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_single_precision_is_kept(library, method, dtype):
    A = gaussian(np.random.default_rng(0), (100, 4), dtype)
    U, S, Vh = decompose(library, A, 1.0, method=method)
    assert (U.dtype, S.dtype, Vh.dtype) == (dtype, np.float32, dtype)
    np.testing.assert_allclose(S, np.linalg.svd(A, compute_uv=False), rtol=1e-5)


@pytest.mark.on("numpy", "torch", "cupy")
def test_half_precision_is_computed_in_single(library):
    # Small integers are exact in both half formats.
    A = np.random.default_rng(0).integers(-8, 8, (16, 8)).astype(np.float16)
    halves = [library.array(A)]
    if library.name == "torch":
        halves.append(halves[0].to(torch.bfloat16))
    for half in halves:
        result = library.fetch(bg.svd(half, 15.0))
        assert result.U.dtype == result.S.dtype == np.float32
        assert_promise(A, result, 15.0)


@pytest.mark.parametrize("method", ["direct", "sblarank"])
@pytest.mark.parametrize("poison", [np.nan, np.inf, -np.inf, complex(0, np.nan)])
def test_non_finite_entries_name_their_matrix(library, method, poison):
    A = np.ones((3, 4, 4), dtype=type(poison))
    A[1, 2, 3] = poison
    with pytest.raises(ValueError, match=r"non-finite .* A\[1\]"):
        decompose(library, A, 1.0, method=method)
    with pytest.raises(ValueError, match=r"non-finite .* in A$"):
        decompose(library, A[1], 1.0, method=method)


def test_equal_seeds_repeat_and_touch_no_global_state(library):
    A = library.array(with_spectrum((90, 60), 1 / np.arange(1.0, 61)))

    def global_state():
        numpy_state = np.random.get_state()  # noqa: NPY002
        return (
            random.getstate(),
            numpy_state[1].tobytes(),
            numpy_state[2],
            torch.get_rng_state().tolist(),
        )

    def run(rng):
        return library.fetch(bg.svd(A, 0.11, method="deflation", rng=rng)).U

    before = global_state()
    for make in (
        int,
        np.random.default_rng,
        np.random.SeedSequence,
        np.random.RandomState,
        library.generator,
    ):
        np.testing.assert_array_equal(run(make(3)), run(make(3)))
        assert not np.array_equal(run(make(3)), run(make(4)))
    assert global_state() == before


@pytest.mark.parametrize("method", CERTIFIED)
@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, aslinearoperator])
def test_energy_of_halving_values(method, form):
    A = with_spectrum((50, 50), 0.5 ** np.arange(50))
    assert bg.svd(form(A), energy=0.99, method=method, rng=0).rank == 4
