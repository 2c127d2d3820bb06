"""The forecast from one origin, by the fitted model and by the baselines."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from epicontrol.data.spacing import ROUNDED, later_rows
from epicontrol.data.table import Data
from epicontrol.errors import SolveError
from epicontrol.forecast.baselines import BASELINES
from epicontrol.methods.outlook import Outlook, rate_table
from epicontrol.model.diagnose import run_fault
from epicontrol.problems.bound import BoundFit
from epicontrol.problems.description import Series
from epicontrol.problems.noise import OBSERVED
from epicontrol.problems.results import OURS, WITH_VALIDATION, FitResult
from epicontrol.problems.varying import recent


@dataclass(frozen=True)
class Issued:
    """`lines` holds `origin`, `target`, `horizon`, `time`, `model` and `predicted`. `scored` adds `observed`."""

    lines: pd.DataFrame
    scored: pd.DataFrame
    rates: pd.DataFrame | None


def issue(fit: FitResult, origin: float, horizon: float, truth: Data) -> Issued:
    """`truth` is read only to score against. Raises SolveError where the model cannot be run that far."""
    assert fit.solution
    bound, problem = fit.solution.bound, fit.problem
    clock, close, outlook = problem.clock, ROUNDED * bound.spacing, Outlook(bound)
    grid = later_rows(bound.data, clock, origin + horizon)
    if not (later := grid[1:] > origin + close).any():
        raise SolveError("No row falls within the horizon. Lengthen it.")
    times, since, seen = grid[1:][later], grid[:-1][later], max(origin, clock.time(problem.last_seen))
    wanted = {c.name: Series(c.every_row.loss, times, since if c.kind == "new" else times, {}) for c in bound.columns}
    tests = bound.filled_rows_in(truth, seen, origin + horizon)
    run = outlook.ahead(fit.solution, needed := [*wanted.values(), *tests.values()])
    if fault := run_fault(bound.without_data.structure, run):
        raise SolveError(f"{fault} A shorter horizon may avoid this.")
    histories = {"": bound.data} | (
        {WITH_VALIDATION: problem.data.until(problem.last_seen)} if seen > origin + close else {}
    )
    rivals = {
        name: outlook.run(outlook.origin(fit.solution.run, own), own, needed)
        for name, own in fit.solution.rivals.items()
    }
    frames = []
    for rows in (wanted, tests):
        found = {OURS: outlook.read(run, rows)}
        found |= {name: outlook.read(own, rows) for name, own in rivals.items() if own.finite}
        for suffix, data in histories.items():
            found |= {name + suffix: values for name, values in _baselines(bound, data, rows)}
        frames.append(pd.concat(_frames(found, rows, origin, times + close), ignore_index=True))
    if len(undefined := frames[0][(frames[0]["model"] == OURS) & ~np.isfinite(frames[0]["predicted"])]):
        target, time = undefined.iloc[0][["target", "time"]]
        raise SolveError(f"The expression for {target} is undefined on {clock.label(time)}. Shorten the horizon.")
    rates = rate_table(bound.without_data, run, times) if fit.varying else None
    return Issued(frames[0].drop(columns="observed"), frames[1], rates)


def _baselines(bound: BoundFit, data: Data, rows: Mapping[str, Series]) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
    clock, past = bound.without_data.clock, bound.filled_rows_in(data, -np.inf)
    since = clock.time(data.times[-1]) - recent(clock, bound.spacing) + ROUNDED * bound.spacing

    def length(own: Series) -> np.ndarray:
        """Counts that have accumulated over gaps are compared by the unit of time."""
        spans = own.times - own.since
        return np.where((spans > 0) & (data.gaps == "accumulate"), spans, 1)

    for model, baseline in BASELINES.items():
        yield (
            model,
            {
                name: length(rows[name])
                * baseline(own.times, own.data[OBSERVED] / length(own), rows[name].times, since)
                for name, own in past.items()
            },
        )


def _frames(
    found: Mapping[str, Mapping[str, np.ndarray]], rows: Mapping[str, Series], origin: float, steps: np.ndarray
) -> Iterator[pd.DataFrame]:
    for name, own in rows.items():
        where = {"origin": origin, "target": name, "horizon": np.searchsorted(steps, own.times) + 1, "time": own.times}
        for model, values in found.items():
            observed = own.data.get(OBSERVED, np.nan)
            yield pd.DataFrame({**where, "model": model, "observed": observed, "predicted": values[name]})
