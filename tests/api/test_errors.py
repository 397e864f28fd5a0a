"""Bad input gets an error that names the cause."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import blarank_gpu as bg

A = np.arange(12.0).reshape(4, 3)


class OneWay(LinearOperator):
    def __init__(self):
        super().__init__(float, A.shape)

    def _matvec(self, x):
        return A @ x


def operator(forward=lambda x: A @ x, adjoint=lambda y: A.T @ y):
    return LinearOperator(A.shape, forward, adjoint, dtype=float)


@pytest.mark.parametrize(
    ("matrix", "error", "message"),
    [
        (np.ones(3), ValueError, "1-D"),
        (2.0, ValueError, "0-D"),
        (None, TypeError, "NoneType"),
        ("matrix.npy", TypeError, "text"),
        ([["1", "2"]], TypeError, "text"),
        (pd.DataFrame({"x": [1, 2], "name": ["3", "4"]}), TypeError, "text"),
        ([[1, None]], TypeError, "NoneType"),
        ([[1, 2], [3]], ValueError, "rectangular"),
        (np.zeros((2, 2), dtype="datetime64[s]"), TypeError, "datetime"),
        (np.ma.masked_equal(A, 5), ValueError, "masked"),
        ([A, np.ma.masked_equal(A, 5)], ValueError, "masked"),
        (list(np.ma.masked_equal(A, 5)), ValueError, "masked"),
        (scipy.sparse.coo_array(np.ones(3)), ValueError, "two-dimensional"),
        (operator(adjoint=None), ValueError, "no adjoint"),
        (operator(adjoint=None).T, ValueError, "no adjoint"),
        (OneWay(), ValueError, "no adjoint"),
        (operator(adjoint=lambda y: 2 * A.T @ y), ValueError, "not the adjoint"),
        (operator(forward=lambda x: A @ x * np.nan), ValueError, "non-finite"),
        (operator(forward=lambda x: A @ x * 1j), TypeError, "complex"),
    ],
)
def test_bad_matrix(matrix, error, message):
    with pytest.raises(error, match=message):
        bg.svd(matrix, 1.0)


@pytest.mark.parametrize("function", [bg.svd, bg.matrix_rank])
@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"rank": 2, "min_rank": 3}, ValueError, "min_rank=3 contradicts rank=2"),
        ({"rtol": 1, "min_rank": 3, "max_rank": 2}, ValueError, "contradicts max_rank=2"),
        ({"rtol": 1, "min_rank": -1}, ValueError, "min_rank must be at least 0"),
        ({"noise": "white"}, ValueError, "noise must be a standard deviation or 'auto'"),
        ({"noise": -1}, ValueError, "noise must be zero or positive"),
        ({"noise": True}, TypeError, "noise must be a real number"),
        ({"noise": "auto", "method": "blarank"}, ValueError, "cannot estimate the noise"),
        ({"threshold": -1}, ValueError, "threshold must be zero or positive, got -1"),
        ({"threshold": np.nan}, ValueError, "threshold .* nan"),
        ({"threshold": "1"}, TypeError, "threshold must be a real number"),
        ({"threshold": 1j}, TypeError, "threshold must be a real number"),
        ({"threshold": [1, 2]}, ValueError, "threshold has shape .* broadcast"),
        ({"rtol": -0.1}, ValueError, "rtol"),
        ({"rtol": np.inf}, ValueError, "rtol"),
        ({"energy": 99}, ValueError, "energy must be a share"),
        ({"energy": 0}, ValueError, "energy must be a share"),
        ({"rank": 1.5}, TypeError, "rank must be an integer"),
        ({"rank": True}, TypeError, "rank must be an integer"),
        ({"rank": -1}, ValueError, "rank must be at least 0"),
        ({"rank": 1, "max_rank": -1}, ValueError, "max_rank"),
        ({"rank": 1, "block_size": 0}, ValueError, "block_size"),
        ({"rank": 1, "method": "fast"}, ValueError, "method must be one of auto"),
        ({"rank": 1, "tol": 0}, ValueError, "tol"),
        ({"rank": 1, "center": "no"}, TypeError, "center"),
        ({"rank": 1, "warm_start": A}, TypeError, "warm_start"),
        ({"rank": 1, "progress": "yes"}, TypeError, "progress"),
        ({"rank": 1, "rng": "seed"}, TypeError, "rng"),
        ({"rank": 1, "rng": -1}, ValueError, "rng"),
        ({"rank": 1, "device": "gpu"}, ValueError, "device must be"),
        ({"rank": 1, "backend": "jax"}, ValueError, "backend must be"),
        ({"rank": 1, "backend": "cupy", "device": "cpu"}, ValueError, "cannot compute on"),
        ({"rank": 1, "backend": "numpy", "device": "cuda"}, RuntimeError, "cannot use a GPU"),
        ({"rank": 1, "blocksize": 3}, TypeError, "blocksize"),
    ],
)
def test_bad_option(function, options, error, message):
    with pytest.raises(error, match=message):
        function(A, **options)


def test_bad_options_of_the_papers_methods():
    with pytest.raises(ValueError, match="power_iterations"):
        bg.sblarank(A, 1.0, power_iterations=-1)
    with pytest.raises(ValueError, match="among threshold, rtol; got none"):
        bg.blarank(A)


def test_a_vector_on_any_library(library):
    with pytest.raises(ValueError, match="1-D"):
        bg.svd(library.array(np.ones(3)), 1.0)


@pytest.mark.parametrize("options", [{}, {"min_rank": 2}])
def test_svd_needs_a_rule(options):
    with pytest.raises(ValueError, match=r"stopping rule .* got none.* noise='auto'"):
        bg.svd(A, **options)
