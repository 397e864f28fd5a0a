"""The ``blarank`` command: one module for each subcommand, which `app` gathers.

Flags, messages and plots belong here. Reading and writing files belongs in `_files`.
"""

import sys
import warnings
from collections.abc import Sequence

from .._arrays.extras import needs_extra

_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its status. Every failure is one line on standard error."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *details, **more: _say("warning", message)
        try:
            with needs_extra("cli", "the blarank command"):
                return _run(arguments)
        except Exception as error:
            _say("error", describe(error))
            return 1


def describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or type(error).__name__


def _run(arguments: Sequence[str] | None) -> int:
    import click

    from .app import app

    try:
        return int(app.main(arguments, prog_name="blarank", standalone_mode=False) or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return error.exit_code
    except click.ClickException as error:
        _say("error", error.format_message())
        return error.exit_code
    except click.Abort:
        _say("error", "interrupted")
        return _INTERRUPTED


def _say(kind: str, message: object) -> None:
    print(f"{kind}: {' '.join(str(message).split())}", file=sys.stderr)
