"""A sheet as a matplotlib figure, which is drawn once and can then be arranged for any width. Lengths are in inches."""

import base64
import io
import math
import textwrap
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from matplotlib import dates, rc_context, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.text import Annotation, Text
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Affine2D, ScaledTranslation, blended_transform_factory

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


COLOURS = ("#56B4E9", ORANGE, GREEN, "#CC79A7", INK, "#661100")
"""Not the colours of a plan and its limit, which share a legend with the strata."""
MOST_LABELS, MOST_COLUMNS, LETTERS_ACROSS = 16, 400, 24


def strata_over_time(
    title: str, labels: Sequence[str], times: np.ndarray, rows: np.ndarray, axes: Axes, time: TimeAxis
) -> None:
    """`rows` has one stratum's values at `times` in each row."""
    axes.set_title(title)
    if len(labels) <= len(COLOURS):
        for label, row, colour in zip(labels, rows, COLOURS, strict=False):
            axes.plot(time(times), row, color=colour, lw=1.6, label=label.lstrip("_"), clip_on=False, zorder=3)
        return
    edges = np.linspace(times[0], times[-1], MOST_COLUMNS + 1)
    shown = rows[:, np.searchsorted(times, (edges[1:] + edges[:-1]) / 2) - 1]
    _map(axes, shown, labels, tuple(time(edges[[0, -1]])))
    axes.set_label(MAP)


def strata_pairs(title: str, labels: Sequence[str], matrix: np.ndarray, axes: Axes, _: TimeAxis) -> None:
    _map(axes, matrix, labels, (-0.5, len(labels) - 0.5))
    crowded = len(labels) * max(map(len, labels)) > LETTERS_ACROSS
    axes.set_xticks(*_label_ticks(labels), size=8, rotation=90 * crowded)
    axes.set(title=title, label=TIMELESS, xlabel="The people met", ylabel="The people at risk")
    for (row, column), value in np.ndenumerate(matrix) if len(labels) <= len(COLOURS) else ():
        colour = "white" if value > np.interp(0.55, (0, 1), axes.images[0].get_clim()) else INK
        shown = value if abs(value) > 1e-3 * np.abs(matrix).max() else 0
        axes.text(column, row, figure(shown, 2), color=colour, ha="center", va="center", size=9)


def _map(axes: Axes, values: np.ndarray, labels: Sequence[str], across: tuple[float, ...]) -> None:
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
    stride = -(-len(labels) // MOST_LABELS)
    return list(range(0, len(labels), stride)), list(labels[::stride])


MOST_PANELS, MOST_IN_ALL = 24, 96
PAGE = 9.0
"""The inches of a printed page that a figure may fill."""


class PanelGrid(NamedTuple):
    """Panels in rows, with axes `height` inches high. Under a heading they are small, and share their labels."""

    panels: Sequence[Panel]
    columns: int
    height: float
    heading: str = ""

    @property
    def pitch(self) -> float:
        """About the inches that a row takes."""
        return self.height + (0.42 if self.heading else 0.8)


class Sheet(NamedTuple):
    blocks: Sequence[PanelGrid]
    clock: Clock
    note: str = ""

    def pages(self) -> Iterator["Sheet"]:
        """The same panels, in parts that each fit a printed page."""
        kept, room = list[PanelGrid](), PAGE
        for block in self.blocks:
            size = block.columns * max(int(PAGE / block.pitch), 1)
            for first in range(0, len(block.panels), size):
                heading = block.heading + ", continued" * bool(first and block.heading)
                part = block._replace(panels=block.panels[first : first + size], heading=heading)
                needed = math.ceil(len(part.panels) / part.columns) * part.pitch + 0.6 * bool(heading)
                if kept and needed > room:
                    yield Sheet(kept, self.clock)
                    kept, room = [], PAGE
                kept.append(part)
                room -= needed
        yield self._replace(blocks=kept)


def sheet_of(panels: Sequence[Panel], clock: Clock, columns: int, height: float = 0) -> Sheet:
    """Panels with titles of their own. By default, the fewer they are the higher."""
    shown = panels[:MOST_PANELS]
    height = height or (2.4 if len(shown) == 1 else 1.7 if columns == 1 else 1.35)
    note = f"The first {len(shown)} of {len(panels)} are shown." * (len(panels) > len(shown))
    return Sheet([PanelGrid(shown, columns, height)], clock, note)


def multiples(heading: str, panels: Mapping[str, Panel]) -> PanelGrid:
    """One quantity, with a small panel for each stratum or group."""
    columns = min(len(panels), 3 if len(panels) in (5, 6, 9) else 4)
    small = [partial(_small, label, panel) for label, panel in panels.items()]
    return PanelGrid(small, columns, 1.0 if columns > 2 else 1.4, heading)


def by_strata(quantities: Mapping[str, Mapping[str, Panel]], others: Sequence[Panel], clock: Clock) -> Sheet:
    """The `others`, and then each quantity's strata under its heading."""
    most = min(MOST_PANELS, max(MOST_IN_ALL // len(quantities), 1))
    blocks = [PanelGrid(others[:most], min(len(others), 2), 1.35)] if others else []
    for heading, panels in quantities.items():
        note = f" (the first {most} of {len(panels)} strata)" * (len(panels) > most)
        blocks.append(multiples(heading + note, dict(list(panels.items())[:most])))
    return Sheet(blocks, clock)


def _small(label: str, panel: Panel, axes: Axes, time: TimeAxis) -> None:
    panel(axes, time)
    axes.set_title(label, size=9, weight="normal", pad=3)
    axes.tick_params(labelsize=8)
    axes.yaxis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(lambda value, _: _short_tick(value))
    for line in axes.lines:
        line.set_markersize(0.6 * line.get_markersize())


def _short_tick(value: float) -> str:
    size, suffix = next((own for own in ((1e9, "bn"), (1e6, "M"), (1e3, "k")) if abs(value) >= own[0]), (1, ""))
    return figure(value / size) + suffix


LINE = 1.25 / 72
"""The height of a line of text, for each point of its size."""
LABEL, MOST_LINES = 0.2, 3


def left(axes: Axes) -> float:
    """For the ticks alone."""
    return _ticks(axes.yaxis)[0]


def below(axes: Axes) -> float:
    """For the ticks alone."""
    return _ticks(axes.xaxis)[1]


def right(axes: Axes) -> float:
    """For a colour bar, the figures at the ends of bars, or half of the last tick."""
    bars = [left(bar) + 0.25 + LABEL * bool(bar.get_ylabel()) for bar in axes.child_axes]  # type: ignore[arg-type]
    ends = [text_width(text.get_text(), _size(text)) + 0.08 for text in axes.texts if isinstance(text, Annotation)]
    return max([0.24, *bars, *ends])


def _wrap(text: Text, words: str, room: float) -> float:
    """Gives `text` the `words`, in lines that fit the room, and returns its height."""
    size, bold = _size(text), text.get_fontweight() == "bold"
    lines, letters = [words], len(words)
    while letters > 4 and (widest := max(text_width(line, size, bold) for line in lines)) > room:
        letters = max(min(letters - 1, int(1.1 * letters * room / widest)), 4)
        lines = textwrap.wrap(words, letters, max_lines=MOST_LINES, placeholder="…") or [""]
    text.set_text("\n".join(lines))
    return len(lines) * size * LINE if words else 0.0


def text_width(text: str, size: float, bold: bool = False) -> float:
    return max(sum(_advance(letter, bold) for letter in line) for line in text.split("\n")) * size / 72


@lru_cache(maxsize=4096)
def _advance(letter: str, bold: bool) -> float:
    """As a share of the size. A letter that the font lacks is most often square."""
    if ord(letter) > 0x2E7F:
        return 1.0
    font = FontProperties(family=FONTS[0], size=100, weight="bold" if bold else "normal")
    with_it, without = (
        text_to_path.get_text_width_height_descent(own, font, False)[0] for own in (f"|{letter}|", "||")
    )
    return (with_it - without) / 100


def _ticks(axis: Axis) -> tuple[float, float]:
    """How far they reach from the axis, if it is upright and if it lies flat."""
    low, high = sorted(axis.get_view_interval())
    places = axis.get_majorticklocs()
    labels = axis.get_major_formatter().format_ticks(list(places))
    slack = 1e-9 * (high - low)
    shown = [label for place, label in zip(places, labels, strict=True) if low - slack <= place <= high + slack]
    shown += [axis.get_minor_formatter()(place) for place in axis.get_minorticklocs() if low <= place <= high]
    if not shown:
        return 0.0, 0.0
    tick = axis.get_major_ticks(1)[0]
    size, turn = _size(tick.label1), math.radians(tick.label1.get_rotation())
    wide, high = (
        max(text_width(label, size) for label in shown),
        (1 + max(own.count("\n") for own in shown)) * size * LINE,
    )
    gap = (tick.get_pad() + tick.get_tick_padding()) / 72  # type: ignore[func-returns-value, operator]
    return gap + wide, gap + wide * math.sin(turn) + high * math.cos(turn)


def _size(text: Text) -> float:
    return float(text.get_fontsize())


WIDE, NARROW = 7.6, 3.7
EDGE, GAP = 0.03, 0.16
KEY, BETWEEN_KEYS = 2.5, 1.4
"""A legend's sample with its pad, and the space between its columns, in font sizes."""


class Picture(NamedTuple):
    """A figure for the page, as the addresses of two images: one for a desk or paper, and one for a phone."""

    wide: str
    narrow: str


def as_figure(sheet: Sheet) -> Figure:
    with _styled():
        return _Drawing(sheet).arranged(WIDE)


def pictures(sheet: Sheet) -> list[Picture]:
    with _styled():
        drawings = map(_Drawing, sheet.pages())
        return [Picture(*(address(drawing.arranged(width)) for width in (WIDE, NARROW))) for drawing in drawings]


def address(canvas: Figure) -> str:
    buffer = io.BytesIO()
    canvas.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


@contextmanager
def _styled() -> Iterator[None]:
    with rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The browser's fonts draw the text.
        yield


class _Cell(NamedTuple):
    """A drawn panel, with the words that each arrangement wraps afresh."""

    axes: Axes
    heading: Text
    title: str
    unit: str


class _Drawing:
    def __init__(self, sheet: Sheet) -> None:
        self.sheet, self.time, self.canvas = sheet, TimeAxis(sheet.clock), Figure()
        self.cells = [[self._cell(panel) for panel in block.panels] for block in sheet.blocks]
        self.down = Affine2D()
        """From inches right of and below the top left corner, to shares of the figure."""
        words: dict[str, Any] = {"va": "top", "transform": self.down + self.canvas.transFigure}
        self.headings = [self.canvas.text(0, 0, "", size=10.5, weight="bold", **words) for _ in sheet.blocks]
        self.note = self.canvas.text(0, 0, "", size=9, **words)
        self.keys: dict[str, Any] = {}
        for axes in self.canvas.axes:
            handles, labels = axes.get_legend_handles_labels()
            self.keys |= dict(zip(labels, handles, strict=True))

    def arranged(self, width: float) -> Figure:
        top, places = self._legend(width), dict[Axes, tuple[float, float, float, float]]()
        for block, heading, cells in zip(self.sheet.blocks, self.headings, self.cells, strict=True):
            heading.set_position((EDGE, top))
            top += _wrap(heading, block.heading, width - 2 * EDGE) + 0.06 * bool(block.heading)
            top = self._place(block, cells, width, top, places)
        self.note.set_position((EDGE, top))
        height = top + _wrap(self.note, self.sheet.note, width) - GAP / 2
        self.canvas.set_size_inches(width, height)
        self.down.clear().scale(1 / width, -1 / height).translate(0, 1)
        for axes, (x, y, wide, high) in places.items():
            axes.set_position((x / width, 1 - (y + high) / height, wide / width, high / height))
        return self.canvas

    def _cell(self, panel: Panel) -> _Cell:
        axes = self.canvas.add_axes((0, 0, 1, 1))
        axes.yaxis.set_major_formatter(lambda value, _: tick(value))
        axes.locator_params("y", nbins=5, steps=[1, 2, 2.5, 5, 10])
        panel(axes, self.time)
        if axes.get_label() not in (MAP, TIMELESS):
            from_zero(axes)
        title = axes.get_title("left")
        heading = next(own for own in axes.get_children() if isinstance(own, Text) and own.get_text() == title)
        return _Cell(axes, heading, title, axes.get_ylabel())

    def _legend(self, width: float) -> float:
        """In as few rows as fit. Returns its height."""
        self.canvas.legends.clear()
        if not self.keys:
            return EDGE
        size, count = STYLE["legend.fontsize"], len(self.keys)
        widths = [text_width(label, size) + (KEY + BETWEEN_KEYS) * size / 72 for label in self.keys]
        columns = next((n for n in range(count, 1, -1) if _across(widths, n) <= width + 0.05), 1)
        spacing: dict[str, Any] = {"handlelength": KEY - 0.5, "handletextpad": 0.5, "columnspacing": BETWEEN_KEYS}
        spacing |= {"borderaxespad": 0, "borderpad": 0.2, "labelspacing": 0.35}
        self.canvas.legend(self.keys.values(), self.keys.keys(), loc="upper left", ncols=columns, **spacing)
        return math.ceil(count / columns) * 1.42 * size / 72 + 0.12

    def _place(self, block: PanelGrid, cells: list[_Cell], width: float, top: float, places: dict[Axes, Any]) -> float:
        """Adds each panel's corner and size to `places`, and returns where the block ends."""
        small = bool(block.heading)
        columns = block.columns if width == WIDE else min(block.columns, 1 + small)
        lefts, rights = list[float](), list[float]()
        for column in range(columns):
            own = cells[column::columns]
            for cell in own:
                _wrap(cell.axes.yaxis.label, "" if small and column else cell.unit, block.height + 0.35)
            lefts.append(max((_beside(cell.axes) for cell in own), default=0.4))
            rights.append(max((right(cell.axes) for cell in own), default=0.24))
        wide = max((width - sum(lefts) - sum(rights)) / columns, 0.3)
        for first in range(0, len(cells), columns):
            row = cells[first : first + columns]
            top += max(_wrap(own.heading, own.title, wide + end) for own, end in zip(row, rights, strict=False))
            top, depth = top + (0.04 if small else 0.08), 0.0
            for column, cell in enumerate(row):
                places[cell.axes] = (
                    sum(lefts[: column + 1]) + sum(rights[:column]) + column * wide,
                    top,
                    wide,
                    block.height,
                )
                cell.axes.yaxis.set_label_coords((_label(cell.axes) - lefts[column]) / wide, 0.5)
                labelled = not small or first + column + columns >= len(cells)
                depth = max(depth, self._bottom(cell.axes, wide, block.height, labelled))
            top += block.height + depth + GAP
        return top

    def _bottom(self, axes: Axes, wide: float, high: float, labelled: bool) -> float:
        """Labels the horizontal axis, and returns the room that it takes."""
        if axes.get_label() != TIMELESS:
            self.time.label(axes, ticks=9 if wide > 5 else 5 if wide > 2.4 else 4 if wide > 1.7 else 3)
        axes.tick_params(labelbottom=labelled)
        axes.xaxis.label.set_visible(labelled)
        depth = below(axes) if labelled else 0.0
        axes.xaxis.set_label_coords(0.5, -(depth + 0.02) / high)
        return depth + LABEL * bool(labelled and axes.get_xlabel())


def _label(axes: Axes) -> float:
    """The room for the vertical axis's label."""
    return EDGE + len(axes.get_ylabel().splitlines()) * STYLE["axes.labelsize"] * LINE


def _beside(axes: Axes) -> float:
    return _label(axes) + 0.05 * bool(axes.get_ylabel()) + left(axes)


def _across(widths: list[float], columns: int) -> float:
    """A legend fills its columns one after another, the first ones fullest."""
    least, more = divmod(len(widths), columns)
    starts = [least * column + min(column, more) for column in range(columns + 1)]
    return sum(max(widths[start:end]) for start, end in pairwise(starts))
