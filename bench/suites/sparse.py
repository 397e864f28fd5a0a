"""Sparse matrices: a small real one, and a large synthetic one."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import svds

from ..common.settings import Settings
from ..common.tables import Table, describe_error, skipped
from ..contests.comparison import compare
from ..measuring.accuracy import sparse_values
from ..measuring.targets import Target
from ..problems import data
from ..problems.cases import Case, threshold_after
from ..problems.matrices import power_law_pattern


def run(settings: Settings, targets: list[Target]) -> Iterator[Table]:
    cases = []
    try:
        counts = data.cranfield(settings.data)
    except (OSError, ImportError) as error:
        yield skipped("Cranfield", describe_error(error))
    else:
        cases += cranfield_cases(counts, settings.quick)
    cases.append(power_law_case(settings.quick))
    yield from compare("sparse", "Sparse matrices", cases, settings, targets)


def cranfield_cases(counts: Any, quick: bool) -> list[Case]:
    name = "Cranfield's first 200" if quick else "Cranfield"
    A = scipy.sparse.csr_array(counts[:, :200] if quick else counts, dtype=np.float64)
    A.sum_duplicates()
    values = sparse_values(A)
    shares = (0.2,) if quick else (0.2, 0.1)
    return [Case(f"{name}, {share}·σ₁", A, values, float(share * values[0])) for share in shares]


def power_law_case(quick: bool) -> Case:
    shrink, rank = (20, 10) if quick else (1, 50)
    A = power_law_pattern(200_000 // shrink, 50_000 // shrink, 2_000_000 // shrink)
    # Too large for LAPACK, so the reference is ARPACK at full precision, from another start.
    values = np.sort(svds(A, rank + 1, return_singular_vectors=False, random_state=1))[::-1]
    return Case("power law", A, values, threshold_after(values, rank))
