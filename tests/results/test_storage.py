"""Saving and loading results. The files in samples/ are never rewritten: users have such files."""

from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from matrices import with_spectrum
from PIL import Image

import blarank_gpu as bg
from blarank_gpu._cli import main

SAMPLES = Path(__file__).parents[1] / "samples"
A = with_spectrum((30, 20), [5.0, 3.0, 0.1], np.complex64)


def test_version_1():
    result = bg.load(SAMPLES / "version1.npz")
    np.testing.assert_array_equal(result.to_dense(), [[3, 0, 0], [0, 0, -2], [0, 0, 0], [0, 0, 0]])
    assert (result.rank, result.threshold, result.converged, result.passes) == (2, 1, True, 1)
    assert (result.error_bound, result.method) == (pytest.approx(0.5), "direct")
    assert (result.energy, result.noise) == (None, None)

    batch = bg.load(SAMPLES / "version1-batch.npz")
    np.testing.assert_allclose(batch.to_dense(), [np.diag([2j, 0]), np.diag([4, 3])], atol=1e-5)
    assert (batch.rank.tolist(), batch.error_bound, batch.U.dtype) == ([1, 2], None, np.complex64)


def test_version_2():
    result = bg.load(SAMPLES / "version2.npz")
    assert (result.S.tolist(), result.rank, result.noise) == ([4], 1, 1)
    assert result.energy == pytest.approx(0.64)


def test_version_1_picture(tmp_path):
    assert (
        main(["restore", str(SAMPLES / "version1-picture.npz"), "-o", str(tmp_path / "a.png")]) == 0
    )
    with Image.open(tmp_path / "a.png") as image:
        assert (image.size, image.getpixel((3, 2))) == ((4, 6), (200, 150, 0, 80))


@pytest.mark.parametrize("method", ["deflation", "sblarank"])
@pytest.mark.parametrize("matrix", [A, 0 * A, np.stack([A, 0 * A])], ids=["one", "zero", "batch"])
def test_round_trip(library, tmp_path, method, matrix):
    result = bg.svd(library.array(matrix), 1.0, noise=0.01, method=method)
    result.save(tmp_path / "no suffix")
    assert [path.name for path in tmp_path.iterdir()] == ["no suffix"]
    loaded, expected = bg.load(str(tmp_path / "no suffix")), library.fetch(result)
    for name in (field.name for field in fields(loaded) if not field.name.startswith("_")):
        assert type(getattr(loaded, name)) is type(getattr(expected, name))
        np.testing.assert_array_equal(getattr(loaded, name), getattr(expected, name), strict=True)
    np.testing.assert_allclose(bg.svd(matrix, 1.0, warm_start=loaded).S, expected.S, rtol=1e-5)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left on device")

    path = tmp_path / "result.npz"
    bg.svd(A, 1.0).save(path)
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        bg.svd(A, 4.0).save(path)
    assert (bg.load(path).rank, list(tmp_path.iterdir())) == (2, [path])


def test_saving_follows_links_and_keeps_permissions(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(0o640)
    link.symlink_to(target)
    bg.svd(A, 1.0).save(link)
    assert (link.is_symlink(), bg.load(target).rank, target.stat().st_mode & 0o777) == (
        True,
        2,
        0o640,
    )
    with pytest.raises(FileNotFoundError, match=r"missing.result"):
        bg.svd(A, 1.0).save(tmp_path / "missing" / "result")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "version 3.* upgrade"),
        ({"format": None}, "not a result saved"),
        ({"S": None}, "no array 'S'"),
        ({"S": np.ones(3)}, "do not fit"),
        ({"rank": np.ones(2)}, "rank has shape"),
        ({"U": np.array([print], dtype=object)}, "pickle"),
    ],
)
def test_files_that_are_not_ours(tmp_path, change, message):
    with np.load(SAMPLES / "version1.npz") as sample:
        np.savez(
            tmp_path / "a.npz", **{k: v for k, v in {**sample, **change}.items() if v is not None}
        )
    with pytest.raises(ValueError, match=message):
        bg.load(tmp_path / "a.npz")


def test_a_truncated_file(tmp_path):
    (tmp_path / "a.npz").write_bytes((SAMPLES / "version1.npz").read_bytes()[:900])
    with pytest.raises(ValueError, match="damaged"):
        bg.load(tmp_path / "a.npz")
