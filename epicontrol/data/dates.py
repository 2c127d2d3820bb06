"""Dates, numbered weeks and months, written as text. The order of day, month and year is decided from a whole column.

A week or a month is dated by its last day, since a count covers the interval that ends at its row.
"""

import calendar
import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from functools import lru_cache, partial
from itertools import pairwise

from epicontrol.data.cells import is_number
from epicontrol.data.names import slug, words_of
from epicontrol.errors import InputError

LAST_YEAR = 2040
"""A two-digit year is within the century that ends here."""
BY_LAST_DAY = "each dated by its last day"
"""Ends the description of times that name a whole week or month."""

# In English, French, German, Italian, Spanish, Portuguese and Dutch. Any unambiguous beginning will do.
_MONTHS = [
    "january janvier januar gennaio enero janeiro januari janner",
    "february fevrier februar febbraio febrero fevereiro februari",
    "march mars marz marzo marco maart mrt mrz",
    "april avril aprile abril",
    "may mai maggio mayo maio mei",
    "june juin juni giugno junio junho",
    "july juillet juli luglio julio julho",
    "august aout agosto augustus",
    "september septembre settembre septiembre setembro",
    "october octobre oktober ottobre octubre outubro",
    "november novembre noviembre novembro",
    "december decembre dezember dicembre diciembre dezembro",
]
_FILLER = re.compile(r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|st|nd|rd|th|of|de|er|年|月|日")
CLOCK = re.compile(
    r"[T ,]+(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?(?:([ap])\.?m\.?)? ?(?:Z|UTC|GMT|CES?T)?(?:[-+]\d\d(?::?\d\d)?)?$",
    re.I,
)


@dataclass(frozen=True)
class WrittenDate:
    """A date's three numbers as written, the `orders` that its form allows, such as "dmy", and its time of day."""

    parts: tuple[str, ...]
    orders: tuple[str, ...]
    clock: time

    def read(self, order: str) -> datetime | None:
        """The date in this `order`, or in its own if its form rules that out; None if there is no such day."""
        named = dict(zip(order if order in self.orders else self.orders[0], map(int, self.parts), strict=True))
        with suppress(ValueError):
            return datetime.combine(datetime(full_year(named["y"]), named["m"], named["d"]), self.clock)
        return None


def full_year(year: int) -> int:
    return year if year > 99 else LAST_YEAR - (LAST_YEAR - year) % 100


def month_number(word: str) -> int | None:
    word = slug(word)
    found = [n for n, names in enumerate(_MONTHS, 1) if any(name.startswith(word) for name in names.split())]
    return found[0] if len(found) == 1 and len(word) > 2 else None


@lru_cache(maxsize=65_536)
def written(word: str) -> WrittenDate | None:
    """`word` taken apart, if it has the form of a date."""
    clock = time()
    if found := CLOCK.search(word):
        hour = int(found[1])
        if found[4]:
            hour = hour % 12 + (12 if found[4].lower() == "p" else 0)
        if hour > 23 or int(found[2]) > 59 or int(found[3] or 0) > 59:
            return None
        word, clock = word[: found.start()], time(hour, int(found[2]), int(found[3] or 0))
    parts = [part for part in re.findall(r"[0-9]+|[^\W\d_]+", word) if not _FILLER.fullmatch(part.lower())]
    if len(parts) != 3 or re.search(r"[^\w\s/.,'-]", word):
        return None
    shape = "".join(map(_shape, parts))
    orders = {"Ynn": "ymd", "Y?n": "ymd", "n?Y": "dmy", "?nY": "mdy", "?nn": "mdy", "n?n": "dmy ymd"}.get(shape)
    if shape in ("nnY", "nnn") and re.fullmatch(r"\D*\d+([-/. ]) ?\d+\1 ?\d\d(\d\d)?\.?", word):
        orders = "dmy mdy" if shape == "nnY" or len(parts[0]) == 1 else "dmy mdy ymd"
    if "?" in shape and orders:
        parts[shape.index("?")] = str(month_number(parts[shape.index("?")]) or "")
    return WrittenDate(tuple(parts), tuple(orders.split()), clock) if orders and all(parts) else None


def _shape(part: str) -> str:
    """n for one or two digits, Y for four, ! for any other number, and ? for a word, which may be a month."""
    if not (part.isascii() and part.isdigit()):
        return "?"
    return {1: "n", 2: "n", 4: "Y"}.get(len(part), "!")


def read_dates(words: Collection[str], column: str) -> tuple[dict[str, datetime], str]:
    """The date of each word that is one, and a phrase for how they were read. One order must serve the whole column."""
    forms = {word: form for word in words if (form := written(word))}
    unsure = {word: form for word, form in forms.items() if len(form.orders) > 1}
    order = _field_order(unsure, column) if unsure else "ymd"
    sure = next((word for word, form in forms.items() if form.orders == ("ymd",)), None)
    if sure and (numeric := next((word for word, form in unsure.items() if "mdy" in form.orders), None)):
        raise InputError(
            f"{column} mixes dates such as '{sure}' and '{numeric}'. A spreadsheet does that when it swaps day and "
            "month wherever it can. Import the column afresh as text, and write every date one way."
        )
    how = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}[order] if unsure else "dates"
    return {word: day for word, form in forms.items() if (day := form.read(order))}, how


def _field_order(forms: dict[str, WrittenDate], column: str) -> str:
    """The order, such as "dmy", that makes dates of the most `forms`.

    If day and month could be swapped, it is refused.
    """
    orders = [order for order in ("dmy", "mdy", "ymd") if all(order in form.orders for form in forms.values())]
    days = {order: [day for form in forms.values() if (day := form.read(order))] for order in orders}
    most = max(map(len, days.values()))
    days = {order: found for order, found in days.items() if len(found) == most}
    if "ymd" in days and len(days) > 1 and most:  # With the year at the wrong end, days in a row are years apart.
        spans = {order: max(found) - min(found) for order, found in days.items()}
        if spans.pop("ymd") + timedelta(300) < min(spans.values()):
            return "ymd"
        del days["ymd"]
    word = next((word for word, form in forms.items() if form.read("dmy") != form.read("mdy")), None)
    # Nowhere does the month come first in a date written with points.
    if len(days) == 1 or not word or most < len(forms) or "." in word[:3]:
        return next(iter(days))
    mark, year = re.findall(r"\d+(\D+)", word)[0], "Y" if len(forms[word].parts[2]) > 2 else "y"
    day_first, month_first = (
        f'format = "%{order[0]}{mark}%{order[1]}{mark}%{year}" for {forms[word].read(order):%d %B}' for order in days
    )
    raise InputError(
        f"'{word}' in {column} could have the day or the month first, and no other row settles it. "
        f"Write {day_first}, or {month_first}."
    )


def names_months(pattern: str) -> bool:
    """Whether a `strptime` pattern has a month but no day."""
    return bool(re.search("%[mbB]", pattern) and not re.search("%[dju]", pattern))


def read_formatted(words: Collection[str], pattern: str) -> dict[str, datetime]:
    """Each word that fits a `strptime` pattern. A time of day that the pattern leaves out is still read."""
    found, monthly = {}, names_months(pattern)
    for word in words:
        form = written(word) if not re.search("%[HI]", pattern) else None
        with suppress(ValueError, re.error):
            day = datetime.strptime(CLOCK.sub("", word) if form else word, pattern).replace(tzinfo=None)
            day = day.replace(year=full_year(day.year % 100)) if "%y" in pattern else day
            day = month_end(day.year, day.month) if monthly else day
            found[word] = datetime.combine(day, form.clock) if form else day
    return found


def valid(parts: Mapping[str, Sequence[int]], make: Callable[..., datetime]) -> dict[str, datetime]:
    """The date that `make` gives for each word's year and other parts, where there is one."""
    found = {}
    for word, (year, *rest) in parts.items():
        with suppress(ValueError):
            found[word] = make(full_year(year), *rest)
    return found


def from_serial(days: float) -> datetime:
    """A spreadsheet's date: days from 30 December 1899."""
    return datetime(1899, 12, 30) + timedelta(seconds=round(days * 86_400))


def month_end(year: int, month: int) -> datetime:
    return datetime(year, month, calendar.monthrange(year, month)[1])


WEEK_SYSTEMS = {"mmwr": calendar.SATURDAY, "iso": calendar.SUNDAY}
"""The weekday on which each system's weeks end. In both, week 1 is the one that holds 4 January."""
MARKED_WEEK = re.compile(r"(?P<year>\d{4})[-/ ]?(W|S|KW|EW|wk|week) ?(?P<week>\d\d?)", re.I)
_BARE_WEEK = re.compile(r"(?P<year>\d{4})[-/ _.]?(?P<week>\d\d)|(?P<year_>\d{4})[-/ _](?P<week_>\d)")
_WEEK_FIRST = re.compile(r"(?P<week>\d\d?)[-/.](?P<year>\d{4})")
_SYSTEM_NAMES = {"mmwr": r"mmwr|\bcdc", "iso": r"\biso(week|wk|year|yr|8601)?\b|(week|wk)iso\b|\bkw\b|kalenderwoche"}
_EPI_WEEK_NAME = r"\bepi(week|wk|year|yr|demiol\w*)?\b"


class UnknownWeeks(InputError):
    """The weeks could be in either system."""


def year_and_week(word: str) -> tuple[int, int] | None:
    if not (found := MARKED_WEEK.fullmatch(word) or _BARE_WEEK.fullmatch(word) or _WEEK_FIRST.fullmatch(word)):
        return None
    return int(found["year"] or found["year_"]), int(found["week"] or found["week_"])


def read_weeks(weeks: Mapping[str, Sequence[int]], system: str | None, column: str) -> tuple[dict[str, datetime], str]:
    """The last day of each word's (year, week), and a phrase for how they were read.

    If no `system` is given, the `column`'s name, a 53rd week or a "W" may settle it. Otherwise it is refused.
    """
    read = {name: valid(weeks, partial(_last_day, name)) for name in WEEK_SYSTEMS}
    words = " ".join(words_of(column))
    named = [name for name, hint in _SYSTEM_NAMES.items() if re.search(hint, words)]
    fitting = [name for name in WEEK_SYSTEMS if len(read[name]) == max(map(len, read.values()))]
    epidemiological = ["mmwr"] if re.search(_EPI_WEEK_NAME, words) else []
    marked = ["iso"] if all(re.fullmatch(r"\d{4}-?W\d\d?", word, re.I) for word in weeks) else []
    hints = (named, fitting, epidemiological, marked)
    if not (system := system or next((hint[0] for hint in hints if len(hint) == 1), None)):
        raise UnknownWeeks(
            f"The weeks in {column} could be numbered in two ways, whose dates differ by one day or by six. Write "
            'weeks = "mmwr" (Sunday to Saturday, as in the Americas) or weeks = "iso" (Monday to Sunday).'
        )
    return read[system], f"{system.upper()} weeks, {BY_LAST_DAY}"


def _last_day(system: str, year: int, week: int) -> datetime:
    """Raises ValueError if there is no such week."""
    if not 1 <= week <= _weeks_in(system, year):
        raise ValueError(week)
    return _end_of_week_1(system, year) + timedelta(weeks=week - 1)


def _weeks_in(system: str, year: int) -> int:
    return (_end_of_week_1(system, year + 1) - _end_of_week_1(system, year)).days // 7


def _end_of_week_1(system: str, year: int) -> datetime:
    fourth = datetime(year, 1, 4)
    return fourth + timedelta((WEEK_SYSTEMS[system] - fourth.weekday()) % 7)


def why_impossible(year: int, week: int, system: str) -> str:
    """Why there is no such week, and the cure."""
    year, other = full_year(year), next(name for name in WEEK_SYSTEMS if name != system)
    if not 1 < year < 9999:
        return "That is no year. Correct it."
    count, before = _weeks_in(system, year), _weeks_in(system, year - 1)
    if week == 0:
        return (
            f"{system.upper()} weeks count from 1. If week 0 is the first days of January, add its counts to week "
            f"{before} of {year - 1}; if all the weeks count from 0, give the rows dates."
        )
    fact = f"{year} has {count} {system.upper()} weeks."
    if week == 53 and before == 53:
        return f"{fact} Week 53 of {year - 1} ends in January {year}: if that is meant, write the year as {year - 1}."
    if week == 53 and _weeks_in(other, year) == 53:
        return f'{fact} If these are {other.upper()} weeks, of which it has 53, write weeks = "{other}".'
    if week == 53:
        return f"{fact} If this is the last days of December, add its counts to week 1 of {year + 1}."
    return f"{fact} Correct it: after the last comes week 1 of {year + 1}."


def wrong_year_row(numbered: Sequence[tuple[int, int]], last: int) -> tuple[int, int] | None:
    """The position of a week or a month whose year is wrong, and the year that it must have.

    `numbered` is the year and the number of each row of one series, in the file's order. A year's `last` number is 52
    or 12. A week across New Year is often given the calendar year of one of its days, which moves it by a whole year.
    """
    present, near, years = set(numbered), range(1, last // 3), Counter(year for year, _ in numbered)
    for order in (range(len(numbered)), range(len(numbered) - 1, -1, -1)):
        if found := _wrong_year_in_sequence([numbered[row] for row in order], last):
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


def _wrong_year_in_sequence(numbered: list[tuple[int, int]], last: int) -> tuple[int, int] | None:
    """As `wrong_year_row`, for a file in which the numbers run on from row to row while the year jumps back."""
    pairs = list(pairwise(numbered))
    if not pairs or 2 * len(set(numbered)) <= len(numbered):  # Several series are mixed.
        return None
    turns = [a[1] >= last - 1 and b[1] <= 2 and a[1] - b[1] >= last - 2 for a, b in pairs]
    follows = [0 < b[1] - a[1] <= 2 or turn for (a, b), turn in zip(pairs, turns, strict=True)]
    slips = [b[0] - a[0] - turn if on else 0 for (a, b), turn, on in zip(pairs, turns, follows, strict=True)]
    if sum(follows) < 0.75 * len(pairs) or sum(map(bool, slips)) > max(2, len(pairs) / 4):
        return None
    for row, slip in enumerate(slips):
        if slip >= 0:
            continue
        alone = slips[row - 1] == -slip if row else len(pairs) > 1
        if alone:
            return row, numbered[row][0] + slip
        if slip == -1 or slips[row + 1 : row + 2] == [-slip]:
            return row + 1, numbered[row + 1][0] - slip
    return None


_YEAR_AND_MONTH = re.compile(
    r"(?P<year>\d{4})[-/M](?P<month>\d\d?)|(?P<month_>[^\W\d]+|\d\d?)\.?[-/ ](?P<year_>\d{4})", re.I
)


def year_and_month(word: str) -> tuple[int, int] | None:
    if not (found := _YEAR_AND_MONTH.fullmatch(word)):
        return None
    month = found["month"] or found["month_"]
    number = int(month) if month.isdigit() else month_number(month)
    return (int(found["year"] or found["year_"]), number) if number else None


def is_dated(word: str) -> bool:
    """Whether this has the form of a day, a week or a month."""
    return len(word) < 50 and bool(written(word) or MARKED_WEEK.fullmatch(word) or year_and_month(word))


def is_value(word: str) -> bool:
    """Whether this is a number or a date, as a cell of data is and a column's name is not."""
    return is_number(word) or is_dated(word)
