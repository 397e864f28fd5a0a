"""Collections of text: a folder of files, or a file with one document a line."""

from pathlib import Path

from . import Notify
from .sources import decompressed
from .text import NotTextError, read_prose


def read_documents(path: Path, encoding: str | None, notify: Notify) -> dict[str, str]:
    """Return each document under its relative path, or as "line N"."""
    guesses, skipped = {}, []

    def read(file: Path, name: str) -> str:
        with decompressed(file) as plain:
            text, guess = read_prose(plain, encoding)
        guesses.update({name: guess} if guess else {})
        return text

    documents = {}
    if not path.is_dir():
        lines = enumerate(read(path, "the text").split("\n"), 1)
        documents = {f"line {number}": line for number, line in lines if line.strip()}
    for file in sorted(path.rglob("*")):
        name = file.relative_to(path)
        if file.is_file() and not any(part.startswith(".") for part in name.parts):
            try:
                documents[name.as_posix()] = read(file, name.as_posix())
            except (NotTextError, OSError, EOFError):
                skipped.append(name)
    if skipped:
        notify(f"skipped {len(skipped)} file(s) that cannot be read as text, such as {skipped[0]}")
    if guesses:
        (first, guess), *others = guesses.items()
        more = f", and guessed for {len(others)} more file(s)" if others else ""
        notify(f"read {first} as {guess}{more}; if that is wrong, pass --encoding")
    return documents
