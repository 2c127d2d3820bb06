"""A table that was revised, as the series that was known at each of its dates."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from datetime import date, datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epicontrol.data import rows
from epicontrol.data.cells import text
from epicontrol.data.columns import ColumnReader, RowsByStratum
from epicontrol.data.grid import MAX_CELLS, Grid
from epicontrol.data.repeats import refuse_repeats
from epicontrol.data.source import Source
from epicontrol.data.table import Data
from epicontrol.data.times import read_times
from epicontrol.errors import InputError
from epicontrol.language.clock import moment

MAX_VERSIONS = 5000


def report_times(grid: Grid, position: int, times: Mapping[str, Any], keys: Source) -> dict[str, Any]:
    """The time of each word in the `as_of` column, which is at `position`.

    It may be written as the rows' own `times` are, or in a way of its own.
    """
    name, words = grid.names[position], grid.distinct(position)[1]
    dated, errors = any(isinstance(when, date) for when in times.values()), []
    for pool, form in ((words, keys.format), (words, None), ([*words, *times], None)):
        try:
            found = read_times(pool, [name], grid.source, form, keys.weeks, keys.decimal)[0]
        except InputError as error:
            errors.append(error)
            continue
        if (own := {w: found[w] for w in words if w in found}) and isinstance(next(iter(own.values())), date) == dated:
            return own
    cure = f"Name the column that says when each row was reported, as a {'date' if dated else 'number'} like its time."
    raise errors[0] if errors and dated else InputError(f"{name} in {grid.source} does not hold such times. {cure}")


class Reports(NamedTuple):
    """The `as_of` column, called `name`: its distinct times in order, and the position among them of each kept row."""

    name: str
    stamps: list[Any]
    of_row: np.ndarray


def rank_reports(grid: Grid, position: int, reported: Mapping[str, Any], kept: np.ndarray) -> Reports:
    codes, words = grid.distinct(position)
    if unread := [code for code, word in enumerate(words) if word not in reported]:
        code = unread[0]
        found = f"'{words[code][:40]}'" if words[code] else "blank"
        raise InputError(
            f"{grid.names[position]} is {found} in row {grid.cells.index[codes == code][0]} of {grid.source}, "
            "which cannot be read as a time. Write when that row was reported.",
            ("as_of",),
        )
    stamps, ranks = rows.ranked([reported[word] for word in words])
    return Reports(grid.names[position], stamps, ranks[codes[kept]])


def read_versions(
    columns: ColumnReader, reports: Reports, series: RowsByStratum, build: Callable[[RowsByStratum], Data], keys: Source
) -> Data:
    """The newest version, which holds the earlier ones. In each, a row has the values of its latest report so far.

    `build` makes a table of some of the rows of `series`.
    """
    data, name = columns.data, reports.name
    times, time_of_row = rows.ranked(data.rows)
    daily = data.dated and not any(isinstance(time, datetime) for time in times)
    dates, date_of_stamp = rows.ranked([stamp.date() if daily else moment(stamp) for stamp in reports.stamps])
    _require_size(len(dates), len(times) * len(series) * (len(columns.grid.names) - len(columns.keys)), name)

    def reported_before(own: list[Any]) -> np.ndarray:
        time_ranks, date_ranks = np.split(rows.ranked([*own, *dates])[1], [len(own)])
        return np.flatnonzero(time_ranks[time_of_row] > date_ranks[date_of_stamp[reports.of_row]])

    warnings = list(_early_report_warnings(columns, reported_before(data.as_written(times)), name))
    if data.first_days and not warnings and len(partial := reported_before(times)):
        warnings.append(
            f"{len(partial):,} of the rows of {data.source}, such as row {columns.grid.cells.index[partial[0]]}, were "
            "reported before their period had ended. They are taken to count the whole of it."
        )
    if keys.count:
        day_of_row = date_of_stamp[reports.of_row]
        if repeated := _repeats_the_list(time_of_row, day_of_row):
            warnings.append(f"Each {name} of {data.source} has its first time, so each is read as the whole list.")
        known_by_day = _cases_known_by_day(series, day_of_row, repeated)
    else:
        _require_one_row_each(columns, reports, series, time_of_row)
        known_by_day = _rows_known_by_day(series, time_of_row, reports.of_row, date_of_stamp)
    *earlier, newest = (
        replace(build(known), as_of=as_of, as_of_column=name, end=keys.end)
        for as_of, known in zip(dates, known_by_day, strict=True)
        if known and len(np.unique(time_of_row[np.concatenate(list(known.values()))])) >= keys.smooth
    )
    if left_out := dates[: -len(earlier) - 1]:
        last = text(left_out[-1])
        warnings.append(f"The versions of {data.source} up to {last} have too few rows, and are left out.")
    earlier = [replace(own, newest=None) if own.rows[-1] != newest.rows[-1] else own for own in earlier]
    return replace(newest, earlier=tuple(earlier), warnings=(*newest.warnings, *warnings))


def _require_one_row_each(
    columns: ColumnReader, reports: Reports, series: RowsByStratum, time_of_row: np.ndarray
) -> None:
    """One report may give a stratum only one row for each time."""
    cell = reports.of_row * (time_of_row.max() + 1) + time_of_row
    for label, own in series.items():
        if len(again := own[pd.Index(cell[own]).duplicated()]):
            report = reports.of_row[again[0]]
            its_rows, version = own[reports.of_row[own] == report], text(reports.stamps[report])
            refuse_repeats(columns.grid, its_rows, columns.data.rows, columns.keys, label is not None, version)


def _require_size(count: int, cells: int, name: str) -> None:
    if count > MAX_VERSIONS or count * cells > MAX_CELLS:
        raise InputError(
            f"{name} gives {count:,} versions of up to {cells:,} values, and the limits are {MAX_VERSIONS:,} versions "
            f"and {MAX_CELLS:,} values in all. Keep fewer with start and end, or with where.",
            ("as_of",),
        )


def _rows_known_by_day(
    series: RowsByStratum, when: np.ndarray, report: np.ndarray, day: np.ndarray
) -> Iterator[RowsByStratum]:
    """For each day of reports, the rows of each stratum that are the latest for their times.

    `when` and `report` are each row's ranks among the times and the reports, and `day` is each report's rank among the
    days.
    """
    latest, stratum = np.full((len(series), when.max() + 1), -1), np.zeros(len(when), dtype=int)
    for number, own in enumerate(series.values()):
        stratum[own] = number
    order = np.argsort(report, kind="stable")
    for number, own in enumerate(np.split(order, np.searchsorted(report[order], range(1, len(day))))):
        latest[stratum[own], when[own]] = own
        if number + 1 == len(day) or day[number + 1] != day[number]:
            yield {label: own[own >= 0] for label, own in zip(series, latest, strict=True) if own.max() >= 0}


def _repeats_the_list(when: np.ndarray, day: np.ndarray) -> bool:
    """Whether a line list is given whole on each day of reports. `when` and `day` are each row's ranks.

    Otherwise each case is listed once, and the reports soon leave the first time behind.
    """
    return bool(day.max() > 1 and len(np.unique(day[when == 0])) == day.max() + 1)


def _cases_known_by_day(series: RowsByStratum, day: np.ndarray, repeated: bool) -> Iterator[RowsByStratum]:
    """For each day of reports, the rows of a line list that were reported by then; or on that day, if `repeated`."""
    for number in range(day.max() + 1):
        known = day == number if repeated else day <= number
        yield {label: own[known[own]] for label, own in series.items() if known[own].any()}


def _early_report_warnings(columns: ColumnReader, early: np.ndarray, name: str) -> Iterator[str]:
    """A warning of the `early` rows, which were reported before their own time. If most are, it is an error."""
    data, grid = columns.data, columns.grid
    if len(early):
        fact = f"{data.time} is later than {name} in {len(early):,} of the {len(data.rows):,} rows of {grid.source}"
        if 2 * len(early) > len(data.rows):
            cure = "as_of names the column that says when a row was reported, and time the one that says what it is for"
            raise InputError(f"{fact}. Are they the wrong way round? {cure}.", ("as_of",))
        yield f"{fact}, such as row {grid.cells.index[early[0]]}. They count as known when {name} says."
