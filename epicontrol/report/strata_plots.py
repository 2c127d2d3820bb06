"""Panels that show every stratum at once: a line for each where they are few, and otherwise a map."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation, blended_transform_factory

from epicontrol.language.wording import figure
from epicontrol.report.canvas import GREEN, INK, MAP, ORANGE, TIMELESS, TimeAxis, tick

COLOURS = ("#56B4E9", ORANGE, GREEN, "#CC79A7", INK, "#661100")
"""Not the colours of a plan and its limit, which share a legend with the strata."""
MOST_LABELS, MOST_COLUMNS, LETTERS_ACROSS = 16, 400, 24


def over_time(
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


def pairs(title: str, labels: Sequence[str], matrix: np.ndarray, axes: Axes, _: TimeAxis) -> None:
    _map(axes, matrix, labels, (-0.5, len(labels) - 0.5))
    crowded = len(labels) * max(map(len, labels)) > LETTERS_ACROSS
    axes.set_xticks(*_ticks(labels), size=8, rotation=90 * crowded)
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
    axes.set_yticks(*_ticks(labels), size=8)
    axes.grid(False)


def _ticks(labels: Sequence[str]) -> tuple[list[int], list[str]]:
    stride = -(-len(labels) // MOST_LABELS)
    return list(range(0, len(labels), stride)), list(labels[::stride])
