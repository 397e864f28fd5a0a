"""Reference values on public data that may not be redistributed. docs/testing.md lists it."""

import inspect

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from checks import assert_promise, assert_thresholded

import blarank_gpu as bg
from bench.problems.clips import grey_clip
from bench.problems.data import (
    bootstrap,
    cranfield,
    cranfield_texts,
    default_folder,
    mandrill,
    mri_patches,
)
from blarank_gpu._cli.files.matrices import read_matrix
from blarank_gpu._cli.files.tables import TableFormat
from blarank_gpu._cli.foreground import default_weight, separate
from blarank_gpu._cli.search import default_rule
from blarank_gpu._cli.semantic_index import SemanticIndex

DATA = default_folder()
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="no data folder: set BLARANK_TEST_DATA")


def mmread(path):
    # The keyword came with SciPy 1.15.
    has_keyword = "spmatrix" in inspect.signature(scipy.io.mmread).parameters
    options = {"spmatrix": False} if has_keyword else {}
    return scipy.sparse.coo_array(scipy.io.mmread(path, **options))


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
def test_true_rank_for_every_seed(load, shape, rtol, rank, method, pytestconfig):
    A, seeds = load(DATA), range(20 if pytestconfig.getoption("--every-case") else 6)
    assert A.shape == shape
    assert {bg.svd(A, rtol=rtol, method=method, rng=seed).rank for seed in seeds} == {rank}


@pytest.mark.parametrize("name", ["illc1850", "mhd1280b", "lp_e226", "dwt_992"])
def test_promise_on_suitesparse_matrices(name):
    sparse = mmread(DATA / "sparse" / f"{name}.mtx")
    dense = sparse.toarray()
    values = np.linalg.svd(dense, compute_uv=False)
    for method, share in [("deflation", 0.8), ("auto", 0.5), ("deflation", 0.2), ("auto", 1e-3)]:
        level = share * values[0]
        assert_promise(dense, bg.svd(sparse, level, method=method, rng=0), level, values=values)


def test_cranfield_retrieval():
    texts = cranfield_texts(DATA, "cran.all.1400")
    index = SemanticIndex(texts, **default_rule(len(texts), None, None), random_state=0)
    judged = np.loadtxt(DATA / "text" / "cranfield" / "cranqrel", dtype=int)
    precisions = []
    # The judgements number the queries by position, not by their ids.
    for number, query in enumerate(cranfield_texts(DATA, "cran.qry"), 1):
        relevant = judged[(judged[:, 0] == number) & (judged[:, 2] > 0), 1]
        places = 1 + np.flatnonzero(np.isin(1 + np.argsort(-index.scores(query)), relevant))
        precisions.append(np.mean(np.arange(1, len(places) + 1) / places))
    assert np.mean(precisions) > 0.33


def test_bootstrap_objective():
    A = bootstrap(DATA)
    result = bg.robust_pca(A, tol=9e-5, rng=0)
    objective = (
        np.linalg.norm(result.low_rank, "nuc") + np.abs(A - result.low_rank).sum() / 19200**0.5
    )
    assert result.converged
    assert objective <= 1.001 * 672_857


def ghosts(pause):
    """Return the share of a block that stays in our background, and in the median's."""
    frames = grey_clip(DATA, "escalator", 120)
    block = np.s_[60 : 60 + pause, 30:110, 50:100]
    frames[block], clean = 240, frames[block].astype(float)
    weight = default_weight(len(frames), frames[0].size)
    ours = separate(frames[..., None], weight=weight, tol=1e-3, rng=0).low_rank
    backgrounds = ours.reshape(frames.shape), np.median(frames, axis=0) + 0 * frames
    return [np.mean(x[block] - clean) / np.mean(240 - clean) for x in backgrounds]


def test_a_large_block_that_pauses_is_foreground():
    assert ghosts(8)[0] < 0.1
    ours, median = ghosts(40)
    assert ours < median


def test_matrix_market_samples():
    def read(path):
        matrix = read_matrix(path, None, TableFormat(), print)
        return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix

    paths = sorted((DATA / "mm_format").rglob("*.mtx*"))
    assert len(paths) == 54
    for path in paths:
        twin = path.with_name(f"{path.stem}_general.mtx")
        if path.name.startswith(("vector", "long")):
            with pytest.raises(ValueError, match="vector" if path.name[0] == "v" else "too large"):
                read(path)
        elif path.name == "windows_newlines.mtx":
            np.testing.assert_array_equal(read(path), np.eye(3))
        else:
            expected = mmread(twin if twin.exists() else path)
            np.testing.assert_array_equal(read(path), expected.toarray())


@pytest.mark.parametrize("tau", [1e-3, 0.5, 5.0])
def test_mri_patches(library, tau):
    patches = mri_patches(DATA)
    assert patches.shape == (1715, 64, 20)
    patches = patches[::4]
    assert_thresholded(patches, tau, library.host(bg.svt(library.array(patches), tau)))


def test_counts_with_empty_genes_are_not_taken_for_noiseless():
    counts = mmread(DATA / "tables" / "counts.mtx.gz").T
    with pytest.warns(bg.AccuracyWarning, match="not white"):
        result = bg.svd(counts, noise="auto", center=True, rng=0)
    assert result.noise > 0.01
    assert result.rank < 150
