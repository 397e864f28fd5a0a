"""Pictures as arrays: upright, in their own depth, with transparency apart."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps

from .._arrays.contract import Host
from . import Notify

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
_ORIENTATION_TAG, _BITS_TAG = 0x0112, 0x0102
_DEEP_FORMATS = {3: "rgb48be", 4: "rgba64be"}


@dataclass(frozen=True)
class Picture:
    colours: Host
    """Shape (height, width, 1 or 3), uint8 or uint16."""
    alpha: Host | None
    """Shape (height, width, 1), of the same dtype."""
    profile: bytes | None = None


def read_picture(path: Path, notify: Notify) -> Picture:
    with Image.open(path) as image:
        if getattr(image, "n_frames", 1) > 1:
            notify(f"{path.name} has several frames, and only the first is used")
        # A profile for CMYK would misdescribe the converted pixels.
        profile = image.info.get("icc_profile") if image.mode not in ("CMYK", "LAB") else None
        pixels = _deep_colour_pixels(path, image) if _is_deep_colour(image) else _pixels(image)
    has_alpha = pixels.shape[2] in (2, 4)
    return Picture(
        pixels[..., :-1] if has_alpha else pixels, pixels[..., -1:] if has_alpha else None, profile
    )


def write_picture(path: Path, picture: Picture, notify: Notify) -> None:
    """Write in the format that the suffix names, as deep and transparent as that allows."""
    suffix, pixels = path.suffix.lower(), picture.colours
    if picture.alpha is not None and suffix in (".jpg", ".jpeg"):
        notify("JPEG has no transparency, so the alpha channel is left out")
    elif picture.alpha is not None:
        pixels = np.concatenate([pixels, picture.alpha], axis=2)
    if pixels.dtype == np.uint16:
        if suffix == ".png" and pixels.shape[2] > 1:
            _write_deep_png(path, pixels)
            return
        if pixels.shape[2] > 1 or suffix not in (".png", ".tif", ".tiff"):
            notify(f"the {suffix} picture has 8 bits a channel; .png keeps all 16")
            pixels = np.rint(pixels / 257).astype(np.uint8)
    image = Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
    image.save(path, icc_profile=picture.profile)


def is_picture_name(path: Path) -> bool:
    return Image.registered_extensions().get(path.suffix.lower()) in Image.SAVE


def _pixels(image: Image.Image) -> Host:
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith("I") or image.mode == "F":
        values = np.asarray(image)
        if image.mode == "F" or values.min() < 0 or values.max() > 65535:
            raise ValueError(
                "its pixels are neither 8-bit nor 16-bit: save them as .npy, for `svd`"
            )
        return values.astype(np.uint16)[..., None]
    mode = "L" if image.mode in ("1", "L", "LA", "La") else "RGB"
    return np.atleast_3d(np.asarray(image.convert(mode + "A" * image.has_transparency_data)))


def _is_deep_colour(image: Any) -> bool:
    """Pillow would drop the low byte of these."""
    if image.mode not in ("RGB", "RGBA", "LA"):
        return False
    if image.format == "TIFF":
        return 16 in np.atleast_1d(image.tag_v2.get(_BITS_TAG, 8))
    return image.format == "PNG" and any(";16" in str(tile[3]) for tile in image.tile)


def _deep_colour_pixels(path: Path, image: Image.Image) -> Host:
    import av

    with av.open(str(path)) as container:
        layout = "rgba64le" if "A" in image.mode else "rgb48le"
        pixels = next(container.decode(video=0)).to_ndarray(format=layout)
    transposed, reversed_axes = _ORIENTATIONS.get(
        image.getexif().get(_ORIENTATION_TAG, 1), (False, ())
    )
    return np.flip(pixels.swapaxes(0, 1) if transposed else pixels, reversed_axes)


def _write_deep_png(path: Path, pixels: Host) -> None:
    import av

    if pixels.shape[2] == 2:
        pixels = pixels[..., [0, 0, 0, 1]]
    layout = _DEEP_FORMATS[pixels.shape[2]]
    codec = av.CodecContext.create("png", "w")
    codec.height, codec.width, codec.pix_fmt = *pixels.shape[:2], layout
    frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(pixels), format=layout)
    path.write_bytes(
        b"".join(bytes(packet) for packet in [*codec.encode(frame), *codec.encode(None)])
    )
