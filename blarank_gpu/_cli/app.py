"""The group of commands. Each imports its heavy libraries only when it runs."""

from dataclasses import asdict

import click

from .. import __version__
from .._arrays.registry import devices
from .background import background
from .compress import compress, demo, restore
from .console import json_option, print_json
from .decompose import svd_command
from .search import search

_EXAMPLES = """\b
Examples:
  blarank svd data.csv --center
  blarank compress photo.jpg --rtol 0.02
  blarank background traffic.mp4 --resize 160
  blarank search notes/ heat conduction
"""


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True}, epilog=_EXAMPLES
)
@click.version_option(__version__)
def app() -> None:
    """Low-rank approximation from a threshold, with a certified error."""


@app.command(
    "devices",
    short_help="List what can compute, and why the rest cannot.",
    epilog="Example: blarank devices --json",
)
@json_option
def list_devices(as_json: bool) -> None:
    """List the backends and devices, and why any do not work."""
    rows = devices()
    if as_json:
        print_json([asdict(row) for row in rows])
    else:
        click.echo("\n".join(map(str, rows)))


for command in (svd_command, compress, restore, background, search, demo):
    app.add_command(command)
