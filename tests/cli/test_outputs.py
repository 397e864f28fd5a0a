"""The names of outputs, and what an output must never replace."""

import io
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import blarank_gpu as bg

RGB = np.random.default_rng(0).integers(0, 256, (20, 30, 3), dtype=np.uint8)


def contents():
    return {path: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize(
    ("command", "message"),
    [
        *((f"svd bad -o out.{x}", ".npz") for x in ("csv", "XLSX", "npy", "png", "npz.gz", "json")),
        ("compress bad -o out.csv", ".npz"),
        ("compress bad -o out.h5", ".npz"),
        ("compress bad -o out.png --restored out.jpg", ".npz"),
        ("compress bad --restored out.h5", ".png"),
        ("restore bad -o out.pbm", ".png"),
        ("compress p.png --restored out.pgm", ".png"),
        ("background bad -o out.mp4", "folder"),
    ],
)
def test_a_misleading_name_is_refused_before_any_work(blarank, command, message):
    Path("bad").touch()
    Path("out.csv").write_text("precious")
    Image.fromarray(RGB).save("p.png")
    before, error = contents(), blarank(command, fails=True)[1]
    assert error.startswith("error: cannot write")
    assert message in error
    assert contents() == before


@pytest.mark.parametrize("name", ["out", "out.v2", "out.NPZ", "out.csv.npz", "rtol0.5", "out.zip"])
def test_a_name_that_does_not_mislead_is_written(blarank, name):
    blarank(f"svd a.npy --rank 2 -o {name}")
    assert bg.load(name).rank == 2


def test_the_file_behind_standard_input_is_not_overwritten(blarank, monkeypatch):
    np.savez("a.npz", np.eye(3))
    before = contents()
    with Path("a.npz").open() as file:
        monkeypatch.setattr(sys, "stdin", file)
        assert "overwrite the input" in blarank("svd - --rank 1 -o a.npz", fails=True)[1]
    assert contents() == before


def test_a_broken_pipe_leaves_the_other_output(blarank, monkeypatch):
    class Closed(io.BytesIO):
        def write(self, data):
            raise OSError("the pipe is closed")

    Path("old.png").write_text("precious")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(Closed()))
    blarank("svd a.npy --rank 1 -o - --plot old.png", fails=True)
    assert Path("old.png").read_text() == "precious"


@pytest.mark.parametrize("output", ["frames", "frames/../frames/", "frames/new/.."])
def test_nothing_is_written_among_the_input_frames(blarank, output):
    Path("frames").mkdir()
    for index in range(3):
        Image.fromarray(RGB).save(f"frames/{index}.png")
    assert "input frames" in blarank(f"background frames -o {output}", fails=True)[1]
    assert len(list(Path("frames").iterdir())) == 3


def test_the_help_names_netcdf(blarank):
    assert "NetCDF-4" in "".join(blarank("svd --help")[0].split())


def test_a_note_is_given_once_for_all_frames(blarank):
    Path("frames").mkdir()
    for index in range(3):
        Image.fromarray(RGB).save(
            f"frames/{index}.gif", save_all=True, append_images=[Image.fromarray(~RGB)]
        )
    assert blarank("background frames")[1].count("only the first") == 1
