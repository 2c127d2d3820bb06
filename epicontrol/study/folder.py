"""The output folder. One run uses it at a time, its files arrive together or not at all, and the user's are never lost.

A file is ours to replace only if the folder's result.json lists it, it still has the checksum recorded there, and the
run has not read it.
"""

import hashlib
import json
import math
import os
import platform
import re
import shutil
import signal
import tempfile
import threading
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import date, time
from importlib.metadata import version
from itertools import chain, count, takewhile
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
from filelock import FileLock, Timeout

from epicontrol._version import __version__
from epicontrol.errors import InputError
from epicontrol.language.wording import few

FORMAT = 1


def to_json(content: Mapping[str, Any], libraries: set[str]) -> str:
    """The text of a result.json. `libraries` are those whose versions it gives, beside the usual ones."""
    versions = {"epicontrol": __version__, "python": platform.python_version()}
    versions |= {name: version(name) for name in sorted({"casadi", "numpy", "scipy", "pandas", *libraries})}
    document = _jsonable({"format": FORMAT, "versions": versions, **content})
    return json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def _jsonable(value: Any) -> Any:
    """JSON has no dates and no infinity, so those become text; nan becomes null."""
    if isinstance(value, Mapping):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    if isinstance(value, np.generic):
        return _jsonable(value.item())
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value.isoformat() if isinstance(value, date | time) else value


INDEX = "result.json"
"""Lists the files of its run, with their checksums."""
LOCK = ".epicontrol.lock"
SECONDS_TO_LOCK = 0.2
SECONDS_TO_COPY = 0.1
"""A folder's files may be this much newer than its index merely because they were copied after it."""
_NOT_CHECKSUMMED = re.compile(rb'^    "(seconds": [\d.e+-]+|result\.json": "[0-9a-f]*")', re.MULTILINE)
"""What an index's checksum leaves out: that checksum itself, and the timings, so that like runs have like checksums."""

READ, CHANGED, FOREIGN = (
    "this run reads it",
    "it was changed after it was written",
    f"no earlier run's {INDEX} lists it",
)
"""Why a file is not ours to replace or remove."""
MOST_NOTES = 4
FLAG = " with --out"
"""The part of a cure that is for the command line alone."""
ELSEWHERE = f"name another folder{FLAG}"


class _EarlierRun(NamedTuple):
    """The files that the folder's index lists, by name.

    Those that are `unverified` have no checksum, as from epicontrol 1.0. Those `kept` are the user's, with why.
    """

    ours: set[str]
    unverified: set[str]
    kept: dict[str, str]


def with_index(files: Mapping[str, str], content: Mapping[str, Any], libraries: set[str]) -> dict[str, str]:
    """These files and their result.json, which holds `content`, their names and their checksums."""
    checksums = {name: _checksum(name, text.encode()) for name, text in files.items()} | {INDEX: ""}
    text = to_json({**content, "files": [*checksums], "sha256": checksums}, libraries)
    before, _, after = text.rpartition('""')
    return {**files, INDEX: f'{before}"{_checksum(INDEX, text.encode())}"{after}'}


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out. The system drops a killed run's lock. No lock file or new, empty folder is left behind."""
    absent = list(takewhile(lambda path: not os.path.lexists(path), (folder, *folder.parents)))
    _require_writable(next(path for path in (folder, *folder.resolve().parents) if os.path.lexists(path)))
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / LOCK).acquire(timeout=SECONDS_TO_LOCK)
    except Timeout:
        raise InputError(f"Another run is using '{folder}'. Wait until it ends, or {ELSEWHERE}.") from None
    try:
        with lock:
            try:
                yield
            finally:
                with suppress(OSError):  # Before the release, so that it is never the next run's.
                    (folder / LOCK).unlink()
    finally:
        _remove_empty(absent)


def require_usable(folder: Path, names: Collection[str], read: Collection[Path]) -> None:
    """Refuse a folder where `names` cannot be written, or would replace files of the user's, such as those `read`."""
    earlier = _earlier_run(folder, read)
    if not (obstacles := _obstacles(folder, names, earlier)):
        return
    first = min(obstacles, key=lambda name: (obstacles[name] != READ, name == INDEX))
    cause = f"'{folder / first}' would be replaced, but {obstacles[first]}."
    if others := [name for name in obstacles if name != first]:
        cause += f" In the way too: {few(others, 8)}."
    if INDEX in obstacles and earlier.ours:  # Without it, the rest would not be known to be ours.
        cure = f"Move the whole folder, or {ELSEWHERE}."
    elif obstacles[first] == READ:
        cure = f"Move it and correct its path in the study, or {ELSEWHERE}."
    else:
        cure = f"Move or delete {'them' if others else 'it'}, or {ELSEWHERE}."
    raise InputError(f"{cause} {cure}")


def write(folder: Path, files: Mapping[str, str], read: Collection[Path]) -> list[str]:
    """Replace the previous run's files with these, and say what was kept. A name may have folders, parted by "/".

    If a file has come to be in the way since `require_usable`, they go to a new folder inside, and InputError says so.
    """
    folder.mkdir(parents=True, exist_ok=True)
    earlier = _earlier_run(folder, read)
    try:
        if obstacles := _obstacles(folder, files, earlier):
            name, why = next(iter(obstacles.items()))
            raise InputError(f"'{folder / name}' would be replaced, but {why}.")
    except InputError as error:
        _replace(spare := _unused_path(folder / "new"), files, set(), {})
        raise InputError(f"{error} So nothing was replaced, and this run's results are in '{spare}'.") from None
    previous = _unused_path(folder / "previous")
    _replace(folder, files, earlier.ours, {name: previous / name for name in earlier.unverified})
    notes = [
        f"'{folder / name}' is from an earlier run. It stays, because {why}." for name, why in earlier.kept.items()
    ]
    if len(notes) > MOST_NOTES:
        notes[MOST_NOTES:] = [f"So do {few(list(earlier.kept)[MOST_NOTES:])}: each was read or changed."]
    if earlier.unverified:
        notes.append(
            "The earlier results have no checksums to show whether you changed them, so they were moved to "
            f"'{previous}'. Delete that folder if you do not need them."
        )
    return notes


def _replace(folder: Path, files: Mapping[str, str], removed: set[str], moved: Mapping[str, Path]) -> None:
    """Write `files`, delete those `removed` and move those `moved`: all of that, or on an error none of it."""
    with _uninterrupted():
        folder.mkdir(exist_ok=True)
        staging = Path(tempfile.mkdtemp(prefix=".epicontrol-", dir=folder))
        staged = {name: staging / str(number) for number, name in enumerate(files)}
        targets = {name: staging / f"old-{number}" for number, name in enumerate(removed)} | dict(moved)
        # The index leaves last and arrives first, so every file of ours is always listed in it.
        leaving = sorted(targets, key=lambda name: name == INDEX)
        arriving = sorted(files, key=lambda name: name != INDEX)
        needed = _parent_folders(folder, [*files, *(path.relative_to(folder).as_posix() for path in moved.values())])
        try:
            for name, text in files.items():
                with staged[name].open("w", encoding="utf-8", newline="") as file:
                    file.write(text)
                    file.flush()
                    os.fsync(file.fileno())
            for path in needed:
                path.mkdir(exist_ok=True)
            _move_all(
                [(folder / name, targets[name]) for name in leaving]
                + [(staged[name], folder / name) for name in arriving]
            )
        finally:
            shutil.rmtree(staging, ignore_errors=True)
            _remove_empty(sorted({*needed, *_parent_folders(folder, leaving)}, reverse=True))


def _obstacles(folder: Path, names: Collection[str], earlier: _EarlierRun) -> dict[str, str]:
    """The user's files among `names`, each with the reason. An inner folder that cannot be used is refused."""
    for path in filter(os.path.lexists, _parent_folders(folder, names)):
        _require_writable(path)
        if path.is_symlink():
            raise InputError(f"'{path}' is a link, which may lead out of the folder. Move it, or {ELSEWHERE}.")
    replaceable = earlier.ours | earlier.unverified
    present = [name for name in names if name not in replaceable and os.path.lexists(folder / name)]
    return {name: earlier.kept.get(name, FOREIGN) for name in present}


def _require_writable(folder: Path) -> None:
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"'{folder}' is not a folder that you can write to. Name another{FLAG}.")


def _earlier_run(folder: Path, read: Collection[Path]) -> _EarlierRun:
    found, inputs = _EarlierRun(set(), set(), {}), set(map(_identity, read))
    for name, checksum in _indexed_files(folder).items():
        path = folder / name
        if _identity(path) in inputs:
            found.kept[name] = READ
        elif is_changed(folder, name, checksum):
            found.kept[name] = CHANGED
        else:
            (found.ours if checksum else found.unverified).add(name)
    return found


def _indexed_files(folder: Path) -> dict[str, str | None]:
    """The files in the folder that its index lists, each with its checksum if the index has one."""
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
        index = json.loads((folder / INDEX).read_text(encoding="utf-8"))
        if "epicontrol" in index["versions"]:
            return {name: index.get("sha256", {}).get(name) for name in index["files"] if _is_plain_file(folder, name)}
    return {}


def is_changed(folder: Path, name: str, checksum: str | None) -> bool:
    """Whether a file was edited since it was written.

    With no checksum, that shows only in a time later than the index's.
    """
    if (path := folder / name).is_symlink():
        return True
    try:
        if checksum:
            return _checksum(name, path.read_bytes()) != checksum
        return path.stat().st_mtime > (folder / INDEX).stat().st_mtime + SECONDS_TO_COPY
    except OSError:
        return True


def _checksum(name: str, content: bytes) -> str:
    return hashlib.sha256(
        _NOT_CHECKSUMMED.sub(b"", content) if PurePosixPath(name).name == INDEX else content
    ).hexdigest()


def _identity(path: Path) -> tuple[int, int] | Path:
    """What is the same for every link to a file, and every spelling of its path."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return path
    return status.st_dev, status.st_ino


def _unused_path(path: Path) -> Path:
    numbered = (path.with_name(f"{path.name}-{number}") for number in count(2))
    return next(own for own in chain([path], numbered) if not os.path.lexists(own))


def _remove_empty(folders: Iterable[Path]) -> None:
    for path in folders:
        with suppress(OSError):
            path.rmdir()


def _parent_folders(folder: Path, names: Iterable[str]) -> list[Path]:
    """The folders inside `folder` that lead to these files, outermost first."""
    return sorted({folder / parent for name in names for parent in PurePosixPath(name).parents[:-1]})


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Make every (source, target) move; or on an error, undo those already made."""
    for done, (source, target) in enumerate(moves):
        try:
            source.replace(target)
        except OSError:
            for origin, moved in reversed(moves[:done]):
                moved.replace(origin)
            raise


def _is_plain_file(folder: Path, name: str) -> bool:
    """Whether `name` is a file inside `folder`, reached with no link and no "..", whatever an edited index says."""
    path = folder.resolve() / name
    plain = path.parent.resolve() == path.parent and path.is_relative_to(folder.resolve())
    return path.is_file() and plain and path.relative_to(folder.resolve()).as_posix() == name


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and a request to terminate. Writing is brief, and they act as soon as it is over."""
    held: list[int] = []
    main = threading.current_thread() is threading.main_thread()
    signals = [number for number in (signal.SIGINT, signal.SIGTERM) if main and signal.getsignal(number) is not None]
    before = {number: signal.signal(number, lambda caught, _: held.append(caught)) for number in signals}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        for caught in held:
            signal.raise_signal(caught)
