"""Numbered weeks. A week's row is dated by its last day, since a count covers the interval that ends at its row."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import datetime, time
from functools import partial
from itertools import pairwise

from epiweeks import Week, Year

from epicontrol.data.dates import BY_LAST_DAY, full_year, valid
from epicontrol.data.names import words_of
from epicontrol.errors import InputError

SYSTEMS = {"mmwr": "cdc", "iso": "iso"}
MARKED = re.compile(r"(?P<year>\d{4})[-/ ]?(W|S|KW|EW|wk|week) ?(?P<week>\d\d?)", re.I)
BARE = re.compile(r"(?P<year>\d{4})[-/ _.]?(?P<week>\d\d)|(?P<year_>\d{4})[-/ _](?P<week_>\d)")
WEEK_FIRST = re.compile(r"(?P<week>\d\d?)[-/.](?P<year>\d{4})")
_NAMED = {"mmwr": r"mmwr|\bcdc", "iso": r"\biso(week|wk|year|yr|8601)?\b|(week|wk)iso\b|\bkw\b|kalenderwoche"}
_EPI = r"\bepi(week|wk|year|yr|demiol\w*)?\b"


class UnknownWeeks(InputError):
    """The weeks could be in either system."""


def year_and_week(word: str) -> tuple[int, int] | None:
    if not (found := MARKED.fullmatch(word) or BARE.fullmatch(word) or WEEK_FIRST.fullmatch(word)):
        return None
    return int(found["year"] or found["year_"]), int(found["week"] or found["week_"])


def read_weeks(weeks: Mapping[str, Sequence[int]], system: str | None, column: str) -> tuple[dict[str, datetime], str]:
    """Each word's week as a date, and how they were read. A name, a "W" or a 53rd week can settle the system."""
    read = {name: valid(weeks, partial(_last_day, name)) for name in SYSTEMS}
    words = " ".join(words_of(column))
    named = [name for name, hint in _NAMED.items() if re.search(hint, words)]
    fitting = [name for name in SYSTEMS if len(read[name]) == max(map(len, read.values()))]
    epidemiological = ["mmwr"] if re.search(_EPI, words) else []
    marked = ["iso"] if all(re.fullmatch(r"\d{4}-?W\d\d?", word, re.I) for word in weeks) else []
    hints = (named, fitting, epidemiological, marked)
    if not (system := system or next((hint[0] for hint in hints if len(hint) == 1), None)):
        raise UnknownWeeks(
            f"The weeks in {column} could be numbered in two ways, whose dates differ by one day or by six. Write "
            'weeks = "mmwr" (Sunday to Saturday, as in the Americas) or weeks = "iso" (Monday to Sunday).'
        )
    return read[system], f"{system.upper()} weeks, {BY_LAST_DAY}"


def _last_day(system: str, year: int, week: int) -> datetime:
    return datetime.combine(Week(year, week, SYSTEMS[system]).enddate(), time())


def why_impossible(year: int, week: int, system: str) -> str:
    """Why there is no such week, and the cure."""
    year, other = full_year(year), next(name for name in SYSTEMS if name != system)
    if not 1 < year < 9999:
        return "That is no year. Correct it."
    count, before = (Year(own, SYSTEMS[system]).totalweeks() for own in (year, year - 1))
    if week == 0:
        return (
            f"{system.upper()} weeks count from 1. If week 0 is the first days of January, add its counts to week "
            f"{before} of {year - 1}; if all the weeks count from 0, give the rows dates."
        )
    fact = f"{year} has {count} {system.upper()} weeks."
    if week == 53 and before == 53:
        return f"{fact} Week 53 of {year - 1} ends in January {year}: if that is meant, write the year as {year - 1}."
    if week == 53 and Year(year, SYSTEMS[other]).totalweeks() == 53:
        return f'{fact} If these are {other.upper()} weeks, of which it has 53, write weeks = "{other}".'
    if week == 53:
        return f"{fact} If this is the last days of December, add its counts to week 1 of {year + 1}."
    return f"{fact} Correct it: after the last comes week 1 of {year + 1}."


def misplaced(numbered: Sequence[tuple[int, int]], last: int) -> tuple[int, int] | None:
    """The position of a week or a month whose year is wrong, and the year that it must have.

    `numbered` is the year and the number of each row of one series, in the file's order. A year's `last` number is 52
    or 12. A week across New Year is often given the calendar year of one of its days, which moves it by a whole year.
    """
    present, near, years = set(numbered), range(1, last // 3), Counter(year for year, _ in numbered)
    for order in (range(len(numbered)), range(len(numbered) - 1, -1, -1)):
        if found := _turns_back([numbered[row] for row in order], last):
            return order[found[0]], found[1]
    # In a sorted file, such a row stands alone, a year from the hole that it has left.
    for row, (year, number) in enumerate(numbered):
        alone = years[year] == 1
        if number >= last and (year - 1, number - 1) in present and (alone or (year, 1) in present):
            right, around = year - 1, [own for n in near for own in ((year + 1, n), (year, number - n))]
        elif number == 1 and (year + 1, 2) in present and (alone or (year, last) in present):
            right, around = year + 1, [own for n in near for own in ((year - 1, last + 1 - n), (year, 1 + n))]
        else:
            continue
        if present.isdisjoint([(right, number), *around]):
            return row, right
    return None


def _turns_back(numbered: list[tuple[int, int]], last: int) -> tuple[int, int] | None:
    """As `misplaced`, where the numbers run on from one row to the next, but the year takes them back in time."""
    pairs = list(pairwise(numbered))
    if not pairs or 2 * len(set(numbered)) <= len(numbered):  # Several series are mixed.
        return None
    turns = [a[1] >= last - 1 and b[1] <= 2 and a[1] - b[1] >= last - 2 for a, b in pairs]
    follows = [0 < b[1] - a[1] <= 2 or turn for (a, b), turn in zip(pairs, turns, strict=True)]
    slips = [b[0] - a[0] - turn if on else 0 for (a, b), turn, on in zip(pairs, turns, follows, strict=True)]
    if sum(follows) < 0.75 * len(pairs) or sum(map(bool, slips)) > max(2, len(pairs) / 4):
        return None
    for row in (row for row, slip in enumerate(slips) if slip < 0):
        alone = slips[row - 1] == -slips[row] if row else len(pairs) > 1
        if alone:
            return row, numbered[row][0] + slips[row]
        if slips[row] == -1 or slips[row + 1 : row + 2] == [-slips[row]]:
            return row + 1, numbered[row + 1][0] - slips[row]
    return None
