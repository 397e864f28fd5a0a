"""Finding the threads of BLAS or OpenMP, to borrow them and to keep to their limits.

They spin for milliseconds after their own work, and would take that time from threads of ours.
"""

import ctypes
import functools
import os
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any, NamedTuple

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# NumPy's wheels rename OpenBLAS's functions, so that SciPy's copy does not clash with them.
_OPENBLAS_NAMES = ("scipy_openblas_{}64_", "scipy_openblas_{}", "openblas_{}64_", "openblas_{}")
_OPENBLAS_HAS_PTHREADS = 1
# `gotoblas_pthread` is in no header of OpenBLAS, so any release may change it. It is known to fit
# `Team` in these. Before adding one, check that it still runs the task once on each thread, waits
# for them all, and starts its threads again after a fork.
_OLDEST_LENDER, _NEWEST_LENDER = (0, 3, 7), (0, 3, 34)
_FIRST_PROCESS = os.getpid()
# OpenBLAS ends its threads at a fork, and whoever had work on them would wait for ever.
_LOAN = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_LOAN.acquire, after_in_parent=_LOAN.release, after_in_child=_LOAN.release
    )


class Crew(NamedTuple):
    """`Team` in kernels/c/call.h: a count, and the address of a way to run on them, or zeros."""

    threads: int
    openmp: int = 0
    openblas: int = 0


ALONE = Crew(1)


@contextmanager
def on_loan(crew: Crew) -> Iterator[Crew]:
    """Hold back any fork while OpenBLAS's threads work for us. A second caller starts its own."""
    is_lent = bool(crew.openblas) and _LOAN.acquire(blocking=False)
    try:
        yield crew if is_lent else crew._replace(openblas=0)
    finally:
        if is_lent:
            _LOAN.release()


def numpy_crew() -> Crew:
    """As many threads as NumPy's BLAS may use just now, which `threadpoolctl` can change."""
    limit, entry = _numpy_blas()
    return Crew(max(1, limit()), openblas=entry)


def openmp_entry(extension: str | None) -> int:
    """The address of `GOMP_parallel` for a compiled module, or zero if it shows none."""
    # A forked process would wait for ever for the threads of its parent.
    return _find_openmp(extension) if extension and os.getpid() == _FIRST_PROCESS else 0


@functools.cache
def _find_openmp(extension: str) -> int:
    # GNU's, LLVM's and Intel's runtimes all have this entry point on Linux.
    return _address(_function(extension, "GOMP_parallel"))


@functools.cache
def _numpy_blas() -> tuple[Callable[[], int], int]:
    path = str(import_module("numpy._core._multiarray_umath").__file__)
    for name in _OPENBLAS_NAMES:
        limit, kind = (_function(path, name.format(x)) for x in ("get_num_threads", "get_parallel"))
        if limit and kind and kind() == _OPENBLAS_HAS_PTHREADS and _is_known_lender(path, name):
            # OpenBLAS starts these again after a fork.
            return limit, _address(_function(path, "gotoblas_pthread"))
        if limit and kind and kind():
            return limit, 0
    return _function(path, "MKL_Get_Max_Threads") or _permitted_threads, 0


def _is_known_lender(path: str, name: str) -> bool:
    config = _function(path, name.format("get_config"))
    if not config:
        return False
    config.restype = ctypes.c_char_p
    found = re.match(rb"OpenBLAS (\d+)\.(\d+)\.(\d+)", config() or b"")
    return found is not None and _OLDEST_LENDER <= tuple(map(int, found.groups())) <= _NEWEST_LENDER


def _function(extension: str, name: str) -> Any:
    try:
        # The search goes on into the libraries that the module loads.
        return getattr(ctypes.PyDLL(extension), name)
    except (OSError, AttributeError):
        return None


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _permitted_threads() -> int:
    """The cores of this process, within the limits that the environment sets for BLAS."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    limits = (os.environ.get(name, "") for name in _THREAD_VARIABLES)
    return min([cores, *(int(limit) for limit in limits if limit.isdecimal())])
