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

from ..._arrays.contract import Host
from . import Notify
from .images import is_picture_name, read_picture

_DEFAULT_RATE = Fraction(25)
# A stated duration is only roughly right, so a clip that reaches this share of it counts as whole.
_LEAST_SHARE = 0.9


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
        length = stream.frames or round(_picture_seconds(container, stream) * rate)
        yield Clip(_decoded(container, stream, length), length or None, rate)


def _picture_seconds(container: Any, stream: Any) -> float:
    """Return 0 if only the duration of the whole file is known, which may be that of its sound."""
    whole = float((container.duration or 0) / av.time_base)
    if len(container.streams) == 1:
        return whole
    # Matroska keeps the duration of a stream in a tag, and ASF gives every stream the file's.
    tag = stream.metadata.get("DURATION") or stream.metadata.get("DURATION-eng", "")
    if clock := re.fullmatch(r"(\d+):(\d+):(\d+\.?\d*)", tag):
        return min(whole, 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3]))
    return 0 if container.format.name == "asf" else float((stream.duration or 0) * stream.time_base)


def _decoded(container: Any, stream: Any, length: int) -> Iterator[Image.Image]:
    count, latest, is_damaged = 0, 0.0, False
    ends = {stream.index: 0.0}
    try:
        for packet in container.demux():
            index = packet.stream.index
            if packet.pts is not None:
                end = float((packet.pts + (packet.duration or 0)) * packet.time_base)
                ends[index] = max(ends.get(index, 0), end)
            if index != stream.index:
                continue
            for frame in packet.decode():
                count, latest = count + 1, max(latest, frame.time or 0)
                image = Image.fromarray(frame.to_ndarray(format="rgb24"))
                yield image.rotate(frame.rotation, expand=True)
    except av.FFmpegError:
        if not count:
            raise
        is_damaged = True
    # A file may count frames that repeat the last one, and which no decoder hands out.
    reached = max(count, round(latest * (stream.average_rate or 0)) + 1)
    rate = stream.average_rate or _DEFAULT_RATE
    if stream.frames:
        # An MP4 that was trimmed without encoding counts the frames that it hides, but its
        # duration does not.
        is_mp4 = "mp4" in container.format.name and stream.duration
        shown = round(stream.duration * stream.time_base * rate) if is_mp4 else length
        is_short = reached < min(length, shown)
    else:
        picture, longest = (
            max(reached, round(x * rate)) for x in (ends[stream.index], max(ends.values()))
        )
        # The file's duration is that of its longest stream, which may be the sound.
        whole = (container.duration or 0) / av.time_base * rate
        is_short = picture < int(_LEAST_SHARE * length) or longest < int(_LEAST_SHARE * whole)
    if is_damaged or is_short:
        claim = f" of {length}" if length > count else ""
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
