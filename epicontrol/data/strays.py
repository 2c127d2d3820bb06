"""Rows that have no time: notes, totals, and the heads of further tables."""

import re

import numpy as np

from epicontrol.data.cells import is_missing, is_number, text
from epicontrol.data.dates import month_number
from epicontrol.data.grid import Grid
from epicontrol.data.header import is_value
from epicontrol.errors import InputError


def account_for_timeless(grid: Grid, words: np.ndarray, timed: np.ndarray, columns: list[int], name: str) -> list[str]:
    """Warnings for rows that have numbers but no time, such as a total. One that may be data is an error."""
    first, last = np.flatnonzero(timed)[[0, -1]] if timed.any() else (len(timed), len(timed))
    warnings = []
    for row in np.flatnonzero(~timed):
        cells = [text(cell) for cell in grid.cells.iloc[row]]
        word, place = words[row], f"{grid.cells.index[row]} of {grid.source}"
        shown = ", ".join(filter(None, cells))[:80]
        if not any(is_number(cell) for p, cell in enumerate(cells) if p not in columns):
            if shown and first < row < last and cells != grid.names:
                warnings.append(f"Row {place} is text among the data, and the rows on both sides are joined: {shown}.")
            continue
        parts = re.findall(r"[^\W\d_]{3,}", word)
        labelled = any(not month_number(part) and not is_missing(part) for part in parts)
        if not labelled and (re.search(r"\d", word) or row < last):
            found = f"'{word[:40]}'" if re.search(r"\w", word) else "blank"
            raise InputError(
                f"{name} is {found} in row {place}, which cannot be read as a time. "
                + ("Correct it." if timed.any() else 'Give the pattern, as in format = "%d/%m/%Y".')
            )
        warnings.append(f"Row {place} has numbers but no time, and is left out: {shown}.")
    return [*warnings[:3], f"There are {len(warnings) - 3:,} more such rows."] if warnings[3:] else warnings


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
