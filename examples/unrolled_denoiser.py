"""Restore noisy, incomplete low-rank matrices by unrolled proximal steps with learnt thresholds."""

import argparse

import torch
from torch import Tensor, nn

from blarank_gpu.torch import SVT

SHAPE, MOST_RANK, NOISE, SHARE_SEEN = (40, 30), 4, 0.3, 0.7


class Denoiser(nn.Module):
    """Each stage moves towards the entries that were seen, then thresholds the singular values."""

    def __init__(self, stages: int = 4) -> None:
        super().__init__()
        self.thresholds = nn.ModuleList(SVT(1.0, learnable=True) for _ in range(stages))
        self.step_sizes = nn.Parameter(torch.ones(stages))

    def forward(self, noisy: Tensor, seen: Tensor) -> Tensor:
        estimate = torch.zeros_like(noisy)
        for threshold, step_size in zip(self.thresholds, self.step_sizes, strict=True):
            estimate = threshold(estimate + step_size * seen * (noisy - estimate))
        return estimate


def draw(size: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return clean matrices of mixed ranks, their noisy forms, and which entries were seen."""
    m, n = SHAPE
    in_use = torch.arange(MOST_RANK) <= torch.randint(MOST_RANK, (size, 1, 1))
    clean = (torch.randn(size, m, MOST_RANK) * in_use) @ torch.randn(size, MOST_RANK, n)
    return clean, clean + NOISE * torch.randn_like(clean), torch.rand_like(clean) < SHARE_SEEN


def relative_error(model: Denoiser, clean: Tensor, noisy: Tensor, seen: Tensor) -> Tensor:
    error: Tensor = (model(noisy, seen) - clean).norm() / clean.norm()
    return error


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200)
    steps = parser.parse_args().steps
    torch.manual_seed(0)
    model, held_out = Denoiser(), draw(200)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.2)
    for step in range(steps + 1):
        if step % 50 == 0 or step == steps:
            with torch.no_grad():
                error = relative_error(model, *held_out)
            taus = ", ".join(f"{tau.abs().item():.2f}" for tau in model.thresholds.parameters())
            print(f"step {step}: held-out error {error:.3f}, thresholds {taus}")
        optimizer.zero_grad()
        relative_error(model, *draw(16)).backward()
        optimizer.step()


if __name__ == "__main__":
    main()
