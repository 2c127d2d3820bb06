"""A figure for each kind of result."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.integrate import trapezoid

from epicontrol.errors import SolveError
from epicontrol.forecast.sentences import rounded
from epicontrol.language.expression.tree import Expr, Name, call
from epicontrol.language.wording import figure, listed
from epicontrol.model.equations import as_declared
from epicontrol.problems.description import Limit
from epicontrol.problems.results import FitResult, ForecastResult, Plan, Result, Simulation
from epicontrol.report import fans, fit_plots, strata_plots
from epicontrol.report.canvas import BLUE, GREEN, GREY, ORANGE, TALL, VERMILION, Panel, TimeAxis, in_unit
from epicontrol.report.drawing import drawn
from epicontrol.report.readings import plan_name, tightest_limits
from epicontrol.report.sheet import Sheet, grid
from epicontrol.report.units import Units, units_of
from epicontrol.simulation.ensemble import Runs
from epicontrol.simulation.run import Run

OPTIMUM: dict[str, Any] = {"color": ORANGE, "lw": 1.4}


def plot(result: Result) -> Figure:
    if not can_plot(result):
        raise SolveError(f"There is nothing to plot. {result.message}")
    return drawn(main(result))


def main(result: Result) -> Sheet:
    """A fit or a forecast against the data, a plan against doing nothing, or a run's compartments."""
    if isinstance(result, FitResult):
        return fit_plots.fit(result)
    if isinstance(result, ForecastResult):
        return fans.forecast(result)
    if isinstance(result, Plan):
        assert result.description
        units = units_of(result)
        panels = [*_stakes(result, units), *_policies(result, units)]
        return grid(panels, result.description.clock, 1 if len(panels) < 4 else 2, _height(result))
    assert isinstance(result, Simulation)
    return compartments(result)


def can_plot(result: Result) -> bool:
    return result.ok if isinstance(result, FitResult | ForecastResult) else getattr(result, "run", None) is not None


def compartments(result: Plan | Simulation) -> Sheet:
    """With strata, their totals."""
    equations, units, panels = as_declared(result.problem.model), units_of(result), list[Panel]()
    for name in result.problem.model.compartments:
        total = call("+", *equations.strata.expand(Name(name)).flat)
        panels.append(in_unit(units.of_compartment(name), partial(_compartment, result, name, total)))
    if isinstance(result, Simulation):
        for name in (name for name, control in result.problem.model.controls.items() if control.law):
            own = equations.strata.expand(Name(name))
            title, mean = name + ", by feedback" + " (mean)" * bool(own.ndim), call("+", *own.flat) / own.size
            panels.append(in_unit(units.of(name), partial(_compartment, result, title, mean)))
    return grid(panels, equations.clock, 2 if len(panels) in (2, 4) else min(3, len(panels)))


def costates(plan: Plan) -> Sheet:
    equations, found = as_declared(plan.problem.model), plan.costates
    unit = units_of(plan).per_head("Objective")
    times, panels = found["time"].to_numpy(), list[Panel]()
    for name in plan.problem.model.compartments:
        rows = found[equations.strata.flat_names(name)].to_numpy().T
        several = partial(strata_plots.over_time, name, plan.problem.model.strata, times, rows)
        panels.append(in_unit(unit, several if len(rows) > 1 else partial(_line, name, times, rows[0])))
    return grid(panels, equations.clock, 2, _height(plan))


def by_stratum(result: Plan | Simulation) -> Sheet:
    """Each compartment that has strata. A map shows shares, since one large stratum would wash out the others."""
    model, run = result.problem.model, result.run
    assert run
    equations = as_declared(model)
    names = [name for name in model.compartments if name not in model.shared]
    values = np.array([[run[own] for own in equations.strata.flat_names(name)] for name in names]).clip(0)
    many = len(model.strata) > len(strata_plots.COLOURS) and len(names) > 1
    values = 100 * values / values.sum(axis=0).clip(1e-300) if many else values
    unit = "% of each stratum" if many else units_of(result).people
    panels = [
        in_unit(unit, partial(strata_plots.over_time, name, model.strata, run.times, rows))
        for name, rows in zip(names, values, strict=True)
    ]
    return grid(panels, equations.clock, min(2, len(panels)), TALL)


def _height(result: Result) -> float:
    return TALL if result.problem.model.strata else 0


def _policies(plan: Plan, units: Units) -> Iterator[Panel]:
    for name in plan.problem.model.controls:
        yield from (in_unit(units.of(name), panel) for panel in _policy_panels(plan, name))


def _policy_panels(plan: Plan, name: str) -> Iterator[Panel]:
    assert plan.run and plan.description
    model, run, control = plan.problem.model, plan.run, plan.problem.model.controls[name]
    rows = np.array([run[own] for own in plan.description.structure.equations.strata.flat_names(name)])
    if not control.per:
        yield partial(_policy, plan, name)
    elif control.per == "stratum":
        yield partial(strata_plots.over_time, f"Policy: {name} in each stratum", model.strata, run.times, rows)
    else:
        rows = rows.reshape(len(model.strata), len(model.strata), -1)
        yield partial(
            strata_plots.over_time, f"Policy: {name}, mean of each row", model.strata, run.times, rows.mean(1)
        )
        mean = trapezoid(rows, run.times) / np.ptp(run.times)
        yield partial(strata_plots.pairs, f"Policy: {name}, mean over time", model.strata, mean)


def _stakes(plan: Plan, units: Units) -> list[Panel]:
    """What the limits over time bear on; failing those, the number infected."""
    assert plan.description
    structure, limits = plan.description.structure, dict[Expr, list[Limit]]()
    for limit in tightest_limits(plan):
        if limit.during and limit.value.names - set(plan.description.ranges):
            limits.setdefault(limit.value, []).append(limit)
    panels = [
        in_unit(units.of_limit(own[0]), partial(_comparison, plan, own[0].subject, value, own))
        for value, own in limits.items()
    ]
    for each in () if panels else structure.populations.values():
        panels.append(
            in_unit(units.people, partial(_comparison, plan, f"Infected: {each.infected_names}", each.infected, []))
        )
    return panels


def _comparison(plan: Plan, title: str, value: Expr, limits: list[Limit], axes: Axes, time: TimeAxis) -> None:
    run, idle = plan.run, plan.idle_run
    assert run
    if idle:
        idle_curve = _mean(idle, plan.idle_runs, value)
        axes.plot(time(idle.times), idle_curve, color=GREY, lw=1.6, ls=(0, (1, 1.2)), label="Doing nothing")
    axes.plot(time(run.times), _mean(run, plan.runs, value), color=BLUE, label=plan_name(plan))
    if (best := plan.optimum) and best.run:
        axes.plot(time(best.run.times), _mean(best.run, best.runs, value), label="The optimum", **OPTIMUM)
    if plan.runs:
        _bands(plan.runs, value, axes, time)
        for limit in limits[:1] if np.ptp(rows := plan.runs.of(value)[plan.runs.cases.possible], axis=0).any() else ():
            worst = rows.min(axis=0) if limit.relation == ">=" else rows.max(axis=0)
            axes.plot(time(run.times), worst, color=BLUE, lw=0.8, label="The worst case")
    for limit in limits:
        at = run.between(*limit.during or (0, 0))
        axes.plot(
            time(run.times[at]), _mean(run, plan.runs, limit.bound)[at], color=VERMILION, lw=1.3, ls="--", label="Limit"
        )
    top = max(np.max(line.get_ydata()) for line in axes.lines[bool(idle) :])
    if idle and idle_curve.max() > 10 * top > 0:  # At full height, the plan would lie flat on the axis.
        axes.set_ylim(top=2.5 * top)
        note = f"Doing nothing\nreaches {rounded(idle_curve.max())}"
        box = {"facecolor": "white", "lw": 0, "pad": 1, "alpha": 0.85}
        axes.text(0.99, 0.97, note, transform=axes.transAxes, ha="right", va="top", size=8.5, bbox=box)
    axes.set_title(title)


def _policy(plan: Plan, name: str, axes: Axes, time: TimeAxis) -> None:
    assert plan.run and plan.description
    times, values, idle = time(plan.run.times), plan.run[name], plan.description.idle[name]
    lower, upper = plan.description.ranges[name]
    changes = np.unique([0, *(np.flatnonzero(np.diff(values)) + 1), len(values) - 1])
    times, values = times[changes], values[changes]
    axes.fill_between(times, idle, values, step="post", color=GREEN, alpha=0.18, lw=0)
    axes.step(times, values, where="post", color=GREEN)
    if (best := plan.optimum) and best.run:
        axes.step(time(best.run.times), best.run[name], where="post", label="The optimum", **OPTIMUM)
    allowed = f"allowed {figure(lower)} to {figure(upper)}"
    if (form := plan.description.forms.get(name)) and 0 < len(form.levels) < 6:
        allowed = listed(map(figure, form.levels), "or")
    axes.set_title(f"Policy: {name} ({'fixed' if name in plan.description.fixed else allowed})")


def _compartment(result: Result, name: str, total: Expr, axes: Axes, time: TimeAxis) -> None:
    if isinstance(result, Plan):
        _comparison(result, name, total, [], axes, time)
    elif isinstance(result, Simulation) and result.run:
        _line(name, result.run.times, result.run.of(total), axes, time)
        if result.runs and total.names & set(result.runs.states):
            axes.lines[0].set_label("Mean")
            _bands(result.runs, total, axes, time)


def _line(title: str, times: np.ndarray, values: np.ndarray, axes: Axes, time: TimeAxis) -> None:
    axes.plot(time(times), values, color=BLUE)
    axes.set_title(title)


def _mean(run: Run, runs: Runs | None, value: Expr) -> np.ndarray:
    return runs.cases.weights @ runs.of(value) if runs else run.of(value)


def _bands(runs: Runs, value: Expr, axes: Axes, time: TimeAxis) -> None:
    at = np.unique(np.linspace(0, len(runs.times) - 1, 400).astype(int))
    lowest, low, high, highest = runs.quantiles(value, (0.025, 0.25, 0.75, 0.975), at).clip(
        min(runs.of(value).min(), 0)
    )
    for lower, upper, alpha, label in ((low, high, 0.28, "50% of cases"), (lowest, highest, 0.14, "95% of cases")):
        axes.fill_between(time(runs.times[at]), lower, upper, color=BLUE, alpha=alpha, lw=0, label=label)
