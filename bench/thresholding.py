"""Time `svt` in float32 on torch beside `torch.linalg.svd`, and warm against cold."""

import argparse
import gc
import itertools
import resource
from collections.abc import Callable

import numpy as np
import torch
from harness import Matrix, milliseconds, print_machine, print_table, race, with_spectrum

import blarank_gpu as bg
from blarank_gpu.torch import SVT

SHAPE, RANK = (2048, 1024), 32
SPECTRA = {
    "gap at τ": (
        np.r_[np.geomspace(1, 0.1, RANK), np.geomspace(1e-2, 1e-3, SHAPE[1] - RANK)],
        0.03,
    ),
    "σᵢ = 1/i": (1 / np.arange(1.0, SHAPE[1] + 1), 1 / (RANK + 0.5)),
}
Shrink = Callable[[torch.Tensor, float], torch.Tensor]


def dense_svt(A: torch.Tensor, tau: float) -> torch.Tensor:
    U, S, Vh = torch.linalg.svd(A, full_matrices=False)
    shrunk: torch.Tensor = (U * (S - tau).clamp(min=0)) @ Vh
    return shrunk


def matrix(values: Matrix) -> torch.Tensor:
    return torch.from_numpy(with_spectrum(*SHAPE, values, np.random.default_rng(0))).float()


def gradient(shrink: Shrink, A: torch.Tensor, tau: float, upstream: torch.Tensor) -> torch.Tensor:
    A = A.detach().requires_grad_()
    return torch.autograd.grad(shrink(A, tau), A, upstream)[0]


def forward_and_backward(name: str, repeats: int) -> list[object]:
    values, tau = SPECTRA[name]
    A, upstream = matrix(values), torch.randn(SHAPE)
    exact = gradient(dense_svt, A.double(), tau, upstream.double())
    contenders = {
        "ours": lambda: gradient(bg.svt, A, tau, upstream),
        "dense": lambda: gradient(dense_svt, A, tau, upstream),
    }
    timed = race(contenders, repeats)
    errors = [f"{(found - exact).norm() / exact.norm():.1e}" for _, found in timed.values()]
    ours, dense = (seconds for seconds, _ in timed.values())
    return [name, milliseconds(ours), milliseconds(dense), f"{dense / ours:.1f}", *errors]


def warm_and_cold(drift: float, repeats: int) -> list[object]:
    """Each call sees the matrix moved on by ``drift`` of its Frobenius norm."""
    values, tau = SPECTRA["σᵢ = 1/i"]
    walk = [matrix(values)]
    for _ in range(2 * repeats):
        step = torch.randn(SHAPE)
        walk.append(walk[-1] + drift * walk[0].norm() / step.norm() * step)
    layer, warm_walk, cold_walk = SVT(tau), iter(walk), itertools.cycle(walk)
    contenders = {
        "warm": lambda: layer(next(warm_walk)),
        "cold": lambda: bg.svt(next(cold_walk), tau),
    }
    warm, cold = (seconds for seconds, _ in race(contenders, repeats).values())
    return [f"{drift:.0e}", milliseconds(warm), milliseconds(cold), f"{cold / warm:.2f}"]


def long_training(steps: int = 1000) -> list[list[object]]:
    """Fit a thresholded matrix to a low-rank target, by both routes from the same start."""
    target = torch.randn(400, 6) @ torch.randn(6, 300) / 300
    start, layer = target + 0.01 * torch.randn(400, 300), SVT(0.5, method="deflation")
    runs = []
    for shrink in (lambda A, tau: layer(A), dense_svt):
        weight = start.clone().requires_grad_()
        optimizer, log = torch.optim.SGD([weight], lr=2e-3), []
        for step in range(1, steps + 1):
            optimizer.zero_grad()
            loss = (shrink(weight, 0.5) - target).square().sum()
            loss.backward()
            optimizer.step()
            if step in (10, 100, steps // 2, steps):
                gc.collect()
                log.append((step, loss.item(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss))
        runs.append(log)
    return [
        [step, f"{loss:.6g}", f"{dense_loss:.6g}", f"{peak / 1024:.0f}"]
        for (step, loss, peak), (_, dense_loss, _) in zip(*runs, strict=True)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=9)
    repeats = parser.parse_args().repeats
    torch.manual_seed(0)
    print_machine("torch")
    # First, while the process's peak memory is still its own.
    print_table(["Step", "Loss", "Dense loss", "Peak memory, MB"], long_training())
    header = [
        "Spectrum",
        "`svt`, ms",
        "Dense, ms",
        "Dense ÷ ours",
        "Our gradient error",
        "Dense error",
    ]
    print_table(header, (forward_and_backward(name, repeats) for name in SPECTRA))
    header = ["Drift per call", "Warm, ms", "Cold, ms", "Cold ÷ warm"]
    print_table(header, (warm_and_cold(drift, 3 * repeats) for drift in (1e-4, 1e-3, 1e-2)))


if __name__ == "__main__":
    main()
