"""The job of a whole study: with its scenarios, and for each of its groups."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import pandas as pd

from epicontrol.errors import InputError, SolveError, explained
from epicontrol.problems.results import ForecastResult, Result
from epicontrol.report.fans import Fan
from epicontrol.report.page import About
from epicontrol.report.readings import answering
from epicontrol.report.summary import Summary
from epicontrol.report.summing import summed_up
from epicontrol.study import scenario_outputs
from epicontrol.study.file import Study
from epicontrol.study.outputs import REPORT, Extras, file_names, outputs
from epicontrol.study.scenarios import Scenario, folder_names, scenarios_of
from epicontrol.study.sequence import solve_scenarios, solving
from epicontrol.work.jobs import Job, Named, answered, piece

log = logging.getLogger("epicontrol")


class Whole(NamedTuple):
    """It is `complete` if every problem and every origin has an answer, in the study and in each scenario."""

    results: list[Result]
    extras: Extras
    complete: bool


def whole(study: Study, scenarios: Sequence[Scenario], verbose: bool) -> Job[Whole]:
    results = yield from solving(study, verbose)
    if not scenarios:
        return Whole(results, Extras(), complete(results))
    answers = yield from solve_scenarios(study, results, scenarios, _packed_scenario, verbose)
    packed = [own if isinstance(own, SolveError) else own[0] for own in answers]
    theirs = all(not isinstance(own, SolveError) and own[1] for own in answers)
    return Whole(results, scenario_outputs.gathered(study, results, scenarios, packed), complete(results) and theirs)


def complete(results: Sequence[Result]) -> bool:
    return all(own.ok and not (isinstance(own, ForecastResult) and own.failed_origins) for own in results)


def _packed_scenario(scenario: Scenario, results: list[Result]) -> tuple[scenario_outputs.Packed, bool]:
    return scenario_outputs.pack(scenario, results), complete(results)


FOLDER, MOST_FANS = "groups", 4


class Group(NamedTuple):
    """A study with its scenarios, or what is wrong with them."""

    label: str
    folder: str
    asked: tuple[Study, list[Scenario]] | InputError

    def file_names(self) -> list[str]:
        if isinstance(self.asked, InputError):
            return []
        study, scenarios = self.asked
        return [f"{self.folder}/{name}" for name in (*file_names(study), *scenario_outputs.names(scenarios))]


class Part(NamedTuple):
    """What is joined of a group's forecast, or of its ensemble."""

    tables: Mapping[str, pd.DataFrame]
    origins: tuple[object, ...]
    failed_origins: tuple[object, ...]


@dataclass(frozen=True)
class Solved:
    """`files` are named within its folder. `forecasts` are keyed as in result.json, and `fans` by target."""

    summary: Summary
    complete: bool = False
    files: Mapping[str, str] = field(default_factory=dict)
    forecasts: Mapping[str, Part] = field(default_factory=dict)
    fans: Mapping[str, Fan] = field(default_factory=dict)
    scenarios: Sequence[Summary] = ()


def checked_groups(studies: Mapping[str, Study | InputError]) -> list[Group]:
    """A fault in the scenarios that leaves no group to solve is raised. Published figures concern the whole study."""
    found, faults = [], []
    for (label, study), name in zip(studies.items(), folder_names(studies, "group"), strict=True):
        folder = f"{FOLDER}/{label if label.lower() == name else name}"
        try:
            asked = study if isinstance(study, InputError) else (replace(study, published=None), scenarios_of(study))
        except InputError as error:
            faults.append(asked := error)
        found.append(Group(label, folder, asked))
    if all(isinstance(group.asked, InputError) for group in found):
        raise faults[0]
    return found


def solve_groups(groups: Sequence[Group], verbose: bool) -> Job[list[Solved]]:
    """Bad input is raised only if every group has it."""
    done = []

    def one(group: Group) -> Job[Solved]:
        study, scenarios = answered(group.asked)
        solved = yield from whole(study, scenarios, verbose)
        packed = yield from piece(_packed, Summary(group.label, group.folder), study, solved)
        done.append(group.label)
        log.info("%d of %d groups are done", len(done), len(groups))
        return packed

    answers = yield (Named(group.label, one(group)) for group in groups)
    if all(isinstance(own, InputError) for own in answers):
        raise next(own for own, group in zip(answers, groups, strict=True) if own is not group.asked)
    return [_lost(*pair) if isinstance(pair[1], Exception) else pair[1] for pair in zip(groups, answers, strict=True)]


def _lost(group: Group, error: Exception) -> Solved:
    error = InputError(error.message, error.key) if isinstance(error, InputError) else error
    return Solved(Summary(group.label, "", status="failed", message=str(explained(error))))


def _packed(blank: Summary, study: Study, solved: Whole) -> Solved:
    written = outputs(study, solved.results, solved.extras, About("", f"../../{REPORT}", refits=True, group=True))
    summary = replace(summed_up(blank, answering(solved.results)), warnings=tuple(written.warnings))
    summary = replace(summary, status="partial") if summary.ok and not solved.complete else summary
    results = dict(_forecasts(solved))
    shown = [result for result in results.values() if result.ok]
    return Solved(
        replace(summary, page=f"{blank.folder}/{REPORT}"),
        solved.complete,
        written.files,
        {key: Part(own.tables, own.origins, own.failed_origins) for key, own in results.items()},
        Fan.each(shown[-1], MOST_FANS) if shown else {},
        [replace(each, curves={}) for each in solved.extras.summaries],
    )


def _forecasts(solved: Whole) -> Iterator[tuple[str, ForecastResult]]:
    yield from (("forecast", own) for own in solved.results if isinstance(own, ForecastResult))
    yield from [("ensemble", solved.extras.ensemble)] if solved.extras.ensemble else ()
