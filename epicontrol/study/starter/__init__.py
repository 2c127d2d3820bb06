"""The studies that `epicontrol init` writes."""

import os
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path

from epicontrol.errors import InputError

STUDY = "study.toml"


def write_example(folder: Path) -> Path:
    return write_new(folder, {name: files(__name__).joinpath(name).read_bytes() for name in (STUDY, "flu.csv")})


def write_new(folder: Path, contents: Mapping[str, bytes]) -> Path:
    """Write all of these files or none, and return the study's path. No file is ever replaced."""
    for name in contents:
        if os.path.lexists(folder / name):
            raise InputError(f"'{folder / name}' already exists. Move it, or name another folder with --out.")
    folder.mkdir(parents=True, exist_ok=True)
    made = []
    try:
        for name, content in contents.items():
            with (folder / name).open("xb") as file:
                made.append(folder / name)
                file.write(content)
    except BaseException:
        for path in made:
            path.unlink(missing_ok=True)
        raise
    return folder / STUDY
