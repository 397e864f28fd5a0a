"""Further sizes and spectra, to show whether the headline holds beyond its six cases."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..common.settings import Settings
from ..common.tables import Table
from ..contests.comparison import compare
from ..measuring.targets import Target
from ..problems.cases import Case, case_of_rank
from ..problems.matrices import gapped_spectrum, power_spectrum


def run(settings: Settings, targets: list[Target]) -> Iterator[Table]:
    chosen = itertools.islice(cases(4), 2) if settings.quick else cases(1)
    yield from compare("others", "Other matrices", chosen, settings.with_fewer_repeats(), targets)


def cases(shrink: int) -> Iterator[Case]:
    n = 1200 // shrink
    yield case_of_rank("wide, 1/i", (n, 5 * n // 2), power_spectrum(n, 1), 40 // shrink)
    n = 1500 // shrink
    yield case_of_rank("float32, gap", (2 * n, n), gapped_spectrum(n, 25), 25, "float32")
    plateaus = 0.5 ** (np.arange(n) // 30).clip(max=12)
    yield case_of_rank("steps of 30 equal values", (n, n), plateaus, 90)
    n = 1000 // shrink
    signal_over_noise = np.r_[np.linspace(10, 2, 8), np.linspace(1, 0.3, n - 8)]
    yield case_of_rank("signal over noise", (3 * n, n), signal_over_noise, 8)
    noise = np.linalg.svdvals(np.random.default_rng(0).standard_normal((2 * n, n)))
    far_over_noise = np.r_[noise[0] * np.linspace(12, 8, 6), noise[6:]]
    yield case_of_rank("signal far over noise", (2 * n, n), far_over_noise, 6)
    n = 400 // shrink
    yield case_of_rank("very wide, 1/i²", (n, 20 * n), power_spectrum(n, 2), 60)
    n = 500 // shrink
    yield case_of_rank("small, exponential", (8 * n // 5, n), np.exp(-np.arange(n) / 15), 45)
