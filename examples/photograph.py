"""Keep the singular values of a photograph that exceed a share of the largest."""

import argparse

import numpy as np
from matplotlib.figure import Figure
from skimage.data import astronaut

import blarank_gpu as bg


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="photograph.png")
    output = parser.parse_args().output

    # A NASA portrait in the public domain, with its colour channels stacked into one matrix.
    photograph = astronaut()
    A = np.concatenate(np.moveaxis(photograph, 2, 0))
    panels = [("Original", photograph)]
    for rtol in (0.005, 0.02):
        result = bg.svd(A, rtol=rtol, rng=0)
        error = np.linalg.norm(A - result.to_dense(), 2)
        print(
            f"rtol {rtol}: threshold {result.threshold:.1f}, rank {result.rank},"
            f" error {error:.1f}, certified bound {result.error_bound:.1f}"
        )
        restored = np.stack(np.split(result.to_dense(), 3), axis=2).clip(0, 255) / 255
        panels.append((f"rtol={rtol}: rank {result.rank}", restored))

    figure = Figure(figsize=(9, 3.3), layout="constrained")
    for axes, (title, picture) in zip(figure.subplots(1, 3), panels, strict=True):
        axes.imshow(picture)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(output)
    print(f"Wrote {output}")


if __name__ == "__main__":
    main()
