"""The kernels as guests in a program: its threads and their limits, `fork`, and rounding."""

import ctypes
import os
import platform
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
import torch
from blarank_backends._crews import ALONE, Crew, numpy_crew
from blarank_backends._torch_kernels import TENSORS
from blarank_backends.kernels import extension
from libraries import run_python
from matrices import SPECTRA, with_spectrum
from threadpoolctl import threadpool_limits

import blarank_gpu as bg

A = with_spectrum((700, 400), SPECTRA["gapped"](400))


@pytest.fixture(params=["numpy", "torch"])
def on_two_threads(request):
    """Yields the library's conversion, with more threads than the suite's workers get."""
    before = torch.get_num_threads()
    with threadpool_limits(2):
        torch.set_num_threads(2)
        yield np.asarray if request.param == "numpy" else torch.from_numpy
    torch.set_num_threads(before)


def product(crew, rows, matrix):
    found, out = extension.load(), np.empty((*rows.shape[:2], matrix.shape[2]))
    found.run("product", 0, found.instruction_set, crew, (rows, matrix, out))
    return out


def test_the_limits_of_blas_and_torch_hold():
    before = torch.get_num_threads()
    for limit in (1, 2):
        with threadpool_limits(limit, "blas"):
            assert numpy_crew().threads == limit
        torch.set_num_threads(limit)
        assert TENSORS.crew().threads == limit
    torch.set_num_threads(before)
    code = "from blarank_backends._crews import numpy_crew; print(numpy_crew().threads)"
    environment = {name: x for name, x in os.environ.items() if "THREADS" not in name}
    assert run_python(code, env=environment | {"OMP_NUM_THREADS": "1"}) == "1\n"


def test_equal_seeds_give_equal_bits_even_in_concurrent_calls(on_two_threads):
    def solve(_):
        results = [bg.svd(on_two_threads(A), 1.0, method="deflation", rng=0)]
        results.append(bg.svd(scipy.sparse.csr_array(A), 1.0, method="deflation", rng=0))
        patches = bg.svt(on_two_threads(A.reshape(-1, 20, 10)), 0.3)
        return b"".join(np.asarray(x).tobytes() for x in (*results[0], *results[1], patches))

    with ThreadPoolExecutor(3) as pool:
        assert len(set(pool.map(solve, range(6)))) == 1


def test_other_threads_run_meanwhile():
    rows, matrix = np.ones((1, 8, 2**14)), np.broadcast_to(1.0, (1, 2**14, 2**13))
    is_inside, sightings = False, []

    def multiply():
        nonlocal is_inside
        is_inside = True
        found.run("product", 0, found.instruction_set, ALONE, (rows, matrix, out))
        is_inside = False

    found, out, interval = extension.load(), np.empty((1, 8, 2**13)), sys.getswitchinterval()
    # Python itself then never takes the lock away from the other thread.
    sys.setswitchinterval(100)
    try:
        for _ in range(5):
            thread = threading.Thread(target=multiply)
            thread.start()
            sightings.append(is_inside)
            thread.join()
    finally:
        sys.setswitchinterval(interval)
    assert any(sightings)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_a_fork_beside_a_running_kernel():
    code = """
import os, signal, threading, time, numpy as np, blarank_gpu as bg
from threadpoolctl import threadpool_limits
threadpool_limits(2), signal.alarm(60)
A, is_over = np.random.default_rng(0).standard_normal((3000, 8, 6)), threading.Event()

def keep_busy():
    while not is_over.is_set():
        bg.svt(A, 1.0)

(thread := threading.Thread(target=keep_busy)).start()
for _ in range(20):
    time.sleep(0.013)
    if os.fork() == 0:
        os._exit(0)
    os.wait()
is_over.set(), thread.join()
print("joined")
"""
    assert run_python(code) == "joined\n"


def test_a_forked_child_computes_too():
    code = """
import os, signal, numpy as np, torch, blarank_gpu as bg
from threadpoolctl import threadpool_limits
from blarank_backends._torch_kernels import TENSORS
from blarank_backends.kernels.cpu import kernels_for
threadpool_limits(2), torch.set_num_threads(2)
A = np.random.default_rng(0).standard_normal((1, 900, 400))
tensor = torch.from_numpy(A)

def solve():
    # Torch's own operations hang on several threads after a fork, so this calls the kernel alone.
    image = kernels_for(TENSORS).normal(tensor[:, :8], tensor, None)[0]
    return bg.svd(A, rank=5, method="deflation", rng=0).S.tobytes(), image.numpy().tobytes()

before = solve()
if os.fork() == 0:
    signal.alarm(120)
    os._exit(0 if solve() == before else 1)
assert os.wait()[1] == 0 and solve() == before
"""
    run_python(code)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the constant is that of x86")
def test_every_thread_rounds_as_the_caller_and_keeps_its_own_mode(on_two_threads):
    library, upward = ctypes.CDLL(None), 0x800
    rows, matrix = A[None, :8], A.T[None]
    borrowed = numpy_crew() if on_two_threads is np.asarray else TENSORS.crew()
    by_library = np.asarray(on_two_threads(A) @ on_two_threads(A).T)
    nearest = product(borrowed, rows, matrix)
    library.fesetround(upward)
    try:
        alone, own, shared = (product(crew, rows, matrix) for crew in (ALONE, Crew(2), borrowed))
        assert library.fegetround() == upward
    finally:
        library.fesetround(0)
    assert np.array_equal(alone, own)
    assert np.array_equal(alone, shared)
    assert not np.array_equal(alone, nearest)
    assert np.array_equal(by_library, on_two_threads(A) @ on_two_threads(A).T)


def test_subnormal_numbers_survive():
    tiny = np.full((1, 1, 1), 5e-324)
    assert product(ALONE, tiny, np.full((1, 1, 1), 2.0)).view(np.int64) == 2
    assert (tiny * 2).view(np.int64) == 2
