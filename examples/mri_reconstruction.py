"""Reconstruct a dynamic MRI series from undersampled Fourier data, by an unrolled L+S network.

Otazo, Candès and Sodickson (2015) split a series into a low-rank background L and a part S that is
sparse in temporal frequency. Each stage here is one step of their iteration, with L low in rank on
every 8×8 block. As in L+S-Net (Huang et al., 2021), it learns its threshold as a share of σ₁.

Each frame measures a few random lines of k-space. The other direction is fully sampled, so the
columns of the image are separate problems: a band of them is held out of the training.
"""

import argparse
import time

import torch
from mri_series import PATCH, add_arguments, chosen_series, relative_error
from torch import Tensor, nn

from blarank_gpu.torch import SVT

STAGES, FIRST_SHARE, NOISE = 8, 0.1, 0.02
# The lowest frequencies are always measured.
CENTRE_LINES = 4
TRAINING_COLUMNS = 4 * PATCH


class FullSVT(nn.Module):
    """The same layer as one would write it on `torch.linalg.svd`."""

    def __init__(self, rtol: float, learnable: bool) -> None:
        super().__init__()
        self.rtol_logit = nn.Parameter(torch.tensor(rtol).logit(), learnable)

    def forward(self, A: Tensor) -> Tensor:
        U, S, Vh = torch.linalg.svd(A, full_matrices=False)
        return (U * (S - self.rtol_logit.sigmoid() * S[..., :1]).relu()[..., None, :]) @ Vh


class LowRankPlusSparse(nn.Module):
    def __init__(self, layer: type[nn.Module]) -> None:
        super().__init__()
        self.low_rank = nn.ModuleList(
            layer(rtol=FIRST_SHARE, learnable=True) for _ in range(STAGES)
        )
        self.log_sparsity = nn.Parameter(torch.full((STAGES,), -2.0))
        self.step = nn.Parameter(torch.ones(STAGES))

    def forward(self, data: Tensor, mask: Tensor) -> Tensor:
        series = to_image(data)
        sparse = torch.zeros_like(series)
        for stage, shrink in enumerate(self.low_rank):
            # Moving the blocks from stage to stage hides their edges.
            low_rank = on_blocks(shrink, series - sparse, shift=3 * stage)
            spectrum = torch.fft.fft(series - low_rank, norm="ortho")
            spectrum = spectrum.sgn() * (spectrum.abs() - self.log_sparsity[stage].exp()).relu()
            sparse = torch.fft.ifft(spectrum, norm="ortho")
            series = low_rank + sparse
            series = series - self.step[stage] * to_image(mask * to_lines(series) - data)
        return series


def on_blocks(shrink: nn.Module, series: Tensor, shift: int) -> Tensor:
    """Threshold every block as a matrix of pixels by frames, in one batch."""
    height, _, frames = series.shape
    moved = series.roll((shift, shift), (0, 1))
    blocks = moved.reshape(height // PATCH, PATCH, -1, PATCH, frames).transpose(1, 2)
    blocks = shrink(blocks.flatten(2, 3)).reshape(blocks.shape)
    return blocks.transpose(1, 2).reshape(series.shape).roll((-shift, -shift), (0, 1))


def to_lines(series: Tensor) -> Tensor:
    return torch.fft.fft(series, dim=0, norm="ortho")


def to_image(lines: Tensor) -> Tensor:
    return torch.fft.ifft(lines, dim=0, norm="ortho")


def measure(
    series: Tensor, acceleration: float, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Return noisy lines of k-space, denser near its centre, and their mask."""
    height, _, frames = series.shape
    frequencies = torch.fft.fftfreq(height, 1 / height).abs()
    odds = torch.where(frequencies <= CENTRE_LINES / 2, 1e6, 1 / (1 + frequencies))
    count = max(1, round(height / acceleration))
    lines = torch.multinomial(odds.expand(frames, -1), count, generator=generator)
    mask = torch.zeros(frames, height).scatter(1, lines, 1).T[:, None, :].to(series.device)
    noise = torch.randn(series.shape, dtype=series.dtype, generator=generator).to(series.device)
    return mask * (to_lines(series) + NOISE * series.abs().mean() * noise), mask


def train(model: nn.Module, series: Tensor, steps: int, acceleration: float) -> float:
    """Return the median seconds of a step. Every model gets the same bands and masks."""
    generator, times = torch.Generator().manual_seed(0), []
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        first = int(torch.randint(series.shape[1], (), generator=generator))
        band = series.roll(-first, 1)[:, :TRAINING_COLUMNS]
        measured = measure(band, acceleration, generator)
        start = time.perf_counter()
        optimizer.zero_grad()
        (model(*measured) - band).abs().mean().backward()
        if not all(parameter.grad.isfinite().all() for parameter in model.parameters()):
            raise ArithmeticError("the gradient is not finite")
        optimizer.step()
        times.append(time.perf_counter() - start)
        schedule.step()
    return sorted(times)[steps // 2]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser)
    parser.add_argument(
        "--acceleration", type=float, default=5, help="1 in this many lines is measured"
    )
    parser.add_argument("--steps", type=int, default=150)
    arguments = parser.parse_args()
    if not arguments.acceleration >= 1 or arguments.steps < 1:
        parser.error("--acceleration and --steps must be at least 1")
    series = chosen_series(parser, arguments).to(torch.complex64)
    height, width = (side // PATCH * PATCH for side in series.shape[:2])
    if width < 2 * PATCH:
        parser.error(f"the series needs {2 * PATCH} columns or more, to hold some out")
    held = max(width // (4 * PATCH), 1) * PATCH
    held_out, training = series[:height, :width].roll(-width // 2, 1).tensor_split([held], dim=1)
    measured = measure(held_out, arguments.acceleration, torch.Generator().manual_seed(1))

    @torch.no_grad()
    def error(model: nn.Module) -> float:
        return float(relative_error(model(*measured), held_out))

    print(f"Held-out error of zero filling: {relative_error(to_image(measured[0]), held_out):.3f}")
    for name, layer in (("blarank_gpu.torch.SVT", SVT), ("torch.linalg.svd", FullSVT)):
        model = LowRankPlusSparse(layer).to(series.device)
        untrained = error(model)
        try:
            seconds = train(model, training, arguments.steps, arguments.acceleration)
        except (ArithmeticError, RuntimeError) as failure:
            print(f"{name}: the training failed: {failure}")
        else:
            print(
                f"{name}: from {untrained:.3f} to {error(model):.3f}, {1e3 * seconds:.0f} ms a step"
            )


if __name__ == "__main__":
    main()
