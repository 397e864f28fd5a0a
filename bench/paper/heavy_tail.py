"""A spectrum with a clear gap at θ, but nearly all of its Frobenius norm below."""

import numpy as np

import blarank_gpu as bg

from ..common.settings import Settings
from ..common.tables import Table
from ..problems.matrices import with_spectrum
from .factors import QB, spectral_error
from .sketching import randqb_b, randqb_ei, range_finder, rsvd
from .trials import MATRIX_SEED, Method, Row, library, trial

_RANK, _THRESHOLD = 10, 2.0


def table(settings: Settings) -> Table:
    n = 200 if settings.quick else 600
    A = with_spectrum(2 * n, n, np.sqrt(np.where(np.arange(n) < _RANK, 10, 1)), MATRIX_SEED)

    def told_the_rank(q: int) -> Method:
        return lambda seed: QB.from_svd(rsvd(A, _RANK, power_iterations=q, seed=seed))

    def measure(found: QB) -> Row:
        return {"Error": spectral_error(A, found)}

    methods: dict[str, Method] = {
        "range finder": lambda seed: range_finder(A, _THRESHOLD, seed=seed),
        "randQB_b": lambda seed: randqb_b(A, _THRESHOLD, seed=seed),
        "randQB_EI": lambda seed: randqb_ei(A, _THRESHOLD, seed=seed),
        "RSVD told the rank, q=0": told_the_rank(0),
        "RSVD told the rank, q=2": told_the_rank(2),
        "sblarank, b=10, q=2": library(bg.sblarank, A, _THRESHOLD),
        "bg.svd": library(bg.svd, A, _THRESHOLD),
    }
    rows = [{"Method": name, **trial(run, measure, settings)} for name, run in methods.items()]
    note = (
        f"{2 * n}×{n}, with {_RANK} values of √10, the rest 1, and θ = {_THRESHOLD:g}. The error is"
        f" ‖A − QB‖₂, which is at best 1 at rank {_RANK}. The paper has no figures for it."
    )
    return Table("paper-heavy-tail", "A heavy tail", note, rows, {"Error": ".4g"})
