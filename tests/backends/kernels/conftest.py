import numpy as np
import pytest
from blarank_backends._crews import Crew
from blarank_backends.kernels import cpu, extension, launcher
from matrices import DTYPES


@pytest.fixture(autouse=True)
def _with_kernels(monkeypatch, request):
    monkeypatch.setenv(extension.VARIABLE, "on")
    if isinstance(reason := extension.load(), str):
        (pytest.fail if request.config.getoption("--require-kernels") else pytest.skip)(reason)


@pytest.fixture(params=["baseline", "avx2", "avx512"])
def instruction_set(request, monkeypatch):
    monkeypatch.setenv(extension.VARIABLE, request.param)
    if extension.load().name != request.param:
        pytest.skip(f"this processor has no {request.param}")
    return request.param


@pytest.fixture(params=[1, 3], ids=["alone", "three threads"])
def kernels(request, instruction_set, monkeypatch):
    """Kernels that take work of any size, and share out even the smallest."""
    monkeypatch.setattr(launcher, "_WORTH_A_THREAD", 1)
    for name, value in {"_FEWEST_ENTRIES": 1, "_ORDER_PER_MEMBER": 99, "_FULL_GROUP": 1}.items():
        monkeypatch.setattr(cpu, name, value)
    library = launcher.HostLibrary(np.asarray, _poisoned, lambda: Crew(request.param))
    return cpu.kernels_for(library)


@pytest.fixture(params=DTYPES)
def dtype(request):
    return request.param


def _poisoned(shape, dtype):
    """An entry that a kernel forgets to write then shows."""
    return np.full(shape, np.nan, dtype)
