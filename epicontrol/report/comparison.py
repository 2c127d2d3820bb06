"""Scenarios side by side: a sentence, and a table for each thing that the study asks. The base comes first."""

from collections.abc import Iterator, Mapping, Sequence

from epicontrol.hub.layout import OURS, is_naive
from epicontrol.language.wording import figure, listed
from epicontrol.report.summary import ERRORS, OBJECTIVE, RATIOS, WIS, Outlook, Summary
from epicontrol.report.table import NONE, Table

HEADINGS = {"control": "Plans", "forecast": "Forecasts", "simulate": "Simulations", "fit": "Fits"}
SUBJECTS = {OBJECTIVE: "The objective", ERRORS + OURS: "The forecast's error, in percent,", WIS: "The mean WIS"}
MOST_COLUMNS = 6


def labels(summaries: Sequence[Summary], section: str = "") -> dict[str, str]:
    """Each measure's label by its key. Objectives that are not the same expression share only the word.

    Forecasts that end on different dates share only the target.
    """
    found: dict[str, str] = {}
    for key, own in (pair for each in summaries for pair in each.measures.items() if pair[0].startswith(section)):
        shared = f"{own.outlook.target} at the end" if own.outlook else own.label.partition(":")[0]
        found[key] = own.label if found.get(key, own.label) == own.label else shared
    return found


def merged(summaries: Sequence[Summary], section: str = "") -> dict[str, list[str]]:
    """The keys of each label. A limit whose bound a scenario rewrites has a key for each."""
    found: dict[str, list[str]] = {}
    for key, label in labels(summaries, section).items():
        found.setdefault(label, []).append(key)
    return found


def value(summary: Summary, keys: Sequence[str]) -> float | None:
    return next((summary.measures[key].value for key in keys if key in summary.measures), None)


def sections(summaries: Sequence[Summary]) -> list[str]:
    """Those in which some scenario differs from the base; failing that, the first."""
    held = [name for name in HEADINGS if labels(summaries, name)]
    solved = [each for each in summaries if each.ok]
    differing = [
        name for name in held if any(len({each.value(key) for each in solved}) > 1 for key in labels(solved, name))
    ]
    return differing or held[:1]


def headline(summaries: Sequence[Summary]) -> str:
    count, solved = len(summaries) - 1, sum(each.ok for each in summaries[1:])
    opening = f"{solved} of {count} scenario{'s' * (count > 1)} {'has' if solved == 1 else 'have'} an answer."
    return f"{opening} {spread(summaries)}".strip()


def spread(summaries: Sequence[Summary]) -> str:
    """The range of the first figure that differs among them, if any does."""
    for key, label in (pair for name in sections(summaries)[:1] for pair in labels(summaries, name).items()):
        ranked = sorted((own.measures[key].value, n) for n, own in enumerate(summaries) if key in own.measures)
        if label != "Objective" and ranked[0][0] < ranked[-1][0]:
            ends = [summaries[number] for _, number in (ranked[0], ranked[-1])]
            if len(outlooks := {each.name: own for each in ends if (own := each.measures[key].outlook)}) == 2:
                return _forecast_range(outlooks)
            low, high = (f"{figure(value)} ({summaries[number].name})" for value, number in (ranked[0], ranked[-1]))
            return f"{SUBJECTS.get(key, label)} range{'s' * (not label.startswith('Infections'))} from {low} to {high}."
    return ""


def _forecast_range(ends: Mapping[str, Outlook]) -> str:
    first, last = ends.values()
    alike = first.when == last.when
    low, high = (
        f"{own.value} in {name}" + f" on {own.when}" * (not alike) + f" ({own.interval})" * bool(own.interval)
        for name, own in ends.items()
    )
    opening = f"On {first.when}, the" if alike else "The"
    return f"{opening} forecast of {first.target} ranges from {low} to {high}."


def tables(summaries: Sequence[Summary]) -> Iterator[tuple[str, Table, str]]:
    """Each one's heading, itself, and a note."""
    for section in sections(summaries):
        columns = merged(summaries, section)
        shown = dict(list(columns.items())[:MOST_COLUMNS])
        own = [each for each in summaries if each.refits or section != "fit"]
        rows = [[each.name, each.status, *cells(each, shown)] for each in own]
        base = summaries[0].measures
        idle = [next((base[key].against for key in keys if key in base), None) for keys in shown.values()]
        if any(number is not None for number in idle):
            rows.append([f"Doing nothing ({summaries[0].name})", "", *map(_cell, idle)])
        table = Table(["Scenario", "Status", *shown], rows)
        if section == "fit" and labels(summaries).keys() - labels(summaries, section).keys():
            table = Table(["Scenario", *shown], [[name, *cells] for name, _, *cells in rows])
        notes = [*_notes(summaries, columns), *["The others keep the base's fit."] * (len(own) < len(summaries))]
        yield HEADINGS[section], table, " ".join(notes)


def _notes(summaries: Sequence[Summary], columns: dict[str, list[str]]) -> Iterator[str]:
    if "Objective" in columns:
        yield "The objective is not the same expression in every scenario, so its values cannot be compared."
    if [ERRORS + OURS] in columns.values():
        yield "These are means over the later rows. Each scenario's naive baselines are scored on its own rows."
        if beaten := [each.name for each in summaries if _beaten(each)]:
            yield f"A naive forecast does better in {listed(beaten) if len(beaten) < 7 else f'{len(beaten)} of them'}."
    if len(columns) > MOST_COLUMNS:
        yield f"scenarios.csv has {len(columns) - MOST_COLUMNS} more of these columns."


def _beaten(summary: Summary) -> bool:
    kind, ours = (RATIOS, 1.0) if WIS in summary.measures else (ERRORS, summary.value(ERRORS + OURS))
    naive = [own.value for key, own in summary.measures.items() if key.startswith(kind) and is_naive(key[len(kind) :])]
    return ours is not None and any(own > ours if kind == RATIOS else own < ours for own in naive)


def cells(summary: Summary, columns: Mapping[str, Sequence[str]]) -> Iterator[str]:
    """`columns` holds the keys of each label. A forecast gives its date where its label does not."""
    for label, keys in columns.items():
        own = next((summary.measures[key] for key in keys if key in summary.measures), None)
        when = f" on {own.outlook.when}" if own and own.outlook and own.label != label else ""
        yield own.shown + when if own else NONE


def _cell(number: float | None) -> str:
    return NONE if number is None else figure(number)
