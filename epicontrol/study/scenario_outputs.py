"""What scenarios add to a study's folder: one of their own each, a table of them all, and warnings."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from epicontrol.errors import SolveError
from epicontrol.language.wording import few, listed, spelt
from epicontrol.problems.results import ForecastResult, Result
from epicontrol.report.page import About
from epicontrol.report.summary import Summary
from epicontrol.report.summing import summed_up
from epicontrol.study.file import Study
from epicontrol.study.folder import with_index
from epicontrol.study.formats import as_text, to_csv
from epicontrol.study.merge import leaves
from epicontrol.study.outputs import REPORT, Extras, Outputs, file_names, outputs
from epicontrol.study.scenarios import ONLY_SHOWN, Scenario, base_name, member_names, unchanged_warnings, with_ensemble

if TYPE_CHECKING:
    from epicontrol.forecast.ensemble import Member

TABLE, FOLDER = "scenarios.csv", "scenarios"
ENSEMBLE_FILES = {"forecast": "ensemble.csv", "scores": "ensemble_scores.csv"}
DRAWN = ("forecast.wis", "forecast.coverage")
"""Figures that rest on random draws, which move when an estimate is replaced even if nothing else does."""
OPENING = 20
NO_EFFECT = (
    "Values apply after the fit, and a plan or a forecast goes on from the fitted state. "
    "To fit again with them, set any key of fit as well."
)


class Packed(NamedTuple):
    summary: Summary
    outputs: Outputs
    member: "Member | None" = None


def names(scenarios: Sequence[Scenario]) -> list[str]:
    inner = [f"{FOLDER}/{each.folder}/{name}" for each in scenarios for name in file_names(each.study)]
    averaged = scenarios and with_ensemble(scenarios[0].study)
    inner += ENSEMBLE_FILES.values() if averaged else ()
    return [TABLE, *inner] if scenarios else []


def pack(scenario: Scenario, results: list[Result]) -> Packed:
    written = outputs(scenario.study, results, Extras(), About(_changes(scenario), f"../../{REPORT}", scenario.refits))
    summary = summed_up(_blank(scenario), results)
    summary = replace(summary, warnings=tuple(written.warnings), page=f"{summary.folder}/{REPORT}")
    return Packed(summary, written, _member(results) if with_ensemble(scenario.study) else None)


def gathered(
    study: Study, results: list[Result], scenarios: Sequence[Scenario], answers: Sequence[Packed | SolveError]
) -> Extras:
    base = summed_up(Summary(base_name([scenario.name for scenario in scenarios]), "."), results)
    pairs = zip(scenarios, answers, strict=True)
    packed = [_lost(scenario, own) if isinstance(own, SolveError) else own for scenario, own in pairs]
    summaries = [base, *(each.summary.beside(base) for each in packed)]
    files = {f"{each.summary.folder}/{name}": text for each in packed for name, text in each.outputs.files.items()}
    warnings = [f'In "{each.summary.name}": {text}' for each in packed for text in each.outputs.disagreements]
    warnings += [
        *_unsolved(summaries[1:]),
        *unchanged_warnings(scenarios),
        *_without_effect(base, scenarios, summaries[1:]),
    ]
    warnings += _own_warnings(base, summaries[1:])
    if mean := _ensemble(study, {base.name: _member(results)} | {own.summary.name: own.member for own in packed}):
        files |= {ENSEMBLE_FILES[name]: to_csv(table) for name, table in mean.tables.items()}
        told = (text for text in (mean.warnings if mean.ok else [mean.message]) if text not in base.cautions)
        warnings += [f"In the ensemble: {text}" for text in told]
    return Extras(summaries, {TABLE: to_csv(_table(summaries)), **files}, warnings, mean)


def _member(results: list[Result]) -> "Member | None":
    from epicontrol.forecast.ensemble import Member

    return next(filter(None, map(Member.of, results)), None)


def _ensemble(study: Study, members: dict[str, "Member | None"]) -> ForecastResult | None:
    """The base comes first in `members`."""
    if not (problem := with_ensemble(study)):
        return None
    from epicontrol.forecast.ensemble import combined

    return combined(problem, {name: members[name] for name in member_names(problem, list(members)[1:])})


def _blank(scenario: Scenario) -> Summary:
    return Summary(scenario.name, f"{FOLDER}/{scenario.folder}", _changes(scenario), scenario.point, scenario.refits)


def _changes(scenario: Scenario) -> str:
    own = ((place, value) for place, value in leaves(scenario.changes) if place[0] not in ONLY_SHOWN)
    return "; ".join(f"{'.'.join(place)} = {spelt(value)}" for place, value in own)


def _lost(scenario: Scenario, error: SolveError) -> Packed:
    study, found = scenario.study, {"status": "failed", "message": str(error)}
    index = {"title": study.title, "study": study.keys, "warnings": []}
    files = with_index({}, index | {problem.section: found for problem in study.problems}, set())
    return Packed(replace(_blank(scenario), status="failed", message=str(error)), Outputs(files, [], []))


def _unsolved(summaries: Sequence[Summary]) -> Iterator[str]:
    for status, words in (
        ("infeasible", "No way to meet the limits was found in"),
        ("failed", "No answer was found for"),
    ):
        if own := [f'"{each.name}"' for each in summaries if each.status == status]:
            yield f"{words} {few(own, 5)}."


def _own_warnings(base: Summary, summaries: Sequence[Summary]) -> Iterator[str]:
    """Each kind that the base study does not have, once. Warnings of one kind open with the same words."""
    kinds: dict[str, dict[str, str]] = {}
    for each in summaries:
        for text in each.cautions:
            kinds.setdefault(text[:OPENING], {}).setdefault(each.name, text)
    for kind, own in kinds.items():
        if not any(text.startswith(kind) for text in base.cautions):
            (name, text), *others = own.items()
            likewise = few(f'"{other}"' for other, _ in others) if others else ""
            yield f'In "{name}": {text} Likewise in {likewise}.' if others else f'In "{name}": {text}'


def _without_effect(base: Summary, scenarios: Sequence[Scenario], summaries: Sequence[Summary]) -> Iterator[str]:
    def same(other: Summary) -> bool:
        pairs = ((own.value, other.value(key)) for key, own in base.measures.items() if not key.startswith(DRAWN))
        alike = all(theirs is not None and math.isclose(ours, theirs, rel_tol=1e-6) for ours, theirs in pairs)
        return base.ok and other.ok and alike

    pairs = [(own, summary) for own, summary in zip(scenarios, summaries, strict=True) if not own.same]
    pairs = [(own, summary) for own, summary in pairs if "model" in own.changes]
    scanned = [same(summary) for scenario, summary in pairs if scenario.point]
    unmoved = [f'"{scenario.name}"' for scenario, summary in pairs if not scenario.point and same(summary)]
    if unmoved := unmoved + ["the scan"] * (bool(scanned) and all(scanned)):
        after_a_fit = any(own.study.later and same(summary) for own, summary in pairs)
        yield f"No figure changes in {listed(unmoved)}. {NO_EFFECT if after_a_fit else 'Check the keys that it sets.'}"


def _table(summaries: Sequence[Summary]) -> pd.DataFrame:
    def cell(value: Any) -> Any:
        return value if isinstance(value, Real) else as_text(spelt(value))

    scanned = dict.fromkeys(key for each in summaries for key in each.point)
    rows = [
        {"scenario": as_text(each.name), "folder": each.folder}
        | {key: cell(each.point[key]) if key in each.point else None for key in scanned}
        | {"status": each.status, **each.numbers()}
        for each in summaries
    ]
    return pd.DataFrame(rows).assign(message=[as_text(each.message) for each in summaries])
