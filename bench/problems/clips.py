"""Real clips with a pasted object, so that part of the true foreground is known."""

from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter

Frames = NDArray[np.uint8]
CLIPS = ("bootstrap", "escalator", "highway")
# The object's share of each side, the frames that it takes to cross, the share of the clip in which
# it stands still, and how far the light falls on the left and on the right.
SCENES = {
    "small and fast": (0.12, 23, 0, (0, 0)),
    "large and fast": (0.45, 23, 0, (0, 0)),
    "large and slow": (0.45, 200, 0, (0, 0)),
    "small, lingering": (0.12, 23, 0.2, (0, 0)),
    "large, lingering": (0.45, 23, 0.2, (0, 0)),
    "changing light": (0.25, 23, 0, (0.5, 0.5)),
    "uneven light": (0.25, 23, 0, (0, 0.6)),
}
_WIDTH = 160
# Within this many grey levels of its median, a pixel of the clip is surely background.
_QUIET = 15


@dataclass(frozen=True)
class Scene:
    frames: Frames
    is_object: NDArray[np.bool_]
    is_known: NDArray[np.bool_]
    """False around the clip's own moving things, of which there is no true mask."""

    def f_measure(self, mask: NDArray[np.bool_]) -> float:
        claimed = np.count_nonzero(mask & self.is_known)
        return 2 * np.count_nonzero(mask & self.is_object) / (claimed + int(self.is_object.sum()))


def grey_clip(folder: Path, name: str, count: int) -> Frames:
    if name == "bootstrap":
        frames: Frames = np.load(folder / "video" / "bootstrap_gray.npy")[:count]
        return frames
    import av

    with av.open(str(folder / "video" / f"{name}.avi")) as container:
        return np.stack(
            [
                frame.to_ndarray(
                    format="gray", width=_WIDTH, height=_WIDTH * frame.height // frame.width
                )
                for frame in islice(container.decode(video=0), count)
            ]
        )


def pasted(clip: Frames, scene: str) -> Scene:
    """Let a striped ellipse cross the clip back and forth. One that lingers halts halfway."""
    (size, crossing, pause, sides), (count, height, width) = SCENES[scene], clip.shape
    t = np.arange(count)
    moving = t - np.clip(t - count // 2, 0, round(pause * count))
    across, down = np.abs(moving / crossing % 2 - 1), np.abs(moving / (1.6 * crossing) % 2 - 1)
    centres = (size / 2 + (1 - size) * x[:, None, None] for x in (down, across))
    grids = np.linspace(0, 1, height)[:, None], np.linspace(0, 1, width)
    y, x = ((grid - centre) / (size / 2) for grid, centre in zip(grids, centres, strict=True))
    is_object = x**2 + y**2 < 1
    light = 1 - np.linspace(*sides, width) * (1 - np.cos(3 * np.pi * t / count))[:, None, None] / 2
    frames = light * np.where(is_object, np.where(np.sin(5 * y) > 0, 235, 15), clip)
    is_busy = maximum_filter(np.abs(clip - np.median(clip, axis=0)) > _QUIET, (1, 3, 3))
    return Scene(np.rint(frames).astype(np.uint8), is_object, is_object | ~is_busy)
