"""Checking the index arrays of a sparse matrix from any library, before anything follows them."""

from blarank_gpu._arrays.contract import Array


def malformed(fault: str) -> ValueError:
    return ValueError(f"A's sparse indices are malformed: {fault}")


def require_positions(positions: Array, count: int, side: int) -> None:
    if tuple(positions.shape) != (count,):
        raise malformed("there are not as many as entries")
    if count and not bool((positions.min() >= 0) & (positions.max() < side)):
        raise malformed(f"some lie outside a side of {side}")


def require_compressed(indices: Array, pointers: Array, count: int, lines: int, side: int) -> None:
    """For ``lines`` rows or columns of length ``side``. Entries past the last line are unused."""
    if tuple(pointers.shape) != (lines + 1,) or tuple(indices.shape) != (count,):
        raise malformed("their arrays do not fit its shape and entries")
    used = int(pointers[-1])
    if used > count or not bool((pointers[0] == 0) & (pointers[1:] >= pointers[:-1]).all()):
        raise malformed("the pointers must ascend from zero to the number of entries")
    require_positions(indices[:used], used, side)
