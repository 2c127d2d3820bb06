"""The times from which a forecast is made, and what is known at each."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date, timedelta
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from epicontrol.data.cells import text
from epicontrol.data.spacing import later_rows, tolerance
from epicontrol.errors import InputError, at_key
from epicontrol.language.clock import WEEKDAYS, Time, locate, moment, moments
from epicontrol.language.declaration import Declaration, Positive, Whole, one_or_more, require_table
from epicontrol.problems.fit import Fit
from epicontrol.problems.problem import require_size
from epicontrol.problems.reporting.revisions import with_recent_revisions

MAX_ORIGINS = 2000


class Origins(Declaration):
    """Evenly spaced origins of a backtest.

    Args:
        start: The first origin.
        end: The last origin. By default the last row but one, or the newest version.
        every: The time between origins. By default there is one at each row, or at each version.
        last: Keeps only the last so many.
    """

    start: Time | None = None
    end: Time | None = None
    every: Positive | None = None
    last: Whole | None = None

    @model_validator(mode="after")
    def _well_posed(self) -> Self:
        if self.last == 0:
            raise InputError("This must be 1 or more.", ("last",))
        return self


Asked = Origins | tuple[float | date, ...] | None


def as_origins(value: Any) -> Asked:
    if value is None or isinstance(value, Origins):
        return value
    if isinstance(value, Mapping):
        return Origins(**require_table(value))
    times = one_or_more(list(value) if isinstance(value, range) or hasattr(value, "to_list") else value)
    if not times:
        raise InputError("Name at least one origin, or leave this key out to forecast from the fit's last row.")
    return tuple(map(moment, times))


def is_backtest(fit: Fit, origins: Asked) -> bool:
    """Whether each origin is fitted afresh, as it always is where the data have versions."""
    return origins is not None or fit.data.as_of is not None


def origin_times(fit: Fit, origins: Asked) -> list[float]:
    """The origins on the model's clock, in order."""
    clock = fit.clock
    if not is_backtest(fit, origins):
        return [clock.time(fit.end)]
    with at_key("origins"):
        given = map(clock.time, origins) if isinstance(origins, tuple) else _spaced_origins(fit, origins or Origins())
        _require_in_range(fit, times := sorted(set(given)))
    return times


def fit_at(fit: Fit, origin: float) -> Fit:
    """The fit that knows only what was known at `origin`. Its validation rows, if any, are moved to end there."""
    clock = fit.clock
    try:
        data, window = fit.data.known_at(fit.row_time(origin)), None
        if fit.validate:
            first, last, end = (clock.time(when) for when in (*fit.validate, data.rows[-1]))
            window = (clock.moment(end - (last - first)), clock.moment(end))
        if len(data.times) < 2:
            raise InputError("Fewer than two rows come before it. Move it later.")
        if not any(own.incomplete for own in fit.observed.values()):  # Later rows then leave its kept answer valid.
            data = data.throughout(lambda version: replace(version, newest=None))
        return fit.replace(data=with_recent_revisions(data), until=data.rows[-1], validate=window)
    except InputError as error:
        known = "up to" if fit.data.as_of is None else "known on"
        raise InputError(f"The rows {known} {clock.label(origin)} cannot be fitted alone: {error}") from None


def clock_lag(fit: Fit, at_origin: Fit) -> float:
    """The time on `fit`'s clock at which that of `at_origin` reads 0. A later version may begin with earlier rows."""
    return fit.clock.time(at_origin.clock.moment(0.0))


def counts_from(at_origin: Fit, origin: float) -> float:
    """The time from which a horizon counts. It and `origin` are on the clock of the fit at that origin.

    With versions, it is that of the last row that was due before the origin, known or not; or of the last known row.
    """
    data, clock = at_origin.data, at_origin.clock
    if data.as_of is None:
        return origin
    due = later_rows(data, clock, origin)
    return float(max([clock.time(data.rows[-1]), *due[due < origin - tolerance(data, clock)]]))


def reference_times(
    fit: Fit, origins: list[float], reference_date: str | float | date | None, horizon: float
) -> dict[float, float]:
    """The reference date of each of the `origins`, on the model's clock. `reference_date` is the forecast's key."""
    if reference_date is None:
        return dict(zip(origins, origins, strict=True))
    with at_key("reference_date"):
        if isinstance(reference_date, str):
            return _next_weekdays(fit, origins, reference_date)
        origin, *others = origins
        if others:
            raise InputError('One date cannot serve several origins. Name a weekday, such as "Saturday".')
        if not origin <= (time := fit.clock.time(reference_date)) <= origin + horizon:
            span = fit.clock.spell(origin, origin + horizon)
            cure = "Correct it, lengthen the horizon, or end the fit earlier with until."
            raise InputError(f"This must fall between the origin and the horizon: {span}. {cure}")
        return {origin: time}


def _next_weekdays(fit: Fit, origins: list[float], weekday: str) -> dict[float, float]:
    """For each origin, the first such `weekday` that is not before it, and is after the last row known then."""
    clock, found = fit.clock, dict[float, float]()
    if clock.origin is None:
        raise InputError("The study has no dates, so it has no weekdays. Give the model a start date.")
    for origin in origins:
        last_row = clock.time(fit.data.known_at(fit.row_time(origin)).rows[-1])
        last_day, origin_day = moments(clock, [last_row, origin]).astype("datetime64[D]").tolist()
        day = max(origin_day, last_day + timedelta(1))
        day += timedelta((WEEKDAYS.index(weekday) - day.weekday()) % 7)
        if clock.time(day) in found.values():
            raise InputError(f"Two origins would share {day}, and a hub takes one forecast. Space them a week apart.")
        found[origin] = clock.time(day)
    return found


def require_truth(fit: Fit) -> None:
    """Refuse a table of final counts that lacks an observed column."""
    if fit.data.final:
        with at_key("data", "truth"):
            for name in fit.observed:
                fit.data.truth.numbers(name)


def _require_in_range(fit: Fit, times: list[float]) -> None:
    data, (first, last) = fit.data, (fit.clock.time(fit.data.rows[row]) for row in (0, -1))
    if data.as_of is None and not first < times[0] <= times[-1] <= last + 1e-9:
        raise InputError(
            f"The rows run from {text(data.rows[0])} to {text(data.rows[-1])}. "
            "Every origin must come after the first, and none after the last."
        )
    if data.as_of is not None and times[-1] > fit.clock.time(data.as_of) + last - first:
        raise InputError(
            f"The newest version is that of {text(data.as_of)}, long before {fit.clock.label(times[-1])}. "
            "Move that origin earlier."
        )


def _candidate_times(fit: Fit) -> tuple[list[float], float, float]:
    """The times of the rows or of the versions, and the first and the last origin by default."""
    data, clock = fit.data, fit.clock
    if data.as_of is None:
        rows = [clock.time(when) for when in data.rows]
        return rows, rows[1], rows[-2]
    versions = data.versions
    times = [clock.time(version.as_of) for version in versions]
    if data.end is None:
        return times, times[0], times[-1]
    # Versions long after `end` would be forecasts from stale rows.
    complete = next(time for time, own in zip(times, versions, strict=True) if own.rows[-1] == data.rows[-1])
    return times, times[0], max(complete, min(clock.time(data.end), times[-1]))


def _spaced_origins(fit: Fit, origins: Origins) -> list[float]:
    clock, (candidates, first, last) = fit.clock, _candidate_times(fit)
    if origins.start is None and origins.last is None and fit.data.as_of is None:
        raise InputError("Say when the origins start; or how many there are, as in last = 4.", ("start",))
    start = first if origins.start is None else clock.time(origins.start)
    end = last if origins.end is None else clock.time(origins.end)
    if end < start:
        cure = "Move end later." if origins.start is None else "Move start earlier."
        raise InputError(f"They would end on {clock.label(end)}, before they start. {cure}")
    if origins.every is None:
        times = ([time for time in candidates if start <= time <= end] or [start])[-(origins.last or 0) :]
        require_size(len(times), MAX_ORIGINS, "fits", "Space the origins with every.")
        return times
    if origins.last and origins.start is None:
        start = end - origins.every * min(origins.last - 1, (end - start) // origins.every)
    require_size(count := (end - start) / origins.every, MAX_ORIGINS, "fits", "Lengthen every.")
    spaced = start + origins.every * np.arange(int(count + 0.1) + 1)
    # Months differ in length, so an origin that falls just off a row or a version is that one.
    nearest = np.array(candidates)[locate(np.array(candidates), spaced)]
    spaced = np.where(np.abs(nearest - spaced) < 0.1 * np.diff(candidates).min(initial=origins.every), nearest, spaced)
    return [float(time) for time in spaced if time <= end + 1e-9 * origins.every][-(origins.last or 0) :]
