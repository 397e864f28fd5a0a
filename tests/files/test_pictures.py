"""TIFF layouts, and pictures as matrices."""

import numpy as np
import pytest
import tifffile
from PIL import Image

from blarank_gpu._cli.files.images import Picture, read_picture, write_picture
from blarank_gpu._cli.files.matrices import read_matrix
from blarank_gpu._cli.files.tables import TableFormat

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


def read_with_notes(path):
    notes = []
    return read_picture(path, notes.append).colours, notes


STACK = np.stack([BYTES[..., 0], BYTES[..., 1], BYTES[..., 2], ~BYTES[..., 0], ~BYTES[..., 1]])
COLOURINGS = [{"photometric": "minisblack"}, {"photometric": "palette", "colormap": 257 * PALETTE}]
STACKS = {
    "ImageJ": {"imagej": True, "truncate": True},
    "one directory": {"truncate": True},
    "volume": {"volumetric": True},
    "tiled volume": {"volumetric": True, "tile": (2, 16, 16)},
}


@pytest.mark.parametrize("colouring", COLOURINGS)
@pytest.mark.parametrize("name", STACKS)
def test_every_stack_gives_what_a_paged_one_does(tmp_path, name, colouring):
    tifffile.imwrite(tmp_path / "paged.tif", STACK, **colouring)
    tifffile.imwrite(tmp_path / "a.tif", STACK, **colouring, **STACKS[name])
    (found, notes), (expected, _) = (read_with_notes(tmp_path / x) for x in ("a.tif", "paged.tif"))
    np.testing.assert_array_equal(found, expected)
    assert notes == ["the picture has 5 frames, and only the first is used"]


@pytest.mark.parametrize("colouring", COLOURINGS)
@pytest.mark.parametrize("file_options", [{}, {"bigtiff": True}, {"byteorder": ">"}])
@pytest.mark.parametrize(
    "thumbnail", [{"subifds": 1, "subfiletype": 1}, {"subifds": 1}, {"subfiletype": 1}]
)
def test_a_thumbnail_is_passed_over(tmp_path, thumbnail, file_options, colouring):
    tifffile.imwrite(tmp_path / "plain.tif", STACK[0], **colouring)
    with tifffile.TiffWriter(tmp_path / "a.tif", **file_options) as file:
        file.write(BYTES[::4, ::4], **thumbnail)
        file.write(STACK[0], **colouring)
    found, notes = read_with_notes(tmp_path / "a.tif")
    np.testing.assert_array_equal(found, read_with_notes(tmp_path / "plain.tif")[0])
    assert not notes


def test_the_thumbnail_of_a_raw_picture_is_not_taken_for_it(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.dng") as file:
        file.write(BYTES[::4, ::4], subifds=1, subfiletype=1)
        file.write(GREY[..., 0], photometric="cfa")
    with pytest.raises(ValueError, match="raw picture"):
        read_picture(tmp_path / "a.dng", print)


@pytest.mark.parametrize(
    ("dtype", "text", "options"),
    [
        ("i2", "-9999", {}),
        ("i2", "-9999.0", {}),
        ("f4", "-9999.9", {}),
        ("f4", "-3.4028234663852886e+38", {}),
        ("f8", "nan", {}),
        ("u1", "0", COLOURINGS[1]),
    ],
)
def test_no_data_is_missing(tmp_path, caplog, dtype, text, options):
    path, stored = tmp_path / "a.tif", np.ones((4, 5), dtype)
    options = options | {"extratags": [(42113, "s", 0, text, True)]}
    tifffile.imwrite(path, stored, **options)
    assert read_matrix(path, None, TableFormat(), print).shape[1] == 5
    stored[1, 2] = float(text)
    tifffile.imwrite(path, stored, **options)
    with pytest.raises(ValueError, match="missing values, marked by its no-data tag"):
        read_matrix(path, None, TableFormat(), print)
    assert not caplog.records


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("dtype", "mark", "digits"),
    [
        *((x, np.finfo("f4").max, digits) for x in ("f4", "f8") for digits in (2, 4, 6, 7)),
        *(("f8", np.finfo("f8").max, digits) for digits in (2, 6, 15)),
        ("f8", np.float32(9999.9), 5),
    ],
)
def test_no_data_with_few_digits_is_missing(tmp_path, sign, dtype, mark, digits):
    path, stored = tmp_path / "a.tif", np.full((4, 5), sign * 9999.8, dtype)
    tags = [(42113, "s", 0, f"{sign * float(mark):.{digits}g}", True)]
    tifffile.imwrite(path, stored, extratags=tags)
    assert read_matrix(path, None, TableFormat(), print).shape == (4, 5)
    stored[1, 2] = sign * mark
    tifffile.imwrite(path, stored, extratags=tags)
    with pytest.raises(ValueError, match="missing values, marked by its no-data tag"):
        read_matrix(path, None, TableFormat(), print)


def test_a_tile_that_is_left_out_has_no_data(tmp_path):
    options = {"shape": (16, 32), "tile": (16, 16), "extratags": [(42113, "s", 0, "32767", True)]}
    tiles = iter([np.ones((16, 16), np.int16), None])
    tifffile.imwrite(tmp_path / "a.tif", tiles, dtype=np.int16, **options)
    with pytest.raises(ValueError, match="no-data tag"):
        read_picture(tmp_path / "a.tif", print)
