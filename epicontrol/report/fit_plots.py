"""Figures of a fit: its columns, its rates and its descent."""

from collections.abc import Collection, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from epicontrol.data.table import Data
from epicontrol.language.expression.tree import stem
from epicontrol.language.steps import Steps
from epicontrol.language.wording import figure
from epicontrol.model.strata import by_stratum
from epicontrol.problems.description import Rate
from epicontrol.problems.fit import Fit
from epicontrol.problems.results import FitResult
from epicontrol.report.canvas import BLUE, GREEN, GREY, INK, TALL, TIMELESS, VERMILION, Panel, TimeAxis, in_unit
from epicontrol.report.mode_plots import modes
from epicontrol.report.sheet import Sheet, by_strata, grid
from epicontrol.report.units import PURE, column_units, fit_units

FEW = 4
"""With no more panels than this, the rates share a figure with the columns."""


def fit(result: FitResult) -> Sheet:
    units = column_units(result.problem)
    panels = [(name, in_unit(units[name], partial(_column, result, name))) for name in result.curves]
    if not rates_apart(result):
        panels += _rate_panels(result)
    return by_column(panels, result.problem, 1 if len(panels) <= FEW else 2, result.open)


def rates_apart(result: FitResult) -> bool:
    return len(list(_rate_panels(result))) > max(FEW - len(result.curves), 0)


def rates(result: FitResult) -> Sheet:
    panels = list(_rate_panels(result))
    return by_column(panels, result.problem, 1 if len(panels) < 4 else 2 if len(panels) < 9 else 3, result.open)


def workings(result: FitResult) -> Iterator[tuple[str, Sheet]]:
    """The figures of the method's own steps, each after what it shows."""
    if "profile" in result.tables:
        yield "The least loss at each value tried", profile(result)
    if "modes" in result.tables:
        yield "Each rate's modes, and the error against their number", modes(result)
    if "loss" in result.tables:
        yield "The loss at each epoch", descent(result)


def descent(result: FitResult) -> Sheet:
    curve = result.tables["loss"]
    shown = {"loss": ("Loss", PURE), "validation_error": ("Error on the validation rows", "%")}
    panels = [
        in_unit(unit, partial(_epochs, title, curve, name)) for name, (title, unit) in shown.items() if name in curve
    ]
    return grid(panels, result.problem.clock, len(panels), TALL)


def _epochs(title: str, curve: pd.DataFrame, name: str, axes: Axes, _: TimeAxis) -> None:
    rows = curve[np.isfinite(curve[name])]
    axes.plot(rows["epoch"], rows[name], color=BLUE, lw=1.2)
    axes.set(title=title, xlabel="Epoch", yscale="log" if (rows[name] > 0).all() else "linear", label=TIMELESS)
    axes.locator_params("x", nbins=4)
    axes.yaxis.set_major_formatter("{x:,.7g}")
    wide = np.ptp(np.log10(np.abs(axes.get_ylim()) + 1e-300)) > 1
    axes.yaxis.set_minor_formatter("" if wide else "{x:,.7g}")


def profile(result: FitResult) -> Sheet:
    panels = [partial(_least, result, name) for name in result.tables["profile"].columns[:-1]]
    return grid(panels, result.problem.clock, min(len(panels), 2), TALL)


def _least(result: FitResult, name: str, axes: Axes, _: TimeAxis) -> None:
    tried, best = result.tables["profile"], result.parameters[name]
    least = tried.groupby(name)[tried.columns[-1]].min()
    axes.plot(least.index, least, ".-" if len(tried.columns) == 2 else ".", color=BLUE, lw=1)
    axes.plot(best, least.min(), "o", color=VERMILION)
    axes.set(title=f"Least loss at each {name}: best at {figure(best)}", xlabel=name, ylabel="Loss", label=TIMELESS)
    axes.locator_params("x", nbins=4)
    for axis, values, scale in ((axes.xaxis, least.index, axes.set_xscale), (axes.yaxis, least, axes.set_yscale)):
        if values.max() > 30 * values.min() > 0:
            scale("log")
        axis.set_major_formatter(lambda value, _: figure(value))
        axis.set_minor_formatter("")


def by_column(panels: list[tuple[str, Panel]], problem: Fit, columns: int, left_open: Collection[str] = ()) -> Sheet:
    """The panels of one column or rate in several strata go under one heading."""
    families = by_stratum(dict(panels), problem.model.strata)
    if not families:
        return grid([panel for _, panel in panels], problem.clock, columns)
    others, groups = dict(panels), dict[str, dict[str, Panel]]()
    for whole, names in families.items():
        own = {label + " (left open)" * (name in left_open): others.pop(name) for label, name in names.items()}
        observed = {label: problem.observed[name] for label, name in names.items() if name in problem.observed}
        values = {each.value.replace(f"[{label}]", "") for label, each in observed.items()}
        groups[_title(whole, values.pop() if len(values) == 1 else whole)] = own
    return by_strata(groups, list(others.values()), problem.clock)


def _title(name: str, value: str) -> str:
    return name if value == name else f"{name}, modelled as {value}"


def _column(result: FitResult, name: str, axes: Axes, time: TimeAxis) -> None:
    times, values = result.curves[name]
    problem, end = result.problem, times[-1]
    last = max(end + (end - times[0]) / 4, problem.clock.time(problem.last_seen))
    axes.plot(
        time(times),
        values,
        color=BLUE,
        lw=1.6,
        label="One step ahead" if result.matched == "steps" else "Fitted model",
    )
    if len(later := result.fitted[result.fitted["time"].between(end, last)]) > 1:
        axes.plot(time(later["time"]), later[name], color=BLUE, lw=1.6, ls=(0, (3, 1.5)), label="Forecast")
    dots(counts(problem, problem.data, name).loc[:last], end, axes, time)
    axes.set_title(column_title(problem, name))


def column_title(problem: Fit, name: str, shown: str = "") -> str:
    return _title(shown or name, problem.observed[name].value)


def counts(problem: Fit, data: Data, name: str, per_row: bool = False) -> pd.Series:
    """A column by time. With `per_row`, a count that accumulated over a gap is shared among the rows that it covers."""
    values = data.numbers(name)
    if per_row and data.gaps == "accumulate" and problem.observed[name].counts_new:
        bound = problem.bind()
        own = bound.rows_in(data, -np.inf)[name]
        values = values / np.round((own.times - own.since) / bound.spacing).clip(1)
    clock = problem.clock
    return pd.Series(values, [clock.time(when) for when in data.times])


def dots(rows: pd.Series, end: float, axes: Axes, time: TimeAxis, layer: float = 1.8) -> None:
    """Those after `end` are hollow. Rows that are close together would hide the model's line, so they go at `layer`."""
    colour, size, layer = (INK, 4.5, 3) if len(rows) < 50 else (GREY, 3.5, layer)
    for own, face, label in ((rows[rows.index <= end], colour, "Data"), (rows[rows.index > end], "none", "Later data")):
        if len(own):
            look: dict[str, Any] = {"color": colour, "mfc": face, "mew": 0.6, "ms": size, "zorder": layer}
            axes.plot(time(own.index), own, "o", label=label, clip_on=False, **look)


def _rate_panels(result: FitResult) -> Iterator[tuple[str, Panel]]:
    if result.rt is not None:
        yield "Rt", in_unit("Cases per case", partial(_rt, result))
    constants = [name for name in result.parameters if name in result.tables.get("rate_points", ())]
    units = fit_units(result.problem)
    yield from (
        (name, in_unit(units.of(stem(name)), partial(_rate, result, name))) for name in [*result.varying, *constants]
    )


def _rt(result: FitResult, axes: Axes, time: TimeAxis) -> None:
    axes.axhline(1, color=GREY, lw=1, ls="--")
    axes.plot(time(result.rates["time"]), result.rates.iloc[:, -1], color=BLUE)
    if axes.dataLim.y1 > (top := 5 * max(result.rates.iloc[:, -1].quantile(0.9), 1)):
        axes.set_ylim(top=top)
    axes.set_title("Rt")


def _rate(result: FitResult, name: str, axes: Axes, time: TimeAxis) -> None:
    assert result.solution
    bound = result.solution.bound
    rate = bound.without_data.rates.get(name) or Rate(bound.times[[0, -1]], (-np.inf, np.inf))
    steps = result.solution.decisions.policy.get(name) or Steps.constant(result.parameters[name])
    axes.plot(time(rate.knots), values := steps.at(rate.knots), color=GREEN)
    if result.members and name in result.varying:
        _futures(result, name, axes, time)
    if (points := result.tables.get("rate_points")) is not None and points[name].notna().any():
        axes.plot(time(points["time"]), points[name], "o", color=GREY, ms=3, zorder=1.8, label="From one step alone")
        # A few wild points would flatten the curve.
        if axes.dataLim.y1 > (top := 2 * max(points[name].quantile(0.95), values.max())) > 0:
            axes.set_ylim(top=top)
    if name in result.bands:
        low, high = ((values + sign * result.bands[name]).clip(*rate.bounds) for sign in (-1, 1))
        axes.fill_between(time(rate.knots), low, high, color=GREEN, alpha=0.18, lw=0, label="95% interval")
        if high.max() > 3 * values.max() > 0:
            axes.set_ylim(top=3 * values.max())
    axes.set_title(f"{name} (left open)" if name in result.open else name)


def _futures(result: FitResult, name: str, axes: Axes, time: TimeAxis) -> None:
    assert result.solution
    times = np.linspace(result.solution.bound.times[-1], result.solution.reach, 100)
    for member in result.solution.members:
        values = member.decisions.policy[name].at(times)
        axes.plot(time(times), values, color=GREEN, lw=0.8, alpha=0.6, label="Each member's future")
