"""Stream a 4 GB file, and race `svd` on a Dask array against `svd_compressed` told the rank."""

import argparse
import os
import tempfile
import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
from harness import Matrix, print_machine, print_table, race
from threadpoolctl import threadpool_limits

import blarank_gpu as bg

PANEL_ROWS = 5000
POWER_ITERATIONS = (0, 1, 2, 4, 8, 12, 16, 20, 24, 32)


def spectra(n: int) -> dict[str, tuple[Matrix, int]]:
    """Singular values, and the rank to cut at."""
    gapped = np.r_[np.geomspace(1, 0.1, 50), np.geomspace(1e-2, 1e-3, n - 50)]
    return {"gap": (gapped, 50), "slow": (np.arange(1.0, n + 1) ** -0.5, 70)}


def write(path: Path, m: int, values: Matrix) -> Matrix:
    """Write a matrix with about these singular values, and map it."""
    rng, n = np.random.default_rng(0), len(values)
    mix = values[:, None] * np.linalg.qr(rng.standard_normal((n, n)))[0] / m**0.5
    file = np.lib.format.open_memmap(path, "w+", np.float64, (m, n))
    for start in range(0, m, PANEL_ROWS):
        file[start : start + PANEL_ROWS] = rng.standard_normal((PANEL_ROWS, n)) @ mix
    file.flush()
    os.sync()
    mapped: Matrix = np.load(path, mmap_mode="r")
    return mapped


def streaming(folder: Path, repeats: int) -> Iterator[list[object]]:
    values, _ = spectra(2000)["gap"]
    for m in (25_000, 250_000):
        A = write(folder / f"{m}.npy", m, values)
        seconds, result = race({"ours": partial(bg.svd, A, 0.03, rng=0)}, repeats)["ours"]
        tracemalloc.start()
        bg.svd(A, 0.03, rng=0)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        size = f"{A.nbytes / 1e9:.1f}"
        yield [f"{m}×2000", size, result.rank, result.passes, f"{seconds:.1f}", f"{peak / 1e6:.0f}"]


def against_dask(folder: Path, name: str, repeats: int) -> Iterator[list[object]]:
    values, rank = spectra(2000)[name]
    mapped = write(folder / f"{name}.npy", 25_000, values)
    true = np.sqrt(np.linalg.eigvalsh(mapped.T @ mapped))[::-1]
    A = da.from_array(mapped, chunks=(PANEL_ROWS // 2, -1), name=False)

    def ours() -> Any:
        result = bg.svd(A, np.sqrt(true[rank - 1] * true[rank]), rng=0)
        result.U.compute()
        return result

    def theirs(q: int, iterator: str) -> Any:
        factors = da.linalg.svd_compressed(A, rank, iterator=iterator, n_power_iter=q, seed=0)
        return dask.compute(*factors)[1]

    def error(found: Matrix) -> float:
        return float(np.abs(found / true[:rank] - 1).max())

    # Plain power steps are cheaper, but many of them lose the small values.
    settings = ((q, "power" if q <= 4 else "QR") for q in POWER_ITERATIONS)
    with threadpool_limits(1):
        q, iterator = next(pair for pair in settings if error(theirs(*pair)) <= 1e-4)
    for threads in (None, 1):
        with threadpool_limits(threads):
            timed = race({"ours": ours, "theirs": partial(theirs, q, iterator)}, repeats)
        (our_time, result), (their_time, found) = timed.values()
        our_cells = [f"{our_time:.2f}", result.passes, f"{error(result.S):.0e}"]
        their_cells = [f"{their_time:.2f}", f"{2 * q + 2} (q = {q})", f"{error(found):.0e}"]
        yield [name, threads or "default", *our_cells, *their_cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    print_machine("numpy", "dask")
    with tempfile.TemporaryDirectory() as folder:
        header = ["Shape", "File, GB", "Rank", "Passes", "Seconds", "Allocated, MB"]
        print_table(header, streaming(Path(folder), repeats))
        header = ["Spectrum", "BLAS threads", "`svd`, s", "Passes", "Value error"]
        header += ["`svd_compressed`, s", "Passes", "Value error"]
        print_table(
            header,
            (row for name in ("gap", "slow") for row in against_dask(Path(folder), name, repeats)),
        )


if __name__ == "__main__":
    main()
