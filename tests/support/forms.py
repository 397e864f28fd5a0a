"""One host matrix in each form of input."""

import dask.array as da
import numpy as np
import scipy.sparse
from libraries import gathered
from scipy.sparse.linalg import aslinearoperator

import blarank_gpu as bg

STORED_FORMS = ["csr", "csc", "streamed", "dask", "sparse dask"]
FORMS = [*STORED_FORMS, "operator"]


def in_form(form, A):
    """Return the input, and the options that make it count as that form."""
    if form == "streamed":
        return A, {"max_memory": 1.9 * A.nbytes}
    if form.endswith("dask"):
        lazy = da.from_array(A, tuple(-(-side // 2) for side in A.shape))
        return lazy if form == "dask" else lazy.map_blocks(scipy.sparse.csr_array), {}
    kinds = {"csr": scipy.sparse.csr_array, "csc": scipy.sparse.csc_array, "dense": np.asarray}
    return (kinds | {"operator": aslinearoperator})[form](A), {}


def decompose_as(form, A, *args, **options):
    given, more = in_form(form, A)
    return gathered(bg.svd(given, *args, **{"rng": 0} | more | options))
