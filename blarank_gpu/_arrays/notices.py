"""Hiding another library's warnings from one thread.

`warnings.catch_warnings` swaps the filters of the whole process. Threads that overlap in it restore
each other's, and can leave every later warning hidden.
"""

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


class _ThreadPattern:
    """Stands in for a filter's compiled pattern, and matches in its own thread alone."""

    def __init__(self, pattern: str) -> None:
        self.pattern, self._thread = pattern, threading.get_ident()
        self.matched: list[str] = []
        self.is_active = True

    def match(self, message: str) -> bool:
        is_ours = self.is_active and threading.get_ident() == self._thread
        if not (is_ours and re.match(self.pattern, message)):
            return False
        self.matched.append(message)
        return True


@contextmanager
def hidden_warnings(pattern: str) -> Iterator[list[str]]:
    """Hide the warnings whose message starts like ``pattern``, and collect those messages."""
    matcher = _ThreadPattern(pattern)
    entry = ("ignore", matcher, Warning, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield matcher.matched
    finally:
        # Someone may have copied or reset the filters meanwhile.
        matcher.is_active = False
        with suppress(ValueError):
            filters.remove(entry)
