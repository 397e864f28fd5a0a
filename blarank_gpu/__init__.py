"""Every singular triplet above a threshold, with a certified error, on NumPy, CuPy or torch."""

from ._api import blarank, matrix_rank, sblarank, svd
from ._registry import devices
from ._reporting import AccuracyWarning
from ._result import LowRank

__version__ = "0.1.0"
__all__ = ["AccuracyWarning", "LowRank", "blarank", "devices", "matrix_rank", "sblarank", "svd"]

# Pickles then name the public path, and outlive any move of the private module.
LowRank.__module__ = __name__
