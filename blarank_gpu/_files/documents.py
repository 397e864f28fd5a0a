"""Collections of text: a folder of files, or a file with one document a line."""

from pathlib import Path

from . import Notify
from .text import NotTextError, read_text


def read_documents(path: Path, encoding: str | None, notify: Notify) -> dict[str, str]:
    """Return each document under its relative path, or as "line N"."""
    if not path.is_dir():
        lines = read_text(path, encoding, prose=True).split("\n")
        return {f"line {number}": line for number, line in enumerate(lines, 1) if line.strip()}
    documents, skipped = {}, []
    for file in sorted(path.rglob("*")):
        name = file.relative_to(path)
        if not file.is_file() or any(part.startswith(".") for part in name.parts):
            continue
        try:
            documents[name.as_posix()] = read_text(file, encoding, prose=True)
        except (NotTextError, UnicodeError, OSError, EOFError):
            skipped.append(name)
    if skipped:
        notify(f"skipped {len(skipped)} file(s) that cannot be read as text, such as {skipped[0]}")
    return documents
