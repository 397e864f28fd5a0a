"""The dense and sparse products, on sizes that leave every kind of remainder."""

import numpy as np
import pytest
import scipy.sparse
from layouts import assert_product, in_double, layouts
from matrices import gaussian

from blarank_gpu._arrays.contract import Csr
from blarank_gpu._arrays.kernels import Border

# The batch's size, the block's width, and the sides of A.
SHAPES = [(1, 1, 1, 1), (1, 3, 1, 70), (2, 5, 70, 1), (1, 9, 613, 131), (7, 13, 29, 53)]
SHAPES += [(1, 16, 3, 4211), (1, 7, 4211, 3), (25, 2, 9, 8)]


def drawn(dtype, *shapes):
    rng = np.random.default_rng(sum(shapes[0]))
    return [gaussian(rng, shape, dtype) for shape in shapes]


def paired(X, A):
    """Each layout of A once, beside another of X."""
    blocks = list(layouts(X))
    return zip(blocks[1:] + blocks[:1], layouts(A), strict=True)


def test_product(kernels, dtype):
    for size, width, m, n in SHAPES:
        X, A = drawn(dtype, (size, width, m), (size, m, n))
        for rows, matrix in paired(X, A):
            assert_product(kernels.product(rows, matrix), X, A)
        assert_product(kernels.product(X, A, conjugates=True), X, A.conj())


def test_normal_with_and_without_a_border(kernels, dtype):
    for size, width, m, n in SHAPES:
        X, A = drawn(dtype, (size, width, n + 1), (size, m, n + 1))
        for rows, matrix in paired(X, A):
            assert_product(kernels.normal(rows, matrix, None)[0], X, A.conj().mT, A)
            border = Border(matrix[:, :, n:], rows[:, :, n:])
            parts = kernels.normal(rows[:, :, :n], matrix[:, :, :n], border)
            assert_product(np.concatenate(parts, axis=2), X, A.conj().mT, A)


@pytest.mark.parametrize("is_precise", [False, True])
def test_gram(kernels, dtype, is_precise):
    for shape in [(1, 1, 1), (1, 2, 37), (5, 131, 7), (1, 7001, 2), (1, 203, 67), (26, 9, 4)]:
        (A,) = drawn(dtype, shape)
        for matrix in layouts(A):
            gram = kernels.gram(matrix, is_precise)
            assert gram.dtype == (in_double(A) if is_precise else A).dtype
            assert_product(gram, A.conj().mT, A)
            assert np.array_equal(gram, gram.conj().mT)


def sparse_products(kernels, matrix, index_type=np.int32):
    indices = (part.astype(index_type) for part in (matrix.indices, matrix.indptr))
    return kernels.sparse_products(Csr(matrix.data, *indices, matrix.shape))


@pytest.mark.parametrize("index_type", [np.int32, np.int64])
def test_sparse(kernels, dtype, index_type):
    for width, m, n in [(1, 1, 1), (3, 301, 7), (8, 5, 403), (13, 290, 270), (70, 31, 17)]:
        A, X, Y = drawn(dtype, (m, n + 1), (1, width, n + 1), (1, width, m))
        # One full row and one full column, among others that may be empty.
        A[1:, 1:n] *= np.random.default_rng(m).random((m - 1, n - 1)) < 0.05
        products, inner = (
            sparse_products(kernels, scipy.sparse.csr_array(A[:, :n]), index_type),
            A[:, :n],
        )
        assert_product(products.apply(X[0, :, :n].T), inner, X[0, :, :n].T)
        assert_product(products.apply_transpose(Y[0].T), inner.T, Y[0].T)
        assert_product(products.transposed().normal(Y, None)[0], Y, inner.conj(), inner.T)
        for rows in layouts(X):
            parts = products.normal(rows[:, :, :n], Border(A[None, :, n:], rows[:, :, n:]))
            assert_product(np.concatenate(parts, axis=2), X, A.conj().T, A)


@pytest.mark.parametrize("index_type", [np.int32, np.int64])
@pytest.mark.parametrize("part", ["indices", "indptr"])
def test_malformed_indices_get_an_error(kernels, index_type, part):
    limits = np.iinfo(index_type)
    for bad in (-1, limits.min, limits.max, 40 * 9 + 1):
        for place in (0, 20, -1):
            matrix = scipy.sparse.csr_array(np.ones((40, 9)))
            setattr(matrix, part, getattr(matrix, part).astype(index_type))
            getattr(matrix, part)[place] = bad
            products = sparse_products(kernels, matrix, index_type)
            for multiply, *operands in [
                (products.apply, np.ones((9, 2))),
                (products.apply_transpose, np.ones((40, 2))),
                (products.normal, np.ones((1, 2, 9)), None),
            ]:
                with pytest.raises(ValueError, match="malformed"):
                    multiply(*operands)


def test_long_sums_of_equal_terms_keep_their_digits(kernels):
    """One running total would lose four digits of these."""
    length = 200_003
    A, ones = np.full((1, length, 2), 0.1, np.float32), np.ones((1, 1, length), np.float32)
    exact = length * float(A[0, 0, 0])
    rows = sparse_products(kernels, scipy.sparse.csr_array(A[0]))
    columns = sparse_products(kernels, scipy.sparse.csr_array(A[0].T))
    for total, expected in [
        (kernels.product(ones, A), exact),
        (kernels.product(ones, A.mT.copy().mT), exact),
        (kernels.normal(ones[:, :, :2], A, None)[0], 2 * exact**2 / length),
        (kernels.gram(A, False), exact**2 / length),
        (rows.apply_transpose(ones[0].T), exact),
        (columns.apply(ones[0].T), exact),
    ]:
        np.testing.assert_allclose(in_double(total), expected, rtol=32 * np.finfo(np.float32).eps)
