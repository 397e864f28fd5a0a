"""What `noise="auto"` costs beside a given threshold, and what it makes of real data."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import blarank_gpu as bg

from ..common.settings import Settings
from ..common.tables import Table, describe_error, describe_shape, skipped
from ..measuring.targets import Target
from ..measuring.timing import paced_race
from ..problems import data
from ..problems.matrices import Matrix, with_spectrum

# The shape, the signal's values as multiples of θ, the noise's deviation and the dtype.
_CASES = {
    "clear": ((4000, 2000), np.geomspace(10, 2, 20), 1, "float64"),
    "straddling θ": ((3000, 1500), np.geomspace(2, 0.5, 30), 1, "float64"),
    "faint noise": ((3000, 1500), np.geomspace(600, 300, 10), 1, "float32"),
    "no noise": ((3000, 1500), np.geomspace(2, 1, 10), 0, "float64"),
    "tall": ((20_000, 300), np.geomspace(6, 3, 10), 1, "float64"),
}


def run(settings: Settings, targets: list[Target]) -> Iterator[Table]:
    names = ["clear"] if settings.quick else list(_CASES)
    rows = [_cost(name, target, settings) for name in names for target in targets]
    note = "The second call is given the threshold that the first one found."
    yield Table("noise_cost", "Estimating the noise", note, rows, {"Auto ÷ given": ".2f"})

    try:
        picture, clip = data.mandrill(settings.data), data.bootstrap(settings.data)
        series = np.load(settings.data / "mri" / "dce.npy").reshape(-1, 20)
    except OSError as error:
        yield skipped("the noise of real data", describe_error(error))
        return
    series /= np.abs(series).max()
    jobs = [("Mandrill", picture, (0, 40)), ("MRI series", series, (0, 0.05))]
    jobs += [] if settings.quick else [("Bootstrap clip", clip, (0, 40))]
    rows = [_denoised(name, A, added) for name, A, levels in jobs for added in levels]
    note = "Errors are relative, in the Frobenius norm, against the data before noise was added."
    yield Table("noise_real", "The noise of real data", note, rows)


def _cost(name: str, target: Target, settings: Settings) -> dict[str, Any]:
    shape, strengths, deviation, dtype = _CASES[name]
    m, n = (side // 8 if settings.quick else side for side in shape)
    noise = np.random.default_rng(1).standard_normal((m, n))
    values = strengths * bg.svd(noise, noise=1, rng=0).threshold
    A = target.upload((with_spectrum(m, n, values) + deviation * noise).astype(dtype))
    auto = partial(bg.svd, A, noise="auto", rng=0)
    found = auto()
    # Without noise θ is the rounding floor, and asking for just that could warn.
    given = partial(bg.svd, A, 1.0001 * found.threshold, rng=0)
    timed = paced_race({"Auto": target.finished(auto), "Given": target.finished(given)}, settings)
    times = {label: time for label, (time, _) in timed.items()}
    return {
        "Signal": name,
        "Shape": f"{describe_shape((m, n))}, {dtype}",
        "On": str(target),
        "Rank": found.rank,
        "σ": found.noise,
        **times,
        "Auto ÷ given": times["Auto"].median / times["Given"].median,
    }


def _denoised(name: str, clean: Matrix, added: float) -> dict[str, Any]:
    clean = clean.astype(np.result_type(clean.dtype, np.float64))
    real, imaginary = np.random.default_rng(0).standard_normal((2, *clean.shape))
    noise = (real + 1j * imaginary) / 2**0.5 if np.iscomplexobj(clean) else real
    A, norm = clean + added * noise, np.linalg.norm(clean)
    with warnings.catch_warnings(record=True, action="always", category=bg.AccuracyWarning) as said:
        result = bg.svd(A, noise="auto", rng=0)
    row = {"Data": name, "Shape": describe_shape(A.shape), "σ added": added, "Warns": bool(said)}
    row |= {"σ found": result.noise, "Rank": result.rank, "Energy": result.energy}
    if not added:
        return row
    U, S, Vh = np.linalg.svd(A, full_matrices=False)
    gains = 2 * S * np.sum((U.conj().T @ clean) * Vh.conj(), axis=1).real - S**2
    errors = np.sqrt(1 - np.cumsum(gains) / norm**2)
    return row | {
        "Noisy error": np.linalg.norm(A - clean) / norm,
        "Our error": np.linalg.norm(result.to_dense() - clean) / norm,
        "Best rank": int(errors.argmin()) + 1,
        "Its error": errors.min(),
    }
