"""The arrays of one file, listed before any is loaded."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from . import Notify

Shapes = dict[str, tuple[int, ...]]
_MOST_LISTED = 12


@dataclass(frozen=True)
class Catalogue:
    shapes: Shapes
    load: Callable[[str], Any]
    holds_weights: bool = False
    """Whether an array of more axes is a convolution kernel, and not a stack."""

    @classmethod
    def of(cls, matrix: Any) -> "Catalogue":
        """For a file that gives its one array no name."""
        return cls({"": tuple(matrix.shape)}, lambda _: matrix)

    @property
    def matrices(self) -> list[str]:
        return [name for name, shape in self.shapes.items() if sum(n > 1 for n in shape) > 1]

    def pick(self, key: str | None, notify: Notify) -> str:
        """Return the name asked for, or that of the only matrix."""
        shapes, matrices = self.shapes, self.matrices
        if key is not None and list(shapes) == [""]:
            notify("--key is ignored, as the file holds one array")
            return ""
        for name in () if key is None else (key, key.lstrip("/")):
            if name in shapes:
                return name
        if key is None and len(shapes) == 1:
            return next(iter(shapes))
        if key is None and len(matrices) == 1:
            notify(f"read {matrices[0]!r}, the only matrix among {len(shapes)} arrays")
            return matrices[0]
        if not shapes:
            raise ValueError("it holds no arrays of numbers")
        names = [f"{x} ({'×'.join(map(str, shapes[x])) or 'scalar'})" for x in matrices or shapes]
        problem = "it holds several arrays" if key is None else f"it has no array {key!r}"
        raise ValueError(f"{problem}; pass --all, or pick one with --key: {listing(names)}")


def listing(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more
