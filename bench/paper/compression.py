"""Real matrices with no gap at θ: the Cranfield term counts and the Mandrill picture."""

from collections.abc import Iterable
from typing import Any

import numpy as np

import blarank_gpu as bg

from ..common.settings import Settings
from ..common.tables import Table, describe_error, skipped
from ..measuring.accuracy import sparse_values
from ..problems import data
from . import published
from .factors import QB, spectral_error
from .rank_revealing import full_svd, larank
from .trials import Method, Row, beside, library, trial

_NOTE = " The relative error is ‖A − QB‖₂/‖A‖₂. Ours are medians over seeds."
_FORMATS = {"θ/‖A‖₂": ".0%", "Relative error": ".4f", "Relative error, paper": ".4f"}


def cranfield(settings: Settings) -> Table:
    name, title = "paper-cranfield", "Cranfield"
    try:
        A = data.cranfield(settings.data).astype(np.float64)
    except (OSError, ImportError) as error:
        return skipped(title, describe_error(error))
    values = sparse_values(A)
    norm = float(values[0])
    shares = (0.2,) if settings.quick else (0.2, 0.1)
    blockings = [(10, 2)] if settings.quick else [(10, 2), (10, 3), (20, 2), (20, 3)]

    def measure(found: QB) -> Row:
        return {"Relative error": spectral_error(A, found) / norm}

    rows = []
    for share in shares:
        rank = int((values > share * norm).sum())
        results = {"exact": {"Time": None, "Rank": rank, "Relative error": values[rank] / norm}}
        for label, method in _methods(A, share * norm, blockings).items():
            results[label] = trial(method, measure, settings)
        rows += _rows(share, results, published.CRANFIELD_HEADINGS, published.CRANFIELD)
    note = "Sparse counts, {}×{}. The paper's matrix has 3000 terms.".format(*A.shape)
    return Table(name, title, note + _NOTE, rows, _FORMATS)


def mandrill(settings: Settings) -> Table:
    name, title = "paper-mandrill", "Mandrill"
    try:
        A = data.mandrill(settings.data).astype(np.float64)
    except (OSError, ImportError) as error:
        return skipped(title, describe_error(error))
    norm = float(np.linalg.norm(A, 2))

    def measure(found: QB) -> Row:
        return {
            "Relative error": spectral_error(A, found) / norm,
            "Compression": A.size / (found.Q.size + found.B.size),
        }

    def exact(threshold: float) -> Method:
        return lambda _: QB.from_svd(full_svd(A, threshold))

    rows = []
    for share in (0.05,) if settings.quick else (0.05, 0.02):
        methods = {"exact": exact(share * norm), **_methods(A, share * norm, [(10, 2)])}
        results = {label: trial(method, measure, settings) for label, method in methods.items()}
        rows += _rows(share, results, published.MANDRILL_HEADINGS, published.MANDRILL)
    note = "Three channels stacked to {}×{}. Compression is mn/((m + n)·rank).".format(*A.shape)
    return Table(name, title, note + _NOTE, rows, _FORMATS)


def _methods(A: Any, threshold: float, blockings: Iterable[tuple[int, int]]) -> dict[str, Method]:
    methods: dict[str, Method] = {"larank": lambda seed: larank(A, threshold, seed=seed)}
    for b, q in blockings:
        options = {"block_size": b, "power_iterations": q}
        methods[f"sblarank, b={b}, q={q}"] = library(bg.sblarank, A, threshold, **options)
    return {**methods, "bg.svd": library(bg.svd, A, threshold)}


def _rows(
    share: float,
    results: dict[str, Row],
    headings: tuple[str, ...],
    figures: dict[tuple[float, str], published.Figures],
) -> list[Row]:
    return [
        beside({"θ/‖A‖₂": share, "Method": label, **ours}, headings, figures.get((share, label)))
        for label, ours in results.items()
    ]
