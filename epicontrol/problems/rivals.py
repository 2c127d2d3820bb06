"""Other teams' forecasts, to be scored beside a model's."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from epicontrol.data.cells import text
from epicontrol.data.hub_files import forecast_files, read_forecasts
from epicontrol.data.hub_layout import lengthened, widened
from epicontrol.errors import InputError, at_key
from epicontrol.model.declaration import FrozenDict, is_list, require_table
from epicontrol.problems.model_names import MEMBER, OURS, is_naive


@dataclass(frozen=True, eq=False, repr=False)
class Rival:
    """`table` has a row for each forecast, and a column for each level."""

    table: pd.DataFrame

    def to_dict(self) -> dict[str, Any]:
        rows = lengthened(self.table)
        return {name: own.tolist() if own.dtype.kind == "f" else list(map(text, own)) for name, own in rows.items()}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rival) and self.table.equals(other.table)

    def __hash__(self) -> int:
        return hash(self.table.shape)

    def __repr__(self) -> str:
        return f"<{len(self.table):,} forecasts>"


def as_rivals(given: Any) -> FrozenDict[Rival]:
    if isinstance(given, str | PathLike) or is_list(given):
        raise InputError('Give each file a name, as in { baseline = "baseline.csv" }.')
    found = {}
    for name, own in require_table(given).items():
        with at_key(name):
            if not name.strip() or name == OURS or is_naive(name) or name.startswith(MEMBER):
                raise InputError("This name is kept for one of epicontrol's own forecasts. Choose another.")
            found[name] = as_rival(own)
    return FrozenDict(found)


def as_rival(given: Any) -> Rival:
    if isinstance(given, str | PathLike):
        path = Path(given)
        files = forecast_files(path)
        return _read(path, tuple((own.resolve(), own.stat().st_mtime_ns) for own in files if own.exists()))
    if not isinstance(given, Rival | pd.DataFrame | Mapping):
        raise InputError('This must be the path of a file or a folder, in quotes: "baseline.csv".')
    return given if isinstance(given, Rival) else Rival(widened(read_forecasts(given).rows))


@lru_cache(maxsize=8)
def _read(path: Path, stamps: tuple[Any, ...]) -> Rival:
    """Each group and scenario of a study names the same files. `stamps` make the cache notice one that has changed."""
    return Rival(widened(read_forecasts(path).rows))
