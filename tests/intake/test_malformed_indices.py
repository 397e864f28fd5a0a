"""Sparse matrices whose indices would lead outside their arrays."""

import warnings

import numpy as np
import pytest
import scipy.sparse
import torch

import blarank_gpu as bg

DENSE = np.arange(1.0, 25).reshape(6, 4)
FAULTS = [
    ("indices", 2, 10**6),
    ("indices", 0, -1),
    ("indptr", 1, 10**6),
    ("indptr", 1, -5),
    ("indptr", 0, 1),
    ("indptr", -1, 10**6),
]


@pytest.mark.parametrize(("name", "position", "value"), FAULTS)
@pytest.mark.parametrize("form", ["csr", "csc", "bsr"])
def test_compressed(form, name, position, value):
    given = scipy.sparse.bsr_array(DENSE, blocksize=(2, 2)).asformat(form)
    getattr(given, name)[position] = value
    with warnings.catch_warnings(action="ignore"):
        parts = map(torch.from_numpy, (given.indptr, given.indices, given.data))
        tensor = getattr(torch, f"sparse_{form}_tensor")(*parts, DENSE.shape)
    for matrix in (given, tensor):
        with pytest.raises(ValueError, match="malformed"):
            bg.svd(matrix, 1.0)


def test_fractions():
    given = scipy.sparse.csr_array(DENSE)
    given.indices = given.indices + 0.5
    with pytest.raises(ValueError, match="must be integers"):
        bg.svd(given, 1.0)


@pytest.mark.parametrize("value", [-1, 4])
def test_coordinates_and_lists(value):
    given, lists = scipy.sparse.coo_array(DENSE), scipy.sparse.lil_array(DENSE)
    given.col[3] = lists.rows[0][3] = value
    with warnings.catch_warnings(action="ignore"):
        tensor = torch.sparse_coo_tensor(np.stack(given.coords), given.data, DENSE.shape)
    for matrix in (given, lists, tensor):
        with pytest.raises(ValueError, match="malformed"):
            bg.svd(matrix, 1.0)
