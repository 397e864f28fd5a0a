"""`svt` with a relative level and a hard threshold, and its derivatives in both modes."""

import numpy as np
import pytest
import scipy.sparse
import torch
from derivatives import assert_near, dense_svt, leaf
from matrices import SPECTRA, gaussian, with_spectrum
from torch.autograd import gradcheck

import blarank_gpu as bg

# Forward mode makes torch load a module that it has itself deprecated.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")
RULES = [("tau", "soft"), ("rtol", "soft"), ("tau", "hard"), ("rtol", "hard")]
ALL_MODES = {"check_forward_ad": True, "fast_mode": True}


@pytest.fixture(params=RULES, ids="-".join)
def rule(request):
    """Turns `svt` or its reference into a function of A and the level."""
    name, shrink = request.param
    return lambda svt, **options: lambda A, x: svt(A, shrink=shrink, **{name: x}, **options)


def mixed_batch(shape, dtype):
    """As thresholds and as shares, the levels avoid the values. One member keeps nothing."""
    n = min(shape)
    spectra = [SPECTRA["gapped"](n) / 20, 0.9 / np.arange(1.0, n + 1), np.linspace(0.9, 0.1, n)]
    stack = np.stack([with_spectrum(shape, v, dtype, seed) for seed, v in enumerate(spectra)])
    return stack, np.array([0.06, 0.27, 1.5], stack.real.dtype)


@pytest.mark.parametrize("method", ["deflation", "direct"])
def test_the_result_on_every_library(library, rule, method):
    for shape, dtype, tol in [((70, 48), np.float64, 1e-9), ((48, 70), np.complex64, 3e-5)]:
        A, levels = mixed_batch(shape, dtype)
        found = rule(bg.svt, method=method, rng=0)(library.array(A), library.array(levels))
        precise = torch.tensor(A.astype(np.result_type(dtype, np.float64)))
        assert_near(library.host(found), rule(dense_svt)(precise, levels).numpy(), tol)


@pytest.mark.parametrize("method", ["deflation", "direct"])
@pytest.mark.parametrize(("shape", "dtype"), [((70, 48), np.float64), ((48, 70), np.complex128)])
def test_both_modes_against_a_full_svd(rule, method, shape, dtype, solver):
    inputs = tuple(map(torch.tensor, mixed_batch(shape, dtype)))
    moves = tuple(
        torch.tensor(gaussian(np.random.default_rng(1), x.shape, x.numpy().dtype)) for x in inputs
    )

    def derivatives(svt):
        return *torch.func.vjp(svt, *inputs)[1](moves[0]), torch.func.jvp(svt, inputs, moves)[1]

    found = derivatives(rule(bg.svt, method=method, rng=0))
    torch.testing.assert_close(found, derivatives(rule(dense_svt)), rtol=0, atol=1e-7)


@pytest.mark.on("torch")
@pytest.mark.parametrize("shape", [(9, 6), (21, 9, 6), (2, 6, 300)])
def test_gradients_in_single_precision(library, rule, shape):
    """These take the short cut, the fused kernels and the portable closed form."""
    members = [
        with_spectrum(shape[-2:], [2, 1.5, 0.7, 0.2, 0.1, 0.05], np.complex64, s) for s in range(21)
    ]
    A = np.stack(members)[: np.prod(shape[:-2], dtype=int)].reshape(shape)
    G, level = gaussian(np.random.default_rng(1), shape, np.complex64), np.float32(0.3)
    inputs = [library.array(x).requires_grad_() for x in (A, level)]
    found = torch.autograd.grad(rule(bg.svt)(*inputs), inputs, library.array(G))
    precise = leaf(A.astype(complex)), leaf(np.float64(level))
    expected = torch.autograd.grad(
        rule(dense_svt)(*precise), precise, torch.tensor(G.astype(complex))
    )
    for own, true in zip(found, expected, strict=True):
        assert np.linalg.norm(library.host(own) - true.numpy()) <= 1e-5 * np.linalg.norm(G)


@pytest.mark.parametrize("method", ["deflation", "direct"])
@pytest.mark.parametrize("diagonal", [[2.0, 1, 1, 0.2, 0.2], [2.0, 2, 1, 0, 0]])
def test_gradcheck_at_ties(rule, method, diagonal):
    # Where σ₁ is double, sharing its gradient evenly is what central differences see.
    inputs = leaf(with_spectrum((6, 5), diagonal)), leaf(np.float64(0.3))
    assert gradcheck(rule(bg.svt, method=method), inputs, **ALL_MODES)


def test_jacfwd_is_jacrev(rule):
    inputs = torch.tensor(mixed_batch((8, 9), np.float64)[0][1]), torch.tensor(0.27).double()
    for argnums in (0, 1, (0, 1)):
        forward, reverse = (
            j(rule(bg.svt), argnums)(*inputs) for j in (torch.func.jacfwd, torch.func.jacrev)
        )
        torch.testing.assert_close(forward, reverse)


@pytest.mark.parametrize("method", ["deflation", "direct"])
def test_the_ends_of_the_range(rule, method):
    A = torch.tensor(np.stack([with_spectrum((8, 6), [0.5, 0.2])] * 3 + [np.zeros((8, 6))]))
    levels, G = torch.tensor([0, 1, np.inf, 0.5]).double(), torch.randn_like(A)
    result, pull_back = torch.func.vjp(rule(bg.svt, method=method), A, levels)
    is_whole = (levels == 0)[:, None, None]
    torch.testing.assert_close(result, A * is_whole)
    torch.testing.assert_close(pull_back(G)[0], G * is_whole)
    assert pull_back(G)[1].isfinite().all()


@pytest.mark.parametrize("method", ["deflation", "direct"])
def test_a_relative_level_follows_any_scale(method):
    A, G = torch.tensor(mixed_batch((70, 48), np.float32)[0]), torch.randn(3, 70, 48)

    def outcome(scale):
        svt = lambda A, r: bg.svt(A, rtol=r, method=method, rng=0)  # noqa: E731
        result, pull_back = torch.func.vjp(svt, A * scale, torch.tensor(0.27))
        return result / scale, pull_back(G)[0], pull_back(G)[1] / scale

    for scale in (2.0**-90, 2.0**90):
        torch.testing.assert_close(outcome(scale), outcome(1), rtol=1e-4, atol=1e-4)


def test_sparse_input(rule):
    A, level = mixed_batch((70, 48), np.float64)[0][0], leaf(np.float64(0.06))
    expected = rule(dense_svt)(torch.tensor(A), level)
    np.testing.assert_allclose(
        rule(bg.svt)(scipy.sparse.csr_array(A), 0.06), expected.detach(), atol=1e-9
    )
    found = rule(bg.svt)(torch.tensor(A).to_sparse(), level)
    torch.testing.assert_close(
        *(torch.autograd.grad(x.sin().sum(), level) for x in (found, expected))
    )


@pytest.mark.parametrize("convert", [np.asarray, torch.tensor])
def test_bad_arguments_are_named(convert):
    A = convert(np.eye(3))
    for arguments in ({}, {"tau": 1.0, "rtol": 0.1}):
        with pytest.raises(TypeError, match="exactly one of tau and rtol"):
            bg.svt(A, **arguments)
    with pytest.raises(ValueError, match="shrink must be 'soft' or 'hard'"):
        bg.svt(A, 1.0, shrink="firm")
    for bad in (-0.1, np.nan):
        with pytest.raises(ValueError, match="rtol must be zero or positive"):
            bg.svt(A, rtol=convert(bad))
