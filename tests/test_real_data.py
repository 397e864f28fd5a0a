"""Reference ranks on public data that may not be redistributed. docs/testing.md lists the files."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from checks import assert_promise
from PIL import Image
from sklearn.feature_extraction.text import CountVectorizer

import blarank_gpu as bg

DATA = Path(os.environ.get("BLARANK_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="no data folder: set BLARANK_TEST_DATA")


def mandrill():
    with Image.open(DATA / "images" / "mandrill.tiff") as image:
        return np.concatenate(np.moveaxis(np.asarray(image), 2, 0))


def cranfield():
    text = (DATA / "text" / "cranfield" / "cran.all.1400").read_text()
    records = re.split(r"^\.I .*\n", text, flags=re.MULTILINE)[1:]
    abstracts = [record.partition(".W\n")[2] for record in records]
    return CountVectorizer(stop_words="english").fit_transform(abstracts).T


@pytest.mark.parametrize("method", ["auto", "deflation"])
@pytest.mark.parametrize(
    ("load", "shape", "rtol", "rank"),
    [
        (mandrill, (1536, 512), 0.05, 7),
        (mandrill, (1536, 512), 0.02, 43),
        (cranfield, (7185, 1400), 0.2, 31),
        (cranfield, (7185, 1400), 0.1, 189),
    ],
)
def test_true_rank_for_every_seed(load, shape, rtol, rank, method):
    A = load()
    assert A.shape == shape
    assert [bg.svd(A, rtol=rtol, method=method, rng=seed).rank for seed in range(20)] == [rank] * 20


@pytest.mark.parametrize("name", ["illc1850", "mhd1280b", "lp_e226", "dwt_992"])
def test_promise_on_suitesparse_matrices(name):
    sparse = scipy.io.mmread(DATA / "sparse" / f"{name}.mtx", spmatrix=False)
    dense = sparse.toarray()
    norm = np.linalg.norm(dense, 2)
    for method, share in [("deflation", 0.8), ("auto", 0.5), ("deflation", 0.2), ("auto", 1e-3)]:
        assert_promise(dense, bg.svd(sparse, share * norm, method=method, rng=0), share * norm)
