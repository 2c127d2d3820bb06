"""The observation model of one column: from the value that the model gives to the mean and the weight of each row."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from epicontrol.data.cells import text
from epicontrol.data.spacing import period_starts, usual_spacing
from epicontrol.data.table import Data
from epicontrol.errors import Check, InputError, at_key
from epicontrol.language.clock import WEEKDAYS, Clock
from epicontrol.language.distribution import Distribution
from epicontrol.language.expression.tree import Name
from epicontrol.language.wording import few, figure, listed, percent
from epicontrol.model.equations import Equations
from epicontrol.problems.description import Series
from epicontrol.problems.reporting.anomalies import Trend
from epicontrol.problems.reporting.delay import Delay
from epicontrol.problems.reporting.revisions import completeness
from epicontrol.problems.reporting.weekdays import QUIET, Weekdays

FACTOR = "(factor)"
BEFORE_START = 0.5
"""The doubt about the rate of events before the model's start, as a share of the rate just after."""
FINISHED = 0.05
"""A row that is within this share of its final count can be scored against."""
DISCOUNTED, NEGLIGIBLE = 0.3, 0.01
"""A row whose weight is below the first is named, and below the second is not fitted."""


class Keys(Protocol):
    """What an observation says of its reporting."""

    @property
    def delay(self) -> Distribution | tuple[float, ...] | None: ...
    @property
    def trials(self) -> str | None: ...
    @property
    def weekday(self) -> bool | None: ...
    @property
    def incomplete(self) -> int | tuple[float, ...] | None: ...


@dataclass(frozen=True)
class Reporting:
    """How one column is reported.

    Attributes:
        unfinished: How many of the last rows are far from their final counts.
        completeness: The newest rows' shares of their final counts, newest first.
        set_aside: The rows that are far too low to be finished, with their counts, by their times as written.
        discounted: The same for the rows that are out of line, and count for little.
    """

    clock: Clock
    delay: Delay | None = None
    weekdays: Weekdays | None = None
    unfinished: int = 0
    completeness: tuple[float, ...] = ()
    set_aside: dict[Any, float] = field(default_factory=dict)
    discounted: dict[Any, float] = field(default_factory=dict)

    def reported(self, rows: Series, factors: np.ndarray | float = 1.0) -> Series:
        """`rows` of the model's own value, as they are reported in the end, times any further `factors`."""
        rows = self.delay.applied(rows) if self.delay else rows
        factors = factors * (self.weekdays.on(_days(self.clock, rows.times)) if self.weekdays else 1)
        if np.all(factors == 1):
            return rows
        data = {**rows.data, FACTOR: np.broadcast_to(factors, rows.times.shape)}
        return replace(rows, loss=Name(FACTOR) * rows.loss, data=data)

    def summary(self) -> dict[str, Any]:
        """What result.json holds of it. Without dates, the weekdays are numbered as the days are, modulo 7."""
        names = WEEKDAYS if self.clock.origin else map(str, range(7))
        found = {
            "weekday": dict(zip(names, self.weekdays.latest, strict=True)) if self.weekdays else None,
            "completeness": list(self.completeness),
            "set_aside": list(self.set_aside),
            "discounted": list(self.discounted),
        }
        return {key: own for key, own in found.items() if own}

    def checks(self, name: str) -> Iterator[Check]:
        """What was allowed for, in words."""
        said = []
        if factors := self.summary().get("weekday"):
            low, high = (
                f"{figure(factors[day], 2)} on {'day ' if day.isdigit() else ''}{day}" for day in _extremes(factors)
            )
            said.append(f"Each day of the week has its factor, from {low} to {high}, which Rt does not include.")
        if shares := [percent(share) for share in self.completeness]:
            said.append(f"The newest rows are taken to hold {few(shares, 4)} of their final counts, newest first.")
        if self.discounted:
            cells = few(_cells(dict(reversed(self.discounted.items()))), 4)
            said.append(f"Rows that are out of line, as after a holiday or a backlog, count for little: {cells}.")
        if said:
            yield Check(f"Reporting of {name}", True, " ".join(said))

    def warnings(self, name: str) -> Iterator[str]:
        if self.set_aside:
            rows, them = ("row is", "it") if len(self.set_aside) == 1 else ("rows are", "them")
            yield (
                f"{name} is {listed(_cells(self.set_aside))}, far below the rows before. The newest {rows} taken to "
                f"be unfinished, and set aside. To fit {them} all the same, observe {name} with incomplete = 0."
            )


class Rows(NamedTuple):
    """What multiplies each row's mean, and each row's weight. Either is nan in a row that is not fitted."""

    factors: np.ndarray
    weights: np.ndarray


def learn(
    name: str, keys: Keys, kind: str, data: Data, rows: Series, doubts: np.ndarray, equations: Equations
) -> tuple[Reporting, Rows]:
    """The reporting of the column `name`, of this `kind`, from its `keys` and its own rows.

    `doubts` are standard deviations that the rows have besides their noise, as shares of their values. Anomalies are
    sought in counts of new events, and are discounted only if a rate varies, since that would follow them.
    """
    clock, plain = equations.clock, replace(data, smooth=1)
    spacing = usual_spacing(plain, clock) if len(data.rows) > 1 else rows.times[0] - equations.start
    column = _Counts(plain, name, clock, spacing, kind == "new")
    steady = kind == "new" and not keys.trials  # Whether the counts should follow a smooth trend.
    with at_key("incomplete"):
        shares, unsure = _shares(keys, data, name, clock, spacing)
    with at_key("weekday"):
        weekdays = column.weekdays(keys.weekday if steady else bool(keys.weekday), kind, shares)
    exposure = shares * (weekdays.on(column.days) if weekdays else 1)
    unfinished, weights = np.zeros(len(shares), dtype=bool), np.ones(len(shares))
    if steady and keys.incomplete is None:
        unfinished = column.unfinished(exposure)
    exposure[unfinished] = np.nan
    if steady and equations.varying and data.smooth == 1:
        weights = column.weights(exposure)
        weights[-1] = 1 if keys.incomplete == 0 else weights[-1]
    weights[exposure == 0] = 0
    reporting = Reporting(
        clock,
        unfinished=len(np.trim_zeros(unfinished | ~(np.abs(shares - 1) < FINISHED), "f")),
        weekdays=weekdays if data.smooth == 1 else None,
        completeness=tuple(np.trim_zeros(np.nan_to_num(shares[::-1] - 1), "b") + 1.0) * bool(np.isfinite(shares).all()),
        set_aside=column.cells(unfinished),
        discounted=column.cells((weights < DISCOUNTED) & (exposure > QUIET)),
    )
    factors, unsure, weights = map(data.smoothed, (np.where(unfinished, np.nan, shares), unsure, weights))
    variances = doubts**2 + unsure**2
    if keys.delay:
        with at_key("delay"):
            delay = Delay.of(keys.delay, spacing, equations)
        reporting = replace(reporting, delay=delay)
        if kind == "new":
            covered = delay.covered(rows, data.smoothed(column.counts / exposure.clip(QUIET)))
            factors = factors / np.where(covered > 0.05, covered, np.nan)
            variances += (BEFORE_START * (1 - covered)) ** 2
    if variances.any():
        noise = column.trend(exposure)[1].spread ** 2 + 1 / np.nan_to_num(data.numbers(name) / column.unit).clip(1)
        weights = weights * noise / (noise + variances)
    return reporting, Rows(factors, np.where(weights < NEGLIGIBLE, np.nan, weights))


def _shares(keys: Keys, data: Data, name: str, clock: Clock, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Each row's share of its final count, which is nan if nothing says; and the doubt about it.

    What is stated counts back from the table's newest row, fitted or not. Trials come in as late as their counts do.
    """
    declared, found = keys.incomplete, np.array([np.ones(len(data.rows)), np.zeros(len(data.rows))])
    times = np.array([clock.time(when) for when in data.rows])
    ages = np.arange(len(times))[::-1]
    if data.newest is not None or data.exclude:
        ages = np.round((clock.time(data.rows[-1] if data.newest is None else data.newest) - times) / spacing)
    if isinstance(declared, tuple):
        found[0] = np.append(declared, 1)[ages.astype(int).clip(0, len(declared))]
    elif not keys.trials and len((learnt := np.array(completeness(data, name, clock, spacing))[:, :declared]).T):
        found[:, ::-1][:, : learnt.shape[1]] = learnt
    elif declared:
        found[0, ages < declared] = np.nan
    found[0, found[0] == 0] = np.nan
    if np.isnan(found[0] * data.unsmoothed(name)).all():
        raise InputError(f"This leaves no row of {name} to fit. Lower it, or give the rows' shares as a list.")
    return found[0], found[1]


class _Counts:
    """A column before any smoothing, as counts: one that is not whole is in `unit`s of its least value.

    A censored cell is blank here.
    """

    def __init__(self, data: Data, name: str, clock: Clock, spacing: float, new: bool) -> None:
        self._data, self._values, self._dated = data, data.unsmoothed(name), clock.origin is not None
        self._times = np.array([clock.time(when) for when in data.rows], dtype=float)
        self._lengths = (self._times - period_starts(data, clock)) / spacing if new else np.ones(len(self._times))
        if new and data.gaps == "accumulate":
            filled = np.flatnonzero(~np.isnan(self._values))
            self._lengths[filled[1:]] = np.diff(self._times[filled]) / spacing
        exact = np.nan_to_num(data.half_widths(name)) == 0
        positive = self._values[exact & (self._values > 0)]
        self.unit = positive.min() if np.any(positive % 1) else 1
        self.counts = np.where(exact, self._values / self.unit, np.nan)
        self.days = _days(clock, self._times)
        self._daily = bool(np.isclose(spacing, clock.days(1), rtol=0.01) and np.all(np.diff(self.days) > 0))

    def cells(self, rows: np.ndarray) -> dict[Any, float]:
        times = self._data.as_written(self._data.rows)
        return {times[row]: float(self._values[row]) for row in np.flatnonzero(rows)}

    def trend(self, exposure: np.ndarray) -> tuple[np.ndarray, Trend]:
        """The rows that show the trend, and that."""
        rows = np.flatnonzero((self.counts >= 0) & (exposure > QUIET))
        return rows, Trend(self._times[rows], self.counts[rows], (exposure * self._lengths)[rows], self._daily)

    def weights(self, exposure: np.ndarray) -> np.ndarray:
        rows, trend = self.trend(exposure)
        found = np.ones(len(exposure))
        found[rows] = trend.weights()
        # On a day that is usually all but silent, any count is far more than its factor foresees.
        return np.where(exposure <= QUIET, (exposure / QUIET) ** 2, found)

    def unfinished(self, exposure: np.ndarray) -> np.ndarray:
        rows, trend = self.trend(exposure)
        return np.isin(np.arange(len(exposure)), rows[len(rows) - trend.unfinished() :])

    def weekdays(self, wanted: bool | None, kind: str, shares: np.ndarray) -> Weekdays | None:
        if wanted and not self._daily:
            raise InputError("The rows are not daily, so they show no day of the week. Remove this key.")
        if wanted and kind == "total":
            raise InputError("A running total has no factor for each day. Observe its increases, with new(...).")
        if not (wanted or (wanted is None and self._daily and self._dated)):
            return None
        rates = self.counts / self._lengths / shares
        rough = shares * Weekdays.of(self.days, rates, self._lengths).on(self.days)
        found = Weekdays.of(self.days, rates, self._lengths, np.where(rough > QUIET, self.weights(rough), 1))
        return found if wanted or found.shows else None


def _days(clock: Clock, times: np.ndarray) -> np.ndarray:
    """The number of each time's day. With dates, it is a multiple of 7 on Mondays."""
    return np.floor(times / clock.days(1) + 0.1).astype(int) + (clock.origin.weekday() if clock.origin else 0)


def _extremes(factors: dict[str, float]) -> tuple[str, str]:
    return min(factors, key=factors.__getitem__), max(factors, key=factors.__getitem__)


def _cells(counts: dict[Any, float]) -> Iterator[str]:
    return (f"{figure(count, 7)} for {text(when)}" for when, count in counts.items())
