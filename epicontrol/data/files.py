"""Reading a user's file, within a limit on its size."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from epicontrol.errors import InputError, nearest

NO_FILE = "There is no file"

_READ: ContextVar[set[Path]] = ContextVar("read")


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
    """Text in UTF-8, UTF-16 or failing those Windows-1252, as plain UTF-8; and the name of its encoding."""
    encodings = {"UTF-8": "utf-8", "Windows-1252": "cp1252"}
    even, odd = raw[:400:2].count(0), raw[1:400:2].count(0)
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = {"UTF-16": "utf-16"}
    elif abs(even - odd) > len(raw[:400]) / 4:  # With no mark, the zero half of each Latin letter shows the order.
        encodings = {"UTF-16": "utf-16-le" if odd > even else "utf-16-be"}
    for label, encoding in encodings.items():
        try:
            plain = raw if encoding == "utf-8" and (raw.isascii() or raw.decode()) else raw.decode(encoding).encode()
        except UnicodeError:
            continue
        if sum(byte < 9 for byte in plain[:2000]) <= len(plain[:2000]) / 50:
            return (plain.replace(b"\0", b"") if 0 in plain else plain).removeprefix(codecs.BOM_UTF8), label
    raise InputError(f"'{name}' is not a text file in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8, or as xlsx.")


def read_text(path: Path, max_bytes: int) -> str:
    plain, _ = to_utf8(read_bytes(path, max_bytes), str(path))
    return plain.decode().replace("\r\n", "\n").replace("\r", "\n")
