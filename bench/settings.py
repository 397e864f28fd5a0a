"""The choices of one run, which every suite receives."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Settings:
    quick: bool
    repeats: int
    data: Path
    """The folder of real data that docs/testing.md describes. It may not exist."""
