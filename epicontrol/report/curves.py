"""The curves of a result that are drawn beside other scenarios' or groups'."""

from collections.abc import Iterator

import numpy as np

from epicontrol.language.expression.tree import Expr
from epicontrol.problems.results import FitResult, ForecastResult, Plan, Result, Simulation
from epicontrol.report.canvas import TimeAxis
from epicontrol.report.readings import clock_of, forecast_lines, middle, single_limits, structure_of
from epicontrol.report.summary import Curve
from epicontrol.report.units import column_units, units_of

POINTS = 400


def curves_of(result: Result) -> Iterator[tuple[str, Curve]]:
    time = TimeAxis(clock_of(result))
    if isinstance(result, ForecastResult):
        yield from _forecasts(result)
    if isinstance(result, FitResult):
        units = column_units(result.problem)
        for name, (times, values) in result.curves.items():
            rows = result.observed[result.observed["time"] <= times[-1]]
            yield (
                f"Fitted: {name}",
                Curve(time(times), values, units[name], (time(rows["time"]), rows[name].to_numpy())),
            )
    if isinstance(result, Plan | Simulation) and (run := result.run):
        at = np.unique(np.append(np.linspace(0, len(run.times) - 1, POINTS).astype(int), np.flatnonzero(run.side)))
        for title, (value, unit) in _drawn(result).items():
            yield title, Curve(time(run.times[at]), run.of(value)[at], unit)
    if isinstance(result, Plan) and result.description and result.ok:
        edges = np.repeat(time(np.append(result.policy["time"], result.description.end)), 2)[1:-1]
        for name in (name for name, control in result.problem.model.controls.items() if not control.per):
            yield (
                f"Policy: {name}",
                Curve(edges, np.repeat(result.policy[name].to_numpy(), 2), units_of(result).of(name)),
            )


def _drawn(result: Plan | Simulation) -> dict[str, tuple[Expr, str]]:
    """What the limits bear on, and the number infected, each with its unit."""
    structure, kind = structure_of(result), "Simulated: " * isinstance(result, Simulation)
    units, limits = units_of(result), [limit for limit in single_limits(result) if limit.during]
    drawn = {limit.subject: (limit.value, units.of_limit(limit)) for limit in limits}
    for each in (each for each in structure.populations.values() if all(each.infected != own.value for own in limits)):
        drawn[f"{kind or 'Infected: '}{each.infected_names}"] = each.infected, units.people
    return drawn or {kind + name: (structure.total(name), units.people) for name in structure.groups}


def _forecasts(result: ForecastResult) -> Iterator[tuple[str, Curve]]:
    fit, time = result.problem.fit, TimeAxis(clock_of(result))
    times = np.array([fit.clock.time(when) for when in fit.data.times])
    units = column_units(fit)
    for name, target, own in forecast_lines(result):
        near = np.abs(times - own["origin"].iloc[0]) <= result.problem.horizon
        data = time(times[near]), fit.data.numbers(name)[near]
        yield f"Forecast: {target}", Curve(time(own["time"]), middle(own).to_numpy(), units[name], data)
