"""The masks of `blarank background` beside those from a per-pixel median, on pasted objects."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import blarank_gpu as bg
from blarank_gpu._cli.foreground import default_weight, foreground_mask, separate

from ..common.settings import Settings
from ..common.tables import Table, describe_error, skipped
from ..measuring.targets import Target
from ..problems.clips import CLIPS, SCENES, Scene, grey_clip, pasted

_METHODS = ("`blarank background`", "Plain `robust_pca`", "Median")


def run(settings: Settings, targets: list[Target]) -> Iterator[Table]:
    names, count, step = (CLIPS[:1], 30, 4) if settings.quick else (CLIPS, 198, 1)
    try:
        clips = {name: grey_clip(settings.data, name, count)[:, ::step, ::step] for name in names}
    except (OSError, ImportError) as error:
        yield skipped("the backgrounds", describe_error(error))
        return
    rows: list[dict[str, Any]] = [
        {"Scene": scene, "Clip": name, **_scores(pasted(clip, scene))}
        for scene in SCENES
        for name, clip in clips.items()
    ]
    rows.append({"Scene": "mean"} | {x: np.mean([row[x] for row in rows]) for x in _METHODS})
    note = (
        f"F-measures on {count} grey frames. Every background becomes a mask in the same way."
        " Pixels around a clip's own moving things are left out. The median finds those, which"
        " favours it."
    )
    yield Table("background", "Foreground masks", note, rows, dict.fromkeys(_METHODS, ".3f"))


def _scores(scene: Scene) -> dict[str, float]:
    frames = scene.frames.astype(np.float32)
    A = frames.reshape(len(frames), -1)
    settings: dict[str, Any] = {"tol": 1e-3, "rng": 0}
    backgrounds = [
        separate(scene.frames[..., None], weight=default_weight(*A.shape), **settings).low_rank,
        bg.robust_pca(A, **settings).low_rank,
        np.median(A, axis=0),
    ]
    changes = (np.abs(A - background).reshape(frames.shape) for background in backgrounds)
    masks = (np.stack(list(map(foreground_mask, change))) for change in changes)
    return dict(zip(_METHODS, map(scene.f_measure, masks), strict=True))
