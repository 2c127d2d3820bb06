"""From a study to its results: the job that solves it with its scenarios, and what those add to its folder."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from epicontrol.errors import SolveError
from epicontrol.language.wording import by_kind, few, kind_of, listed, spelt
from epicontrol.problems.cost_effectiveness import CostEffectiveness
from epicontrol.problems.overlay import leaves
from epicontrol.problems.results import ForecastResult, Result
from epicontrol.report.page import About
from epicontrol.report.summary import Summary, summed_up
from epicontrol.solving.method import Settings
from epicontrol.study.file import Study
from epicontrol.study.folder import with_index
from epicontrol.study.outputs import REPORT, Outputs, ScenarioOutputs, file_names, outputs, to_csv
from epicontrol.study.scenarios import (
    ONLY_SHOWN,
    Scenario,
    base_name,
    ensemble_forecast,
    member_names,
    ranks_scenarios,
    unchanged_warnings,
)
from epicontrol.study.sequence import plan_in, solve_scenarios, solving
from epicontrol.study.solve import compared
from epicontrol.work.jobs import Job, piece

if TYPE_CHECKING:  # These bring in much, so they are loaded only for a study that needs them.
    from epicontrol.analysis.cost_effectiveness import Appraisal
    from epicontrol.forecast.ensemble import Member
SCENARIOS_TABLE, SCENARIOS_FOLDER = "scenarios.csv", "scenarios"
ENSEMBLE_FILES = {"forecast": "ensemble.csv", "scores": "ensemble_scores.csv"}
RANDOM_MEASURES = ("forecast.wis", "forecast.coverage")
"""They rest on random draws, which move when an estimate is replaced even if nothing else does."""
NO_EFFECT = (
    "Values apply after the fit, and a plan or a forecast goes on from the fitted state. "
    "To fit again with them, set any key of fit as well."
)


class SolvedStudy(NamedTuple):
    """It is `complete` if every problem and every origin has an answer, in the study and in each scenario."""

    results: list[Result]
    scenarios: ScenarioOutputs
    complete: bool


class SolvedScenario(NamedTuple):
    """What a worker sends back in place of a scenario's results.

    `member` is its part in any ensemble, and `appraisal` its part in any ranking by cost-effectiveness.
    """

    summary: Summary
    outputs: Outputs
    complete: bool = False
    member: "Member | None" = None
    appraisal: "Appraisal | None" = None


def study_job(study: Study, scenarios: Sequence[Scenario], verbose: bool) -> Job[SolvedStudy]:
    results = yield from solving(study, verbose)
    if not scenarios:
        return SolvedStudy(results, ScenarioOutputs(), all_answered(results))
    ranked = study.cost_effectiveness if ranks_scenarios(study) else None
    results, answers = yield from solve_scenarios(study, results, scenarios, partial(_pack_scenario, ranked), verbose)
    solved = [
        _failed_scenario(scenario, answer) if isinstance(answer, SolveError) else answer
        for scenario, answer in zip(scenarios, answers, strict=True)
    ]
    if ranked and (plan := plan_in(results)):
        results = [*results, (yield from _ranking_job(ranked.replace(control=plan), study.seed, scenarios, solved))]
    complete = all_answered(results) and all(each.complete for each in solved)
    return SolvedStudy(results, _gather_scenarios(study, results, scenarios, solved), complete)


def _ranking_job(
    problem: CostEffectiveness, seed: int, scenarios: Sequence[Scenario], solved: Sequence[SolvedScenario]
) -> Job[Result]:
    """The strategies are the scenarios, and the study's own plan unless one of them repeats it."""
    from epicontrol.analysis.cost_effectiveness import Appraisal, appraised

    found = {}
    if not any(each.same for each in scenarios):
        found[base_name([each.name for each in scenarios])] = yield from piece(appraised, problem, problem.result, seed)
    found |= {each.summary.name: each.appraisal or Appraisal("failed", each.summary.message) for each in solved}
    return (yield from compared(problem, Settings(seed=seed), found))


def all_answered(results: Sequence[Result]) -> bool:
    return all(own.ok and not (isinstance(own, ForecastResult) and own.failed_origins) for own in results)


def scenario_file_names(scenarios: Sequence[Scenario]) -> list[str]:
    """Every file that the scenarios may add, known before anything is solved."""
    if not scenarios:
        return []
    inner = [f"{SCENARIOS_FOLDER}/{each.folder}/{name}" for each in scenarios for name in file_names(each.study)]
    return [SCENARIOS_TABLE, *inner, *(ENSEMBLE_FILES.values() if ensemble_forecast(scenarios[0].study) else ())]


def _pack_scenario(ranked: CostEffectiveness | None, scenario: Scenario, results: list[Result]) -> SolvedScenario:
    about = About(_changes_text(scenario), f"../../{REPORT}", scenario.refits)
    written = outputs(scenario.study, results, ScenarioOutputs(), about)
    summary = summed_up(_blank_summary(scenario), results)
    summary = replace(summary, warnings=tuple(written.warnings), page=f"{summary.folder}/{REPORT}")
    member = _member(results) if ensemble_forecast(scenario.study) else None
    packed = SolvedScenario(summary, written, all_answered(results), member)
    if not (ranked and (plan := plan_in(results))):
        return packed
    from epicontrol.analysis.cost_effectiveness import appraised

    return packed._replace(appraisal=appraised(ranked, plan, scenario.study.seed))


def _gather_scenarios(
    study: Study, results: list[Result], scenarios: Sequence[Scenario], solved: Sequence[SolvedScenario]
) -> ScenarioOutputs:
    """Each scenario's own files, a table of them all, their warnings, and any ensemble of their forecasts."""
    base = summed_up(Summary(base_name([scenario.name for scenario in scenarios]), "."), results)
    others = [each.summary.beside(base) for each in solved]
    files = {SCENARIOS_TABLE: to_csv(_table([base, *others]))}
    files |= {f"{each.summary.folder}/{name}": text for each in solved for name, text in each.outputs.files.items()}
    warnings = [
        *(f'In "{each.summary.name}": {text}' for each in solved for text in each.outputs.disagreements),
        *_unsolved_warnings(others),
        *unchanged_warnings(scenarios),
        *_no_effect_warnings(base, scenarios, others),
        *_own_warnings(base, others),
    ]
    ensemble = None
    if problem := ensemble_forecast(study):
        from epicontrol.forecast.ensemble import combined

        members = {base.name: _member(results)} | {each.summary.name: each.member for each in solved}
        ensemble = combined(problem, {name: members[name] for name in member_names(problem, list(members)[1:])})
        files |= {ENSEMBLE_FILES[name]: to_csv(table) for name, table in ensemble.tables.items()}
        told = ensemble.warnings if ensemble.ok else [ensemble.message]
        warnings += [f"In the ensemble: {text}" for text in told if text not in base.cautions]
    return ScenarioOutputs([base, *others], files, warnings, ensemble)


def _member(results: list[Result]) -> "Member | None":
    from epicontrol.forecast.ensemble import Member

    return next(filter(None, map(Member.of, results)), None)


def _blank_summary(scenario: Scenario) -> Summary:
    return Summary(
        scenario.name, f"{SCENARIOS_FOLDER}/{scenario.folder}", _changes_text(scenario), scenario.point, scenario.refits
    )


def _changes_text(scenario: Scenario) -> str:
    own = ((place, value) for place, value in leaves(scenario.changes) if place[0] not in ONLY_SHOWN)
    return "; ".join(f"{'.'.join(place)} = {spelt(value)}" for place, value in own)


def _failed_scenario(scenario: Scenario, error: SolveError) -> SolvedScenario:
    study, found = scenario.study, {"status": "failed", "message": str(error)}
    index = {"title": study.title, "study": study.keys, "warnings": []}
    files = with_index({}, index | {problem.section: found for problem in study.problems}, set())
    return SolvedScenario(
        replace(_blank_summary(scenario), status="failed", message=str(error)), Outputs(files, [], [])
    )


def _unsolved_warnings(summaries: Sequence[Summary]) -> Iterator[str]:
    for status, words in (
        ("infeasible", "No way to meet the limits was found in"),
        ("failed", "No answer was found for"),
    ):
        if own := [f'"{each.name}"' for each in summaries if each.status == status]:
            yield f"{words} {few(own, 5)}."


def _own_warnings(base: Summary, summaries: Sequence[Summary]) -> Iterator[str]:
    """The scenarios' warnings of each kind that the base study lacks, each kind once."""
    said = set(map(kind_of, base.cautions))
    for (name, text), *others in by_kind({each.name: each.cautions for each in summaries}):
        if kind_of(text) not in said:
            likewise = few(f'"{other}"' for other, _ in others) if others else ""
            yield f'In "{name}": {text} Likewise in {likewise}.' if others else f'In "{name}": {text}'


def _no_effect_warnings(base: Summary, scenarios: Sequence[Scenario], summaries: Sequence[Summary]) -> Iterator[str]:
    """Of scenarios that change the model, and yet none of the base study's measures."""

    def same(other: Summary) -> bool:
        pairs = (
            (own.value, other.value(key)) for key, own in base.measures.items() if not key.startswith(RANDOM_MEASURES)
        )
        alike = all(theirs is not None and math.isclose(ours, theirs, rel_tol=1e-6) for ours, theirs in pairs)
        return base.ok and other.ok and alike

    pairs = [(own, summary) for own, summary in zip(scenarios, summaries, strict=True) if not own.same]
    pairs = [(own, summary) for own, summary in pairs if "model" in own.changes]
    scanned = [same(summary) for scenario, summary in pairs if scenario.point]
    unmoved = [f'"{scenario.name}"' for scenario, summary in pairs if not scenario.point and same(summary)]
    if scanned and all(scanned):
        unmoved.append("the scan")
    if unmoved:
        after_a_fit = any(own.study.post_fit_overrides and same(summary) for own, summary in pairs)
        yield f"No figure changes in {listed(unmoved)}. {NO_EFFECT if after_a_fit else 'Check the keys that it sets.'}"


def _table(summaries: Sequence[Summary]) -> pd.DataFrame:
    def cell(value: Any) -> Any:
        return value if isinstance(value, Real) else spelt(value)

    scanned = dict.fromkeys(key for each in summaries for key in each.point)
    rows = [
        {"scenario": each.name, "folder": each.folder}
        | {key: cell(each.point[key]) if key in each.point else None for key in scanned}
        | {"status": each.status, **each.numbers()}
        for each in summaries
    ]
    return pd.DataFrame(rows).assign(message=[each.message for each in summaries])
