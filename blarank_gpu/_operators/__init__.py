"""Matrices as the algorithms see them: a batch that multiplies blocks of rows."""

from .adapters import Centred, Scaled
from .base import Operator
from .leaves import Dense, Implicit, PassCounter

__all__ = ["Centred", "Dense", "Implicit", "Operator", "PassCounter", "Scaled"]
