"""Figures, drawn without a display."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._arrays.contract import Host
from .._results.low_rank import LowRank
from .files.sources import STANDARD_STREAM

_MOST_CURVES = 10


def check_plot_name(path: Path) -> None:
    if (
        path != STANDARD_STREAM
        and path.suffix.lower()[1:] not in FigureCanvasBase.get_supported_filetypes()
    ):
        raise ValueError(f"cannot draw {path}: end its name in .png, .svg or .pdf")


def save_spectrum(path: Path, result: LowRank) -> None:
    figure = Figure(figsize=(6, 4), layout="constrained")
    _draw_spectrum(figure.subplots(), result)
    figure.savefig(path, dpi=120)


def save_comparison(path: Path, panels: Sequence[tuple[str, Host]], result: LowRank) -> None:
    figure = Figure(figsize=(3.2 * (len(panels) + 1), 3.4), layout="constrained")
    *frames, last = figure.subplots(1, len(panels) + 1)
    for axes, (title, pixels) in zip(frames, panels, strict=True):
        axes.imshow(pixels)
        axes.set(title=title, xticks=[], yticks=[])
    _draw_spectrum(last, result)
    figure.savefig(path, dpi=100)


def save_contact_sheet(path: Path, numbers: Sequence[int], rows: dict[str, list[Host]]) -> None:
    height, width, _ = next(iter(rows.values()))[0].shape
    size = (2.2 * len(numbers) + 0.4, 2.2 * min(height / width, 3) * len(rows) + 0.5)
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(len(rows), len(numbers), squeeze=False)
    for line, (name, frames) in zip(grid, rows.items(), strict=True):
        line[0].set_ylabel(name)
        for axes, frame in zip(line, frames, strict=True):
            axes.imshow(frame)
            axes.set(xticks=[], yticks=[])
    for axes, number in zip(grid[0], numbers, strict=True):
        axes.set_title(f"frame {number}")
    figure.savefig(path, dpi=100)


def _draw_spectrum(axes: Any, result: LowRank) -> None:
    """Draw the kept values against θ; of a batch, the first few matrices."""
    thresholds, ranks = np.ravel(result.threshold), np.ravel(result.rank)
    spectra = result.S.reshape(len(ranks), result.S.shape[-1])
    for index in range(min(len(ranks), _MOST_CURVES)):
        values, colour = spectra[index, : ranks[index]], f"C{index}"
        axes.plot(np.arange(1, len(values) + 1), values, ".-", color=colour)
        label = f"θ = {thresholds[index]:.4g}, rank {ranks[index]}"
        axes.axhline(
            thresholds[index], color=colour if len(ranks) > 1 else "C3", ls="--", label=label
        )
    if (thresholds > 0).all():
        axes.set_yscale("log")
    axes.set(xlabel="Index", ylabel="Singular value")
    axes.xaxis.set_major_locator(MaxNLocator(nbins=6, integer=True))
    axes.legend()
