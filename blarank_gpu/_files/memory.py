"""Refusing work that cannot fit, before it starts."""

from contextlib import suppress
from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    limits = [psutil.virtual_memory().available]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return int(min(limits))


def require_memory(needed: float, what: str, advice: str = "") -> None:
    available = available_bytes()
    if needed > available:
        raise MemoryError(
            f"{what} would take {needed / 1e9:,.1f} GB of memory,"
            f" and {available / 1e9:.1f} GB is available{advice}"
        )


def require_room_for(shape: tuple[int, ...], itemsize: int = 8, entries: int | None = None) -> None:
    """Check the shape that a header declares: dense, or sparse with so many ``entries``."""
    what = f"the declared {'×'.join(map(str, shape))} matrix"
    if entries is not None:
        # Its indices in two formats, and a few blocks of vectors along each side.
        require_memory(entries * (2 * itemsize + 24) + sum(shape) * 256, what)
        return
    size = 1
    for length in shape:
        size *= int(length)
    require_memory(size * itemsize, what)
