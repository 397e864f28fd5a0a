"""Telling users which extra provides a missing library."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needs_extra(extra: str, feature: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        library = str(error.name).partition(".")[0]
        raise ImportError(
            f"{feature} needs {library}: pip install 'blarank-gpu[{extra}]'"
        ) from error
