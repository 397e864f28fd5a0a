"""One refusal for all the columns of a table that cannot be read, with the way to go on."""

from dataclasses import dataclass

from .cells import UNCOMPUTED, is_error, is_missing, is_number, is_quantity
from .rows import Row
from .selection import Selection

# Beyond this many, columns are counted and not named. A longer option than this is not printed.
_MOST_NAMED, _LONGEST_OPTION = 40, 2000


@dataclass(frozen=True)
class Fault:
    """The first cell of a column that is no number."""

    line: int
    column: int
    problem: str
    remedy: str = "correct the file"
    hint: str = ""

    @classmethod
    def of(cls, line: int, column: int, cell: str, hint: str = "") -> "Fault":
        """``hint`` says how to skip the row. It is given only if the cell may be a header's."""
        if cell == UNCOMPUTED:
            remedy = "recalculate the workbook in a spreadsheet program and save it"
            return cls(line, column, "the cell is a formula with no stored result", remedy)
        if is_error(cell):
            return cls(line, column, f"{cell!r} is a spreadsheet's error value")
        if is_quantity(cell):
            return cls(line, column, f"{cell[:40]!r} is not a plain number")
        if not cell:
            problem = "the cell is empty"
        elif is_missing(cell) or is_number(cell):
            problem = f"{cell!r} is a missing or infinite value"
        else:
            problem = f"{cell[:40]!r} is not a number"
        return cls(line, column, problem, hint=hint)


def refusal(faults: list[Fault], count: int, names: Row, selection: Selection) -> ValueError:
    """``count`` columns were to be read. The advice includes the user's own ``selection``."""
    first, *others = sorted(faults, key=lambda fault: (fault.line, fault.column))
    message = f"row {first.line}, column {first.column + 1}: {first.problem}"
    if len(faults) == count > 1 and others[-1].line == first.line:
        message += ", and the row has no numbers; "
        message += "correct or delete the row" if first.remedy == Fault.remedy else first.remedy
        return ValueError(message + first.hint)
    if others:
        message = "; ".join(
            f"row {fault.line}, {names.title(fault.column)}: {fault.problem}"
            for fault in (first, *others[:_MOST_NAMED])
        )
    if len(others) > _MOST_NAMED:
        message += f"; {len(others) - _MOST_NAMED} more columns cannot be read either"
    message += "; " + ", then ".join(dict.fromkeys(fault.remedy for fault in (first, *others)))
    option = selection.option(names.cells, dropping=[fault.column for fault in faults])
    if len(faults) < count and len(option) <= _LONGEST_OPTION:
        which = f"these {len(faults)} columns" if others else "the column"
        message += f", or drop {which} with {option}"
    return ValueError(message + first.hint)
