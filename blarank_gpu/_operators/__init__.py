"""Matrices as the algorithms see them: a batch that multiplies blocks of rows.

`base` has the interface, `leaves` the kinds that touch the caller's matrix, and `adapters` those
that change another operator. `sparse` keeps a sparse matrix's sums short. `factors` and `signs`
turn vectors into U and Vh.
"""

from .adapters import Centred, Scaled, Shifted
from .base import Operator
from .leaves import Dense, Implicit, PassCounter
from .sparse import sparse_products

__all__ = [
    "Centred",
    "Dense",
    "Implicit",
    "Operator",
    "PassCounter",
    "Scaled",
    "Shifted",
    "sparse_products",
]
