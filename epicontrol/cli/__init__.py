"""The command line. Heavy imports wait until a command needs them."""

import gc
import os
import sys
from typing import Annotated

import typer

from epicontrol._version import __version__
from epicontrol.cli.commands import check, compare, data, init, models, run, schema, score

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for command in (init, run, check, compare, score, data, models, schema):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"epicontrol {__version__}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Fit a compartmental model to counts, and find the mildest intervention that meets your limits."""


def main() -> None:
    # Threads gain nothing on matrices this small, and those of several workers would fight over the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):  # A name such as β must not crash a console that cannot show it.
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    # Loading the libraries makes many objects and no garbage. Searching them, then and at exit, slows a short run.
    gc.set_threshold(20_000)
    try:
        app()
    finally:
        gc.freeze()
