"""The `[data]` table of a study, and the steps from a file to Data."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Self, overload

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from epicontrol.data.binary import kind_of, parquet_frame, read_workbook
from epicontrol.data.cells import is_native, text
from epicontrol.data.datasets import DATASETS
from epicontrol.data.dates import written
from epicontrol.data.delimited import read_delimited
from epicontrol.data.derived import derive
from epicontrol.data.files import read_bytes
from epicontrol.data.grid import Grid, from_frame
from epicontrol.data.names import find, matching, period_edge, slug
from epicontrol.data.opened import Opened, open_table
from epicontrol.data.spacing import later_rows, own_clock, tolerance, usual_spacing
from epicontrol.data.strata import match
from epicontrol.data.table import Data
from epicontrol.errors import InputError, at_key, nearest
from epicontrol.language.clock import Time
from epicontrol.language.declaration import Declaration, FrozenDict, Many, Table, Whole, Written, choice, is_list

MAX_BYTES = 250_000_000


def _label(value: Any) -> Any:
    return value if isinstance(value, str) or is_native(value) else text(value)


Where = Table[Annotated[tuple[Annotated[str | float, BeforeValidator(_label), Written(str, float, bool)], ...], Many]]
Text = Annotated[str, BeforeValidator(text), Written(str, float)]
File = Annotated[str, BeforeValidator(lambda path: str(path) if isinstance(path, PathLike) else path)]


def path_or_values(table: Any) -> dict[str, Any]:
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
        stratum: The column of age groups or regions in a long table.
        by: The column of locations or other groups, each with a study of its own.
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
        columns: New columns, each an expression of others, such as "recovered + dead".
        smooth: An odd number of rows, over which to take a centred mean.
        gaps: What became of the new events where a row is absent. With "zero" there were none, with "accumulate"
            they are in the column's next value, and with "skip" they are unknown.
    """

    path: File | None = None
    dataset: Annotated[str, choice(*DATASETS)] | None = None
    values: Annotated[Any, Written({str: [object]})] = None
    source: str | None = None
    sheet: Text | None = None
    time: Annotated[tuple[str, ...], Many, Field(max_length=3)] = ()
    stratum: Text | None = None
    by: Text | None = None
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

    def read(self) -> Data:
        """The one series that these keys leave."""
        (label, table), *others = open_table(self, self.grid()).groups().items()
        if others:
            raise InputError(
                f"This makes {len(others) + 1:,} groups, and only `epicontrol run` takes several. "
                f'Pick one, as in where = {{ {self.by} = "{label}" }}.',
                ("by",),
            )
        return truth_for(self)(label, self._read(table))

    def groups(self) -> dict[str, Data | InputError]:
        """Each group's data by its label, or what is wrong with them. A fault of the whole table is raised."""
        tables, found = open_table(self, self.grid()).groups(), dict[str, Data | InputError]()
        with_truth = truth_for(self)
        for label, table in tables.items():
            try:
                found[label] = with_truth(label, self._read(table))
            except InputError as error:
                found[label] = error.with_traceback(None)
        return found

    def is_by(self, column: str) -> bool:
        return self.by is not None and matching(column, [self.by], "by", {}) is not None

    def _read(self, table: Opened) -> Data:
        """A derived column that only some strata or earlier versions lack is an error only if they are used."""
        data = table.read()
        for name in self.columns:
            own = [column for column in (*data.values, *data.faults) if text(name) in (column, column.split("[")[0])]
            if own and not data.values.keys() & own:
                raise InputError(data.faults[own[0]], ("columns", name))
        return data

    def grid(self) -> Grid:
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


@overload
def read(table: Any = None, /, *, by: None = None, **keys: Any) -> Data: ...
@overload
def read(table: Any = None, /, *, by: str, **keys: Any) -> dict[str, Data]: ...
def read(table: Any = None, /, *, by: str | None = None, **keys: Any) -> Data | dict[str, Data]:
    """Read a file, a DataFrame or a dictionary of columns; or, with `dataset=`, a public data set.

    The keywords are the keys of a study's `[data]`: `time`, `stratum`, `as_of`, `truth`, `where`, `start`, `end`,
    `exclude`, `columns`, `smooth`, `dated` and `gaps`; and, for what a file leaves ambiguous, `format`, `decimal`,
    `weeks` and `sheet`. With `by`, the result is a dictionary of each group's data, by its label.
    """
    source, found = Source(**path_or_values(table), by=by, **keys), {}
    if by is None:
        return source.read()
    for label, data in source.groups().items():
        if isinstance(data, InputError):
            raise InputError(f"For {by} {label}: {data.message}", data.key)
        found[label] = data
    return found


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


ALWAYS = ("by", "start", "smooth", "gaps", "weeks", "decimal")
ORACLE, REPEATED_BY = "oracle_value", ("horizon", "output_type", "output_type_id")


def truth_for(keys: Source) -> Callable[[str, Data], Data]:
    """What gives a group's data their truth. A fault of the whole table is raised at once."""
    if keys.truth is None:
        return lambda label, data: data
    with at_key("truth"):
        groups = _opened(keys, keys.truth).groups()

    def joined(label: str, data: Data) -> Data:
        with at_key("truth"):
            if (found := match([label], list(groups))[0]) is None:
                source = next(iter(groups.values())).grid.source
                raise InputError(f"No row of {source} is for '{label}'. Add its rows. {nearest(label, groups)}")
            final = _beside(list(groups.values())[found].read().versions[-1], data)
        warnings = tuple(dict.fromkeys([*data.warnings, *final.warnings]))
        return replace(data, final=replace(final, as_of=None, as_of_column=None, end=None), warnings=warnings)

    return joined


def _beside(final: Data, data: Data) -> Data:
    """`final` from the first row of `data` on. Its rows must be for the same intervals."""
    both, cure = f"{final.source} and {data.source}", "Give both the same times."
    if final.dated != data.dated:
        raise InputError(f"Only one of {both} has dates. {cure}")
    if len((kept := final.since(data.rows[0])).rows) <= final.smooth:
        raise InputError(
            f"{final.source} has too few rows from {text(data.rows[0])} on, where the data begin. Add some."
        )
    if len(data.times) > 1:
        clock, shared = own_clock(data), kept.until(data.rows[-1]) if kept.rows[0] == data.rows[0] else kept
        ours, theirs = usual_spacing(data, clock), usual_spacing(shared if shared.times[1:] else kept, clock)
        if abs(ours - theirs) > 0.15 * ours:
            unit = " days" if data.dated else ""
            raise InputError(f"The rows of {both} are {theirs:g} and {ours:g}{unit} apart. {cure}")
        times, close = [clock.time(when) for when in kept.times], tolerance(data, clock)
        grid = np.append([clock.time(when) for when in data.rows], later_rows(data, clock, times[0] + 5 * ours))
        if not any(np.abs(grid - time).min() < close for time in times):
            cure += ' If its dates are first days, give it dated = "start".' if data.first_days else ""
            raise InputError(f"The rows of {both} fall between each other's, as {text(kept.times[0])} does. {cure}")
    return kept


def _opened(keys: Source, own: Source) -> Opened:
    grid = _without_repeats(own.grid(), keys, own)

    def has(name: str) -> bool:
        return matching(name, grid.names, grid.source, grid.aliases) is not None

    taken: dict[str, Any] = {key: getattr(keys, key) for key in ALWAYS}
    taken |= {key: name for key in ("stratum", "as_of") if (name := getattr(keys, key)) and has(name)}
    taken |= {"time": keys.time} if all(map(has, keys.time)) else {}
    where = {name: values for name, values in keys.where.items() if has(name) and name not in own.where}
    where = {name: _as_spelt(values, grid, name) for name, values in where.items() if not keys.is_by(name)}
    columns = dict(own.columns)
    for name, formula in keys.columns.items():
        if name not in columns and (not has(name) or _can_derive(formula, [*grid.names, *grid.aliases, *columns])):
            columns[name] = formula
    given = {key: getattr(own, key) for key in own.model_fields_set}
    if own.by and not keys.by:
        raise InputError("The data have no groups. Remove this key, or give [data] a by too.", ("by",))
    merged = own.replace(**taken | given | {"where": where | own.where, "columns": columns})
    opened = _in_format(merged, keys, own, grid)
    if not own.dated and not any(period_edge(grid.names[position]) for position in opened.time):
        return replace(opened, keys=opened.keys.replace(dated=keys.dated))
    return opened


def _in_format(merged: Source, keys: Source, own: Source, grid: Grid) -> Opened:
    """Opened with the data's `format`, if it has none of its own and that one reads its times."""
    if keys.format and not own.format:
        with suppress(InputError):
            if (opened := open_table(merged.replace(format=keys.format), grid)).meanings:
                return opened
    return open_table(merged, grid)


def _without_repeats(grid: Grid, keys: Source, own: Source) -> Grid:
    """A hub's oracle output gives each count once for every horizon and output type, beside rows of probabilities."""
    if ORACLE not in (names := [slug(name) for name in grid.names]):
        return grid
    if "output_type" in names:
        codes, kinds = grid.distinct(names.index("output_type"))
        grid = grid.only(~np.isin(kinds, ["pmf", "cdf"])[codes])
    picked = set(map(slug, [*keys.where, *own.where]))
    telling = [position for position, name in enumerate(names) if name in picked or name not in REPEATED_BY]
    unused = {"observation", "value"} - {*names, *keys.columns, *own.columns}
    aliases = dict.fromkeys(sorted(unused), grid.names[names.index(ORACLE)])
    return replace(grid.only(~grid.cells.duplicated(telling).to_numpy()), aliases={**grid.aliases, **aliases})


def _can_derive(formula: str, names: list[str]) -> bool:
    ones = dict.fromkeys(names, np.ones(1))
    with suppress(InputError):
        derive(formula, names, lambda name: ones[find(name, names, "the truth", {})])
        return True
    return False


def _as_spelt(values: tuple[Any, ...], grid: Grid, name: str) -> tuple[Any, ...]:
    """A spreadsheet makes 6 of 06."""
    words = list(dict.fromkeys(grid.distinct(grid.position(name))[1]))
    found = match(map(text, values), words)
    return tuple(value if at is None else words[at] for value, at in zip(values, found, strict=True))
