"""The forms that a matrix may take."""

import tracemalloc
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from checks import assert_promise, decompose
from matrices import CERTIFIED, DTYPES, SPECTRA, gaussian, with_spectrum
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import blarank_gpu as bg

COUNTS = np.random.default_rng(0).integers(0, 9, (12, 7))


def read_only(A):
    A = A.astype(float)
    A.flags.writeable = False
    return A


FORMS = {
    "nested list": np.ndarray.tolist,
    "fractions": lambda A: [[Fraction(int(x)) for x in row] for row in A],
    "data frame": pd.DataFrame,
    "mixed data frame": lambda A: pd.DataFrame(A).astype({0: "Int64", 1: float, 2: object}),
    "matrix": lambda A: A.view(np.matrix),
    "read-only": read_only,
    "strided": lambda A: np.repeat(A.astype(float), 2, axis=1)[:, ::2],
    "reversed": lambda A: A[::-1, ::-1].astype(float, order="C")[::-1, ::-1],
    "Fortran": lambda A: A.astype(float, order="F"),
    "big-endian": lambda A: A.astype(">f8"),
    "unaligned": lambda A: np.frombuffer(b"x" + A.astype(float).tobytes(), offset=1).reshape(
        A.shape
    ),
    "long double": lambda A: A.astype(np.longdouble),
    "uint8": lambda A: A.astype(np.uint8),
    "masked without holes": lambda A: np.ma.masked_array(A, mask=False),
    **{
        f"sparse {f}": lambda A, f=f: scipy.sparse.coo_array(A).asformat(f)
        for f in ("csc", "dok", "lil", "bsr")
    },
    "sparse matrix": scipy.sparse.coo_matrix,
    "integer operator": aslinearoperator,
}


@pytest.mark.parametrize("backend", [None, "torch"])
@pytest.mark.parametrize("form", FORMS)
def test_what_users_pass(form, backend):
    result = bg.svd(FORMS[form](COUNTS), 8.0, backend=backend)
    assert type(result.U) is np.ndarray
    assert result.U.dtype == np.float64
    assert_promise(COUNTS, result, 8.0)


@pytest.mark.parametrize("dtype", [np.int32, np.bool_])
def test_integers_and_booleans(library, dtype):
    result = decompose(library, COUNTS.astype(dtype), 1.1)
    assert result.U.dtype == (np.float32 if library.name == "torch" else np.float64)
    assert_promise(COUNTS.astype(dtype), result, 1.1)


@pytest.mark.parametrize("method", ["deflation", "direct", "blarank"])
def test_the_input_is_not_modified(library, method):
    A = with_spectrum((60, 40), SPECTRA["gapped"](40) * 1e-20, np.float32)
    given = library.array(A)
    bg.svd(given, 1e-20, center=True, method=method)
    np.testing.assert_array_equal(library.host(given), A)


@pytest.mark.parametrize("method", CERTIFIED)
@pytest.mark.parametrize("center", [False, True])
def test_sparse(library, method, center):
    for seed, dtype in enumerate(DTYPES):
        rng, shape = np.random.default_rng(seed), [(150, 80), (80, 150)][seed // 2]
        A = gaussian(rng, shape, dtype) * (rng.random(shape) < 0.05)
        sparse = library.sparse(scipy.sparse.csr_array(A))
        target = A - A.mean(axis=0) if center else A
        true = np.linalg.svd(target, compute_uv=False)
        threshold = float(true[7] + true[8]) / 2
        result = library.fetch(bg.svd(sparse, threshold, center=center, method=method, rng=0))
        assert result.U.dtype == dtype
        assert_promise(target, result, threshold)
        energy = np.sum(true[:5] ** 2) / np.sum(true**2) + 1e-3
        assert bg.matrix_rank(sparse, energy=energy, center=center, method=method, rng=0) == 6


def test_sparse_without_entries_or_with_a_nan(library):
    assert bg.svd(library.sparse(scipy.sparse.csr_array((30, 20))), rtol=0.1).rank == 0
    with pytest.raises(ValueError, match="non-finite"):
        bg.svd(library.sparse(scipy.sparse.csr_array([[0, np.nan]])), 1.0)


@pytest.mark.on("numpy", "cupy")
def test_duplicate_entries_are_summed_in_a_copy(library):
    parts = (np.array([3.0, 3.0, 5.0]), np.array([0, 0, 1]), np.array([0, 2, 3]))
    sparse = library.sparse(scipy.sparse.csr_array(parts, shape=(2, 2)))
    np.testing.assert_allclose(library.fetch(bg.svd(sparse, energy=0.55)).S, [6])
    assert list(library.host(sparse.data)) == [3, 3, 5]


def test_a_huge_sparse_matrix_stays_sparse():
    # Its dense form would take 480 GB.
    diagonal = np.r_[9.0, 7.0, 5.0, np.full(199_997, 0.1)]
    A = scipy.sparse.diags_array(diagonal, shape=(300_000, 200_000))
    np.testing.assert_allclose(bg.svd(A, 1.0, center=True, rng=0).S, [9, 7, 5], rtol=1e-5)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("options", [{}, {"center": True}])
def test_a_contiguous_matrix_is_not_copied(order, options):
    rng = np.random.default_rng(0)
    A = np.asarray(gaussian(rng, (3000, 5)) @ gaussian(rng, (5, 1500)), order=order)
    tracemalloc.start()
    try:
        assert bg.svd(A, 1.0, rng=0, **options).rank == 5
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < A.nbytes / 4


@pytest.mark.parametrize("method", [*CERTIFIED, "sblarank"])
@pytest.mark.parametrize("shape", [(3, 2), (2, 3), (90, 60), (60, 90)])
@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
def test_linear_operator(method, shape, dtype):
    A = with_spectrum(shape, [3.0, 2.0], dtype)
    operator = LinearOperator(shape, lambda x: A @ x, lambda y: A.conj().T @ y, dtype=dtype)
    result = bg.svd(operator, 1.0, method=method, rng=0)
    assert result.U.dtype == dtype
    np.testing.assert_allclose(result.to_dense(), A, atol=100 * np.finfo(dtype).eps)


def test_an_operator_that_works_in_place():
    def double(block):
        block *= 2
        return block

    operator = LinearOperator((30, 30), double, double, double, float, double)
    assert_promise(2 * np.eye(30), bg.svd(operator, 1.0, method="deflation", rng=0), 1.0)


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_an_operator_at_an_extreme_scale(scale):
    A = with_spectrum((60, 40), [3.0, 2.0, 0.1])
    np.testing.assert_allclose(bg.svd(aslinearoperator(A * scale), scale, rng=0).S / scale, [3, 2])


def test_numpy_error_modes_do_not_matter():
    with np.errstate(all="raise"):
        assert bg.svd(np.diag([1.0, 1e-200, 0] * 20), 0.5, method="deflation").rank == 20
        assert np.geterr()["under"] == "raise"


@pytest.mark.parametrize(("dtype", "mean"), [(np.float64, 1e9), (np.float32, 2e3)])
def test_energy_of_a_sparse_matrix_with_a_large_mean(library, dtype, mean):
    A = with_spectrum((100, 30), 20 * 0.8 ** np.arange(30))
    A = A - A.mean(axis=0)
    expected = bg.matrix_rank(A, energy=0.8)
    A[:, 0] += mean
    sparse = library.sparse(scipy.sparse.csr_array(A.astype(dtype)))
    assert bg.matrix_rank(sparse, energy=0.8, center=True) == expected == 4


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_complex_sparse_at_an_extreme_scale(library, scale):
    A = scipy.sparse.diags_array(np.complex64([3j, 2, 0.1]) * scale)
    S = library.fetch(bg.svd(library.sparse(A), rtol=0.5)).S
    np.testing.assert_allclose(S / scale, [3, 2], rtol=1e-6)
