"""The studies that `epicontrol init` writes: an example, or a fit and a forecast for the user's own table."""

import json
import os
import re
import textwrap
from collections.abc import Mapping
from datetime import date
from importlib.resources import files
from pathlib import Path
from typing import Any

from epicontrol.data.cells import text
from epicontrol.errors import InputError
from epicontrol.study.starter.counts import choose_counts, noise_of
from epicontrol.study.starter.draft import Draft

STUDY = "study.toml"

TEMPLATE = """\
# A starting point, not an analysis. It assumes:
{assumed}
# Check these, and then: epicontrol run study.toml
title = {title}

[model]
{model}
# Rates are for each {unit}. Those that are fitted are first guesses.
parameters = {parameters}

[data]
{data}

[fit]
# "new(I)" is new cases in each row's period, and "I" those ill at the time.
{fit}

[forecast]
{forecast}

# To plan from where the data end, remove the marks below.
# [control]
# horizon = {horizon:.6g}
# step = {spacing:.6g}
# minimize = "integral(u**2)"
# subject_to = ["I <= N / 20"]
"""


def write_example(folder: Path) -> Path:
    return _write_new(folder, {name: files(__name__).joinpath(name).read_bytes() for name in (STUDY, "flu.csv")})


def _write_new(folder: Path, contents: Mapping[str, bytes]) -> Path:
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


def write_tailored(keys: dict[str, Any], folder: Path) -> tuple[Path, list[str]]:
    """Write a study for the table that the `[data]` `keys` name. Returns its path, and what it assumes."""
    if str(keys.get("path")).lower().endswith(".toml"):
        raise InputError(f"init takes a table of data, and writes {STUDY}. To choose its folder, use --out.")
    draft = Draft(counts := choose_counts(keys))
    keys, assumed = draft.data_keys(), [*counts.notes, *draft.assumptions()]
    if "path" in keys:
        keys["path"] = Path(os.path.relpath(Path(keys["path"]).resolve(), folder.resolve())).as_posix()
    observe = {counts.column: {"value": "new(I)" if counts.is_new else "I", "noise": noise_of(counts)}}
    study = TEMPLATE.format(
        assumed="\n".join(textwrap.fill(own, 118, initial_indent="# - ", subsequent_indent="#   ") for own in assumed),
        title=_toml_value(f"{counts.column} in {counts.data.source}"),
        model=_toml_lines({"use": "sir"} | ({} if draft.unit in (None, "day") else {"time_unit": draft.unit})),
        unit=draft.unit or "unit of the time column",
        parameters=_toml_value(draft.parameters()),
        data=_toml_lines(keys),
        fit=_toml_lines({"observe": observe, **draft.unknowns()}),
        forecast=_toml_lines(draft.forecast()),
        horizon=30 * draft.spacing,
        spacing=draft.spacing,
    )
    return _write_new(folder, {STUDY: study.encode()}), assumed


def _toml_lines(table: Mapping[str, Any]) -> str:
    return "\n".join(f"{key} = {_toml_value(item)}" for key, item in table.items())


def _toml_key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _toml_value(name)


def _toml_value(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_toml_key(key)} = {_toml_value(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml_value, value))}]"
    return text(value) if isinstance(value, date | float) else json.dumps(value, ensure_ascii=False)
