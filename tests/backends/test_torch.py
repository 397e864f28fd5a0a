"""What is particular to torch."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from blarank_backends import _torch
from checks import assert_promise
from libraries import run_python
from matrices import SPECTRA, with_spectrum

import blarank_gpu as bg

A = with_spectrum((90, 60), SPECTRA["slow"](60), np.float32)


@pytest.mark.on("torch")
@pytest.mark.parametrize("method", ["deflation", "direct", "sblarank"])
@pytest.mark.parametrize("matrix", [A, A[:20, :10]], ids=["90×60", "20×10"])
def test_autocast_changes_nothing(library, method, matrix):
    tensor = library.array(matrix)
    outside = bg.svd(tensor, rtol=0.4, method=method, rng=0)
    kind = "cuda" if tensor.is_cuda else "cpu"
    with torch.autocast(kind, torch.bfloat16):
        inside = bg.svd(tensor, rtol=0.4, method=method, rng=0)
        dense = inside.to_dense()
        assert torch.is_autocast_enabled(kind)
    np.testing.assert_array_equal(library.host(inside.U), library.host(outside.U))
    np.testing.assert_array_equal(library.host(dense), library.host(outside.to_dense()))


def test_reduced_precision_is_suspended_and_restored():
    # These settings are global and partly one-way, so they get a process of their own.
    code = """
import torch, blarank_gpu as bg
backends = torch.backends

def state():
    try:
        legacy = torch.get_float32_matmul_precision(), backends.cuda.matmul.allow_tf32
    except RuntimeError:
        legacy = "mixed"
    return legacy, backends.cuda.matmul.fp32_precision, backends.mkldnn.matmul.fp32_precision

def interrupt(record):
    legacy, *newer = state()
    assert legacy == ("highest", False) and set(newer) <= {"ieee", "none"}, state()
    raise KeyboardInterrupt

for setting in [
    "pass",
    "backends.fp32_precision = 'tf32'",
    "backends.fp32_precision = 'none'; assert state()[1] == 'none'",
    "backends.cuda.matmul.fp32_precision = 'tf32'",
    "backends.cuda.matmul.allow_tf32 = True",
    "torch.set_float32_matmul_precision('high')",
    "torch.set_float32_matmul_precision('medium')",
]:
    exec(setting)
    before = state()
    try:
        bg.svd(torch.eye(3), 0.5, progress=interrupt)
    except KeyboardInterrupt:
        print(state() == before)
"""
    assert run_python(code).split() == ["True"] * 7


def test_overlapping_calls_restore_the_precision():
    seen = set()

    def run(seed):
        record = lambda _: seen.add(torch.get_float32_matmul_precision())  # noqa: E731
        return bg.svd(torch.from_numpy(A), 1.0, method="deflation", rng=seed, progress=record).rank

    torch.set_float32_matmul_precision("high")
    try:
        with ThreadPoolExecutor(4) as pool:
            assert set(pool.map(run, range(12))) == {10}
        assert (seen, torch.get_float32_matmul_precision()) == ({"highest"}, "high")
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.on("torch")
def test_manual_seed_governs_the_default(library):
    def run():
        return library.host(bg.svd(library.array(A), 1.0, method="deflation").U)

    torch.manual_seed(1)
    first, second = run(), run()
    torch.manual_seed(1)
    np.testing.assert_array_equal(run(), first)
    assert not np.array_equal(second, first)


def test_random_numbers_come_from_the_tensors_own_gpu(monkeypatch):
    asked = []
    monkeypatch.setattr(
        torch, "Generator", lambda device: asked.append(device) or torch._C.Generator()
    )
    _torch.TorchBackend(torch.device("cuda:1")).sampler(0)
    assert asked == [torch.device("cuda:1")]


@pytest.mark.on("torch")
def test_factors_are_detached_with_a_warning(library):
    tensor = library.array(A).requires_grad_()
    with pytest.warns(UserWarning, match="detached.* use blarank_gpu.torch.svd"):
        assert not bg.svd(tensor, 1.0).U.requires_grad
    assert tensor.requires_grad
    assert bg.matrix_rank(tensor, library.array(1.0).requires_grad_()) == 10
    with torch.no_grad():
        assert bg.svd(tensor, 1.0).rank == 10


def test_inference_mode():
    with torch.inference_mode():
        assert bg.svd(torch.from_numpy(A), 1.0, method="deflation").rank == 10


@pytest.mark.on("torch")
def test_lazy_conjugates_and_views(library):
    host = with_spectrum((40, 30), [5.0, 3.0], np.complex128)
    tensor = library.array(host)
    views = [
        (tensor.mH, host.conj().T),
        (tensor.conj().imag, -host.imag),
        (tensor[::2, 1:], host[::2, 1:]),
    ]
    for view, expected in views:
        assert_promise(expected, library.fetch(bg.svd(view, 0.1, method="deflation")), 0.1)


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csc, torch.sparse_bsr], ids=str)
def test_sparse_layouts(layout):
    with warnings.catch_warnings(action="ignore"):
        blocks = {"blocksize": (3, 3)} if layout == torch.sparse_bsr else {}
        sparse = torch.from_numpy(A).to_sparse(layout=layout, **blocks)
    result = bg.svd(sparse, 1.0)
    assert result.U.layout == torch.strided
    np.testing.assert_allclose(result.S, bg.svd(A, 1.0).S, rtol=1e-4)


def test_uncoalesced_entries_are_summed():
    with warnings.catch_warnings(action="ignore"):
        sparse = torch.sparse_coo_tensor([[0, 0, 1], [0, 0, 1]], [3, 3, 5])
    assert bg.svd(sparse, energy=0.55).S.tolist() == pytest.approx([6])
    assert not sparse.is_coalesced()


def test_tensors_without_a_matrix_are_refused():
    with pytest.raises(ValueError, match="two sparse dimensions"):
        bg.svd(torch.ones(2, 3, 3).to_sparse(), 1.0)
    with pytest.raises(TypeError, match="meta"):
        bg.svd(torch.ones(3, 3, device="meta"), 1.0)
