"""Data: a table with one row for each time."""

from collections.abc import Mapping
from datetime import date, datetime
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import PlainValidator

from epicontrol.data.cells import Cell, cell
from epicontrol.data.files import read_csv
from epicontrol.errors import InputError, at_key, nearest
from epicontrol.model.declaration import Declaration, Table, choice, is_list, require_known
from epicontrol.model.expression.parse import normalise

MAX_ROWS = 100_000
TIME_NAMES = ("time", "t", "date", "hour", "hours", "day", "days", "week", "weeks", "month", "year")


class Data(Declaration):
    """Rows in order of time. A cell is a number, a date or text; "" is a blank. `source` names the file."""

    time: str
    gaps: Annotated[str, choice("skip", "accumulate")] = "skip"
    source: str = "the data"
    values: Table[Annotated[tuple[Cell, ...], PlainValidator(tuple)]]

    def __init__(self, /, **keys: Any) -> None:
        require_known(keys, self.known_keys())
        if ("path" in keys) == ("values" in keys):
            raise InputError('Name one table, as in path = "cases.csv".', ("path",))
        if "path" in keys:
            with at_key("path"):
                if not isinstance(path := keys.pop("path"), str | PathLike):
                    raise InputError("This must be a file's name in quotes.")
                keys = {"source": Path(path).name, "values": read_csv(Path(path), MAX_ROWS), **keys}
        source = str(keys.get("source", "the data"))
        columns = _columns(keys["values"], source)
        with at_key("time"):
            time = _find(keys["time"], columns, source) if keys.get("time") else _infer_time(columns, source)
            columns = _in_order(columns, time, source)
        super().__init__(**{**keys, "time": time, "values": columns})

    @classmethod
    def known_keys(cls) -> list[str]:
        return ["path", *super().known_keys()]

    @property
    def times(self) -> list[float | date]:
        return [when for when in self.values[self.time] if not isinstance(when, str)]

    @property
    def dated(self) -> bool:
        return isinstance(self.values[self.time][0], date)

    def numbers(self, column: str) -> np.ndarray:
        """A column's values, with nan for a blank."""
        cells = self.values[_find(column, self.values, self.source)]
        for row, value in enumerate(cells):
            if value != "" and not isinstance(value, float):
                raise InputError(
                    f"{column} is '{value}' in {self.place(row)}, which is not a number. "
                    "Write digits with a decimal point and no other marks, or leave the cell blank."
                )
        return np.array([np.nan if value == "" else value for value in cells], dtype=float)

    def place(self, row: int) -> str:
        return f"{self.source}, in the row for {self.time} {_shown(self.values[self.time][row])}"


def read(table: Any, *, time: str | None = None, gaps: str = "skip") -> Data:
    """A DataFrame, a dictionary of columns or the path of a CSV file, as the data of a fit.

    Args:
        time: The column of numbers or ISO dates. It may be left out where only one column can be it.
        gaps: "accumulate" if a `new(...)` count after blank or missing rows covers those rows too.
    """
    key = "path" if isinstance(table, str | PathLike) else "values"
    return Data(**{key: table}, time=time, gaps=gaps)


def _columns(table: Any, source: str) -> dict[str, list[Cell]]:
    if isinstance(table, pd.DataFrame):
        index = table.index
        if any(index.names) or isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
            table = table.reset_index(allow_duplicates=True)
    elif not isinstance(table, Mapping) or not all(is_list(c) or hasattr(c, "__array__") for c in table.values()):
        raise InputError("The data must be a DataFrame, a table of columns, or the path of a CSV file.")
    columns: dict[str, list[Cell]] = {}
    for name, values in table.items():
        if len(values) > MAX_ROWS:
            raise InputError(f"There are {len(values):,} rows in {source}, and the limit is {MAX_ROWS:,}.")
        if normalise(str(name)) in columns:
            raise InputError(f"Two columns of {source} are called '{name}'. Rename one.")
        columns[normalise(str(name))] = [cell(value) for value in values]
    if len(lengths := {len(values) for values in columns.values()}) != 1 or 0 in lengths:
        raise InputError(f"The columns of {source} need the same number of rows, and at least one.")
    return columns


def _find(column: Any, columns: Mapping[str, Any], source: str) -> str:
    if (name := normalise(str(column))) not in columns:
        raise InputError(f"There is no column '{column}' in {source}. {nearest(name, columns)}")
    return name


def _infer_time(columns: dict[str, list[Cell]], source: str) -> str:
    dated = [name for name, values in columns.items() if all(isinstance(value, date) for value in values)]
    candidates = dated or [name for name in columns if name.lower() in TIME_NAMES]
    if len(candidates) != 1:
        raise InputError(
            f"It is not clear which column of {source} is the time. Name it with this key (in Python, "
            f"ec.read(table, time=...)). {nearest('', candidates or columns)}"
        )
    return candidates[0]


def _in_order(columns: dict[str, list[Cell]], time: str, source: str) -> dict[str, list[Cell]]:
    times: list[Any] = columns[time]
    kind = date if isinstance(times[0], date) else float
    for row, when in enumerate(times, 1):
        if not isinstance(when, kind):
            shown = "blank" if when == "" else f"'{_shown(when)}'"
            raise InputError(
                f"{time} is {shown} in data row {row} of {source}. "
                "Every row needs a time: all numbers, or all dates written as 2020-03-23."
            )
    if kind is float and all(when.is_integer() and 1.8e7 < when < 2.2e7 for when in times):
        raise InputError(f"{time} in {source} looks like dates without dashes. Write them as 2020-03-23.")
    if kind is date:
        days = [when.date() if isinstance(when, datetime) else when for when in times]
        times = days if len(set(days)) == len(days) else times
    order = sorted(range(len(times)), key=lambda row: times[row].isoformat() if kind is date else times[row])
    for a, b in pairwise(order):
        if times[a] == times[b]:
            raise InputError(f"There are two rows for {time} {_shown(times[a])} in {source}. Keep one.")
    return {name: [values[row] for row in order] for name, values in (columns | {time: times}).items()}


def _shown(value: Cell) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)
