"""A layer's last vectors, kept where a compiled graph can find them by a key."""

import itertools
from weakref import WeakValueDictionary

from .._engine.warm_start import WarmStart

_KEYS = itertools.count()
_BY_KEY: "WeakValueDictionary[int, LastVectors]" = WeakValueDictionary()


class LastVectors:
    """A graph from another process may find the wrong ones. That costs no accuracy."""

    def __init__(self) -> None:
        self.start: WarmStart | None = None
        self.key = next(_KEYS)
        _BY_KEY[self.key] = self

    @staticmethod
    def under(key: int) -> "LastVectors | None":
        return _BY_KEY.get(key)

    def remember(self, start: WarmStart | None) -> None:
        self.start = start
