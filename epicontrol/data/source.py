"""The `[data]` table of a study, and the steps from a file to Data."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field, model_validator

from epicontrol.data import labels, pivot, rows, strays
from epicontrol.data.binary import read_parquet, read_workbook
from epicontrol.data.cells import is_native, text
from epicontrol.data.columns import Columns, with_derived
from epicontrol.data.datasets import DATASETS
from epicontrol.data.delimited import read_delimited
from epicontrol.data.files import read_bytes
from epicontrol.data.grid import Grid, from_frame
from epicontrol.data.header import date_columns
from epicontrol.data.table import Data
from epicontrol.data.times import JOINT, read_times, time_columns
from epicontrol.data.wide import lengthen
from epicontrol.errors import InputError, at_key
from epicontrol.model.clock import Time
from epicontrol.model.declaration import Declaration, FrozenDict, Many, Table, Whole, choice, is_list
from epicontrol.model.wording import listed

MAX_BYTES = 250_000_000


def _label(value: Any) -> Any:
    return value if isinstance(value, str) or is_native(value) else text(value)


class Source(Declaration):
    path: Annotated[str, BeforeValidator(lambda path: str(path) if isinstance(path, PathLike) else path)] | None = None
    dataset: Annotated[str, choice(*DATASETS)] | None = None
    values: Any = None
    source: str | None = None
    sheet: Annotated[str, BeforeValidator(text)] | None = None
    time: Annotated[tuple[str, ...], Many, Field(max_length=3)] = ()
    stratum: Annotated[str, BeforeValidator(text)] | None = None
    format: str | None = None
    weeks: Annotated[str, choice("iso", "mmwr")] | None = None
    decimal: Annotated[str, choice(".", ",")] | None = None
    where: Table[Annotated[tuple[Annotated[str | float, BeforeValidator(_label)], ...], Many]] = FrozenDict()
    start: Time | None = None
    end: Time | None = None
    exclude: Annotated[tuple[Time, ...], Many] = ()
    columns: Table[str] = FrozenDict()
    smooth: Whole = 1
    gaps: Annotated[str, choice("skip", "accumulate")] = "skip"

    @model_validator(mode="after")
    def _well_posed(self) -> Self:
        if sum(given is not None for given in (self.path, self.dataset, self.values)) != 1:
            raise InputError('Name one table: path = "cases.csv", or dataset = "italy".', ("path",))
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
        whole, warnings = self._grid(), list[str]()
        with at_key("stratum"):
            stratum = None if self.stratum is None else whole.position(self.stratum)
        if date_columns(whole.names):
            whole = grid = lengthen(labels.select(whole, self.where), stratum)
            columns, stratum = [0], None
        else:
            with at_key("time"):
                columns = time_columns(whole, self.time)
            if stratum in columns:
                raise InputError("This column is the time. Name the one with age groups or regions.", ("stratum",))
            picking = dict.fromkeys([*self._picking(whole), *([] if stratum is None else [stratum])])
            whole, warnings = labels.filled_down(whole, [*picking, *columns[: max(1, len(columns) - 1)]])
            grid = labels.select(whole, self.where)
        with at_key("time"):
            times, kept, form, stray = self._times(whole, grid, columns, stratum)
        warnings += stray
        order = self._order(times, grid.source)
        warnings += [
            f"exclude names {text(when)}, but no row has that time."
            for when in self.exclude
            if rows.within(times, None, None, [when]).all()
        ]
        grid, times = replace(grid, cells=grid.cells.iloc[kept[order]]), [times[row] for row in order]
        data = Data(
            self.source or grid.source,
            JOINT.join(grid.names[position] for position in columns) or "time",
            tuple(times),
            values={},
            gaps=self.gaps,
            exclude=self.exclude,
            aliases=grid.aliases,
            layout=(*grid.layout, *self._chosen()),
            time_form=form,
            warnings=tuple(warnings),
            credit=DATASETS[self.dataset].credit if self.dataset else None,
        )
        if stratum is None:
            rows.refuse_repeats(grid, times, columns, stratified=False)
            (data,) = self._with_derived([Columns(data, whole, grid, columns, self.decimal).read(data)])
        else:
            data = self._pivoted(Columns(data, whole, grid, [*columns, stratum], self.decimal), stratum)
        return replace(data, smooth=self.smooth)

    def _grid(self) -> Grid:
        if self.dataset:
            with at_key("dataset"):
                return DATASETS[self.dataset].grid(self.dataset)
        if self.path is None:
            with at_key("values"):
                return from_frame(_frame(self.values), self.source or "the data")
        path = Path(self.path)
        try:
            raw = read_bytes(path, MAX_BYTES)
            if raw.startswith(b"PK\3\4"):
                return read_workbook(raw, path.name, self.sheet, self.time)
            if self.sheet:
                raise InputError(f"{path.name} is not a workbook, so it has no sheets. Remove this key.", ("sheet",))
            return read_parquet(raw, path.name) if raw.startswith(b"PAR1") else read_delimited(raw, path.name)
        except InputError as error:
            error.key = error.key or ("path",)
            raise

    def _picking(self, grid: Grid) -> Iterator[int]:
        """The columns in which `where` looks for a label, and not for a blank."""
        for name, values in self.where.items():
            with at_key("where", name):
                yield from [grid.position(name)] if all(map(text, values)) else []

    def _times(
        self, whole: Grid, grid: Grid, columns: list[int], stratum: int | None
    ) -> tuple[list[Any], np.ndarray, str, list[str]]:
        """The times of the rows that have one, those rows, how the times were read, and warnings of the others."""
        names = [grid.names[position] for position in columns]
        codes, every_word = whole.distinct(columns[0])
        strays.refuse_second_header(whole, codes, every_word)
        every_word = list(dict.fromkeys(_words(whole, columns))) if columns[1:] else every_word
        meanings, form = read_times(every_word, names, grid.source, self.format, self.weeks, self.decimal)
        words = _words(grid, columns)
        timed = np.array([word in meanings for word in words], dtype=bool)
        warnings = strays.account_for_timeless(grid, words, timed, columns, JOINT.join(names))
        if not timed.any():
            raise InputError(
                f"No cell of {listed(names)} in {grid.source} is a time. Name another column, or a format."
            )
        times = [meanings[word] for word in words[timed]]
        if form == "numbers" and not self.format:
            series = np.zeros(len(times)) if stratum is None else grid.distinct(stratum)[0][timed]
            for _, own in pd.Series(times).groupby(series):
                rows.refuse_wrapping(own.tolist(), names[0])
        return rows.by_day(times), np.flatnonzero(timed), form, warnings

    def _order(self, times: list[Any], source: str) -> list[int]:
        """The rows that start, end and exclude keep, in order of time."""
        inside = np.flatnonzero(rows.within(times, self.start, self.end, self.exclude)).tolist()
        if (count := len({times[row] for row in inside})) < self.smooth:
            first, last = (text(end(times, key=_sortable)) for end in (min, max))
            raise InputError(
                f"The rows of {source} run from {first} to {last}, and start, end, exclude and smooth "
                "leave none of them. Keep more."
            )
        if count > rows.MAX_ROWS:
            raise InputError(f"{count:,} rows are kept, and the limit is {rows.MAX_ROWS:,}. Narrow start and end.")
        return sorted(inside, key=lambda row: _sortable(times[row]))

    def _pivoted(self, columns: Columns, stratum: int) -> Data:
        data, grid, parts = columns.data, columns.grid, {}
        name, groups = grid.names[stratum], pivot.rows_by_label(grid, stratum)
        for label, own in groups.items():
            times = [data.rows[row] for row in own]
            rows.refuse_repeats(replace(grid, cells=grid.cells.iloc[own]), times, columns.keys, stratified=True)
            parts[label] = columns.read(replace(data, source=f"{data.source} ({name} {label})", rows=tuple(times)), own)
        if "" in groups:
            row = grid.cells.index[groups[""][0]]
            warning = f"{name} is blank in row {row} of {grid.source}. Such rows belong to no stratum."
            data = replace(data, warnings=(*data.warnings, warning))
        data = replace(data, layout=(*data.layout, f"a column for each {name}"))
        return pivot.side_by_side(data, dict(zip(parts, self._with_derived(list(parts.values())), strict=True)))

    def _with_derived(self, parts: list[Data]) -> list[Data]:
        for name, formula in self.columns.items():
            with at_key("columns", name):
                parts = with_derived(parts, text(name), formula)
        return parts

    def _chosen(self) -> list[str]:
        return [
            f"rows where {name} is {listed((text(v) or 'blank' for v in values), 'or')}"
            for name, values in self.where.items()
        ]


def read(table: Any = None, /, **keys: Any) -> Data:
    """Read a file, a DataFrame or a dictionary of columns; or, with `dataset=`, a public data set.

    The keywords are the keys of a study's `[data]`: `time`, `stratum`, `where`, `start`, `end`, `exclude`, `columns`,
    `smooth` and `gaps`; and, for what a file leaves ambiguous, `format`, `decimal`, `weeks` and `sheet`.
    """
    given = {} if table is None else {"path" if isinstance(table, str | PathLike) else "values": table}
    return Source(**given, **keys).read()


def _frame(table: Any) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame | pd.Series):
        return pd.DataFrame(table)
    if not isinstance(table, Mapping) or not all(
        is_list(c) or isinstance(c, range) or hasattr(c, "__array__") for c in table.values()
    ):
        raise InputError("The data must be a DataFrame, a table of columns, or the path of a file.")
    if len({len(column) for column in table.values()}) != 1:
        raise InputError("Every column needs the same number of rows.")
    return pd.DataFrame({name: pd.Series(list(column), dtype=object) for name, column in table.items()})


def _words(grid: Grid, columns: list[int]) -> np.ndarray:
    """Each row's time as text."""
    parts = [np.array(words, dtype=object)[codes] for codes, words in map(grid.distinct, columns)]
    return sum((JOINT + part for part in parts[1:]), parts[0])


def _sortable(when: Any) -> Any:
    return when if isinstance(when, float) else when.isoformat()
