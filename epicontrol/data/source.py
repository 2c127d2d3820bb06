"""The keys of `[data]`: which table to read, and how. `reading.py` turns them into `Data`."""

from __future__ import annotations

import re
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from epicontrol.data.binary import kind_of, parquet_frame, read_workbook
from epicontrol.data.cells import is_native, text
from epicontrol.data.datasets import DATASETS
from epicontrol.data.dates import written
from epicontrol.data.delimited import read_delimited
from epicontrol.data.files import read_bytes
from epicontrol.data.grid import Grid, from_frame
from epicontrol.data.names import matching
from epicontrol.errors import InputError, at_key
from epicontrol.language.clock import Time
from epicontrol.language.declaration import (
    AT_IMPORT,
    Declaration,
    FrozenDict,
    Many,
    Table,
    Whole,
    Written,
    choice,
    is_list,
)

MAX_BYTES = 250_000_000


def _label(value: Any) -> Any:
    return value if isinstance(value, str) or is_native(value) else text(value)


Where = Table[Annotated[tuple[Annotated[str | float, BeforeValidator(_label), Written(str, float, bool)], ...], Many]]
Text = Annotated[str, BeforeValidator(text), Written(str, float)]
File = Annotated[str, BeforeValidator(lambda path: str(path) if isinstance(path, PathLike) else path)]


def path_or_values(table: Any) -> dict[str, Any]:
    """The key, `path` or `values`, that stands for a table given in Python."""
    return {} if table is None else {"path" if isinstance(table, str | PathLike) else "values": table}


def _truth(table: Any) -> Any:
    if table is None or isinstance(table, Source):
        return table
    if isinstance(table, Mapping) and not all(map(_is_column, table.values())):
        if "truth" in table:
            raise InputError("The final counts have no truth of their own. Remove this key.", ("truth",))
        return Source(**table)
    if not isinstance(table, str | PathLike | Mapping | pd.DataFrame | pd.Series):
        raise InputError('This must be a file, as in truth = "final.csv", or a table with its path and other keys.')
    return Source(**path_or_values(table))


class Source(Declaration):
    """A table of counts over time, and how to read it.

    Args:
        path: A file: delimited text, a workbook or Parquet. In a study, it is relative to the study file.
        dataset: A public data set, in place of `path`.
        values: The columns themselves, in place of `path`.
        source: What messages and the report call the table. By default the file's name.
        sheet: A workbook's sheet. By default the first with times.
        time: The time column; or those of a year and a week, a year and a month, or a year, a month and a day.
        stratum: The column of age groups or regions in a long table; or a list, with one for each axis of strata.
        by: The column of locations or other groups, each with a study of its own.
        count: For a line list, in which each row is a case: the name of a new column that counts the rows at each time.
        sum_over: Columns of labels, such as age and sex. Rows that differ only in these are added up.
        as_of: The column that says when each row was reported, in a table that was revised.
        truth: The final counts, on which forecasts are scored: a file, or a table of these same keys.
        format: How times are written: a pattern such as "%d/%m/%Y", "spreadsheet" or "number".
        weeks: How weeks are numbered.
        dated: Whether a row's date is the first day of its period, or the last. By default the first under a name
            that says so, such as week_start, and otherwise the last.
        decimal: The decimal mark.
        where: Keeps the rows that have this value, or any in this list, in each named column.
        start: The first time that is kept.
        end: The last time that is kept.
        exclude: Times whose rows are left out.
        columns: New columns, each an expression of others, such as "recovered + dead" or "diff(total_deaths)".
        smooth: An odd number of rows, over which to take a centred mean.
        gaps: What became of the new events where a row is absent. With "zero" there were none, with "accumulate"
            they are in the column's next value, and with "skip" they are unknown.
    """

    model_config = AT_IMPORT
    path: File | None = None
    dataset: Annotated[str, choice(*DATASETS)] | None = None
    values: Annotated[Any, Written({str: [object]})] = None
    source: str | None = None
    sheet: Text | None = None
    time: Annotated[tuple[str, ...], Many, Field(max_length=3)] = ()
    stratum: Annotated[tuple[Text, ...] | Text | None, Field(union_mode="left_to_right"), Written(Text, [Text])] = None
    by: Text | None = None
    count: Text | None = None
    sum_over: Annotated[tuple[Text, ...], Many] = ()
    as_of: Text | None = None
    truth: Annotated[Any, PlainValidator(_truth), Written(str, "Source", {str: [object]})] = None
    format: str | None = None
    weeks: Annotated[str, choice("iso", "mmwr")] | None = None
    dated: Annotated[str, choice("start", "end")] | None = None
    decimal: Annotated[str, choice(".", ",")] | None = None
    where: Where = FrozenDict()
    start: Time | None = None
    end: Time | None = None
    exclude: Annotated[tuple[Time, ...], Many] = ()
    columns: Table[str] = FrozenDict()
    smooth: Whole = 1
    gaps: Annotated[str, choice("skip", "accumulate", "zero")] | None = None

    @model_validator(mode="after")
    def _well_posed(self) -> Self:
        if sum(given is not None for given in (self.path, self.dataset, self.values)) != 1:
            raise InputError('Name one table: path = "cases.csv", or dataset = "italy".', ("path",))
        if self.as_of and written(self.as_of):
            cure = f"To forecast from that day, write origins = [{self.as_of}] in [forecast]."
            raise InputError(f"This names the column that says when each row was reported. {cure}", ("as_of",))
        if self.count == "":
            raise InputError('This names the column that the rows are counted into, as in count = "cases".', ("count",))
        if self.smooth % 2 == 0:
            raise InputError("A centred mean needs an odd number of rows, such as 7.", ("smooth",))
        if self.smooth > 1 and self.gaps == "accumulate":
            raise InputError("A mean of rows that cover different spans has no meaning. Use this or gaps.", ("smooth",))
        if self.format not in (None, "number", "spreadsheet") and not re.search("%[yYG]", self.format or ""):
            message = 'This must be a pattern with a year, such as "%d/%m/%Y"; or "spreadsheet" or "number".'
            raise InputError(message, ("format",))
        if re.search("%[UWV]", self.format or "") and not re.search("%[uwaA]", self.format or ""):
            raise InputError('Numbered weeks need no pattern. Write weeks = "iso" or "mmwr" in its place.', ("format",))
        return self

    def is_by(self, column: str) -> bool:
        """Whether `column` is the one that `by` names."""
        return self.by is not None and matching(column, [self.by], "by", {}) is not None

    def grid(self) -> Grid:
        """The raw table that `path`, `dataset` or `values` names."""
        if self.dataset:
            with at_key("dataset"):
                return DATASETS[self.dataset].grid(self.dataset)
        if self.path is None:
            with at_key("values"):
                return from_frame(_frame(self.values), self.source or "the data")
        path = Path(self.path)
        try:
            raw = read_bytes(path, MAX_BYTES)
            match kind_of(raw, path.name, self.sheet):
                case "workbook":
                    return read_workbook(raw, path.name, self.sheet, self.time)
                case "parquet":
                    return from_frame(parquet_frame(raw, path.name), path.name, "Parquet")
                case "text":
                    return read_delimited(raw, path.name)
        except InputError as error:
            error.key = error.key or ("path",)
            raise


def _is_column(value: Any) -> bool:
    return is_list(value) or isinstance(value, range) or (hasattr(value, "__array__") and np.ndim(value) == 1)


def _frame(table: Any) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame | pd.Series):
        return pd.DataFrame(table)
    if not isinstance(table, Mapping) or not all(map(_is_column, table.values())):
        raise InputError("The data must be a DataFrame, a table of columns, or the path of a file.")
    if len({len(column) for column in table.values()}) != 1:
        raise InputError("Every column needs the same number of rows.")
    return pd.DataFrame({name: pd.Series(list(column), dtype=object) for name, column in table.items()})
