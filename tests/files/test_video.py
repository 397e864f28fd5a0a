"""Telling a clip that is cut off from one whose sound outlasts its picture."""

import av
import numpy as np
import pytest

from blarank_gpu._cli.files.video import open_clip

FRAMES = np.random.default_rng(0).integers(0, 256, (25, 48, 64, 3), dtype=np.uint8)
CODECS = {"mkv": "mpeg4", "flv": "flv", "asf": "wmv2", "nut": "mpeg4"}


def write(path, seconds_of_sound):
    with av.open(str(path), "w") as container:
        picture = container.add_stream(CODECS[path.suffix[1:]], rate=25)
        picture.height, picture.width = FRAMES.shape[1:3]
        sound = container.add_stream("pcm_s16le", rate=11025, layout="mono")
        for index in range(25 * seconds_of_sound):
            if index < len(FRAMES):
                container.mux(picture.encode(av.VideoFrame.from_ndarray(FRAMES[index], "rgb24")))
            silence = av.AudioFrame.from_ndarray(np.zeros((1, 441), np.int16), "s16", "mono")
            silence.sample_rate, silence.pts = 11025, 441 * index
            container.mux(sound.encode(silence))
        container.mux([*picture.encode(None), *sound.encode(None)])


def count_frames(path):
    with open_clip(path, print) as clip:
        return sum(1 for _ in clip.frames), clip.length


@pytest.mark.parametrize("suffix", CODECS)
def test_sound_may_outlast_the_picture(tmp_path, suffix):
    write(tmp_path / f"a.{suffix}", 3)
    assert count_frames(tmp_path / f"a.{suffix}") == (25, 25 if suffix == "mkv" else None)


@pytest.mark.parametrize(("suffix", "claim"), [("mkv", " of 25"), ("flv", "")])
def test_a_clip_with_sound_that_is_cut_off(tmp_path, suffix, claim):
    path = tmp_path / f"a.{suffix}"
    write(path, 3)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 4])
    with pytest.warns(UserWarning, match=rf"cut off or damaged: only \d+{claim} frames"):
        count_frames(path)


def test_frames_that_a_trimmed_clip_hides_are_not_missed(tmp_path):
    with av.open(str(tmp_path / "a.mp4"), "w", options={"movflags": "faststart"}) as container:
        picture = container.add_stream("mpeg4", rate=25)
        picture.height, picture.width = FRAMES.shape[1:3]
        for index, pixels in enumerate(FRAMES):
            frame = av.VideoFrame.from_ndarray(pixels, "rgb24")
            frame.pts = index
            for packet in picture.encode(frame):
                packet.pts = packet.dts = index - 5
                container.mux(packet)
    assert count_frames(tmp_path / "a.mp4")[0] == 20
    (tmp_path / "cut.mp4").write_bytes((tmp_path / "a.mp4").read_bytes()[:-10_000])
    with pytest.warns(UserWarning, match="cut off"):
        count_frames(tmp_path / "cut.mp4")
