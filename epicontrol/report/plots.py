"""A figure for each kind of result. Colours are Okabe and Ito's, which colour-blind readers can tell apart."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib import dates, rc_context, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from epicontrol.errors import SolveError
from epicontrol.model.clock import SECONDS, Clock, instant
from epicontrol.model.equations import Equations
from epicontrol.model.expression.tree import Expr, Name
from epicontrol.model.wording import figure
from epicontrol.problems.description import Limit
from epicontrol.problems.results import FitResult, Plan, Result, Simulation
from epicontrol.report.content import plan_name

BLUE, VERMILION, GREEN, GREY, INK = "#0072B2", "#D55E00", "#009E73", "#7a7f87", "#1d2329"
STYLE: dict[Any, Any] = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.titlelocation": "left",
    "axes.titlesize": 10.5,
    "axes.titleweight": "bold",
    "grid.color": "#e6e8eb",
    "legend.frameon": False,
    "legend.fontsize": 9,
    "lines.linewidth": 2,
    "text.parse_math": False,  # A '$' in a column's name is text.
    "svg.hashsalt": "epicontrol",
}
MOST_PANELS = 24

Panel = Callable[[Axes, "TimeAxis"], None]


class TimeAxis:
    """Model time on a horizontal axis, as dates where the model has them."""

    def __init__(self, clock: Clock) -> None:
        self.clock = clock

    def __call__(self, times: Any) -> np.ndarray:
        if self.clock.origin is None:
            return np.asarray(times)
        return dates.date2num(instant(self.clock.origin)) + np.asarray(times) * SECONDS[self.clock.unit] / 86_400

    def label(self, axes: Axes, ticks: int) -> None:
        if self.clock.origin is None:
            axes.set_xlabel(f"Time ({self.clock.unit}s)")
            axes.xaxis.set_major_locator(ticker.MaxNLocator(ticks, steps=[1, 2, 5, 10]))
            return
        locator = dates.AutoDateLocator(minticks=2, maxticks=ticks, interval_multiples=False)
        days = np.ptp(axes.get_xlim())
        form = "%Y" if days > 1100 else "%b\n%Y" if days > 130 else "%d %b" if days > 3 else "%H:%M\n%d %b"
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.DateFormatter(form))


def plot(result: Result) -> Figure:
    """The main figure: a fit against its data, a plan against doing nothing, or a run's compartments."""
    if not can_plot(result):
        raise SolveError(f"There is nothing to plot. {result.message}")
    if isinstance(result, FitResult):
        panels: list[Panel] = [partial(_fitted, result, name) for name in result.curves]
        return _figure(panels, Equations(result.model).clock, columns=1)
    if isinstance(result, Plan):
        assert result.description
        controls = [partial(_policy, result, name) for name in result.description.controls]
        panels = [*_stakes(result), *controls]
        return _figure(panels, result.description.clock, columns=1 if len(panels) < 4 else 2)
    return compartments(result)


def can_plot(result: Result) -> bool:
    return bool(result.curves) if isinstance(result, FitResult) else getattr(result, "run", None) is not None


def compartments(result: Result) -> Figure:
    model = result.problem.model
    names = list(model.compartments)
    return _figure(
        [partial(_compartment, result, name) for name in names],
        Equations(model).clock,
        2 if len(names) in (2, 4) else min(3, len(names)),
    )


def _figure(panels: Sequence[Panel], clock: Clock, columns: int) -> Figure:
    shown, time = panels[:MOST_PANELS], TimeAxis(clock)
    rows = math.ceil(len(shown) / columns)
    with rc_context(STYLE):
        height = 3.3 if len(shown) == 1 else 2.5 if columns == 1 else 2.0
        canvas = Figure(figsize=(7.6, 0.35 + height * rows), layout=ConstrainedLayoutEngine(hspace=0.08))
        legend: dict[str, Any] = {}
        for number, panel in enumerate(shown, 1):
            axes = canvas.add_subplot(rows, columns, number)
            panel(axes, time)
            axes.margins(x=0.01)
            axes.update_datalim([(axes.dataLim.x0, 0)])
            axes.autoscale_view()
            axes.set_ylim(bottom=0 if axes.dataLim.y0 > -1e-4 * axes.dataLim.y1 else None)
            axes.yaxis.set_major_formatter(lambda value, _: _tick(value))
            time.label(axes, ticks={1: 9, 2: 5, 3: 4}[columns])
            handles, labels = axes.get_legend_handles_labels()
            legend |= dict(zip(labels, handles, strict=True))
        if legend:
            canvas.legend(legend.values(), legend.keys(), loc="outside upper right", ncols=len(legend))
        if len(panels) > len(shown):
            canvas.supxlabel(f"The first {len(shown)} of {len(panels)} are shown.", fontsize=9)
    return canvas


def _tick(value: float) -> str:
    for size, suffix in ((1e9, " billion"), (1e6, " million")):
        if abs(value) >= size:
            return f"{value / size:.4g}{suffix}"
    return figure(value)


def _fitted(result: FitResult, name: str, axes: Axes, time: TimeAxis) -> None:
    observed = result.observed
    axes.plot(time(result.curves[name][0]), result.curves[name][1], color=BLUE, label="Fitted model")
    size = 5 if len(observed) < 80 else 2.5
    axes.plot(time(observed["time"]), observed[name], "o", color=INK, ms=size, label="Data", clip_on=False)
    value = result.problem.observe[name].value
    axes.set_title(name if value == name else f"{name}, modelled as {value}")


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
