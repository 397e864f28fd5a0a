"""What users bring from NumPy and torch, and input that cannot be worked on."""

import sys
from collections import UserList, deque

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch
from checks import decompose
from forms import FORMS, decompose_as
from libraries import run_python
from matrices import DTYPES, SPECTRA, with_spectrum

import blarank_gpu as bg
from blarank_gpu.sklearn import ThresholdSVD


@pytest.mark.parametrize("dtype", DTYPES)
def test_matrix_rank_has_numpys_default(library, dtype):
    eps = np.finfo(dtype).eps
    stack = np.stack([np.diag([1, 1, x]) for x in (1, 10 * eps, eps, 0)]).astype(dtype)
    assert library.host(bg.matrix_rank(library.array(stack))).tolist() == [3, 3, 2, 2]
    for A in (np.zeros((4, 5), dtype), with_spectrum((300, 200), [1, 1e3 * eps, 50 * eps], dtype)):
        assert bg.matrix_rank(library.array(A)) == np.linalg.matrix_rank(A)


def test_matrix_rank_of_hard_and_sparse_matrices():
    for order in (8, 12, 16):
        hilbert = scipy.linalg.hilbert(order)
        assert bg.matrix_rank(hilbert) == np.linalg.matrix_rank(hilbert)
    assert bg.matrix_rank(np.ones((5, 5)), method="deflation") == 1
    assert bg.matrix_rank(scipy.sparse.eye_array(40, 30)) == 30
    with pytest.raises(ValueError, match="what NumPy calls tol is threshold"):
        bg.matrix_rank(np.eye(3), tol=1e-3)


def slow_decay():
    A = with_spectrum((300, 200), SPECTRA["slow"](200))
    return A, np.linalg.svd(A)[2][:8]


def distance(Vh, true):
    return np.linalg.norm(Vh - np.sign(np.sum(Vh * true, axis=1))[:, None] * true, axis=1).max()


@pytest.mark.parametrize("method", ["deflation", "direct"])
@pytest.mark.parametrize("form", FORMS)
def test_a_small_tol_makes_the_vectors_accurate(form, method):
    A, true = slow_decay()
    assert distance(decompose_as(form, A, rank=8, tol=1e-11, method=method).Vh, true) < 1e-9


def test_a_small_tol_on_every_library(library):
    A, true = slow_decay()
    assert distance(decompose(library, A, rank=8, tol=1e-11, method="deflation").Vh, true) < 1e-9


@pytest.mark.parametrize("imports", ["torch, blarank_gpu", "blarank_gpu, torch"])
def test_torch_loads_saved_results(imports, tmp_path):
    A = torch.eye(3)
    torch.save([bg.svd(A, 0.5), bg.svd(A[None], 0.5), bg.robust_pca(A)], tmp_path / "results.pt")
    code = f"import {imports}; print(*(int(x.rank) for x in torch.load('results.pt')[:2]))"
    assert run_python(code, cwd=tmp_path) == "3 3\n"


class Annotated:
    """As in AnnData, each row is an object of the same kind."""

    X = np.ones((700, 765))

    def __len__(self):
        return 700

    def __getitem__(self, index):
        if index >= 700:
            raise IndexError(index)
        return self


class Rows:
    def __init__(self, wraps):
        self.wraps = wraps

    def __len__(self):
        return 3

    def __getitem__(self, index):
        return np.eye(3)[index % 3 if self.wraps else index]


@pytest.mark.parametrize(
    "call", [lambda x: bg.svd(x, rank=5), lambda x: bg.svt(x, 1), bg.robust_pca, ThresholdSVD().fit]
)
def test_objects_without_end_are_refused(call):
    for given in (Annotated(), [Annotated()] * 2):
        with pytest.raises(TypeError, match=r"got Annotated: pass the array that it holds.*\.X"):
            call(given)
    with pytest.raises(TypeError, match="got Rows"):
        call(Rows(wraps=True))


def test_other_sequences_still_work():
    for given in (Rows(wraps=False), deque(np.eye(3)), UserList(np.eye(3).tolist())):
        assert bg.matrix_rank(given) == 3


OVERSIZE = """
import resource, numpy as np, scipy.sparse, blarank_gpu as bg
resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9, -1))
rng, shape = np.random.default_rng(0), (200_000, 100_000)
places = tuple(rng.integers(side, size=400_000) for side in shape)
S = scipy.sparse.csr_array((rng.standard_normal(400_000), places), shape)
passes = []
for call in (
    lambda: bg.svd(S, energy=0.9, progress=lambda x: passes.append(x.passes)),
    lambda: bg.svd(S, 1.0, progress=lambda x: passes.append(x.passes)),
    lambda: bg.svd(S, rank=50_000),
    lambda: bg.svd(S, rank=5, method="direct"),
    lambda: bg.svt(S, 1.0),
    lambda: bg.robust_pca(np.broadcast_to(np.float32(1), shape)),
    lambda: bg.svd(np.broadcast_to(np.float32(1), shape), rank=1),
    lambda: bg.svd(0 * S, rank=1).to_dense(),
):
    try:
        call()
    except MemoryError as error:
        print(error)
assert max(passes) < 20
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the limit on memory is Linux's")
def test_oversize_work_is_refused_with_its_size_and_the_way_out():
    messages = run_python(OVERSIZE).splitlines()
    ways_out = ["max_rank"] * 4 + ["factors from svd", "fewer", "max_memory", "factors"]
    for message, way_out in zip(messages, ways_out, strict=True):
        assert way_out in message
        assert "GB" in message or "200,000×100,000" in message
