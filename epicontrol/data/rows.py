"""Which rows count: those that `where` picks, that have a time, and that fall in the span asked for."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date, datetime
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.data.cells import is_missing, is_number, text
from epicontrol.data.dates import month_number
from epicontrol.data.grid import Grid
from epicontrol.data.header import date_columns
from epicontrol.data.numbers import to_number
from epicontrol.errors import InputError, at_key, nearest
from epicontrol.model.clock import instant, moment

MAX_ROWS = 100_000


class SeveralSeries(InputError):
    """Rows share a time and differ in a label. `where` would pick the first of them."""

    where: Mapping[str, str] = {}


def select(grid: Grid, where: Mapping[str, Sequence[str | float]]) -> Grid:
    """Text matches in any letter case, and a number in any spelling."""
    for column, wanted in where.items():
        with at_key("where", column):
            codes, words = grid.distinct(grid.position(column))
            chosen = [code for value in wanted for code in _matching(value, words, column, grid.source)]
        grid = replace(grid, cells=grid.cells[np.isin(np.arange(len(words)), chosen)[codes]])
    return grid


def _matching(value: str | float, words: list[str], column: str, source: str) -> list[int]:
    word = text(value)
    found = [
        code
        for code, other in enumerate(words)
        if other.casefold() == word.casefold() or (not isinstance(value, str) and to_number(other, ".") == value)
    ]
    if not found:
        raise InputError(f"No row of {source} has {column} = '{word}'. {nearest(word, filter(None, words[:5000]))}")
    return found


def lengthen(grid: Grid) -> Grid:
    """A wide table turned round. Each row becomes a column, named by the labels that tell it from the others."""
    dated = date_columns(grid.names)
    others = [position for position in range(len(grid.names)) if position not in dated]
    cells = grid.cells[[any(not is_missing(text(cell)) for cell in row) for row in grid.cells[dated].to_numpy()]]
    labels = {position: [text(cell) for cell in cells[position]] for position in others}
    worded = [p for p, words in labels.items() if not all(is_number(word) or not word for word in words)] or others
    telling = [position for position in worded if len(set(labels[position])) > 1] or worded
    names = [", ".join(filter(None, (labels[p][row] for p in telling))) or "value" for row in range(len(cells))]
    turned = pd.DataFrame([[grid.names[p] for p in dated], *cells[dated].to_numpy()], dtype=object).T
    aliases = dict.fromkeys(["value", *(labels[p][0] for p in worded)], names[0]) if len(names) == 1 else {}
    layout = (*grid.layout, "wide, with dates as columns")
    return replace(
        grid, names=["date", *names], cells=turned.set_axis([p + 1 for p in dated]), aliases=aliases, layout=layout
    )


def account_for_timeless(grid: Grid, words: np.ndarray, timed: np.ndarray, columns: list[int], name: str) -> list[str]:
    """Warnings for rows that have numbers but no time, such as a total. One that may be data is an error."""
    last, warnings = max(np.flatnonzero(timed), default=len(timed)), []
    for row in np.flatnonzero(~timed):
        cells = [text(cell) for cell in grid.cells.iloc[row]]
        word, place = words[row], f"{grid.cells.index[row]} of {grid.source}"
        if cells == grid.names or not any(is_number(cell) for p, cell in enumerate(cells) if p not in columns):
            continue
        parts = re.findall(r"[^\W\d_]{3,}", word)
        labelled = any(not month_number(part) and not is_missing(part) for part in parts)
        if not labelled and (re.search(r"\d", word) or row < last):
            found = f"'{word[:40]}'" if re.search(r"\w", word) else "blank"
            raise InputError(
                f"{name} is {found} in row {place}, which is not a time like those of the other rows. Correct it; or, "
                'if no row can be read, give the pattern, as in format = "%d/%m/%Y".'
            )
        shown = ", ".join(filter(None, cells))[:80]
        warnings.append(f"Row {place} has numbers but no time, and is left out: {shown}.")
    return [*warnings[:3], f"So are {len(warnings) - 3:,} more rows."] if warnings[3:] else warnings


def by_day(times: list[Any]) -> list[Any]:
    """With about one row a day, the time of day is dropped; a day with two rows then shows as a repeat."""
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


def refuse_repeats(grid: Grid, times: list[Any], columns: list[int]) -> None:
    seen: dict[Any, int] = {}
    for row, when in enumerate(times):
        if (first := seen.setdefault(when, row)) == row:
            continue
        a, b = ([text(cell) for cell in grid.cells.iloc[at]] for at in (first, row))
        differing = [p for p, name in enumerate(grid.names) if name and a[p] != b[p] and p not in columns]
        numbers = grid.cells.index[[first, row]]
        opening = f"Rows {numbers[0]} and {numbers[1]} of {grid.source} are both for {text(when)}"
        if not differing:
            raise InputError(f"{opening}, with the same values. Remove one.")
        # A label has few values, each in many rows; and is more often a word than a number.
        label = min(
            differing, key=lambda p: (is_number(a[p]) or is_number(b[p]), len(grid.distinct(p)[1]), -len(a[p] + b[p]))
        )
        name, values = grid.names[label], list(dict.fromkeys(grid.distinct(label)[1]))
        opening += f", and differ in {name}: '{a[label]}' and '{b[label]}'."
        if is_number(a[label]) and 2 * len(values) > len(times):
            raise InputError(f"{opening} Remove one, or leave that time out with exclude.")
        key = name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else f'"{name}"'
        options = nearest("", filter(None, values))
        error = SeveralSeries(f'{opening} Pick one series, as in where = {{ {key} = "{a[label]}" }}. {options}')
        error.where = {name: a[label]}
        raise error
