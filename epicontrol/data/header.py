"""Finds the row of column names below any title, and tells a wide table from a long one."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from epicontrol.data.cells import is_number, text
from epicontrol.data.dates import month_number, written
from epicontrol.data.names import slug
from epicontrol.data.weeks import MARKED
from epicontrol.errors import InputError

HEAD = 200
"""How many rows are looked at."""

DATE_NAME = re.compile(r"(^|_)(data|dato|dt|jour)$|date|datum|fecha")
TIME_NAME = re.compile(r"t|time|(hour|day|week|month|year)s?|tag|dia|giorno|semaine|semana|woche|settimana|kw|wk")
_MONTH = re.compile(r"(?P<year>\d{4})[-/M](?P<month>\d\d?)|(?P<month_>[^\W\d]+|\d\d?)\.?[-/ ](?P<year_>\d{4})")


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


def date_columns(names: Sequence[str]) -> list[int]:
    """The positions of a wide table's dates. A table that is not wide has none."""
    dated = [position for position, name in enumerate(names) if is_dated(name)]
    return dated if len(dated) >= 2 else []


def header_row(head: Sequence[Sequence[Any]], source: str) -> int:
    """The position of the names among a file's first rows."""
    rows = [[text(cell) for cell in row] for row in head]
    dates = Counter(position for row in rows for position, word in enumerate(row) if is_dated(word))
    for number, row in enumerate(rows):
        dated = date_columns(row)
        if (
            2 * len(dated) > len(dates)
            and all(dates[position] == 1 for position in dated[1:])
            and _numbers_below(rows, number, dated)
        ):
            return number
    # Rows of data are told by the column that most often holds a date or, failing that, a number.
    numbers = Counter(position for row in rows for position, word in enumerate(row) if is_number(word))
    by_date = bool(dates) and 2 * max(dates.values()) >= max(numbers.values(), default=0)
    if not (counts := dates if by_date else numbers):
        raise InputError(f"{source} has no data. It needs a row of column names, then a row for each time.")
    anchor = counts.most_common(1)[0][0]
    data = [n for n, row in enumerate(rows) if anchor < len(row) and (is_dated if by_date else is_number)(row[anchor])]
    above = [n for n in range(data[len(data) // 2]) if n not in data and any(rows[n])]
    if not above:
        raise InputError(f"{source} has no column names. Add a row of them above the data.")
    return max(above, key=lambda n: _merit(rows[n], anchor))


def _numbers_below(rows: list[list[str]], number: int, dated: list[int]) -> bool:
    return any(is_number(row[position]) for row in rows[number + 1 :] for position in dated if position < len(row))


def _merit(row: list[str], anchor: int) -> tuple[float, bool, int]:
    """Names are many and distinct, where a title is one cell, and units and group headings repeat."""
    words = set(row) - {""}
    name = slug(row[anchor]) if anchor < len(row) else ""
    timely = bool(DATE_NAME.search(name) or TIME_NAME.fullmatch(name))
    return sum(0.6 if is_value(word) else 1 for word in words), timely, -sum(word[0] in "([" for word in words)
