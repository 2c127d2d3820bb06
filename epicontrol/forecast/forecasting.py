"""Solves a Forecast: one origin from the fit as it stands, or a backtest with a piece for each."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from statistics import median_low
from typing import Any, NamedTuple

import numpy as np

from epicontrol import fitting
from epicontrol.data.spacing import later_rows
from epicontrol.data.table import Data
from epicontrol.errors import InputError, SolveError, explained
from epicontrol.forecast.assembly import solved
from epicontrol.forecast.issuing import Issued, issue
from epicontrol.inference.pooling import Borrowed
from epicontrol.language.clock import Clock
from epicontrol.language.wording import few
from epicontrol.problems.fit import Fit
from epicontrol.problems.forecast import Forecast
from epicontrol.problems.origins import clock_lag, counts_from
from epicontrol.problems.results import FitResult, ForecastResult
from epicontrol.solving.method import Settings
from epicontrol.work.jobs import Job, piece

log = logging.getLogger("epicontrol")


A_ROW = 0.9
"""The share of the usual spacing that counts as a row, since months differ in length."""


def late_warnings(fit: Fit, origins: list[float]) -> Iterator[str]:
    """A delay that most versions share is no news. A blank row counts as lacking."""
    if fit.data.as_of is None or not origins:
        return
    clock, known = fit.clock, {origin: fit.data.known_at(fit.row_time(origin)) for origin in origins}
    versions, spacing = known[max(origins)].versions, fit.bind().spacing
    delays = [clock.time(own.as_of) - _last_filled(fit, own) for own in versions]
    usual = median_low(delays) if len(versions) > 1 else min(delays[0], spacing)
    if late := [origin for origin, own in known.items() if origin - _last_filled(fit, own) > usual + A_ROW * spacing]:
        last = clock.label(_last_filled(fit, known[late[0]]))
        yield (
            f"The data known on {few(map(clock.label, late), 3)} lack their newest row: "
            f"{'on the first of these, ' if late[1:] else ''}they end on {last}. The forecast reaches further past "
            "its data than usual. Add the row, if it was reported by then."
        )


def _last_filled(fit: Fit, version: Data) -> float:
    """The time of the last row in which anything is observed."""
    filled = np.zeros(len(version.rows), dtype=bool)
    for name in fit.observed:
        with suppress(InputError):  # An earlier version may have a bad cell.
            filled |= ~np.isnan(version.unsmoothed(name))
    return fit.clock.time(version.rows[np.flatnonzero(filled)[-1] if filled.any() else -1])


def blinded(truth: Data, fit: Fit, end: float) -> Data:
    """1 in each cell that is filled, and in each row that is still to come, until the first row after `end`."""
    clock, rows = fit.clock, truth.times
    if len(rows) < 2:
        return truth
    filled = {name: ~np.isnan(truth.numbers(name)) for name in fit.observed}
    times = np.array([clock.time(when) for when in rows])
    count = max(int((times <= end).sum()), 1, *(int(own.argmax()) for own in filled.values())) + 1
    coming = later_rows(truth, clock, end + 2 * np.diff(times).max())[1:] if count > len(rows) else np.array([])
    rows = [*rows, *map(fit.row_time, coming[: int((coming <= end).sum()) + 1].tolist())]
    rows = rows if len(coming) else rows[:count]
    marks = {name: np.append(np.where(own, 1.0, np.nan), np.ones(len(coming))) for name, own in filled.items()}
    values = {name: own[: len(rows)] for name, own in marks.items()}
    return Data(truth.source, truth.time, tuple(rows), values, truth.gaps, exclude=truth.exclude)


def revealed(issued: Issued, truth: Data, fit: Fit) -> Issued:
    """With the true values in its scored rows, and without those that have none yet."""
    times, scored = [fit.clock.time(when) for when in truth.times], issued.scored
    known = {(name, time): own for name in fit.observed for time, own in zip(times, truth.numbers(name), strict=True)}
    observed = np.array([known.get(cell, np.nan) for cell in zip(scored["target"], scored["time"], strict=True)])
    return replace(issued, scored=scored.assign(observed=observed)[~np.isnan(observed)].reset_index(drop=True))


Adjust = Callable[[FitResult], FitResult]


class _Asked(NamedTuple):
    """What is wanted from one origin's fit, on that fit's own clock."""

    start: float
    horizon: float
    truth: Data
    levels: tuple[float, ...]
    seed: int


def forecast(problem: Forecast, settings: Settings) -> ForecastResult:
    """One that is no backtest. It has the warnings of a fit that the user has not seen."""
    _require_served(problem, settings)
    (origin,) = problem.origin_times()
    log.info("Forecasting from %s", problem.fit.clock.label(origin))
    try:
        fit = problem.result or fitting.fit(problem.fit, settings)
        issued = _issued(fit, _asked(problem, fit.problem, origin, settings))
    except (InputError, SolveError) as error:
        return _result(problem, {origin: error})
    return _result(problem, {origin: issued}, () if problem.result else fit.warnings)


def backtest(
    problem: Forecast, settings: Settings, adjust: Adjust | None = None, borrowed: Mapping[Any, Borrowed] = {}
) -> Job[ForecastResult]:
    """`adjust` changes each origin's fit before it is run on, as a scenario does. `borrowed` is by origin."""
    _require_served(problem, settings)
    origins = problem.origin_times()

    def one(number: int, origin: float) -> Job[Issued | SolveError]:
        log.info("Forecasting from %s (origin %d of %d)", problem.fit.clock.label(origin), number, len(origins))
        try:
            return (yield from _from(problem, origin, settings, adjust, borrowed.get(problem.fit.clock.moment(origin))))
        except Exception as error:
            return explained(error, extended=bool(settings.extend))

    answers = yield (one(*pair) for pair in enumerate(origins, 1))
    return _result(problem, dict(zip(origins, answers, strict=True)))


def _require_served(problem: Forecast, settings: Settings) -> None:
    if settings.method:
        settings.method.require_after(problem.fit, problem)


def _from(
    problem: Forecast, origin: float, settings: Settings, adjust: Adjust | None, borrowed: Borrowed | None
) -> Job[Issued]:
    """Made on the clock of the origin's own fit, and given on the problem's."""
    lag = clock_lag(problem.fit, own := problem.fit_at(origin))
    asked = _asked(problem, own, origin - lag, settings)
    blind = asked._replace(truth=blinded(asked.truth, own, asked.start + asked.horizon))
    made = revealed((yield from piece(_refitted, own, borrowed, settings, adjust, blind)), asked.truth, own)
    lines, scored = (table.assign(origin=origin, time=table["time"] + lag) for table in (made.lines, made.scored))
    return replace(made, lines=lines, scored=scored)


def _asked(problem: Forecast, own: Fit, origin: float, settings: Settings) -> _Asked:
    truth = problem.fit.truth.since(own.data.rows[0])
    return _Asked(counts_from(own, origin), problem.horizon, truth, problem.quantiles, settings.seed)


def _refitted(
    problem: Fit, borrowed: Borrowed | None, settings: Settings, adjust: Adjust | None, asked: _Asked
) -> Issued:
    """The fit's warnings are dropped: a backtest would repeat them many times over.

    If it gives no forecast, that of an earlier origin is run on instead.
    """

    def issued(fit: FitResult) -> Issued:
        return _issued(adjust(fit) if adjust and fit.ok else fit, asked)

    problem = borrowed.applied(problem) if borrowed else problem
    try:
        return issued(fitting.persistent_fit(problem, settings))
    except SolveError:
        for earlier in fitting.earlier_fits(problem, settings):
            with suppress(SolveError):
                return replace(issued(earlier), stale=True)
        raise


def _stale_warnings(issued: Mapping[float, Issued], clock: Clock) -> Iterator[str]:
    if stale := [clock.label(origin) for origin, own in issued.items() if own.stale]:
        yield (
            f"The fit to all the rows known on {few(stale, 3)} gave no forecast. A fit without the newest rows is run "
            "on in its place. Look at those rows."
        )


def _issued(fit: FitResult, asked: _Asked) -> Issued:
    if not fit.ok:
        raise SolveError(f"The fit's status is '{fit.status}'. {fit.message}")
    return issue(fit, *asked)


def _result(
    problem: Forecast, answers: Mapping[float, Issued | Exception], warnings: tuple[str, ...] = ()
) -> ForecastResult:
    clock = problem.fit.clock
    issued = {origin: own for origin, own in answers.items() if isinstance(own, Issued)}
    failed = [origin for origin in answers if origin not in issued]
    reasons = [f"There is no forecast from {clock.label(origin)}. {answers[origin]}" for origin in failed]
    result = ForecastResult(
        problem=problem,
        status="solved" if issued else "failed",
        message="" if issued else reasons[0],
        warnings=(
            *warnings,
            *reasons[not issued :],
            *_stale_warnings(issued, clock),
            *late_warnings(problem.fit, list(issued)),
        ),
        origins=tuple(map(clock.moment, issued)),
        failed_origins=tuple(map(clock.moment, failed)),
    )
    return solved(result, list(issued.values())) if issued else result
