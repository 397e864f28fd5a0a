"""Clips, from a video file or a folder of frames."""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np
from PIL import Image

from .._arrays.contract import Host
from . import Notify
from .images import is_picture_name, read_picture

_DEFAULT_RATE = Fraction(25)


@dataclass(frozen=True)
class Clip:
    frames: Iterator[Image.Image]
    """Upright RGB frames, decoded on demand."""
    length: int | None
    """The number of frames that the file claims, if any."""
    rate: Fraction


@contextmanager
def open_clip(path: Path, notify: Notify) -> Iterator[Clip]:
    if path.is_dir():
        files = _frame_files(path, notify)
        yield Clip((_read_frame(file, notify) for file in files), len(files), _DEFAULT_RATE)
        return
    # An open file, unlike a name, cannot be taken for a URL.
    with path.open("rb") as file, av.open(file, "r") as container:
        if not container.streams.video:
            raise ValueError("it has no video stream")
        stream = container.streams.video[0]
        rate = Fraction(stream.average_rate or _DEFAULT_RATE).limit_denominator(1001)
        length = stream.frames or round((container.duration or 0) / av.time_base * rate)
        # A length from the duration is only roughly right.
        frames = _decoded(container, stream, length if stream.frames else int(0.9 * length))
        yield Clip(frames, length or None, rate)


def _decoded(container: Any, stream: Any, promised: int) -> Iterator[Image.Image]:
    count, latest, is_damaged = 0, 0.0, False
    try:
        for frame in container.decode(stream):
            count, latest = count + 1, max(latest, frame.time or 0)
            image = Image.fromarray(frame.to_ndarray(format="rgb24"))
            yield image.rotate(frame.rotation, expand=True)
    except av.FFmpegError:
        if not count:
            raise
        is_damaged = True
    # A file may count frames that repeat the last one, and which no decoder hands out.
    reached = max(count, round(latest * (stream.average_rate or 0)) + 1)
    if is_damaged or reached < promised:
        claim = f" of {promised}" if promised > count else ""
        message = f"the clip is cut off or damaged: only {count}{claim} frames could be read"
        warnings.warn(message, stacklevel=1)


def write_clip(path: Path, frames: Iterable[Host], rate: Fraction) -> None:
    """Write uint8 RGB frames as an H.264 MP4, which common players open."""
    with av.open(str(path), "w", format="mp4") as container:
        stream = container.add_stream("libx264", rate=rate, options={"crf": "16"})
        for index, frame in enumerate(frames):
            # This pixel format needs even sides.
            padding = ((0, frame.shape[0] % 2), (0, frame.shape[1] % 2), (0, 0))
            even = np.ascontiguousarray(np.pad(frame, padding, mode="edge"))
            if index == 0:
                stream.height, stream.width, stream.pix_fmt = *even.shape[:2], "yuv420p"
            container.mux(stream.encode(av.VideoFrame.from_ndarray(even, format="rgb24")))
        container.mux(stream.encode(None))


def _frame_files(folder: Path, notify: Notify) -> list[Path]:
    files = [path for path in folder.iterdir() if path.is_file() and not path.name.startswith(".")]
    pictures = [path for path in files if is_picture_name(path) and path.suffix.lower() != ".pdf"]
    if not pictures:
        raise ValueError("the folder holds no pictures")
    if len(pictures) < len(files):
        notify(f"skipped {len(files) - len(pictures)} file(s) that are not pictures")

    def natural_order(path: Path) -> list[int | str]:
        """frame2 comes before frame10."""
        return [int(p) if i % 2 else p for i, p in enumerate(re.split(r"(\d+)", path.name))]

    return sorted(pictures, key=natural_order)


def _read_frame(path: Path, notify: Notify) -> Image.Image:
    try:
        colours = read_picture(path, notify).colours
    except (OSError, ValueError) as error:
        raise ValueError(f"{path.name}: {error}") from error
    if colours.dtype == np.uint16:
        colours = np.rint(colours / 257).astype(np.uint8)
    return Image.fromarray(np.ascontiguousarray(np.broadcast_to(colours, (*colours.shape[:2], 3))))
