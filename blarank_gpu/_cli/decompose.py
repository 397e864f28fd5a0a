"""``blarank svd``."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from .._api.decompositions import svd
from .._engine.options import METHODS
from .._files.matrices import read_matrix
from .._files.tables import TableFormat
from .._results.low_rank import LowRank
from .._results.storage import write_result
from . import console

_VALUES_SHOWN = 10


def _delimiter(context: click.Context, option: click.Parameter, text: str | None) -> str | None:
    text = {"tab": "\t", "\\t": "\t", "space": " "}.get(text or "", text)
    if text is not None and len(text) != 1:
        raise click.BadParameter("give one character, 'tab' or 'space'")
    return text


@click.command("svd")
@click.argument("file", type=console.EXISTING_FILE)
@console.rule_options
@click.option("--center", is_flag=True, help="Subtract the column means first.")
@click.option("--method", type=click.Choice(METHODS), default="auto")
@console.compute_options
@click.option(
    "--max-memory",
    type=float,
    metavar="BYTES",
    help="For reading a large .npy in panels.  [default: 256e6]",
)
@click.option("-o", "--output", type=console.NEW_FILE, help="Save the result as .npz.")
@click.option("--plot", type=console.NEW_FILE, help="Draw the spectrum against the threshold.")
@console.json_option
@click.option("--key", help="The array to read from a file that holds several.")
@click.option("--encoding", help="Of a text file.  [default: detected]")
@click.option("--delimiter", callback=_delimiter, help="Of a table.  [default: detected]")
@click.option("--decimal", type=click.Choice([".", ","]), help="Of a table.  [default: detected]")
@click.option(
    "--header/--no-header", default=None, help="Whether a first row of numbers is a header."
)
@click.option(
    "--row-labels/--no-row-labels",
    default=None,
    help="Whether a first column of numbers is labels.",
)
def svd_command(
    file: Path,
    output: Path | None,
    plot: Path | None,
    as_json: bool,
    key: str | None,
    **settings: Any,
) -> None:
    """Find the singular values of a matrix above a threshold.

    FILE is .npy, .npz, .mtx (also compressed), .mat, .safetensors, or a table such as CSV or TSV.
    Without a stopping rule, --noise is auto.
    """
    table = TableFormat(**{name: settings.pop(name) for name in TableFormat.__dataclass_fields__})
    if plot:
        from .plots import check_plot_name, save_spectrum

        check_plot_name(plot)
    with console.drafts(file, output, plot) as (output_draft, plot_draft):
        with console.reading(file), console.progress_bar("Reading"):
            A = read_matrix(file, key, table, console.notify)
        if is_default := not console.has_rule(settings):
            settings["noise"] = "auto"
            console.notify("no stopping rule was given, so --noise auto picks the threshold")
        with console.svd_progress() as progress:
            result = svd(A, **settings, progress=progress)
        if is_default and not np.any(result.rank):
            console.notify("all of it looks like noise; --rtol or --rank shows its values")
        if output:
            write_result(output_draft, result)
        if plot:
            save_spectrum(plot_draft, result)
    if as_json:
        console.print_json(_as_record(A.shape, result))
    else:
        click.echo(_as_text(A.shape, result))


def _as_record(shape: tuple[int, ...], result: LowRank) -> dict[str, Any]:
    names = ("rank", "threshold", "error_bound", "converged", "passes", "method", "energy", "noise")
    record = {name: np.asarray(getattr(result, name)).tolist() for name in names}
    # JSON has no infinity.
    for name in ("threshold", "noise"):
        record[name] = record[name] and np.nan_to_num(record[name]).tolist()
    return {"shape": list(shape), **record, "singular_values": result.S.tolist()}


def _as_text(shape: tuple[int, ...], result: LowRank) -> str:
    def listed(numbers: Any) -> str:
        flat = np.ravel(numbers)
        shown = " ".join(f"{number:.6g}" for number in flat[:_VALUES_SHOWN])
        return f"{shown} ... {flat[-1]:.6g}" if len(flat) > _VALUES_SHOWN else shown or "none"

    lines = {
        "matrix": " x ".join(map(str, shape)),
        "rank": listed(result.rank),
        "threshold": listed(result.threshold),
        "error bound": "none" if result.error_bound is None else listed(result.error_bound),
        "energy": listed(result.energy),
    }
    if result.noise is not None:
        lines["noise"] = listed(result.noise)
    if len(shape) == 2:
        lines["singular values"] = listed(result.S)
    return "\n".join(f"{name + ':':17}{text}" for name, text in lines.items())
