"""A picture as one matrix, with its colour channels stacked, and that matrix's saved factors."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..._arrays.contract import Host
from ..._results.low_rank import LowRank
from ..._results.storage import read_result, write_result
from . import Notify
from .images import Picture, read_pixels


def as_matrix(picture: Picture, dtype: type = np.float32) -> Host:
    """Stack the channels one above another, so that they share their right vectors."""
    return np.concatenate(np.moveaxis(picture.colours, 2, 0)).astype(dtype)


def read_as_matrix(path: Path, notify: Notify) -> Host:
    picture = read_pixels(path, notify)
    if picture.colours.shape[2] > 1:
        notify("stacked the red, green and blue channels one above another")
    if picture.alpha is not None:
        notify("left out the transparency")
    return as_matrix(picture, np.float64)


def as_picture(result: LowRank, like: Picture) -> Picture:
    channels, dtype = like.colours.shape[2], like.colours.dtype
    values = np.stack(np.split(result.to_dense(), channels), axis=2)
    return replace(like, colours=np.rint(values).clip(0, np.iinfo(dtype).max).astype(dtype))


def rounded(result: LowRank) -> LowRank:
    """Round the vectors as coarsely as θ allows, to shrink the file, and widen the bound."""
    if result.rank == 0 or result.threshold == 0:
        return result

    def round_columns(vectors: Host) -> tuple[Host, float]:
        # Random errors of this step have a norm of about 0.3% of θ at most.
        step = 0.01 * result.threshold / (np.sqrt(len(vectors)) + np.sqrt(result.rank))
        steps = np.exp2(np.floor(np.log2(step / np.maximum(result.S, result.threshold))))
        coarse = (np.rint(vectors / steps) * steps + 0.0).astype(vectors.dtype)
        return coarse, float(np.linalg.norm((coarse - vectors) * result.S, 2))

    (U, left_error), (V, right_error) = round_columns(result.U), round_columns(result.Vh.T)
    bound = result.error_bound + left_error + right_error * float(np.linalg.norm(U, 2))
    return replace(result, U=U, Vh=V.T, error_bound=bound)


def write_factors(path: Path, result: LowRank, picture: Picture) -> None:
    """Transparency is kept exactly: low rank would fray its edges."""
    extras = {
        "image_channels": picture.colours.shape[2],
        "image_bits": 8 * picture.colours.itemsize,
    }
    optional = {
        "image_alpha": picture.alpha,
        "image_profile": np.frombuffer(picture.profile, np.uint8) if picture.profile else None,
    }
    write_result(path, result, extras | {k: v for k, v in optional.items() if v is not None})


def read_factors(path: Path) -> Picture:
    attributes, extras = read_result(path)
    if "image_channels" not in extras:
        raise ValueError("it holds a matrix, not a picture from `blarank compress`")
    blank = np.empty((0, 0, int(extras["image_channels"])), f"uint{extras['image_bits']}")
    profile = extras["image_profile"].tobytes() if "image_profile" in extras else None
    return as_picture(LowRank(**attributes), Picture(blank, extras.get("image_alpha"), profile))
