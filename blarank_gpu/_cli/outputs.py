"""Where the commands write: files that appear whole or not at all, or standard output."""

import itertools
import os
import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import click

from .._results.atomic import replacing
from . import console
from .files.seals import is_ours, seal
from .files.sources import STANDARD_STREAM, scratch_file

# A name that ends in one of these promises a format. Any other, such as out.v2, promises none.
_FORMATS = re.compile(
    r"(?i)\.(csv|tsv|tab|txt|text|asc|prn|md|tex|html?|xml|json|jsonl|ndjson|ya?ml|toml"
    r"|xls[xmb]?|ods|docx?|parquet|pq|feather|arrow|orc|avro|db|sqlite3?|dta|sav|rds|rdata|rda"
    r"|np[yz]|mtx|mm|mat|h5|h5ad|hdf5?|nc4?|zarr|fits|pt|pth|ckpt|safetensors|onnx|gguf"
    r"|pkl|pickle|joblib|png|jpe?g|jp2|gif|bmp|tiff?|webp|avif|heic|p[bgp]m|svgz?|pdf|e?ps"
    r"|mp4|m4v|mov|avi|mkv|webm|mpe?g|wmv|zip|gz|tgz|bz2|xz|zst|tar|7z)"
)


def check_result_name(path: Path | None) -> None:
    """A saved result is an .npz, which is a zip archive too."""
    if path and _FORMATS.fullmatch(path.suffix) and path.suffix.lower() not in (".npz", ".zip"):
        raise click.UsageError(
            f"cannot write {path}: factors are saved only as NumPy's .npz, so end the name in .npz;"
            " --json prints the summary as text"
        )


def check_folder_name(path: Path) -> None:
    if path == STANDARD_STREAM or (_FORMATS.fullmatch(path.suffix) and not path.is_dir()):
        raise click.UsageError(
            f"cannot write {path}: -o takes a folder here, for three .mp4 clips and a .png"
        )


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
    taken = set()
    for target in filter(None, targets):
        if target.resolve() in taken or (source and _is_the_input(target, source)):
            raise click.UsageError(f"{target} would overwrite the input or another output")
        taken.add(target.resolve())
    with ExitStack() as stack:
        files = {
            x: stack.enter_context(replacing(x)) for x in targets if x and x != STANDARD_STREAM
        }
        # Entered last, it is written first, so that a broken pipe leaves the files as they were.
        piped = stack.enter_context(_piped()) if STANDARD_STREAM in targets else None
        yield [target and files.get(target, piped) for target in targets]
        for path in files.values():
            seal(path)


def _is_the_input(target: Path, source: Path) -> bool:
    """Names do not tell: a file system may ignore their case, and standard input has none."""
    with suppress(OSError, ValueError):
        read = os.fstat(sys.stdin.fileno()) if source == STANDARD_STREAM else source.stat()
        return target != STANDARD_STREAM and os.path.samestat(read, target.stat())
    return False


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
