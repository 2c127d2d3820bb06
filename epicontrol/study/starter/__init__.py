"""The studies that `epicontrol init` writes: an example, or an SIR fit to the first wave in the user's own table."""

import json
import os
import re
from collections.abc import Mapping
from datetime import date
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from epicontrol.data.cells import text
from epicontrol.data.names import slug
from epicontrol.data.quality import LONG, looks_cumulative
from epicontrol.data.spacing import Spacing
from epicontrol.data.survey import read_choosing
from epicontrol.data.table import Data
from epicontrol.errors import InputError

STUDY = "study.toml"
MOST_ROWS = 120
# From the likeliest kind of name to the least.
NEW_CASES_NAME = r"new_cases|nuovi|inciden|onset|^cases$|anzahlfaelle$|ilitotal"
PREVALENCE_NAME = r"bed|hospital|active|positiv|prevalen|infect|^i$"
CASES_NAME = r"case|confirm|fall|faelle|casi|casos"
NOT_A_COUNT_NAME = r"^(year|month|week|day|lat|long?)$|pop|code|id$|rate|per_"

TEMPLATE = """\
# A starting point, not an analysis: check the column, what it measures and the population. Then:
#     epicontrol run study.toml
title = {title}

[model]
use = "sir"
# First guesses. Rates are for each {unit}. N is the number at risk who would be counted.
parameters = {{ N = {population:.3g}, I0 = {seeds:.3g}, beta = {beta:.3g}, gamma = {gamma:.3g} }}

[data]
{data}

[fit]
# "new(I)" is new cases in each row's interval, "cumulative(I)" their running total, and "I" those ill at the time.
observe = {{ {column} = "{value}" }}
estimate = {{ {estimate} }}

# To plan from where the data end, remove the marks below.
# [control]
# horizon = {horizon:.3g}
# step = {spacing:.3g}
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
    """Write a study for the table that the `[data]` `keys` name. Returns its path, and the choices that were made."""
    if str(keys.get("path")).lower().endswith(".toml"):
        raise InputError(f"init takes a table of data, and writes {STUDY}. To choose its folder, use --out.")
    data, keys, chosen = read_choosing(keys)
    name = _likeliest_column(data)
    values = data.numbers(name)
    new, level = re.search(NEW_CASES_NAME, slug(name)), re.search(PREVALENCE_NAME, slug(name))
    value = "I" if level and not new else "new(I)"
    if looks_cumulative(values) and (len(values) >= LONG or not (new or level)):
        value = "cumulative(I)"
    if len(data.values) > 1:
        chosen.append(f"Of {len(data.values):,} columns, {name} is taken, as {value}. Change it in [fit] if need be.")
    first, last = _first_wave(
        np.diff(np.fmax.accumulate(np.nan_to_num(values)), prepend=0) if value == "cumulative(I)" else values
    )
    times, counts = data.as_written(data.times[first : last + 1]), np.nan_to_num(values[first : last + 1])
    spacing = Spacing(times, data.gaps).usual
    gamma = min(0.5 / spacing, 0.2) if data.dated and spacing <= 14 else 0.3 / spacing
    total = counts.sum() if value == "new(I)" else counts.max()
    estimate = {"beta": (0, 20 * gamma), "I0": (0, total / 2), "N": (total / 2, 1000 * total)}
    if "path" in keys:
        keys["path"] = Path(os.path.relpath(Path(keys["path"]).resolve(), folder.resolve())).as_posix()
    keys |= {"start": times[0]} if first else {}
    keys |= {"end": times[-1]} if last < len(values) - 1 else {}
    study = TEMPLATE.format(
        title=_toml_value(f"{name} in {data.source}"),
        unit="day" if data.dated else data.time_unit or "unit of the time column",
        population=2 * total,
        seeds=min(counts[0], total / 10),
        beta=2 * gamma,
        gamma=gamma,
        data="\n".join(f"{key} = {_toml_value(item)}" for key, item in keys.items()),
        column=_toml_key(name),
        value=value,
        estimate=", ".join(
            f"{key} = [{a:.3g}, {b:.3g}]"
            for key, (a, b) in (estimate | ({"gamma": (0, 10 * gamma)} if value == "I" else {})).items()
        ),
        horizon=30 * spacing,
        spacing=spacing,
    )
    return _write_new(folder, {STUDY: study.encode()}), chosen


def _likeliest_column(data: Data) -> str:
    def likelihood(name: str) -> tuple[bool, ...]:
        is_whole = np.all(np.nan_to_num(data.values[name]) % 1 == 0)
        return (
            not re.search(NOT_A_COUNT_NAME, slug(name)),
            *(bool(re.search(kind, slug(name))) for kind in (NEW_CASES_NAME, PREVALENCE_NAME, CASES_NAME)),
            bool(is_whole),
        )

    usable = [
        name
        for name, values in data.values.items()
        if np.sum(values > 0) >= 3 and np.nanmin(values) < np.nanmax(values)
    ]
    if not usable:
        fault = next((fault for name, fault in data.faults.items() if name not in data.labels), "Add some.")
        raise InputError(f"{data.source} has no column with three counts above 0 to fit. {fault}")
    return max(usable, key=likelihood)


def _first_wave(counts: np.ndarray) -> tuple[int, int]:
    """The first and last rows to fit: from the first case until, in a long series, the trough after the first peak."""
    filled = np.flatnonzero(~np.isnan(counts))
    first = int(np.argmax(counts > 0))
    if filled[-1] - first < MOST_ROWS:
        return min(first, len(counts) - 3), max(int(filled[-1]), first + 2)
    smooth = np.convolve(np.nan_to_num(counts[first : first + MOST_ROWS]), np.ones(5) / 5, "same")
    peak = int(smooth.argmax())
    return first, first + max(peak + int(smooth[peak:].argmin()), 10)


def _toml_key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _toml_value(name)


def _toml_value(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_toml_key(key)} = {_toml_value(item)}" for key, item in value.items()) + " }"
    return text(value) if isinstance(value, date) else json.dumps(value, ensure_ascii=False)
