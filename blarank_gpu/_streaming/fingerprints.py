"""Noticing that a panel differs from what the first pass read, at the cost of one thin product.

A fingerprint is uᵀPv for fixed random vectors. A change to the panel P moves it by about the
Frobenius norm of that change, wherever it lies. Unlike a hash, it lets the last bits differ.
"""

import functools
from dataclasses import dataclass

import numpy as np

from .._arrays.contract import Host
from .._arrays.workspace import Workspace
from .._operators import Operator

# Room for the rounding of the entries and of the product, and for an unlucky u and v.
_ROUNDINGS = 128


@dataclass(frozen=True)
class Fingerprints:
    values: dict[int, complex]
    """Those of the scaled panels, by where they start."""
    tolerance: float

    @classmethod
    def allowing_rounding(
        cls, work: Workspace, values: dict[int, complex], frobenius: float, short_side: int
    ) -> "Fingerprints":
        return cls(values, (_ROUNDINGS + short_side**0.5) * work.eps * frobenius)

    def match(self, panel: Operator, place: slice) -> bool:
        # NaN fails the comparison.
        return abs(fingerprint(panel) - self.values[place.start]) <= self.tolerance


def fingerprint(panel: Operator) -> complex:
    """The panel has its share of the long side as rows."""
    work, (_, length, short_side) = panel.work, panel.shape
    row = work.cast(work.upload(_random_vector(short_side, 0)[None, None, :]))
    image = work.backend.to_host(panel.times_transpose(row))[0, 0]
    # The long sum runs in double precision.
    return complex(image @ _random_vector(length, 1))


@functools.lru_cache(maxsize=4)
def _random_vector(length: int, seed: int) -> Host:
    """No entry is near zero, where it would hide a row or a column."""
    draw = np.random.default_rng(seed).uniform(-1, 1, length)
    vector: Host = draw + np.copysign(0.5, draw)
    return vector
