"""Which rows of a table count: those that `where` keeps and whose time is in the span asked for, one for each time."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import date, datetime
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epicontrol.data.cells import as_words, is_missing, is_number, text, to_number
from epicontrol.data.dates import is_value, month_number
from epicontrol.data.grid import FOOTER_ROWS, HEAD_ROWS, Grid
from epicontrol.data.names import slug
from epicontrol.errors import InputError, at_key, nearest
from epicontrol.language.clock import Clock, instant, moment

MAX_ROWS = 100_000
LAST_NUMBERS = (12, 28, 29, 30, 31, 52, 53)
"""Of a year's months, a month's days and a year's weeks."""


def by_day(times: list[Any]) -> list[Any]:
    """`times` as dates, if there is about one a day. A day with two rows then shows as a repeat."""
    if not isinstance(times[0], datetime):
        return times
    days = [when.date() for when in times]
    return days if len(set(days)) > 0.8 * len(set(times)) else [moment(when) for when in times]


def within(times: list[Any], start: Any, end: Any, exclude: Sequence[Any]) -> np.ndarray:
    """Which times are from `start` to `end` and not excluded. A date covers its whole day."""
    dated = isinstance(times[0], date)

    def after(bound: Any, key: str) -> np.ndarray:
        if isinstance(bound, date) != dated:
            raise InputError(
                f"The rows have {'dates' if dated else 'numbers'} for times, so write this as one.", (key,)
            )
        if not dated:
            return np.where(np.isclose(times, bound, rtol=1e-12), 0, np.sign(np.subtract(times, bound)))
        own = [instant(when) if isinstance(bound, datetime) else instant(when).date() for when in times]
        return np.array([(when > bound) - (when < bound) for when in own])

    kept = np.ones(len(times), dtype=bool)
    kept &= start is None or after(start, "start") >= 0
    kept &= end is None or after(end, "end") <= 0
    for when in exclude:
        kept &= after(when, "exclude") != 0
    return kept


class Periods(NamedTuple):
    """The rows' times as the table has them, and the ends of their periods.

    They are one list unless it gives the starts.
    """

    firsts: list[Any]
    lasts: list[Any]

    def within(self, start: Any, end: Any, exclude: Sequence[Any]) -> np.ndarray:
        """As `within`. Any date of a period names its row; a number must be the table's own."""
        lasts = self.firsts if self.firsts is self.lasts or not _whole_days(self.firsts) else self.lasts
        kept = within(lasts, start, None, exclude) & within(self.firsts, None, end, ())
        if lasts is not self.firsts:
            for when in exclude:
                kept &= ~(within(lasts, when, None, ()) & within(self.firsts, None, when, ()))
        return kept

    def named_by(self, when: Any) -> list[Any]:
        """The ends of the periods that excluding this time leaves out."""
        return [self.lasts[row] for row in np.flatnonzero(~self.within(None, None, [when]))]


def _whole_days(times: list[Any]) -> bool:
    return all(isinstance(when, date) and not isinstance(when, datetime) for when in times)


def sortable(when: Any) -> Any:
    return instant(when) if isinstance(when, date) else when


def ranked(times: Sequence[Any]) -> tuple[list[Any], np.ndarray]:
    """The distinct times in order, and the position of each of `times` among them."""
    rank = {when: number for number, when in enumerate(sorted(set(times), key=sortable))}
    return list(rank), np.array([rank[when] for when in times])


def refuse_wrapping(times: list[Any], name: str) -> None:
    """Refuse plain numbers that start again, as weeks 51, 52, 1, 2 do, since sorting would mix them up."""
    for ordered in (times, times[::-1]):
        falls = [(a, b) for a, b in pairwise(ordered) if b < a]
        if 0 < len(falls) < len(times) / 2 and all(a in LAST_NUMBERS and b <= 2 for a, b in falls):
            raise InputError(
                f"{name} starts again after {falls[0][0]:g}, so sorting by it would mix up the rows. Add the year, "
                'as in time = ["year", "week"]; or, if these are plain numbers, write format = "number".'
            )


def select(grid: Grid, where: Mapping[str, Sequence[str | float]]) -> Grid:
    """The rows that `where` keeps. Text matches in any letter case, and a number in any spelling."""
    for column, wanted in where.items():
        with at_key("where", column):
            codes, words = grid.distinct(grid.position(column))
            chosen = [code for value in wanted for code in _matching_codes(value, words, column, grid.source)]
        grid = grid.only(np.isin(codes, chosen))
    return grid


def _matching_codes(value: str | float, words: list[str], column: str, source: str) -> list[int]:
    word = text(value)
    found = [
        code
        for code, other in enumerate(words)
        if other.casefold() == word.casefold() or (not isinstance(value, str) and to_number(other, ".") == value)
    ]
    if not found:
        raise InputError(f"No row of {source} has {column} = '{word}'. {nearest(word, filter(None, words[:5000]))}")
    return found


def shared_labels(grid: Grid, columns: Iterable[str]) -> dict[str, str]:
    """The label of each of these columns in which all the rows have the same, as the table spells both."""
    words = {grid.names[position]: grid.distinct(position)[1] for position in map(grid.position, columns)}
    return {name: own[0] for name, own in words.items() if own[0] and len({word.casefold() for word in own}) == 1}


def filled_down(grid: Grid, positions: Iterable[int]) -> tuple[Grid, list[str]]:
    """`grid` with the blanks that merged cells leave in these label columns filled, and a warning for each column."""
    warnings = []
    for position in positions:
        opening = [text(cell) for cell in grid.cells[position].iloc[:HEAD_ROWS]]
        labels = [word for word in opening if word]
        if not labels or not opening[0] or len(labels) > len(opening) / 2 or any(a == b for a, b in pairwise(labels)):
            continue
        column = grid.cells[position].astype(object)
        others = grid.cells.drop(columns=position).to_numpy(dtype=object)
        blank = np.array([not text(cell) for cell in column])
        if (fill := blank & [any(is_number(text(cell)) for cell in row) for row in others]).any():
            cells = grid.cells.copy()
            cells[position] = column.where(~fill, column.where(~blank).ffill())
            grid = replace(grid, cells=cells)
            warnings.append(
                f"{grid.names[position]} is written once for each block of rows, and is read as holding below."
            )
    return grid, warnings


FOOTNOTE = re.compile(
    r"(^|_)(updated?|as_(of|at)|source|extracted|exported|generated|printed|created|downloaded|retrieved|accessed"
    r"|published|totals?|stand|mise?_a_jour|actualiza\w+|aggiorna\w+)(_|$)"
)
"""Matches the slug of a note that introduces something other than more data."""
_SUMMARY = re.compile(r"total|sum|mean|average|median|all|unknown|missing|before|after|update|gesamt|moyenne|season")
_ERROR = re.compile(r"#[A-Z/0]+[!?]|###")


def undated_row_warnings(grid: Grid, words: np.ndarray, timed: np.ndarray, columns: list[int], name: str) -> list[str]:
    """Warnings for the rows that have no time, such as a total. One that may be data is an error.

    `words` are the rows' times as text, and `timed` marks those that were read. `columns` are the time's, called
    `name`.
    """
    first, last = np.flatnonzero(timed)[[0, -1]] if timed.any() else (len(timed), len(timed))
    warnings = []
    others = np.flatnonzero(~timed)
    table = as_words(pd.Series(grid.only(others).cells.to_numpy(dtype=object).ravel(), dtype=object))
    table = table.reshape(len(others), len(grid.names))
    written = (table != "").any(axis=1)
    for row, cells in zip(others[written], table[written].tolist(), strict=True):
        word, place = words[row], f"{grid.cells.index[row]} of {grid.source}"
        shown = ", ".join(filter(None, cells))[:80]
        if not any(is_number(cell) for p, cell in enumerate(cells) if p not in columns):
            if shown and first < row < last and cells != grid.names:
                warnings.append(f"Row {place} is text among the data, and the rows on both sides are joined: {shown}.")
            continue
        parts = re.findall(r"[^\W\d_]{3,}", word)
        labelled = any(not month_number(part) and not is_missing(part) for part in parts)
        # A time with a remark, such as "2020-03-05 (revised)", or a spreadsheet's error, is still a row of data.
        damaged = _ERROR.search(word) or (re.search(r"\d", word) and row < last and not _SUMMARY.search(slug(word)))
        if damaged or (not labelled and (re.search(r"\d", word) or row < last)):
            found = f"'{word[:40]}'" if re.search(r"\w", word) else "blank"
            raise InputError(
                f"{name} is {found} in row {place}, which cannot be read as a time. "
                + ("Correct it." if timed.any() else 'Give the pattern, as in format = "%d/%m/%Y".')
            )
        warnings.append(f"Row {place} has numbers but no time, and is left out: {shown}.")
    return [*warnings[:3], f"There are {len(warnings) - 3:,} more such rows."] if warnings[3:] else warnings


def without_footer(grid: Grid, time: list[int], times_of: Callable[[Grid], list[Any]]) -> tuple[Grid, list[str]]:
    """Leave out the last rows, with a warning, where a note parts them from the table and they do not carry it on.

    The date under "Last updated:" is such a row. `times_of` gives each row's time, or None.
    """
    if len(grid.cells) <= 4:
        return grid, []
    tail = grid.cells.iloc[-FOOTER_ROWS:]
    rows = [[text(cell) for cell in row] for row in tail.to_numpy(dtype=object)]
    timed = [row for row, cells in enumerate(rows) if is_value(cells[time[0]])]
    for first in timed[-3:]:
        start, below = max((row + 1 for row in timed if row < first), default=0), [row for row in timed if row >= first]
        notes = [cells for cells in rows[start:first] if any(cells) and not any(map(is_number, cells))]
        note = " ".join(filter(None, notes[-1])) if notes and notes[-1] != grid.names else ""
        bare = not any(is_number(word) for row in below for p, word in enumerate(rows[row]) if p not in time)
        parted = bool(note) or (bare and first > 0 and tail.index[first] - tail.index[start - 1] > 1)
        cut = len(grid.cells) - len(rows) + first
        if start and parted and (FOOTNOTE.search(slug(note)) or not _continues_table(grid, cut, times_of)):
            shown = ", ".join(filter(None, rows[first]))[:80]
            under = f"under the note '{note[:40]}'" if note else "apart, below the table"
            what = "is left out" if len(below) == 1 else "is left out with the rows below it"
            warning = f"Row {tail.index[first]} of {grid.source} stands {under}, and {what}: {shown}."
            return grid.only(np.arange(cut)), [warning]
    return grid, []


def _continues_table(grid: Grid, cut: int, times_of: Callable[[Grid], list[Any]]) -> bool:
    """Whether the time in the row at `cut` is about as near to one above it as those are to each other."""
    try:
        *above, own = times_of(grid.only(np.arange(cut + 1)))
    except InputError:
        return False
    if own is None or len(known := set(above) - {None}) < 2:
        return own is not None
    clock = Clock("day", own if isinstance(own, date) else None)
    times = np.sort([clock.time(when) for when in known]) - clock.time(own)
    return bool(np.abs(times).min() <= 2.1 * np.diff(times).max())


def refuse_second_header(grid: Grid, codes: np.ndarray, words: list[str]) -> None:
    """Refuse a second table below the first, under other names. `codes` and `words` are a column's `distinct`."""
    names = {name.casefold() for name in grid.names if name and not is_value(name)}
    if not (named := [code for code, word in enumerate(words) if word.casefold() in names]):
        return
    for row in np.flatnonzero(np.isin(codes, named)):
        cells = [text(cell) for cell in grid.cells.iloc[row]]
        others = [
            cell for cell, name in zip(cells, grid.names, strict=True) if cell and cell.casefold() != name.casefold()
        ]
        if others and row > 0 and sum(map(bool, cells)) > 1 and not any(map(is_value, cells)):
            raise InputError(
                f"Row {grid.cells.index[row]} of {grid.source} begins another table: '{others[0]}' has moved. "
                "Save each table as a file or a sheet of its own."
            )
