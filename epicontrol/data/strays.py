"""Rows that have no time: notes, totals, and the heads of further tables."""

import re
from collections.abc import Callable
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.data.cells import as_words, is_missing, is_number, text
from epicontrol.data.dates import month_number
from epicontrol.data.grid import Grid
from epicontrol.data.header import FOOTER_ROWS, is_value
from epicontrol.data.names import slug
from epicontrol.errors import InputError
from epicontrol.model.clock import Clock

FOOTNOTE = re.compile(
    r"(^|_)(updated?|as_(of|at)|source|extracted|exported|generated|printed|created|downloaded|retrieved|accessed"
    r"|published|totals?|stand|mise?_a_jour|actualiza\w+|aggiorna\w+)(_|$)"
)
"""A note that introduces something other than more data."""
_SUMMARY = re.compile(r"total|sum|mean|average|median|all|unknown|missing|before|after|update|gesamt|moyenne|season")
_ERROR = re.compile(r"#[A-Z/0]+[!?]|###")


def account_for_timeless(grid: Grid, words: np.ndarray, timed: np.ndarray, columns: list[int], name: str) -> list[str]:
    """Warnings for rows that have numbers but no time, such as a total. One that may be data is an error."""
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
        spoilt = _ERROR.search(word) or (re.search(r"\d", word) and row < last and not _SUMMARY.search(slug(word)))
        if spoilt or (not labelled and (re.search(r"\d", word) or row < last)):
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
    tail = grid.cells.iloc[-FOOTER_ROWS:]
    rows = [[text(cell) for cell in row] for row in tail.to_numpy(dtype=object)]
    timed = [row for row, cells in enumerate(rows) if is_value(cells[time[0]])]
    for first in timed[-3:] if len(grid.cells) > 4 else ():
        start, below = max((row + 1 for row in timed if row < first), default=0), [row for row in timed if row >= first]
        notes = [cells for cells in rows[start:first] if any(cells) and not any(map(is_number, cells))]
        note = " ".join(filter(None, notes[-1])) if notes and notes[-1] != grid.names else ""
        bare = not any(is_number(word) for row in below for p, word in enumerate(rows[row]) if p not in time)
        parted = bool(note) or (bare and first > 0 and tail.index[first] - tail.index[start - 1] > 1)
        cut = len(grid.cells) - len(rows) + first
        if start and parted and (FOOTNOTE.search(slug(note)) or not _carries_on(grid, cut, times_of)):
            shown = ", ".join(filter(None, rows[first]))[:80]
            under = f"under the note '{note[:40]}'" if note else "apart, below the table"
            what = "is left out" if len(below) == 1 else "is left out with the rows below it"
            warning = f"Row {tail.index[first]} of {grid.source} stands {under}, and {what}: {shown}."
            return grid.only(np.arange(cut)), [warning]
    return grid, []


def _carries_on(grid: Grid, cut: int, times_of: Callable[[Grid], list[Any]]) -> bool:
    """Whether the row at `cut` is about as near to a row above as those are to each other."""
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
    """A second table below the first would be read under the first one's names. `words` are a column's, by code."""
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
