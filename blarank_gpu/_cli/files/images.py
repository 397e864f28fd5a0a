"""Pictures as arrays: upright, in their own depth, with transparency apart."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import Image, UnidentifiedImageError

from ..._arrays.contract import Host
from . import Notify
from .sources import first_bytes
from .tiff import read_tiff, write_tiff

# For each EXIF orientation: whether to transpose, and then the axes to reverse.
_ORIENTATIONS = {
    2: (False, (1,)),
    3: (False, (0, 1)),
    4: (False, (0,)),
    5: (True, ()),
    6: (True, (1,)),
    7: (True, (0, 1)),
    8: (True, (0,)),
}
_ORIENTATION_TAG = 0x0112
_TIFF_STARTS = (b"II*\0", b"II+\0", b"MM\0*", b"MM\0+")


@dataclass(frozen=True)
class Picture:
    colours: Host
    """Shape (height, width, 1 or 3), uint8 or uint16."""
    alpha: Host | None
    """Shape (height, width, 1), of the same dtype."""
    profile: bytes | None = None


def read_picture(path: Path, notify: Notify) -> Picture:
    picture = read_pixels(path, notify)
    colours = picture.colours
    if colours.dtype in (np.uint8, np.uint16):
        return picture
    if colours.dtype.kind == "f" or colours.min() < 0 or colours.max() > 65535:
        raise ValueError("its pixels are not whole numbers from 0 to 65535, so only `svd` takes it")
    return Picture(colours.astype(np.uint16), None, picture.profile)


def read_pixels(path: Path, notify: Notify) -> Picture:
    """Like `read_picture`, for numbers of any type."""
    if first_bytes(path).startswith(_TIFF_STARTS):
        content, orientation, profile, frames = read_tiff(path)
        if isinstance(content, bytes):
            pixels, _, profile, _ = _read_by_pillow(content)
        else:
            pixels = content
    else:
        pixels, orientation, profile, frames = _read_by_pillow(path.read_bytes())
    if frames > 1:
        notify(f"the picture has {frames} frames, and only the first is used")
    transposed, reversed_axes = _ORIENTATIONS.get(orientation, (False, ()))
    pixels = np.flip(pixels.swapaxes(0, 1) if transposed else pixels, reversed_axes)
    if pixels.shape[2] in (2, 4):
        return Picture(pixels[..., :-1], pixels[..., -1:], profile)
    return Picture(pixels, None, profile)


def write_picture(path: Path, picture: Picture, notify: Notify) -> None:
    """Write in the format that the suffix names, as deep and transparent as that allows."""
    suffix, pixels = path.suffix.lower(), picture.colours
    if picture.alpha is not None and suffix in (".jpg", ".jpeg"):
        notify("JPEG has no transparency, so the alpha channel is left out")
    elif picture.alpha is not None:
        pixels = np.concatenate([pixels, picture.alpha], axis=2)
    if suffix in (".tif", ".tiff"):
        write_tiff(path, pixels, picture.profile)
        return
    if pixels.dtype == np.uint16 and suffix != ".png":
        notify(f"the {suffix} picture has 8 bits a channel; .png and .tif keep all 16")
        pixels = np.rint(pixels / 257).astype(np.uint8)
    if pixels.dtype == np.uint16 and pixels.shape[2] > 1:
        path.write_bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels)))
        return
    image = Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
    image.save(path, icc_profile=picture.profile)


def is_picture_name(path: Path) -> bool:
    return Image.registered_extensions().get(path.suffix.lower()) in Image.SAVE


def _read_by_pillow(data: bytes) -> tuple[Host, int, bytes | None, int]:
    try:
        # Given a name, it maps the file and scrambles a TIFF that has to be turned.
        image: Any = Image.open(io.BytesIO(data))
    except UnidentifiedImageError:
        raise ValueError("it is damaged, or not a picture of a kind that blarank knows") from None
    with image:
        # A profile for CMYK would misdescribe the converted pixels.
        profile = image.info.get("icc_profile") if image.mode not in ("CMYK", "LAB") else None
        if image.mode.startswith("I") or image.mode == "F":
            pixels = np.asarray(image)[..., None]
        elif image.format == "PNG" and any(";16" in str(tile[3]) for tile in image.tile):
            # Pillow would drop the low bytes.
            pixels = imagecodecs.png_decode(data)
        else:
            mode = "L" if image.mode in ("1", "L", "LA", "La") else "RGB"
            pixels = np.atleast_3d(image.convert(mode + "A" * image.has_transparency_data))
        # It has turned a TIFF upright by now, and taken the tag away.
        orientation = image.getexif().get(_ORIENTATION_TAG, 1)
        # `read_tiff` counts the frames of a TIFF, some of which Pillow cannot open.
        frames = 1 if image.format == "TIFF" else getattr(image, "n_frames", 1)
        return pixels, orientation, profile, frames
