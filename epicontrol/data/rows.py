"""The rows in time: their order, and the span asked for."""

from collections.abc import Sequence
from datetime import date, datetime
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from epicontrol.errors import InputError
from epicontrol.model.clock import instant, moment

MAX_ROWS = 100_000
LAST_NUMBERS = (12, 28, 29, 30, 31, 52, 53)
"""Of a year's months, a month's days and a year's weeks."""


def by_day(times: list[Any]) -> list[Any]:
    """With about one row a day, the time of day is dropped; a day with two rows then shows as a repeat."""
    if not isinstance(times[0], datetime):
        return times
    days = [when.date() for when in times]
    return days if len(set(days)) > 0.8 * len(set(times)) else [moment(when) for when in times]


def within(times: list[Any], start: Any, end: Any, exclude: Sequence[Any]) -> np.ndarray:
    """Which times are from `start` to `end` and not excluded. A date covers its whole day."""
    dated = isinstance(times[0], date)

    def after(bound: Any, key: str) -> np.ndarray:
        if isinstance(bound, date) != dated:
            raise InputError(
                f"The rows have {'dates' if dated else 'numbers'} for times, so write this as one.", (key,)
            )
        if not dated:
            return np.where(np.isclose(times, bound, rtol=1e-12), 0, np.sign(np.subtract(times, bound)))
        own = [instant(when) if isinstance(bound, datetime) else instant(when).date() for when in times]
        return np.array([(when > bound) - (when < bound) for when in own])

    kept = np.ones(len(times), dtype=bool)
    kept &= start is None or after(start, "start") >= 0
    kept &= end is None or after(end, "end") <= 0
    for when in exclude:
        kept &= after(when, "exclude") != 0
    return kept


class Periods(NamedTuple):
    """Each row's time as the table has it, and the end of its period. They differ in a table dated by first days."""

    firsts: list[Any]
    lasts: list[Any]

    def within(self, start: Any, end: Any, exclude: Sequence[Any]) -> np.ndarray:
        """As `within`. Any date of a period names its row; a number must be the table's own."""
        lasts = self.firsts if self.firsts is self.lasts or not _whole_days(self.firsts) else self.lasts
        kept = within(lasts, start, None, exclude) & within(self.firsts, None, end, ())
        for when in exclude if lasts is not self.firsts else ():
            kept &= ~(within(lasts, when, None, ()) & within(self.firsts, None, when, ()))
        return kept

    def named_by(self, when: Any) -> list[Any]:
        """The ends of the periods that excluding this time leaves out."""
        return [self.lasts[row] for row in np.flatnonzero(~self.within(None, None, [when]))]


def _whole_days(times: list[Any]) -> bool:
    return all(isinstance(when, date) and not isinstance(when, datetime) for when in times)


def sortable(when: Any) -> Any:
    return instant(when) if isinstance(when, date) else when


def ranked(times: Sequence[Any]) -> tuple[list[Any], np.ndarray]:
    """The distinct times in order, and the position of each of `times` among them."""
    rank = {when: number for number, when in enumerate(sorted(set(times), key=sortable))}
    return list(rank), np.array([rank[when] for when in times])


def refuse_wrapping(times: list[Any], name: str) -> None:
    """Weeks 51, 52, 1, 2 would be sorted into the wrong order."""
    for ordered in (times, times[::-1]):
        falls = [(a, b) for a, b in pairwise(ordered) if b < a]
        if 0 < len(falls) < len(times) / 2 and all(a in LAST_NUMBERS and b <= 2 for a, b in falls):
            raise InputError(
                f"{name} starts again after {falls[0][0]:g}, so sorting by it would mix up the rows. Add the year, "
                'as in time = ["year", "week"]; or, if these are plain numbers, write format = "number".'
            )
