"""Time `robust_pca` on 300 video frames beside pyrpca. docs/testing.md names the data."""

import argparse
from pathlib import Path

import numpy as np
from harness import Matrix, print_machine, print_table, race
from pyrpca import rpca_pcp_ialm

import blarank_gpu as bg

FRAMES, TOL = 300, 9e-5
PAPER = {"method": "sblarank", "mu": 1e-3, "rho": 1.1}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("frames", type=Path, help="a .npy array of grey frames")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    A = np.load(arguments.frames)[:FRAMES].reshape(FRAMES, -1).T.astype(np.float64, order="C")
    weight = len(A) ** -0.5

    def row(name: str, seconds: float, L: Matrix, S: Matrix) -> list[object]:
        objective = np.linalg.norm(L, "nuc") + weight * np.abs(A - L).sum()
        residual = np.linalg.norm(A - L - S) / np.linalg.norm(A)
        return [name, f"{seconds:.2f}", f"{objective:,.0f}", f"{residual:.1e}"]

    contenders = {
        "`robust_pca`": lambda: bg.robust_pca(A, tol=TOL, rng=0),
        "pyrpca": lambda: rpca_pcp_ialm(A, weight, tol=TOL, verbose=False),
        "The paper's variant": lambda: bg.robust_pca(A, tol=TOL, rng=0, **PAPER),
    }
    timed = race(contenders, arguments.repeats)
    print_machine("numpy", "pyrpca")
    rows = (row(name, seconds, *parts) for name, (seconds, parts) in timed.items())
    print_table(["Method", "Seconds", "Objective", "Residual"], rows)


if __name__ == "__main__":
    main()
