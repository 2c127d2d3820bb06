"""The model's clock: how dates become numbers, and grids of times."""

from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, PlainValidator

from epicontrol.errors import InputError
from epicontrol.language.declaration import Written, number, pair

SECONDS = {
    "second": 1,
    "minute": 60,
    "hour": 3600,
    "day": 86_400,
    "week": 7 * 86_400,
    "month": 365.25 / 12 * 86_400,
    "year": 365.25 * 86_400,
}
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def singular(unit: Any) -> Any:
    """A unit of time as `SECONDS` spells it, given "Weeks" or "week"."""
    return unit.lower().removesuffix("s") if isinstance(unit, str) else unit


def moment(value: Any) -> float | date:
    """A number, a date, or a date with a time of day other than midnight."""
    if isinstance(value, np.datetime64):
        value = str(value.astype("datetime64[s]"))
    if isinstance(value, str):
        try:
            value = datetime.fromisoformat(value.strip() if "-" in value else "")
        except ValueError:
            raise InputError(
                f"'{value}' is not a time. Write a number without quotes, or a date as 2020-03-23."
            ) from None
    if isinstance(value, datetime):
        exact = datetime.combine(value.date(), value.time())
        return exact if exact.time() != datetime.min.time() else exact.date()
    return value if isinstance(value, date) else number(value)


Time = Annotated[float | date, PlainValidator(moment), Written(float, date)]
Period = Annotated[tuple[Time, Time], BeforeValidator(lambda value: pair(value, "[from, to]"))]


def instant(day: date) -> datetime:
    """A date as its midnight. A time of day is kept."""
    return day if isinstance(day, datetime) else datetime.combine(day, datetime.min.time())


@dataclass(frozen=True)
class Clock:
    """Converts between dates and the model's time t, which counts in `unit`s from `origin`.

    A model with no dates has none.
    """

    unit: str
    origin: date | None = None

    def time(self, when: float | date) -> float:
        """`when` on the model's clock. A number is there already."""
        if not isinstance(when, date):
            return when
        if self.origin is None:
            raise InputError(
                f"{when} is a date, but the model has no start date. "
                "Give the model one (start = 2020-03-01), or write this time as a number."
            )
        return (instant(when) - instant(self.origin)).total_seconds() / SECONDS[self.unit]

    def moment(self, time: float) -> float | date:
        """The date at `time`, to the second; or `time` itself where there are no dates."""
        if self.origin is None:
            return time
        try:
            return moment(instant(self.origin) + timedelta(seconds=round(time * SECONDS[self.unit])))
        except OverflowError:
            raise InputError(f"{self.length(time)} from {self.origin} is off the calendar. Shorten it.") from None

    def label(self, time: float) -> str:
        """`time` as a sentence gives it: "day 12.5", or "3 February 1978"."""
        if isinstance(when := self.moment(time), date):
            clock = f" at {when:%H:%M}" if isinstance(when, datetime) and SECONDS[self.unit] < 86_400 else ""
            return f"{when.day} {when:%B %Y}{clock}"
        return f"{self.unit} {round(time, 2 if abs(time) >= 1 else 6):g}"

    def spell(self, start: float, end: float) -> str:
        """A span, such as "from 3 February to 1 March 1978"."""
        first, last = self.label(start), self.label(end)
        return f"from {first.removesuffix(last[-5:]) if self.origin and last[-4:].isdigit() else first} to {last}"

    def year(self, time: Any) -> Any:
        """The calendar year at `time`, with its fraction: 2024.5 early in July. Without dates, it is 0 at time 0."""
        since = -self.time(date(self.origin.year, 1, 1)) if self.origin else 0.0
        return (time + since) / self.days(365.25) + (self.origin.year if self.origin else 0)

    def days(self, count: float) -> float:
        """That many days, in the model's unit."""
        return count * 86_400 / SECONDS[self.unit]

    def length(self, span: float) -> str:
        """A span of time in words, such as "7 days"."""
        return f"{span:,.6g} {self.unit}{'' if span == 1 else 's'}"

    def rough_length(self, span: float) -> str:
        """The same to four digits, for a span that was worked out and not stated."""
        return self.length(float(f"{span:.4g}"))


def moments(clock: Clock, times: Any) -> Any:
    """`Clock.moment` for an array of times: datetime64 values, or the times themselves if there are no dates."""
    if not clock.origin:
        return times
    seconds = np.round(np.asarray(times) * SECONDS[clock.unit]).astype("timedelta64[s]")
    return np.datetime64(instant(clock.origin), "s") + seconds


def resolution(times: np.ndarray) -> float:
    """Times closer together than this differ only by rounding."""
    return float(1e-10 * (times.max() - times.min()) + 1e-13 * np.abs(times).max())


def merge(times: np.ndarray, extra: Any) -> np.ndarray:
    """Sorted `times`, with those of `extra` that fall between its ends and are not there yet."""
    extra, close = np.unique(np.asarray(extra, dtype=float)), resolution(times)
    extra = extra[(extra > times[0]) & (extra < times[-1])]
    extra = extra[np.diff(extra, prepend=-np.inf) > close]
    return np.union1d(times, extra[np.abs(times[locate(times, extra)] - extra) > close])


def locate(times: np.ndarray, wanted: Any) -> np.ndarray:
    """The position in sorted `times` of the nearest to each of `wanted`."""
    return np.searchsorted((times[1:] + times[:-1]) / 2, wanted)


def every(step: float, start: float, end: float) -> np.ndarray:
    """`start`, a time each `step` after it, and `end`. The last gap may be short."""
    count = max(1, int(np.ceil((end - start) / step - 1e-7)))
    return np.array([*(float(f"{start + k * step:.15g}") if k else start for k in range(count)), end])


def on_grid(span: Any, step: float) -> Any:
    """Whether `span` is a whole number of steps."""
    return np.abs(span / step - np.round(span / step)) < 1e-6


def subdivide(times: np.ndarray, pieces: Any) -> np.ndarray:
    """`times`, with each gap cut into its number of equal `pieces`."""
    pieces = np.broadcast_to(pieces, len(times) - 1).astype(int)
    within = np.arange(pieces.sum()) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    return np.append(np.repeat(times[:-1], pieces) + within * np.repeat(np.diff(times) / pieces, pieces), times[-1])
