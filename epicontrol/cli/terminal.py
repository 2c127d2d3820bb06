"""What every command shows: progress, labelled lines, and a failure as a sentence with an exit code."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from time import monotonic
from typing import TYPE_CHECKING, Any

import typer
from rich.console import Console
from rich.text import Text

from epicontrol.errors import Halted, InputError

if TYPE_CHECKING:
    from epicontrol.study.run import Line

OUR_FAULT_OR_THE_DISK, BAD_INPUT, NOT_SOLVED, INTERRUPTED = 1, 2, 3, 130

stdout, stderr = Console(soft_wrap=True), Console(stderr=True, soft_wrap=True)


def say(console: Console, label: str, colour: str, message: str) -> None:
    console.print(Text.assemble((f"{label}:", f"bold {colour}"), " ", message))


def show_lines(lines: Iterable["Line"]) -> None:
    for line in lines:
        say(stderr if line.is_error else stdout, line.label, line.colour, line.message)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        say(stdout, "Warning", "yellow", warning)


def show_columns(rows: Mapping[str, str]) -> None:
    width = min(max(map(len, rows), default=0), 32)
    for name, text in rows.items():
        stdout.print(Text(f"  {name:{width}}  {text}"))


@contextmanager
def working(verbose: bool = False) -> Iterator[None]:
    """Show progress while the block runs, and turn any failure in it into a sentence and an exit code."""
    with _explained(), _progress(verbose):
        yield


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
        return
    except InputError as error:
        code, message = BAD_INPUT, str(error)
    except KeyboardInterrupt:
        code, message = INTERRUPTED, "Interrupted. No file was left half written."
    except Halted as error:
        code, message = OUR_FAULT_OR_THE_DISK, str(error)
    except OSError as error:
        place = f" ({error.filename})" if error.filename else ""
        cure = "Free some space, or name another folder with --out. Earlier results are unchanged."
        code, message = OUR_FAULT_OR_THE_DISK, f"A file could not be written: {error.strerror}{place}. {cure}"
    except MemoryError:
        code, message = (NOT_SOLVED, "The machine ran out of memory. Shorten the horizon, or lengthen the step.")
    except Exception as error:
        cure = "This is a fault in epicontrol, not in your study. Please report it, with the study file."
        code, message = OUR_FAULT_OR_THE_DISK, f"{type(error).__name__}: {error}\n{cure}"
    say(stderr, "Error", "red", message)
    raise typer.Exit(code)


class _Progress(logging.Handler):
    """Stages and iterations on one live line of a terminal; elsewhere, a plain line every few seconds."""

    def __init__(self, status: Any) -> None:
        super().__init__()
        self.status, self.stage, self.shown = status, "", monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            say(stderr, "Note", "yellow", record.getMessage())
            return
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
