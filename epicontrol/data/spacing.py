"""The rows' usual spacing."""

import numpy as np
import pandas as pd

from epicontrol.data.table import Data
from epicontrol.model.clock import Clock, instant

ROUNDED = 0.01
"""Gaps between rows that differ by less than this share are equal, with their times rounded."""


def one_interval_back(data: Data, clock: Clock) -> np.ndarray:
    """Each row's time less the usual spacing: the commonest gap, or the shortest of the commonest."""
    if data.dated and (months := calendar_months(data)):
        return np.array([clock.time(day) for day in pd.DatetimeIndex(data.times) - _months(data, months)])
    times = np.array([clock.time(when) for when in data.times])
    usual, previous = commonest(np.diff(times)), np.append(-np.inf, times[:-1])
    return np.where(np.abs(times - previous - usual) < ROUNDED * usual, previous, times - usual)


def usual_spacing(data: Data, clock: Clock) -> float:
    return float(clock.time(data.times[-1]) - one_interval_back(data, clock)[-1])


def later_rows(data: Data, clock: Clock, end: float) -> np.ndarray:
    """The last row's time, and those of the rows that would follow it up to `end` at the usual spacing."""
    last, spacing = clock.time(data.times[-1]), usual_spacing(data, clock)
    count = np.arange(int(1.15 * (end - last) / spacing) + 2)
    times = last + spacing * count
    if data.dated and (months := calendar_months(data)):
        day = pd.Timestamp(data.times[-1])
        times = np.array([clock.time(day + _months(data, months * k)) for k in count.tolist()])
    return times[times <= end + ROUNDED * spacing]


def _months(data: Data, count: int) -> pd.DateOffset:
    ends = pd.DatetimeIndex(data.times).is_month_end.all()
    return pd.offsets.MonthEnd(count) if ends else pd.DateOffset(months=count)


def calendar_months(data: Data) -> int | None:
    """The usual spacing, where dated rows are whole months apart. Those differ in length."""
    if (instant(data.times[1]) - instant(data.times[0])).days < 28:
        return None
    days = pd.DatetimeIndex(data.times)
    months = np.diff(12 * days.year + days.month)
    return int(commonest(months)) if months.min() > 0 and (days.is_month_end.all() or days.day.nunique() == 1) else None


def commonest(gaps: np.ndarray) -> float:
    gaps = np.sort(gaps)
    alike = np.searchsorted(gaps, gaps * (1 + ROUNDED), side="right") - np.arange(len(gaps))
    return float(gaps[alike.argmax()])


def own_clock(data: Data) -> Clock:
    return Clock("day", data.times[0] if data.dated else None)


def after_gaps(data: Data) -> np.ndarray:
    """The rows that follow the one before by more than the usual spacing, other than through `exclude`."""
    if len(data.times) < 3:
        return np.array([], dtype=int)
    clock = own_clock(data)
    times, since = np.array([clock.time(when) for when in data.times]), one_interval_back(data, clock)
    late = np.append(False, since[1:] - times[:-1] > ROUNDED * (times - since)[1:])
    return np.flatnonzero(late & ~np.isin(since, [clock.time(when) for when in data.exclude]))
