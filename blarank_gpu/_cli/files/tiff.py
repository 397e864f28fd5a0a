"""TIFF pictures, in any layout and depth. Pillow misreads many beyond eight bits."""

import io
import logging
import math
import struct
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from ..._arrays.contract import Host
from .missing import require_unmarked

_GREY = (tifffile.PHOTOMETRIC.MINISBLACK, tifffile.PHOTOMETRIC.MINISWHITE)
_RAW = (tifffile.PHOTOMETRIC.CFA, tifffile.PHOTOMETRIC.LINEAR_RAW)
_ALPHA = (tifffile.EXTRASAMPLE.ASSOCALPHA, tifffile.EXTRASAMPLE.UNASSALPHA)
_NO_DATA_TAG = 42113
# GDAL takes floats this close, relatively, for the no-data value.
_NO_DATA_RTOL = 4 * float(np.finfo(np.float32).eps)
# The largest floats are written with as few as two digits, and no data comes near them.
_LARGEST_FLOATS, _LARGEST_RTOL = [float(np.finfo(x).max) for x in ("f4", "f8")], 0.06

# tifffile complains of usual no-data values, such as the lowest float32. The tag is read here.
logging.getLogger("tifffile").addFilter(lambda record: "GDAL_NODATA" not in record.getMessage())


class Tiff(NamedTuple):
    content: Host | bytes
    """The first frame's pixels, with any alpha last.

    For a palette or another colour space it is a file that starts with that frame, for Pillow.
    """
    orientation: int
    """The turn that is still to be made. Pillow makes the one that its file names."""
    profile: bytes | None
    frames: int


def read_tiff(path: Path) -> Tiff:
    with tifffile.TiffFile(path) as file:
        pages = _full_size_pages(file)
        page = pages[0]
        if page.photometric in _RAW:
            raise ValueError("it is a camera's raw picture, which is not read: export it as TIFF")

        def tag(code: int | str) -> Any:
            """A thumbnail that comes first may hold the tags of the picture."""
            return page.tags.valueof(code, file.pages.first.tags.valueof(code))

        no_data = _as_number(tag(_NO_DATA_TAG))
        orientation = int(tag("Orientation") or 1)
        content: Host | bytes
        if page.photometric in (*_GREY, tifffile.PHOTOMETRIC.RGB):
            content = _as_pixels(_first_frame(page, no_data), page)
        else:
            content = _starting_with(page, path, no_data)
            if page.imagedepth == 1 and "Orientation" in page.tags:
                orientation = 1
        frames = max(sum(x.keyframe.imagedepth for x in pages), _frames_in_one_directory(file))
        return Tiff(content, orientation, tag("InterColorProfile"), frames)


def _full_size_pages(file: Any) -> list[Any]:
    """Leave out masks, thumbnails and overviews. A thumbnail's picture may be in its SubIFDs."""
    pages = []
    # Damage further on does not spoil the first frame.
    with suppress(tifffile.TiffFileError, struct.error):
        # Reading every directory of a long stack would take seconds.
        if file.is_uniform:
            return [file.pages.first] * len(file.pages)
        for page in file.pages:
            inner = (page.pages or ()) if page.subifds else ()
            largest = max(
                [page, *inner], key=lambda x: x.keyframe.imagewidth * x.keyframe.imagelength
            )
            if not (largest.keyframe.is_reduced or largest.keyframe.is_mask):
                pages.append(largest)
    return pages or [file.pages.first]


def _frames_in_one_directory(file: Any) -> int:
    """ImageJ, MetaMorph and tifffile may describe one frame, and store the others behind it."""
    if len(file.pages) > 1 or not (file.is_imagej or file.is_stk or file.is_shaped):
        return 1
    series = file.series[0]
    stated = (file.imagej_metadata or {}).get("images", 1)
    return int(max(stated, math.prod(series.shape) // max(series.keyframe.size, 1)))


def _as_number(text: Any) -> float | None:
    try:
        return float(str(text).replace(",", "."))
    except ValueError:
        return None


def _first_frame(page: Any, no_data: float | None) -> Host:
    """Return the stored samples, of shape (height, width, channels)."""
    if no_data is not None:
        # Tiles that the file leaves out are filled with this, and tifffile drops some usual values.
        with np.errstate(all="ignore"):
            fill = np.array(no_data).astype(page.dtype)
        page.nodata = fill.item() if page.dtype.kind == "f" or fill == no_data else 0
    # Channels lie either in planes or side by side.
    samples: Host = np.concatenate(list(page.asarray().reshape(page.shaped)[:, 0]), axis=2)
    if no_data is not None:
        has_alpha = any(x in _ALPHA for x in page.extrasamples[-1:])
        colours = samples[..., : -1 if has_alpha else None]
        require_unmarked(colours, [no_data, *_near(colours, no_data)], "marked by its no-data tag")
    return samples


def _near(samples: Host, no_data: float) -> list[float]:
    """Return a stored float, if there is one, that the tag gives with too few digits."""
    if samples.dtype.kind != "f":
        return []
    largest = float(np.finfo(samples.dtype).max)
    mark = float(np.clip(no_data, -largest, largest))
    is_extreme = any(math.isclose(abs(mark), x, rel_tol=_LARGEST_RTOL) for x in _LARGEST_FLOATS)
    reach = abs(mark) * (_LARGEST_RTOL if is_extreme else _NO_DATA_RTOL)
    with np.errstate(over="ignore"):
        return list(samples[np.abs(samples - mark) <= reach][:1])


def _starting_with(page: Any, path: Path, no_data: float | None) -> bytes:
    """Pillow knows neither SubIFDs, volumes nor the no-data tag."""
    if no_data is not None or page.imagedepth > 1:
        samples = _first_frame(page, no_data)
    if page.imagedepth > 1:
        flat = io.BytesIO()
        options = {"photometric": page.photometric, "colormap": page.colormap}
        tifffile.imwrite(flat, samples[..., 0] if samples.shape[2] == 1 else samples, **options)
        return flat.getvalue()
    # The header ends with the offset of the first directory, which is as long as all before it.
    data, size = path.read_bytes(), page.parent.tiff.offsetsize
    offset = int(page.offset).to_bytes(size, "little" if data.startswith(b"II") else "big")
    return data[:size] + offset + data[2 * size :]


def _as_pixels(pixels: Host, page: Any) -> Host:
    # Three bands without a name are mostly red, green and blue.
    colours = 1 if page.photometric in _GREY and pixels.shape[2] != 3 else 3
    has_alpha = pixels.shape[2] > colours and any(x in _ALPHA for x in page.extrasamples[:1])
    if pixels.shape[2] > colours + has_alpha + (colours == 3):
        raise ValueError(f"it has {pixels.shape[2]} channels, and a picture is grey or RGB")
    pixels = _in_full_range(pixels[..., : colours + has_alpha], page.bitspersample)
    if pixels.dtype.kind == "u":
        white = np.iinfo(pixels.dtype).max
        if has_alpha and page.extrasamples[0] == tifffile.EXTRASAMPLE.ASSOCALPHA:
            straight = pixels[..., :-1] * (white / np.maximum(pixels[..., -1:], 1))
            pixels[..., :-1] = np.rint(straight).clip(0, white)
        if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
            pixels[..., :colours] = white - pixels[..., :colours]
    return pixels


def write_tiff(path: Path, pixels: Host, profile: bytes | None) -> None:
    channels = pixels.shape[2]
    tifffile.imwrite(
        path,
        pixels[..., 0] if channels == 1 else pixels,
        photometric="rgb" if channels > 2 else "minisblack",
        planarconfig="contig" if channels > 1 else None,
        extrasamples=["unassalpha"] if channels % 2 == 0 else None,
        iccprofile=profile,
    )


def _in_full_range(pixels: Host, bits: int) -> Host:
    if pixels.dtype.kind not in "bu" or bits in (8, 16) or bits > 16:
        return pixels
    dtype = np.uint8 if bits < 8 else np.uint16
    stretched: Host = np.rint(pixels * (np.iinfo(dtype).max / (2**bits - 1))).astype(dtype)
    return stretched
