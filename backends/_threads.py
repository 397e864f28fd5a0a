"""Sharing a batch of factorisations out among the cores, as LAPACK takes its members one by one."""

import contextlib
import ctypes
import threading
from collections.abc import Callable, Sequence
from typing import TypeAlias

from blarank_gpu._arrays.contract import Array

from ._crews import openmp_entry

Team: TypeAlias = Callable[[Callable[[], None], int], None]
"""Runs a task on up to that many threads, the caller's among them, and waits for them all."""

# Two milliseconds of LAPACK, in members times entries, with each member's fixed cost as 20 more.
_WORTH_SHARING, _MEMBER_COST = 32_000, 20
_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_PARALLEL = ctypes.CFUNCTYPE(None, _TASK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)


def is_worth_sharing(stack: Array) -> bool:
    return len(stack) > 1 and _work(stack) >= _WORTH_SHARING


def _work(stack: Array) -> int:
    size, m, n = stack.shape
    return int(size * (m * n + _MEMBER_COST))


def shared_out(
    factorise: Callable[[Array], Sequence[Array]], stack: Array, team: Team, threads: int
) -> list[tuple[Array, ...]]:
    """Factor the stack piece by piece on several threads; return the pieces of each factor."""
    size = stack.shape[0]
    # With several pieces each, a thread that is held up leaves its last ones to the others.
    count = min(threads * min(1 + _work(stack) // (threads * _WORTH_SHARING), 6), size)
    pieces = [stack[size * i // count : size * (i + 1) // count] for i in range(count)]
    waiting, results = list(range(count)), {}
    errors: list[BaseException] = []

    def task() -> None:
        # An exception cannot leave a thread, and least of all one of OpenMP's.
        try:
            while (index := _next(waiting)) is not None:
                results[index] = factorise(pieces[index])
        except BaseException as error:
            errors.append(error)

    team(task, threads)
    if errors:
        raise errors[0]
    return list(zip(*(results[index] for index in range(count)), strict=True))


def _next(waiting: list[int]) -> int | None:
    try:
        return waiting.pop()
    except IndexError:
        return None


def python_team(task: Callable[[], None], threads: int) -> None:
    """Its threads last for one call, so that a forked process inherits no dead pool."""
    started = []
    # At the system's limit, or during shutdown, fewer threads do the work.
    with contextlib.suppress(RuntimeError):
        for _ in range(threads - 1):
            thread = threading.Thread(target=task)
            thread.start()
            started.append(thread)
    task()
    for thread in started:
        thread.join()


def openmp_team(extension: str | None) -> Team | None:
    """Borrow the OpenMP threads of a compiled module, or return None if it shows none.

    Its LAPACK knows not to start more threads inside their parallel region.
    """
    entry = openmp_entry(extension)
    if not entry:
        return None
    return lambda task, threads: _PARALLEL(entry)(_TASK(lambda _: task()), None, threads, 0)
