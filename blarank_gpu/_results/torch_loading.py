"""Letting `torch.load` open results, which by default it does only for classes on its list."""

import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import TYPE_CHECKING, Any, cast

if TYPE_CHECKING:
    from importlib.abc import Loader


def allow(classes: Sequence[tuple[type, str]]) -> None:
    """Put classes on that list under their pickled names, now or whenever torch is imported."""
    if hasattr(sys.modules.get("torch"), "serialization"):
        _register(sys.modules["torch"], classes)
    else:
        sys.meta_path.insert(0, _Finder(classes))


def _register(torch: ModuleType, classes: Sequence[tuple[type, str]]) -> None:
    # An older torch than we support has no list, or one that takes no names.
    if getattr(torch, "__version__", "") >= "2.6":
        torch.serialization.add_safe_globals(list(classes))


class _Finder:
    """An import hook, since importing torch here would cost every user seconds."""

    def __init__(self, classes: Sequence[tuple[type, str]]) -> None:
        self._classes, self._is_searching = classes, False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != "torch" or self._is_searching:
            return None
        self._is_searching = True
        try:
            spec = find_spec(name)
        finally:
            self._is_searching = False
        if spec is not None and hasattr(spec.loader, "exec_module"):
            spec.loader = cast("Loader", _Loader(spec.loader, self._classes))
        return spec


class _Loader:
    """Stands in for torch's own loader until the import starts."""

    def __init__(self, loader: Any, classes: Sequence[tuple[type, str]]) -> None:
        self._loader, self._classes = loader, classes

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_loader"), name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        _register(module, self._classes)
