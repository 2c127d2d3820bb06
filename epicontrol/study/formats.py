"""Results as the text of CSV and JSON files, and the study that a stored result.json holds."""

import json
import math
import platform
from collections.abc import Mapping
from datetime import date, time
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from epicontrol._version import __version__
from epicontrol.errors import InputError

FORMAT = 1
_FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")


def to_csv(table: pd.DataFrame) -> str:
    """Numbers keep every digit. A header stays text, and so do the names in a forecast's tables."""
    named = [name for name, kind in table.dtypes.items() if kind.kind == "O" and isinstance(name, str)]
    cells = {cell for name in named for cell in table[name].unique() if isinstance(cell, str)}
    if risky := {cell: as_text(cell) for cell in cells if as_text(cell) != cell}:
        table = table.replace(risky)
    return str(table.to_csv(index=False, header=list(map(as_text, table.columns)), lineterminator="\n"))


def as_text(cell: str) -> str:
    """What a spreadsheet would run as a formula gets a leading apostrophe."""
    return "'" + cell if cell.lstrip(" ").startswith(_FORMULA_MARKS) else cell


def to_json(content: Mapping[str, Any], libraries: set[str]) -> str:
    versions = {"epicontrol": __version__, "python": platform.python_version()}
    versions |= {name: version(name) for name in sorted({"casadi", "numpy", "scipy", "pandas", *libraries})}
    document = _plain({"format": FORMAT, "versions": versions, **content})
    return json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    """JSON has no dates and no infinity, so those become text; nan becomes null."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        return _plain(value.item())
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value.isoformat() if isinstance(value, date | time) else value


MAX_BYTES = 250_000_000


def stored_keys(text: str) -> dict[str, Any]:
    """Its dates and infinities stay text, which every key that takes them reads too."""
    try:
        result = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"This is not valid JSON: {error}. Name a run's result.json, or a study in TOML.") from None
    if not isinstance(result, dict) or type(result.get("format")) is not int:
        raise InputError("This has no format number, so it is no run's result.json. Name one, or a study in TOML.")
    if result["format"] > FORMAT:
        raise InputError(
            f"This result is of format {result['format']}, and epicontrol {__version__} reads formats up to {FORMAT}. "
            "Upgrade epicontrol."
        )
    if not isinstance(result.get("study"), dict):
        raise InputError("This result has lost its study. Name the file as the run wrote it.")
    if result.get("changed_after_fit"):
        raise InputError(
            "This scenario changed the model after its study's fit, so it cannot run alone. "
            "Name the study's result.json, two folders up."
        )
    return {"title": result.get("title", "result"), **_as_in_toml(result["study"])}


def _as_in_toml(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _as_in_toml(own) for key, own in value.items()}
    return list(map(_as_in_toml, value)) if isinstance(value, list) else math.nan if value is None else value
