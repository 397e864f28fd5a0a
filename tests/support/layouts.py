"""The same numbers laid out in memory in awkward ways, and a measure for products with them."""

import numpy as np


def layouts(stack):
    """Yield it in C and Fortran order, with gaps, backwards, and off a vector's alignment."""
    yield stack.copy()
    yield stack.mT.copy().mT
    with_gaps = np.full(tuple(2 * side for side in stack.shape), np.nan, stack.dtype)
    with_gaps[::2, 1::2, ::2] = stack
    yield with_gaps[::2, 1::2, ::2]
    yield stack[::-1, ::-1, ::-1].copy()[::-1, ::-1, ::-1]
    for offset in (stack.real.itemsize, 1):
        shifted = np.empty(stack.nbytes + offset, np.uint8)[offset:].view(stack.dtype)
        shifted[:] = stack.ravel()
        yield shifted.reshape(stack.shape)


def in_double(array):
    return array.astype(np.result_type(array.dtype, np.float64))


def assert_product(found, *factors, roundings=16):
    """Each entry must be within a few roundings of the sum of its terms' moduli."""
    exact, size = in_double(factors[0]), np.abs(factors[0])
    for factor in factors[1:]:
        exact, size = exact @ factor, size @ np.abs(factor)
    assert found.shape == exact.shape
    assert np.all(np.abs(found - exact) <= roundings * np.finfo(found.dtype).eps * size)
