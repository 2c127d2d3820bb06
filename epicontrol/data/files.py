"""Reading a user's file: within a limit on its size, as UTF-8, and on record so that no output replaces it."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from charset_normalizer import from_bytes

from epicontrol.errors import InputError, nearest

NO_FILE = "There is no file"
ENCODINGS = {"utf_8": "UTF-8", "cp1252": "Windows-1252"} | dict.fromkeys(["utf_16", "utf_16_le", "utf_16_be"], "UTF-16")
"""The commonest first."""

_READ: ContextVar[set[Path]] = ContextVar("read")

MAX_RESULT_BYTES = 250_000_000
"""The largest result.json that is read."""


@contextmanager
def recording_reads() -> Iterator[set[Path]]:
    """A set that gains the path of each of the user's files that is read inside the block."""
    paths: set[Path] = set()
    token = _READ.set(paths)
    try:
        yield paths
    finally:
        _READ.reset(token)


def record_read(path: Path) -> None:
    """Add a file to the current recording, if there is one. `read_bytes` does so itself."""
    _READ.get(set()).add(path)


def read_bytes(path: Path, max_bytes: int) -> bytes:
    record_read(path)
    try:
        with path.open("rb") as file:
            size = path.stat().st_size  # A pipe or a device gives 0.
            raw = b"" if size > max_bytes else file.read(size or max_bytes + 1)
    except FileNotFoundError:
        siblings = [sibling.name for sibling in path.parent.glob("*") if sibling.suffix == path.suffix]
        hint = nearest(path.name, siblings) if siblings else "Check its name and folder."
        raise InputError(f"{NO_FILE} '{path}'. {hint}") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"'{path}' cannot be read: {reason}. Name a file that you can open.") from None
    if max(size, len(raw)) > max_bytes:
        raise InputError(f"'{path}' is larger than the limit of {max_bytes / 1e6:g} MB. Cut it down.")
    return raw


def to_utf8(raw: bytes, name: str) -> tuple[bytes, str]:
    """Text in one of the `ENCODINGS` as plain UTF-8, and the name of the one that it was in."""
    # A table is mostly digits and marks, which the library takes for noise, so its threshold is high. Of the encodings
    # that it allows, the commoner wins: by its own ranking, "cost €" in UTF-8 would be read as "cost â‚¬".
    matches = from_bytes(raw, cp_isolation=list(ENCODINGS), threshold=3, preemptive_behaviour=False)
    labels = list(ENCODINGS.values())
    if (match := min(matches, key=lambda match: labels.index(ENCODINGS[match.encoding]), default=None)) is None:
        raise InputError(f"'{name}' is not a text file in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8, or as xlsx.")
    plain = raw.removeprefix(codecs.BOM_UTF8) if match.encoding == "utf_8" else str(match).encode()
    return plain.replace(b"\0", b""), ENCODINGS[match.encoding]


def read_text(path: Path, max_bytes: int) -> str:
    plain, _ = to_utf8(read_bytes(path, max_bytes), str(path))
    return plain.decode().replace("\r\n", "\n").replace("\r", "\n")
