"""Torch may drop any private name. Calls then still work, and no tangent is lost in silence."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from blarank_backends._torch_kernels import TENSORS
from matrices import with_spectrum
from torch.autograd import forward_ad

import blarank_gpu as bg
from blarank_gpu._arrays import torch_internals
from blarank_gpu.torch import SVT

pytestmark = pytest.mark.filterwarnings("ignore:::torch", "ignore::FutureWarning")

A, CHANGE = (torch.tensor(with_spectrum((6, 4), [4, 3, 2, 0.5], seed=seed)) for seed in (0, 1))
TRANSFORMS = "_are_functorch_transforms_active"


def by_lapack(A):
    U, S, Vh = torch.linalg.svd(A, full_matrices=False)
    return U * (S - 1).clamp(min=0) @ Vh


def threshold(A):
    return bg.svt(A, 1.0)


def tangent_of(function):
    return lambda A: torch.func.jvp(function, (A,), (CHANGE,))[1]


def gradient_of(function):
    return torch.func.grad(lambda A: (function(A) * CHANGE).sum())


@pytest.fixture
def hide(monkeypatch):
    """Torch needs most of these names itself, so they go missing for us alone, as if renamed."""
    find = torch_internals._find

    def hide(*names):
        def find_others(owner, *path):
            return None if any(name in names for name in path) else find(owner, *path)

        monkeypatch.setattr(torch_internals, "_find", find_others)

    torch.compiler.reset()
    yield hide
    torch.compiler.reset()


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (forward_ad, "_current_level"),
        (torch._C, "_get_dispatch_mode"),
        (torch._C, "_TorchDispatchModeKey"),
        (torch._C, "__file__"),
    ],
)
def test_eager_calls_with_a_name_deleted(owner, name):
    def without(A):
        with pytest.MonkeyPatch.context() as patch:
            patch.delattr(owner, name)
            assert (bg.svd(A.detach(), 1.0).rank, TENSORS.crew().threads > 0) == (3, True)
            return threshold(A)

    torch.testing.assert_close(without(A), by_lapack(A))
    torch.testing.assert_close(gradient_of(without)(A), gradient_of(by_lapack)(A))
    with torch.no_grad(), forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(without(forward_ad.make_dual(A, CHANGE))).tangent
    torch.testing.assert_close(tangent, tangent_of(by_lapack)(A))


def test_whole_graphs_without_the_first_choices(hide):
    hide("_current_level", TRANSFORMS, "_get_dispatch_mode", "_dynamo")
    whole = torch.compile(threshold, backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(whole(A), by_lapack(A))
    for derivative in (tangent_of, gradient_of):
        compiled = torch.compile(derivative(threshold), backend="aot_eager")
        torch.testing.assert_close(compiled(A), derivative(by_lapack)(A))
    with pytest.raises(NotImplementedError, match="linearize cannot record"):
        torch.func.linearize(threshold, A)


def test_compiled_calls_without_any_private_name(hide):
    hide("_current_level", "_C", "_dynamo")
    for form in (lambda function: function, tangent_of, gradient_of):
        compiled = torch.compile(form(threshold), backend="aot_eager")
        torch.testing.assert_close(compiled(A), form(by_lapack)(A))


def test_an_exported_svt_never_drops_a_tangent_in_silence(hide, monkeypatch):
    hide("_current_level")
    exported = torch.export.export(SVT(1.0), (A,)).module()
    torch.testing.assert_close(exported(A), by_lapack(A))
    with pytest.raises(NotImplementedError, match="no forward-mode"):
        tangent_of(exported)(A)
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="no forward-mode"):
        exported(forward_ad.make_dual(A, CHANGE))
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="drops tangents"):  # noqa: PT031
        patch.delattr(forward_ad, "_current_level")
        torch.testing.assert_close(exported(A), by_lapack(A))


@pytest.mark.parametrize("is_coalesced", [False, True])
def test_sparse_tensors_without_their_private_methods(monkeypatch, is_coalesced):
    def absent(tensor):
        raise AttributeError

    def coo(rows):
        entries = [rows, [0, 1, 0]], [1.0, 2.0, 4.0]
        return torch.sparse_coo_tensor(
            *entries, (2, 2), is_coalesced=is_coalesced, check_invariants=False
        )

    # These come from a compiled base class, from which nothing can be deleted.
    for name in ("_indices", "_values", "_coalesced_"):
        monkeypatch.setattr(torch.Tensor, name, property(absent), raising=False)
    np.testing.assert_allclose(bg.svd(coo([0, 1, 0]), 1.0).S, [5, 2], rtol=1e-5)
    with pytest.raises(ValueError, match="malformed"):
        bg.svd(coo([0, 7, 0]), 1.0)


def test_no_other_module_uses_a_private_name():
    private = re.compile(
        r"\b(torch|forward_ad)(\.\w+)*\._[A-Za-z]|\._(indices|values|coalesced_)\("
    )
    root = Path(__file__).parents[2]
    sources = (path for name in ("blarank_gpu", "backends") for path in (root / name).rglob("*.py"))
    users = [path.name for path in sources if private.search(path.read_text(encoding="utf-8"))]
    assert users == ["torch_internals.py"]
