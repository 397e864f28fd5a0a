"""What the dense core asks of a simulated GPU, and `check_finite=False` on every library."""

import numpy as np
import pytest
import torch
from checks import assert_promise, assert_thresholded, member
from matrices import DTYPES, exact_svt, gaussian, with_spectrum

import blarank_gpu as bg
from blarank_gpu.torch import SVT

SIMULATED = ("torch-simulated", "cupy-simulated")
SHAPES = [(32, 256, 64), (300, 64, 16), (3, 20, 300), (2, 128, 128), (5, 3, 3)]


def drawn(shape, dtype):
    return gaussian(np.random.default_rng(0), shape, dtype)


@pytest.mark.on("torch-simulated")
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("scale", [1, 1e-20])
def test_svt_both_ways_reads_once_and_uploads_nothing(library, shape, dtype, scale):
    host = drawn(shape, dtype) * scale
    host[1] = 0
    A, G, tau = library.array(host).requires_grad_(), library.array(host), 2.0 * scale
    learnt = library.array(np.float32(tau)).requires_grad_()
    for level, leaves in [(tau, [A]), (learnt, [A, learnt])]:
        library.ledger.clear()
        result = bg.svt(A, level)
        assert library.ledger.reads == 1
        torch.autograd.grad(result, leaves, G)
        assert (library.ledger.reads, library.ledger.largest_upload) == (1, 0)
        assert library.ledger.operations <= 100
        assert library.ledger.factorisations == ["eigh"]


@pytest.mark.on("torch-simulated")
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("rule", [{"tau": 2.0}, {"rtol": 0.3}])
@pytest.mark.parametrize("check_finite", [True, False])
def test_the_layer_takes_as_many_operations_for_any_batch(library, dtype, rule, check_finite):
    layer, counts = SVT(**rule, learnable=True, check_finite=check_finite).to(library.device), []
    for size in (2, 700):
        A = library.array(drawn((size, 48, 40), dtype)).requires_grad_()
        library.ledger.clear()
        torch.autograd.grad(layer(A), [A, *layer.parameters()], A)
        assert (library.ledger.reads, library.ledger.largest_upload) == (check_finite, 0)
        counts.append(library.ledger.operations)
    assert counts[0] == counts[1]


@pytest.mark.on(*SIMULATED)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(3, 40, 9), (2, 70, 150)])
@pytest.mark.parametrize("depth", [1e-1, 1e-5, 1e-12])
def test_without_the_check_nothing_is_read_at_any_depth(library, dtype, shape, depth):
    values = np.geomspace(1, depth / 10, min(shape[1:]))
    host = np.stack([with_spectrum(shape[1:], values, dtype, seed) for seed in range(shape[0])])
    A = library.array(host)
    library.ledger.clear()
    result = bg.svt(A, depth, check_finite=False)
    assert library.ledger.reads == 0
    assert_thresholded(host, depth, library.host(result))


@pytest.mark.on(*SIMULATED)
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("rule", [{"threshold": 2.0}, {"rank": 2}, {"rtol": 0.3, "center": True}])
def test_svd_reads_once(library, dtype, shape, rule):
    A = library.array(drawn(shape, dtype))
    library.ledger.clear()
    bg.svd(A, **rule)
    assert library.ledger.reads == 1


@pytest.mark.on(*SIMULATED)
def test_only_the_members_that_need_it_are_redone(library):
    tops = [3, 1e9, 5, 2, 1e11, 4]
    spectra = [np.geomspace(top, 0.1, 12) for top in tops]
    A = np.stack([with_spectrum((30, 12), v, seed=seed) for seed, v in enumerate(spectra)])
    library.ledger.clear()
    thresholded, result = bg.svt(library.array(A), 1.0), bg.svd(library.array(A), 1.0)
    ledger = zip(library.ledger.factorisations, library.ledger.shapes, strict=True)
    assert {shape[0] for name, shape in ledger if name == "svd"} == {2}
    assert_thresholded(A, 1.0, library.host(thresholded))
    for index, matrix in enumerate(A):
        assert_promise(matrix, member(library.fetch(result), index), 1.0)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("shape", [(19, 12, 5), (4, 40, 140), (4, 140, 130)])
@pytest.mark.parametrize("tau", [2.0, 1e-9])
def test_a_member_that_is_not_finite_gives_nan_and_harms_no_other(library, dtype, shape, tau):
    A = drawn(shape, dtype)
    A[0, 3, 2], A[2, 0, 0] = np.nan, np.inf
    found = library.host(bg.svt(library.array(A), tau, check_finite=False))
    assert np.isnan(found[[0, 2]]).all()
    assert_thresholded(np.delete(A, [0, 2], axis=0), tau, np.delete(found, [0, 2], axis=0))
    with pytest.raises(ValueError, match=r"A\[0\]"):
        bg.svt(library.array(A), tau)


@pytest.mark.on("torch")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("method", ["auto", "deflation"])
def test_nor_does_it_harm_the_others_gradients(library, dtype, method):
    host, G = drawn((2, 5, 30, 9), dtype)
    host[3, 1, 1] = np.nan
    A = library.array(host).requires_grad_()
    result = bg.svt(A, 4.0, method=method, check_finite=False)
    found = library.host(torch.autograd.grad(result, A, library.array(G))[0])
    assert np.isnan(found[3]).all()
    clean, move = np.delete(host, 3, axis=0).astype(float), 1e-6 * np.delete(G, 3, 0).astype(float)
    expected = (exact_svt(clean + move, 4.0) - exact_svt(clean - move, 4.0)) / 2e-6
    np.testing.assert_allclose(np.delete(found, 3, axis=0), expected, atol=1e-4)


@pytest.mark.on("torch")
@pytest.mark.parametrize("rule", ["tau", "rtol"])
@pytest.mark.parametrize("level", [0.0, np.array([0.0, 0.0, 0.5])])
def test_nan_reaches_the_gradient_at_a_level_of_zero_too(library, rule, level):
    host = drawn((3, 4, 2), np.float32)
    host[1, 0, 0] = np.nan
    A, level = library.array(host).requires_grad_(), library.array(level) if np.ndim(level) else 0.0
    bg.svt(A, **{rule: level}, check_finite=False).sum().backward()
    assert np.all(library.host(A.grad)[0] == 1)
    assert np.isnan(library.host(A.grad)[1]).all()
