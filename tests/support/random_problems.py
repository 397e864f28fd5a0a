"""Seeded problems for the property test: batches of mixed members, each with θ = its scale."""

from dataclasses import dataclass

import numpy as np
from matrices import CERTIFIED, DTYPES, SPECTRA, gaussian


@dataclass(frozen=True)
class RandomProblem:
    stack: np.ndarray
    scales: np.ndarray
    repeats: np.ndarray
    """Whether a member's rows repeat, as a picture's do. Its rounding errors then repeat too."""
    form: str
    rule: str
    """A stopping rule of `svd`, or "svt"."""
    options: dict

    def __str__(self):
        return f"{self.rule} {self.form} {self.stack.shape} {self.stack.dtype} {self.options}"


def draw_problem(rng, forms):
    size, m, n = _shape(rng)
    form = _pick(rng, forms) if rng.random() < (0.6 if m > 1000 else 0.25) else "dense"
    rule = _pick(rng, ["threshold", "rtol", "energy", "rank", "svt", "svt", "svt"])
    size = size if form == "dense" else 1
    dtype = _pick(rng, DTYPES)
    repeats = (rng.random(size) < 0.4) & (m > 2 * n)
    stack = np.stack([_member(rng, m, n, np.result_type(dtype, float), r) for r in repeats])
    stack = stack.mT if rng.random() < 0.4 else stack

    options = {
        "method": _pick(rng, [*CERTIFIED, "deflation"]),
        "block_size": _pick(rng, [None, None, None, 1, 2, 5]),
        "rng": int(rng.integers(2**31)),
    }
    if rule != "svt" and rng.random() < 0.25:
        options["center"] = True
        means = rng.standard_normal((size, 1, stack.shape[2])) / (m * n) ** 0.5
        stack = stack + means * 10 ** rng.uniform(0, 3, (size, 1, 1))
    # Mostly ordinary scales, and at times nearly the whole range of the dtype.
    reach = 0.7 * np.log10(np.finfo(dtype).max) if rng.random() < 0.2 else 3
    scales = 10 ** rng.uniform(-reach, reach, size)
    stack = stack * scales[:, None, None]
    stack = np.ascontiguousarray(stack) if rng.random() < 0.7 else stack
    return RandomProblem(stack.astype(dtype), scales, repeats, form, rule, options)


def _pick(rng, choices):
    return choices[rng.integers(len(choices))]


def _shape(rng):
    """Return the size of the batch, and the long and the short side."""
    kind = rng.random()
    if kind < 0.2:
        return int(rng.integers(1, 200)), *sorted(rng.integers(1, 9, 2), reverse=True)
    if kind < 0.7:
        return int(rng.integers(1, 40)), *sorted(rng.integers(9, 64, 2), reverse=True)
    if kind < 0.82:
        return int(rng.integers(1, 6)), *sorted(rng.integers(64, 180, 2), reverse=True)
    if kind < 0.94:
        return int(rng.integers(1, 12)), int(rng.integers(200, 1200)), int(rng.integers(1, 30))
    height = int(10 ** rng.uniform(3.3, 6))
    return 1 + (height < 30_000), height, int(rng.integers(1, 4 + 200_000 // height).clip(max=40))


def _member(rng, m, n, dtype, repeats):
    values = _spectrum(rng, n)
    right = np.linalg.qr(gaussian(rng, (n, n), dtype))[0]
    if repeats:
        kinds = np.r_[np.arange(n), rng.integers(rng.integers(1, n + 1), size=m - n)]
        kinds = np.sort(kinds) if rng.random() < 0.5 else kinds
        return (values[:, None] * right / np.sqrt(np.bincount(kinds))[:, None])[kinds]
    return (np.linalg.qr(gaussian(rng, (m, n), dtype))[0] * values) @ right


def _spectrum(rng, n):
    """Singular values for θ = 1."""
    kind, count = rng.random(), int(rng.integers(1, n // 2 + 2))
    if kind < 0.3:
        # Repeated values over a plateau near θ.
        top = 1 - 10 ** rng.uniform(-3.5, -0.7)
        plateau = np.linspace(top, top * _pick(rng, [1, 1, 0.99, 0.8]), n)
        return np.r_[np.full(count, 1 + 10 ** rng.uniform(-2, 1)), plateau][:n]
    if kind < 0.4:
        # A cluster that θ cuts through.
        cluster = 1 + 10 ** rng.uniform(-5, -1.5) * rng.uniform(-1, 1, count)
        return np.r_[10 ** rng.uniform(0, 2), cluster, rng.uniform(0, 0.9, n)][:n]
    if kind < 0.55:
        # A low rank over noise that reaches θ.
        signal = 10 ** rng.uniform(0.5, 3, min(count, 3))
        return np.r_[signal, rng.uniform(0, rng.uniform(0.5, 1.5), n)][:n]
    if kind < 0.58:
        return np.zeros(n)
    return SPECTRA[_pick(rng, list(SPECTRA))](max(n, 2))[:n]
