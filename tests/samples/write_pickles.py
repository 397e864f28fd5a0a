"""Write the samples for `test_old_pickles.py`: ``python write_pickles.py NAME``.

Run it with the release to be sampled on the path, and never rewrite a sample.
"""

import functools
import pickle
import sys
import warnings
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import torch

import blarank_gpu as bg
from blarank_gpu.sklearn import ThresholdSVD
from blarank_gpu.torch import SVT, prox_nuclear_


def records(A):
    progress = []
    result = bg.svd(A, 1.0, progress=progress.append, rng=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bg.svd(A, 1.0, max_rank=1)
    try:
        bg.svd(A, 1.0, device="cuda", backend="numpy")
    except RuntimeError as error:
        # Dask makes tracebacks pickle, with the paths of their files.
        unavailable = type(error)(*error.args)
    estimator = ThresholdSVD(1.0, center=True).fit(A)
    return {
        "A": A,
        "public": {name: getattr(bg, name) for name in bg.__all__},
        "methods": [bg.LowRank.to_dense, bg.RobustPCAResult.__iter__],
        "partial": functools.partial(bg.svt, tau=1.0),
        "result": result,
        "robust": bg.robust_pca(A),
        "progress": progress[-1],
        "warning": type(caught[0].message)(*caught[0].message.args),
        "device": bg.devices()[0],
        "error": unavailable,
        # Apart, since scikit-learn warns of its own version.
        "estimator": (pickle.dumps(estimator, 4), estimator.transform(A)),
    }


def lazy_tasks(A, chunks, **options):
    """Return the long factor's tasks and its value. Dask's own objects vary with its version."""
    result = bg.svd(da.from_array(A, chunks), rng=0, **options)
    long = result.U if A.shape[0] >= A.shape[1] else result.Vh.T
    graph = dict(long.dask)
    keys = sorted(key for key in graph if key[0].startswith("blarank-"))
    tasks = [
        (run, graph[job], list(dask.get(graph, band)), place)
        for run, job, band, place in map(graph.get, keys)
    ]
    return tasks, long.compute()


def models(A):
    model = torch.nn.Sequential(torch.nn.Linear(4, 4), SVT(0.5, learnable=True), SVT(0.1)).double()
    model.shrink, model.prox = bg.svt, prox_nuclear_
    return {
        "A": A,
        "model": model,
        "state": model.state_dict(),
        "output": model(A).detach(),
        "result": bg.svd(A, 1.0),
    }


class Exported(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = SVT(rtol=0.3, learnable=True)

    def forward(self, A):
        return self.layer(bg.svt(A, 1.0, shrink="hard"))


def save_exported(path):
    program = torch.export.export(Exported(), (torch.eye(6, 4),))
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)
    torch.export.save(program, path)


if __name__ == "__main__":
    torch.manual_seed(0)
    A = np.random.default_rng(0).standard_normal((8, 4)) * [4, 3, 2, 0.01]
    saved = records(A)
    saved["lazy"] = {
        "tall": lazy_tasks(A, (5, 4), threshold=1.0),
        "tall, centred, in blocks": lazy_tasks(A, (5, 3), threshold=1.0, center=True),
        "wide, centred, in blocks": lazy_tasks(A.T, (3, 5), threshold=1.0, center=True),
        "wide, complex, scaled": lazy_tasks(1e200 * (A + 1j * A[::-1]).T, (4, 5), rank=2),
        "padded": lazy_tasks(0 * A, (5, 4), rank=2),
    }
    stem = Path(__file__).with_name(f"pickles-{sys.argv[1]}")
    # Protocol 5 would tie the arrays to NumPy's version.
    stem.with_suffix(".pkl").write_bytes(pickle.dumps(saved, 4))
    torch.save(models(torch.tensor(A)), stem.with_suffix(".pt"))
    save_exported(stem.with_suffix(".pt2"))
