"""Which column holds the time, and what its cells mean."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.data import dates
from epicontrol.data.cells import NumberColumn, is_missing, is_number, is_uncomputed, text, to_number
from epicontrol.data.dates import (
    MARKED_WEEK,
    WEEK_SYSTEMS,
    is_dated,
    read_weeks,
    why_impossible,
    wrong_year_row,
    year_and_month,
    year_and_week,
)
from epicontrol.data.grid import Grid
from epicontrol.data.names import DATE_NAME, VERSION_NAME, is_time_name, numbered_time, period_edge, slug, time_unit
from epicontrol.data.repeats import SeveralVersions
from epicontrol.errors import InputError, nearest

Times = tuple[dict[str, float] | dict[str, datetime], str]
"""The time of each cell that is one, and a phrase for how they were read."""

JOINT = " & "
NUMBERED = "numbered "
"""Begins the description of times such as "Week 1", which their unit ends."""
_YEAR = re.compile(r"(\w+_)?(iso|mmwr|epi)?(year|yr|annee|jahr|anno|ano)")
_WEEK = re.compile(r"week|wk|semaine|semana|woche|settimana|kw")
_MONTH = re.compile(r"month|mois|monat|mese|mes$")
_WEEK_MARK = re.compile(r"^(W|S|KW|EW|wk|week) ?(?=\d)", re.I)
_DOTTED = re.compile(r"\d\d?\.(\d\d|\d{4})")
_DAY = re.compile(r"day|jour|tag|giorno|dia")


def time_columns(grid: Grid, named: Sequence[str], as_of: int | None = None, cases: bool = False) -> list[int]:
    """The positions of the columns that hold the time: those `named`, or else the only ones that can.

    That is one column, or a year with its week, its month, or its month and day. The column at `as_of` is not
    considered. If the rows are `cases`, none is taken for telling them apart, as a date of birth or a number would.
    """
    if named:
        return [grid.position(name) for name in named]
    others = [position for position, name in enumerate(grid.names) if position != as_of and (name or not position)]
    samples = {p: [word for word in grid.sample(p) if not is_missing(word) and not is_uncomputed(word)] for p in others}
    slugs = {position: slug(grid.names[position]) for position in others if grid.names[position]}
    numeric = [p for p in slugs if _mostly(lambda word: is_number(_WEEK_MARK.sub("", word)), samples[p])]

    def called(test: Callable[[str], object]) -> list[int]:
        return [position for position in numeric if test(slugs[position])]

    dated = [position for position, words in samples.items() if _mostly(is_dated, words) and not _are_seasons(words)]
    dated = [position for position in dated if len(set(samples[position])) > 1] or dated
    year, week, day = map(called, (_YEAR.fullmatch, _WEEK.search, _DAY.fullmatch))
    month = [position for position, name in slugs.items() if _MONTH.search(name)]
    candidates = dated or called(DATE_NAME.search) or called(lambda name: name in ("t", "time"))
    if not candidates and len(year) == 1:
        for parts in ([month, day], [week], [month]):
            if all(len(part) == 1 for part in parts):
                return [*year, *(part[0] for part in parts)]
    candidates = (
        candidates
        or [position for position in slugs if is_time_name(slugs[position])]
        or [position for position, words in samples.items() if _mostly(numbered_time, words)]
        or [position for position in week if year_and_week(samples[position][0])]
        or [position for position in numeric if not cases and _is_evenly_spaced(grid.cells[position].iloc[:1000])]
        or [position for position in numeric if time_unit(grid.names[position], [0])]
    )
    version = _version_column(grid, candidates) if as_of is None and candidates[1:] else None
    if version is None and candidates[1:] and not cases:
        candidates = _finest_columns(grid, candidates)
    if len(candidates) != 1:
        names = [grid.names[position] for position in candidates or slugs]
        unclear = f"It is not clear which column of {grid.source} is the time."
        message = f'{unclear} Name it: time = "...". {nearest("", names)}'
        raise InputError(message) if version is None else SeveralVersions.suggested(message, version)
    return candidates


def _finest_columns(grid: Grid, candidates: list[int]) -> list[int]:
    """Those of the `candidates` that tell apart all the rows that any of them does.

    Of a period's two ends, the later.
    """
    codes = pd.DataFrame({position: grid.distinct(position)[0] for position in candidates}).drop_duplicates()
    finest = [position for position in candidates if codes[position].is_unique] or candidates
    edges = [period_edge(grid.names[position]) for position in finest]
    if edges.count("end") == 1 and all(
        edge or _WEEK.search(slug(grid.names[p])) for p, edge in zip(finest, edges, strict=True)
    ):
        return [finest[edges.index("end")]]
    return finest


def _version_column(grid: Grid, candidates: list[int]) -> str | None:
    """The name of a candidate that looks like a report's date, and that has several values for the same other times."""
    for position in candidates:
        if VERSION_NAME.search(slug(grid.names[position])):
            codes = pd.DataFrame({other: grid.distinct(other)[0] for other in candidates}).drop_duplicates()
            if codes.drop(columns=position).duplicated().any():
                return grid.names[position]
    return None


def _mostly(test: Callable[[str], object], words: list[str]) -> bool:
    return 2 * sum(bool(test(word)) for word in words) >= len(words) > 0


def _are_seasons(words: Collection[str]) -> bool:
    """Whether these are pairs of years, such as 2008/09, which look like months."""
    pairs = [year_and_month(word) for word in words]
    return bool(pairs) and all(pair and (pair[0] + 1) % 100 == pair[1] for pair in pairs)


def _is_evenly_spaced(cells: Iterable[Any]) -> bool:
    values = [value for cell in cells if (value := to_number(text(cell), ".")) is not None]
    return len(values) > 3 and values[1] != values[0] and np.allclose(np.diff(values), values[1] - values[0])


def read_times(
    words: Collection[str], names: Sequence[str], source: str, form: str | None, weeks: str | None, decimal: str | None
) -> Times:
    """The time of each of `words`, which are all the distinct cells of the time columns `names`, joined by `JOINT`.

    `form`, `weeks` and `decimal` are the keys format, weeks and decimal of `[data]`.
    """
    words, column = [word for word in words if not is_missing(word)], f"{JOINT.join(names)} of {source}"
    if len(names) > 1:
        return _read_parts(words, names, weeks)
    if form and form not in ("number", "spreadsheet"):
        how = f"months as {form}, {dates.BY_LAST_DAY}" if dates.names_months(form) else f"dates as {form}"
        return dates.read_formatted(words, form), how
    if _mostly(numbered_time, words):
        return _read_numbered(words, column)
    name = slug(names[0])
    numbers = [word for word in words if is_number(word) and not is_dated(word)]
    if not form and (weeks or _WEEK.search(name)) and _mostly(lambda word: bool(year_and_week(word)), words):
        return read_weeks({word: found for word in words if (found := year_and_week(word))}, weeks, names[0])
    if form or len(numbers) > sum(map(is_dated, words)):
        return _read_numbers(numbers, name, form, decimal, column)
    if _are_seasons([word for word in words if is_dated(word)]):
        raise InputError(f"{column} holds seasons, such as '{words[0]}'. Give each row a date, a week or a number.")
    months = {word: found for word in words if (found := year_and_month(word))}
    if 2 * (len(months) + sum(bool(MARKED_WEEK.fullmatch(word)) for word in words)) <= sum(map(is_dated, words)):
        return dates.read_dates(words, column)
    if not months or max(month for _, month in months.values()) > 12:
        return read_weeks({word: found for word in words if (found := year_and_week(word))}, weeks, names[0])
    return _month_ends(months)


def refuse_bad_weeks(grid: Grid, words: np.ndarray, meanings: Mapping[str, Any], form: str, series: list[int]) -> None:
    """Explain a numbered week that does not exist, and a week or a month that has the wrong year.

    `words` are the rows' times as text, `meanings` and `form` are what `read_times` gave, and the columns at `series`
    tell one series from another.
    """
    system = next((name for name in WEEK_SYSTEMS if form.startswith(name.upper())), None)
    unit, last = ("week", 52) if system else ("month", 12)
    numbered = {word: (when.year, when.month) for word, when in meanings.items()}
    if system:
        numbered = {word: found for word in set(words) if (found := _week_of(word))}

    def opening(row: int) -> str:
        year, number = numbered[words[row]]
        return f"'{words[row]}' in row {grid.cells.index[row]} of {grid.source} is {unit} {number} of {year}"

    rows = pd.Series([row for row, word in enumerate(words) if word in numbered], dtype=int)
    if system and (wrong := [row for row in rows if words[row] not in meanings]):
        raise InputError(f"{opening(wrong[0])}. {why_impossible(*numbered[words[wrong[0]]], system)}")
    for _, own in rows.groupby([grid.distinct(position)[0][rows] for position in series] or np.zeros(len(rows))):
        if found := wrong_year_row([numbered[word] for word in words[own]], last):
            row, year = own.iloc[found[0]], found[1]
            cure = f"Write its year as {year}."
            if system and not 2 < numbered[words[row]][1] < last:
                cure += " A week across New Year belongs to the year that has most of its days."
            raise InputError(f"{opening(row)}, but the rows around it put it in {year}. {cure}")


def _week_of(word: str) -> tuple[int, int] | None:
    if JOINT not in word:
        return year_and_week(word)
    parts = _whole_parts(word)
    return (dates.full_year(parts[0]), parts[1]) if parts else None


def _whole_parts(word: str) -> list[int] | None:
    """The whole numbers in a time of several columns. A month may be named, and a week marked, as in W05."""
    parts = [str(dates.month_number(part) or _WEEK_MARK.sub("", part)) for part in word.split(JOINT)]
    numbers = [to_number(part, ".") for part in parts]
    whole = [int(number) for number in numbers if number is not None and number % 1 == 0 and 0 <= number < 10_000]
    return whole if len(whole) == len(parts) else None


def _read_parts(words: list[str], names: Sequence[str], weeks: str | None) -> Times:
    """A year and a week; a year and a month; or a year, a month and a day."""
    parts = {word: own for word in words if (own := _whole_parts(word))}
    if len(names) == 3:
        return dates.valid(parts, datetime), "years, months and days"
    if _MONTH.search(slug(names[1])) and not weeks:
        return _month_ends(parts)
    return read_weeks(parts, weeks, JOINT.join(names))


def _read_numbered(words: list[str], column: str) -> Times:
    """Times such as "Week 1", as their numbers."""
    found = {word: own for word in words if (own := numbered_time(word))}
    examples = {unit: word for word, (unit, _) in found.items()}
    if len(examples) > 1:
        first, second, *_ = examples.values()
        raise InputError(f"{column} mixes times such as '{first}' and '{second}'. Write them all in one unit.")
    return {word: number for word, (_, number) in found.items()}, f"{NUMBERED}{examples.popitem()[0]}s"


def numbered_unit(form: str) -> str | None:
    """The unit of times such as "Week 1", from the phrase that `read_times` gave for them."""
    return form.removeprefix(NUMBERED).removesuffix("s") if form.startswith(NUMBERED) else None


def _month_ends(months: Mapping[str, Sequence[int]]) -> Times:
    return dates.valid(months, dates.month_end), f"months, {dates.BY_LAST_DAY}"


def _read_numbers(words: list[str], name: str, form: str | None, decimal: str | None, column: str) -> Times:
    """Plain numbers, unless they are dates in disguise: 20200323, 202013 or a spreadsheet's 43913."""
    cells = NumberColumn("The time", words, lambda _: column)
    values = cells.read(decimal or cells.mark(lambda: None, None))
    numbers = dict(zip(words, map(float, values), strict=True))
    if form == "number" or not words:
        return numbers, "numbers"
    whole, low, high = np.all(values % 1 == 0), values.min(), values.max()
    if not form and whole and low > 1.5e7 and high < 2.2e7 and (days := dates.read_formatted(words, "%Y%m%d")):
        return days, "dates as %Y%m%d"
    if not form and whole and low > 1.8e5 and high < 2.2e5 and _MONTH.search(name):
        return _month_ends({word: divmod(int(value), 100) for word, value in numbers.items()})
    if high < 80_000 and low > (0 if form else 25_000) and (form or DATE_NAME.search(name)):
        return {word: dates.from_serial(value) for word, value in numbers.items()}, "a spreadsheet's day numbers"
    # Large numbers, a padding zero, and fractions under the name of a date are all signs of a date in another form.
    fractions = not whole and (DATE_NAME.search(name) or _MONTH.search(name)) and all(map(_DOTTED.fullmatch, words))
    if form or low > 10_000 or fractions or any(re.match(r"0\d+\.", word) for word in words):
        raise InputError(
            f"'{words[0]}' in {column} could be a date, a year and a week, or a plain number. Write a pattern with "
            'a year, such as format = "%d%m%Y"; format = "spreadsheet", for days from 1900 (R and Stata count from '
            'other years); weeks = "iso" or "mmwr"; or format = "number".'
        )
    return numbers, "numbers"
