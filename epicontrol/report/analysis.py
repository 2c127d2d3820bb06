"""Analyses on the page: a tornado for each quantity; and the efficiency frontier, with acceptability curves."""

from collections.abc import Mapping
from functools import partial
from itertools import cycle, product
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from epicontrol.language.wording import counted, few, figure, percent
from epicontrol.model.keys import glossary_of
from epicontrol.problems.analysis_results import CostEffectivenessResult, SensitivityResult
from epicontrol.report.figures import (
    BLUE,
    COLOURS,
    GREY,
    INK,
    LONGEST_LABEL,
    TIMELESS,
    VERMILION,
    TimeAxis,
    sheet_of,
    shortened,
    tick,
)
from epicontrol.report.readings import Section, clock_of
from epicontrol.report.tables import NONE, Table, cell

MOST_BARS, MOST_CURVES = 12, 12
AXES = {"elasticity": "Elasticity", "prcc": "Partial rank correlation", "sobol": "Share of the variance"}
QUESTIONS = {
    "elasticity": "An elasticity of 0.5 means that 1% more of the parameter gives 0.5% more, at the values below.",
    "prcc": "A partial rank correlation (PRCC) near 1 or -1 means that the quantity steadily rises or falls with the "
    "parameter, once the others are allowed for.",
    "sobol": "Sobol's indices are the shares of the variance that a parameter explains: alone, and in total with its "
    "interactions.",
}
VERDICTS = {
    "no": "best at some price",
    "strict": "dominated",
    "extended": "dominated by a mix",
    "tie": "the same as another",
    "infeasible": "cannot meet the limits",
    "failed": "no answer",
}
Indices = Mapping[str, Mapping[str, float]]


def sensitivity_section(result: SensitivityResult) -> Section:
    question, called = QUESTIONS[result.method], glossary_of(result.problem.model).name
    if result.method != "elasticity":
        question += f" The runs sample {few(map(called, result.problem.model.uncertain), 8)}. Intervals are of 95%."
    if not result.ok:
        return Section(result, "Sensitivity", question, None)
    indices = {name: {called(key): row for key, row in own.items()} for name, own in result.indices.items()}
    shown = {name: dict(list(own.items())[:MOST_BARS]) for name, own in indices.items()}
    if (count := len(next(iter(result.indices.values())))) > MOST_BARS:
        question += f" The strongest {MOST_BARS} of {count} parameters are shown; sensitivity.csv has them all."
    panels = [partial(_draw_tornado, name, result.method, own) for name, own in shown.items()]
    height = 0.36 if any(len(key) > LONGEST_LABEL for own in shown.values() for key in own) else 0.2
    sheet = sheet_of(panels, clock_of(result), min(len(panels), 2), 0.4 + height * min(count, MOST_BARS))
    return Section(result, "Sensitivity", question, sheet, [_indices_table(result, shown, indices)])


def _draw_tornado(name: str, method: str, indices: Indices, axes: Axes, _: TimeAxis) -> None:
    places, columns = np.arange(len(indices)), next(iter(indices.values()))
    own = {key: np.array([row[key] for row in indices.values()]) for key in columns}
    if method == "sobol":
        axes.barh(places, own["total"], 0.7, color=COLOURS[0], alpha=0.5, label="With interactions")
        axes.barh(places, own["index"], 0.7, color=BLUE, label="Alone")
    else:
        for sign, colour, label in ((1, VERMILION, "Raises it"), (-1, BLUE, "Lowers it")):
            if (side := sign * own["index"] > 0).any():
                axes.barh(places[side], own["index"][side], 0.7, color=colour, label=label)
    if method != "elasticity":
        axes.hlines(places, own["lower"], own["upper"], color=INK, lw=1.2)
    axes.axvline(0, color=GREY, lw=0.8)
    axes.set_yticks(
        places,
        [
            fill(shortened(parameter, 2 * LONGEST_LABEL), LONGEST_LABEL, max_lines=2, placeholder="…")
            for parameter in indices
        ],
    )
    axes.set(title=name, xlabel=AXES[method], ylim=(len(places) - 0.4, -0.6), label=TIMELESS, axisbelow=True)
    axes.grid(False, axis="y")
    axes.grid(True, axis="x")
    axes.locator_params("x", nbins=5)


def _indices_table(result: SensitivityResult, shown: Mapping[str, Indices], indices: Mapping[str, Indices]) -> Table:
    def words(row: Mapping[str, float]) -> str:
        if np.isnan(row["index"]):
            return NONE
        if result.method == "elasticity":
            return figure(round(row["index"], 6), 3)
        key = "total_" if "total" in row else ""
        index, lower, upper = (f"{row[own]:z.2f}" for own in (key[:-1] or "index", f"{key}lower", f"{key}upper"))
        return f"{index} ({lower} to {upper})"

    parameters = dict.fromkeys(parameter for own in shown.values() for parameter in own)
    rows = [[parameter, *(words(own[parameter]) for own in indices.values())] for parameter in parameters]
    return Table(["Total index of" if result.method == "sobol" else "Parameter", *shown], rows)


def cost_effectiveness_section(result: CostEffectivenessResult) -> Section:
    problem = result.problem
    question = (
        f"Each strategy's {problem.cost}, against the {problem.burden} that it averts beside doing nothing. An ICER is "
        "the extra cost of each further unit averted, from the last strategy that is not dominated."
    )
    if result.draws:
        question += f" All are run in the same {counted(result.draws, 'draw')}, and the table gives the means."
    if not result.ok:
        return Section(result, "Cost-effectiveness", question, None)
    panels = [partial(_draw_frontier, result), *([partial(_draw_acceptability, result)] if result.draws else [])]
    rows = [
        [
            f"{number}. {result.problem.called(name)}",
            *(cell(own[key]) for key in ("cost", "averted", "icer")),
            VERDICTS[own["dominated"]],
        ]
        for number, (name, own) in enumerate(result.strategies.items(), 1)
    ]
    table = Table(["Strategy", problem.cost, f"{problem.burden} averted", "ICER", "Verdict"], rows)
    return Section(result, "Cost-effectiveness", question, sheet_of(panels, clock_of(result), 1, 2.6), [table])


def _draw_frontier(result: CostEffectivenessResult, axes: Axes, _: TimeAxis) -> None:
    """Each strategy has the number of its row in the table."""
    points = {name: (own["averted"], own["cost"]) for name, own in result.strategies.items() if own["cost"] is not None}
    axes.plot(*np.transpose([points[name] for name in result.frontier]), "o-", color=BLUE, ms=6, label="Frontier")
    if others := [point for name, point in points.items() if name not in result.frontier]:
        axes.plot(*np.transpose(others), "o", color=GREY, mfc="white", ms=6, zorder=1.9, label="Dominated")
    spans, groups = np.ptp(list(points.values()), axis=0), dict[Any, list[str]]()
    for number, (name, point) in sorted(enumerate(points.items(), 1), key=lambda pair: pair[1][1]):
        best = name in result.frontier
        near = (own for own in groups if own[0] == best and (np.abs(np.subtract(own[1], point)) <= 0.04 * spans).all())
        groups.setdefault(next(near, (best, point)), []).append(str(number))
    for (best, point), numbers in groups.items():
        offset, side = ((5, -11), "left") if best else ((-6, 5), "right")  # No point lies below the frontier.
        axes.annotate(", ".join(numbers), point, offset, textcoords="offset points", ha=side, size=9, color=INK)
    axes.margins(0.08, 0.12)
    axes.xaxis.set_major_formatter(lambda value, _: tick(value))
    axes.locator_params("x", nbins=4)
    axes.set(title="The strategies, numbered from the cheapest", label=TIMELESS)
    axes.set(xlabel=f"{result.problem.burden} averted", ylabel=result.problem.cost)


def _draw_acceptability(result: CostEffectivenessResult, axes: Axes, _: TimeAxis) -> None:
    curves = result.acceptability.pivot(index="price", columns="strategy", values="probability").iloc[1:]
    likeliest = curves.max().nlargest(MOST_CURVES)
    styles = cycle(product(("-", "--"), COLOURS))
    for number, name in enumerate(result.strategies, 1):
        if likeliest.get(name, 0) >= 0.01:
            line, colour = next(styles)
            axes.plot(
                curves.index,
                curves[name],
                line,
                color=colour,
                label=shortened(f"{number}. {result.problem.called(name)}", 40),
            )
    axes.set(xscale="log", ylim=(-0.02, 1.02), xmargin=0, label=TIMELESS, title="The chance that each is the best")
    axes.set_xlabel(f"The worth of lowering {result.problem.burden} by one")
    axes.xaxis.set_major_locator(ticker.LogLocator(numticks=5))
    axes.xaxis.set_major_formatter(lambda value, _: tick(value))
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    axes.yaxis.set_major_formatter(lambda value, _: percent(value))
