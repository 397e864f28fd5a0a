"""Seeded problems for the property test: batches of mixed members, each with θ = its scale."""

from dataclasses import dataclass

import numpy as np
from matrices import CERTIFIED, DTYPES, SPECTRA, gaussian

RULES = ["threshold", "rtol", "energy", "rank", "noise"]


@dataclass(frozen=True)
class RandomProblem:
    stack: np.ndarray
    scales: np.ndarray
    repeats: np.ndarray
    """Whether a member's rows repeat, as a picture's do. Its rounding errors then repeat too."""
    form: str
    rules: tuple
    """Stopping rules of `svd`, perhaps with "min_rank"; or none, for `svt`."""
    options: dict
    is_mirrored: bool = False
    """Whether each right vector's second half is its first, or the negative of that."""
    signal_ranks: np.ndarray | None = None
    """If the members are signal over white noise, whose deviation is their scale."""

    def __str__(self):
        return f"{self.rules} {self.form} {self.stack.shape} {self.stack.dtype} {self.options}"


def draw_problem(rng, forms):
    size, m, n = _shape(rng)
    form = _pick(rng, forms) if rng.random() < (0.6 if m > 1000 else 0.25) else "dense"
    rules = _rules(rng)
    size = size if form == "dense" else 1
    dtype = _pick(rng, DTYPES)
    precise, repeats, signal_ranks = np.result_type(dtype, float), np.zeros(size, bool), None
    is_wide, is_centred = rng.random() < 0.4, bool(rules) and rng.random() < 0.3
    shape = (n, m) if is_wide else (m, n)
    is_mirrored = bool(rules) and shape[1] % 2 == 0 and m < 1200 and rng.random() < 0.25
    is_mirrored &= not is_centred
    if rules == ("noise",) and n >= 24 and rng.random() < 0.8:
        members = [_noisy_member(rng, shape, precise, is_centred) for _ in range(size)]
        stack, signal_ranks = map(np.array, zip(*members, strict=True))
        is_mirrored = False
    elif is_mirrored:
        stack = np.stack([_mirrored_member(rng, *shape, precise) for _ in range(size)])
    else:
        repeats = (rng.random(size) < 0.4) & (m > 2 * n)
        stack = np.stack([_member(rng, m, n, precise, r) for r in repeats])
        stack = stack.mT if is_wide else stack
        if rng.random() < 0.15:
            stack *= (rng.random((size, shape[0], 1)) < 0.7) * (
                rng.random((size, 1, shape[1])) < 0.7
            )

    options = {
        "method": _pick(rng, [*CERTIFIED, "deflation"]),
        "block_size": _pick(rng, [None, None, None, 1, 2, 5]),
        "rng": int(rng.integers(2**31)),
    }
    if is_centred:
        options["center"] = True
        stack = stack + _means(rng, stack, dtype, keeps_zero_rows=signal_ranks is not None)
    # Mostly ordinary scales, and at times nearly the whole range of the dtype.
    reach = 0.7 * np.log10(np.finfo(dtype).max) if rng.random() < 0.2 else 3
    scales = 10 ** rng.uniform(-reach, reach, size)
    stack = stack * scales[:, None, None]
    stack = np.ascontiguousarray(stack) if rng.random() < 0.7 else stack
    return RandomProblem(
        stack.astype(dtype), scales, repeats, form, rules, options, is_mirrored, signal_ranks
    )


def _rules(rng):
    kind = rng.random()
    if kind < 0.33:
        return ()
    if kind < 0.8:
        return (_pick(rng, [*RULES, "energy"]),)
    rules = [str(rule) for rule in rng.permutation(RULES)[: rng.integers(1, 4)]]
    return (*rules, "min_rank") if len(rules) == 1 or rng.random() < 0.4 else tuple(rules)


def _means(rng, stack, dtype, keeps_zero_rows):
    """Column means from the size of the other entries up to where those have two digits left."""
    size, m, n = stack.shape
    most = 3 if rng.random() < 0.5 else -2 - np.log10(np.finfo(dtype).eps)
    means = rng.standard_normal((size, 1, n)) * 10 ** rng.uniform(0, most, (size, 1, 1))
    if keeps_zero_rows:
        # Rows without noise must stay constant, so those members get no means.
        return means * (~np.isin(stack, [0, 30])).any(axis=2).all(axis=1)[:, None, None]
    return means / (m * n) ** 0.5


def _noisy_member(rng, shape, dtype, is_centred):
    """Return signal over unit noise, with constant rows and columns strewn in, and its rank."""
    rows, columns = (int(side * _pick(rng, [1, 1, 0.9, 0.5])) for side in shape)
    rank = int(rng.integers(min(rows, columns) // 6 + 1))
    live = gaussian(rng, (rows, columns), dtype) / (2**0.5 if dtype.kind == "c" else 1)
    left, right = (np.linalg.qr(gaussian(rng, (k, rank + 1), dtype))[0] for k in (rows, columns))
    if is_centred:
        left = np.linalg.qr(left - left.mean(axis=0))[0]
    strengths = np.r_[10 ** rng.uniform(1, 2.5, rank), 0] * max(rows, columns) ** 0.5
    member = np.zeros(shape, dtype)
    places = [np.sort(rng.permutation(side)[:k]) for side, k in zip(shape, live.shape, strict=True)]
    member[np.ix_(*places)] = live + (left * strengths) @ right.T
    if columns < shape[1] and rng.random() < 0.5:
        member[:, np.setdiff1d(np.arange(shape[1]), places[1])] = 30
        # Centring removes such columns. Otherwise they are one more direction of signal.
        rank += not is_centred
    return member, rank


def _mirrored_member(rng, m, n, dtype):
    """The largest entry of every right vector ties with another, of equal or opposite sign."""
    halves = (np.linalg.qr(gaussian(rng, (n // 2, min(m, n // 2)), dtype))[0].T for _ in "+-")
    pairs = [np.c_[half, sign * half] for half, sign in zip(halves, (1, -1), strict=True)]
    order = min(m, n)
    right = np.stack(pairs, axis=1).reshape(-1, n)[:order] / 2**0.5
    values = _spectrum(rng, order) if rng.random() < 0.5 else 1e4 ** rng.uniform(-0.2, 1, order)
    return (np.linalg.qr(gaussian(rng, (m, order), dtype))[0] * np.sort(values)[::-1]) @ right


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
    if kind < 0.68:
        # Steps of exact ties, far apart, so that a count or a share near 1 falls inside one.
        levels = 10 ** np.sort(rng.uniform(-8, 4, 3))[::-1]
        return np.repeat(levels, [rng.integers(1, 6), count, n])[:n]
    return SPECTRA[_pick(rng, list(SPECTRA))](max(n, 2))[:n]
