"""Finished pieces, kept in a folder so that a later run need not solve them again."""

import hashlib
import hmac
import logging
import os
import pickle
import platform
import re
import secrets
import zlib
from collections.abc import Iterable, Mapping, Set
from contextlib import suppress
from dataclasses import fields, is_dataclass
from datetime import date
from functools import cache, cached_property, partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from types import MethodType
from typing import Any

import numpy as np
import pandas as pd
from platformdirs import user_state_path

from epicontrol.language.declaration import Declaration
from epicontrol.problems.results import Result

log = logging.getLogger("epicontrol")


SOLVING_LIBRARIES = ("casadi", "numpy", "pandas", "pydantic", "scipy")
"""The libraries that every solve uses, or whose objects travel between processes."""
OTHER_LIBRARIES = ("arviz-stats", "cyipopt", "emcee", "jinja2", "matplotlib", "pyomo", "scikit-learn")


@cache
def edition() -> dict[str, str]:
    """The software that an answer depends on: each library's version, and as `code` a digest of epicontrol's files."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    for path in sorted(package.rglob("*"), key=Path.as_posix):
        if path.suffix in (".py", ".toml", ".html", ".css") and path.is_file():
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    found = {"code": digest.hexdigest(), "python": platform.python_version()}
    for name in (*SOLVING_LIBRARIES, *OTHER_LIBRARIES):
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return found


def fingerprint(value: Any) -> bytes:
    """A digest of a value's contents. Unlike a pickle, it is the same in every process for equal values."""
    seen: dict[int, tuple[Any, bytes]] = {}

    def digest(value: Any) -> bytes:
        if isinstance(value, str | int | float | date | None):
            return ascii(value).encode() + b","
        if id(value) not in seen:
            parts = _parts(value)
            inner = [pickle.dumps(value)] if parts is None else list(map(digest, parts))
            content = b"".join(sorted(inner) if isinstance(value, Set) else inner)
            seen[id(value)] = value, b"(" + hashlib.sha256(type(value).__qualname__.encode() + content).digest()
        return seen[id(value)][1]

    try:
        return digest(value)
    finally:
        seen.clear()


def _parts(value: Any) -> Iterable[Any] | None:
    """All that a value consists of, or None to take its pickle."""
    if isinstance(value, Result):  # What it holds for later solves follows from these.
        told = {key: own for key, own in value.to_dict().items() if key != "seconds"}
        return value.problem, getattr(value, "recipe", None), told, value.warnings, value.tables
    if isinstance(value, Declaration):
        return value
    if is_dataclass(value) and not isinstance(value, type):
        return [getattr(value, each.name) for each in fields(value)]
    if isinstance(value, Mapping):
        return value.items()
    if isinstance(value, list | tuple | Set):
        return value
    if isinstance(value, np.ndarray):
        return str(value.dtype), value.shape, value.tolist() if value.dtype.hasobject else value.tobytes()
    if isinstance(value, pd.DataFrame):
        return [(name, column.to_numpy()) for name, column in value.items()]
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    return (value.__self__, value.__name__) if isinstance(value, MethodType) else None


SECRET_BYTES = 32
"""Of the secret and of a signature, in bytes."""
PIECE_NAME = re.compile(r"[0-9a-f]{64}\.(piece|\d+\.part)")


class Store:
    """A piece is named by its inputs and the software, and signed with a secret that only this user has.

    Unpickling can run any code, so nothing is unpickled before its signature is checked. That also finds a damaged one.
    """

    def __init__(self, folder: Path, fresh: bool = False) -> None:
        self.folder, self.fresh, self.reused = folder, fresh, 0
        self._used: set[str] = set()

    @property
    def used(self) -> int:
        return len(self._used)

    def key(self, inputs: Any) -> str:
        return self._signature(fingerprint((edition(), inputs))).hex()

    def get(self, key: str) -> tuple[Any] | None:
        """The kept answer in a tuple of one, or None if there is none. With `fresh`, only one that this run has put."""
        again, path = key in self._used, self.folder / f"{key}.piece"
        self._used.add(key)
        if (again or not self.fresh) and path.is_file():
            with suppress(OSError):
                content = path.read_bytes()
                if hmac.compare_digest(content[:SECRET_BYTES], self._signature(key.encode() + content[SECRET_BYTES:])):
                    self.reused += not again
                    return (pickle.loads(zlib.decompress(content[SECRET_BYTES:])),)
        return None

    def put(self, key: str, answer: Any) -> None:
        content = zlib.compress(pickle.dumps(answer, pickle.HIGHEST_PROTOCOL), 1)
        self.folder.mkdir(parents=True, exist_ok=True)
        part = self.folder / f"{key}.{os.getpid()}.part"
        _write(part, self._signature(key.encode() + content) + content, 0o666)
        part.replace(self.folder / f"{key}.piece")

    def prune(self) -> None:
        """Remove every piece that this run has not asked for."""
        kept = {f"{key}.piece" for key in self._used}
        if self.folder.is_symlink():
            return
        for path in self.folder.glob("*"):
            if PIECE_NAME.fullmatch(path.name) and path.name not in kept:
                with suppress(OSError):
                    path.unlink()
        with suppress(OSError):  # Only an empty one goes.
            self.folder.rmdir()

    @cached_property
    def _secret(self) -> bytes:
        return _secret()

    def _signature(self, content: bytes) -> bytes:
        return hmac.digest(self._secret, content, "sha256")


def _secret() -> bytes:
    path, new = user_state_path("epicontrol") / "secret", secrets.token_bytes(SECRET_BYTES)
    try:
        if path.is_file() and len(known := path.read_bytes()) == SECRET_BYTES:
            return known
        path.parent.mkdir(parents=True, exist_ok=True)
        _write(part := path.with_suffix(f".{os.getpid()}"), new, 0o600)
        part.replace(path)
    except OSError as error:
        cure = "Let that folder be written, or on Linux name another in XDG_STATE_HOME."
        log.warning("No later run can resume this one, because %s cannot be kept: %s. %s", path, error.strerror, cure)
    return new


def _write(path: Path, content: bytes, mode: int) -> None:
    """Write a new file with this `mode`. Whatever was at `path` is removed first, so no link is followed."""
    path.unlink(missing_ok=True)
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
