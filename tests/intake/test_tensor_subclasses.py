"""Distributed tensors, and subclasses that have no plain entries."""

import sys
import warnings

import pytest
import torch
from checks import assert_promise
from libraries import gathered
from matrices import with_spectrum
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import DTensor, Replicate, Shard, distribute_tensor

import blarank_gpu as bg
from blarank_gpu.torch import SVT, prox_nuclear_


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
