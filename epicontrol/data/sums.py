"""Adding up rows: those of a line list (`count`), and those that differ only in some labels (`sum_over`)."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epicontrol.data.cells import is_number, text
from epicontrol.data.columns import RowsByStratum
from epicontrol.data.dates import CLOCK
from epicontrol.data.grid import Grid
from epicontrol.data.names import is_total, matching
from epicontrol.data.rows import ranked
from epicontrol.data.table import Data
from epicontrol.errors import InputError
from epicontrol.language.wording import counted, listed


def tallied(grid: Grid, name: str, times: Sequence[int], labels: Sequence[int]) -> Grid:
    """A line list with one row for each combination of the columns at `times` and `labels`, and their number.

    That number is a last column, called `name`. The others keep their positions; those that are no key lose their
    names. Each row has the file's row number of the first that it stands for.
    """
    if own := matching(name, grid.names, grid.source, grid.aliases):
        raise InputError(
            f"{grid.source} already has a column '{own}', and count makes a new one. If each row is one case, choose "
            f"another name. To add up {own} over the rows for each time, use sum_over in place of count.",
            ("count",),
        )
    grid = _without_notes(_without_clocks(grid, times), times[0])
    keys, groups = list(dict.fromkeys([*times, *labels])), grid.distinct(times[0])[0]
    for position in keys[1:]:
        codes, words = grid.distinct(position)
        groups = pd.factorize(groups * len(words) + codes)[0]
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(groups), prepend=-1))  # Codes are in order of appearance.
    cells = grid.cells.iloc[firsts][keys].reindex(columns=range(len(grid.names)), fill_value="")
    cells[len(grid.names)] = np.bincount(groups)
    names = [own if position in keys else "" for position, own in enumerate(grid.names)]
    layout = (*grid.layout, f"a line list, whose rows are counted as {name}")
    return replace(grid, names=[*names, name], cells=cells, layout=layout)


def _without_clocks(grid: Grid, times: Sequence[int]) -> Grid:
    """`grid` with no time of day in these columns, where it would make every row's time a word of its own."""
    for position in times:
        if any(CLOCK.search(word) for word in grid.sample(position)):
            cells, column = grid.cells.copy(), grid.cells[position]
            if pd.api.types.is_datetime64_any_dtype(column):
                cells[position] = column.dt.normalize()
            else:
                cells[position] = column.astype("string[pyarrow]").str.replace(r"[T ,]+\d\d?:\d\d.*", "", regex=True)
            grid = replace(grid, cells=cells)
    return grid


def _without_notes(grid: Grid, time: int) -> Grid:
    """`grid` less the rows that are no case: empty ones, notes of one cell, and repeats of the names."""
    codes, words = grid.distinct(time)
    if not len(undated := np.flatnonzero(np.isin(codes, _without_digits(words)))):
        return grid
    rows = grid.only(undated)
    table = np.array([rows.words(position) for position in range(len(grid.names))]).T
    notes = undated[((table != "").sum(axis=1) <= 1) | (table == grid.names).all(axis=1)]
    return grid.only(np.delete(np.arange(len(codes)), notes)) if len(notes) else grid


def _without_digits(words: list[str]) -> list[int]:
    return [code for code, word in enumerate(words) if not re.search(r"\d", word)]


def without_undated(grid: Grid, time: Sequence[int]) -> tuple[Grid, list[str]]:
    """A `tallied` line list less the cases whose time is blank or a word, and a warning of how many they are."""
    codes, words = grid.distinct(time[0])
    undated = np.isin(codes, _without_digits(words))
    for position in time[1:]:
        undated |= grid.words(position) == ""
    if not undated.any() or undated.all():
        return grid, []
    counts, first = grid.cells.iloc[:, -1], grid.cells.index[undated][0]
    name = listed(grid.names[position] for position in time)
    warning = (
        f"{name} is not given in {counts[undated].sum():,} of the {counted(counts.sum(), 'row')} of {grid.source}, "
        f"such as row {first}. Those are not counted."
    )
    return grid.only(~undated), [warning]


def counting_time(when: Any) -> Any:
    """The time under which an event is counted: its day, or the next whole number."""
    return datetime.combine(when, time()) if isinstance(when, date) else float(ceil(when))


def counting_steps(times: list[Any]) -> list[Any]:
    """Times that show a line list's spacing: single days or units, unless its dates stand for weeks or months."""
    if not isinstance(times[0], date):
        return [times[0], times[0] + 1]
    steps = np.diff([when.toordinal() for when in times])
    monthly = all(when.day == 1 for when in times) or all((when + timedelta(1)).day == 1 for when in times)
    return times if len(steps) > 1 and (monthly or not np.any(steps % 7)) else [times[0], times[0] + timedelta(1)]


def without_totals(grid: Grid, positions: Sequence[int]) -> tuple[Grid, list[str]]:
    """`grid` less the rows that are labelled as a total of others in these columns, and a warning for each label."""
    warnings = []
    for position in positions:
        codes, words = grid.distinct(position)
        totals = [code for code, word in enumerate(words) if is_total(word)]
        if totals and any(word and not is_total(word) for word in words):
            warnings.append(
                f"The rows of {grid.source} where {grid.names[position]} is '{words[totals[0]]}' are left out of the "
                "sum, which would count everyone twice. To read them instead, pick them with where."
            )
            grid = grid.only(~np.isin(codes, totals))
    return grid, warnings


class Summand(NamedTuple):
    """One of the series that are added up: its stratum, if any, and its labels in the columns of `sum_over`."""

    stratum: str | None
    labels: tuple[str, ...]


def summands(grid: Grid, positions: Sequence[int], series: RowsByStratum) -> RowsByStratum:
    """Each stratum's rows, parted by their labels in the columns at `positions`, and keyed by `Summand`."""
    labels, found = pd.DataFrame({position: grid.words(position) for position in positions}), {}
    for stratum, own in series.items():
        for key, rows in labels.iloc[own].groupby(list(labels.columns), sort=False).indices.items():
            found[Summand(stratum, key if isinstance(key, tuple) else (str(key),))] = own[rows]
    return found


def by_stratum(series: RowsByStratum) -> RowsByStratum:
    """The inverse of `summands`. Rows that are by stratum already stay so."""
    found: dict[Any, list[np.ndarray]] = {}
    for key, own in series.items():
        found.setdefault(key.stratum if isinstance(key, Summand) else key, []).append(own)
    return {stratum: np.sort(np.concatenate(own)) for stratum, own in found.items()}


def summed(part: Data) -> Data:
    """`part`, whose rows are in order of time, with those for each time added up.

    A sum over a blank is blank, unless gaps = "accumulate" puts its events in a later row.
    """
    starts = [row for row, when in enumerate(part.rows) if not row or when != part.rows[row - 1]]
    sizes, values = np.diff(starts, append=len(part.rows)), {}
    for name, own in part.values.items():
        blanks = np.add.reduceat(np.isnan(own), starts, dtype=int)
        unknown = blanks == sizes if part.gaps == "accumulate" else blanks > 0
        values[name] = np.where(unknown, np.nan, np.add.reduceat(np.nan_to_num(own), starts))
    censored = {name: np.add.reduceat(own, starts) for name, own in part.censored.items()}
    return replace(part, rows=tuple(part.rows[row] for row in starts), values=values, censored=censored)


def sum_warnings(data: Data, grid: Grid, series: RowsByStratum, names: Sequence[str]) -> Iterator[str]:
    """Warnings of sums that lack a row, and of a summand that is itself the total. `grid` has the rows of `data`."""
    times, rank = ranked(data.rows)
    present = np.zeros(len(times), dtype=int)
    for own in series.values():
        present[np.unique(rank[own])] += 1
    if data.gaps in (None, "skip") and len(short := np.flatnonzero(present < len(series))):
        yield (
            f"{data.source} lacks a row for some {listed(names)} at {counted(len(short), 'time')}, first "
            f"{text(data.as_written(times)[short[0]])}. The rows that it has are added up, as if the others were 0. "
            'If they are, write gaps = "zero".'
        )
    if len(series) > 2 and (total := hidden_total(grid, series)):
        yield (
            f"The rows of {data.source} for '{', '.join(total.labels)}' are the sum of the others, so sum_over counts "
            "everyone twice. Pick those rows with where, or list the others in it."
        )


def hidden_total(grid: Grid, series: RowsByStratum) -> Any:
    """The key of the one of `series` that holds just half of a column's counts, as a country does among its regions."""
    for position in range(len(grid.names)):
        codes, words = grid.distinct(position)
        if len(words) > 5 and all(map(is_number, filter(None, words[:50]))):
            values = np.nan_to_num(pd.to_numeric(pd.Series(words), errors="coerce").to_numpy(float))[codes]
            sums = {key: values[own].sum() for key, own in series.items()}
            if (whole := sum(sums.values())) > 1000 and 2 * sums[largest := max(sums, key=sums.__getitem__)] == whole:
                return largest
    return None
