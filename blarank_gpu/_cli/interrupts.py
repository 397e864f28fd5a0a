"""Ending the ``blarank`` command on one line if a signal comes, even while NumPy is loading."""

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

_SIGNALS = [getattr(signal, x) for x in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, x)]


class Interrupted(BaseException):
    """Its argument is the exit status."""


@contextmanager
def raising() -> Iterator[None]:
    """Turn the signals into an exception, so that drafts and temporary files are removed."""
    before = _handle_by(_raise)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def leave_on_signals() -> None:
    """Until `raising` takes over, there is nothing to clean up."""
    _handle_by(_leave)


def _raise(number: int, frame: object) -> NoReturn:
    raise Interrupted(128 + number)


def _leave(number: int, frame: object) -> NoReturn:
    os.write(2, b"error: interrupted\n")
    os._exit(128 + number)


def _handle_by(handler: Any) -> dict[int, Any]:
    # Only the main thread may, and `nohup` ignores a signal on purpose.
    with suppress(ValueError):
        heeded = (x for x in _SIGNALS if signal.getsignal(x) not in (signal.SIG_IGN, None))
        return {number: signal.signal(number, handler) for number in heeded}
    return {}
