"""The ``blarank`` command: one module for each subcommand, which `app` gathers.

Flags, messages and plots belong here. Reading and writing files belongs in `files`.
"""

import re
import sys
import warnings
from collections.abc import Sequence

from .._arrays.extras import needs_extra
from .interrupts import Interrupted, raising

_INTERRUPTED = 130
# Control characters, those that turn the direction of writing, and bytes that were not decoded.
_UNPRINTABLE = re.compile("[\0-\t\v-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its status. Every failure is one line on standard error."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *details, **more: say("warning", message)
        try:
            with raising(), needs_extra("cli", "the blarank command"):
                return _run(arguments)
        except Interrupted as interruption:
            say("error", "interrupted")
            return int(interruption.args[0])
        except Exception as error:
            say("error", describe(error))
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
        say("error", error.format_message())
        return error.exit_code
    except click.Abort:
        say("error", "interrupted")
        return _INTERRUPTED


def say(kind: str, message: object) -> None:
    print(f"{kind}: {printable(' '.join(str(message).split()))}", file=sys.stderr)


def printable(text: str) -> str:
    """Spell out what a terminal would act on. It may come from any file."""
    return _UNPRINTABLE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)
