"""The output folder. A run's files arrive together or not at all, and other people's are never touched."""

import json
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

from epicontrol.errors import InputError

INDEX = "result.json"
"""Lists the files of its run, which is how they are known to be ours."""


def require_usable(folder: Path, names: Collection[str]) -> None:
    """Refuse a folder that cannot be written, or in which `names` would replace files that are not ours."""
    existing = next(path for path in (folder, *folder.resolve().parents) if os.path.lexists(path))
    inner = [path for path in _folders(folder, names) if os.path.lexists(path)]
    for path in (existing, *inner):
        if not path.is_dir() or not os.access(path, os.W_OK | os.X_OK):
            raise InputError(f"'{path}' is not a folder that you can write to. Name another with --out.")
    for path in filter(Path.is_symlink, inner):
        raise InputError(f"'{path}' is a link, which may lead out of the folder. Move it, or name another with --out.")
    ours = _ours(folder)
    if foreign := [name for name in names if os.path.lexists(folder / name) and name not in ours]:
        raise InputError(
            f"'{folder / foreign[0]}' would be replaced, but no earlier run's {INDEX} lists it. "
            "Move it, or name another folder with --out."
        )


def write(folder: Path, files: Mapping[str, str]) -> None:
    """Replace the previous run's files with these. A name may have folders in it, parted by "/"."""
    require_usable(folder, files)
    folder.mkdir(parents=True, exist_ok=True)
    with _uninterrupted():
        staging = Path(tempfile.mkdtemp(prefix=".epicontrol-", dir=folder))
        staged = {name: staging / str(number) for number, name in enumerate(files)}
        # The index leaves last and arrives first, so every file of ours is always listed in it.
        leaving = sorted(_ours(folder), key=lambda name: name == INDEX)
        arriving = sorted(files, key=lambda name: name != INDEX)
        try:
            for name, text in files.items():
                with staged[name].open("w", encoding="utf-8", newline="") as file:
                    file.write(text)
                    file.flush()
                    os.fsync(file.fileno())
            for path in _folders(folder, files):
                path.mkdir(exist_ok=True)
            _move_all(
                [(folder / name, staging / f"old-{number}") for number, name in enumerate(leaving)]
                + [(staged[name], folder / name) for name in arriving]
            )
        finally:
            shutil.rmtree(staging, ignore_errors=True)
            for path in reversed(_folders(folder, [*leaving, *arriving])):
                with suppress(OSError):  # Only an empty one goes.
                    path.rmdir()


def _folders(folder: Path, names: Iterable[str]) -> list[Path]:
    """Those inside `folder` that lead to these files, each before those that it holds."""
    return sorted({folder / parent for name in names for parent in PurePosixPath(name).parents[:-1]})


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    for done, (source, target) in enumerate(moves):
        try:
            source.replace(target)
        except OSError:
            for origin, moved in reversed(moves[:done]):
                moved.replace(origin)
            raise


def _ours(folder: Path) -> set[str]:
    with suppress(OSError, ValueError, KeyError, TypeError):
        index = json.loads((folder / INDEX).read_text(encoding="utf-8"))
        if "epicontrol" in index["versions"]:
            return {name for name in index["files"] if _inside(folder, name)}
    return set()


def _inside(folder: Path, name: str) -> bool:
    """Whether it is a file that is reached with no link and no "..", whatever an edited index says."""
    path = folder.resolve() / name
    return path.is_file() and path.parent.resolve() == path.parent and path.is_relative_to(folder.resolve())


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
