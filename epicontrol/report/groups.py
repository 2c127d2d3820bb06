"""The page of a study with groups: the overall answer, each group beside the others, and a small panel for each."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from epicontrol.hub.layout import OURS
from epicontrol.report.figures import BLUE, GREY, Panel, Sheet, TimeAxis, multiples
from epicontrol.report.forecast import Fan
from epicontrol.report.page import Published, render
from epicontrol.report.scenarios import HEADINGS, MOST_COLUMNS, keys_by_label, measure_cells, range_sentence
from epicontrol.report.summary import Curve, Summary
from epicontrol.report.tables import Table, score_figures, score_tables, scores_by_part

MOST_PANELS_IN_ALL, MOST_QUANTITIES = 120, 4

GroupCharts = tuple[Summary, Mapping[str, Fan]]
"""A group's summary, and its fan charts by target."""


def _sheets(groups: Sequence[GroupCharts]) -> Iterator[tuple[str, Sheet]]:
    """A sheet for each quantity, with its caption. The more groups there are, the fewer quantities are drawn."""
    quantities: dict[str, dict[str, tuple[Panel, np.ndarray]]] = {}
    for summary, fans in groups[:MOST_PANELS_IN_ALL]:
        for heading, draw, times in _panels(summary, fans):
            quantities.setdefault(heading, {})[summary.name] = draw, times
    most = min(max(MOST_PANELS_IN_ALL // len(groups), 1), MOST_QUANTITIES)
    for heading, panels in list(quantities.items())[:most]:
        clock = next(summary.clock for summary, _ in groups if summary.clock)
        times = np.concatenate([own for _, own in panels.values()])
        spanning = {name: partial(_draw_over, draw, (times.min(), times.max())) for name, (draw, _) in panels.items()}
        yield heading, Sheet([multiples(heading, spanning)], clock)


def _panels(summary: Summary, fans: Mapping[str, Fan]) -> Iterator[tuple[str, Panel, np.ndarray]]:
    """One group's panels, each as its heading, the panel, and the times that it spans."""
    for fan in fans.values():
        assert summary.clock
        time = TimeAxis(summary.clock)
        yield (
            f"Forecast: {fan.name}",
            partial(_draw_fan, fan, time),
            time(np.append(fan.counts.index, fan.lines["time"])),
        )
    for title, curve in summary.curves.items():
        if not title.startswith("Forecast: "):
            yield title, partial(_draw_curve, curve), curve.times


def _draw_over(draw: Panel, span: tuple[float, float], axes: Axes, time: TimeAxis) -> None:
    """Draw a panel over the `span` that all groups share."""
    draw(axes, time)
    axes.update_datalim([(end, 0) for end in span])


def _draw_fan(fan: Fan, own: TimeAxis, axes: Axes, _: TimeAxis) -> None:
    """Draw a fan on its group's `own` clock, which may begin on another day than the sheet's."""
    fan.draw(axes, own)


def _draw_curve(curve: Curve, axes: Axes, _: TimeAxis) -> None:
    axes.set_ylabel(curve.unit)
    if curve.data:
        axes.plot(*curve.data, "o", color=GREY, ms=3.5, mew=0, label="Data")
    axes.plot(curve.times, curve.values, color=BLUE, lw=1.4, label="The model" if curve.data else None)


def groups_page(
    title: str,
    by: str,
    groups: Sequence[GroupCharts],
    sections: Mapping[str, Any],
    scenarios: Mapping[str, Mapping[str, Any]],
    warnings: list[str],
    published: Published | None,
    credit: str | None,
) -> str:
    """`sections` are the overall objects of result.json, and `scenarios` each one's scores over all groups."""
    summaries, lead = [summary for summary, _ in groups], _lead_scores(sections)
    scores = list(score_tables(lead, ours="The ensemble" if "ensemble" in sections else "The model"))
    if scored := {name: own for name, own in scenarios.items() if OURS in own.get("wis", ())}:
        scores.append(scores_by_part("Scenario", scored, next(iter(scored.values()))))
    return render(
        "groups.html",
        title=title,
        by=by,
        groups=summaries,
        links={each.name: each.page for each in summaries if each.page},
        answer=group_headline(summaries, sections),
        figures=list(score_figures(lead)),
        warnings=warnings,
        plots=list(_sheets(groups)),
        undrawn=max(len(groups) - MOST_PANELS_IN_ALL, 0),
        scores=scores,
        tables=list(_tables(by, summaries, lead)),
        checks=lead.get("checks", ()),
        published=published,
        credit=credit,
    )


def group_headline(summaries: Sequence[Summary], sections: Mapping[str, Any]) -> str:
    count, solved = len(summaries), sum(each.ok for each in summaries)
    if count == 1:
        return f"The one group is {summaries[0].name}. {summaries[0].message}"
    share = "Both" if solved == count == 2 else f"All {count:,}" if solved == count else f"{solved:,} of {count:,}"
    answer = _lead_scores(sections).get("message")
    if answer and "ensemble" in sections:
        answer = f"The ensemble is scored here. {answer}"
    opening = f"{share} groups {'has' if solved == 1 else 'have'} an answer."
    return f"{opening} {answer or range_sentence(summaries)}".strip()


def _lead_scores(sections: Mapping[str, Any]) -> Mapping[str, Any]:
    return sections.get("ensemble") or sections.get("forecast") or {}


def _tables(by: str, summaries: Sequence[Summary], lead: Mapping[str, Any]) -> Iterator[tuple[str, Table]]:
    """A table, with its heading, for each problem of the study; but not of scores that `lead` has by location."""
    for section, heading in HEADINGS.items():
        shown = dict(list(keys_by_label(summaries, section).items())[:MOST_COLUMNS])
        if shown and not (section == "forecast" and lead.get("by_location")):
            rows = [[each.name, *measure_cells(each, shown)] for each in summaries]
            yield heading, Table([by, *shown], rows)
