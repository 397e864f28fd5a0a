"""The private names that earlier releases wrote into pickles, and what they mean today.

Moving or reshaping anything that a pickle can name takes an entry here, and a sample in
``tests/samples``. That goes for the two classes below, which a reopened graph is saved with.
"""

import pkgutil
import sys
from collections.abc import Callable
from functools import partial
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from typing import Any

from . import _api

# Former module: {name: the module that has it today}. Both are relative to the package.
_PUBLIC = ""
_ROBUST_PCA = {"robust_pca": _PUBLIC, "RobustPCAResult": _PUBLIC}
_HOMES = {
    "._api": dict.fromkeys(("blarank", "matrix_rank", "sblarank", "svd"), _PUBLIC),
    "._contract": {"UnavailableError": "._arrays.contract"},
    "._intake.panels": {},
    "._intake.panels.dask_store": dict.fromkeys(
        ("_Job", "_add", "_transposed"), "._streaming.dask_store"
    ),
    "._intake.panels.fingerprints": {"Fingerprints": "._streaming.fingerprints"},
    "._intake.panels.tasks": dict.fromkeys(("LongRows", "Recipe", "columns"), "._streaming.tasks"),
    "._panels": {},
    "._panels.dask_store": {"_Job": "._former_names"},
    "._panels.tasks": {
        "LongRows": "._streaming.tasks",
        "Recipe": "._former_names",
        "columns": "._streaming.tasks",
    },
    "._registry": {
        "DeviceStatus": "._arrays.registry",
        "choose": "._arrays.registry",
        "devices": _PUBLIC,
    },
    "._reporting": {"AccuracyWarning": _PUBLIC, "Progress": "._results.reporting"},
    # A method is pickled under the module that defined it, even if its class is not.
    "._result": {"LowRank": _PUBLIC, "load": _PUBLIC},
    "._robust_pca": _ROBUST_PCA,
    "._robust_pca.api": _ROBUST_PCA,
    "._svt": {"svt": _PUBLIC},
    "._svt.api": {"svt": _PUBLIC},
}


class Recipe:
    """A lazy factor's recipe from before it held the length of the short side."""

    def run(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], stored: Any, place: slice
    ) -> Any:
        from ._streaming import tasks

        (long_rows,) = arguments
        recipe = tasks.Recipe(**vars(self), short_side=long_rows.basis.shape[-1])
        return recipe.run(function, arguments, stored, place)


class _Job:
    """A lazy factor's job from when it named the short axis, and took chunks unprepared."""

    _task: Callable[[Any, slice], Any]
    _short_axis: int

    def run(self, chunks: list[Any], place: slice) -> Any:
        from ._streaming import dask_store

        job = dask_store._Job(self._task, long_axis=1 - self._short_axis)
        return job.run_band(chunks, place, [tuple(chunk.shape) for chunk in chunks])


def install() -> None:
    """Let the former modules be imported. They do not become attributes of the package."""
    for former in _HOMES:
        name = f"{__package__}{former}"
        module = _api if name == _api.__name__ else module_from_spec(ModuleSpec(name, None))
        vars(module)["__getattr__"] = partial(_find, former)
        sys.modules[name] = module


def pickled_names(name: str) -> list[str]:
    """Return every path under which a release has pickled this public class."""
    modules = [_PUBLIC, *(former for former, homes in _HOMES.items() if name in homes)]
    return [f"{__package__}{module}.{name}" for module in modules]


def _find(former: str, name: str) -> Any:
    if name not in _HOMES[former]:
        raise AttributeError(f"module '{__package__}{former}' has no attribute {name!r}")
    return pkgutil.resolve_name(f"{__package__}{_HOMES[former][name]}:{name}")
