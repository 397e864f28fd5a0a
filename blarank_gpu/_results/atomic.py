"""Writing files so that a failure leaves the old ones intact."""

import os
import pathlib
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeAlias

Path: TypeAlias = str | os.PathLike[str]


@contextmanager
def replacing(path: Path) -> Iterator[pathlib.Path]:
    """Yield an empty draft beside ``path``, which takes its place if the block succeeds.

    The draft has the same suffix, and is made at once so that a bad path fails before any work.
    """
    target = pathlib.Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {os.fspath(path)}: it exists and is not a regular file")
    draft = target.with_name(f".draft-{secrets.token_hex(6)}{pathlib.Path(path).suffix}")
    try:
        draft.touch(exist_ok=False)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
