"""The command line. Heavy imports wait until a command needs them."""

import logging
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from time import monotonic
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.text import Text

from epicontrol._version import __version__
from epicontrol.errors import InputError

OUR_FAULT_OR_THE_DISK, BAD_INPUT, NOT_SOLVED, INTERRUPTED = 1, 2, 3, 130

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
stdout, stderr = Console(soft_wrap=True), Console(stderr=True, soft_wrap=True)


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


@app.command()
def run(
    study: Annotated[Path, typer.Argument(help="The study file, in TOML.", show_default=False)],
    out: Annotated[Path | None, typer.Option(help="The folder for the results.", show_default="out/STUDY")] = None,
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Print the solver's log.")] = False,
) -> None:
    """Run a study, and write its report and tables.

    Exits with 0 if it is solved and checked, 2 for bad input, and 3 if it is infeasible or did not converge.
    """
    with _explained(), _progress(verbose):
        from epicontrol.study.run import run_study

        finished = run_study(study, out or Path("out", study.stem), verbose)
    for result in finished.results:
        how = f", by {method}" if (method := getattr(result, "method", None)) else ""
        label = f"{result.problem.section.capitalize()} ({result.status}{how}, {result.seconds:.1f} s)"
        _say(stdout if result.ok else stderr, label, "green" if result.ok else "red", result.message)
    for warning in finished.warnings:
        _say(stdout, "Warning", "yellow", warning)
    _say(stdout, "Report", "", str(finished.report))
    if not all(result.ok for result in finished.results):
        raise typer.Exit(NOT_SOLVED)


@app.command()
def init(out: Annotated[Path, typer.Option(help="The folder for the study.")] = Path()) -> None:
    """Write a starter study, with its data, for you to edit."""
    with _explained():
        from epicontrol.study.starter import write_starter

        study = write_starter(out)
    stdout.print(Text(f"Wrote {study} and its data. Run it with: epicontrol run {shlex.quote(str(study))}"))


def main() -> None:
    for stream in (sys.stdout, sys.stderr):  # A name such as β must not crash a console that cannot show it.
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    app()


def _say(console: Console, label: str, colour: str, message: str) -> None:
    console.print(Text.assemble((f"{label}:", f"bold {colour}"), " ", message))


@contextmanager
def _explained() -> Iterator[None]:
    """Turn every failure into a sentence and an exit code."""
    try:
        yield
        return
    except InputError as error:
        code, message = BAD_INPUT, str(error)
    except KeyboardInterrupt:
        code, message = INTERRUPTED, "Interrupted. No file was left half written."
    except OSError as error:
        place = f" ({error.filename})" if error.filename else ""
        cure = "Free some space, or name another folder with --out. Earlier results are unchanged."
        code, message = OUR_FAULT_OR_THE_DISK, f"A file could not be written: {error.strerror}{place}. {cure}"
    except MemoryError:
        code, message = (NOT_SOLVED, "The machine ran out of memory. Shorten the horizon, or lengthen the step.")
    except Exception as error:
        cure = "This is a fault in epicontrol, not in your study. Please report it, with the study file."
        code, message = OUR_FAULT_OR_THE_DISK, f"{type(error).__name__}: {error}\n{cure}"
    _say(stderr, "Error", "red", message)
    raise typer.Exit(code)


class _Progress(logging.Handler):
    """Stages and iterations on one live line of a terminal; elsewhere, a plain line every few seconds."""

    def __init__(self, status: Any) -> None:
        super().__init__()
        self.status, self.stage, self.shown = status, "", monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.INFO:
            self.stage = line = record.getMessage()
        else:
            line = f"{self.stage}: {record.getMessage()}"
        if self.status:
            self.status.update(Text(line))
        elif monotonic() - self.shown > 5:
            self.shown = monotonic()
            stderr.print(Text(line))


@contextmanager
def _progress(verbose: bool) -> Iterator[None]:
    status = stderr.status("Loading") if stderr.is_terminal and not verbose else None
    logger, handler = logging.getLogger("epicontrol"), _Progress(status)
    level = logger.level
    logger.setLevel(logging.INFO if verbose else logging.DEBUG)
    logger.addHandler(handler)
    try:
        with status or nullcontext():
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
