"""The ``blarank`` command."""

import json
import os
import subprocess
import sys
from pathlib import Path

import av
import numpy as np
import pytest
from libraries import run_python
from matrices import with_spectrum
from PIL import Image, ImageOps

import blarank_gpu as bg
from blarank_gpu._cli.files import memory
from blarank_gpu._cli.files.images import Picture, read_picture, write_picture
from blarank_gpu._cli.foreground import busiest

RGB = np.random.default_rng(0).integers(0, 256, (20, 30, 3), dtype=np.uint8)


@pytest.mark.parametrize(
    "rule",
    [
        *("--threshold 1", "--rtol 0.2", "--energy 0.99", "--rank 3", "--noise 0.1"),
        *("--rtol 0.01 --rank 3", "--threshold 9 --min-rank 3"),
    ],
)
def test_svd(blarank, rule):
    report = json.loads(
        blarank(f"svd a.npy {rule} --json -o out.npz --plot p.png --device auto")[0]
    )
    assert report["rank"] == bg.load("out.npz").rank == 3
    assert report["singular_values"] == pytest.approx([8, 4, 2])
    assert report["error_bound"] == pytest.approx(0.5)
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")
    assert "singular values: 8 4 2\n" in blarank(f"svd a.npy {rule}")[0]


@pytest.mark.filterwarnings("default")
def test_notices_and_warnings_stay_out_of_the_json(blarank):
    Path("a.csv").write_text("x;y\n3,0;0\n0;2\n")
    out, err = blarank("svd a.csv --threshold 1 --max-rank 1 --json")
    assert json.loads(out)["singular_values"] == [3]
    assert [line.split()[0] for line in err.splitlines()] == ["note:", "warning:"]


def test_without_a_rule_the_noise_is_estimated(blarank):
    noise = 0.01 * np.random.default_rng(0).standard_normal((200, 100))
    np.save("noisy.npy", with_spectrum(noise.shape, [8.0, 4.0]) + noise)
    out, err = blarank("svd noisy.npy --json")
    report = json.loads(out)
    assert (report["rank"], "--noise auto" in err) == (2, True)
    assert report["noise"] == pytest.approx(0.01, rel=0.02)
    assert report["energy"] == pytest.approx(80 / 82, rel=0.002)
    assert blarank("svd noisy.npy --noise auto --json") == (out, "")
    assert "noise:  " in blarank("svd noisy.npy")[0]


def test_a_batch_and_an_empty_spectrum(blarank):
    np.save("b.npy", np.stack([np.eye(2), np.zeros((2, 2))]))
    assert json.loads(blarank("svd b.npy --rtol 0.5 --json --plot p.svg")[0])["rank"] == [2, 0]
    assert "values: none" in blarank("svd a.npy --threshold 99 --plot p.png")[0]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("svd a.npy --noise loud", "or 'auto'"),
        ("svd a.npy --rank 1 --min-rank 2", "contradicts"),
        ("svd missing.npy --rank 1", "does not exist"),
        ("svd a.npy --threshold -1", "--threshold"),
        ("svd a.npy --threshold nan", "nan"),
        ("svd a.npy --rank 1 --device cuda:99", "cuda:99"),
        ("svd a.npy --rank 1 -o a.npy", "overwrite the input"),
        ("svd a.npy --rank 1 -o old.npz --plot nowhere/p.png", "nowhere/p.png: No such file"),
        ("svd a.npy --rank 1 -o old.npz --plot p.doc", "end its name in"),
        ("svd cut.npy --rank 1 -o old.npz", "cannot read cut.npy"),
        ("svd nan.npy --rank 1 -o old.npz", "non-finite"),
        ("compress a.npy -o old.npz", "cannot read a.npy"),
        ("restore old.npz", "not a saved result"),
        ("background a.npy", "cannot read a.npy"),
        ("background . -o out", "no pictures"),
        ("search a.npy words", "cannot read a.npy"),
        ("frobnicate", "No such command"),
    ],
)
def test_a_failure_is_one_line_and_changes_nothing(blarank, command, message):
    Path("old.npz").write_text("precious")
    Path("cut.npy").write_bytes(Path("a.npy").read_bytes()[:999])
    np.save("nan.npy", [[np.nan]])
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in blarank(command, fails=True)[1]
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def rotated():
    image = Image.fromarray(RGB)
    image.getexif()[0x0112] = 6
    return image


PICTURES = {
    "colour": (lambda: Image.fromarray(RGB), "RGB"),
    "grey": (lambda: Image.fromarray(RGB[..., 0]), "L"),
    "bilevel": (lambda: Image.fromarray(RGB[..., 0] > 99), "L"),
    "palette": (lambda: Image.fromarray(RGB).quantize(16), "RGB"),
    "transparent palette": (lambda: Image.fromarray(RGB[..., [0, 1, 2, 0]]).quantize(16), "RGBA"),
    "alpha": (lambda: Image.fromarray(RGB[..., [0, 1, 2, 0]]), "RGBA"),
    "grey with alpha": (lambda: Image.fromarray(RGB[..., :2]), "LA"),
    "16-bit": (lambda: Image.fromarray(RGB[..., 0].astype(np.uint16) * 251), "I;16"),
    "rotated": (rotated, "RGB"),
}


@pytest.mark.parametrize("kind", PICTURES)
def test_pictures_come_back_right(blarank, kind):
    make, mode = PICTURES[kind]
    image = make()
    image.save("in.png", exif=image.getexif())
    blarank("compress in.png --rank 30")
    blarank("restore in.lowrank.npz -o again.png")
    with Image.open("in.png") as original, Image.open("in.restored.png") as restored:
        assert restored.mode == mode
        np.testing.assert_array_equal(restored, ImageOps.exif_transpose(original).convert(mode))
    assert Path("again.png").read_bytes() == Path("in.restored.png").read_bytes()


def test_16_bit_colour_keeps_its_low_bytes(blarank):
    deep = RGB.astype(np.uint16) * 251
    write_picture(Path("in.png"), Picture(deep, deep[..., :1]), print)
    with Image.open("in.png") as image:
        np.testing.assert_array_equal(np.asarray(image)[..., :3], deep >> 8)
    blarank("compress in.png --rank 30 -o out.png")
    restored = read_picture(Path("out.png"), print)
    np.testing.assert_array_equal(restored.colours, deep)
    np.testing.assert_array_equal(restored.alpha, deep[..., :1])


def test_compress_reports_what_it_stored(blarank):
    from skimage.data import astronaut

    Image.fromarray(astronaut()).save("in.png")
    report = json.loads(blarank("compress in.png --rtol 0.02 --json")[0])
    stacked = np.concatenate(np.moveaxis(astronaut(), 2, 0))
    error = np.linalg.norm(stacked - bg.load(report["factors"]).to_dense(), 2)
    assert error <= report["error_bound"] <= 1.01 * report["threshold"]
    assert (report["rank"], round(report["compression_ratio"], 1)) == (42, 9.1)
    assert report["bytes"] == Path(report["factors"]).stat().st_size < report["original_bytes"] / 2


def decode(path):
    with av.open(path) as container:
        return np.stack(
            [frame.to_ndarray(format="rgb24") for frame in container.decode(video=0)]
        ).astype(int)


@pytest.fixture
def scene(blarank):
    """Write frames of a dark square that crosses a ramp, and return the ramp."""
    ramp = np.linspace([90, 120, 200], [200, 150, 90], 61).astype(np.uint8) + np.zeros(
        (41, 1, 1), np.uint8
    )
    Path("frames").mkdir()
    Path("frames/notes.txt").touch()
    for index in range(26):
        frame = ramp.copy()
        frame[10:16, 2 * index : 2 * index + 6] = 0
        Image.fromarray(frame).save(f"frames/f{index}.png")
    return ramp


def test_background(blarank, scene):
    assert "skipped 1 file" in blarank("background frames -o out")[1]
    assert np.abs(decode("out/background.mp4")[:, :41, :61] - scene).max() < 16
    foreground = decode("out/foreground.mp4")
    assert foreground[:, 24:].min() > 240
    assert all(frame[13, 2 * index + 3].max() < 40 for index, frame in enumerate(foreground))
    masks = decode("out/mask.mp4")[..., 0] > 127
    assert not masks[:, 24:].any()
    assert all(mask[13, 2 * index + 3] for index, mask in enumerate(masks))
    assert Path("out/contact-sheet.png").exists()

    out, _ = blarank("background out/foreground.mp4 --resize 32 --max-frames 9 --grey --json")
    assert [json.loads(out)[key] for key in ("frames", "width", "height")] == [9, 32, 22]


def test_the_contact_sheet_takes_the_busiest_moments():
    amounts = np.zeros(100)
    amounts[[7, 8, 40, 90]] = 9, 8, 3, 5
    assert busiest(amounts, 3) == [7, 40, 90]


def test_a_clip_beyond_memory_is_refused(blarank, scene, monkeypatch):
    Path("frames/notes.txt").unlink()
    monkeypatch.setattr(memory, "available_bytes", lambda: 10**6)
    assert "26 frames of 61x41" in blarank("background frames", fails=True)[1]
    blarank("background frames --resize 20x12")


def test_search(blarank):
    texts = [
        "cats and kittens purr",
        "a café serves coffee",
        "",
        "rockets reach orbit",
        "coffee beans",
    ]
    Path("lines.txt").write_text("\n".join(texts), encoding="utf-16")
    assert blarank("search lines.txt orbit of rockets")[0].split()[1:3] == ["line", "4"]
    Path("docs/deep").mkdir(parents=True)
    for index, text in enumerate(texts):
        Path(f"docs/deep/{index}.txt").write_text(text, encoding="cp1252")
    Image.fromarray(RGB).save("docs/picture.png")
    out, err = blarank("search docs café --json --top 1")
    assert [hit["document"] for hit in json.loads(out)["results"]] == ["deep/1.txt"]
    assert "picture.png" in err
    assert "no word of the query" in blarank("search lines.txt zebra", fails=True)[1]


def test_demo_and_devices(blarank):
    assert "rank 42" in blarank("demo")[0]
    assert Path("blarank-demo.png").exists()
    assert blarank("devices")[0].startswith("numpy on cpu: works")


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_shows_progress(blarank):
    reader, terminal = os.openpty()
    command = [sys.executable, "-m", "blarank_gpu", "svd", "a.npy", "--rank", "1", "--json"]
    done = subprocess.run(
        command, stdout=subprocess.PIPE, stderr=terminal, env=os.environ | {"TERM": "xterm"}
    )
    shown = os.read(reader, 2**16)
    for descriptor in (reader, terminal):
        os.close(descriptor)
    assert json.loads(done.stdout)["rank"] == 1
    assert b"Decomposing" in shown


def test_missing_libraries_name_their_extra():
    code = """
import sys; sys.modules["click"] = sys.modules["sklearn"] = None; sys.stderr = sys.stdout
from blarank_gpu._cli import main
assert main(["demo"]) == 1
try:
    import blarank_gpu.sklearn
except ImportError as error:
    print(error)
"""
    first, second = run_python(code).splitlines()
    assert first.endswith("'blarank-gpu[cli]'")
    assert second.endswith("'blarank-gpu[sklearn]'")
