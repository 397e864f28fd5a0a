"""Matrices as the algorithms see them: a batch that multiplies blocks of rows."""

from .adapters import Centred, Scaled
from .base import Operator
from .leaves import Dense, Implicit, PassCounter
from .sparse import sparse_products

__all__ = ["Centred", "Dense", "Implicit", "Operator", "PassCounter", "Scaled", "sparse_products"]
