"""Where the commands write: files that appear whole or not at all, or standard output."""

import itertools
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import click

from .._files.seals import is_ours, seal
from .._files.sources import STANDARD_STREAM, scratch_file
from .._results.atomic import replacing
from . import console


def derived(path: Path) -> Path:
    """Return this name, which the user did not give, or another if it is someone else's file."""
    others = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    names = itertools.chain([path], others)
    free = next(x for x in names if not (x.exists() or x.is_symlink()) or is_ours(x))
    if free != path:
        console.notify(f"{path} is kept, as blarank did not write it; writing {free} instead")
    return free


def stem_of(source: Path) -> str:
    """Return the name from which those of the outputs derive."""
    return (
        source.resolve().stem
        if source != STANDARD_STREAM and (source.is_file() or source.is_dir())
        else "stdin"
    )


@contextmanager
def drafts(source: Path | None, *targets: Path | None) -> Iterator[list[Any]]:
    """Yield a draft for each target that is not None. All replace theirs once all are written."""
    taken = {source.resolve()} if source and source != STANDARD_STREAM else set()
    for target in filter(None, targets):
        if target.resolve() in taken:
            raise click.UsageError(f"{target} would overwrite the input or another output")
        taken.add(target.resolve())
    with ExitStack() as stack:
        paths = [
            target
            and stack.enter_context(_piped() if target == STANDARD_STREAM else replacing(target))
            for target in targets
        ]
        yield paths
        for path, name in zip(paths, targets, strict=True):
            if path and name != STANDARD_STREAM:
                seal(path)


@contextmanager
def _piped() -> Iterator[Path]:
    if sys.stdout.isatty():
        raise click.UsageError("'-' would write binary data to the terminal: redirect or pipe it")
    console.give_up_standard_output()
    # Pictures go by the suffix, and saved results ignore it.
    with scratch_file(".png") as draft:
        yield draft
        with draft.open("rb") as file:
            shutil.copyfileobj(file, sys.stdout.buffer)
        sys.stdout.buffer.flush()
