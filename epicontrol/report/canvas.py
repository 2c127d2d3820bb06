"""What every figure shares. Colours are Okabe and Ito's, which colour-blind readers can tell apart."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes

from epicontrol.language.clock import SECONDS, Clock, instant
from epicontrol.language.wording import figure

BLUE, VERMILION, GREEN, ORANGE, GREY, INK = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#7a7f87", "#1d2329"
FONTS = ["DejaVu Sans", "Arial"]
"""Matplotlib brings the first, by which text is measured. A browser that lacks it takes a narrower one."""
STYLE: dict[Any, Any] = {
    "font.sans-serif": FONTS,
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # Otherwise each drawing measures the whole panel, to place its title.
    "axes.labelsize": 9,
    "axes.titlesize": 10.5,
    "axes.titleweight": "bold",
    "grid.color": "#e6e8eb",
    "legend.frameon": False,
    "legend.fontsize": 9,
    "lines.linewidth": 2,
    "text.parse_math": False,  # A '$' in a column's name is text.
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    "svg.fonttype": "none",
    "svg.hashsalt": "epicontrol",
}
TALL = 1.9
"""The height of a panel that shows strata, in inches."""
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
        day = "%d %b" if ticks > 3 else "%d\n%b"
        form = "%Y" if days > 1100 else "%b\n%Y" if days > 130 else day if days > 3 else "%H:%M\n%d %b"
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.DateFormatter(form))


def from_zero(axes: Axes) -> None:
    axes.margins(x=0.01)
    axes.update_datalim([(axes.dataLim.x0, 0)])
    axes.autoscale_view()
    axes.set_ylim(bottom=0 if axes.dataLim.y0 > -1e-4 * axes.dataLim.y1 else None)


def tick(value: float) -> str:
    for size, suffix in ((1e9, " billion"), (1e6, " million")):
        if abs(value) >= size:
            return f"{value / size:.4g}{suffix}"
    return figure(value)


def in_unit(unit: str, panel: Panel) -> Panel:
    """The panel with its unit beside the vertical axis, or for a map beside the colours."""

    def labelled(axes: Axes, time: TimeAxis) -> None:
        panel(axes, time)
        (axes.child_axes[0] if axes.images else axes).set_ylabel(unit)

    return labelled
