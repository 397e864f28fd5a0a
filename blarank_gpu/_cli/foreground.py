"""What moves in a clip: the weight for robust PCA, the mask, and the frames worth showing."""

import numpy as np
from scipy import ndimage

from .._arrays.contract import Host

CONTRAST = 25
"""A change of this many levels out of 255 is foreground."""
# Fitted on clips of 40 and 200 frames.
_WEIGHT_FACTOR, _WEIGHT_POWER = 1.75, -0.25
# Frames closer together than this share of the clip show the same moment.
_LEAST_SPACING = 1 / 20
_CLOSED_GAP = 5


def default_weight(frames: int, values_per_frame: int) -> float:
    """At w times the usual weight, what covers more than 1/w² frames' worth is background.

    So at w = 1 anything large that pauses stays in it. A longer clip can afford a lower w.
    """
    share = min(1.0, _WEIGHT_FACTOR * frames**_WEIGHT_POWER)
    return float(share / max(frames, values_per_frame) ** 0.5)


def foreground_mask(change: Host, contrast: float = CONTRAST) -> Host:
    """Flag the pixels of one frame that differ from the background, without specks and pinholes."""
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
