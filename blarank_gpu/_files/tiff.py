"""TIFF pictures, in any layout and depth. Pillow misreads many beyond eight bits."""

from pathlib import Path

import numpy as np
import tifffile

from .._arrays.contract import Host

_GREY = (tifffile.PHOTOMETRIC.MINISBLACK, tifffile.PHOTOMETRIC.MINISWHITE)
_ALPHA = (tifffile.EXTRASAMPLE.ASSOCALPHA, tifffile.EXTRASAMPLE.UNASSALPHA)


def read_tiff(path: Path) -> tuple[Host, int, bytes | None, int] | None:
    """Return pixels with any alpha last, their orientation and profile, and the count of pages.

    Palettes and other colour spaces give None.
    """
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        if page.photometric not in (*_GREY, tifffile.PHOTOMETRIC.RGB):
            return None
        pixels = page.asarray().reshape(page.shaped)[:, 0]
        orientation = int(page.tags.valueof("Orientation", 1))
        profile, pages = page.tags.valueof("InterColorProfile"), len(file.pages)
    # Channels lie either in planes or side by side.
    pixels = np.concatenate(list(pixels), axis=2)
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
    return pixels, orientation, profile, pages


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
