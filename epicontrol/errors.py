"""How things go wrong: the two exceptions that callers handle, and a check that an answer may not pass."""

import re
from collections.abc import Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager
from difflib import get_close_matches
from typing import NamedTuple


class InputError(ValueError):
    """Something that the user wrote is wrong."""

    def __init__(self, message: str, key: tuple[str | int, ...] = (), file: str | None = None) -> None:
        super().__init__(message)
        self.message = message
        self.key = key
        """Its place in the study, such as `("fit", "estimate", "beta")`."""
        self.file = file
        """The study's path, if there is one."""

    def __str__(self) -> str:
        return ": ".join(part for part in (self.file, _dotted(self.key), self.message) if part)


class SolveError(RuntimeError):
    """The input was valid, but there is no checked answer to give."""


@contextmanager
def at_key(*key: str | int) -> Iterator[None]:
    """Place any InputError raised inside under `key`."""
    try:
        yield
    except InputError as error:
        error.key = (*key, *error.key)
        raise


def nearest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known word closest to `word`, or lists them when none is close."""
    known = list(known)
    folded = {name.casefold(): name for name in known}
    if close := get_close_matches(word.casefold(), folded, n=1):
        return f"Did you mean '{folded[close[0]]}'?"
    if not known:
        return "There are none to choose from."
    return f"Choose from: {', '.join(known[:20])}{', ...' if len(known) > 20 else '.'}"


def _dotted(key: tuple[str | int, ...]) -> str:
    """A key as TOML spells it, with list positions counted from 1."""
    text = ""
    for part in key:
        if isinstance(part, int):
            text += f" (item {part + 1})"
        else:
            text += "." + (part if re.fullmatch(r"[\w-]+", part) else f'"{part}"')
    return text.lstrip(". ")


class Halted(RuntimeError):
    """The executor can take no more work, so the whole run stops."""


def explained(error: BaseException, extended: bool = False) -> SolveError:
    """Any exception as a `SolveError` that says what to do. It keeps no traceback, and so none of a failed solve's
    memory.

    An `extended` solve ran the user's code too, which is then the likelier cause.
    """
    if isinstance(error, InputError | SolveError):
        return SolveError(str(error))
    if isinstance(error, MemoryError):
        return SolveError("The machine ran out of memory. Shorten the horizon, or lengthen the step.")
    if isinstance(error, BrokenExecutor):
        return SolveError("A process of the executor died, and the executor gave up its work. Try a new one.")
    if isinstance(error, CancelledError):
        return SolveError("The executor cancelled it. Keep the executor running until the solve returns.")
    cure = "Look for the cause in extend first." if extended else "This is a fault in epicontrol. Please report it."
    return SolveError(f"{type(error).__name__}: {str(error).rstrip('.')}. {cure}")


class Check(NamedTuple):
    """A test of an answer. One that did not pass is also among the result's warnings."""

    name: str
    passed: bool
    detail: str
