"""The `SVT` layer and the proximal step."""

import copy
import gc
import io

import numpy as np
import pytest
import torch
from libraries import run_python
from matrices import SPECTRA, exact_svt, with_spectrum
from torch.utils.checkpoint import checkpoint

import blarank_gpu as bg
from blarank_gpu._krylov import lanczos
from blarank_gpu.torch import SVT, prox_nuclear_

A = with_spectrum((320, 256), 10.5 / np.arange(1.0, 257))


@pytest.mark.on("torch")
def test_the_layer_starts_from_its_last_call(library, monkeypatch):
    steps, step = [], lanczos.BlockLanczos.step
    monkeypatch.setattr(lanczos.BlockLanczos, "step", lambda self: steps.append(step(self)))
    layer, counts = SVT(1.0, method="deflation"), []
    for drift in (0, 1e-7, 2e-7):
        steps.clear()
        moved = A + drift * np.sin(np.arange(A.size)).reshape(A.shape)
        np.testing.assert_allclose(
            library.host(layer(library.array(moved))), exact_svt(moved, 1), atol=1e-9
        )
        counts.append(len(steps))
    assert max(counts[1:]) <= 0.6 * counts[0]


@pytest.mark.on("torch")
def test_a_stale_start_costs_no_accuracy(library):
    layer = SVT(1.0, method="deflation")
    layer(torch.tensor(A))
    U, S, Vh = np.linalg.svd(A, full_matrices=False)
    # The same vectors, but with a large value where the last call saw nothing.
    surprise = (U * np.r_[S[:-1], 30]) @ Vh
    others = [
        A,
        surprise,
        A[:, ::-1],
        A.T,
        A[:99],
        np.stack([A, 0 * A]),
        A + 1j * surprise,
        A,
        0 * A,
        A,
    ]
    for other in others:
        np.testing.assert_allclose(
            library.host(layer(library.array(other))), exact_svt(other, 1), atol=3e-9
        )
    np.testing.assert_allclose(layer(torch.tensor(A).float()), exact_svt(A, 1), atol=1e-4)


@pytest.mark.parametrize("learnable", [False, True])
def test_state_copies_and_conversions(learnable):
    layer, X = SVT([1.0, 2.0], learnable, method="deflation"), torch.tensor(np.stack([A, A]))
    expected = layer(X)
    assert list(layer.state_dict()) == ["tau"]
    assert len(list(layer.parameters())) == learnable

    restored, file = SVT([0.0, 0.0], learnable), io.BytesIO()
    restored.load_state_dict(layer.state_dict())
    torch.save(layer, file)
    assert len(file.getvalue()) < 10_000
    file.seek(0)
    for twin in (
        restored,
        copy.deepcopy(layer),
        torch.load(file, weights_only=False),
        layer.to(torch.float32),
    ):
        torch.testing.assert_close(twin(X), expected)
    assert layer.tau.dtype == torch.float32


def test_a_tau_trained_below_zero_keeps_working():
    layer = SVT(1.0, learnable=True)
    with torch.no_grad():
        layer.tau.neg_()
    layer(torch.diag(torch.tensor([3.0, 2.0, 0.5]))).trace().backward()
    assert layer.tau.grad == pytest.approx(2)
    assert repr(layer) == "SVT(tau=-1, learnable=True)"
    with pytest.raises(ValueError, match="tau must be zero or positive"):
        SVT(-1.0)


def test_a_learnt_share_stays_in_range():
    layer, X = SVT(rtol=0.3, learnable=True), torch.diag(torch.tensor([4.0, 2.0, 1.0]))
    assert layer(X).diagonal().tolist() == pytest.approx([2.8, 0.8, 0])
    for sign in (1, -1):
        twin = copy.deepcopy(layer)
        optimizer = torch.optim.SGD(twin.parameters(), lr=5)
        (sign * twin(X).trace()).backward()
        optimizer.step()
        assert 0 < twin.rtol < 1
        assert sign * (twin.rtol - 0.3) > 0.25
    fixed = SVT(rtol=0.9, shrink="hard")
    fixed.load_state_dict(layer.state_dict())
    assert fixed(X).diagonal().tolist() == pytest.approx([4, 2, 0])
    assert repr(fixed) == "SVT(rtol=0.3, learnable=False, shrink='hard')"
    for words, options in {
        "strictly between": {"rtol": 0.0, "learnable": True},
        "under 1": {"rtol": 1.5},
        "cannot be learnt": {"tau": 1.0, "learnable": True, "shrink": "hard"},
    }.items():
        with pytest.raises(ValueError, match=words):
            SVT(**options)


def test_the_layer_across_modes_and_transforms():
    layer, X = SVT(1.0, method="deflation"), torch.tensor(A, requires_grad=True)
    (expected,) = torch.autograd.grad(bg.svt(X, 1.0).sin().sum(), X)
    with torch.inference_mode():
        layer(X)
    loss = checkpoint(lambda X: layer(X).sin().sum(), X, use_reentrant=False)
    torch.testing.assert_close(torch.autograd.grad(loss, X)[0], expected)
    torch.testing.assert_close(torch.func.grad(lambda X: layer(X).sin().sum())(X), expected)
    torch.testing.assert_close(torch.vmap(layer)(X[None])[0], layer(X))


def test_a_long_run_follows_the_dense_svd_and_keeps_no_tensors():
    def dense(W):
        U, S, Vh = torch.linalg.svd(W, full_matrices=False)
        return (U * (S - 1).clamp(min=0)) @ Vh

    def train(shrink):
        weight = torch.tensor(
            with_spectrum((120, 100), 3.3 / np.arange(1.0, 101)), requires_grad=True
        )
        optimizer, losses, live = torch.optim.SGD([weight], lr=1e-2), [], []
        for step in range(1, 201):
            optimizer.zero_grad()
            loss = (shrink(weight) - target).square().sum()
            loss.backward()
            optimizer.step()
            losses.append(loss.item())
            if step % 100 == 0:
                gc.collect()
                live.append(sum(type(item) is torch.Tensor for item in gc.get_objects()))
        return losses, live

    target = torch.tensor(with_spectrum((120, 100), [2.0, 1.0], seed=1))
    losses, live = train(SVT(1.0, method="deflation"))
    np.testing.assert_allclose(losses, train(dense)[0], rtol=1e-6)
    assert losses[-1] < losses[0] / 2
    # The count may fall, as what other tests left behind is let go.
    assert live[1] <= live[0]


@pytest.mark.on("torch")
def test_prox_batches_equal_shapes(library, chunk_sizes):
    matrices = [
        with_spectrum((16, 36), SPECTRA[name](16)) for name in ("gapped", "full rank", "all below")
    ]
    hosts = [matrices[0], np.ones(16), matrices[1].reshape(16, 4, 3, 3), matrices[0].T, matrices[2]]
    parameters = [library.array(host).requires_grad_() for host in hosts]
    taus = [1.0, 1.0, 1.5, 4.0, 1.0]
    assert prox_nuclear_(iter(parameters), taus) == [2, None, 16, 1, 0]
    assert chunk_sizes == [3, 1]
    for parameter, host, tau in zip(parameters, hosts, taus, strict=True):
        expected = host if host.ndim == 1 else exact_svt(host.reshape(len(host), -1), tau)
        np.testing.assert_allclose(library.host(parameter), expected.reshape(host.shape), atol=1e-9)
        assert parameter.is_leaf


def test_prox_keeps_storage_layout_and_dtype():
    kernel = torch.nn.Conv2d(4, 8, 3).to(torch.bfloat16, memory_format=torch.channels_last).weight
    expected, address = (
        exact_svt(kernel.detach().float().flatten(1).numpy(), 0.5),
        kernel.data_ptr(),
    )
    # A tied weight is thresholded once.
    prox_nuclear_([kernel, kernel], 0.5)
    assert kernel.data_ptr() == address
    assert kernel.is_contiguous(memory_format=torch.channels_last)
    np.testing.assert_allclose(kernel.detach().float().flatten(1), expected, atol=1e-3)
    assert prox_nuclear_(kernel, 9.0) == [0]
    assert prox_nuclear_([], 1.0) == []


def test_a_failed_prox_changes_nothing():
    parameters = [torch.eye(3), torch.ones(2), torch.full((2, 2), torch.nan)]
    with pytest.raises(ValueError, match=r"non-finite .* parameter 2"):
        prox_nuclear_(parameters, 0.5)
    with pytest.raises(TypeError, match="parameter 1 must be a dense floating-point"):
        prox_nuclear_([parameters[0], torch.eye(2, dtype=torch.int64)], 0.5)
    with pytest.raises(TypeError, match="parameter 0 must be a tensor, got tuple"):
        prox_nuclear_(torch.nn.Linear(2, 2).named_parameters(), 0.5)
    assert torch.equal(parameters[0], torch.eye(3))


def test_without_torch_the_error_names_the_extra():
    code = """
import sys; sys.modules["torch"] = None
import blarank_gpu as bg
assert bg.svt([[2.0]], 1.0) == 1
try:
    bg.torch
except ImportError as error:
    print(error)
"""
    assert "blarank-gpu[torch]" in run_python(code)


@pytest.mark.parametrize(
    ("dtype", "tau"), [(torch.bfloat16, 1e-3), (torch.float16, 1e-4), (torch.float32, 1e-8)]
)
def test_a_step_that_rounding_undoes_gets_a_warning(dtype, tau):
    weights = [torch.ones(3), torch.eye(4, dtype=dtype)]
    with pytest.warns(bg.AccuracyWarning, match=f"parameter 1 is lost to rounding in {dtype}"):
        prox_nuclear_(weights, tau)
    # The advice works, and no step at all is no loss.
    prox_nuclear_(weights, 0)
    prox_nuclear_(weights, 100 * tau)
    assert 1 - weights[1][0, 0].item() == pytest.approx(100 * tau, rel=0.05)


@pytest.mark.parametrize("method", ["auto", "deflation"])
def test_replicas_stay_equal_whatever_their_seeds(method):
    replicas = [torch.tensor(A, dtype=torch.float32) for _ in range(2)]
    for seed, weight in enumerate(replicas):
        torch.manual_seed(seed)
        prox_nuclear_(weight, 1.0, method=method)
    assert torch.equal(*replicas)
