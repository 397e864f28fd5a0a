"""TIFF layouts, and pictures as matrices."""

import numpy as np
import pytest
import tifffile
from PIL import Image

from blarank_gpu._files.images import Picture, read_picture, write_picture
from blarank_gpu._files.matrices import read_matrix
from blarank_gpu._files.tables import TableFormat

RGB = np.random.default_rng(0).integers(0, 65536, (40, 50, 3), dtype=np.uint16)
GREY, BYTES = RGB[..., :1], (RGB >> 8).astype(np.uint8)
PALETTE = np.random.default_rng(1).integers(0, 256, (3, 256), dtype=np.uint16)
TURNED = [(274, "H", 1, 6, True)]
LAYOUTS = {
    "tiles": (RGB, {"tile": (16, 16)}, RGB),
    "BigTIFF": (RGB, {"bigtiff": True, "byteorder": ">"}, RGB),
    "planes": (np.moveaxis(RGB, 2, 0), {"photometric": "rgb", "planarconfig": "separate"}, RGB),
    "LZW": (RGB, {"compression": "lzw", "predictor": True}, RGB),
    "WhiteIsZero": (~GREY[..., 0], {"photometric": "miniswhite"}, GREY),
    "one bit": (GREY[..., 0] < 9999, {"photometric": "miniswhite"}, 255 * (GREY >= 9999)),
    "turned": (BYTES, {"extratags": TURNED}, np.rot90(BYTES, -1)),
    "a turned palette": (
        BYTES[..., 0],
        {"colormap": 257 * PALETTE, "extratags": TURNED},
        np.rot90(PALETTE.T[BYTES[..., 0]], -1),
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_tiff(tmp_path, name):
    stored, options, expected = LAYOUTS[name]
    tifffile.imwrite(tmp_path / "a.tif", stored, **options)
    np.testing.assert_array_equal(read_picture(tmp_path / "a.tif", print).colours, expected)


@pytest.mark.parametrize("suffix", [".tif", ".png"])
@pytest.mark.parametrize("colours", [RGB, GREY])
def test_depth_and_transparency_are_written(tmp_path, suffix, colours):
    write_picture(tmp_path / f"a{suffix}", Picture(colours, ~GREY), print)
    found = read_picture(tmp_path / f"a{suffix}", print)
    np.testing.assert_array_equal(
        np.dstack([found.colours, found.alpha]), np.dstack([colours, ~GREY])
    )


def test_pictures_as_matrices(tmp_path):
    Image.fromarray(BYTES).save(tmp_path / "a.png")
    tifffile.imwrite(tmp_path / "a.tif", GREY[..., 0] / 7)
    colour, floats = (
        read_matrix(tmp_path / x, None, TableFormat(), print) for x in ("a.png", "a.tif")
    )
    np.testing.assert_array_equal(colour, np.vstack(list(np.moveaxis(BYTES, 2, 0))))
    np.testing.assert_array_equal(floats, GREY[..., 0] / 7)
