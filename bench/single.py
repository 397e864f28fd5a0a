"""Time `svd` on single float64 matrices beside a full SVD and PROPACK, which is told the rank."""

import argparse
import tracemalloc
from collections.abc import Iterator

import numpy as np
from harness import Matrix, milliseconds, print_machine, print_table, race, with_spectrum
from scipy.sparse.linalg import svds

import blarank_gpu as bg


def cases() -> Iterator[tuple[str, tuple[int, int], Matrix, float]]:
    """Yield a name, a shape, the singular values and θ."""
    i = np.arange(1.0, 2001)
    type_two = [
        np.geomspace(1, 1e-4, 5),
        np.geomspace(1e-6, 1e-8, 15),
        np.geomspace(1e-10, 1e-15, 780),
    ]
    yield "Type II", (1600, 800), np.concatenate(type_two), 1e-9
    yield "gap", (4000, 2000), np.r_[np.geomspace(1, 0.1, 50), np.geomspace(1e-2, 1e-3, 1950)], 0.03
    yield "slow", (4000, 2000), i**-0.5, 70.5**-0.5
    yield "heavy tail", (4000, 2000), np.where(i <= 20, 10**0.5, 1), 2.0
    yield "exponential", (4000, 2000), np.exp(-i / 40), float(np.exp(-200.5 / 40))
    yield "tall", (19200, 300), 1 / i[:300], 1 / 30.5
    yield "full rank, flat", (2000, 1000), np.linspace(1, 0.2, 1000), 0.1
    yield "full rank, steep", (2000, 1000), np.geomspace(1, 1e-6, 1000), 1e-7


def measure(name: str, A: Matrix, values: Matrix, threshold: float, repeats: int) -> list[object]:
    rank = int(np.sum(values > threshold))
    contenders = {
        "ours": lambda: bg.svd(A, threshold, rng=0),
        "full": lambda: np.linalg.svd(A, full_matrices=False),
    }
    if rank < len(values):
        contenders["propack"] = lambda: svds(A, rank, solver="propack", random_state=0)
    # The small cases are the noisier, and the cheaper to repeat.
    timed = race(contenders, repeats if A.size > 4e6 else 3 * repeats)
    (ours, result), (full, _) = timed["ours"], timed["full"]

    tracemalloc.start()
    bg.svd(A, threshold, rng=0)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return [
        name,
        "×".join(map(str, A.shape)),
        f"{result.rank} of {rank}",
        f"{np.max(np.abs(result.S / values[: result.rank] - 1)):.0e}",
        f"{result.method}, {result.passes}",
        f"{peak / A.nbytes:.2f}",
        milliseconds(ours),
        milliseconds(timed["propack"][0]) if "propack" in timed else "–",
        milliseconds(full),
        f"{full / ours:.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    rng = np.random.default_rng(0)
    print_machine("numpy", "scipy")
    header = ["Case", "Shape", "Rank", "Value error", "Route, passes", "Memory ÷ A"]
    header += ["`svd`, ms", "PROPACK, ms", "Full SVD, ms", "Full ÷ ours"]
    rows = (
        measure(name, with_spectrum(*shape, values, rng), values, threshold, repeats)
        for name, shape, values, threshold in cases()
    )
    print_table(header, rows)


if __name__ == "__main__":
    main()
