"""``blarank background``."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from itertools import islice
from pathlib import Path
from typing import Any

import click
import numpy as np

from .._api.robust import RobustPCAResult
from .._arrays.contract import Host
from .._results.reporting import Progress
from . import console, outputs
from .foreground import CONTRAST, busiest, default_weight, foreground_mask, separate

# The frames, a float32 copy, its mask, and robust_pca's four arrays and thin factors.
_BYTES_PER_VALUE = 32
_LONG_WORK = 10**8
_SHEET_COLUMNS = 6
_FILES = ("background.mp4", "foreground.mp4", "contact-sheet.png", "mask.mp4")
# A change of this many grey levels is shown as wholly foreground.
_FULL_CONTRAST = 40
_EXAMPLES = """\b
Examples:
  blarank background traffic.mp4 --resize 160 --max-frames 400
  blarank background frames/ --grey -o separated
"""
Size = tuple[int, int | None]


def _size(context: click.Context, option: click.Parameter, text: str | None) -> Size | None:
    if text is None:
        return None
    match = re.fullmatch(r"([1-9]\d*)(?:[xX×]([1-9]\d*))?", text)
    if match is None:
        raise click.BadParameter("give a width such as 160, or a size such as 160x120")
    return int(match[1]), int(match[2]) if match[2] else None


@click.command(short_help="Split a clip into background and foreground.", epilog=_EXAMPLES)
@click.argument("video", type=console.EXISTING)
@click.option(
    "-o",
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    help="A folder.  [default: NAME-separated]",
)
@click.option(
    "--resize", metavar="W[xH]", callback=_size, help="Scale the frames to this width or size."
)
@click.option("--max-frames", type=click.IntRange(2), help="Use only this many frames.")
@click.option("--grey", "--gray", is_flag=True, help="Drop the colour, for a third of the work.")
@click.option(
    "--weight",
    type=click.FloatRange(0, min_open=True),
    help="What the foreground costs: higher leaves more in the background. Try half or twice the"
    " default, which is printed.  [default: w/sqrt(pixels x channels), where w ="
    " min(1, 1.75/frames^0.25); 0.0034 for 200 grey frames of 160x120]",
)
@click.option(
    "--contrast",
    type=click.FloatRange(0, 255),
    default=CONTRAST,
    help="The change, out of 255, from which a pixel is in the mask.",
)
@click.option(
    "--tol",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=1e-3,
    help="The residual at which to stop.",
)
@console.compute_options
@console.json_option
def background(
    video: Path,
    output: Path | None,
    resize: Size | None,
    max_frames: int | None,
    grey: bool,
    weight: float | None,
    contrast: float,
    as_json: bool,
    **settings: Any,
) -> None:
    """Split a clip from a fixed camera into background and foreground.

    VIDEO is a video file or a folder of frames. This writes background.mp4, foreground.mp4,
    mask.mp4 and contact-sheet.png.
    """
    if output:
        outputs.check_folder_name(output)
    output = output or Path(f"{outputs.stem_of(video)}-separated")
    if video.is_dir() and output.resolve().is_dir() and output.resolve().samefile(video):
        raise click.UsageError(
            f"cannot write into {output}: the contact sheet would become one of the input frames;"
            " give -o another folder"
        )
    targets = [outputs.derived(output / name) for name in _FILES]
    with _folder(output), outputs.drafts(video, *targets) as drafts:
        with console.reading(video) as path:
            frames, rate = _read_frames(path, resize, max_frames, grey)
        weight = weight or default_weight(len(frames), frames[0].size)
        result = _separate(frames, weight=weight, **settings)
        with console.progress_bar("Writing"):
            _write(drafts, frames, rate, result, contrast)

    count, height, width, _ = frames.shape
    if as_json:
        names = ("rank", "iterations", "residual", "converged")
        sizes = {"frames": count, "width": width, "height": height, "weight": weight}
        numbers = {name: getattr(result, name) for name in names}
        console.print_json(sizes | numbers | {"files": list(map(str, targets))})
    else:
        console.echo(
            f"{count} frames of {width}x{height}: rank {result.rank}"
            f" after {result.iterations} iterations, at weight {weight:.2g}"
        )
        console.echo(f"wrote {', '.join(map(str, targets))}")


def _separate(frames: Host, **settings: Any) -> RobustPCAResult:
    if frames.size > _LONG_WORK:
        console.notify("a clip this large takes minutes; --resize, --max-frames or --grey cut that")
    tol = settings["tol"]
    with console.progress_bar("Separating") as show:

        def report(record: Progress) -> None:
            show(f"rank {record.rank}", math.log(max(record.residual or 0, tol), tol))

        return separate(frames, **settings, progress=report)


def _write(
    drafts: list[Path], frames: Host, rate: Fraction, result: RobustPCAResult, contrast: float
) -> None:
    """Write the `_FILES`."""
    from .files.video import write_clip
    from .plots import save_contact_sheet

    def change(index: int) -> Host:
        largest: Host = np.abs(frames[index] - views["Background"](index)).max(axis=2)
        return largest

    views: dict[str, Callable[[int], Host]] = {
        "Input": lambda index: frames[index],
        "Background": lambda index: result.low_rank[index].reshape(frames.shape[1:]),
        "Foreground": lambda index: _cut_out(frames[index], change(index)[:, :, None]),
        "Mask": lambda index: 255 * masks[index, :, :, None],
    }
    masks = np.stack([foreground_mask(change(index), contrast) for index in range(len(frames))])
    background, foreground, sheet, mask = drafts
    for draft, name in ((background, "Background"), (foreground, "Foreground"), (mask, "Mask")):
        write_clip(draft, (_as_rgb(views[name](index)) for index in range(len(frames))), rate)
    shown = busiest(masks.sum(axis=(1, 2)), _SHEET_COLUMNS)
    pictures = {name: [_as_rgb(view(index)) for index in shown] for name, view in views.items()}
    save_contact_sheet(sheet, [index + 1 for index in shown], pictures)


@contextmanager
def _folder(path: Path) -> Iterator[None]:
    """Make the folder, and take it away again if it is new and the work fails."""
    is_new = not path.exists()
    path.mkdir(parents=True, exist_ok=True)
    try:
        yield
    except BaseException:
        if is_new:
            with suppress(OSError):
                path.rmdir()
        raise


def _read_frames(
    video: Path, resize: Size | None, limit: int | None, grey: bool
) -> tuple[Host, Fraction]:
    """Return uint8 frames of shape (count, height, width, 1 or 3), and their rate."""
    from .files.memory import require_memory
    from .files.video import open_clip

    frames: list[Host] = []
    with open_clip(video, console.notify) as clip, console.progress_bar("Reading") as show:
        expected = min(clip.length or 0, limit or math.inf)
        for image in islice(clip.frames, limit):
            if resize:
                width, height = resize
                image = image.resize(
                    (width, height or max(1, round(image.height * width / image.width)))
                )
            frame = np.atleast_3d(np.asarray(image.convert("L") if grey else image))
            if frames and frame.shape != frames[0].shape:
                raise ValueError(
                    f"frame {len(frames) + 1} differs in size from the first; pass --resize WxH"
                )
            # A file's own count may be missing or wrong, so the check is repeated beyond it.
            if not frames or len(frames) >= expected:
                count = max(expected, len(frames) + 1)
                what = f"separating {count} frames of {image.width}x{image.height}"
                require_memory(
                    count * frame.size * _BYTES_PER_VALUE,
                    what,
                    "; use --resize, --max-frames or --grey",
                )
            frames.append(frame)
            show(f"frame {len(frames)}", len(frames) / expected if expected else None)
    if len(frames) < 2:
        raise ValueError("it takes at least two frames to tell what moves")
    is_grey = all((frame == frame[..., :1]).all() for frame in frames)
    return np.stack([frame[..., :1] if is_grey else frame for frame in frames]), clip.rate


def _cut_out(frame: Host, change: Host) -> Host:
    """Show the frame on white where it departs from the background. Squaring hides the noise."""
    opacity = np.minimum(change / _FULL_CONTRAST, 1) ** 2
    shown: Host = opacity * frame + (1 - opacity) * 255
    return shown


def _as_rgb(values: Host) -> Host:
    return np.broadcast_to(np.rint(values).clip(0, 255).astype(np.uint8), (*values.shape[:2], 3))
