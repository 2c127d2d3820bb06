"""Numbered weeks. A week's row is dated by its last day, since a count covers the interval that ends at its row."""

import re
from collections.abc import Mapping, Sequence
from datetime import datetime, time
from functools import partial

from epiweeks import Week

from epicontrol.data.dates import valid
from epicontrol.errors import InputError

SYSTEMS = {"mmwr": "cdc", "iso": "iso"}
MARKED = re.compile(r"(?P<year>\d{4})[-/ ]?(W|S|KW|EW|wk|week) ?(?P<week>\d\d?)", re.I)
BARE = re.compile(r"(?P<year>\d{4})[-/ _.]?(?P<week>\d\d)|(?P<year_>\d{4})[-/ _](?P<week_>\d)")
WEEK_FIRST = re.compile(r"(?P<week>\d\d?)[-/.](?P<year>\d{4})")


class UnknownWeeks(InputError):
    """The weeks could be in either system."""


def year_and_week(word: str) -> tuple[int, int] | None:
    if not (found := MARKED.fullmatch(word) or BARE.fullmatch(word) or WEEK_FIRST.fullmatch(word)):
        return None
    return int(found["year"] or found["year_"]), int(found["week"] or found["week_"])


def read_weeks(weeks: Mapping[str, Sequence[int]], system: str | None, column: str) -> tuple[dict[str, datetime], str]:
    """Each word's week as a date, and how they were read. A name, a "W" or a 53rd week can settle the system."""
    read = {name: valid(weeks, partial(_last_day, name)) for name in SYSTEMS}
    hinted = [name for name, hint in (("mmwr", "mmwr|epi|cdc"), ("iso", "iso|kw")) if re.search(hint, column, re.I)]
    if all(re.fullmatch(r"\d{4}-?W\d\d", word) for word in weeks):
        hinted.append("iso")
    fitting = [name for name in SYSTEMS if len(read[name]) == max(map(len, read.values()))]
    if not (system := system or (fitting[0] if len(fitting) == 1 else next(iter(hinted), None))):
        raise UnknownWeeks(
            f"The weeks in {column} could be numbered in two ways, whose dates differ by one day or by six. Write "
            'weeks = "mmwr" (Sunday to Saturday, as in the Americas) or weeks = "iso" (Monday to Sunday).'
        )
    return read[system], f"{system.upper()} weeks, each dated by its last day"


def _last_day(system: str, year: int, week: int) -> datetime:
    return datetime.combine(Week(year, week, SYSTEMS[system]).enddate(), time())
