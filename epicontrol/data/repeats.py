"""Rows that share a time: a line list, several series or several versions, and the keys that would read each."""

import json
import re
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any, Self

import numpy as np
import pandas as pd

from epicontrol.data.cells import is_missing, is_number, text
from epicontrol.data.censored import count_range, holds_counts
from epicontrol.data.dates import written
from epicontrol.data.grid import Grid
from epicontrol.data.names import VERSION_NAME, is_attribute, is_identifier, matching, slug, words_of
from epicontrol.errors import InputError, nearest

COUNT_NAME = re.compile(r"n|cases|deaths|counts?|number|num|anzahl\w*|total|value|new|freq\w*|casi|casos")


class LineList(InputError):
    """Each row is one case. `count` is a name for their number that no column has."""

    count = ""


class SeveralSeries(InputError):
    """Rows share a time and differ in a label. `where` would pick the first of them, and `sum_over` add them up."""

    where: Mapping[str, str] = {}
    sum_over: Sequence[str] = ()
    labels: Sequence[str] = ()
    """All those in the column that `where` names."""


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
    """Refuse two of `rows` that have the same time, and say what tells them apart.

    `columns` are the positions of the time and of the labels already in use. `version` names the report that they are
    in.
    """
    if not (pair := _first_repeat(rows, times)):
        return
    when, numbers = times[pair[0]], grid.cells.index[pair]
    opening = f"Rows {numbers[0]} and {numbers[1]} of {grid.source} are both for {text(when)}"
    opening += f" as of {version}" if version else ""
    if _is_line_list(grid, rows, times, columns):
        raise _line_list(opening, grid)
    a, b = ([text(cell) for cell in grid.cells.iloc[row]] for row in pair)
    # Letter case is no difference, since `where` could not pick by it.
    differing = [p for p, name in enumerate(grid.names) if name and a[p].casefold() != b[p].casefold()]
    if not (differing := [p for p in differing if p not in columns]):
        raise InputError(
            f'{opening}, with the same values. Remove one; or, if each row is a case, write count = "cases".'
        )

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
    others = [p for p, own in enumerate(grid.names) if own and p not in (*columns, position)]
    sum_over = [grid.names[p] for p in _telling_apart(grid, rows, times, position, others)]
    raise _several_series(opening, name, label, labels, stratified, sum_over)


def _holds_numbers(grid: Grid, position: int) -> bool:
    words = [word for word in grid.sample(position) if not is_missing(word)]
    censored = any(map(count_range, words)) and holds_counts(grid.names[position], set(words))
    return censored or 2 * sum(map(is_number, words)) > len(words)


def _is_line_list(grid: Grid, rows: np.ndarray, times: Sequence[Any], columns: list[int]) -> bool:
    """Whether many times repeat, and no column could be a count.

    Where times have unlike numbers of rows, a column of 0 and 1 is no count; nor is any beside an identifier of each
    row, unless its name says so.
    """
    sizes = pd.Series([times[row] for row in rows.tolist()]).value_counts()
    if len(sizes) > 0.9 * len(rows):
        return False
    others = [p for p, name in enumerate(grid.names) if name and p not in columns]
    numbers = [p for p in others if _holds_numbers(grid, p) and not is_attribute(grid.names[p])]
    if not numbers or sizes.nunique() < 3:
        return not numbers
    if any(COUNT_NAME.fullmatch(word) for p in numbers for word in words_of(grid.names[p])):
        return False
    named = any(is_identifier(grid.names[p]) and len(grid.distinct(p)[1]) > 0.9 * len(grid.cells) for p in others)
    return named or all(word in ("0", "1") or is_missing(word) for p in numbers for word in grid.sample(p))


def _line_list(opening: str, grid: Grid) -> LineList:
    name = "rows_counted" if matching("cases", grid.names, grid.source, {}) else "cases"
    error = LineList(f'{opening}, and each row looks like one case. To count them, write count = "{name}".')
    error.count = name
    return error


def _telling_apart(grid: Grid, rows: np.ndarray, times: Sequence[Any], first: int, others: list[int]) -> list[int]:
    """The column at `first`, and those labels among `others` that are needed to give each time one row for each."""
    labels = [p for p in others if not _holds_numbers(grid, p) or is_attribute(grid.names[p])]
    chosen, groups = [], pd.factorize(pd.Series([times[row] for row in rows.tolist()]))[0]
    for position in [first, *sorted(labels, key=lambda p: len(grid.distinct(p)[1]))]:
        codes, words = grid.distinct(position)
        if (finer := pd.factorize(groups * len(words) + codes[rows])[0]).max() > groups.max():
            chosen.append(position)
            groups = finer
    return chosen


def _first_repeat(rows: np.ndarray, times: Sequence[Any]) -> list[int]:
    seen: dict[Any, int] = {}
    for row in rows.tolist():
        if (first := seen.setdefault(times[row], row)) != row:
            return [first, row]
    return []


def _is_version(name: str, label: str, when: Any) -> bool:
    """Whether the column `name` may say when a row was reported, given its `label` in the row for the time `when`."""
    return bool(written(label) if isinstance(when, date) else VERSION_NAME.fullmatch(slug(name)) and is_number(label))


def _several_series(
    opening: str, name: str, label: str, labels: list[str], stratified: bool, sum_over: list[str]
) -> SeveralSeries:
    key = name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else f'"{name}"'
    pick = f'Pick one series, as in where = {{ {key} = "{label}" }}. {nearest("", filter(None, labels))}'
    how = f'by adding "{name}" to stratum, as a list' if stratified else f'with stratum = "{name}"'
    as_strata = f" Or read them all as strata, {how}."
    add = f"Or add them up, with sum_over = {json.dumps(sum_over, ensure_ascii=False)}."
    error = SeveralSeries(f'{opening} {pick} {add}{as_strata} Or run a study for each, with by = "{name}".')
    error.where, error.sum_over, error.labels = {name: label}, sum_over, list(filter(None, labels))
    return error
