"""Several rows for one time: what tells them apart, and a long table of strata as one row for each time."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import Any, Self

import numpy as np
import pandas as pd

from epicontrol.data.cells import is_number, text
from epicontrol.data.dates import written
from epicontrol.data.grid import MAX_CELLS, Grid, require_cells
from epicontrol.data.header import VERSION_NAME
from epicontrol.data.names import slug
from epicontrol.data.table import Data
from epicontrol.errors import InputError, nearest


class SeveralSeries(InputError):
    """Rows share a time and differ in a label. `where` would pick the first of them."""

    where: Mapping[str, str] = {}


class SeveralVersions(InputError):
    """A time has a row in each version of the table. `column` tells them apart."""

    column = ""

    @classmethod
    def suggested(cls, opening: str, column: str) -> Self:
        error = cls(f'{opening} If {column} says when each row was reported, write as_of = "{column}".')
        error.column = column
        return error


def refuse_repeats(
    grid: Grid, rows: np.ndarray, times: Sequence[Any], columns: list[int], stratified: bool, version: str = ""
) -> None:
    """No two of `rows` may have the same time. `columns` are those of the time, and of labels that are used."""
    if not (pair := _first_repeat(rows, times)):
        return
    when, numbers = times[pair[0]], grid.cells.index[pair]
    opening = f"Rows {numbers[0]} and {numbers[1]} of {grid.source} are both for {text(when)}"
    opening += f" as of {version}" if version else ""
    a, b = ([text(cell) for cell in grid.cells.iloc[row]] for row in pair)
    # Letter case is no difference, since `where` could not pick by it.
    differing = [p for p, name in enumerate(grid.names) if name and a[p].casefold() != b[p].casefold()]
    if not (differing := [p for p in differing if p not in columns]):
        raise InputError(f"{opening}, with the same values. Remove one.")

    def unlike_a_label(p: int) -> tuple[bool, int, int]:
        """A label is more often a word than a number, and has few values, each in many rows."""
        return is_number(a[p]) or is_number(b[p]), len(grid.distinct(p)[1]), -len(a[p] + b[p])

    position = min(differing, key=unlike_a_label)
    name, label, labels = grid.names[position], a[position], list(dict.fromkeys(grid.distinct(position)[1]))
    opening += f", and differ in {name}: '{label}' and '{b[position]}'."
    if not version and _is_version(name, label, when):
        raise SeveralVersions.suggested(opening, name)
    if is_number(label) and 2 * len(labels) > len(rows):
        raise InputError(f"{opening} Remove one, or leave that time out with exclude.")
    raise _several_series(opening, name, label, labels, stratified)


def _first_repeat(rows: np.ndarray, times: Sequence[Any]) -> list[int]:
    seen: dict[Any, int] = {}
    for row in rows.tolist():
        if (first := seen.setdefault(times[row], row)) != row:
            return [first, row]
    return []


def _is_version(name: str, label: str, when: Any) -> bool:
    """Beside dates, any date may be one; beside numbers, only a number under such a name."""
    return bool(written(label) if isinstance(when, date) else VERSION_NAME.fullmatch(slug(name)) and is_number(label))


def _several_series(opening: str, name: str, label: str, labels: list[str], stratified: bool) -> SeveralSeries:
    key = name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else f'"{name}"'
    pick = f'Pick one series, as in where = {{ {key} = "{label}" }}. {nearest("", filter(None, labels))}'
    as_strata = "" if stratified else f' Or read them all as strata, with stratum = "{name}".'
    error = SeveralSeries(f'{opening} {pick}{as_strata} Or run a study for each, with by = "{name}".')
    error.where = {name: label}
    return error


MAX_STRATA = 5000

RowsByStratum = Mapping[Any, np.ndarray]
"""The positions of each stratum's rows, in order of time; with no strata, under None."""


def rows_by_label(grid: Grid, position: int, key: str, spelling: Callable[[str], str] = str) -> dict[str, np.ndarray]:
    """`key` named the column. Labels of one `spelling` are joined under the first."""
    codes, words = grid.distinct(position)
    if len(words) > MAX_STRATA:
        raise InputError(
            f"{grid.names[position]} has {len(words):,} labels, and the limit is {MAX_STRATA:,}. "
            "Name the column of age groups or regions, or keep fewer with where.",
            (key,),
        )
    first = {spelling(word): word for word in reversed(words)}
    joined, labels = pd.factorize(np.array([first[spelling(word)] for word in words], dtype=object))
    codes = joined[codes]
    return {label: np.flatnonzero(codes == code) for code, label in enumerate(labels)}


def with_notes(data: Data, grid: Grid, position: int, series: RowsByStratum) -> Data:
    """`data` saying that the column at `position` gave it strata, and warning of rows that have none."""
    name, warnings = grid.names[position], data.warnings
    if "" in series:
        row = grid.cells.index[series[""][0]]
        warnings += (f"{name} is blank in row {row} of {grid.source}. Such rows belong to no stratum.",)
    return replace(data, layout=(*data.layout, f"a column for each {name}"), warnings=warnings)


def side_by_side(data: Data, parts: Mapping[str, Data]) -> Data:
    """`data` with each stratum's columns, named as cases[0-19] is. A column of text stays one column."""
    row_of = {when: row for row, when in enumerate(dict.fromkeys(data.rows))}
    require_cells(len(row_of) * sum(len(part.values) for part in parts.values()), MAX_CELLS, data.source)
    rows = {label: [row_of[when] for when in part.rows] for label, part in parts.items()}
    texts = {name: fault for part in parts.values() for name, fault in part.faults.items() if name in part.labels}
    values, faults = {}, dict(texts)
    for name in dict.fromkeys(n for part in parts.values() for n in (*part.values, *part.faults) if n not in texts):
        for label, part in parts.items():
            if name in part.faults:
                faults[f"{name}[{label}]"] = part.faults[name]
                continue
            values[f"{name}[{label}]"] = column = np.full(len(row_of), np.nan)
            column[rows[label]] = part.values[name]
            column.flags.writeable = False
    aliases = {f"{theirs}[{label}]": f"{ours}[{label}]" for theirs, ours in data.aliases.items() for label in parts}
    aliases = {theirs: ours for theirs, ours in aliases.items() if ours in values or ours in faults}
    absent = {f"{name}[{label}]": own for label, part in parts.items() for name, own in part.absent.items()}
    data = replace(data, rows=tuple(row_of), values=values, absent=absent)
    return replace(data, faults=faults, labels=tuple(texts), aliases=aliases)
