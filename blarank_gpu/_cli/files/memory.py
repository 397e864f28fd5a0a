"""Refusing work that cannot fit, before it starts."""

import psutil

from ..._arrays.memory import host_limit


def available_bytes() -> int:
    return int(min(psutil.virtual_memory().available, host_limit()))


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
