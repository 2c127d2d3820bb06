"""What a figure holds: blocks of panels, not yet drawn."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from matplotlib import ticker
from matplotlib.axes import Axes

from epicontrol.language.clock import Clock
from epicontrol.language.wording import figure
from epicontrol.report.canvas import Panel, TimeAxis

MOST_PANELS, MOST_IN_ALL = 24, 96
PAGE = 9.0
"""The inches of a printed page that a figure may fill."""


class Block(NamedTuple):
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
    blocks: Sequence[Block]
    clock: Clock
    note: str = ""

    def pages(self) -> Iterator["Sheet"]:
        """The same panels, in parts that each fit a printed page."""
        kept, room = list[Block](), PAGE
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


def grid(panels: Sequence[Panel], clock: Clock, columns: int, height: float = 0) -> Sheet:
    """Panels with titles of their own. By default, the fewer they are the higher."""
    shown = panels[:MOST_PANELS]
    height = height or (2.4 if len(shown) == 1 else 1.7 if columns == 1 else 1.35)
    note = f"The first {len(shown)} of {len(panels)} are shown." * (len(panels) > len(shown))
    return Sheet([Block(shown, columns, height)], clock, note)


def multiples(heading: str, panels: Mapping[str, Panel]) -> Block:
    """One quantity, with a small panel for each stratum or group."""
    columns = min(len(panels), 3 if len(panels) in (5, 6, 9) else 4)
    small = [partial(_small, label, panel) for label, panel in panels.items()]
    return Block(small, columns, 1.0 if columns > 2 else 1.4, heading)


def by_strata(quantities: Mapping[str, Mapping[str, Panel]], others: Sequence[Panel], clock: Clock) -> Sheet:
    """The `others`, and then each quantity's strata under its heading."""
    most = min(MOST_PANELS, max(MOST_IN_ALL // len(quantities), 1))
    blocks = [Block(others[:most], min(len(others), 2), 1.35)] if others else []
    for heading, panels in quantities.items():
        note = f" (the first {most} of {len(panels)} strata)" * (len(panels) > most)
        blocks.append(multiples(heading + note, dict(list(panels.items())[:most])))
    return Sheet(blocks, clock)


def _small(label: str, panel: Panel, axes: Axes, time: TimeAxis) -> None:
    panel(axes, time)
    axes.set_title(label, size=9, weight="normal", pad=3)
    axes.tick_params(labelsize=8)
    axes.yaxis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(lambda value, _: _short(value))
    for line in axes.lines:
        line.set_markersize(0.6 * line.get_markersize())


def _short(value: float) -> str:
    size, suffix = next((own for own in ((1e9, "bn"), (1e6, "M"), (1e3, "k")) if abs(value) >= own[0]), (1, ""))
    return figure(value / size) + suffix
