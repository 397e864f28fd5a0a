"""Choosing the kernels or doing without them, and the checks at the module's door."""

import numpy as np
import pytest
import scipy.sparse
import torch
from blarank_backends._crews import ALONE
from blarank_backends.kernels import cpu, extension, launcher
from checks import assert_promise, assert_thresholded
from libraries import open_library, run_python
from matrices import SPECTRA, gaussian, with_spectrum

import blarank_gpu as bg


@pytest.fixture
def launches(monkeypatch):
    """The name and the operands of each kernel that runs."""
    seen, run = [], launcher.Launcher.run

    def spy(self, kernel, option, work, *operands, **limits):
        seen.append((kernel, operands))
        run(self, kernel, option, work, *operands, **limits)

    monkeypatch.setattr(launcher.Launcher, "run", spy)
    # Those made earlier hold on to the real method.
    monkeypatch.setattr(cpu, "_kernels", cpu._kernels.__wrapped__)
    return seen


def details():
    return [status.detail for status in bg.devices() if status.device == "cpu"]


@pytest.mark.parametrize("name", ["numpy", "torch"])
def test_the_promise_on_every_instruction_set(name, instruction_set, dtype, launches):
    library = open_library(name, require_gpu=False)
    assert all(detail.endswith(f"CPU kernels: {instruction_set}") for detail in details())
    A = with_spectrum((301, 131), SPECTRA["gapped"](131), dtype)
    for method in ("deflation", "direct"):
        assert_promise(A, library.fetch(bg.svd(library.array(A), 1.0, method=method, rng=0)), 1.0)
    patches = gaussian(np.random.default_rng(0), (37, 21, 6), dtype)
    assert_thresholded(patches, 4.0, library.host(bg.svt(library.array(patches), 4.0)))
    assert {"normal", "product", "gram", "cholesky", "eigh", "map"} <= dict(launches).keys()


@pytest.mark.parametrize("form", ["C", "F", "tensor", "csr", "csc"])
@pytest.mark.parametrize("center", [False, True])
def test_the_matrix_is_read_where_it_lies(form, center, launches):
    A = with_spectrum((301, 131), SPECTRA["gapped"](131)) + 0.1
    # The lines of a sparse matrix's long side lie along memory in these two cases.
    A = np.asarray(A.T if form == "csc" else A, order="F" if form == "F" else "C")
    given = memory = A
    if form == "tensor":
        given = torch.from_numpy(A)
    elif form in ("csr", "csc"):
        given = scipy.sparse.csr_array(A).asformat(form)
        memory = given.data
    result = bg.svd(given, 1.0, center=center, method="deflation", rng=0)
    true = np.linalg.svdvals(A - center * A.mean(axis=0))
    np.testing.assert_allclose(result.S, true[true > 1], rtol=1e-6)
    passes = [operands for name, operands in launches if name in ("normal", "sparse")]
    assert passes
    assert all(any(np.shares_memory(x, memory) for x in operands[:2]) for operands in passes)


def test_turning_them_off(monkeypatch, launches):
    monkeypatch.setenv("BLARANK_KERNELS", "off")
    assert all(detail.endswith("turned off by BLARANK_KERNELS") for detail in details())
    A = with_spectrum((301, 131), SPECTRA["gapped"](131))
    assert_promise(A, bg.svd(A, 1.0), 1.0)
    assert not launches


def test_a_wrong_setting_is_named(monkeypatch):
    monkeypatch.setenv("BLARANK_KERNELS", "sse9")
    with pytest.raises(ValueError, match=r"BLARANK_KERNELS must be one of .* got 'sse9'"):
        bg.svd(np.eye(3), 0.5)


def test_a_missing_module_is_reported():
    code = """
import sys
sys.modules["blarank_backends.kernels._compiled"] = None
import blarank_gpu as bg
from blarank_backends import _numpy
print(bg.matrix_rank([[1, 2], [2, 4]], 0.1), _numpy.describe(None))
"""
    printed = run_python(code)
    assert printed.startswith("1 ")
    assert "no CPU kernels: not built" in printed


def test_operands_that_do_not_fit_are_refused():
    found = extension.load()
    X, A, out = np.ones((1, 2, 3)), np.ones((1, 3, 4)), np.ones((1, 2, 4))
    found.run("product", 0, found.instruction_set, ALONE, (X, A, out))
    assert np.all(out == 3)
    for operands in [
        (X, A.mT, out),
        (X, A.astype(np.float32), out),
        (X, A.astype(A.dtype.newbyteorder()), out),
        (X[0], A, out),
        (X, A, np.broadcast_to(out, out.shape)),
        (X[:, :0], A, out[:, :0]),
        (X, None, out),
        (X, A),
    ]:
        with pytest.raises((ValueError, TypeError)):
            found.run("product", 0, found.instruction_set, ALONE, operands)
    with pytest.raises(ValueError, match="no such"):
        found.run("product", 0, 3, ALONE, (X, A, out))
