"""The study that `epicontrol init` writes."""

import os
from importlib.resources import files
from pathlib import Path

from epicontrol.errors import InputError

FILES = ("study.toml", "flu.csv")


def write_starter(folder: Path) -> Path:
    """Write the starter study and its data, and return the study's path. No file is ever replaced."""
    for name in FILES:
        if os.path.lexists(folder / name):
            raise InputError(f"'{folder / name}' already exists. Move it, or name another folder with --out.")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        for name in FILES:
            (folder / name).write_bytes(files(__name__).joinpath(name).read_bytes())
    except BaseException:
        for name in FILES:
            (folder / name).unlink(missing_ok=True)
        raise
    return folder / FILES[0]
