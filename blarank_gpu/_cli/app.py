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


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__)
def app() -> None:
    """Low-rank approximation from a threshold, with a certified error."""


@app.command("devices")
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
