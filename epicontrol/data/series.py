"""From a grid to `Data`: finding the key columns, splitting the groups, and reading the times and numbers of each."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.data import rows, sums, versions
from epicontrol.data.cells import refuse_uncomputed, text
from epicontrol.data.columns import (
    ColumnReader,
    RowsByStratum,
    rows_by_label,
    side_by_side,
    with_derived,
    with_stratum_notes,
)
from epicontrol.data.datasets import DATASETS
from epicontrol.data.dates import BY_LAST_DAY, month_end
from epicontrol.data.grid import Grid, date_columns, lengthen, melted
from epicontrol.data.names import is_monthly, period_edge
from epicontrol.data.repeats import refuse_repeats
from epicontrol.data.rows import (
    filled_down,
    refuse_second_header,
    select,
    shared_labels,
    undated_row_warnings,
    without_footer,
)
from epicontrol.data.source import Source
from epicontrol.data.spacing import due_times, last_days, with_zeros
from epicontrol.data.table import Data
from epicontrol.data.times import JOINT, Times, numbered_unit, read_times, refuse_bad_weeks, time_columns
from epicontrol.errors import InputError, at_key
from epicontrol.language import axes
from epicontrol.language.wording import listed

ROLES = {"stratum": "age groups or regions", "by": "the groups' labels", "as_of": "the date of each version"}


@dataclass(frozen=True)
class KeyedTable:
    """A table whose key columns have been found, and whose times have been read.

    Attributes:
        keys: The keys of `[data]`.
        unfiltered: All the rows of the file.
        grid: Those that `where` keeps.
        roles: The position of the column that each of `ROLES` names, if it names one.
        time: The positions of the time's columns. A wide table has none until it is made long.
        time_of: The time of each distinct word in those, and `form` a phrase for how they were read.
        report_time_of: The same for `as_of`.
        warnings: What was assumed or left out so far.
    """

    keys: Source
    unfiltered: Grid
    grid: Grid
    roles: dict[str, int]
    time: list[int]
    time_of: dict[str, Any]
    form: str
    report_time_of: dict[str, Any]
    warnings: tuple[str, ...]

    def groups(self) -> dict[str, KeyedTable]:
        """The rows of each label in `by`, or all under "". As in `where`, letter case does not tell labels apart."""
        if (by := self.roles.get("by")) is None:
            return {"": self}
        found = rows_by_label(self.grid, by, "by", str.casefold)
        if self.time:  # A note below the table is no group.
            words = _time_words(self.grid, self.time)
            found = {label: own for label, own in found.items() if any(re.search(r"\d", w) for w in words[own])}
        name, source, warnings = self.grid.names[by], self.grid.source, self.warnings
        if "" in found:
            row = self.grid.cells.index[found.pop("")[0]]
            warnings += (f"{name} is blank in row {row} of {source}. Such rows belong to no group.",)
        if not found:
            raise InputError(f"No row of {source} has both a time and a label in {name}. Name another column.", ("by",))
        return {label: replace(self, grid=self.grid.only(found[label]), warnings=warnings) for label in sorted(found)}

    def read(self) -> Data:
        names = [*([self.keys.by] if self.keys.by else []), *self.keys.where]
        table = self._addable() if self.time else self._lengthened()
        return replace(table._read(), group=shared_labels(self.grid, names))

    @property
    def _summed(self) -> list[int]:
        """The positions of the columns in `sum_over`."""
        return [] if self.keys.count else _summed_columns(self.keys, self.grid, ())

    def _addable(self) -> KeyedTable:
        """Less the rows that `count` or `sum_over` must not add: cases with no time, and totals of other rows."""
        if self.keys.count:
            grid, warnings = sums.without_undated(self.grid, self.time)
        else:
            grid, warnings = sums.without_totals(self.grid, self._summed)
        return replace(self, grid=grid, warnings=(*self.warnings, *warnings))

    def _lengthened(self) -> KeyedTable:
        grid = lengthen(self.grid, self.roles.get("stratum"))
        return _with_times(self.keys, grid, grid, {}, [0], self.warnings)

    def _read(self) -> Data:
        keys, grid = self.keys, self.grid
        with at_key("time"):
            times, kept, undated = self._row_times()
        data, due, order = self._empty_table(times)
        data = replace(data, warnings=(*self.warnings, *undated, *data.warnings))
        grid, stratum = grid.only(kept[order]), self.roles.get("stratum")
        key_columns = [*self.time, *self.roles.values(), *self._summed]
        key_columns += map(grid.position, keys.where) if keys.count else []
        columns = ColumnReader(data, self.unfiltered, grid, key_columns, keys.decimal, self.roles.get("as_of"))
        series: RowsByStratum
        series = {None: np.arange(len(order))} if stratum is None else rows_by_label(grid, stratum, "stratum")
        if stratum is not None:
            data = with_stratum_notes(data, grid, stratum, series)
        if self._summed:
            series, names = sums.summands(grid, self._summed, series), [grid.names[p] for p in self._summed]
            warnings = (*data.warnings, *sums.sum_warnings(data, grid, series, names))
            data = replace(data, layout=(*data.layout, f"added up over {listed(names)}"), warnings=warnings)
        build = partial(self._build, data, columns, due)
        if "as_of" in self.roles:
            reports = versions.rank_reports(self.grid.only(kept), self.roles["as_of"], self.report_time_of, order)
            return versions.read_versions(columns, reports, series, build, keys)
        if not keys.count:
            for own in series.values():
                refuse_repeats(grid, own, data.rows, key_columns, stratified=stratum is not None)
        return build(series)

    def _empty_table(self, times: list[Any]) -> tuple[Data, list[Any], np.ndarray]:
        """`Data` with the rows that are kept, in order of time, but with no columns yet.

        With it come the distinct times that are due in it, and the positions of its rows among `times`.
        """
        keys, grid = self.keys, self.grid
        name, written = JOINT.join(grid.names[position] for position in self.time) or "time", rows.ranked(times)[0]
        written = self._due_times(written) if keys.gaps == "zero" else written
        by_start = (dating := self._dating(name, written)) == "start"
        periods = rows.Periods(written, last_days(written, name, keys.gaps) if by_start else written)
        exclude = [self._period_end(when, written[0]) for when in keys.exclude]
        due, end_of = self._kept_period_ends(periods, exclude), dict(zip(*periods, strict=True))
        rank = {when: number for number, when in enumerate(due)}
        ranks = np.array([rank.get(end_of[when], -1) for when in times])
        if not len(order := np.argsort(ranks, kind="stable")[np.sum(ranks < 0) :]):
            raise InputError(f"start, end and exclude leave none of the rows of {grid.source}. Keep more.")
        excluded = {when: periods.named_by(when) for when in exclude}
        if by_start and (unmet := [when for when, own in excluded.items() if not own]):
            firsts = rows.ranked([*written, *unmet])[0]  # The rows that they would have been.
            ends = dict(zip(firsts, last_days(firsts, name, keys.gaps), strict=True))
            end_of = {when: ends[when] for when in unmet} | end_of
        data = Data(
            keys.source or grid.source,
            name,
            tuple(due[rank] for rank in ranks[order].tolist()),
            values={},
            gaps=keys.gaps,
            dating=dating,
            first_days={last: first for first, last in end_of.items()} if by_start else {},
            exclude=tuple((own[0] if own else end_of[when]) if by_start else when for when, own in excluded.items()),
            newest=None if periods.lasts[-1] == due[-1] else periods.lasts[-1],
            aliases=grid.aliases,
            layout=(*grid.layout, *self._where_phrases()),
            time_form=self.form,
            written_unit=numbered_unit(self.form),
            warnings=tuple(f"exclude names {text(t)}, but no row has that time." for t in excluded if not excluded[t]),
            credit=DATASETS[keys.dataset].credit if keys.dataset else None,
        )
        return data, due, order

    def _build(self, data: Data, columns: ColumnReader, due: list[Any], series: RowsByStratum) -> Data:
        """The table of the rows in `series`, by stratum. With gaps = "zero", it has a row for each of `due`."""
        parts, series = [], sums.by_stratum(series)
        for label, own in series.items():
            named = "" if label is None else f" ({self.grid.names[self.roles['stratum']]} {label})"
            part = replace(data, source=data.source + named, rows=tuple(data.rows[row] for row in own.tolist()))
            part = columns.read(part, own)
            parts.append(sums.summed(part) if self.keys.count or self.keys.sum_over else part)
        for name, formula in self.keys.columns.items():
            parts = with_derived(parts, text(name), formula)
        times = [data.rows[row] for row in np.sort(np.concatenate(list(series.values()))).tolist()]
        if self.keys.gaps == "zero":
            times = due[: due.index(times[-1]) + 1] if "as_of" in self.roles else due  # A version knows no later day.
            parts = [with_zeros(part, times) for part in parts]
        if None not in series:
            data = replace(data, rows=tuple(times))
            parts = [side_by_side(data, dict(zip(map(str, series), parts, strict=True)))]
        return replace(parts[0], smooth=self.keys.smooth)

    def _row_times(self) -> tuple[list[Any], np.ndarray, list[str]]:
        """The times of the rows that have one, the positions of those rows, and warnings of the others."""
        grid, names = self.grid, [self.grid.names[position] for position in self.time]
        words = _time_words(grid, self.time)
        timed = np.array([word in self.time_of for word in words], dtype=bool)
        labels = [*self.roles.values(), *self._summed]
        if self.form.endswith(BY_LAST_DAY):
            refuse_bad_weeks(grid, words, self.time_of, self.form, labels)
        warnings = undated_row_warnings(grid, words, timed, self.time, JOINT.join(names))
        if not timed.any():
            raise InputError(
                f"No cell of {listed(names)} in {grid.source} is a time. Name another column, or a format."
            )
        codes, distinct = pd.factorize(words[timed])
        settled = rows.by_day([self.time_of[word] for word in distinct])
        times = [settled[code] for code in codes.tolist()]
        if (self.form == "numbers" or numbered_unit(self.form)) and not self.keys.format and not self.keys.count:
            series = [grid.distinct(position)[0][timed] for position in labels]
            for _, own in pd.Series(times).groupby(series or np.zeros(len(times))):
                rows.refuse_wrapping(own.tolist(), names[0])
        return times, np.flatnonzero(timed), warnings

    def _due_times(self, own: list[Any]) -> list[Any]:
        """`own` and the times of absent rows, from start to end; by default over the span of all the table's series."""
        keys, unfiltered = self.keys, rows.ranked([*own, *rows.by_day(list(self.time_of.values()))])[0]
        rows.within(own, keys.start, keys.end, ())  # Refuses a number for a date.
        span = rows.ranked(
            [when for when in (unfiltered[0], unfiltered[-1], keys.start, keys.end) if when is not None]
        )[0]
        sample = sums.counting_steps(unfiltered) if keys.count else own if len(own) >= 10 else unfiltered
        return due_times(own, sample, (span[0], span[-1]), self.grid.source)

    def _dating(self, name: str, times: list[Any]) -> str | None:
        """Which day of its period a row's time is, where the keys or the column say."""
        if self.form.endswith(BY_LAST_DAY):
            return "end"
        firsts = isinstance(times[0], date) and all(when.day == 1 for when in times) and is_monthly(name)
        return self.keys.dated or period_edge(name) or ("start" if firsts else None)

    def _period_end(self, when: Any, row: Any) -> Any:
        """Where the rows are numbered weeks or months, as `row` is, the last day of the one that holds `when`."""
        if not self.form.endswith(BY_LAST_DAY) or not isinstance(when, date):
            return when
        if self.form.startswith("months"):
            return month_end(when.year, when.month).date()
        return when + timedelta((row.weekday() - when.weekday()) % 7)

    def _kept_period_ends(self, periods: rows.Periods, exclude: list[Any]) -> list[Any]:
        """The ends of the periods that start, end and exclude keep."""
        keys, distinct = self.keys, periods.firsts
        inside = periods.within(keys.start, keys.end, exclude)
        if (count := int(inside.sum())) < keys.smooth:
            raise InputError(
                f"The rows of {self.grid.source} run from {text(distinct[0])} to {text(distinct[-1])}, and start, end, "
                "exclude and smooth leave none of them. Keep more."
            )
        if count > rows.MAX_ROWS:
            raise InputError(f"{count:,} rows are kept, and the limit is {rows.MAX_ROWS:,}. Narrow start and end.")
        return [periods.lasts[row] for row in np.flatnonzero(inside)]

    def _where_phrases(self) -> Iterator[str]:
        for name, values in self.keys.where.items():
            yield f"rows where {name} is {listed((text(v) or 'blank' for v in values), 'or')}"


def find_keys(keys: Source, unfiltered: Grid) -> KeyedTable:
    """The `unfiltered` grid with its key columns found. It raises what is wrong with the table as a whole."""
    if isinstance(keys.stratum, tuple):
        keys, unfiltered = _with_one_stratum(keys, unfiltered, keys.stratum)
    wide = bool(date_columns(unfiltered.names))
    if wide and keys.count:
        cure = "To add up its rows, use sum_over."
        raise InputError(f"{unfiltered.source} has dates as columns, so it is no line list. {cure}", ("count",))
    if wide and keys.sum_over and not keys.as_of:
        unfiltered = melted(unfiltered)
        roles, time = _roles(keys, unfiltered), [len(unfiltered.names) - 2]
        _summed_columns(keys, unfiltered, [*time, *roles.values()])
        return _with_times(keys, unfiltered, select(unfiltered, keys.where), roles, time, ())
    roles = _roles(keys, unfiltered)
    if wide:
        if keys.as_of:
            cure = "Give it a row for each version and time, with a column for each of the two."
            raise InputError(
                f"{unfiltered.source} has dates as columns, so it cannot hold versions. {cure}", ("as_of",)
            )
        return KeyedTable(keys, unfiltered, select(unfiltered, keys.where), roles, [], {}, "", {}, ())
    with at_key("time"):
        time = time_columns(unfiltered, keys.time, roles.get("as_of"), cases=bool(keys.count))
    for key, position in roles.items():
        if position in time:
            raise InputError(f"This column is the time. Name the one with {ROLES[key]}.", (key,))
    summed = _summed_columns(keys, unfiltered, [*time, *roles.values()])
    if keys.count:
        return _counted(keys, unfiltered, roles, time)
    picking = dict.fromkeys([*_where_columns(keys, unfiltered), *roles.values(), *summed])
    for position in (*time, *picking):
        refuse_uncomputed(unfiltered.distinct(position)[1], unfiltered.source)
    unfiltered, footer = without_footer(unfiltered, time, partial(_time_of_each_row, keys, time=time))
    unfiltered, warnings = filled_down(unfiltered, [*picking, *time[: max(1, len(time) - 1)]])
    return _with_times(keys, unfiltered, select(unfiltered, keys.where), roles, time, (*warnings, *footer))


def _with_one_stratum(keys: Source, grid: Grid, names: tuple[str, ...]) -> tuple[Source, Grid]:
    """With a column that joins the labels of several, as in 65+:North. Those stay only if `where` reads them."""
    with at_key("stratum"):
        positions = list(dict.fromkeys(map(grid.position, names)))
    if len(positions) < 2:
        return keys.replace(stratum=names[0] if names else None), grid
    picked = list(_where_columns(keys, grid))
    parts = [pd.Series(grid.words(position), grid.cells.index) for position in positions]
    if not keys.count:  # Merged cells leave an outer label blank where it repeats.
        parts[:-1] = [part.mask(part == "").ffill().fillna("") for part in parts[:-1]]
    labels = parts[0].str.cat(parts[1:], axes.JOINT).where(np.all([part != "" for part in parts], axis=0), "")
    kept = [position for position in range(len(grid.names)) if position not in positions or position in picked]
    name, cells = " and ".join(grid.names[position] for position in positions), grid.cells.assign(joined=labels)
    cells = cells[["joined", *kept]].set_axis(range(1 + len(kept)), axis=1)
    return keys.replace(stratum=name), replace(grid, names=[name, *(grid.names[p] for p in kept)], cells=cells)


def _counted(keys: Source, cases: Grid, roles: dict[str, int], time: list[int]) -> KeyedTable:
    """A line list, tallied. A blank in it is a fact that is not known, so nothing is filled down."""
    labels = list(roles.values())
    for name in keys.where:
        with at_key("where", name):
            labels.append(cases.position(name))
    cases, footer = without_footer(cases, time, partial(_time_of_each_row, keys, time=time))
    grid = sums.tallied(cases, str(keys.count), [*time, *([roles["as_of"]] if "as_of" in roles else [])], labels)
    for position in (*time, *labels):
        refuse_uncomputed(grid.distinct(position)[1], grid.source)
    pattern = keys.format and re.sub(r"[T ,]*%[HI].*", "", keys.format)  # The time of day has been dropped.
    keys = keys.replace(gaps=keys.gaps or "zero", format=pattern)
    table = _with_times(keys, grid, select(grid, keys.where), roles, time, tuple(footer))
    return replace(table, time_of={word: sums.counting_time(when) for word, when in table.time_of.items()})


def _summed_columns(keys: Source, grid: Grid, taken: Collection[int]) -> list[int]:
    """The positions of the columns in `sum_over`. None may be `taken` by another key."""
    with at_key("sum_over"):
        positions = list(dict.fromkeys(map(grid.position, keys.sum_over)))
        if name := next((grid.names[position] for position in positions if position in taken), None):
            raise InputError(f"{name} keeps rows apart, as the time, stratum, by or as_of. Name other columns here.")
    return positions


def _roles(keys: Source, grid: Grid) -> dict[str, int]:
    roles: dict[str, int] = {}
    for key in ROLES:
        if (name := getattr(keys, key)) is not None:
            with at_key(key):
                position = grid.position(name)
                if other := next((other for other, taken in roles.items() if taken == position), None):
                    raise InputError(f"{other} names this column too. Keep one of them, or name another column.")
            roles[key] = position
    return roles


def _where_columns(keys: Source, grid: Grid) -> Iterator[int]:
    """The positions of the columns in which `where` looks for a label, and not for a blank."""
    for name, values in keys.where.items():
        if all(map(text, values)):
            with at_key("where", name):
                yield grid.position(name)


def _with_times(
    keys: Source, unfiltered: Grid, grid: Grid, roles: dict[str, int], time: list[int], warnings: tuple[str, ...]
) -> KeyedTable:
    with at_key("time"):
        codes, words = unfiltered.distinct(time[0])
        refuse_second_header(unfiltered, codes, words)
        time_of, form = _read_times(keys, unfiltered, time)
    with at_key("as_of"):
        report_time_of = versions.report_times(unfiltered, roles["as_of"], time_of, keys) if "as_of" in roles else {}
    return KeyedTable(keys, unfiltered, grid, roles, time, dict(time_of), form, report_time_of, warnings)


def _read_times(keys: Source, grid: Grid, time: list[int]) -> Times:
    words = list(dict.fromkeys(_time_words(grid, time))) if time[1:] else grid.distinct(time[0])[1]
    names = [grid.names[position] for position in time]
    return read_times(words, names, grid.source, keys.format, keys.weeks, keys.decimal)


def _time_of_each_row(keys: Source, grid: Grid, time: list[int]) -> list[Any]:
    """Each row's time, or None if it has none."""
    return list(map(_read_times(keys, grid, time)[0].get, _time_words(grid, time)))


def _time_words(grid: Grid, columns: list[int]) -> np.ndarray:
    """Each row's time as text."""
    first, *others = map(grid.words, columns)
    return sum((JOINT + part for part in others), first)
