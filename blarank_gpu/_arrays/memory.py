"""Refusing work that cannot fit before it starts, and explaining an allocation that failed."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from .contract import Backend

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# Anything smaller is not worth the time that it takes to look up the limits.
_SURELY_FITS = 2**26
# CuPy raises a MemoryError, but torch a RuntimeError with one of these.
_TORCH_FAILURES = ("can't allocate memory", "out of memory")


class TooLargeError(MemoryError):
    """Its message names the size and the way out."""


def host_limit() -> float:
    """The most memory that this process can have, or infinity where the system does not tell."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    with suppress(ImportError):
        import resource

        limits += [resource.getrlimit(x)[0] for x in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0)


def fits(backend: Backend, needed: float) -> bool:
    return needed <= _SURELY_FITS or needed <= _limit(backend)


def require_memory(backend: Backend, needed: float, what: str, advice: str) -> None:
    if not fits(backend, needed):
        raise TooLargeError(
            f"{what} would take at least {needed / 1e9:,.1f} GB of memory, and the limit is"
            f" {_limit(backend) / 1e9:,.1f} GB: {advice}"
        )


@contextmanager
def explaining_lack_of_memory(shape: Sequence[int], advice: str) -> Iterator[None]:
    """Add the matrix and the way out to the error. Its type stays, since programs catch that."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        is_torchs = any(words in str(error) for words in _TORCH_FAILURES)
        if isinstance(error, TooLargeError) or not (isinstance(error, MemoryError) or is_torchs):
            raise
        size = "×".join(f"{side:,}" for side in shape) or "large"
        message = f"out of memory in the work on a {size} matrix: {advice}. {error}"
        kind = TooLargeError if isinstance(error, MemoryError) else type(error)
        raise kind(message) from error


def _limit(backend: Backend) -> float:
    free = backend.free_bytes()
    return host_limit() if free is None else free
