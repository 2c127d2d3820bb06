"""A figure for each kind of result."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epicontrol.errors import SolveError
from epicontrol.model.equations import Equations
from epicontrol.model.expression.tree import Expr, Name
from epicontrol.model.wording import figure
from epicontrol.problems.description import Limit
from epicontrol.problems.results import FitResult, ForecastResult, Plan, Result, Simulation
from epicontrol.report import fit_plots
from epicontrol.report.canvas import BLUE, GREEN, GREY, VERMILION, Panel, TimeAxis, grid
from epicontrol.report.content import plan_name


def plot(result: Result) -> Figure:
    """The main figure: a fit or a forecast against the data, a plan against doing nothing, or a run's compartments."""
    if not can_plot(result):
        raise SolveError(f"There is nothing to plot. {result.message}")
    if isinstance(result, FitResult):
        return fit_plots.fit(result)
    if isinstance(result, ForecastResult):
        return fit_plots.forecast(result)
    if isinstance(result, Plan):
        assert result.description
        controls = [partial(_policy, result, name) for name in result.description.controls]
        panels: list[Panel] = [*_stakes(result), *controls]
        return grid(panels, result.description.clock, columns=1 if len(panels) < 4 else 2)
    return compartments(result)


def can_plot(result: Result) -> bool:
    return result.ok if isinstance(result, FitResult | ForecastResult) else getattr(result, "run", None) is not None


def compartments(result: Result) -> Figure:
    model = result.problem.model
    names = list(model.compartments)
    return grid(
        [partial(_compartment, result, name) for name in names],
        Equations(model).clock,
        2 if len(names) in (2, 4) else min(3, len(names)),
    )


def _stakes(plan: Plan) -> list[Panel]:
    """What the limits over time bear on; failing those, the number infected."""
    assert plan.description
    structure, limits = plan.description.structure, dict[Expr, list[Limit]]()
    for limit in plan.description.limits:
        if limit.stated and limit.during and limit.value.names - set(plan.description.controls):
            limits.setdefault(limit.value, []).append(limit)
    panels: list[Panel] = [partial(_comparison, plan, own[0].subject, value, own) for value, own in limits.items()]
    for each in () if panels else structure.populations.values():
        panels.append(partial(_comparison, plan, f"Infected: {each.infected_names}", each.infected, []))
    return panels


def _comparison(plan: Plan, title: str, value: Expr, limits: list[Limit], axes: Axes, time: TimeAxis) -> None:
    run, idle = plan.run, plan.idle_run
    assert run
    if idle:
        axes.plot(time(idle.times), idle.of(value), color=GREY, lw=1.6, ls=(0, (1, 1.2)), label="Doing nothing")
    axes.plot(time(run.times), run.of(value), color=BLUE, label=plan_name(plan))
    for limit in limits:
        at = run.between(*limit.during or (0, 0))
        axes.plot(time(run.times[at]), run.of(limit.bound)[at], color=VERMILION, lw=1.3, ls="--", label="Limit")
    top = max(np.max(line.get_ydata()) for line in axes.lines[bool(idle) :])
    if idle and idle.of(value).max() > 10 * top > 0:  # At full height, the plan would lie flat on the axis.
        axes.set_ylim(top=2.5 * top)
        note = f"Doing nothing goes on up to {figure(idle.of(value).max(), 3)}"
        axes.text(0.99, 0.97, note, transform=axes.transAxes, ha="right", va="top", size=8.5, backgroundcolor="white")
    axes.set_title(title)


def _policy(plan: Plan, name: str, axes: Axes, time: TimeAxis) -> None:
    assert plan.run and plan.description
    times, values, idle = time(plan.run.times), plan.run[name], plan.description.system.inputs[name].values[0]
    lower, upper = plan.description.controls[name]
    axes.fill_between(times, idle, values, step="post", color=GREEN, alpha=0.18, lw=0)
    axes.step(times, values, where="post", color=GREEN)
    axes.set_title(f"Policy: {name} (allowed {figure(lower)} to {figure(upper)})")


def _compartment(result: Result, name: str, axes: Axes, time: TimeAxis) -> None:
    if isinstance(result, Plan):
        _comparison(result, name, Name(name), [], axes, time)
    elif isinstance(result, Simulation) and result.run:
        axes.plot(time(result.run.times), result.run[name], color=BLUE)
        axes.set_title(name)
