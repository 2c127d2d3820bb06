"""`epicontrol run`: solves what a study file holds, writes its folder of results, and says what it found."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from epicontrol.data.files import recording_reads
from epicontrol.errors import InputError
from epicontrol.report.summary import LAST, Summary
from epicontrol.study import folder, pipeline
from epicontrol.study.file import Study, in_file, read_groups, read_keys
from epicontrol.study.groups import checked_groups, group_file_names, groups_job, groups_outputs
from epicontrol.study.outputs import REPORT, Outputs, ScenarioOutputs, file_names, outputs
from epicontrol.study.pipeline import SolvedStudy, all_answered, study_job
from epicontrol.study.scenarios import scenarios_of
from epicontrol.study.sequence import has_many_pieces, solve_all
from epicontrol.work.jobs import run
from epicontrol.work.store import Store

log = logging.getLogger("epicontrol")


GOOD, BAD, WARNING = "green", "red", "yellow"
MOST_GROUPS, MOST_WARNINGS = 12, 8
PIECES = ".pieces"
ANY_PIECE = f"{PIECES}/any"
"""Stands for the kept pieces when the output folder is checked."""


class Line(NamedTuple):
    """One line for the terminal: a bold `label` in some `colour`, and a message."""

    label: str
    message: str
    colour: str = ""

    @property
    def is_error(self) -> bool:
        return self.colour == BAD


def _resumed_lines(store: Store) -> Iterator[Line]:
    if store.reused:
        yield Line("Resumed", f"{store.reused:,} of {store.used:,} pieces were kept from an earlier run.")


def _study_lines(solved: SolvedStudy, warnings: Sequence[str]) -> Iterator[Line]:
    for result in solved.results:
        how = f", by {method}" if (method := getattr(result, "method", None)) else ""
        name = result.problem.section.capitalize().replace("Cost_", "Cost-").replace("_", " ")
        label = f"{name} ({result.status}{how}, {result.seconds:.1f} s)"
        yield Line(label, result.message, GOOD if result.ok else BAD)
    yield from (_line("Scenario", each, each.brief) for each in solved.scenarios.summaries[1:])
    if (ensemble := solved.scenarios.ensemble) and ensemble.ok:
        yield Line("Ensemble", ensemble.message, GOOD)
    yield from (Line("Warning", text, WARNING) for text in warnings)


def group_lines(summaries: Sequence[Summary], answer: str, warnings: Sequence[str]) -> Iterator[Line]:
    """A line for each group unless they are many, the overall `answer`, and the first warnings."""
    if len(summaries) <= MOST_GROUPS:
        for each in summaries:
            unscored = next(iter(each.measures), "").startswith(LAST)
            yield _line("Group", each, each.message if unscored else each.brief)
    yield Line("Overall", answer, GOOD if all(each.ok for each in summaries) else BAD)
    yield from (Line("Warning", text, WARNING) for text in warnings[:MOST_WARNINGS])
    if more := len(warnings[MOST_WARNINGS:]):
        yield Line("Warning", f"The report has {more} more.", WARNING)


def _line(kind: str, summary: Summary, message: str) -> Line:
    return Line(f'{kind} "{summary.name}" ({summary.status})', message, GOOD if summary.ok else BAD)


@dataclass(frozen=True)
class Finished:
    """It is `ok` if every part has an answer."""

    lines: list[Line]
    ok: bool


def run_study(
    path: Path, out: Path, verbose: bool = False, executor: Executor | None = None, fresh: bool = False
) -> Finished:
    """By default in this process. Pieces are kept as they finish, and reused unless the run starts `fresh`."""
    with folder.locked(out), recording_reads() as read:
        studies, store = read_groups(path), Store(out / PIECES, fresh)
        running, only = _Run(path, out, read, verbose, executor, store), studies.get("")
        written, said, ok = running.one(only) if isinstance(only, Study) else running.groups(studies)
        notes = [Line("Note", note, WARNING) for note in folder.write(out, written.files, read)]
        store.prune()
    return Finished([*_resumed_lines(store), *said, *notes, Line("Report", str(out / REPORT))], ok)


@dataclass(frozen=True)
class _Run:
    """One run's settings. `one` and `groups` each give the files, the lines to print, and whether all has an answer."""

    path: Path
    out: Path
    read: set[Path]
    verbose: bool
    executor: Executor | None
    store: Store

    def one(self, study: Study) -> tuple[Outputs, list[Line], bool]:
        with in_file(self.path):
            scenarios = scenarios_of(study)
        many = bool(scenarios) or has_many_pieces(study)
        names = [*file_names(study), *pipeline.scenario_file_names(scenarios), *([ANY_PIECE] if many else [])]
        folder.require_usable(self.out, names, self.read)
        with in_file(self.path):
            if many or (self.executor and "control" not in study.methods):
                solved = run(study_job(study, scenarios, self.verbose), self.executor, self.store if many else None)
            else:
                solved = SolvedStudy(
                    results := solve_all(study, self.verbose, self.executor), ScenarioOutputs(), all_answered(results)
                )
        log.info("Writing the report")
        scenario_outputs = replace(solved.scenarios, warnings=[*solved.scenarios.warnings, *self._death_warnings()])
        written = outputs(study, solved.results, scenario_outputs)
        return written, list(_study_lines(solved, written.warnings)), solved.complete

    def groups(self, studies: Mapping[str, Study | InputError]) -> tuple[Outputs, list[Line], bool]:
        with in_file(self.path):
            keys, groups = read_keys(self.path), checked_groups(studies)
        folder.require_usable(self.out, [*group_file_names(groups), ANY_PIECE], self.read)
        with in_file(self.path):
            solved = run(groups_job(groups, self.verbose), self.executor, self.store)
        log.info("Writing the report")
        study = next(own for own in studies.values() if isinstance(own, Study))
        written, answer = groups_outputs(study, keys, solved, list(self._death_warnings()))
        said = group_lines([group.summary for group in solved], answer, written.warnings)
        return written, list(said), all(group.complete for group in solved)

    def _death_warnings(self) -> Iterator[str]:
        if deaths := len(getattr(self.executor, "deaths", ())):
            count = f"{deaths} workers were" if deaths > 1 else "A worker was"
            yield f"{count} killed. Each piece of work that this cut short was tried again."
