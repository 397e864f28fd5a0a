"""``blarank background``."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from itertools import islice
from pathlib import Path
from typing import Any

import click
import numpy as np

from .._api.robust import robust_pca
from .._arrays.contract import Host
from .._files.memory import require_memory
from . import console

# The frames, a float32 copy, and robust_pca's three arrays and factors at half of full rank.
_BYTES_PER_VALUE = 28
_LONG_WORK = 10**8
_SHEET_COLUMNS = 6
# A change of this many grey levels is shown as wholly foreground.
_FULL_CONTRAST = 40
Size = tuple[int, int | None]


def _size(context: click.Context, option: click.Parameter, text: str | None) -> Size | None:
    if text is None:
        return None
    match = re.fullmatch(r"([1-9]\d*)(?:[xX×]([1-9]\d*))?", text)
    if match is None:
        raise click.BadParameter("give a width such as 160, or a size such as 160x120")
    return int(match[1]), int(match[2]) if match[2] else None


@click.command()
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
    help="Higher leaves less in the foreground.",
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
    as_json: bool,
    **settings: Any,
) -> None:
    """Split a clip from a fixed camera into background and foreground.

    VIDEO is a video file or a folder of frames. This writes background.mp4, foreground.mp4 and
    contact-sheet.png.
    """
    from .._files.video import write_clip
    from .plots import save_contact_sheet

    output = output or Path(f"{video.resolve().stem}-separated")
    targets = [output / name for name in ("background.mp4", "foreground.mp4", "contact-sheet.png")]
    with (
        _folder(output),
        console.drafts(video, *targets) as (background_draft, foreground_draft, sheet_draft),
    ):
        with console.reading(video):
            frames, rate = _read_frames(video, resize, max_frames, grey)
        if frames.size > _LONG_WORK:
            console.notify(
                "a clip this large takes minutes; --resize, --max-frames or --grey cut that"
            )
        with console.progress_bar("Separating") as show:
            result = robust_pca(
                frames.reshape(len(frames), -1).astype(np.float32),
                **settings,
                progress=lambda record: show(
                    f"rank {record.rank}",
                    math.log(max(record.residual or 0, settings["tol"]), settings["tol"]),
                ),
            )

        def still(index: int) -> Host:
            return _as_rgb(result.low_rank[index].reshape(frames.shape[1:]))

        def moving(index: int) -> Host:
            change = np.abs(result.sparse[index].reshape(frames.shape[1:])).max(
                axis=2, keepdims=True
            )
            return _as_rgb(_cut_out(frames[index], change))

        with console.progress_bar("Writing"):
            write_clip(background_draft, map(still, range(len(frames))), rate)
            write_clip(foreground_draft, map(moving, range(len(frames))), rate)
            shown = np.linspace(0, len(frames) - 1, min(_SHEET_COLUMNS, len(frames))).astype(int)
            rows = {
                "Input": lambda index: _as_rgb(frames[index]),
                "Background": still,
                "Foreground": moving,
            }
            pictures = {name: [make(index) for index in shown] for name, make in rows.items()}
            save_contact_sheet(sheet_draft, (shown + 1).tolist(), pictures)

    count, height, width, _ = frames.shape
    if as_json:
        numbers = {
            name: getattr(result, name) for name in ("rank", "iterations", "residual", "converged")
        }
        console.print_json(
            {
                "frames": count,
                "width": width,
                "height": height,
                **numbers,
                "files": list(map(str, targets)),
            }
        )
    else:
        click.echo(
            f"{count} frames of {width}x{height}: rank {result.rank}"
            f" after {result.iterations} iterations"
        )
        click.echo(f"wrote {', '.join(map(str, targets))}")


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
    from .._files.video import open_clip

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
