"""The page of a study with groups: the overall answer, and each group beside the others."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any
from urllib.parse import quote

from markupsafe import Markup

from epicontrol.hub.layout import OURS
from epicontrol.report import comparison, group_plots, score_tables
from epicontrol.report.drawing import pictures
from epicontrol.report.page import Published, templates
from epicontrol.report.summary import Summary
from epicontrol.report.table import Table


def page(
    title: str,
    by: str,
    groups: Sequence[group_plots.Drawn],
    sections: Mapping[str, Any],
    scenarios: Mapping[str, Mapping[str, Any]],
    warned: list[str],
    published: Published | None,
    credit: str | None,
) -> str:
    """`sections` are the overall objects of result.json, and `scenarios` each one's scores over all groups."""
    summaries, lead = [summary for summary, _ in groups], _lead(sections)
    links = {each.name: _link(each) for each in summaries}
    ours = "The ensemble" if "ensemble" in sections else "The model"
    scores = [*score_tables.tables(lead, ours=ours), *_scenario_table(scenarios)]
    content = {
        "answer": headline(summaries, sections),
        "figures": list(score_tables.key_figures(lead)),
        "scores": [_linked(table, links) if table.header[0] == "Location" else table for table in scores],
        "tables": [(heading, _linked(table, links)) for heading, table in _tables(by, summaries, lead)],
        "plots": [(words, pictures(sheet)) for words, sheet in group_plots.figures(groups)],
        "undrawn": max(len(groups) - group_plots.MOST_IN_ALL, 0),
        "checks": lead.get("checks", ()),
    }
    return (
        templates()
        .get_template("groups.html")
        .render(
            title=title,
            by=by,
            groups=summaries,
            links=links,
            warnings=warned,
            published=published,
            credit=credit,
            **content,
        )
    )


def headline(summaries: Sequence[Summary], sections: Mapping[str, Any]) -> str:
    count, solved = len(summaries), sum(each.ok for each in summaries)
    if count == 1:
        return f"The one group is {summaries[0].name}. {summaries[0].message}"
    share = "Both" if solved == count == 2 else f"All {count:,}" if solved == count else f"{solved:,} of {count:,}"
    if answer := _lead(sections).get("message"):
        answer = "The ensemble is scored here. " * ("ensemble" in sections) + answer
    opening = f"{share} groups {'has' if solved == 1 else 'have'} an answer."
    return f"{opening} {answer or comparison.spread(summaries)}".strip()


def _lead(sections: Mapping[str, Any]) -> Mapping[str, Any]:
    return sections.get("ensemble") or sections.get("forecast") or {}


def _link(summary: Summary) -> str:
    return Markup('<a href="{}">{}</a>').format(quote(summary.page), summary.name) if summary.page else summary.name


def _linked(table: Table, links: Mapping[str, str]) -> Table:
    return Table(table.header, [[links.get(first, first), *cells] for first, *cells in table.rows])


def _tables(by: str, summaries: Sequence[Summary], lead: Mapping[str, Any]) -> Iterator[tuple[str, Table]]:
    """One for each thing that the study asks, but for scores that are already shown by location."""
    for section, heading in comparison.HEADINGS.items():
        shown = dict(list(comparison.merged(summaries, section).items())[: comparison.MOST_COLUMNS])
        if shown and not (section == "forecast" and lead.get("by_location")):
            rows = [[each.name, *comparison.cells(each, shown)] for each in summaries]
            yield heading, Table([by, *shown], rows)


def _scenario_table(scenarios: Mapping[str, Mapping[str, Any]]) -> Iterator[Table]:
    if scored := {name: own for name, own in scenarios.items() if OURS in own.get("wis", ())}:
        yield score_tables.side_by_side("Scenario", scored, next(iter(scored.values())))
