"""Operators mean what they do to vectors, and are refused only if that is no matrix."""

from types import SimpleNamespace

import numpy as np
import pytest
from checks import assert_promise, assert_thresholded
from matrices import with_spectrum
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import blarank_gpu as bg

N = 24
D = np.linspace(3, 0.2, N)
M = with_spectrum((N, N), D)
EYE = np.eye(N)


def operator(forward, adjoint, shape=(N, N), dtype=float, **others):
    return LinearOperator(shape, forward, adjoint, dtype=dtype, **others)


def into_one_buffer(matrix):
    buffer = np.empty(N)
    return lambda x: np.matmul(matrix, x.ravel(), out=buffer)


class Rolled(LinearOperator):
    def __init__(self, shift):
        super().__init__(float, (N, N))
        self.shift = shift

    def _matvec(self, x):
        return np.roll(x[::-1], self.shift, axis=-1)[::-1]

    def _adjoint(self):
        return Rolled(-self.shift)


FFT = operator(
    lambda x: np.fft.fft(x, norm="ortho"), lambda y: np.fft.ifft(y, norm="ortho"), dtype=complex
)
F = np.fft.fft(EYE, norm="ortho")
SCALING = operator(lambda x: D * x, lambda y: D * y)
ON_COLUMNS = operator(lambda x: D[:, None] * x, lambda y: D[:, None] * y)
CASES = {
    "fft": (FFT, F),
    "broadcasting": (SCALING, np.diag(D)),
    "diff": (
        operator(np.diff, lambda y: -np.diff(y, prepend=0, append=0), (N - 1, N)),
        np.diff(EYE, axis=0),
    ),
    "cumsum": (
        operator(lambda x: x.cumsum(-1), lambda y: y[::-1].cumsum(-1)[::-1]),
        np.tri(N),
    ),
    "convolve": (
        operator(lambda x: np.convolve(x, [1, 2]), lambda y: np.correlate(y, [1, 2]), (N + 1, N)),
        np.eye(N + 1, N) + 2 * np.eye(N + 1, N, -1),
    ),
    "subclass": (Rolled(1), np.roll(EYE, -1, axis=0)),
    "columns only": (ON_COLUMNS, np.diag(D)),
    "one buffer": (operator(into_one_buffer(M), into_one_buffer(M.T)), M),
    "wrong matmat": (operator(M.dot, M.T.dot, matmat=M.T.dot, rmatmat=M.dot), M),
    "squeezing matmat": (operator(M.dot, M.T.dot, matmat=lambda X: np.squeeze(M @ X)), M),
    "duck": (SimpleNamespace(shape=(N, N), matvec=D.__mul__, rmatvec=D.__mul__), np.diag(D)),
    "composed": (
        (2j * FFT @ ON_COLUMNS + SCALING**2).H @ FFT.T,
        (2j * F * D + np.diag(D**2)).conj().T @ F.T,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_operators_written_for_vectors(case):
    given, matrix = CASES[case]
    for options in ({"method": "direct"}, {"method": "deflation", "block_size": 1}):
        assert_promise(matrix, bg.svd(given, 0.9, rng=0, **options), 0.9)
    assert_promise(matrix, bg.svd(given, 0.9, backend="torch", rng=0), 0.9)
    assert_thresholded(matrix, 0.9, bg.svt(given, 0.9, rng=0))


@pytest.mark.on("cupy")
def test_an_operator_of_cupy(library):
    cupy = library.cupy
    weights = cupy.asarray(D)

    class OnVectors:
        __module__ = "cupyx.scipy.sparse.linalg"
        shape, dtype = (N, N), np.dtype(float)
        matvec = rmatvec = matmat = rmatmat = staticmethod(lambda x: weights * x)

    np.testing.assert_allclose(bg.svd(OnVectors(), 0.9, rng=0).S.get(), D[D > 0.9])


@pytest.mark.parametrize("form", [lambda op: op, lambda op: 2 * op.T @ aslinearoperator(EYE / 2)])
def test_a_sound_block_product_is_used(form):
    vectors = []

    def matvec(x):
        vectors.append(x)
        return D * x

    def matmat(X):
        return D[:, None] * X

    assert bg.svd(form(operator(matvec, matvec, matmat=matmat, rmatmat=matmat)), 0.9).rank == 18
    # The trial's three vectors, each way.
    assert len(vectors) == 6


def test_a_column_is_never_tried_where_it_could_fill_the_memory():
    shapes = set()

    def scale(x):
        shapes.add(x.shape)
        return D * x

    bg.svd(operator(scale, scale) + operator(scale, scale).H, 0.9)
    assert shapes == {(N,)}


@pytest.mark.parametrize(
    ("forward", "adjoint", "message"),
    [
        (lambda x: M @ x + 1e-2, M.T.dot, "not linear"),
        (lambda x: M @ np.abs(x), M.T.dot, "not linear"),
        (lambda x: np.clip(M @ x, -2, 2), M.T.dot, "not linear"),
        (M.dot, (1.1 * M).T.dot, "not the adjoint"),
    ],
)
def test_what_is_no_matrix_is_refused(forward, adjoint, message):
    with pytest.raises(ValueError, match=message):
        bg.svd(operator(forward, adjoint), 1.0, rng=0)


@pytest.mark.parametrize("wrong", [1.001 * M, M + 1e-4 * np.outer(EYE[0], EYE[5])])
def test_an_adjoint_that_is_slightly_off_shows(wrong):
    with pytest.warns(bg.AccuracyWarning, match="accurate only to"):
        result = bg.svd(operator(M.dot, wrong.T.dot), 1.0, rng=0)
    assert np.linalg.norm(M - result.to_dense(), 2) <= result.error_bound
    with pytest.warns(bg.AccuracyWarning, match="accurate only to"):
        bg.svt(operator(M.dot, wrong.T.dot), 1.0, rng=0)


def test_an_inexact_operator_serves_where_it_is_exact_enough():
    low = with_spectrum((N, N), [3.0, 2.0])
    single = low.astype(np.float32)
    inexact = operator(lambda x: single @ np.float32(x), lambda y: single.T @ np.float32(y))
    for given, tol in ((inexact, None), (operator(low.dot, (1.0001 * low).T.dot), 1e-3)):
        result = bg.svd(given, 1.0, tol=tol, rng=0)
        np.testing.assert_allclose(result.S, [3, 2], rtol=tol or 1e-6)
        assert np.linalg.norm(low - result.to_dense(), 2) <= result.error_bound <= 1.01
