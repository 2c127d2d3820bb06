"""What every figure shares: its style, its time axis, panels of strata, and the drawing of a `Sheet` of panels.

Lengths are in inches. Colours are Okabe and Ito's, which colour-blind readers can tell apart.
"""

import base64
import io
import math
import textwrap
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib import dates, rc_context, ticker
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure, SubFigure
from matplotlib.patches import Patch
from matplotlib.transforms import ScaledTranslation, blended_transform_factory

from epicontrol.language.clock import SECONDS, Clock, instant
from epicontrol.language.wording import figure

BLUE, VERMILION, GREEN, ORANGE, GREY, INK = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#7a7f87", "#1d2329"
STYLE: dict[Any, Any] = {
    "font.sans-serif": ["DejaVu Sans", "Arial"],  # Text is measured in the first. The second is narrower.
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
    "figure.constrained_layout.h_pad": 0.06,
    "grid.color": "#e6e8eb",
    "legend.borderaxespad": 0,
    "legend.columnspacing": 1.4,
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
"""A panel labels its axes `MAP` if strata run up its side, and `TIMELESS` if time does not run along its bottom."""

Panel = Callable[[Axes, "TimeAxis"], None]
"""Draws on one axes, and gives it its title."""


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
    """Start the vertical axis at 0, unless some value is clearly below that."""
    axes.margins(x=0.01)
    axes.update_datalim([(axes.dataLim.x0, 0)])
    axes.autoscale_view()
    axes.set_ylim(bottom=0 if axes.dataLim.y0 > -1e-4 * axes.dataLim.y1 else None)


def tick(value: float) -> str:
    for size, suffix in ((1e9, " billion"), (1e6, " million")):
        if abs(value) >= size:
            return f"{value / size:.4g}{suffix}"
    return figure(value)


def shortened(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"


def in_unit(unit: str, panel: Panel) -> Panel:
    """The panel with its unit beside the vertical axis, or for a map beside the colours."""

    def labelled(axes: Axes, time: TimeAxis) -> None:
        panel(axes, time)
        (axes.child_axes[0] if axes.images else axes).set_ylabel(unit)

    return labelled


PURPLE = "#CC79A7"
COLOURS = ("#56B4E9", ORANGE, GREEN, PURPLE, INK, "#661100")
"""Not the colours of a plan and its limit, which share a legend with the strata."""
DASHES = ("-", "--", "-.", ":")
"""Each axis of strata has its own, since they share the colours and one legend."""
MOST_LABELS, MOST_COLUMNS, LETTERS_ACROSS = 24, 400, 24
LONGEST_LABEL = 21
"""A longer one would leave its map no room on a phone."""


def strata_over_time(
    title: str, labels: Sequence[str], times: np.ndarray, rows: np.ndarray, axes: Axes, time: TimeAxis, axis: int = 0
) -> None:
    """`rows` (strata × times) as a line for each stratum where they are few, and otherwise as a heat map."""
    axes.set_title(title)
    if len(labels) <= len(COLOURS):
        for label, row, colour in zip(labels, rows, COLOURS, strict=False):
            axes.plot(
                time(times),
                row,
                color=colour,
                lw=1.6,
                ls=DASHES[axis % len(DASHES)],
                label=label.lstrip("_"),
                clip_on=False,
                zorder=3,
            )
        return
    edges = np.linspace(times[0], times[-1], MOST_COLUMNS + 1)
    shown = rows[:, np.searchsorted(times, (edges[1:] + edges[:-1]) / 2) - 1]
    _draw_map(axes, shown, labels, tuple(time(edges[[0, -1]])))
    axes.set_label(MAP)


def strata_table(title: str, sides: Mapping[str, Sequence[str]], matrix: np.ndarray, axes: Axes, _: TimeAxis) -> None:
    """A `matrix` as a heat map, with its values written in if they are few. `sides` label its rows, and its columns."""
    (down, rows), (across, columns) = sides.items()
    _draw_map(axes, matrix, rows, (-0.5, len(columns) - 0.5))
    crowded = len(columns) * max(map(len, columns)) > LETTERS_ACROSS
    places, names = _label_ticks(columns)
    axes.set_xticks(places, [shortened(name, 8) for name in names] if crowded else names, size=8)
    axes.tick_params("x", rotation=90 if crowded else 0)
    axes.set(title=title, label=TIMELESS, xlabel=across, ylabel=down)
    if max(matrix.shape) > len(COLOURS):
        return
    for (row, column), value in np.ndenumerate(matrix):
        colour = "white" if value > np.interp(0.55, (0, 1), axes.images[0].get_clim()) else INK
        shown = value if abs(value) > 1e-3 * np.abs(matrix).max() else 0
        axes.text(column, row, figure(shown, 2), color=colour, ha="center", va="center", size=9)


def _draw_map(axes: Axes, values: np.ndarray, labels: Sequence[str], across: tuple[float, ...]) -> None:
    extent = (across[0], across[1], -0.5, len(labels) - 0.5)
    image = axes.imshow(
        values, "YlGnBu", aspect="auto", interpolation="none", vmin=min(0, values.min()), origin="lower", extent=extent
    )
    inches_beyond = axes.figure.dpi_scale_trans + ScaledTranslation(1, 0, axes.transAxes)  # type: ignore[arg-type]
    beside = axes.inset_axes((0.06, 0, 0.1, 1), transform=blended_transform_factory(inches_beyond, axes.transAxes))
    bar = axes.figure.colorbar(image, cax=beside, format=lambda value, _: tick(value))
    bar.ax.tick_params(labelsize=8)
    bar.ax.grid(False)
    bar.ax.spines[:].set_visible(False)
    axes.set_yticks(*_label_ticks(labels), size=8)
    axes.grid(False)


def _label_ticks(labels: Sequence[str]) -> tuple[list[int], list[str]]:
    """The positions and the labels of at most `MOST_LABELS` strata."""
    stride = math.ceil(len(labels) / MOST_LABELS)
    return list(range(0, len(labels), stride)), [shortened(label, LONGEST_LABEL) for label in labels[::stride]]


MOST_PANELS, MOST_IN_ALL = 24, 96
PAGE = 9.0
"""The inches of a printed page that a figure may fill."""


class PanelGrid(NamedTuple):
    """Panels in rows, whose axes are `height` high. Under a `heading` they are small, and share their labels."""

    panels: Sequence[Panel]
    columns: int
    height: float
    heading: str = ""

    @property
    def rows(self) -> int:
        return math.ceil(len(self.panels) / self.columns)

    @property
    def row_height(self) -> float:
        """With room for a title and the labels."""
        return self.height + (0.42 if self.heading else 0.8)

    @property
    def total_height(self) -> float:
        return self.rows * self.row_height + (0.6 if self.heading else 0)

    def narrowed(self) -> "PanelGrid":
        """With as many columns as a phone has room for."""
        return self._replace(columns=min(self.columns, 2 if self.heading else 1))


class Sheet(NamedTuple):
    """What a figure holds, not yet drawn: its grids of panels from the top down, and a `note` below them."""

    grids: Sequence[PanelGrid]
    clock: Clock
    note: str = ""

    def pages(self) -> Iterator["Sheet"]:
        """The same panels, in parts that each fit a printed page."""
        kept, room = list[PanelGrid](), PAGE
        for grid in self.grids:
            size = grid.columns * max(int(PAGE / grid.row_height), 1)
            for first in range(0, len(grid.panels), size):
                heading = f"{grid.heading}, continued" if first and grid.heading else grid.heading
                part = grid._replace(panels=grid.panels[first : first + size], heading=heading)
                needed = part.total_height
                if kept and needed > room:
                    yield Sheet(kept, self.clock)
                    kept, room = [], PAGE
                kept.append(part)
                room -= needed
        yield self._replace(grids=kept)


def sheet_of(panels: Sequence[Panel], clock: Clock, columns: int, height: float = 0) -> Sheet:
    """A sheet of panels with titles of their own. By default, the fewer they are the higher."""
    shown = panels[:MOST_PANELS]
    height = height or (2.4 if len(shown) == 1 else 1.7 if columns == 1 else 1.35)
    note = f"The first {len(shown)} of {len(panels)} are shown." if len(panels) > len(shown) else ""
    return Sheet([PanelGrid(shown, columns, height)], clock, note)


def multiples(heading: str, panels: Mapping[str, Panel]) -> PanelGrid:
    """One quantity, with a small panel for each stratum or group."""
    columns = min(len(panels), 3 if len(panels) in (5, 6, 9) else 4)
    small = [partial(_draw_small, label, panel) for label, panel in panels.items()]
    return PanelGrid(small, columns, 1.0 if columns > 2 else 1.4, heading)


def by_strata(quantities: Mapping[str, Mapping[str, Panel]], others: Sequence[Panel], clock: Clock) -> Sheet:
    """The `others`, and then each quantity's strata under its heading."""
    most = min(MOST_PANELS, max(MOST_IN_ALL // len(quantities), 1))
    grids = [PanelGrid(others[:most], min(len(others), 2), 1.35)] if others else []
    for heading, panels in quantities.items():
        note = f" (the first {most} of {len(panels)})" if len(panels) > most else ""
        grids.append(multiples(heading + note, dict(list(panels.items())[:most])))
    return Sheet(grids, clock)


def _draw_small(label: str, panel: Panel, axes: Axes, time: TimeAxis) -> None:
    panel(axes, time)
    axes.set_title(label)
    axes.tick_params(labelsize=8)
    axes.yaxis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(lambda value, _: _short_tick(value))
    for line in axes.lines:
        line.set_markersize(0.6 * line.get_markersize())


def _short_tick(value: float) -> str:
    size, suffix = next((own for own in ((1e9, "bn"), (1e6, "M"), (1e3, "k")) if abs(value) >= own[0]), (1, ""))
    return figure(value / size) + suffix


WIDE, NARROW = 7.6, 3.7
"""The widths of a figure for a desk or paper, and for a phone, in inches."""


class Picture(NamedTuple):
    """A figure for the page, as the data URLs of its wide image and its narrow one."""

    wide: str
    narrow: str


def as_figure(sheet: Sheet) -> Figure:
    with _styled():
        return _arrange(_draw(sheet), sheet, WIDE)


def pictures(sheet: Sheet) -> list[Picture]:
    """A picture for each printed page that the sheet fills."""
    with _styled():
        drawn = [(_draw(page), page) for page in sheet.pages()]
        return [Picture(*(address(_arrange(*each, width)) for width in (WIDE, NARROW))) for each in drawn]


def address(canvas: Figure) -> str:
    """The figure as the data URL of an SVG image."""
    buffer = io.BytesIO()
    canvas.get_layout_engine().execute(canvas)  # type: ignore[union-attr]
    canvas.set_layout_engine(None)  # Otherwise saving would draw it twice.
    canvas.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


@contextmanager
def _styled() -> Iterator[None]:
    with rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The browser's fonts draw the text.
        yield


def _draw(sheet: Sheet) -> Figure:
    """A figure with a subfigure for each of the sheet's grids, and their panels drawn. It is yet to be arranged."""
    canvas, heights = Figure(), [grid.total_height for grid in sheet.grids]
    parts = canvas.subfigures(len(heights), squeeze=False, height_ratios=heights)
    for grid, part in zip(sheet.grids, parts.flat, strict=True):
        for number, panel in enumerate(grid.panels):
            axes = part.add_subplot(grid.rows, grid.columns, number + 1)
            axes.yaxis.set_major_formatter(lambda value, _: tick(value))
            axes.locator_params("y", nbins=5, steps=[1, 2, 2.5, 5, 10])
            panel(axes, TimeAxis(sheet.clock))
            if axes.get_label() not in (MAP, TIMELESS):
                from_zero(axes)
    return canvas


def _arrange(canvas: Figure, sheet: Sheet, width: float) -> Figure:
    """Set the drawn sheet out for this `width`, under one legend. Matplotlib's constrained layout finds the margins."""
    grids = [grid if width == WIDE else grid.narrowed() for grid in sheet.grids]
    for grid, part in zip(grids, canvas.subfigs, strict=True):
        _arrange_grid(grid, part, TimeAxis(sheet.clock), width)
    keys: dict[str, Any] = {}
    for axes in canvas.axes:
        handles, labels = axes.get_legend_handles_labels()
        keys |= dict(zip(labels, map(_legend_key, handles), strict=True))
    height = sum(grid.total_height for grid in grids)
    canvas.legends.clear()
    if keys:
        columns = max(int(width / (0.5 + max(map(len, keys)) / 15)), 1)
        canvas.legend(list(keys.values()), list(keys), loc="outside upper left", ncols=columns)
        height += 0.1 + 0.18 * math.ceil(len(keys) / columns)
    if sheet.note:
        canvas.supxlabel(sheet.note, x=0.01, ha="left", size=9)
    canvas.set_size_inches(width, height)
    canvas.set_layout_engine("constrained")
    return canvas


def _legend_key(artist: Any) -> Any:
    """Before version 3.11, matplotlib cannot put a subfigure's shaded band in the figure's legend."""
    return Patch(facecolor=to_rgba_array(artist.get_facecolor())[0]) if isinstance(artist, PolyCollection) else artist


def _arrange_grid(grid: PanelGrid, part: SubFigure, time: TimeAxis, width: float) -> None:
    room, places = width / grid.columns, part.add_gridspec(grid.rows, grid.columns)
    longest_tick = max((len(label.get_text()) for axes in part.axes for label in axes.get_yticklabels()), default=0)
    if grid.heading:
        part.suptitle(_wrapped(grid.heading, width), x=0.01, ha="left", size=10.5, weight="bold")
    for number, axes in enumerate(part.axes):
        axes.set_subplotspec(places[number])
        if axes.get_label() != TIMELESS:
            time.label(axes, ticks=9 if room > 6 else 5 if room > 3.2 else 4 if room > 2.2 else 3)
        axes.set_ylabel(_wrapped(axes.get_ylabel(), grid.height + 0.7))
        if grid.heading:
            is_lowest = number + grid.columns >= len(grid.panels)
            axes.set_title(_wrapped(axes.get_title("left"), room), size=9, weight="normal", pad=3)
            axes.tick_params(labelbottom=is_lowest)
            axes.xaxis.label.set_visible(is_lowest)
            axes.yaxis.label.set_visible(number % grid.columns == 0)
        else:
            axes.set_title(_wrapped(axes.get_title("left"), room - 0.35 - longest_tick / 14))


def _wrapped(text: str, inches: float) -> str:
    """`text` in lines that are about so long in a title's type. Matplotlib wraps only at the figure's edge."""
    return textwrap.fill(text, max(int(11.5 * inches), 12), max_lines=3, break_on_hyphens=False, placeholder="…")
