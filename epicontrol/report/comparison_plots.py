"""Scenarios side by side in plots: a scan's trade-off, what each averts, forecasts' errors, and curves over time."""

from collections.abc import Iterator, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation

from epicontrol.hub.layout import OURS
from epicontrol.language.clock import Clock
from epicontrol.language.wording import figure, short_key, spelt
from epicontrol.report.canvas import BLUE, GREY, INK, TALL, TIMELESS, VERMILION, Panel, TimeAxis, tick
from epicontrol.report.comparison import labels, merged, sections, value
from epicontrol.report.sheet import Sheet, grid
from epicontrol.report.strata_plots import COLOURS
from epicontrol.report.summary import ERRORS, WIS, Summary

MOST_PANELS, MOST_BARS, MOST_CURVES, LONGEST = 4, 24, 8, 26
MARKS = {"infeasible": ("x", "Infeasible"), "failed": ("s", "Failed")}


def figures(summaries: Sequence[Summary]) -> Iterator[tuple[str, Sheet]]:
    """Each with its heading. The base comes first in `summaries`."""
    named, scanned = [each for each in summaries if not each.point], [each for each in summaries if each.point]
    if scanned and (panels := _trade_offs(summaries, scanned)):
        yield "The trade-off", grid(panels, Clock("day"), min(2, len(panels)), TALL)
    barred = [each for each in (named if named[1:] or len(summaries) > MOST_BARS else summaries) if each.ok]
    if len(barred := barred[:MOST_BARS]) > 1:
        for heading, panels in _bar_panels(barred, sections(summaries)):
            yield heading, grid(panels, Clock("day"), min(2, len(panels)), 0.1 + 0.27 * len(barred))
    for heading, group in (("Over time", named if named[1:] else []), ("The scan over time", scanned)):
        if drawn := [each for each in group if each.curves]:
            yield heading, _over_time(drawn)


def _short(name: str) -> str:
    """A legend leaves out what begins with an underscore."""
    return " " * name.startswith("_") + (name if len(name) <= LONGEST else name[: LONGEST - 1] + "…")


def _looks(names: Sequence[str], ordered: bool) -> list[dict[str, Any]]:
    """A colour for each. Where they are many, a ramp of which the legend names a few."""
    if len(names) <= (2 if ordered else len(COLOURS)):
        return [{"color": colour, "label": _short(name)} for name, colour in zip(names, COLOURS, strict=False)]
    told = np.linspace(0, len(names) - 1, 6 if ordered else 12).round()
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(names)))
    return [{"color": colours[n], "label": _short(name) if n in told else None} for n, name in enumerate(names)]


def _trade_offs(summaries: Sequence[Summary], scanned: Sequence[Summary]) -> list[Panel]:
    """The key with the most values runs along the bottom, and each combination of the others has a line."""
    values = {key: {spelt(each.point[key]): each.point[key] for each in scanned} for key in scanned[0].point}
    numeric = {key: all(isinstance(v, Real) for v in own.values()) and len(own) > 1 for key, own in values.items()}
    along = max(values, key=lambda key: (numeric[key], len(values[key])))
    places = values[along] if numeric[along] else {text: number for number, text in enumerate(values[along])}
    lines: dict[str, list[tuple[float, Summary]]] = {}
    for each in scanned:
        others = (
            f"{short_key(k, values)} = {spelt(v)}" for k, v in each.point.items() if k != along and len(values[k]) > 1
        )
        lines.setdefault(", ".join(others), []).append((places[spelt(each.point[along])], each))
    ticks = None if numeric[along] else list(places)
    columns = [pair for name in sections(summaries) for pair in merged(scanned, name).items()]
    moving = [(label, keys) for label, keys in columns if len({value(each, keys) for each in scanned} - {None}) > 1]
    shown = (moving or columns)[:MOST_PANELS]
    return [partial(_trade_off, label, keys, lines, short_key(along, values), ticks) for label, keys in shown]


def _trade_off(
    label: str,
    keys: list[str],
    lines: dict[str, list[tuple[float, Summary]]],
    along: str,
    ticks: list[str] | None,
    axes: Axes,
    _: TimeAxis,
) -> None:
    looks = _looks(list(lines), ordered=True) if len(lines) > 1 else [{"color": BLUE}]
    for points, look in zip(lines.values(), looks, strict=True):
        places, found = zip(*sorted(points, key=lambda point: point[0]), strict=True)
        heights = np.array([value(each, keys) for each in found], dtype=float)
        axes.plot(places, heights, "o" if ticks else "o-", ms=4, lw=1.6, **look)
    _mark_unsolved(list(lines.values()), [look["color"] for look in looks] if looks[1:] else [VERMILION], axes)
    unit = next(
        (
            each.measures[key].unit
            for line in lines.values()
            for _, each in line
            for key in keys
            if key in each.measures
        ),
        "",
    )
    if ticks:
        axes.set_xticks(range(len(ticks)), map(_short, ticks), rotation=20 * (len("".join(ticks)) > 30), size=8.5)
    else:
        if places[-1] > 200 * places[0] > 0:
            axes.set_xscale("log")
            axes.xaxis.set_minor_formatter("")
        else:
            axes.xaxis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
        axes.xaxis.set_major_formatter(lambda number, _: tick(number))
    axes.yaxis.set_major_formatter(lambda number, _: tick(number))
    axes.set(title=label, xlabel=along, ylabel=unit, label=TIMELESS)


def _mark_unsolved(lines: list[list[tuple[float, Summary]]], colours: list[Any], axes: Axes) -> None:
    """Under the axis, where no height can be read into them: a row for each line that has any."""
    rows = [pair for pair in zip(lines, colours, strict=True) if not all(each.ok for _, each in pair[0])]
    spacing = min(7, 35 / max(len(rows), 1))
    for status, (marker, words) in MARKS.items():
        style: dict[str, Any] = {"marker": marker, "ls": "", "mfc": "none", "ms": 5, "mew": 1.4}
        for row, (points, colour) in enumerate(rows):
            if places := [place for place, each in points if each.status == status]:
                shift = ScaledTranslation(0, (-8 - spacing * row) / 72, axes.figure.dpi_scale_trans)
                below = axes.get_xaxis_transform() + shift
                axes.plot(places, [0] * len(places), color=colour, transform=below, clip_on=False, **style)
                axes.update_datalim([(place, 0) for place in places], updatey=False)
                axes.plot([], [], color=INK if lines[1:] else colour, label=words, **style)
    axes.tick_params(axis="x", pad=3.5 + spacing * len(rows))


def _bar_panels(summaries: Sequence[Summary], held: Sequence[str]) -> Iterator[tuple[str, list[Panel]]]:
    for section, words in (("control", "by each plan, against doing nothing"), ("simulate", "against the base")):
        harms = {
            label: [next((each.averted(key) for key in keys if key in each.measures), None) for each in summaries]
            for label, keys in (merged(summaries, section) if section in held else {}).items()
        }
        if panels := [partial(_bars, label, summaries, own) for label, own in harms.items() if any(own)]:
            yield f"Averted {words}", [*panels[:MOST_PANELS]]
    if "forecast" in held and WIS in labels(summaries):
        shown = {WIS: "Mean WIS (less is better)"} | labels(summaries, f"forecast.coverage.{OURS}.95")
        panels = [
            partial(_bars, label, summaries, [own.value(key) for own in summaries]) for key, label in shown.items()
        ]
        yield "The forecasts' scores", [*panels]
    if "forecast" in held and ERRORS + OURS in labels(summaries):
        yield "The forecasts' errors", [partial(_errors, summaries)]


def _bars(title: str, summaries: Sequence[Summary], widths: Sequence[float | None], axes: Axes, _: TimeAxis) -> None:
    colours = [VERMILION if (width or 0) < 0 else BLUE for width in widths]
    bars = axes.barh(range(len(widths)), [width or 0 for width in widths], 0.65, color=colours)
    texts = [
        "" if width is None else tick(float(f"{width:.3g}")) if abs(width) >= 1e6 else figure(width) for width in widths
    ]
    for bar, text in zip(bars, texts, strict=True):
        end = max(bar.get_width(), 0), bar.get_center()[1]
        axes.annotate(text, end, (4, 0), textcoords="offset points", va="center", size=8.5)
    axes.axvline(0, color=GREY, lw=0.8)
    _by_scenario(title, summaries, axes)
    axes.set_xticks([])
    axes.spines[:].set_visible(False)
    axes.grid(False)


def _errors(summaries: Sequence[Summary], axes: Axes, _: TimeAxis) -> None:
    for number, (key, label) in enumerate(labels(summaries, ERRORS).items()):
        errors = np.array([each.value(key) for each in summaries], dtype=float)
        naive = {"marker": "Ds^v"[number % 4], "color": COLOURS[number % len(COLOURS)], "mfc": "none", "ms": 5}
        look: dict[str, Any] = {"marker": "o", "color": BLUE} if key == ERRORS + OURS else naive
        axes.plot(errors, range(len(errors)), ls="", label=label.partition(":")[0], **look)
    if axes.dataLim.x1 > 30 * axes.dataLim.x0 > 0:
        axes.set_xscale("log")
    else:
        axes.set_xlim(left=0)
    axes.xaxis.set_major_formatter(lambda number, _: f"{tick(number)}%")
    _by_scenario("Mean error on later rows", summaries, axes)


def _by_scenario(title: str, summaries: Sequence[Summary], axes: Axes) -> None:
    axes.set_yticks(range(len(summaries)), [_short(each.name) for each in summaries], size=9)
    axes.tick_params(left=False)
    axes.set(title=title, ylim=(len(summaries) - 0.5, -0.5), label=TIMELESS)


def _over_time(summaries: Sequence[Summary]) -> Sheet:
    looks = _looks([each.name for each in summaries], ordered=bool(summaries[0].point))

    def panel(title: str, axes: Axes, _: TimeAxis) -> None:
        drawn = [
            (each.curves[title], look) for each, look in zip(summaries, looks, strict=True) if title in each.curves
        ]
        for curve, look in drawn:
            axes.plot(curve.times, curve.values, lw=1.5, **look)
        if data := drawn[0][0].data:
            axes.plot(*data, "o", color=INK, ms=3, label="Data")
        axes.set(title=title, ylabel=drawn[0][0].unit)

    titles = list(dict.fromkeys(title for each in summaries for title in each.curves))[:MOST_CURVES]
    assert summaries[0].clock
    return grid([partial(panel, title) for title in titles], summaries[0].clock, 1 if len(titles) < 3 else 2)
