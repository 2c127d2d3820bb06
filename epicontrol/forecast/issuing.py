"""The forecast from one origin, by the fitted model and by the baselines."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
import pandas as pd

from epicontrol.data.spacing import ALIKE, later_rows
from epicontrol.data.table import Data
from epicontrol.errors import SolveError
from epicontrol.forecast.quantiles import quantiles
from epicontrol.hub.layout import OURS, WITH_VALIDATION
from epicontrol.inference.outlook import Outlook, rate_table
from epicontrol.language.clock import Clock, locate
from epicontrol.problems.bound import BoundFit, Fitted
from epicontrol.problems.description import Series
from epicontrol.problems.noise import OBSERVED
from epicontrol.problems.results import FitResult
from epicontrol.problems.varying import recent
from epicontrol.simulation.faults import run_fault

WALKS = 2000

Baseline = Callable[[np.ndarray, np.ndarray, np.ndarray, float], np.ndarray]
"""From a column's times and values, the times ahead, and the start of the recent past."""


def last_value(times: np.ndarray, values: np.ndarray, ahead: np.ndarray, since: float) -> np.ndarray:
    return np.full(len(ahead), values[-1])


def log_linear_trend(times: np.ndarray, values: np.ndarray, ahead: np.ndarray, since: float) -> np.ndarray:
    """A straight line through the logarithms of the rows after `since`, or of the last two.

    Where one is 0 or less, all are first raised so that it equals the smallest size in the column.
    """
    count = max(int((times > since).sum()), 2)
    t, y = times[-count:] - times[-1], values[-count:]
    if np.ptp(y) == 0:
        return last_value(times, values, ahead, since)
    shift = 0 if y.min() > 0 else np.abs(values[values != 0]).min() - y.min()
    line = np.polyval(np.polyfit(t, np.log(y + shift), 1), ahead - times[-1])
    return np.asarray(np.maximum(np.exp(line.clip(max=600)) - shift, min(y.min(), 0)))


BASELINES: dict[str, Baseline] = {"last_value": last_value, "log_linear_trend": log_linear_trend}


def random_walk(times: np.ndarray, values: np.ndarray, ahead: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """The quantiles of `last_value`, a row for each level. As in FluSight's baseline, each later row adds one of the
    column's own changes, up or down alike."""
    if len(times) < 2:
        return np.full((len(levels), len(ahead)), values[-1])
    rows = np.round((ahead - times[-1]) / np.median(np.diff(times))).clip(1).astype(int)
    random, walks, found = np.random.default_rng(0), np.zeros(WALKS), [np.zeros(len(levels))]
    changes = np.quantile([np.diff(values), -np.diff(values)], np.linspace(0, 1, WALKS))
    for _ in range(rows.max(initial=0)):
        walks += random.permutation(changes)
        found.append(np.quantile([walks, -walks], levels))
    return np.asarray((values[-1] + np.array(found)[rows].T).clip(min(values[-1], 0)))


Found = Mapping[str, np.ndarray]
"""For each column, a value in each row; or with quantiles, first that and then one for each level."""


@dataclass(frozen=True)
class Issued:
    """`lines` holds `origin`, `target`, `horizon`, `time`, `model` and `predicted`. `scored` adds `observed`.

    Both end with a column for each level, named by that number, which is nan for a model that has no quantiles.
    """

    lines: pd.DataFrame
    scored: pd.DataFrame
    rates: pd.DataFrame | None
    stale: bool = False
    """Whether it goes on from a fit that lacks the newest rows."""


def issue(fit: FitResult, origin: float, horizon: float, truth: Data, levels: Sequence[float], seed: int) -> Issued:
    """`truth` is read only to score against. Raises SolveError where the model cannot be run that far."""
    assert fit.solution
    fitted, problem, bound = fit.solution, fit.problem, fit.solution.bound
    close, outlook = bound.tolerance, Outlook(bound)
    times, wanted = _rows_ahead(bound, origin, horizon)
    seen = max(origin, problem.clock.time(problem.last_seen))
    tests = bound.filled_rows_in(truth, seen, origin + horizon)
    needed = [*wanted.values(), *tests.values()]
    run = outlook.ahead(fitted, needed)
    if fault := run_fault(bound.without_data.structure, run):
        raise SolveError(f"{fault} A shorter horizon may avoid this.")
    ours = [outlook.read(run, rows) for rows in (wanted, tests)]
    _require_defined(ours[0], times, problem.clock)
    if levels:
        ours = _with_quantiles(fitted, (wanted, tests), ours, levels, seed)
    rivals = {name: outlook.run(outlook.origin(fitted.run, own), own, needed) for name, own in fitted.rivals.items()}
    histories = {"": problem.data.until(problem.row_time(origin + close))}
    if seen > origin + close:
        histories[WITH_VALIDATION] = problem.data.until(problem.last_seen)

    def of_every_model(rows: Mapping[str, Series], values: Found) -> pd.DataFrame:
        found = {OURS: values} | {name: outlook.read(own, rows) for name, own in rivals.items() if own.finite}
        for suffix, data in histories.items():
            found |= {name + suffix: own for name, own in _baselines(bound, data, rows, levels)}
        return pd.concat(_frames(found, rows, origin, times + close, levels), ignore_index=True)

    rates = rate_table(bound.without_data, run, times) if fit.varying else None
    return Issued(of_every_model(wanted, ours[0]).drop(columns="observed"), of_every_model(tests, ours[1]), rates)


def _rows_ahead(bound: BoundFit, origin: float, horizon: float) -> tuple[np.ndarray, dict[str, Series]]:
    """The times that are forecast, and how each column is read at them."""
    grid = later_rows(bound.data, bound.without_data.clock, origin + horizon)
    if not (later := grid[1:] > origin + bound.tolerance).any():
        raise SolveError("No row falls within the horizon. Lengthen it.")
    times, since = grid[1:][later], grid[:-1][later]
    return times, {column.name: column.rows(times, since) for column in bound.columns}


def _require_defined(lines: Found, times: np.ndarray, clock: Clock) -> None:
    for name, line in lines.items():
        if len(bad := times[~np.isfinite(line)]):
            raise SolveError(f"The expression for {name} is undefined on {clock.label(bad[0])}. Shorten the horizon.")


def _with_quantiles(
    fitted: Fitted, rows: Sequence[Mapping[str, Series]], values: Sequence[Found], levels: Sequence[float], seed: int
) -> list[dict[str, np.ndarray]]:
    """A row that is both forecast and scored has the same quantiles, and no scored row can change a forecast's."""
    (wanted, tests), close = rows, fitted.bound.tolerance
    forecast = quantiles(fitted, wanted, values[0], levels, seed)
    places = {name: locate(wanted[name].times, own.times) for name, own in tests.items()}
    scored = {name: forecast[name][:, at] for name, at in places.items()}
    apart = {
        name: np.abs([own.times - wanted[name].times[at], own.since - wanted[name].since[at]]).max(axis=0) > close
        for (name, own), at in zip(tests.items(), places.values(), strict=True)
    }
    if any(own.any() for own in apart.values()):
        for name, own in quantiles(fitted, tests, values[1], levels, seed).items():
            scored[name] = np.where(apart[name], own, scored[name])
    return [
        {n: np.vstack([each[n], own[n]]) for n in each} for each, own in zip(values, (forecast, scored), strict=True)
    ]


def _baselines(
    bound: BoundFit, data: Data, rows: Mapping[str, Series], levels: Sequence[float]
) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
    clock, past = bound.without_data.clock, bound.filled_rows_in(data, -np.inf)
    since = clock.time(data.times[-1]) - recent(clock, bound.spacing) + bound.tolerance

    periods = [own.times - own.since for own in past.values()]
    uneven = data.gaps == "accumulate" or any(np.ptp(own) > ALIKE * own.max() for own in periods)

    def length(own: Series) -> np.ndarray:
        """Counts over periods of unlike length are compared by the unit of time."""
        spans = own.times - own.since
        return np.where((spans > 0) & uneven, spans, 1)

    for model, baseline in BASELINES.items():
        found = {}
        for name, own in past.items():
            known = own.times, own.data[OBSERVED] / length(own), rows[name].times
            spread = random_walk(*known, levels) if levels and baseline is last_value else ()
            found[name] = length(rows[name]) * np.vstack([baseline(*known, since), *spread])
        yield model, found


def _frames(
    found: Mapping[str, Found], rows: Mapping[str, Series], origin: float, steps: np.ndarray, levels: Sequence[float]
) -> Iterator[pd.DataFrame]:
    for name, own in rows.items():
        where = {"origin": origin, "target": name, "horizon": np.searchsorted(steps, own.times) + 1, "time": own.times}
        for model, values in found.items():
            given = zip_longest(["predicted", *levels], np.atleast_2d(values[name]), fillvalue=np.nan)
            yield pd.DataFrame({**where, "model": model, "observed": own.data.get(OBSERVED, np.nan)} | dict(given))
