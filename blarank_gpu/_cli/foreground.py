"""What moves in a clip: its background by robust PCA, the mask, and the frames worth showing."""

from typing import Any

import numpy as np
import scipy

from .._api.robust import RobustPCAResult, robust_pca
from .._arrays.contract import Host

CONTRAST = 25
"""A change of this many levels out of 255 is foreground."""
# Fitted on clips of 40 and 200 frames.
_WEIGHT_FACTOR, _WEIGHT_POWER = 1.75, -0.25
# Frames closer together than this share of the clip show the same moment.
_LEAST_SPACING = 1 / 20
_CLOSED_GAP = 5
# A large thing is this share of the frame's shorter side across, or more.
_LARGE_SIDE = 0.08
_FEWEST_FOR_A_MEDIAN = 5
# Added to a level, it keeps the ratios of dark pixels tame.
_DARK = np.float32(4)


def separate(frames: Host, **settings: Any) -> RobustPCAResult:
    """Split frames of shape (count, height, width, channels). Each is a row of the parts."""
    # One frame a column in memory, as the work wants it.
    A = frames.reshape(len(frames), -1).T.astype(np.float32, order="C").T
    hidden = _large_things(frames)
    seen = np.broadcast_to(~hidden[..., None], frames.shape).reshape(A.shape)
    return robust_pca(A, mask=seen if hidden.any() else None, **settings)


def _large_things(frames: Host) -> Host:
    """Flag the broad patches that differ from the median frame, brought to each frame's light.

    Something large and slow is itself of low rank, and would stay in the background at any weight.
    """
    ndimage, median = scipy.ndimage, np.median(frames, axis=0).astype(np.float32)
    side = max(3, round(_LARGE_SIDE * min(frames.shape[1:3]))) | 1
    hidden, changes = np.zeros(frames.shape[:3], bool), np.zeros(frames.shape[:3], np.uint8)
    for index, frame in enumerate(frames if len(frames) >= _FEWEST_FOR_A_MEDIAN else ()):
        gains = np.median((frame + _DARK) / (median + _DARK), axis=(0, 1))
        change = np.abs(frame + _DARK - gains * (median + _DARK)).max(axis=2)
        cores = ndimage.minimum_filter(foreground_mask(change), side)
        broad = ndimage.maximum_filter(cores, side + _CLOSED_GAP - 1)
        # More than half is a change of light.
        hidden[index], changes[index] = broad & (broad.mean() < 0.5), change.clip(max=255)
    # Every pixel is seen in the third of the frames where it is most like the median.
    hidden &= changes > np.quantile(changes, 1 / 3, axis=0, method="lower")
    return hidden


def default_weight(frames: int, values_per_frame: int) -> float:
    """At w times the usual weight, what covers more than 1/w² frames' worth is background.

    So at w = 1 anything large that pauses stays in it. A longer clip can afford a lower w.
    """
    share = min(1.0, _WEIGHT_FACTOR * frames**_WEIGHT_POWER)
    return float(share / max(frames, values_per_frame) ** 0.5)


def foreground_mask(change: Host, contrast: float = CONTRAST) -> Host:
    """Flag the pixels of one frame that differ from the background, without specks and pinholes."""
    ndimage = scipy.ndimage
    mask: Host = ndimage.uniform_filter((change > contrast).astype(np.float32), 3) > 0.5
    closed: Host = ndimage.minimum_filter(ndimage.maximum_filter(mask, _CLOSED_GAP), _CLOSED_GAP)
    return closed


def busiest(amounts: Host, count: int) -> list[int]:
    """Return the frames with the most foreground, in order of time."""
    spacing, chosen = int(_LEAST_SPACING * len(amounts)), list[int]()
    for index in np.argsort(-amounts, kind="stable"):
        if len(chosen) < count and all(abs(index - other) > spacing for other in chosen):
            chosen.append(int(index))
    return sorted(chosen)
