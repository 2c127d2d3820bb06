"""What every figure shares. Colours are Okabe and Ito's, which colour-blind readers can tell apart."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import dates, rc_context, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from epicontrol.model.clock import SECONDS, Clock, instant
from epicontrol.model.wording import figure

BLUE, VERMILION, GREEN, ORANGE, GREY, INK = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#7a7f87", "#1d2329"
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
MAP, TIMELESS = "map", "timeless"
"""A panel gives its axes one of these labels if strata run up its side; or if they run along the bottom too."""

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
        for unit, widest in ((dates.MONTHLY, 12), (dates.DAILY, 35), (dates.HOURLY, 24), (dates.MINUTELY, 60)):
            locator.intervald[unit] = [*locator.intervald[unit], widest]  # A narrow panel has room for few ticks.
        days = np.ptp(axes.get_xlim())
        form = "%Y" if days > 1100 else "%b\n%Y" if days > 130 else "%d %b" if days > 3 else "%H:%M\n%d %b"
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.DateFormatter(form))


def grid(panels: Sequence[Panel], clock: Clock, columns: int, tall: bool = False) -> Figure:
    shown, time = panels[:MOST_PANELS], TimeAxis(clock)
    rows = math.ceil(len(shown) / columns)
    with rc_context(STYLE):
        height = 3.3 if len(shown) == 1 else 2.6 if tall else 2.5 if columns == 1 else 2.0
        canvas = Figure(figsize=(7.6, 0.35 + height * rows), layout=ConstrainedLayoutEngine(hspace=0.08))
        legend: dict[str, Any] = {}
        for number, panel in enumerate(shown, 1):
            axes = canvas.add_subplot(rows, columns, number)
            panel(axes, time)
            if axes.get_label() not in (MAP, TIMELESS):
                from_zero(axes)
            if axes.get_label() != TIMELESS:
                time.label(axes, ticks={1: 9, 2: 5, 3: 4}[columns])
            handles, labels = axes.get_legend_handles_labels()
            legend |= dict(zip(labels, handles, strict=True))
        if legend:
            canvas.legend(
                legend.values(), legend.keys(), loc="outside upper right", ncols=len(legend) if len(legend) < 5 else 3
            )
        if len(panels) > len(shown):
            canvas.supxlabel(f"The first {len(shown)} of {len(panels)} are shown.", fontsize=9)
    return canvas


def from_zero(axes: Axes) -> None:
    axes.margins(x=0.01)
    axes.update_datalim([(axes.dataLim.x0, 0)])
    axes.autoscale_view()
    axes.set_ylim(bottom=0 if axes.dataLim.y0 > -1e-4 * axes.dataLim.y1 else None)
    axes.yaxis.set_major_formatter(lambda value, _: tick(value))


def tick(value: float) -> str:
    for size, suffix in ((1e9, " billion"), (1e6, " million")):
        if abs(value) >= size:
            return f"{value / size:.4g}{suffix}"
    return figure(value)
