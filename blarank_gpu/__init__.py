"""Every singular triplet above a threshold, with a certified error, on NumPy, CuPy or torch."""

from ._api import blarank, matrix_rank, sblarank, svd
from ._registry import devices
from ._reporting import AccuracyWarning
from ._result import LowRank
from ._svt import svt

__version__ = "0.1.0"
__all__ = [
    "AccuracyWarning",
    "LowRank",
    "blarank",
    "devices",
    "matrix_rank",
    "sblarank",
    "svd",
    "svt",
]

# Pickles then name the public path, and outlive any move of the private module.
LowRank.__module__ = __name__


def __getattr__(name: str) -> object:
    """Import `blarank_gpu.torch` on first use, since it needs an optional library."""
    if name != "torch":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    import importlib

    return importlib.import_module(f"{__name__}.torch")
