"""Centring columns whose means dwarf their spread."""

import numpy as np
import pytest
import scipy.sparse
import torch
from checks import assert_promise, decompose, member
from forms import STORED_FORMS, decompose_as
from matrices import gaussian

import blarank_gpu as bg
from blarank_gpu.sklearn import ThresholdSVD

OFFSETS = [(np.float32, 1e4), (np.complex64, 3e5j), (np.float64, 1e13)]


def offset_noise(shape, dtype, offset):
    """Return the matrix, and the same centred exactly."""
    A = (gaussian(np.random.default_rng(0), shape, np.result_type(dtype, float)) + offset).astype(
        dtype
    )
    rest = A.astype(np.result_type(dtype, float)) - A[0]
    return A, rest - rest.mean(axis=0)


@pytest.mark.parametrize("method", ["deflation", "direct"])
@pytest.mark.parametrize(("dtype", "offset"), OFFSETS)
def test_the_promise_holds_for_the_centred_matrix(library, method, dtype, offset):
    pairs = [offset_noise((90, 140), dtype, x) for x in (offset, 0)]
    stack = np.stack([A for A, _ in pairs])
    result = decompose(library, stack, rank=3, center=True, method=method)
    for index, (_, centred) in enumerate(pairs):
        assert_promise(centred, member(result, index))


@pytest.mark.parametrize("shape", [(150, 70), (70, 150)])
@pytest.mark.parametrize("form", STORED_FORMS)
@pytest.mark.parametrize("rule", [{"rank": 3}, {"energy": 0.2}, {"rtol": 0.9}], ids=str)
def test_every_form_and_rule(form, shape, rule):
    A, centred = offset_noise(shape, np.float32, 1e5)
    result = decompose_as(form, A, center=True, **rule)
    assert result.rank == bg.matrix_rank(centred, **rule) == bg.matrix_rank(A, center=True, **rule)
    assert_promise(centred, result, result.threshold if "rtol" in rule else None)


def test_sparse_columns_beside_a_huge_constant_one(library):
    A = scipy.sparse.random_array((300, 40), density=0.1, random_state=0).toarray()
    centred, A = A - A.mean(axis=0), np.c_[A, np.full(300, 1.7e12)].astype(np.float32)
    for given in (library.array(A), library.sparse(scipy.sparse.csr_array(A))):
        result = library.fetch(bg.svd(given, rank=3, center=True, rng=0))
        assert_promise(np.c_[centred, np.zeros(300)], result)


def test_the_noise_is_found_under_large_means(library):
    A, _ = offset_noise((200, 60), np.float32, 1e6)
    result = decompose(library, A, noise="auto", center=True)
    assert (result.rank, result.noise) == (0, pytest.approx(1, rel=0.03))


def test_an_operator_gets_a_warning():
    A, _ = offset_noise((90, 140), np.float32, 1e4)
    with pytest.warns(bg.AccuracyWarning, match="column means .* subtract the means"):
        decompose_as("operator", A, rank=3, center=True)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_the_transformer_keeps_its_digits(form):
    A, centred = offset_noise((200, 300), np.float32, 1e4)
    fitted = ThresholdSVD(rank=3, center=True, random_state=0).fit(form(A))
    scores = fitted.transform(form(A))
    # The stored means are rounded, which shifts all the scores alike.
    np.testing.assert_allclose(scores - scores.mean(0), centred @ fitted.components_.T, atol=1e-4)


def test_the_gradient_keeps_its_digits():
    A, centred = offset_noise((40, 12), np.float32, 1e5)
    gradients = []
    for given in (torch.tensor(A, requires_grad=True), torch.tensor(centred, requires_grad=True)):
        U, S, Vh = bg.torch.svd(given, rank=2, center=True)
        ((U * S) @ Vh).square()[:5].sum().backward()
        gradients.append(given.grad.double())
    torch.testing.assert_close(*gradients, atol=2e-3, rtol=0)


def test_integers_are_centred_before_they_are_rounded():
    small = np.random.default_rng(0).integers(0, 10, (100, 20))
    A = torch.tensor(small + 170_000_000)
    found = bg.svd(A, rank=1, center=True).S
    np.testing.assert_allclose(found, np.linalg.norm(small - small.mean(axis=0), 2), rtol=1e-5)
    assert found.dtype == torch.float32
    with pytest.warns(bg.AccuracyWarning, match=r"pass A\.double"):
        bg.svd(A.to_sparse(), rank=1, center=True)
