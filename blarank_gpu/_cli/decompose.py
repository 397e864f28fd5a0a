"""``blarank svd``."""

import json
import re
import warnings
from pathlib import Path
from typing import Any

import click
import numpy as np

from .._api.decompositions import svd
from .._engine.options import METHODS
from .._results.storage import write_result
from . import console, describe, outputs, printable, reports
from .files.catalogue import Catalogue

_TABLE_OPTIONS = (
    "encoding",
    "delimiter",
    "decimal",
    "header",
    "row_labels",
    "columns",
    "skip_rows",
)
_EXAMPLES = """\b
Examples:
  blarank svd data.csv --center --columns=-id
  blarank svd matrix.npy --rtol 0.01 --rank 64 -o factors.npz
  blarank svd model.safetensors --all --energy 0.9
  cat data.tsv | blarank svd - --json
"""


def _delimiter(context: click.Context, option: click.Parameter, text: str | None) -> str | None:
    text = {"tab": "\t", "\\t": "\t", "space": " "}.get(text or "", text)
    if text is not None and (len(text) != 1 or text in '"\r\n'):
        raise click.BadParameter("give one character, 'tab' or 'space'")
    return text


def _bytes(context: click.Context, option: click.Parameter, text: str | None) -> float | None:
    if text is None:
        return None
    units = re.search(r" ?(?:([kmgt])(i)?)?b?$", text.lower())
    assert units is not None
    unit = (1024 if units[2] else 1000) ** " kmgt".index(units[1] or " ")
    try:
        return float(float(text[: units.start()]) * unit)
    except ValueError:
        raise click.BadParameter("give a size such as 500MB, 2GiB or 5e8") from None


@click.command(
    "svd", short_help="Find a matrix's singular values above a threshold.", epilog=_EXAMPLES
)
@click.argument("file", type=console.EXISTING_FILE)
@console.rule_options
@click.option("--center", is_flag=True, help="Subtract the column means first.")
@click.option("--method", type=click.Choice(METHODS), default="auto", help="The route to take.")
@console.compute_options
@click.option(
    "--max-memory",
    callback=_bytes,
    metavar="SIZE",
    help="For reading a large .npy or HDF5 matrix in panels.  [default: 256MB]",
)
@click.option(
    "-o", "--output", type=console.NEW_FILE, help="Save the result as .npz; - for stdout."
)
@click.option("--plot", type=console.NEW_FILE, help="Draw the spectrum against the threshold.")
@console.json_option
@click.option("--key", help="The array, sheet or zipped file to read, if there are several.")
@click.option("--all", "takes_all", is_flag=True, help="Summarise every matrix in the file.")
@click.option(
    "--columns",
    metavar="LIST",
    help="Columns to keep, by name, number from 1 or range: height,4,7-9."
    " A minus drops one: -id,-2.",
)
@click.option("--skip-rows", type=click.IntRange(0), default=0, help="Ignore a table's first rows.")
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
    takes_all: bool,
    **settings: Any,
) -> None:
    """Find the singular values of a matrix above a threshold.

    FILE is a table (CSV, TSV, .xlsx, .parquet), .npy, .npz, .mtx, .mat, HDF5, NetCDF-4,
    .safetensors, .pt or a picture. It may be zipped or compressed, and - reads standard input.
    Without a stopping rule, --noise is auto.
    """
    from .files.matrices import open_matrices, read_matrix
    from .files.tables import TableFormat

    table = TableFormat(**{name: settings.pop(name) for name in _TABLE_OPTIONS})
    if takes_all:
        if output or plot or key:
            raise click.UsageError("--all only prints a summary: it takes no -o, --plot or --key")
        with (
            console.reading(file) as path,
            open_matrices(path, None, table, console.notify) as held,
        ):
            _choose_a_rule(settings)
            records = _summarise(held, settings)
        console.echo(json.dumps({"matrices": records}) if as_json else reports.as_table(records))
        return
    if plot:
        from .plots import check_plot_name, save_spectrum

        check_plot_name(plot)
    with outputs.drafts(file, output, plot) as (output_draft, plot_draft):
        outputs.check_result_name(output)
        with console.reading(file) as path, console.progress_bar("Reading"):
            A = read_matrix(path, key, table, console.notify)
        is_default = _choose_a_rule(settings)
        with console.svd_progress() as progress:
            result = svd(A, **settings, progress=progress)
        if is_default and not np.any(result.rank):
            console.notify("all of it looks like noise; --rtol or --rank shows its values")
        if output:
            write_result(output_draft, result)
        if plot:
            save_spectrum(plot_draft, result)
    if as_json:
        console.print_json(reports.as_record(A.shape, result))
    else:
        console.echo(reports.as_text(A.shape, result))


def _choose_a_rule(settings: dict[str, Any]) -> bool:
    """Tell whether none was given."""
    if console.has_rule(settings):
        return False
    settings["noise"] = "auto"
    console.notify("no stopping rule was given, so --noise auto picks the threshold")
    return True


def _summarise(catalogue: Catalogue, settings: dict[str, Any]) -> list[reports.Record]:
    """One matrix that cannot be read or decomposed gets a warning, and does not stop the others."""
    names, records = catalogue.matrices, []
    if not names:
        raise ValueError("it holds no matrices")
    # A bad option would otherwise be blamed on each of them.
    svd(np.zeros((0, 0)), **settings)
    with console.progress_bar("Decomposing") as show:
        for index, name in enumerate(names):
            show(printable(name), index / len(names))
            try:
                A = catalogue.load(name)
                A = A.reshape(len(A), -1) if catalogue.holds_weights and A.ndim > 2 else A
                record = reports.as_record(A.shape, svd(A, **settings))
            except (ValueError, TypeError, ArithmeticError, MemoryError) as error:
                warnings.warn(f"{name}: {describe(error)}", stacklevel=1)
                record = {"shape": list(catalogue.shapes[name]), "error": describe(error)}
            records.append({"name": name, **record})
    return records
