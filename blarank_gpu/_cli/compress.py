"""``blarank compress``, ``restore`` and ``demo``."""

import math
from pathlib import Path
from typing import Any

import click
import numpy as np

from .._api.decompositions import svd
from .._files.images import Picture, is_picture_name, read_picture, write_picture
from .._files.picture_factors import as_matrix, as_picture, read_factors, rounded, write_factors
from .._results.low_rank import LowRank
from . import console

_DEFAULT_RTOL = 0.01


@click.command()
@click.argument("image", type=console.EXISTING_FILE)
@console.rule_options
@console.compute_options
@click.option(
    "-o", "--output", type=console.NEW_FILE, help="The factors.  [default: NAME.lowrank.npz]"
)
@click.option(
    "--restored", type=console.NEW_FILE, help="The picture.  [default: beside the factors]"
)
@console.json_option
def compress(
    image: Path, output: Path | None, restored: Path | None, as_json: bool, **settings: Any
) -> None:
    """Store a picture as low-rank factors, and show what they restore.

    Without a stopping rule, --rtol is 0.01.
    """
    if not console.has_rule(settings):
        settings["rtol"] = _DEFAULT_RTOL
    if output and is_picture_name(output) and restored is None:
        output, restored = output.with_suffix(".npz"), output
    output = output or Path(f"{image.stem}.lowrank.npz")
    restored = restored or output.with_name(f"{output.stem.removesuffix('.lowrank')}.restored.png")
    _check_picture_name(restored)
    with console.drafts(image, output, restored) as (output_draft, restored_draft):
        with console.reading(image):
            picture = read_picture(image, console.notify)
        result, approximation = _approximate(picture, settings)
        write_factors(output_draft, result, picture)
        write_picture(restored_draft, approximation, console.notify)

    report = _measure(picture, result, approximation)
    stored, original = output.stat().st_size, image.stat().st_size
    if as_json:
        files = {
            "factors": str(output),
            "restored": str(restored),
            "bytes": stored,
            "original_bytes": original,
        }
        console.print_json(report | files)
    else:
        click.echo(_as_text(report))
        click.echo(
            f"wrote {output} ({stored:,} bytes; the original file has {original:,}) and {restored}"
        )


@click.command()
@click.argument("factors", type=console.EXISTING_FILE)
@click.option("-o", "--output", type=console.NEW_FILE, help="[default: NAME.restored.png]")
def restore(factors: Path, output: Path | None) -> None:
    """Turn the factors from `compress` back into a picture."""
    output = output or Path(f"{factors.stem.removesuffix('.lowrank')}.restored.png")
    _check_picture_name(output)
    with console.drafts(factors, output) as (draft,):
        write_picture(draft, read_factors(factors), console.notify)
    click.echo(f"wrote {output}")


@click.command()
@click.option("-o", "--output", type=console.NEW_FILE, default="blarank-demo.png")
@console.compute_options
def demo(output: Path, **settings: Any) -> None:
    """Compress a photograph at two thresholds, and draw the outcome."""
    from skimage.data import astronaut

    from .plots import check_plot_name, save_comparison

    check_plot_name(output)
    picture = Picture(astronaut(), alpha=None)
    panels = [("Original (NASA, public domain)", picture.colours)]
    with console.drafts(None, output) as (draft,):
        for rtol in (0.02, 0.005):
            result, approximation = _approximate(picture, settings | {"rtol": rtol})
            click.echo(f"rtol {rtol}: {_as_text(_measure(picture, result, approximation))}")
            panels.append((f"rtol={rtol}: rank {result.rank}", approximation.colours))
        save_comparison(draft, panels, result)
    click.echo(f"wrote {output}")


def _check_picture_name(path: Path) -> None:
    if not is_picture_name(path):
        raise click.UsageError(f"cannot write a picture named {path}: end its name in .png or .jpg")


def _approximate(picture: Picture, settings: dict[str, Any]) -> tuple[LowRank, Picture]:
    with console.svd_progress() as progress:
        result = rounded(svd(as_matrix(picture), **settings, progress=progress))
    return result, as_picture(result, picture)


def _measure(picture: Picture, result: LowRank, approximation: Picture) -> dict[str, Any]:
    pixels = picture.colours.astype(np.float64)
    difference = float(np.linalg.norm(approximation.colours - pixels))
    peak = np.iinfo(picture.colours.dtype).max * math.sqrt(pixels.size)
    return {
        "rank": result.rank,
        "threshold": result.threshold,
        "error_bound": result.error_bound,
        "energy": result.energy,
        "noise": result.noise,
        "relative_error": difference / (float(np.linalg.norm(pixels)) or 1),
        "psnr": 20 * math.log10(peak / difference) if difference else None,
        # Numbers before and after, as the literature counts it. The files' sizes differ from that.
        "compression_ratio": pixels.size / max(1, sum(factor.size for factor in result)),
    }


def _as_text(report: dict[str, Any]) -> str:
    quality = "exact" if report["psnr"] is None else f"PSNR {report['psnr']:.1f} dB"
    return (
        f"rank {report['rank']}, error {report['relative_error']:.1%} ({quality},"
        f" spectral norm at most {report['error_bound']:.5g}),"
        f" compression ratio {report['compression_ratio']:.1f}"
    )
