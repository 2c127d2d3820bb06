"""Finds the row of column names below any title, and tells a wide table from a long one."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise, zip_longest
from typing import Any

import pandas as pd

from epicontrol.data.cells import is_missing, is_number, text
from epicontrol.data.dates import month_number, written
from epicontrol.data.grid import Grid
from epicontrol.data.names import slug
from epicontrol.data.weeks import MARKED
from epicontrol.errors import InputError

HEAD = 200
"""How many rows are looked at."""
FOOTER_ROWS = 30
"""How many of the last rows are looked at for a footer."""

DATE_NAME = re.compile(r"(^|_)(data|dato|dt|jour)$|date|datum|fecha")
TIME_NAME = re.compile(r"t|time|(hour|day|week|month|year)s?|tag|dia|giorno|semaine|semana|woche|settimana|kw|wk")
VERSION_NAME = re.compile(r"as_?(of|at)|version|issue|vintage|snapshot|release|publi|report|reference")
_MONTH = re.compile(r"(?P<year>\d{4})[-/M](?P<month>\d\d?)|(?P<month_>[^\W\d]+|\d\d?)\.?[-/ ](?P<year_>\d{4})", re.I)


def year_and_month(word: str) -> tuple[int, int] | None:
    if not (found := _MONTH.fullmatch(word)):
        return None
    month = found["month"] or found["month_"]
    number = int(month) if month.isdigit() else month_number(month)
    return (int(found["year"] or found["year_"]), number) if number else None


def is_dated(word: str) -> bool:
    """Whether this has the form of a day, a week or a month."""
    return len(word) < 50 and bool(written(word) or MARKED.fullmatch(word) or year_and_month(word))


def is_value(word: str) -> bool:
    return is_number(word) or is_dated(word)


def is_timely(name: str) -> bool:
    return bool(DATE_NAME.search(slug(name)) or TIME_NAME.fullmatch(slug(name)))


def date_columns(names: Sequence[str]) -> list[int]:
    """The positions of a wide table's dates. A table that is not wide has none."""
    dated = [position for position, name in enumerate(names) if is_dated(name)]
    years = [position for position, name in enumerate(names) if re.fullmatch(r"(18|19|20)\d\d", name)]
    in_a_row = all(int(names[b]) == int(names[a]) + 1 for a, b in pairwise(years))
    if not dated and years and in_a_row and not any(map(is_timely, names)):  # Beside a week, years are just names.
        dated = years
    return dated if len(dated) >= 2 else []


def find_header(head: Sequence[Sequence[Any]], source: str) -> tuple[int, list[str]]:
    """The position among a file's first rows of the last row of names, and the names."""
    rows = [[text(cell) for cell in row] for row in head]
    number = _header_row(rows, source)
    names = rows[number]
    above, below = ((rows[n] if 0 <= n < len(rows) else []) for n in (number - 1, number + 1))
    lacking = [position for position, name in enumerate(names) if not name or names.count(name) > 1]
    if not any(map(is_value, below)) and any(below[position] for position in lacking if position < len(below)):
        number, names = number + 1, _joined(names, below, range(len(names)))
    elif lacking and sum(map(bool, above)) > 1 and not any(map(is_value, above)):
        names = _joined(above, names, lacking)[: len(names)]
    # The first column may be an index. Any other with no name gets one, so that its values are not lost.
    used = {position for row in rows[number + 1 :] for position, word in enumerate(row) if word} - {0}
    return number, [name or (f"column {p + 1}" if p in used else "") for p, name in enumerate(names)]


def _joined(groups: list[str], parts: list[str], where: Collection[int]) -> list[str]:
    """Names from two rows, as "Cases" over "Male" and "Female". A group's name spans the blanks to its right."""
    names, group = [], ""
    for position, (own, part) in enumerate(zip_longest(groups, parts, fillvalue="")):
        group = own or group
        names.append(f"{group if part else own} {part}".strip() if position in where else part)
    return names


def _header_row(rows: list[list[str]], source: str) -> int:
    dates = Counter(position for row in rows for position, word in enumerate(row) if is_dated(word))
    wide = _row_of_dates(rows, dates)
    return _row_above_data(rows, dates, source) if wide is None else wide


def _row_of_dates(rows: list[list[str]], dates: Counter[int]) -> int | None:
    """The header of a wide table, if this is one. `dates` counts the dates in each column."""
    for number, row in enumerate(rows):
        dated = date_columns(row)
        if dated and not is_dated(row[dated[0]]) and (dates or any(map(is_number, row[: dated[0]]))):
            continue  # Counts that happen to look like years.
        holds_the_dates = 2 * len(dated) > len(dates) and all(dates[position] <= 1 for position in dated[1:])
        if holds_the_dates and _numbers_below(rows, number, dated):
            return number
    return None


def _row_above_data(rows: list[list[str]], dates: Counter[int], source: str) -> int:
    """Rows of data are told by their `anchor`: the column that most often holds a date or, failing that, a number."""
    numbers = Counter(position for row in rows for position, word in enumerate(row) if is_number(word))
    if dates and 2 * max(dates.values()) >= max(numbers.values(), default=0):
        anchor, is_data = dates.most_common(1)[0][0], is_dated
    elif numbers:
        anchor, is_data = min(p for p in numbers if 2 * numbers[p] >= max(numbers.values())), is_number
    else:
        raise InputError(f"{source} has no data. It needs a row of column names, then a row for each time.")
    data = [n for n, row in enumerate(rows) if anchor < len(row) and is_data(row[anchor])]
    above = [n for n in range(data[len(data) // 2]) if n not in data and any(rows[n])]
    if not above:
        raise InputError(f"{source} has no column names, or only numbers for them. Name each with a word or a date.")
    width = max(len(rows[n]) for n in data)
    return max(above, key=lambda n: (_could_name(rows[n], anchor, width), _merit(rows[n], anchor)))


def _numbers_below(rows: list[list[str]], number: int, dated: list[int]) -> bool:
    return any(is_number(row[position]) for row in rows[number + 1 :] for position in dated if position < len(row))


def _could_name(row: list[str], anchor: int, width: int) -> bool:
    """Whether a row could be the names. A title that holds the separator may have more cells than the data do."""
    names_time = anchor < len(row) and len(row[anchor].split()) < 3 and is_timely(row[anchor])
    return sum(map(bool, row)) > 1 and (names_time or not any(row[width:]))


def _merit(row: list[str], anchor: int) -> tuple[float, bool, int]:
    """Names are many and distinct, where a title is one cell, and units and group headings repeat."""
    words = set(row) - {""}
    timely = anchor < len(row) and is_timely(row[anchor])
    return sum(0.6 if is_value(word) else 1 for word in words), timely, -sum(word[0] in "([" for word in words)


def lengthen(grid: Grid, stratum: int | None) -> Grid:
    """A wide table turned round. Each row becomes a column, named by the labels that tell it from the others."""
    dated = date_columns(grid.names)
    others = [position for position in range(len(grid.names)) if position not in dated]
    for name in (grid.names[p] for p in others if p > dated[0] and len(re.findall(r"\d+", grid.names[p])) > 1):
        raise InputError(f"The column '{name}' of {grid.source} is among the dates, but is not one. Correct its name.")
    cells = grid.cells[[any(not is_missing(text(cell)) for cell in row) for row in grid.cells[dated].to_numpy()]]
    labels = {position: [text(cell) for cell in cells[position]] for position in others}
    strata = None if stratum is None else [text(cell) for cell in cells[stratum]]
    worded = [p for p, words in labels.items() if not all(is_number(word) or not word for word in words)] or others
    telling = [position for position in worded if len(set(labels[position])) > 1] or worded
    if strata:  # Beside the stratum, only labels that tell one stratum's rows apart.
        telling = [p for p in worded if len(set(zip(strata, labels[p], strict=True))) > len(set(strata))]
    names = [", ".join(filter(None, (labels[p][row] for p in telling))) or "value" for row in range(len(cells))]
    if strata:
        names = [f"{name}[{label}]" for name, label in zip(names, strata, strict=True)]
    turned = pd.DataFrame([[grid.names[p] for p in dated], *cells[dated].to_numpy()], dtype=object).T
    aliases = dict.fromkeys(["value", *(labels[p][0] for p in worded)], names[0]) if len(names) == 1 else {}
    layout = (*grid.layout, "wide, with dates as columns")
    time = "year" if all(grid.names[position].isdigit() for position in dated) else "date"
    return replace(
        grid, names=[time, *names], cells=turned.set_axis([p + 1 for p in dated]), aliases=aliases, layout=layout
    )
