"""``blarank compress``, ``restore`` and ``demo``."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np

from .._api.decompositions import svd
from .._results.low_rank import LowRank
from . import console, outputs
from .files.sources import STANDARD_STREAM, scratch_file

if TYPE_CHECKING:
    from .files.images import Picture

_DEFAULT_RTOL = 0.01
_EXAMPLES = """\b
Examples:
  blarank compress photo.jpg --rtol 0.02
  blarank restore photo.lowrank.npz -o again.png
"""


@click.command(short_help="Store a picture as low-rank factors.", epilog=_EXAMPLES)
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
    from .files.images import read_picture, write_picture
    from .files.picture_factors import write_factors

    if not console.has_rule(settings):
        settings["rtol"] = _DEFAULT_RTOL
    if output and _can_draw(output) and restored is None:
        output, restored = outputs.derived(output.with_suffix(".npz")), output
    outputs.check_result_name(output)
    output = output or outputs.derived(Path(f"{outputs.stem_of(image)}.lowrank.npz"))
    if restored is None and output != STANDARD_STREAM:
        restored = outputs.derived(output.with_name(_restored_name(output.stem)))
    _check_picture_name(restored)
    with outputs.drafts(image, output, restored) as (output_draft, restored_draft):
        with console.reading(image) as path:
            picture, original = read_picture(path, console.notify), path.stat().st_size
        _check_picture_name(restored, picture)
        result, approximation = _approximate(picture, settings)
        write_factors(output_draft, result, picture)
        stored = output_draft.stat().st_size
        if restored:
            write_picture(restored_draft, approximation, console.notify)

    report = _measure(picture, result, approximation)
    if as_json:
        files = {
            "factors": str(output),
            "restored": restored and str(restored),
            "bytes": stored,
            "original_bytes": original,
        }
        console.print_json(report | files)
    else:
        console.echo(_as_text(report))
        sizes = f"({stored:,} bytes; the original file has {original:,})"
        console.echo(f"wrote {output} {sizes}" + (f" and {restored}" if restored else ""))


@click.command(short_help="Turn those factors back into a picture.", epilog=_EXAMPLES)
@click.argument("factors", type=console.EXISTING_FILE)
@click.option("-o", "--output", type=console.NEW_FILE, help="[default: NAME.restored.png]")
def restore(factors: Path, output: Path | None) -> None:
    """Turn the factors from `compress` back into a picture."""
    from .files.images import write_picture
    from .files.picture_factors import read_factors

    output = output or outputs.derived(Path(_restored_name(outputs.stem_of(factors))))
    _check_picture_name(output)
    with outputs.drafts(factors, output) as (draft,):
        with console.reading(factors) as path:
            picture = read_factors(path)
        _check_picture_name(output, picture)
        write_picture(draft, picture, console.notify)
    console.echo(f"wrote {output}")


@click.command(
    short_help="Compress a photograph, and draw the outcome.",
    epilog="Example: blarank demo -o demo.png",
)
@click.option("-o", "--output", type=console.NEW_FILE, help="[default: blarank-demo.png]")
@console.compute_options
def demo(output: Path | None, **settings: Any) -> None:
    """Compress a photograph at two thresholds, and draw the outcome."""
    from skimage.data import astronaut

    from .files.images import Picture
    from .plots import check_plot_name, save_comparison

    output = output or outputs.derived(Path("blarank-demo.png"))
    check_plot_name(output)
    picture = Picture(astronaut(), alpha=None)
    panels = [("Original (NASA, public domain)", picture.colours)]
    with outputs.drafts(None, output) as (draft,):
        for rtol in (0.02, 0.005):
            result, approximation = _approximate(picture, settings | {"rtol": rtol})
            console.echo(f"rtol {rtol}: {_as_text(_measure(picture, result, approximation))}")
            panels.append((f"rtol={rtol}: rank {result.rank}", approximation.colours))
        save_comparison(draft, panels, result)
    console.echo(f"wrote {output}")


def _restored_name(stem: str) -> str:
    return f"{stem.removesuffix('.lowrank')}.restored.png"


def _check_picture_name(path: Path | None, picture: Picture | None = None) -> None:
    if path and path != STANDARD_STREAM and not _can_draw(path, picture):
        which = "this picture as" if picture else "a picture named"
        raise click.UsageError(f"cannot write {which} {path}: end its name in .png, .tif or .jpg")


def _can_draw(path: Path, picture: Picture | None = None) -> bool:
    """Try a corner of the picture, or a blank one: Pillow lists formats that it cannot write."""
    from .files.images import Picture, is_picture_name, write_picture

    if picture is None:
        blanks = (Picture(np.zeros((1, 1, channels), np.uint8), None) for channels in (3, 1))
        return any(_can_draw(path, blank) for blank in blanks)
    # Under any Netpbm suffix, Pillow writes whichever of those formats suits the pixels.
    suffix, is_colour = path.suffix.lower(), picture.colours.shape[2] > 1
    if not is_picture_name(path) or suffix in (".pbm", ".pfm") or (suffix == ".pgm" and is_colour):
        return False
    alpha = None if picture.alpha is None else picture.alpha[:1, :1]
    with scratch_file(suffix) as trial:
        try:
            write_picture(trial, Picture(picture.colours[:1, :1], alpha), lambda note: None)
        except (OSError, ValueError):
            return False
    return True


def _approximate(picture: Picture, settings: dict[str, Any]) -> tuple[LowRank, Picture]:
    from .files.picture_factors import as_matrix, as_picture, rounded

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
