"""The spacing of a table's rows: the period that each covers, those that are absent, and those that would follow."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import date, datetime
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.data.names import matching, time_unit
from epicontrol.data.rows import MAX_ROWS
from epicontrol.data.table import Data
from epicontrol.errors import InputError
from epicontrol.language.clock import Clock

ROUNDED = 0.01
"""Gaps between rows that differ by less than this share are equal."""
LEAST_RUN, ALIKE = 3, 0.12
"""This many gaps in a row, equal to within the share `ALIKE` as months are, make a spacing of their own."""
LEAST_REGULAR_SHARE = 0.85
"""The share of the rows that must keep to a repeating pattern, and of its places that must have a row."""


class Spacing:
    """When rows fall due: evenly, on certain days of the month, or in a repeating pattern such as Mondays and Fridays.

    Args:
        rows: Two or more distinct times, in order.
        gaps: The key of `[data]`. If it is given, rows that are regularly absent, such as weekends, make no pattern.

    Attributes:
        times: The rows as days from the first, or as the plain numbers that they are.
        steps: The differences between them, of which `usual` is the commonest.
        rounding: The unit of their last decimal, if they are evenly spaced times that were rounded; or else 0.
    """

    def __init__(self, rows: Sequence[Any], gaps: str | None) -> None:
        self.rows, self.gaps = rows, gaps
        self.clock = Clock("day", rows[0] if isinstance(rows[0], date) else None)
        self.times = np.array([self.clock.time(when) for when in rows], dtype=float)
        self.steps = np.diff(self.times)
        self.usual, self.rounding = commonest(self.steps), 0.0
        if not self.clock.origin and (rounded := _unrounded_spacing(self.times)):
            self.usual, self.rounding = rounded

    @cached_property
    def months(self) -> tuple[int, list[int]] | None:
        """Every how many months rows come, and on which days of the month. 31 stands for the last."""
        if not self.clock.origin or self.steps.min() < 7 or any(isinstance(when, datetime) for when in self.rows):
            return None
        dates = pd.DatetimeIndex(self.rows)
        late = dates.day >= 28
        days = np.where(late & dates.is_month_end[late].all(), 31, dates.day)
        distinct, counts = np.unique(days, return_counts=True)
        if len(distinct) == 1:
            return int(commonest(np.diff(12 * dates.year + dates.month))), distinct.tolist()
        in_parts = len(distinct) <= 4 and counts.min() > 1 and self.usual < 28 and np.any(self.steps % 7)
        return (1, distinct.tolist()) if in_parts else None

    @cached_property
    def cycle(self) -> tuple[float, np.ndarray] | None:
        """The length of a repeating pattern, and the times of its rows from the first row's."""
        if self.months or self.rounding or np.ptp(self.steps) <= ROUNDED * self.usual:
            return None
        times, week = self.times - self.times[0], [7.0] if self.clock.origin else []
        for length in (*week, *(commonest(times[k:] - times[:-k]) for k in range(2, min(8, len(times) - 1)))):
            places, counts = np.unique(np.round(np.round(times / length, 6) % 1, 6), return_counts=True)
            due = np.floor(times[-1] / length - places + 1e-5) + 1
            kept = (counts >= 2) & (2 * counts > due)
            if kept.sum() < 2 or counts[kept].sum() < LEAST_REGULAR_SHARE * max(len(times), due[kept].sum()):
                continue
            offsets = times[np.abs((times[:, None] / length - places[kept] + 0.5) % 1 - 0.5).argmin(axis=0)] % length
            steps = np.diff(offsets, append=offsets[0] + length)
            if np.ptp(steps) <= ROUNDED * steps.min():
                return None
            with_holes = are_multiples(steps, steps.min())
            # Twice could be chance, but for a week's pattern in a table that does not leave its zeros out.
            repeats = counts[kept].min() > 2 or (length == 7 and self.gaps != "zero")
            if repeats and not (with_holes and self.gaps):
                return length, offsets
        return None

    @cached_property
    def runs(self) -> np.ndarray:
        """For each step between rows, whether it is in a run of equal ones, as when daily reports become weekly."""
        steps, slack = self.steps, 1.01 * self.rounding
        stretch = np.cumsum(np.append(0, np.abs(np.diff(steps)) > ALIKE * steps[1:] + slack))
        # Rows that are absent by chance make short runs of two or three times the usual step.
        needed = np.where((steps > self.usual) & (steps < 3.5 * self.usual), 2 * LEAST_RUN, LEAST_RUN)
        runs = (np.bincount(stretch)[stretch] >= needed) & (np.abs(steps - self.usual) > ALIKE * self.usual + slack)
        return np.asarray(runs & (steps < self.usual) if self.gaps else runs)

    def due(self, start: float, end: float) -> np.ndarray | None:
        """The times at which rows fall due, from before `start` to after `end`. None if they are evenly spaced."""
        if self.cycle:
            length, offsets = self.cycle
            first, last = ((time - self.times[0]) // length for time in (start, end))
            return np.ravel(self.times[0] + length * np.arange(first - 1, last + 3)[:, None] + offsets)
        if not self.months:
            return None
        every, days = self.months
        first, last = ((time - self.times[-1]) / (30.436875 * every) for time in (start, end))
        month, day = np.timedelta64(1, "M"), np.timedelta64(1, "D")
        months = np.datetime64(self.rows[-1], "M") + month * every * np.arange(int(first) - 2, int(last) + 3)[:, None]
        dates = np.minimum(months.astype("M8[D]") + day * np.subtract(days, 1), (months + month).astype("M8[D]") - day)
        return np.ravel((dates - np.datetime64(self.rows[0], "D")).astype(float))

    def lengths(self, forward: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The length of each row's period, and whether it reaches the neighbouring row.

        A period ends at its row, or with `forward` begins there. It reaches its neighbour unless a row is absent
        between them.
        """
        side = slice(None, -1) if forward else slice(1, None)
        steps, runs = np.full(len(self.times), np.inf), np.zeros(len(self.times), dtype=bool)
        steps[side], runs[side] = self.steps, self.runs
        expected = np.full(len(self.times), self.usual)
        reach = 1.5 * expected
        if (due := self.due(self.times[0], self.times[-1])) is not None:
            close, (shortest, longest) = ROUNDED * self.usual, np.sort(np.diff(due))[[0, -1]]
            before, after = np.searchsorted(due, self.times - close), np.searchsorted(due, self.times + close)
            expected = due[after] - self.times if forward else self.times - due[before - 1]
            reach = np.where(after > before, expected + shortest / 2, 1.5 * longest)  # A row may come a day late.
        edge = -1 if forward else 0
        if self._ends_in_run(edge):
            expected[edge] = self.steps[edge]
        joined = (steps < reach) | runs | (np.isfinite(steps) & forward & (self.gaps == "accumulate"))
        if self.rounding > ROUNDED * self.usual and not forward:  # The true length, which the rounded times hide.
            joined &= np.abs(steps - self.usual) > 1.01 * self.rounding
        return np.where(joined, steps, expected), joined

    def later(self, end: float) -> np.ndarray:
        """The last row's time, and those of the rows that would follow it, to `end` or a little beyond."""
        last = self.times[-1]
        if not self._ends_in_run(-1) and (due := self.due(last, end)) is not None:
            return np.append(last, due[due > last + np.diff(due).min() / 2])
        return np.asarray(last + self.latest * np.arange(max(int((end - last) / self.latest), 0) + 2))

    @property
    def latest(self) -> float:
        """The usual spacing; or that of the last rows, if it has changed, or is in months."""
        if self._ends_in_run(-1):
            return float(self.steps[-1])
        return float(self.lengths()[0][-1]) if self.months else self.usual

    def _ends_in_run(self, edge: int) -> bool:
        """Whether the first rows (0) or the last (-1) are a run with a spacing of its own."""
        if not self.runs[edge]:
            return False
        due = self.due(self.times[0], self.times[-1])
        return due is None or not np.any(np.abs(np.diff(due) - self.steps[edge]) <= ROUNDED * self.usual)


def commonest(gaps: np.ndarray) -> float:
    """The commonest gap, or the shortest of the commonest."""
    gaps = np.sort(gaps)
    alike = np.searchsorted(gaps, gaps * (1 + ROUNDED), side="right") - np.arange(len(gaps))
    return float(gaps[alike.argmax()])


def are_multiples(steps: np.ndarray, step: float, rounding: float = 0.0) -> bool:
    return bool(np.all(np.abs(steps - step * np.round(steps / step)) <= ROUNDED * step + 1.01 * rounding))


def _unrounded_spacing(times: np.ndarray) -> tuple[float, float] | None:
    """The true spacing of even times that were rounded, such as 0.14, 0.29, 0.43, and the unit of their last decimal.

    Some rows may be absent. It is None for any other times.
    """
    places = next((n for n in range(7) if np.abs(times - np.round(times, n)).max() < 1e-9), 0)
    unit, steps = 10.0**-places, np.diff(times)
    usual = commonest(steps)
    near = steps[np.abs(steps - usual) < 1.01 * unit]
    if not places or near.mean() < 1.8 * unit or np.abs(steps - usual * np.round(steps / usual)).max() < 1e-9:
        return None
    if usual < 10 * unit and np.sum(np.abs(near - usual) > unit / 2) < 2:  # One odd step may well be a true one.
        return None
    counts = np.append(0, np.cumsum(np.round(steps / near.mean()).clip(1)))
    spacing = float(np.polyfit(counts, times - times[0], 1)[0])
    return (spacing, unit) if np.abs(steps - spacing * np.diff(counts)).max() < 1.01 * unit else None


def spacing_of(data: Data) -> Spacing:
    return Spacing(data.times, data.gaps)


def own_clock(data: Data) -> Clock:
    """The clock of a table by itself: days from its first row, or its plain numbers."""
    return Clock("day", data.times[0] if data.dated else None)


def _in_model_unit(length: Any, data: Data, clock: Clock) -> Any:
    """A `length` in a `Spacing`'s unit, which is days for dates, converted to that of `clock`."""
    return clock.days(length) if data.dated else length


def period_starts(data: Data, clock: Clock) -> np.ndarray:
    """The time at which each row's period begins. It ends at the row."""
    times = np.array([clock.time(when) for when in data.times])
    previous = np.append(-np.inf, times[:-1])
    if data.first_days:
        firsts = [data.first_days[when] for when in data.times]
        starts = np.array([clock.time(when) for when in firsts]) - _in_model_unit(
            _one_day(firsts, data.time), data, clock
        )
        return np.where(starts - previous < 1e-6 * (times - starts), previous, starts)
    lengths, joined = spacing_of(data).lengths()
    starts = np.where(joined, previous, times - _in_model_unit(lengths, data, clock))
    if data.exclude and not data.gaps:  # Rows that were left out make no pattern.
        plain = times - _in_model_unit(Spacing(data.times, "skip").lengths()[0], data, clock)
        starts = np.where(joined & (plain > previous) & _is_excluded(plain, data, clock), plain, starts)
    return starts


def _is_excluded(times: np.ndarray, data: Data, clock: Clock) -> np.ndarray:
    excluded = np.array([clock.time(when) for when in data.exclude])
    return np.asarray((np.abs(times[:, None] - excluded) <= tolerance(data, clock)).any(axis=1))


def usual_spacing(data: Data, clock: Clock) -> float:
    return float(_in_model_unit(spacing_of(data).latest, data, clock))


def tolerance(data: Data, clock: Clock) -> float:
    """Two times closer than this are the same row's, and differ only by rounding."""
    spacing = spacing_of(data)
    close = max(ROUNDED * spacing.usual, min(1.5 * spacing.rounding, 0.49 * spacing.usual))
    return float(_in_model_unit(close, data, clock))


def later_rows(data: Data, clock: Clock, end: float) -> np.ndarray:
    """The last row's time, and those of the rows that would follow it up to `end`."""
    spacing, last = spacing_of(data), clock.time(data.times[-1])
    ahead = spacing.later(spacing.times[-1] + (end - last) / _in_model_unit(1.0, data, clock)) - spacing.times[-1]
    times = last + _in_model_unit(ahead, data, clock)
    return np.asarray(times[times <= end + tolerance(data, clock)])


def after_gaps(data: Data, filled: np.ndarray | None = None) -> np.ndarray:
    """The rows whose period begins later than the row before, other than through `exclude`.

    With `filled`, which marks some of the rows, the others count as absent.
    """
    if len(data.times) < 3:
        return np.array([], dtype=int)
    clock, rows = own_clock(data), np.arange(len(data.times)) if filled is None else np.flatnonzero(filled)
    times, starts = np.array([clock.time(when) for when in data.times])[rows], period_starts(data, clock)[rows]
    late = (starts[1:] - times[:-1] > tolerance(data, clock)) & ~_is_excluded(starts[1:], data, clock)
    return np.asarray(rows[1:][late])


def _one_day(firsts: Sequence[Any], name: str) -> int:
    """How far before its first time a period starts: 1 for whole days, as 1 to 7 March is 7 days; 0 for instants."""
    if isinstance(firsts[0], date):
        return int(not any(isinstance(when, datetime) for when in firsts))
    return int(time_unit(name, firsts) == "day" and all(when % 1 == 0 for when in firsts))


def last_days(firsts: Sequence[Any], name: str, gaps: str | None) -> list[Any]:
    """The last day of each period, from the first days in order. `name` is the time column's."""
    if len(firsts) < 2:
        return list(firsts)
    spacing = Spacing(firsts, gaps)
    lengths, joined = spacing.lengths(forward=True)
    ends = np.where(joined, np.append(spacing.times[1:], 0), spacing.times + lengths) - _one_day(firsts, name)
    return [spacing.clock.moment(float(f"{end:.15g}")) for end in ends]


def due_times(rows: Sequence[Any], sample: Sequence[Any], span: tuple[Any, Any], source: str) -> list[Any]:
    """`rows`, and every other time within `span` at which a row is due. The times in `sample` show the spacing."""
    if len(sample) < 2:
        return list(rows)
    spacing = Spacing(sample, "zero")
    first, last = (spacing.clock.time(when) for when in span)
    own, step = np.array([spacing.clock.time(when) for when in rows]), _finest_step(spacing)
    if (last - first) / step > MAX_ROWS:
        raise InputError(
            f"This would give {source} more than {MAX_ROWS:,} rows. Check its times, start and end.", ("gaps",)
        )
    if spacing.months and len(spacing.months[1]) == 1:
        spacing.months = int(np.gcd.reduce(np.diff([12 * t.year + t.month for t in sample]))), spacing.months[1]
    if (due := spacing.due(first, last)) is None:
        before = own[0] - step * np.arange(int((own[0] - first) / step + 0.3), 0, -1)
        counts = np.append(np.round(np.diff(own) / step), int((last - own[-1]) / step + 0.3) + 1)
        due = np.concatenate([before, *(time + step * np.arange(1, n) for time, n in zip(own, counts, strict=True))])
    else:
        edges, at = np.array([-np.inf, *own, np.inf]), np.searchsorted(own, due)
        apart = np.minimum(due - edges[at], edges[at + 1] - due) > np.diff(due).min() / 2
        due = due[apart & (first <= due) & (due <= last)]
    added = (spacing.clock.moment(float(f"{time:.15g}")) for time in due)
    return sorted([*rows, *added], key=spacing.clock.time)


def _finest_step(spacing: Spacing) -> float:
    """The longest step of which all the gaps between rows are multiples, but for a few, as around holidays."""
    steps, usual = spacing.steps, spacing.usual
    if spacing.rounding or (usual >= 7 and np.mean(steps % usual == 0) >= 0.7):
        return usual
    if are_multiples(steps, steps.min()) or np.any(steps % 1):
        return float(steps.min())
    return float(np.gcd.reduce(steps.astype(int)))


def with_zeros(data: Data, times: list[Any]) -> Data:
    """`data` with a row for each of `times`. Those that it lacked hold 0."""
    row_of = {when: row for row, when in enumerate(times)}
    values, present = {name: np.zeros(len(times)) for name in data.values}, [row_of[when] for when in data.rows]
    for name, column in values.items():
        column[present] = data.values[name]
        column.flags.writeable = False
    censored = {name: np.bincount(present, own, len(times)) for name, own in data.censored.items()}
    absent = frozenset(times).difference(data.rows)
    return replace(data, rows=tuple(times), values=values, censored=censored, absent=dict.fromkeys(values, absent))


def with_zeros_only_in(data: Data, counts: Collection[str]) -> Data:
    """`data` with its added zeros in these columns alone. Any other, such as a level, is blank there."""
    own = {matching(name, data.values, data.source, data.aliases) for name in counts} if data.absent else set()
    values = dict(data.values)
    for name in data.absent.keys() & values.keys():
        absent = [when in data.absent[name] for when in data.rows]
        values[name] = np.where(absent, 0 if name in own else np.nan, values[name])
    return replace(data, values=values)
