"""Dask arrays on a real cluster of two processes, on the loopback interface."""

import dask.array as da
import numpy as np
import psutil
import pytest
from checks import assert_promise
from distributed import Client, LocalCluster, wait
from libraries import gathered
from matrices import SPECTRA, with_spectrum

import blarank_gpu as bg

A = with_spectrum((1500, 200), SPECTRA["slow"](200))


@pytest.fixture
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_the_promise_and_a_bad_panel(client):
    array = da.from_array(A, chunks=(400, 120)).persist()
    assert_promise(A, gathered(bg.svd(array, 1.0, method="deflation", rng=0)), 1.0)
    assert_promise(A.T, gathered(bg.svd(array.T, 1.0, rng=0)), 1.0)
    with pytest.raises(ValueError, match=r"non-finite .* rows 1500 to 1500"):
        bg.svd(da.concatenate([array, np.full((1, 200), np.nan)]), 1.0)


def test_losing_a_worker_midway(client):
    # Computed chunks, unlike scattered ones, can be made again.
    array = (da.from_array(A / 2, chunks=(200, -1)) * 2).persist()
    wait(array)
    ended = []

    def end_a_worker(record):
        if not ended:
            address = max(client.has_what().items(), key=lambda pair: len(pair[1]))[0]
            nanny = next(w for w in client.cluster.workers.values() if w.worker_address == address)
            psutil.Process(nanny.pid).kill()
            ended.append(address)

    result = gathered(bg.svd(array, 1.0, method="deflation", rng=0, progress=end_a_worker))
    assert ended[0] not in client.has_what()
    assert_promise(A, result, 1.0)
