"""A forecast on the page: what was asked, its scores, and fan charts of its intervals against the counts."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from epicontrol.data.table import Data
from epicontrol.forecast.scores import INTERVALS, widest_interval
from epicontrol.forecast.sentences import column_label, first_week, interval_name, rounded, week_totals
from epicontrol.hub.layout import MEMBER, OURS, levels_of, model_words
from epicontrol.problems.results import ForecastResult
from epicontrol.report import tables
from epicontrol.report.figures import BLUE, GREY, ORANGE, VERMILION, Panel, Sheet, TimeAxis
from epicontrol.report.fit import column_title, counts_by_time, draw_counts, errors_table, sheet_by_strata
from epicontrol.report.readings import Section, forecast_lines, middle
from epicontrol.report.tables import KeyFigure, Table, score_figures
from epicontrol.report.units import column_units

ONE_LINE = "It is one line, and does not show its uncertainty."
ABOUT_WIS = (
    "The weighted interval score (WIS) is like an absolute error, in the counts' own units, for the whole spread of a "
    "forecast: less is better. Each ratio is over the forecasts that both made."
)


def forecast_section(result: ForecastResult, published: Mapping[str, float]) -> Section:
    """`published` holds figures by their path in result.json. Those for our errors get a row beside ours."""
    return Section(
        result,
        "The ensemble" if result.members else "The forecast",
        _question(result),
        _fan_sheet(result) if result.ok else None,
        list(_tables(result, published)),
        [*_key_figures(result), *score_figures(result.to_dict())],
    )


def _question(result: ForecastResult) -> str:
    problem, clock = result.problem, result.problem.fit.clock
    times, ahead = problem.origin_times(), clock.length(problem.horizon)
    spread = "Its intervals are for the counts that will be reported." if problem.quantiles else ONE_LINE
    if problem.backtest and times[1:]:
        known = "the rows up to its origin" if problem.fit.data.as_of is None else "the counts as they stood then"
        text = f"A backtest of {ahead} ahead, {clock.spell(times[0], times[-1])}. Each forecast knows only {known}."
    else:
        text = f"A forecast of {ahead} from {clock.label(times[0])}. {spread}"
    if result.wis:
        text += f" {ABOUT_WIS}"
    if result.percentage_errors and not problem.backtest and problem.fit.last_seen != problem.fit.end:
        text += f" Only rows after {clock.label(clock.time(problem.fit.last_seen))} are scored."
    return text


def _key_figures(result: ForecastResult) -> Iterator[KeyFigure]:
    """The first week and then the end of a forecast from one origin, unless it has too many columns."""
    columns = forecast_lines(result) if result.ok else []
    if not 0 < len(columns) <= MOST_KEY_COLUMNS:
        return
    problem, lines = result.problem, pd.concat(own for _, _, own in columns)
    week, when = first_week(problem, lines), problem.fit.clock.label
    totals = week_totals(problem, week)
    for rows in (week, lines) if week["time"].max() < lines["time"].max() or totals else (lines,):
        time, ends = rows["time"].max(), widest_interval(levels_of(rows))
        for name, target, _ in columns:
            if rows is week and name in totals:
                yield KeyFigure(f"{target} in the first week", rounded(totals[name]), f"the total to {when(time)}")
            elif len(row := rows[(rows["target"] == name) & (rows["time"] == time)]):
                note = f"{interval_name(ends)} {' to '.join(rounded(row[end].iloc[0]) for end in ends)}" if ends else ""
                yield KeyFigure(f"{target} on {when(time)}", rounded(middle(row).iloc[0]), note)


def _tables(result: ForecastResult, published: Mapping[str, float]) -> Iterator[Table]:
    ours = "This ensemble" if result.members else model_words(OURS)
    yield from tables.score_tables(result.to_dict(), ours=ours)
    if errors := {
        ours if model == OURS else model_words(model): own for model, own in result.percentage_errors.items()
    }:
        names, prefix = list(result.problem.column_ids()), f"forecast.percentage_errors.{OURS}."
        if theirs := {name: published[prefix + name] for name in names if prefix + name in published}:
            errors["Published"] = theirs
        yield errors_table(result.problem.fit, names, errors)


RIVALS = {
    "last_value": (GREY, (0, (1, 1.2))),
    "log_linear_trend": (VERMILION, (0, (4, 2))),
    "held_rates": (ORANGE, (0, (5, 1.5, 1, 1.5))),
}
MOST_FANS, FEW_ROWS, MOST_KEY_COLUMNS = 12, 6, 3


@dataclass(frozen=True)
class Fan:
    """The fan chart of one column. It holds no more than it draws, so that it is cheap to keep for each group.

    `lines` are every model's forecasts. `counts` are the final ones, by time, and are drawn hollow after `end`.
    `reported` are the values first given, or for one origin those known then, where they differ. Times are on the
    model's clock.
    """

    name: str
    title: str
    unit: str
    lines: pd.DataFrame
    counts: pd.Series
    reported: pd.Series
    end: float

    @classmethod
    def each(cls, result: ForecastResult, most: int | None = None) -> dict[str, Self]:
        """The charts of the first `most` columns, by target."""
        units, targets = column_units(result.problem.fit), list(result.problem.target_names().items())[:most]
        return {target: cls._of(result, name, units[name]) for name, target in targets}

    @classmethod
    def _of(cls, result: ForecastResult, name: str, unit: str) -> Self:
        assert result.lines is not None
        problem, lines = result.problem, result.lines[result.lines["target"] == name]
        fit, first, several = problem.fit, lines["origin"].min(), lines["origin"].nunique() > 1

        def shown(data: Data) -> pd.Series:
            own = counts_by_time(fit, data, name, per_row=True) if name in data.values else pd.Series(dtype=float)
            return own[(own.index >= first - 2 * problem.horizon) & (own.index <= lines["time"].max())].dropna()

        final, known = shown(fit.data.truth), fit.data.known_at(fit.row_time(lines["origin"].max()))
        reported = pd.concat(map(shown, known.versions if several else [known])).groupby(level=0).first()
        revised = ~np.isclose(reported, final.reindex(reported.index)) & (fit.data.as_of is not None)
        revised &= reported.index >= first - problem.horizon if several else True
        end = np.inf if several else fit.clock.time(known.times[-1])
        title = column_title(fit, name, problem.target_names()[name])
        return cls(column_label(fit, problem.target_names()[name]), title, unit, lines, final, reported[revised], end)

    @property
    def ours(self) -> pd.DataFrame:
        return self.lines[self.lines["model"] == OURS]

    def draw(self, axes: Axes, time: TimeAxis) -> None:
        """The forecast from each origin. In a backtest, those that would overlap are drawn as thin medians."""
        origins, filled = self.ours.groupby("origin"), list(self._filled_origins())
        several, banded = len(origins) > 1, bool(levels_of(self.lines))
        for origin, own in origins:
            if origin in filled or not banded:
                _draw_intervals(own, axes, time, outer=not several)
            else:
                axes.plot(time(own["time"]), middle(own), color=BLUE, lw=0.7, alpha=0.5, label="Other origins' medians")
        self._draw_counts(axes, time)
        top = min(self._ceiling(self.ours), 1.4 * axes.dataLim.y1)
        if not several:
            self._draw_rivals(axes, time)
        _limit_height(axes, top)
        axes.set(title=self.title, ylabel=self.unit)

    def draw_ahead(self, horizon: int, axes: Axes, time: TimeAxis) -> None:
        """Every origin's forecast of the row that is `horizon` rows after it."""
        own = self.ours[self.ours["horizon"] == horizon]
        _draw_intervals(own, axes, time, outer=False)
        self._draw_counts(axes, time, reported=False)
        _limit_height(axes, self._ceiling(own))
        axes.set_ylabel(self.unit)
        axes.set_title(f"Each origin's forecast of {'the next row' if horizon == 1 else f'{horizon} rows ahead'}")

    def _draw_rivals(self, axes: Axes, time: TimeAxis) -> None:
        for model, rows in self.lines.groupby("model", sort=False):
            if model in RIVALS:
                colour, dashes = RIVALS[model]
                axes.plot(
                    time(rows["time"]), rows["predicted"], color=colour, lw=1.2, ls=dashes, label=model_words(model)
                )
            elif model.startswith(MEMBER):
                axes.plot(time(rows["time"]), middle(rows), color=ORANGE, lw=1, label="Each member's median")

    def _filled_origins(self) -> Iterator[float]:
        """The origins whose fans can be filled without overlapping, `MOST_FANS` at most."""
        spans = self.ours.groupby("origin")["time"].agg(["min", "max"])
        least, free = (spans["max"].max() - spans["min"].min()) / MOST_FANS, -np.inf
        for origin, first, last in spans.itertuples():
            if first > free:
                yield origin
                free = max(last, first + least) if last > first else first

    def _draw_counts(self, axes: Axes, time: TimeAxis, reported: bool = True) -> None:
        draw_counts(self.counts, self.end, axes, time, layer=3)
        if reported and len(self.reported):
            label = "As first reported" if np.isinf(self.end) else "As known then"
            look: dict[str, Any] = {"color": VERMILION, "ms": 4, "mew": 0.9, "zorder": 2.5, "label": label}
            axes.plot(time(self.reported.index), self.reported, "x", **look)

    def _ceiling(self, own: pd.DataFrame) -> float:
        """The most height to show, lest a wild tail flatten the counts. One origin's median is always in view."""
        counted, median = np.nanmax([0, self.counts.max()]), middle(own).max()
        if np.isinf(self.end):
            return float(2 * counted)
        return float((3 if levels_of(own) else 2) * max(counted, median))


def _fan_sheet(result: ForecastResult) -> Sheet:
    """A backtest of one column also shows its first and last horizons from every origin."""
    fans = Fan.each(result)
    panels: list[tuple[str, Panel]] = [(name, fan.draw) for name, fan in fans.items()]
    fan, *others = fans.values()
    last = fan.ours["horizon"].max()
    if not others and result.problem.quantiles and len(result.origins) >= FEW_ROWS and last > 1:
        panels += [(f"{horizon} ahead", partial(fan.draw_ahead, horizon)) for horizon in (1, last)]
    return sheet_by_strata(panels, result.problem.fit, 1 if len(panels) < 4 else 2)


def _draw_intervals(own: pd.DataFrame, axes: Axes, time: TimeAxis, outer: bool) -> None:
    """The median and the 50% and 95% intervals of forecast rows; with `outer`, their whole range too."""
    times, levels = time(own["time"]), levels_of(own)
    main, inner = widest_interval(levels), INTERVALS["50"]
    strengths = {(min(levels), max(levels)): 0.09} if outer and main else {}
    strengths |= ({main: 0.22} if main else {}) | ({inner: 0.48} if set(inner) <= set(levels) else {})
    for (low, high), strength in strengths.items():
        look: dict[str, Any] = {"color": 1 - strength * (1 - np.array(to_rgb(BLUE))), "zorder": 1.6}
        look["label"] = interval_name((low, high))
        if len(own) > 1:
            axes.fill_between(times, own[low], own[high], lw=0, **look)
        else:
            axes.vlines(times, own[low], own[high], lw=6, **look)
    marker = "." if len(own) < (2 if levels else FEW_ROWS) else ""
    label = "Median" if 0.5 in levels else "Forecast"
    axes.plot(times, middle(own), color=BLUE, lw=1.6, marker=marker, label=label)


def _limit_height(axes: Axes, top: float) -> None:
    if axes.dataLim.y1 > top > 0:
        axes.set_ylim(top=top)
