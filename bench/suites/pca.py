"""Principal components of sparse counts, beside each solver of scikit-learn's `PCA`."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..common.settings import Settings
from ..common.tables import Table, describe_shape
from ..measuring import accuracy
from ..measuring.targets import Target
from ..measuring.timing import paced_race
from ..problems.matrices import topic_counts

_OURS = "`ThresholdSVD`"


def run(settings: Settings, targets: list[Target]) -> Iterator[Table]:
    from sklearn.decomposition import PCA

    from blarank_gpu.sklearn import ThresholdSVD

    m, n, rank = (1500, 200, 5) if settings.quick else (30_000, 2000, 50)
    counts = topic_counts(m, n)
    dense = counts.toarray()
    centred = dense - dense.mean(axis=0)
    true = np.sqrt(np.linalg.eigvalsh(centred.T @ centred)[::-1][:rank])
    del centred

    ours = ThresholdSVD(rank=rank, center=True, random_state=0)
    runs = {
        f"{_OURS}, sparse": partial(ours.fit, counts),
        f"{_OURS}, dense": partial(ours.fit, dense),
    }
    for solver, form, X in [
        ("arpack", "sparse", counts),
        ("covariance_eigh", "sparse", counts),
        ("covariance_eigh", "dense", dense),
        ("randomized", "dense", dense),
    ]:
        runs[f"`{solver}`, {form}"] = partial(PCA(rank, svd_solver=solver, random_state=0).fit, X)
    values = {name: lambda fit=fit: fit().singular_values_ for name, fit in runs.items()}
    timed = paced_race(values, settings, rationed=[name for name in runs if _OURS not in name])
    rows = [
        {
            "Method": name,
            "Time": time,
            "÷ ours": time.median / timed[f"{_OURS}, sparse"][0].median,
            "Value error": accuracy.value_error(found, true),
        }
        for name, (time, found) in timed.items()
    ]
    note = (
        f"`fit` with {rank} components, on {describe_shape((m, n))} synthetic word counts of which"
        f" {counts.nnz / m / n:.0%} are nonzero, in float64. The ratio is to our sparse fit."
    )
    yield Table("pca", "Centred counts", note, rows, accuracy.FORMATS | {"÷ ours": ".2f"})
