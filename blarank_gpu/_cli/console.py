"""What the commands share: options, notices, progress bars and reading."""

import json
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import click

from .._results.reporting import Progress
from . import describe, printable, say
from .files.sources import STANDARD_STREAM, plain_file

Command = TypeVar("Command", bound=Callable[..., Any])
EXISTING = click.Path(exists=True, allow_dash=True, path_type=Path)
EXISTING_FILE = click.Path(exists=True, dir_okay=False, allow_dash=True, path_type=Path)
NEW_FILE = click.Path(dir_okay=False, allow_dash=True, path_type=Path)
RULES = ("threshold", "rtol", "noise", "energy", "rank")

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


def options(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def _noise(context: click.Context, option: click.Parameter, text: str | None) -> Any:
    if text is None or text == "auto":
        return text
    try:
        return click.FloatRange(0)(text, option, context)
    except click.BadParameter:
        raise click.BadParameter("give a standard deviation, such as 0.5, or 'auto'") from None


rule_options = options(
    click.option("--threshold", type=click.FloatRange(0), help="Keep singular values above this."),
    click.option(
        "--rtol", type=click.FloatRange(0), help="Keep those above this share of the largest."
    ),
    click.option(
        "--noise",
        callback=_noise,
        metavar="SIGMA|auto",
        help="Keep those above white noise of this deviation per entry.",
    ),
    click.option(
        "--energy",
        type=click.FloatRange(0, 1, min_open=True),
        help="Keep this share of the squared norm.",
    ),
    click.option(
        "--rank",
        type=click.IntRange(0),
        help="Keep this many. Of several rules, the lowest rank wins.",
    ),
    click.option("--min-rank", type=click.IntRange(0), help="Never keep fewer than this many."),
    click.option("--max-rank", type=click.IntRange(0), help="Never keep more than this many."),
)
compute_options = options(
    click.option("--device", default="cpu", help="cpu, cuda, cuda:N or auto."),
    click.option(
        "--seed", "rng", type=click.IntRange(0), default=0, help="Seed of the random blocks."
    ),
)


def has_rule(settings: dict[str, Any]) -> bool:
    return any(settings[name] is not None for name in RULES)


def notify(message: str) -> None:
    """Give each note once, though every frame of a clip or sheet of a workbook may prompt it."""
    given = click.get_current_context().meta.setdefault(f"{__name__}.notes", set())
    if message not in given:
        given.add(message)
        say("note", message)


def echo(text: str) -> None:
    click.echo(printable(text), err=click.get_current_context().meta.get(__name__, False))


def give_up_standard_output() -> None:
    """Leave it to a file's content. Results then go to standard error."""
    click.get_current_context().meta[__name__] = True


def print_json(result: Any) -> None:
    echo(json.dumps(result))


@contextmanager
def reading(source: Path) -> Iterator[Path]:
    """Yield a plain file, and name the source in whatever its reader raises."""
    name, path = "standard input" if source == STANDARD_STREAM else str(source), source
    try:
        with plain_file(source) as path:
            yield path
    except (ImportError, click.ClickException):
        raise
    except Exception as error:
        reason = getattr(error, "strerror", None) or describe(error)
        reason = re.sub(f"^{re.escape(str(path))} ", "it ", reason)
        raise ValueError(f"cannot read {name}: {reason}") from error


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[str, float | None], None]]:
    """Yield a function of a status and the share done, if known. Only a terminal shows the bar."""
    if not sys.stderr.isatty():
        yield lambda status, share: None
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TimeElapsedColumn(),
    )
    console = Console(stderr=True)
    with bars.Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task(title, total=None)
        yield lambda status, share: bar.update(
            task,
            description=f"{title}: {status}",
            completed=share,
            total=None if share is None else 1,
        )


@contextmanager
def svd_progress() -> Iterator[Callable[[Progress], None]]:
    with progress_bar("Decomposing") as show:
        yield lambda record: show(f"rank {record.rank} after {record.passes} passes", None)
