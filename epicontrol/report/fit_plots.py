"""Figures of a fit: its columns, its rates, its descent, and its forecasts."""

from collections.abc import Collection, Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epicontrol.model.steps import Steps
from epicontrol.model.strata import by_stratum
from epicontrol.model.wording import figure
from epicontrol.problems.description import Rate
from epicontrol.problems.fit import Fit
from epicontrol.problems.results import OURS, FitResult, ForecastResult, model_words
from epicontrol.report.canvas import BLUE, GREEN, GREY, INK, ORANGE, STYLE, VERMILION, Panel, TimeAxis, grid
from epicontrol.report.mode_plots import modes
from epicontrol.report.strata_grid import Group, grouped

FEW = 4
"""With no more panels than this, the rates share a figure with the columns."""
BASELINES = {
    "last_value": (GREY, (0, (1, 1.2))),
    "log_linear_trend": (VERMILION, (0, (4, 2))),
    "held_rates": (ORANGE, (0, (5, 1.5, 1, 1.5))),
}


def fit(result: FitResult) -> Figure:
    panels: list[tuple[str, Panel]] = [(name, partial(_column, result, name)) for name in result.curves]
    if not rates_apart(result):
        panels += _rate_panels(result)
    return _figure(panels, result.problem, 1 if len(panels) <= FEW else 2, result.open)


def rates_apart(result: FitResult) -> bool:
    return len(list(_rate_panels(result))) > max(FEW - len(result.curves), 0)


def rates(result: FitResult) -> Figure:
    panels = list(_rate_panels(result))
    return _figure(panels, result.problem, 1 if len(panels) < 4 else 2 if len(panels) < 9 else 3, result.open)


def workings(result: FitResult) -> Iterator[tuple[str, Figure]]:
    """The figures of the method's own steps, each after what it shows."""
    if "profile" in result.tables:
        yield "The least loss at each value tried", profile(result)
    if "modes" in result.tables:
        yield "Each rate's modes, and the error against their number", modes(result)
    if "loss" in result.tables:
        yield "The loss at each epoch", descent(result)


def descent(result: FitResult) -> Figure:
    curve = result.tables["loss"]
    shown = {"loss": "Loss", "validation_error": "Error on the validation rows (%)"}
    names = [name for name in shown if name in curve]
    with rc_context(STYLE):
        canvas = Figure(figsize=(7.6, 2.8), layout="constrained")
        for name, axes in zip(names, canvas.subplots(1, len(names), squeeze=False)[0], strict=True):
            rows = curve[np.isfinite(curve[name])]
            axes.plot(rows["epoch"], rows[name], color=BLUE, lw=1.2)
            axes.set(title=shown[name], xlabel="Epoch", yscale="log" if (rows[name] > 0).all() else "linear")
            axes.yaxis.set_major_formatter("{x:,.7g}")
            wide = np.ptp(np.log10(np.abs(axes.get_ylim()) + 1e-300)) > 1
            axes.yaxis.set_minor_formatter("" if wide else "{x:,.7g}")
    return canvas


def profile(result: FitResult) -> Figure:
    tried = result.tables["profile"]
    *names, loss = tried.columns
    with rc_context(STYLE):
        canvas = Figure(figsize=(7.6, 2.8), layout="constrained")
        for name, axes in zip(names, canvas.subplots(1, len(names), squeeze=False)[0], strict=True):
            least, best = tried.groupby(name)[loss].min(), result.parameters[name]
            axes.plot(least.index, least, ".-" if len(names) == 1 else ".", color=BLUE, lw=1)
            axes.plot(best, least.min(), "o", color=VERMILION)
            axes.set(title=f"Least loss at each {name}: best at {figure(best)}", xlabel=name)
            for axis, values, scale in (
                (axes.xaxis, least.index, axes.set_xscale),
                (axes.yaxis, least, axes.set_yscale),
            ):
                if values.max() > 30 * values.min() > 0:
                    scale("log")
                axis.set_major_formatter(lambda value, _: figure(value))
                axis.set_minor_formatter("")
    return canvas


def forecast(result: ForecastResult) -> Figure:
    fit = result.problem.fit
    panels: list[tuple[str, Panel]] = [(name, partial(_forecast, result, name)) for name in fit.observed]
    return _figure(panels, fit, 1 if len(panels) < 4 else 2)


def _figure(panels: list[tuple[str, Panel]], problem: Fit, columns: int, left_open: Collection[str] = ()) -> Figure:
    """The panels of one column or rate in several strata go under one heading."""
    families = by_stratum(dict(panels), problem.model.strata)
    if not families:
        return grid([panel for _, panel in panels], problem.clock, columns)
    others, groups = dict(panels), list[Group]()
    for whole, names in families.items():
        own = {label + " (left open)" * (name in left_open): others.pop(name) for label, name in names.items()}
        observed = {label: problem.observed[name] for label, name in names.items() if name in problem.observed}
        values = {each.value.replace(f"[{label}]", "") for label, each in observed.items()}
        groups.append((_title(whole, values.pop() if len(values) == 1 else whole), own))
    return grouped([("", others)] * bool(others) + groups, problem.clock)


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
        label="One step ahead" if result.method == "lasso_basis" else "Fitted model",
    )
    if len(later := result.fitted[result.fitted["time"].between(end, last)]) > 1:
        axes.plot(time(later["time"]), later[name], color=BLUE, lw=1.6, ls=(0, (3, 1.5)), label="Forecast")
    _data(problem, name, (-np.inf, end, last), axes, time)


def _data(
    problem: Fit, name: str, spans: tuple[float, float, float], axes: Axes, time: TimeAxis, per_row: bool = False
) -> None:
    """The rows from the first of `spans` to the last. Those after the middle one are hollow.

    With `per_row`, a count that accumulated over a gap is divided among the rows that it covers.
    """
    clock, (first, end, last) = problem.clock, spans
    times, values = np.array([clock.time(when) for when in problem.data.times]), problem.data.numbers(name)
    if per_row and problem.data.gaps == "accumulate" and problem.observed[name].counts_new:
        bound = problem.bind()
        own = bound.rows_in(problem.data, -np.inf)[name]
        values = values / np.round((own.times - own.since) / bound.spacing).clip(1)
    shown = (times >= first) & (times <= last)
    # Rows that are close together would hide the model's line, so they go behind it.
    colour, size, layer = (INK, 4.5, 3) if shown.sum() < 50 else (GREY, 3.5, 1.8)
    for rows, filled, label in ((shown & (times <= end), True, "Data"), (shown & (times > end), False, "Later data")):
        if rows.any():
            look: dict[str, Any] = {
                "color": colour,
                "mfc": colour if filled else "none",
                "mew": 0.6,
                "ms": size,
                "zorder": layer,
            }
            axes.plot(time(times[rows]), values[rows], "o", label=label, clip_on=False, **look)
    axes.set_title(_title(name, problem.observed[name].value))


def _rate_panels(result: FitResult) -> Iterator[tuple[str, Panel]]:
    if result.rt is not None:
        yield "Rt", partial(_rt, result)
    constants = [name for name in result.parameters if name in result.tables.get("rate_points", ())]
    yield from ((name, partial(_rate, result, name)) for name in [*result.varying, *constants])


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


def _forecast(result: ForecastResult, name: str, axes: Axes, time: TimeAxis) -> None:
    assert result.lines is not None
    problem, lines = result.problem, result.lines[result.lines["target"] == name]
    first, several = lines["origin"].min(), lines["origin"].nunique() > 1
    end = np.inf if several else problem.fit.bind().times[-1]
    _data(problem.fit, name, (first - 2 * problem.horizon, end, lines["time"].max()), axes, time, per_row=True)
    for _, own in lines[lines["model"] == OURS].groupby("origin"):
        marker = "." if len(own) < 6 else ""
        axes.plot(
            time(own["time"]), own["predicted"], color=BLUE, lw=2 - 0.6 * several, marker=marker, label="Forecast"
        )
    top = axes.dataLim.y1
    for model, (colour, dashes) in () if several else BASELINES.items():
        if len(own := lines[lines["model"] == model]):
            axes.plot(time(own["time"]), own["predicted"], color=colour, lw=1.3, ls=dashes, label=model_words(model))
    if axes.dataLim.y1 > 2 * top > 0:
        axes.set_ylim(top=2 * top)
