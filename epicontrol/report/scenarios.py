"""Scenarios side by side: a sentence, a table for each problem, and plots. The base study always comes first."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation

from epicontrol.hub.layout import OURS, is_naive
from epicontrol.language.clock import Clock
from epicontrol.language.glossary import Glossary
from epicontrol.language.wording import counted, figure, listed, short_key, spelt
from epicontrol.report.closed_loop import ceiling, draw_fan
from epicontrol.report.figures import (
    BLUE,
    COLOURS,
    GREY,
    INK,
    TALL,
    TIMELESS,
    VERMILION,
    Panel,
    Sheet,
    TimeAxis,
    by_strata,
    sheet_of,
    shortened,
    tick,
)
from epicontrol.report.summary import ERRORS, OBJECTIVE, RATIOS, WIS, Outlook, Summary
from epicontrol.report.tables import NONE, Table, cell

HEADINGS = {
    "closed_loop": "The strategies, in the same worlds",
    "control": "Plans",
    "forecast": "Forecasts",
    "simulate": "Simulations",
    "fit": "Fits",
}
SUBJECTS = {OBJECTIVE: "The objective", ERRORS + OURS: "The forecast's error, in percent,", WIS: "The mean WIS"}
MOST_COLUMNS = 6


def compared(summaries: Sequence[Summary]) -> dict[str, Any]:
    """What the template of the scenarios' section reads."""
    count, solved = len(summaries) - 1, sum(each.ok for each in summaries[1:])
    opening = f"{solved} of {counted(count, 'scenario')} {'has' if solved == 1 else 'have'} an answer."
    return {
        "headline": f"{opening} {range_sentence(summaries)}".strip(),
        "tables": list(scenario_tables(summaries)),
        "plots": list(_sheets(summaries)),
        "each": summaries[1:],
    }


def measure_labels(summaries: Sequence[Summary], section: str = "") -> dict[str, str]:
    """The label of each measure of a `section`, by its key.

    Where scenarios label one key differently, only what they share is kept: "Objective", or a forecast's target.
    """
    labels: dict[str, str] = {}
    for summary in summaries:
        for key, own in summary.measures.items():
            shared = f"{own.outlook.target} at the end" if own.outlook else own.label.partition(":")[0]
            labels[key] = own.label if labels.get(key, own.label) == own.label else shared
    return {key: label for key, label in labels.items() if key.startswith(section)}


def keys_by_label(summaries: Sequence[Summary], section: str = "") -> dict[str, list[str]]:
    """The measures' keys under each label. A limit whose bound a scenario rewrites has several."""
    found: dict[str, list[str]] = {}
    for key, label in measure_labels(summaries, section).items():
        found.setdefault(label, []).append(key)
    return found


def _value_of(summary: Summary, keys: Sequence[str]) -> float | None:
    """The value of the first of `keys` that the summary has."""
    return next((summary.measures[key].value for key in keys if key in summary.measures), None)


def _differing_sections(summaries: Sequence[Summary]) -> list[str]:
    """The problems in which some scenario differs from the base; failing that, the first problem."""
    held = [name for name in HEADINGS if measure_labels(summaries, name)]
    solved = [each for each in summaries if each.ok or each.fans]
    differing = [
        name
        for name in held
        if any(len({each.value(key) for each in solved}) > 1 for key in measure_labels(solved, name))
    ]
    return differing or held[:1]


def range_sentence(summaries: Sequence[Summary]) -> str:
    """A sentence on the range of the first measure that differs among the summaries; blank if none does."""
    if not (sections := _differing_sections(summaries)):
        return ""
    for key, label in measure_labels(summaries, sections[0]).items():
        ranked = sorted((own.measures[key].value, n) for n, own in enumerate(summaries) if key in own.measures)
        if label != "Objective" and ranked[0][0] < ranked[-1][0]:
            ends = [summaries[number] for _, number in (ranked[0], ranked[-1])]
            if len(outlooks := {each.name: own for each in ends if (own := each.measures[key].outlook)}) == 2:
                return _forecast_range(outlooks)
            low, high = (f"{figure(value)} ({summaries[number].name})" for value, number in (ranked[0], ranked[-1]))
            verb = "range" if label.startswith("Infections") else "ranges"
            return f"{SUBJECTS.get(key, label)} {verb} from {low} to {high}."
    return ""


def _forecast_range(ends: Mapping[str, Outlook]) -> str:
    """A sentence on the lowest forecast and the highest, which `ends` holds by their scenarios' names."""
    lowest, highest = ends.values()
    same_date = lowest.when == highest.when

    def words(name: str, outlook: Outlook) -> str:
        text = f"{outlook.value} in {name}" if same_date else f"{outlook.value} in {name} on {outlook.when}"
        return f"{text} ({outlook.interval})" if outlook.interval else text

    low, high = (words(name, outlook) for name, outlook in ends.items())
    opening = f"On {lowest.when}, the" if same_date else "The"
    return f"{opening} forecast of {lowest.target} ranges from {low} to {high}."


def scenario_tables(summaries: Sequence[Summary]) -> Iterator[tuple[str, Table, str]]:
    """For each problem that the scenarios change: a heading, a table with a row for each scenario, and a note."""
    for section in _differing_sections(summaries):
        columns = keys_by_label(summaries, section)
        shown = dict(list(columns.items())[:MOST_COLUMNS])
        own = [each for each in summaries if each.refits or section != "fit"]
        rows = [[each.name, each.status, *measure_cells(each, shown)] for each in own]
        base = summaries[0].measures
        idle = [next((base[key].against for key in keys if key in base), None) for keys in shown.values()]
        if any(number is not None for number in idle):
            rows.append([f"Doing nothing ({summaries[0].name})", "", *map(cell, idle)])
        table = Table(["Scenario", "Status", *shown], rows)
        if section == "fit" and measure_labels(summaries).keys() - measure_labels(summaries, section).keys():
            table = Table(["Scenario", *shown], [[name, *cells] for name, _, *cells in rows])
        notes = list(_notes(summaries, columns))
        if len(own) < len(summaries):
            notes.append("The others keep the base's fit.")
        yield HEADINGS[section], table, " ".join(notes)


def _notes(summaries: Sequence[Summary], columns: dict[str, list[str]]) -> Iterator[str]:
    if "Objective" in columns:
        yield "The objective is not the same expression in every scenario, so its values cannot be compared."
    if [ERRORS + OURS] in columns.values():
        yield "These are means over the later rows. Each scenario's naive baselines are scored on its own rows."
        if beaten := [each.name for each in summaries if _beaten_by_naive(each)]:
            yield f"A naive forecast does better in {listed(beaten) if len(beaten) < 7 else f'{len(beaten)} of them'}."
    if len(columns) > MOST_COLUMNS:
        yield f"scenarios.csv has {len(columns) - MOST_COLUMNS} more of these columns."


def _beaten_by_naive(summary: Summary) -> bool:
    kind, ours = (RATIOS, 1.0) if WIS in summary.measures else (ERRORS, summary.value(ERRORS + OURS))
    naive = [own.value for key, own in summary.measures.items() if key.startswith(kind) and is_naive(key[len(kind) :])]
    return ours is not None and any(own > ours if kind == RATIOS else own < ours for own in naive)


def measure_cells(summary: Summary, columns: Mapping[str, Sequence[str]]) -> Iterator[str]:
    """A summary's row. `columns` holds the keys under each label. A forecast adds its date if the label lacks it."""
    for label, keys in columns.items():
        own = next((summary.measures[key] for key in keys if key in summary.measures), None)
        when = f" on {own.outlook.when}" if own and own.outlook and own.label != label else ""
        yield own.shown + when if own else NONE


MOST_PANELS, MOST_BARS, MOST_CURVES, LONGEST_NAME = 4, 24, 8, 26
MARKS = {"infeasible": ("x", "Infeasible"), "failed": ("s", "Failed")}


def _sheets(summaries: Sequence[Summary]) -> Iterator[tuple[str, Sheet]]:
    """Each figure with its heading: a scan's trade-off, bars of what is averted or of scores, and curves over time."""
    named, scanned = [each for each in summaries if not each.point], [each for each in summaries if each.point]
    if len(tried := [each for each in summaries if each.fans]) > 1:
        yield "The worlds under each strategy", _fans_sheet(tried)
    if scanned and (panels := _trade_off_panels(summaries, scanned)):
        yield "The trade-off", sheet_of(panels, Clock("day"), min(2, len(panels)), TALL)
    if len(tried) > 1:  # An outlook's curves would not be what its strategy leads to.
        return
    barred = [each for each in (named if named[1:] or len(summaries) > MOST_BARS else summaries) if each.ok]
    if len(barred := barred[:MOST_BARS]) > 1:
        for heading, panels in _bar_panels(barred, _differing_sections(summaries)):
            yield heading, sheet_of(panels, Clock("day"), min(2, len(panels)), 0.1 + 0.27 * len(barred))
    for heading, group in (("Over time", named if named[1:] else []), ("The scan over time", scanned)):
        if drawn := [each for each in group if each.curves]:
            yield heading, _curves_sheet(drawn)


def _fans_sheet(summaries: Sequence[Summary]) -> Sheet:
    """A row for each quantity, with a small panel for each strategy. The panels of a row share one scale."""

    def panel(title: str, summary: Summary, top: float, axes: Axes, time: TimeAxis) -> None:
        fan, unit = summary.fans[title]
        draw_fan(title, fan, axes, time)
        axes.set(ylabel=unit, ylim=(None, top if top > 0 else None))

    rows = {}
    for title in dict.fromkeys(title for each in summaries for title in each.fans):
        top = 1.05 * max(ceiling(each.fans[title][0]) for each in summaries if title in each.fans)
        rows[title] = {each.name: partial(panel, title, each, top) for each in summaries if title in each.fans}
    assert summaries[0].clock
    return by_strata(rows, [], summaries[0].clock)


def _short_name(name: str) -> str:
    short = shortened(name, LONGEST_NAME)
    return f" {short}" if name.startswith("_") else short  # A legend leaves out what begins with an underscore.


def _line_styles(names: Sequence[str], ordered: bool) -> list[dict[str, Any]]:
    """A colour and a label for each name. Many names share a ramp of colours, and only a few are labelled."""
    if len(names) <= (2 if ordered else len(COLOURS)):
        return [{"color": colour, "label": _short_name(name)} for name, colour in zip(names, COLOURS, strict=False)]
    told = np.linspace(0, len(names) - 1, 6 if ordered else 12).round()
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(names)))
    return [{"color": colours[n], "label": _short_name(name) if n in told else None} for n, name in enumerate(names)]


def _trade_off_panels(summaries: Sequence[Summary], scanned: Sequence[Summary]) -> list[Panel]:
    """A panel for each measure that the scan moves.

    The scanned key with the most values runs along the bottom, and each combination of the others has a line.
    """
    values = {key: {spelt(each.point[key]): each.point[key] for each in scanned} for key in scanned[0].point}
    numeric = {key: all(isinstance(v, Real) for v in own.values()) and len(own) > 1 for key, own in values.items()}
    along = max(values, key=lambda key: (numeric[key], len(values[key])))
    places = values[along] if numeric[along] else {text: number for number, text in enumerate(values[along])}
    names = {key: _key_label(key, values, summaries[0].labels) for key in values}
    short = {key: own if key.endswith(own) else shortened(own, LONGEST_NAME - 9) for key, own in names.items()}
    lines: dict[str, list[tuple[float, Summary]]] = {}
    for each in scanned:
        others = (f"{short[k]} = {spelt(v)}" for k, v in each.point.items() if k != along and len(values[k]) > 1)
        lines.setdefault(", ".join(others), []).append((places[spelt(each.point[along])], each))
    ticks = None if numeric[along] else list(places)
    columns = [pair for name in _differing_sections(summaries) for pair in keys_by_label(scanned, name).items()]
    moving = [(label, keys) for label, keys in columns if len({_value_of(each, keys) for each in scanned} - {None}) > 1]
    shown = (moving or columns)[:MOST_PANELS]
    return [partial(_draw_trade_off, label, keys, lines, names[along], ticks) for label, keys in shown]


def _key_label(key: str, keys: Iterable[str], labels: Mapping[str, str]) -> str:
    """A scanned key in short, or the label of the parameter or compartment that it sets."""
    short = short_key(key, keys)
    return Glossary.of(labels).name(short) if key.startswith(("model.parameters.", "model.compartments.")) else short


def _draw_trade_off(
    label: str,
    keys: list[str],
    lines: dict[str, list[tuple[float, Summary]]],
    along: str,
    ticks: list[str] | None,
    axes: Axes,
    _: TimeAxis,
) -> None:
    """The measure under `keys` against the scanned key `along`.

    `lines` holds each line's points, as a position and a summary, by its label. `ticks` name positions that are not
    numbers.
    """
    styles = _line_styles(list(lines), ordered=True) if len(lines) > 1 else [{"color": BLUE}]
    for points, style in zip(lines.values(), styles, strict=True):
        places, found = zip(*sorted(points, key=lambda point: point[0]), strict=True)
        heights = np.array([_value_of(each, keys) for each in found], dtype=float)
        axes.plot(places, heights, "o" if ticks else "o-", ms=4, lw=1.6, **style)
    _mark_unsolved(list(lines.values()), [style["color"] for style in styles] if styles[1:] else [VERMILION], axes)
    measures = (each.measures.get(key) for line in lines.values() for _, each in line for key in keys)
    unit = next((measure.unit for measure in measures if measure), "")
    if ticks:
        axes.set_xticks(
            range(len(ticks)), map(_short_name, ticks), rotation=20 if len("".join(ticks)) > 30 else 0, size=8.5
        )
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
    """Mark the points that have no answer under the axis, in a row for each line, so that they have no height."""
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
    """The bar charts for the problems in `held`, under their headings."""
    for section, words in (("control", "by each plan, against doing nothing"), ("simulate", "against the base")):
        harms = {
            label: [next((each.averted(key) for key in keys if key in each.measures), None) for each in summaries]
            for label, keys in (keys_by_label(summaries, section) if section in held else {}).items()
        }
        if panels := [partial(_draw_bars, label, summaries, own) for label, own in harms.items() if any(own)]:
            yield f"Averted {words}", [*panels[:MOST_PANELS]]
    if "forecast" in held and WIS in measure_labels(summaries):
        shown = {WIS: "Mean WIS (less is better)"} | measure_labels(summaries, f"forecast.coverage.{OURS}.95")
        panels = [
            partial(_draw_bars, label, summaries, [own.value(key) for own in summaries]) for key, label in shown.items()
        ]
        yield "The forecasts' scores", [*panels]
    if "forecast" in held and ERRORS + OURS in measure_labels(summaries):
        yield "The forecasts' errors", [partial(_draw_errors, summaries)]


def _draw_bars(
    title: str, summaries: Sequence[Summary], widths: Sequence[float | None], axes: Axes, _: TimeAxis
) -> None:
    colours = [VERMILION if (width or 0) < 0 else BLUE for width in widths]
    bars = axes.barh(range(len(widths)), [width or 0 for width in widths], 0.65, color=colours)
    texts = [
        "" if width is None else tick(float(f"{width:.3g}")) if abs(width) >= 1e6 else figure(width) for width in widths
    ]
    for bar, text in zip(bars, texts, strict=True):
        end = max(bar.get_width(), 0), bar.get_center()[1]
        axes.annotate(text, end, (4, 0), textcoords="offset points", va="center", size=8.5)
    axes.axvline(0, color=GREY, lw=0.8)
    _label_scenarios(title, summaries, axes)
    axes.set_xticks([])
    axes.spines[:].set_visible(False)
    axes.grid(False)


def _draw_errors(summaries: Sequence[Summary], axes: Axes, _: TimeAxis) -> None:
    for number, (key, label) in enumerate(measure_labels(summaries, ERRORS).items()):
        errors = np.array([each.value(key) for each in summaries], dtype=float)
        naive = {"marker": "Ds^v"[number % 4], "color": COLOURS[number % len(COLOURS)], "mfc": "none", "ms": 5}
        style: dict[str, Any] = {"marker": "o", "color": BLUE} if key == ERRORS + OURS else naive
        axes.plot(errors, range(len(errors)), ls="", label=label.partition(":")[0], **style)
    if axes.dataLim.x1 > 30 * axes.dataLim.x0 > 0:
        axes.set_xscale("log")
    else:
        axes.set_xlim(left=0)
    axes.xaxis.set_major_formatter(lambda number, _: f"{tick(number)}%")
    _label_scenarios("Mean error on later rows", summaries, axes)


def _label_scenarios(title: str, summaries: Sequence[Summary], axes: Axes) -> None:
    axes.set_yticks(range(len(summaries)), [_short_name(each.name) for each in summaries], size=9)
    axes.tick_params(left=False)
    axes.set(title=title, ylim=(len(summaries) - 0.5, -0.5), label=TIMELESS)


def _curves_sheet(summaries: Sequence[Summary]) -> Sheet:
    styles = _line_styles([each.name for each in summaries], ordered=bool(summaries[0].point))

    def panel(title: str, axes: Axes, _: TimeAxis) -> None:
        drawn = [
            (each.curves[title], style) for each, style in zip(summaries, styles, strict=True) if title in each.curves
        ]
        for curve, style in drawn:
            axes.plot(curve.times, curve.values, lw=1.5, **style)
        if data := drawn[0][0].data:
            axes.plot(*data, "o", color=INK, ms=3, label="Data")
        axes.set(title=title, ylabel=drawn[0][0].unit)

    titles = list(dict.fromkeys(title for each in summaries for title in each.curves))[:MOST_CURVES]
    assert summaries[0].clock
    return sheet_of([partial(panel, title) for title in titles], summaries[0].clock, 1 if len(titles) < 3 else 2)
