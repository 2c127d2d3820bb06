"""Figures of a reduced basis: its modes, and the error against their number."""

from functools import partial

import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from epicontrol.language.clock import Clock
from epicontrol.language.wording import figure
from epicontrol.problems.results import FitResult
from epicontrol.report.canvas import BLUE, GREY, TALL, TIMELESS, VERMILION, Panel, TimeAxis
from epicontrol.report.sheet import Sheet, grid

ERRORS = {
    "scenarios": ("On the scenarios", BLUE, "o-"),
    "svd": ("The least possible there", GREY, "--"),
    "data": ("On the data's rates", VERMILION, "s-"),
}


def modes(result: FitResult) -> Sheet:
    """A row for each rate. The modes are on the scenarios' clock, which has no dates."""
    shapes, errors = (result.tables[name].groupby("rate", sort=False) for name in ("modes", "mode_errors"))
    panels: list[Panel] = []
    for name, own in shapes:
        panels += [partial(_shapes, name, own), partial(_errors, name, errors.get_group(name))]
    return grid(panels, Clock(result.problem.clock.unit), 2, TALL)


def _shapes(name: str, shapes: pd.DataFrame, axes: Axes, time: TimeAxis) -> None:
    axes.set_ylabel("Shape, at any scale")
    count = shapes["mode"].max()
    for number, own in shapes.groupby("mode"):
        axes.plot(time(own["time"]), own["value"], lw=1.3, color=colormaps["viridis"](0.9 * (number - 1) / count))
    axes.set_title(f"{count} mode{'s' * int(count > 1)} of {name}, the first darkest")


def _errors(name: str, errors: pd.DataFrame, axes: Axes, time: TimeAxis) -> None:
    for column, (label, colour, line) in ERRORS.items():
        axes.plot(errors["modes"], 100 * errors[column].clip(lower=1e-6), line, color=colour, lw=1.3, ms=4, label=label)
    axes.set(title=f"Error in {name}", xlabel="Number of modes", ylabel="Relative error", yscale="log", label=TIMELESS)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(lambda value, _: f"{figure(value)}%")
    axes.yaxis.set_minor_formatter("")
