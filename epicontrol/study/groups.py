"""A study with `by`: the job that solves each group, and the tables and the page that set them side by side."""

import io
import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import pandas as pd

from epicontrol.errors import Check, InputError, explained
from epicontrol.forecast import sentences
from epicontrol.forecast.scores import summary
from epicontrol.hub import submission
from epicontrol.hub.config import Hub
from epicontrol.hub.files import Forecasts
from epicontrol.language.wording import by_kind, few, kind_of
from epicontrol.problems.forecast import Forecast
from epicontrol.problems.results import ForecastResult
from epicontrol.report.forecast import Fan
from epicontrol.report.groups import group_headline, groups_page
from epicontrol.report.page import About
from epicontrol.report.readings import answering
from epicontrol.report.summary import Summary, summed_up
from epicontrol.study import pipeline
from epicontrol.study.file import Study
from epicontrol.study.folder import INDEX, with_index
from epicontrol.study.outputs import REPORT, Outputs, beside_published, file_names, outputs, to_csv
from epicontrol.study.pipeline import ENSEMBLE_FILES, SCENARIOS_TABLE, SolvedStudy, study_job
from epicontrol.study.pooling import pooling_job
from epicontrol.study.scenarios import Scenario, folder_names, scenarios_of
from epicontrol.work.jobs import Job, Named, answered, piece

log = logging.getLogger("epicontrol")


GROUPS_FOLDER, MOST_FANS = "groups", 4
GROUPS_TABLE = "groups.csv"
POOLED_FILES = {"forecast": {"forecast": "forecast.csv", "scores": "scores.csv"}, "ensemble": ENSEMBLE_FILES}


class GroupStudy(NamedTuple):
    """One group's study with its scenarios, or the error in them, and its `folder` in the output."""

    label: str
    folder: str
    asked: tuple[Study, list[Scenario]] | InputError

    def file_names(self) -> list[str]:
        if isinstance(self.asked, InputError):
            return []
        study, scenarios = self.asked
        return [f"{self.folder}/{name}" for name in (*file_names(study), *pipeline.scenario_file_names(scenarios))]


class ForecastTables(NamedTuple):
    """What is pooled over the groups of one's forecast, or of its ensemble."""

    tables: Mapping[str, pd.DataFrame]
    origins: tuple[object, ...]
    failed_origins: tuple[object, ...]


@dataclass(frozen=True)
class SolvedGroup:
    """What a worker sends back in place of a group's results.

    `files` are named within its folder. `forecasts` are keyed "forecast" or "ensemble", and `fans` by target.
    """

    summary: Summary
    complete: bool = False
    files: Mapping[str, str] = field(default_factory=dict)
    forecasts: Mapping[str, ForecastTables] = field(default_factory=dict)
    fans: Mapping[str, Fan] = field(default_factory=dict)
    scenarios: Sequence[Summary] = ()


def checked_groups(studies: Mapping[str, Study | InputError]) -> list[GroupStudy]:
    """Each group's study with its scenarios. An error in the scenarios is raised if it leaves no group to solve.

    The groups' studies lose their published figures, which concern the whole study.
    """
    found, faults = [], []
    for (label, study), name in zip(studies.items(), folder_names(studies, "group"), strict=True):
        folder = f"{GROUPS_FOLDER}/{label if label.lower() == name else name}"
        try:
            asked = study if isinstance(study, InputError) else (replace(study, published=None), scenarios_of(study))
        except InputError as error:
            faults.append(asked := error)
        found.append(GroupStudy(label, folder, asked))
    if all(isinstance(group.asked, InputError) for group in found):
        raise faults[0]
    return found


def groups_job(groups: Sequence[GroupStudy], verbose: bool) -> Job[list[SolvedGroup]]:
    """Solves every group. One that fails is reported as failed; bad input is raised only if all have it."""
    done, sound = [], {group.label: group.asked for group in groups if not isinstance(group.asked, InputError)}
    pooled = dict(zip(sound, (yield from pooling_job(list(sound.values()))), strict=True))

    def one(group: GroupStudy) -> Job[SolvedGroup]:
        study, scenarios = answered(pooled.get(group.label, group.asked))
        solved = yield from study_job(study, scenarios, verbose)
        packed = yield from piece(_pack_group, Summary(group.label, group.folder), study, solved)
        done.append(group.label)
        log.info("%d of %d groups are done", len(done), len(groups))
        return packed

    answers = yield (Named(group.label, one(group)) for group in groups)
    if all(isinstance(own, InputError) for own in answers):
        raise next(own for own, group in zip(answers, groups, strict=True) if own is not group.asked)
    return [
        _failed_group(*pair) if isinstance(pair[1], Exception) else pair[1]
        for pair in zip(groups, answers, strict=True)
    ]


def _failed_group(group: GroupStudy, error: Exception) -> SolvedGroup:
    error = InputError(error.message, error.key) if isinstance(error, InputError) else error
    return SolvedGroup(Summary(group.label, "", status="failed", message=str(explained(error))))


def _pack_group(blank: Summary, study: Study, solved: SolvedStudy) -> SolvedGroup:
    written = outputs(study, solved.results, solved.scenarios, About("", f"../../{REPORT}", refits=True, group=True))
    summary = replace(summed_up(blank, answering(solved.results)), warnings=tuple(written.warnings))
    summary = replace(summary, status="partial") if summary.ok and not solved.complete else summary
    forecast = next((result for result in solved.results if isinstance(result, ForecastResult)), None)
    results = {key: own for key, own in (("forecast", forecast), ("ensemble", solved.scenarios.ensemble)) if own}
    shown = [result for result in results.values() if result.ok]
    return SolvedGroup(
        replace(summary, page=f"{blank.folder}/{REPORT}"),
        solved.complete,
        written.files,
        {key: ForecastTables(own.tables, own.origins, own.failed_origins) for key, own in results.items()},
        Fan.each(shown[-1], MOST_FANS) if shown else {},
        [replace(each, curves={}) for each in solved.scenarios.summaries],
    )


class _Pooled(NamedTuple):
    """The groups' forecasts together: their `tables` by stem, and `found`, their object in result.json."""

    tables: dict[str, pd.DataFrame]
    found: dict[str, Any]
    warnings: list[str]


def _pooled(groups: Sequence[SolvedGroup], key: str, hub: Hub | None) -> _Pooled | None:
    """All groups' "forecast" or "ensemble", as `key` says, scored together; None if no group has one."""
    own = {group.summary.name: group.forecasts[key] for group in groups if key in group.forecasts}
    parts = {
        stem: {label: each.tables[stem] for label, each in own.items() if stem in each.tables}
        for stem in ("forecast", "scores")
    }
    if not (tables := {stem: _stacked(each) for stem, each in parts.items() if each}):
        return None
    found = summary(tables["scores"]) if "scores" in tables else {}
    warnings = list(sentences.score_warnings(tables["scores"], found)) if found else []
    checks = [_hub_check(hub, tables["forecast"])] if hub else []
    about = {
        "status": "solved",
        "message": sentences.score_sentence(found),
        "origins": sorted({origin for each in own.values() for origin in each.origins}),  # type: ignore[type-var]
        "failed_origins": {label: each.failed_origins for label, each in own.items() if each.failed_origins},
    }
    warnings += [check.detail for check in checks if not check.passed]
    return _Pooled(tables, about | found | {"checks": [check._asdict() for check in checks]}, warnings)


def _scenario_scores(groups: Sequence[SolvedGroup]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each scenario's scores over all groups, from its files."""
    for name, folder in {each.name: each.folder for group in groups for each in group.scenarios}.items():
        path = f"{folder}/scores.csv".removeprefix("./")
        tables = {own.summary.name: _read_scores(own.files[path]) for own in groups if path in own.files}
        if tables:
            yield name, summary(_stacked(tables))


def _hub_check(hub: Hub, table: pd.DataFrame) -> Check:
    """Check the pooled `table` as one file, which must hold every location that the hub requires."""
    rows = table.rename(columns={theirs: ours for ours, theirs in hub.names.items()})
    return submission.check_file(hub, Forecasts(rows, []))


def _read_scores(text: str) -> pd.DataFrame:
    words = dict.fromkeys(("location", "target", "model", "column"), str)
    return pd.read_csv(io.StringIO(text), dtype=words, keep_default_na=False, na_values=[""])


def _stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The groups' `tables`, by label, as one. It gains a column `group` unless `location` tells them apart."""
    places = [place for own in tables.values() for place in (own["location"].unique() if "location" in own else [""])]
    if len(set(places)) < len(places):
        tables = {label: own.assign(group=label)[["group", *own]] for label, own in tables.items()}
    return pd.concat(tables.values(), ignore_index=True)


def group_file_names(groups: Sequence[GroupStudy]) -> list[str]:
    """All that may be written, known before anything is solved."""
    inner = [name for group in groups for name in group.file_names()]
    joined = {pipeline.SCENARIOS_TABLE, *(name for own in POOLED_FILES.values() for name in own.values())}
    return [REPORT, INDEX, GROUPS_TABLE, *sorted(joined & {name.split("/", 2)[2] for name in inner}), *inner]


def groups_outputs(
    study: Study, keys: Any, groups: Sequence[SolvedGroup], run_warnings: list[str]
) -> tuple[Outputs, str]:
    """The files of the whole study, and its answer in a sentence. `study` is any group's, and `keys` the file's."""
    hub = next((problem.hub for problem in study.problems if isinstance(problem, Forecast)), None)
    totals = {key: own for key in POOLED_FILES if (own := _pooled(groups, key, hub))}
    sections: dict[str, Any] = {key: own.found for key, own in totals.items()}
    sections["groups"] = {group.summary.name: _entry(group) for group in groups}
    compared, shown, differing = beside_published(study, sections, all(group.complete for group in groups))
    prefixes = {"forecast": "", "ensemble": "In the ensemble: "}
    overall = [prefixes[key] + text for key in totals for text in totals[key].warnings]
    warnings = [*run_warnings, *_unsolved_warnings(groups), *overall, *differing, *_group_warnings(groups, overall)]
    files = {GROUPS_TABLE: to_csv(_table(groups)), **_scenario_files(groups)}
    files |= {
        POOLED_FILES[key][stem]: to_csv(table) for key, own in totals.items() for stem, table in own.tables.items()
    }
    files |= {f"{group.summary.folder}/{name}": text for group in groups for name, text in group.files.items()}
    title, scenarios = study.title.removesuffix(f": {study.group}"), dict(_scenario_scores(groups))
    each = [(group.summary, group.fans) for group in groups]
    files[REPORT] = groups_page(title, keys["data"]["by"], each, sections, scenarios, warnings, shown, study.credit)
    index = {"title": title, "study": keys, "warnings": warnings, **sections}
    index |= {key: own for key, own in {"scenarios": scenarios, "published": compared}.items() if own}
    headline = group_headline([own for own, _ in each], sections)
    return Outputs(with_index(files, index, set()), warnings, differing), headline


def _entry(group: SolvedGroup) -> dict[str, Any]:
    """A group's object in result.json, which is also its row in groups.csv."""
    summary = group.summary
    entry: dict[str, Any] = {"folder": summary.folder, "status": summary.status}
    if forecast := group.forecasts.get("forecast"):
        entry["failed_origins"] = len(forecast.failed_origins)
    return entry | summary.numbers() | {"message": summary.message}


def _table(groups: Sequence[SolvedGroup]) -> pd.DataFrame:
    table = pd.DataFrame([{"group": group.summary.name, **_entry(group)} for group in groups])
    table = table.assign(message=table.pop("message"))
    return table.astype({"failed_origins": "Int64"} if "failed_origins" in table else {})


def _scenario_files(groups: Sequence[SolvedGroup]) -> dict[str, str]:
    """Every group's scenarios.csv as one file, if they have any."""
    tables = []
    for group in groups:
        if text := group.files.get(SCENARIOS_TABLE):
            table = pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False)
            table["folder"] = (f"{group.summary.folder}/" + table["folder"]).str.removesuffix("/.")
            tables.append(table.assign(group=group.summary.name)[["group", *table]])
    return {SCENARIOS_TABLE: to_csv(pd.concat(tables))} if tables else {}


def _unsolved_warnings(groups: Sequence[SolvedGroup]) -> Iterator[str]:
    failures = {group.summary.name: [group.summary.message] for group in groups if not group.summary.ok}
    for (name, text), *others in by_kind(failures):
        yield f"There is no answer for {name}. {text}{_likewise('for', others, len(groups))}"
    own = {group.summary.name: group.forecasts["forecast"] for group in groups if "forecast" in group.forecasts}
    if failed := {name: len(each.failed_origins) for name, each in own.items() if each.failed_origins}:
        count = sum(len(each.origins) + len(each.failed_origins) for each in own.values())
        places = few((f"{number:,} in {name}" for name, number in failed.items()), 6)
        yield f"Of {count:,} origins, these have no forecast: {places}. Each group's own page says why."


def _group_warnings(groups: Sequence[SolvedGroup], overall: list[str]) -> Iterator[str]:
    """Each kind of warning once, the commonest first. One that the whole study has is not repeated."""
    said = {kind_of(text) for text in overall}
    kinds = by_kind({group.summary.name: group.summary.warnings for group in groups})
    for (name, text), *others in sorted(kinds, key=len, reverse=True):
        if [own for _, own in others] == [text] * (len(groups) - 1):
            if text not in overall:
                yield text
        elif kind_of(text) not in said:
            yield f"In {name}: {text}{_likewise('in', others, len(groups))}"


def _likewise(preposition: str, others: Sequence[tuple[str, str]], group_count: int) -> str:
    """A sentence that names the `others` groups with the same finding, if there are any."""
    if not others:
        return ""
    names = "every other group" if 2 < len(others) == group_count - 1 else few((name for name, _ in others), 6)
    return f" Likewise {preposition} {names}."
