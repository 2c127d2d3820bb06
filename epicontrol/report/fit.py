"""A fit on the page: what was asked, the estimates and errors, and plots of its columns, its rates and its search."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from epicontrol.data.table import Data
from epicontrol.forecast.sentences import column_label
from epicontrol.inference.outlook import rt_name
from epicontrol.language.clock import Clock
from epicontrol.language.expression.algebra import as_text
from epicontrol.language.expression.evaluate import rewrite
from epicontrol.language.expression.parse import parse
from epicontrol.language.expression.tree import Expr, Number, call, stem
from epicontrol.language.steps import Steps
from epicontrol.language.wording import counted, figure, percent
from epicontrol.model.keys import glossary_of
from epicontrol.model.strata import by_stratum
from epicontrol.problems.description import Rate
from epicontrol.problems.fit import Fit
from epicontrol.problems.results import FitResult
from epicontrol.report.figures import (
    BLUE,
    GREEN,
    GREY,
    INK,
    TALL,
    TIMELESS,
    VERMILION,
    Panel,
    Sheet,
    TimeAxis,
    by_strata,
    in_unit,
    sheet_of,
)
from epicontrol.report.readings import Section, flow_in, name_in, r0_label
from epicontrol.report.tables import NONE, Table, interval_words
from epicontrol.report.units import column_units, fit_units

FEW_PANELS = 4
"""With no more panels than this, the rates share a figure with the columns."""


def fit_section(result: FitResult) -> Section:
    section = Section(result, "The fit", _question(result), plot=None)
    if not result.ok:
        return section
    problem, units, rates = result.problem, column_units(result.problem), list(_rate_panels(result))
    panels = [(name, in_unit(units[name], partial(_draw_column, result, name))) for name in result.curves]
    if len(panels) + len(rates) <= FEW_PANELS:
        panels, rates = panels + rates, []
    rate_columns = 1 if len(rates) < 4 else 2 if len(rates) < 9 else 3
    return replace(
        section,
        plot=sheet_by_strata(panels, problem, 1 if len(panels) <= FEW_PANELS else 2, result.open),
        rates=sheet_by_strata(rates, problem, rate_columns, result.open) if rates else None,
        tables=list(_tables(result)),
        workings=list(_workings(result)),
        validation=_validation_table(result),
        flows=_flows_table(result),
    )


def _question(result: FitResult) -> str:
    problem, by_rates = result.problem, result.matched == "rates"
    data, noises = problem.data, {each.noise.replace("_", " ") for each in problem.observed.values()}
    clock, rows = problem.clock, len(data.until(problem.end).times)
    until = f" up to {clock.label(clock.time(problem.end))}" if rows < len(data.times) else ""
    rows -= int(np.all([np.isnan(data.until(problem.end).numbers(name)) for name in problem.observed], axis=0).sum())
    how = "one step at a time" if result.matched == "steps" else f"with {' and '.join(sorted(noises))} noise"
    text = f"Fitted to {rows:,} rows of {data.source}{until}, {'through their rates' if by_rates else how}."
    if data.dating == "start":
        text += f" A row's {data.time} is the start of its period, and the results date each row by its end."
    elif problem.counts_new:
        text += f" Each count is for the period that ends at its row's {'date' if data.dated else 'time'}."
    if data.gaps == "zero":
        text += " An absent row is a count of 0."
    if lost := data.smooth // 2:
        text += f" Each is a centred mean of {data.smooth}, so they stop {counted(lost, 'row')} short."
    if problem.validate:
        text += f" The rows {clock.spell(*map(clock.time, problem.validate))} choose the settings."
    return text if result.aic is None else f"{text} Its AIC is {result.aic:,.1f}."


def _tables(result: FitResult) -> Iterator[Table]:
    intervals = result.intervals or {}
    rows = [
        [name_in(result, name), figure(value), interval_words(intervals.get(name))]
        for name, value in result.parameters.items()
    ]
    number, ends = (result.rt, result.rt_interval) if result.varying else (result.r0, result.r0_interval)
    if number is not None and "R0" not in result.parameters:
        rows.append(["Rt at the end" if result.varying else r0_label(result), figure(number, 3), interval_words(ends)])
    if rows:
        yield Table(["Parameter", "Estimate", "95% interval"], rows)
    if result.varying:
        labels = {"first": "At the start", "last": "At the end", "smoothness": "Smoothness"}
        labels["degrees_of_freedom"] = "Degrees of freedom"
        keys = [key for key in labels if any(key in own for own in result.varying.values())]
        rows = [
            [name_in(result, name), *(figure(own[key], 3) if key in own else NONE for key in keys), own["future"]]
            for name, own in result.varying.items()
        ]
        yield Table(["Rate", *map(labels.__getitem__, keys), "Future, in a forecast"], rows)
    if sums := [
        [name_in(result, name), _as_sum(own["coefficients"])]
        for name, own in result.varying.items()
        if "coefficients" in own
    ]:
        yield Table(["Rate", "As a sum of its terms"], sums)
    clock = result.problem.clock
    events = {"r0_below_1": "The rates bring R0 below 1", "growth_stops": "The number infected stops growing"}
    if days := [[events[key], clock.label(own["time"])] for key, own in result.turning.items() if own]:
        yield Table(["Turning point, with no new wave in the later fitted rows", "On"], days)
    spans = {"percentage_error": "Fitted rows", "test_percentage_error": "Later rows"}
    errors = {label: {n: own[key] for n, own in result.columns.items() if key in own} for key, label in spans.items()}
    if result.varying or result.problem.states or errors["Later rows"]:
        yield errors_table(
            result.problem, list(result.problem.observed), {label: own for label, own in errors.items() if own}
        )


def _validation_table(result: FitResult) -> Table | None:
    """The error of each setting that was tried: a row for each smoothness or penalty, and a column for each future."""
    rules = list(dict.fromkeys(trial["future"] for trial in result.validation if trial["future"]))
    rows: dict[str, dict[str, float]] = {}
    for trial in result.validation:
        values = trial["smoothness"].values() if "smoothness" in trial else [trial["penalty"]]
        low, high = (figure(end(values), 3) for end in (min, max))
        rows.setdefault(low if low == high else f"{low} to {high}", {})[trial["future"]] = trial["error"]
    cells = [[label, *(_percent(own.get(rule)) for rule in rules)] for label, own in rows.items()]
    return Table(["Smoothness" if result.penalty is None else "Penalty", *rules], cells) if rows else None


def _flows_table(result: FitResult) -> Table | None:
    flows = (result.flows or {}).items()
    rows = [
        [flow_in(result, name), figure(own["value"], 3), interval_words((own["lower"], own["upper"]))]
        for name, own in flows
    ]
    return Table(["Flow", "Total over the fitted time", "95% interval"], rows) if rows else None


def errors_table(problem: Fit, names: list[str], errors: Mapping[str, Mapping[str, float | None]]) -> Table:
    """Percentage `errors`, by row label and then by column name. With strata the table is transposed, to fit."""
    table = Table(["Mean percentage error", *(column_label(problem, name) for name in names)], [])
    for label, by_name in errors.items():
        table.rows.append([label, *(_percent(by_name.get(name)) for name in names)])
    if len(names) > 1:
        table.header.append("Mean")
        for row, by_name in zip(table.rows, errors.values(), strict=True):
            known = [error for error in by_name.values() if error is not None]
            row.append(_percent(sum(known) / len(known) if known else None))
    return table.transposed() if by_stratum(names, problem.model.strata) else table


def _as_sum(coefficients: Mapping[str, float]) -> str:
    """A rate's basis terms with their `coefficients`, as one expression with its numbers rounded."""
    terms = [call("*", float(f"{c:.4g}"), rewrite(parse(term), _rounded)) for term, c in coefficients.items()]
    return as_text(call("+", *terms))


def _rounded(node: Expr) -> Expr | None:
    return Number(float(f"{node.value:.4g}")) if isinstance(node, Number) else None


def _percent(error: float | None) -> str:
    return NONE if error is None else percent(error / 100)


def _workings(result: FitResult) -> Iterator[tuple[str, Sheet]]:
    """The figures of the method's own steps, each with its caption."""
    if "profile" in result.tables:
        yield "The least loss at each value tried", _profile_sheet(result)
    if "modes" in result.tables:
        yield "Each rate's modes, and the error against their number", _modes_sheet(result)
    if "loss" in result.tables:
        yield "The loss at each epoch", _descent_sheet(result)


def _descent_sheet(result: FitResult) -> Sheet:
    curve = result.tables["loss"]
    shown = {"loss": ("Loss", ""), "validation_error": ("Error on the validation rows", "%")}
    panels = [
        in_unit(unit, partial(_draw_epochs, title, curve, name))
        for name, (title, unit) in shown.items()
        if name in curve
    ]
    return sheet_of(panels, result.problem.clock, len(panels), TALL)


def _draw_epochs(title: str, curve: pd.DataFrame, name: str, axes: Axes, _: TimeAxis) -> None:
    rows = curve[np.isfinite(curve[name])]
    axes.plot(rows["epoch"], rows[name], color=BLUE, lw=1.2)
    axes.set(title=title, xlabel="Epoch", yscale="log" if (rows[name] > 0).all() else "linear", label=TIMELESS)
    axes.locator_params("x", nbins=4)
    axes.yaxis.set_major_formatter("{x:,.7g}")
    wide = np.ptp(np.log10(np.abs(axes.get_ylim()) + 1e-300)) > 1
    axes.yaxis.set_minor_formatter("" if wide else "{x:,.7g}")


def _profile_sheet(result: FitResult) -> Sheet:
    panels = [partial(_draw_profile, result, name) for name in result.tables["profile"].columns[:-1]]
    return sheet_of(panels, result.problem.clock, min(len(panels), 2), TALL)


def _draw_profile(result: FitResult, name: str, axes: Axes, _: TimeAxis) -> None:
    tried, best = result.tables["profile"], result.parameters[name]
    least = tried.groupby(name)[tried.columns[-1]].min()
    axes.plot(least.index, least, ".-" if len(tried.columns) == 2 else ".", color=BLUE, lw=1)
    axes.plot(best, least.min(), "o", color=VERMILION)
    shown = name_in(result, name)
    axes.set(title=f"Least loss at each {shown}: best at {figure(best)}", xlabel=shown, ylabel="Loss", label=TIMELESS)
    axes.locator_params("x", nbins=4)
    for axis, values, scale in ((axes.xaxis, least.index, axes.set_xscale), (axes.yaxis, least, axes.set_yscale)):
        if values.max() > 30 * values.min() > 0:
            scale("log")
        axis.set_major_formatter(lambda value, _: figure(value))
        axis.set_minor_formatter("")


def sheet_by_strata(
    panels: list[tuple[str, Panel]], problem: Fit, columns: int, left_open: Collection[str] = ()
) -> Sheet:
    """A sheet of named `panels`, in which those of one column or rate in several strata go under one heading.

    `left_open` are the names that the data do not determine.
    """
    families = by_stratum(dict(panels), problem.model.strata)
    if not families:
        return sheet_of([panel for _, panel in panels], problem.clock, columns)
    others, groups = dict(panels), dict[str, dict[str, Panel]]()
    for family, names in families.items():
        own = {
            f"{label} (left open)" if name in left_open else label: others.pop(name) for label, name in names.items()
        }
        observed = {label: problem.observed[name] for label, name in names.items() if name in problem.observed}
        values = {each.value.replace(f"[{label}]", "") for label, each in observed.items()}
        groups[_title(problem, family, values.pop() if len(values) == 1 else family)] = own
    return by_strata(groups, list(others.values()), problem.clock)


def _title(problem: Fit, name: str, value: str) -> str:
    glossary = glossary_of(problem.model)
    return glossary.name(name) if value == name else f"{name}, modelled as {glossary.formula(value)}"


def _draw_column(result: FitResult, name: str, axes: Axes, time: TimeAxis) -> None:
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
    if (band := result.summary.curves.get(name)) is not None:
        lower, upper = band.clip(min(values.min(), 0))
        rows = time(result.fitted["time"][: len(lower)])
        axes.fill_between(rows, lower, upper, color=BLUE, alpha=0.18, lw=0, label="95% interval")
    if nowcast := result.columns[name].get("nowcast"):
        final = np.append(nowcast, values[::-1][len(nowcast) :][:1])
        axes.plot(time(times[::-1][: len(final)]), final, color=GREEN, lw=1.6, label="Once all is reported")
    if len(later := result.fitted[result.fitted["time"].between(end, last)]) > 1:
        axes.plot(time(later["time"]), later[name], color=BLUE, lw=1.6, ls=(0, (3, 1.5)), label="Forecast")
    draw_counts(counts_by_time(problem, problem.data, name).loc[:last], end, axes, time)
    axes.set_title(column_title(problem, name))


def column_title(problem: Fit, name: str, shown: str = "") -> str:
    return _title(problem, shown or name, problem.observed[name].value)


def counts_by_time(problem: Fit, data: Data, name: str, per_row: bool = False) -> pd.Series:
    """A column by time. With `per_row`, a count that accumulated over a gap is shared among the rows that it covers."""
    values = data.numbers(name)
    if per_row and data.gaps == "accumulate" and problem.observed[name].counts_new:
        bound = problem.bind()
        own = bound.rows_in(data, -np.inf)[name]
        values = values / np.round((own.times - own.since) / bound.spacing).clip(1)
    clock = problem.clock
    return pd.Series(values, [clock.time(when) for when in data.times])


def draw_counts(rows: pd.Series, end: float, axes: Axes, time: TimeAxis, layer: float = 1.8) -> None:
    """Observed `rows`, by time, as dots. Those after `end` are hollow.

    Where there are so many that they would hide the model's line, they are drawn at the z-order `layer`.
    """
    colour, size, layer = (INK, 4.5, 3) if len(rows) < 50 else (GREY, 3.5, layer)
    for own, face, label in ((rows[rows.index <= end], colour, "Data"), (rows[rows.index > end], "none", "Later data")):
        if len(own):
            look: dict[str, Any] = {"color": colour, "mfc": face, "mew": 0.6, "ms": size, "zorder": layer}
            axes.plot(time(own.index), own, "o", label=label, clip_on=False, **look)


def _rate_panels(result: FitResult) -> Iterator[tuple[str, Panel]]:
    if result.rt is not None:
        yield "Rt", in_unit("Cases per case", partial(_draw_rt, result))
    constants = [name for name in result.parameters if name in result.tables.get("rate_points", ())]
    units = fit_units(result.problem)
    yield from (
        (name, in_unit(units.of(stem(name)), partial(_draw_rate, result, name)))
        for name in [*result.varying, *constants]
    )


def _draw_band(result: FitResult, name: str, colour: str, axes: Axes, time: TimeAxis) -> None:
    if (band := result.summary.bands.get(name)) is not None:
        times = time(result.tables["rates"]["time"])
        axes.fill_between(times, band[0], band[1], color=colour, alpha=0.18, lw=0, label="95% interval")


def _draw_rt(result: FitResult, axes: Axes, time: TimeAxis) -> None:
    axes.axhline(1, color=GREY, lw=1, ls="--")
    assert result.solution
    rates, name = result.tables["rates"], rt_name(result.solution.bound.without_data)
    axes.plot(time(rates["time"]), rates[name], color=BLUE)
    _draw_band(result, name, BLUE, axes, time)
    if axes.dataLim.y1 > (top := 5 * max(rates[name].quantile(0.9), 1)):
        axes.set_ylim(top=top)
    axes.set_title("Rt")


def _draw_rate(result: FitResult, name: str, axes: Axes, time: TimeAxis) -> None:
    assert result.solution
    bound = result.solution.bound
    rate = bound.without_data.rates.get(name) or Rate((-np.inf, np.inf), knots=bound.times[[0, -1]])
    steps = result.solution.decisions.policy.get(name) or Steps.constant(result.parameters[name])
    axes.plot(time(rate.knots), values := steps.at(rate.knots), color=GREEN)
    if result.members and name in result.varying:
        _draw_futures(result, name, axes, time)
    if (points := result.tables.get("rate_points")) is not None and points[name].notna().any():
        axes.plot(time(points["time"]), points[name], "o", color=GREY, ms=3, zorder=1.8, label="From one step alone")
        # A few wild points would flatten the curve.
        if axes.dataLim.y1 > (top := 2 * max(points[name].quantile(0.95), values.max())) > 0:
            axes.set_ylim(top=top)
    _draw_band(result, name, GREEN, axes, time)
    if name in result.summary.bands and result.summary.bands[name].max() > 3 * values.max() > 0:
        axes.set_ylim(top=3 * values.max())
    axes.set_title(name_in(result, name) + (" (left open)" if name in result.open else ""))


def _draw_futures(result: FitResult, name: str, axes: Axes, time: TimeAxis) -> None:
    assert result.solution
    times = np.linspace(result.solution.bound.times[-1], result.solution.reach, 100)
    for member in result.solution.members:
        values = member.decisions.policy[name].at(times)
        axes.plot(time(times), values, color=GREEN, lw=0.8, alpha=0.6, label="Each member's future")


MODE_ERRORS = {
    "scenarios": ("On the scenarios", BLUE, "o-"),
    "svd": ("The least possible there", GREY, "--"),
    "data": ("On the data's rates", VERMILION, "s-"),
}


def _modes_sheet(result: FitResult) -> Sheet:
    """A row for each rate. The modes are on the scenarios' clock, which has no dates."""
    shapes, errors = (result.tables[name].groupby("rate", sort=False) for name in ("modes", "mode_errors"))
    panels: list[Panel] = []
    for name, own in shapes:
        shown = name_in(result, name)
        panels += [partial(_draw_modes, shown, own), partial(_draw_mode_errors, shown, errors.get_group(name))]
    return sheet_of(panels, Clock(result.problem.clock.unit), 2, TALL)


def _draw_modes(name: str, shapes: pd.DataFrame, axes: Axes, time: TimeAxis) -> None:
    axes.set_ylabel("Shape, at any scale")
    count = shapes["mode"].max()
    for number, own in shapes.groupby("mode"):
        axes.plot(time(own["time"]), own["value"], lw=1.3, color=colormaps["viridis"](0.9 * (number - 1) / count))
    axes.set_title(f"{counted(count, 'mode')} of {name}, the first darkest")


def _draw_mode_errors(name: str, errors: pd.DataFrame, axes: Axes, time: TimeAxis) -> None:
    for column, (label, colour, line) in MODE_ERRORS.items():
        axes.plot(errors["modes"], 100 * errors[column].clip(lower=1e-6), line, color=colour, lw=1.3, ms=4, label=label)
    axes.set(title=f"Error in {name}", xlabel="Number of modes", ylabel="Relative error", yscale="log", label=TIMELESS)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(lambda value, _: f"{figure(value)}%")
    axes.yaxis.set_minor_formatter("")
