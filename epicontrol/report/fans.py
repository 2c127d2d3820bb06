"""Fan charts: a forecast's intervals against the counts."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from epicontrol.data.table import Data
from epicontrol.forecast.scores import INTERVALS, widest_interval
from epicontrol.forecast.sentences import interval_name
from epicontrol.hub.layout import MEMBER, OURS, levels_of, model_words
from epicontrol.problems.results import ForecastResult
from epicontrol.report.canvas import BLUE, GREY, ORANGE, VERMILION, Panel, TimeAxis
from epicontrol.report.fit_plots import by_column, column_title, counts, dots
from epicontrol.report.readings import middle
from epicontrol.report.sheet import Sheet
from epicontrol.report.units import column_units

RIVALS = {
    "last_value": (GREY, (0, (1, 1.2))),
    "log_linear_trend": (VERMILION, (0, (4, 2))),
    "held_rates": (ORANGE, (0, (5, 1.5, 1, 1.5))),
}
MOST_FANS, FEW_ROWS = 12, 6


@dataclass(frozen=True)
class Fan:
    """All that one column's chart needs, and no more, so that it is cheap to keep. Times are on the model's clock.

    `counts` are the final ones, by time, and hollow after `end`. `reported` are the values that were first given, or
    for one origin known then, where those differ.
    """

    title: str
    unit: str
    lines: pd.DataFrame
    counts: pd.Series
    reported: pd.Series
    end: float

    @classmethod
    def each(cls, result: ForecastResult, most: int | None = None) -> dict[str, Self]:
        """By target."""
        units, targets = column_units(result.problem.fit), list(result.problem.target_names().items())[:most]
        return {target: cls._of(result, name, units[name]) for name, target in targets}

    @classmethod
    def _of(cls, result: ForecastResult, name: str, unit: str) -> Self:
        assert result.lines is not None
        problem, lines = result.problem, result.lines[result.lines["target"] == name]
        fit, first, several = problem.fit, lines["origin"].min(), lines["origin"].nunique() > 1

        def shown(data: Data) -> pd.Series:
            own = counts(fit, data, name, per_row=True) if name in data.values else pd.Series(dtype=float)
            return own[(own.index >= first - 2 * problem.horizon) & (own.index <= lines["time"].max())].dropna()

        final, known = shown(fit.data.truth), fit.data.known_at(fit.row_time(lines["origin"].max()))
        reported = pd.concat(map(shown, known.versions if several else [known])).groupby(level=0).first()
        revised = ~np.isclose(reported, final.reindex(reported.index)) & (fit.data.as_of is not None)
        revised &= reported.index >= first - problem.horizon if several else True
        end = np.inf if several else fit.clock.time(known.times[-1])
        title = column_title(fit, name, problem.target_names()[name])
        return cls(title, unit, lines, final, reported[revised], end)

    @property
    def ours(self) -> pd.DataFrame:
        return self.lines[self.lines["model"] == OURS]

    def draw(self, axes: Axes, time: TimeAxis) -> None:
        """Of a backtest's fans, only those are filled that do not overlap."""
        origins, filled = self.ours.groupby("origin"), list(self._apart())
        several, banded = len(origins) > 1, bool(levels_of(self.lines))
        for origin, own in origins:
            if origin in filled or not banded:
                _bands(own, axes, time, outer=not several)
            else:
                axes.plot(time(own["time"]), middle(own), color=BLUE, lw=0.7, alpha=0.5, label="Other origins' medians")
        self._counts(axes, time)
        top = min(self._top(self.ours), 1.4 * axes.dataLim.y1)
        for model, own in () if several else self.lines.groupby("model", sort=False):
            if model in RIVALS:
                colour, dashes = RIVALS[model]
                axes.plot(
                    time(own["time"]), own["predicted"], color=colour, lw=1.2, ls=dashes, label=model_words(model)
                )
            elif model.startswith(MEMBER):
                axes.plot(time(own["time"]), middle(own), color=ORANGE, lw=1, label="Each member's median")
        _cut(axes, top)
        axes.set(title=self.title, ylabel=self.unit)

    def draw_ahead(self, horizon: int, axes: Axes, time: TimeAxis) -> None:
        """Every origin's forecast of the row that is so many after it."""
        own = self.ours[self.ours["horizon"] == horizon]
        _bands(own, axes, time, outer=False)
        self._counts(axes, time, reported=False)
        _cut(axes, self._top(own))
        axes.set_ylabel(self.unit)
        axes.set_title(f"Each origin's forecast of {'the next row' if horizon == 1 else f'{horizon} rows ahead'}")

    def _apart(self) -> Iterator[float]:
        spans = self.ours.groupby("origin")["time"].agg(["min", "max"])
        least, free = (spans["max"].max() - spans["min"].min()) / MOST_FANS, -np.inf
        for origin, first, last in spans.itertuples():
            if first > free:
                yield origin
                free = max(last, first + least) if last > first else first

    def _counts(self, axes: Axes, time: TimeAxis, reported: bool = True) -> None:
        dots(self.counts, self.end, axes, time, layer=3)
        if reported and len(self.reported):
            label = "As first reported" if np.isinf(self.end) else "As known then"
            look: dict[str, Any] = {"color": VERMILION, "ms": 4, "mew": 0.9, "zorder": 2.5, "label": label}
            axes.plot(time(self.reported.index), self.reported, "x", **look)

    def _top(self, own: pd.DataFrame) -> float:
        """A wild tail or baseline would flatten the counts. The median of one origin is always in view."""
        counted, median = np.nanmax([0, self.counts.max()]), middle(own).max()
        if np.isinf(self.end):
            return float(2 * counted)
        return float((3 if levels_of(own) else 2) * max(counted, median))


def forecast(result: ForecastResult) -> Sheet:
    """A backtest of one column also shows its first and last horizons from every origin."""
    fans = Fan.each(result)
    panels: list[tuple[str, Panel]] = [(name, fan.draw) for name, fan in fans.items()]
    fan, *others = fans.values()
    if (
        not others
        and result.problem.quantiles
        and len(result.origins) >= FEW_ROWS
        and (last := fan.ours["horizon"].max()) > 1
    ):
        panels += [(f"{horizon} ahead", partial(fan.draw_ahead, horizon)) for horizon in (1, last)]
    return by_column(panels, result.problem.fit, 1 if len(panels) < 4 else 2)


def _bands(own: pd.DataFrame, axes: Axes, time: TimeAxis, outer: bool) -> None:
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
    marker, label = "." * (len(own) < (2 if levels else FEW_ROWS)), "Median" if 0.5 in levels else "Forecast"
    axes.plot(times, middle(own), color=BLUE, lw=1.6, marker=marker, label=label)


def _cut(axes: Axes, top: float) -> None:
    if axes.dataLim.y1 > top > 0:
        axes.set_ylim(top=top)
