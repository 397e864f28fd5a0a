"""Matrices read in panels: from disk, from the host to a GPU, and from Dask's local scheduler."""

import json
import tracemalloc

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.sparse
import torch
import zarr
from checks import assert_promise
from libraries import Cupy, cupy_has_gpu, gathered
from matrices import DTYPES, SPECTRA, gaussian, with_spectrum
from simulated import cupy_array, cupy_library

import blarank_gpu as bg
from blarank_gpu._cli import main

BUDGET = 500_000
A = with_spectrum((700, 160), SPECTRA["slow"](160))
stand_in = pytest.mark.skipif(cupy_has_gpu(), reason="the real CuPy takes the stand-in's place")


class Recorded:
    """An array on disk, which logs its reads and may fail at one."""

    chunks = None
    shape = property(lambda self: self.data.shape)
    dtype = property(lambda self: self.data.dtype)

    def __init__(self, data, fails_at=None):
        self.data, self.reads, self.fails_at = data, [], fails_at

    def __getitem__(self, key):
        if len(self.reads) == self.fails_at:
            raise RuntimeError("checksum mismatch")
        self.reads.append(self.data[key].size)
        return self.data[key].copy()


@pytest.fixture(params=["memmap", "hdf5", "zarr", "host", "dask", "dask sparse"])
def store(request, tmp_path):
    """Turn a NumPy matrix into each kind of large input."""
    with h5py.File(tmp_path / "a.h5", "w") as file, dask.config.set(scheduler="synchronous"):
        paths = (tmp_path / f"{index}.npy" for index in range(99))

        def memmap(matrix):
            np.save(path := next(paths), matrix)
            return np.load(path, mmap_mode="r")

        yield {
            "memmap": memmap,
            "hdf5": lambda x: file.create_dataset(next(paths).name, data=x, chunks=(20, 30)),
            "zarr": lambda x: zarr.array(x, chunks=(400, 400)),
            "host": np.array,
            "dask": lambda x: da.from_array(x, chunks=(290, 110)),
            "dask sparse": lambda x: da.from_array(x, chunks=(390, 90)).map_blocks(
                scipy.sparse.csr_array
            ),
        }[request.param]


def streamed(matrix, *args, **options):
    return gathered(bg.svd(matrix, *args, **{"max_memory": 4 * BUDGET, "rng": 0} | options))


@pytest.mark.parametrize("method", ["deflation", "direct"])
@pytest.mark.parametrize("spectrum", ["gapped", "repeated", "steep"])
def test_the_promise(store, method, spectrum):
    for dtype, shape in zip(DTYPES, [(700, 130), (130, 1100), (130, 600), (900, 130)], strict=True):
        matrix = with_spectrum(shape, SPECTRA[spectrum](130), dtype)
        result = streamed(store(matrix), 1.0, method=method, max_memory=2 * BUDGET)
        assert result.U.dtype == dtype
        assert_promise(matrix, result, 1.0)
        # The sign rule lets any entry within 3% of the largest lead, in a cluster's loose vectors.
        moduli, margin = np.abs(result.Vh), 0.03 if spectrum == "repeated" else 0
        may_lead = moduli >= (1 - margin) * moduli.max(axis=1, keepdims=True)
        assert (may_lead & (np.abs(result.Vh - moduli) <= 1e-6)).any(axis=1).all()


@pytest.mark.parametrize("wide", [False, True])
def test_rules_centring_and_scale(store, wide):
    matrix = (A.T if wide else A) + 0.3
    centred, options = matrix - matrix.mean(axis=0), {"max_memory": 3 * BUDGET}
    for rule in ({"rtol": 0.3}, {"energy": 0.5}, {"rank": 5}):
        for center in (False, True):
            result = streamed(store(matrix * 2.0**-700), center=center, **rule, **options)
            expected = bg.svd(centred if center else matrix, **rule)
            np.testing.assert_allclose(result.S * 2.0**700, expected.S, rtol=1e-6)
            np.testing.assert_allclose(result.to_dense() * 2.0**700, expected.to_dense(), atol=1e-3)


@pytest.mark.parametrize("rank", [0, 3])
def test_low_ranks_and_tiny_values(store, rank):
    matrix = with_spectrum((700, 160), np.geomspace(1, 1e-11, rank))
    options = {"max_memory": 3 * BUDGET}
    assert_promise(matrix, streamed(store(matrix), 1e-12, **options), 1e-12)
    padded = streamed(store(matrix), rank=5, **options)
    assert padded.rank == 5
    assert_promise(matrix, padded)


def test_a_nan_in_a_late_panel(store):
    matrix = A.copy()
    matrix[-1, 3] = np.nan
    with pytest.raises(ValueError, match=r"non-finite .* rows \d+ to 699"):
        streamed(store(matrix), 1.0, max_memory=BUDGET)


@pytest.mark.parametrize("read", [5, 60])
def test_a_read_error(read):
    with pytest.raises(OSError, match=r"reading rows \d+ to \d+ of A failed: checksum"):
        streamed(Recorded(A, fails_at=read), 1.0, max_memory=BUDGET)


def test_a_pass_reads_each_panel_once_within_the_budget():
    stored, records = Recorded(A), []
    result = streamed(stored, 1.0, method="deflation", max_memory=BUDGET, progress=records.append)
    assert sum(stored.reads[1:]) == result.passes * A.size
    assert max(stored.reads) * A.itemsize <= BUDGET / 8
    # The check of the input, then two steps for their four products.
    assert records[0].passes == 3


def test_auto_counts_passes():
    assert streamed(Recorded(np.tile(A, (4, 1))), 2.0).passes == 4


@pytest.mark.parametrize("dtype", [np.float64, np.int8])
def test_memory_stays_within_the_budget(tmp_path, capsys, dtype):
    rng = np.random.default_rng(0)
    matrix = (rng.integers(-5, 6, (8000, 3)) @ rng.integers(-5, 6, (3, 1000))).astype(dtype)
    np.save(tmp_path / "a.npy", matrix)
    command = ["svd", str(tmp_path / "a.npy"), "--rtol", "0.01", "--max-memory", "8e6", "--json"]
    main(command)
    tracemalloc.start()
    try:
        main(command)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert json.loads(capsys.readouterr().out.splitlines()[-1])["rank"] == 3
    assert peak < 8e6


@stand_in
@pytest.mark.parametrize("form", [np.array, torch.tensor])
def test_a_host_array_that_the_gpu_cannot_hold(monkeypatch, form):
    monkeypatch.setitem(cupy_library.settings, "free_bytes", A.nbytes)
    uploads, asarray = [], cupy_library.asarray
    monkeypatch.setattr("cupy.asarray", lambda x: uploads.append(x.size) or asarray(x))
    cupy_array.ledger.clear()
    result = bg.svd(form(A), 1.0, backend="cupy", rng=0)
    assert cupy_array.ledger.operations > 0
    assert max(uploads) <= A.size / 8
    assert {type(factor) for factor in result} == {type(form(A))}
    assert_promise(A, gathered(result), 1.0)


@pytest.mark.parametrize("chunks", [-1, (1, -1), (-1, 7), ((0, 13, 0, 27), (30, 0))])
@pytest.mark.parametrize("wide", [False, True])
def test_any_chunking(chunks, wide):
    matrix = gaussian(np.random.default_rng(0), (40, 30))
    array = da.from_array(matrix, chunks=chunks)
    array, matrix = (array.T, matrix.T) if wide else (array, matrix)
    result = bg.svd(array, 8.0, rng=0)
    assert [isinstance(factor, da.Array) for factor in result] == [not wide, False, wide]
    assert_promise(matrix, gathered(result), 8.0)
    np.testing.assert_allclose(result.to_dense().compute(), gathered(result).to_dense(), atol=1e-12)


def test_cupy_chunks():
    cupy = Cupy().cupy
    array = da.from_array(A, chunks=(300, 100)).map_blocks(cupy.array, meta=np.empty((0, 0)))
    with dask.config.set(scheduler="synchronous"):
        assert_promise(A, streamed(array, 1.0, method="deflation"), 1.0)


def test_the_graph_does_not_grow_and_the_client_holds_nothing_long():
    graphs, results = [], []

    def scheduler(graph, keys, **options):
        graphs.append(len(graph.__dask_graph__()))
        results.append(dask.get(graph, keys, **options))
        return results[-1]

    with dask.config.set(scheduler=scheduler):
        result = bg.svd(
            da.from_array(np.tile(A, (9, 1)), chunks=(700, -1)), 3.0, method="deflation"
        )
    assert len(graphs) == result.passes - 1 > 6
    assert len(set(graphs)) == 1
    assert max(np.size(fetched) for fetched in results) <= 32 * 160


def test_results_from_dask_can_be_saved_and_reused(tmp_path):
    array = da.from_array(A, chunks=(200, -1))
    result = bg.svd(array, 1.0)
    result.save(tmp_path / "a.npz")
    assert_promise(A, bg.load(tmp_path / "a.npz"), 1.0)
    assert_promise(A, streamed(array, 1.0, warm_start=result, method="deflation"), 1.0)


def test_what_dask_input_cannot_do():
    array = da.from_array(A, chunks=(200, -1))
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        bg.svd(array[array[:, 0] > 0], 1.0)
    with pytest.raises(ValueError, match="one matrix"):
        bg.svd(array[None], 1.0)
    with pytest.raises(ValueError, match="masked"):
        bg.svd(da.ma.masked_greater(array.rechunk(100), 0), 1.0)
    for function in (bg.svt, bg.sblarank):
        with pytest.raises(TypeError, match="only svd"):
            function(array, 1.0)
    with pytest.raises(ValueError, match="bytes"):
        bg.svd(array, 1.0, max_memory=0.5)
    assert bg.matrix_rank(array[:0], 1.0) == 0
