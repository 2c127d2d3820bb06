"""Runs what a study file holds, and writes its folder of results."""

import logging
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path

from epicontrol.problems.results import Result
from epicontrol.report.summary import Summary
from epicontrol.study import folder, scenario_outputs
from epicontrol.study.batch import solve_scenarios
from epicontrol.study.file import in_file, read_study
from epicontrol.study.outputs import REPORT, Extras, file_names, outputs
from epicontrol.study.scenarios import scenarios_of
from epicontrol.study.sequence import solve_all
from epicontrol.study.workers import Inline

log = logging.getLogger("epicontrol")


@dataclass(frozen=True)
class Finished:
    results: list[Result]
    scenarios: list[Summary]
    warnings: list[str]
    report: Path

    @property
    def ok(self) -> bool:
        return all(result.ok for result in self.results) and all(scenario.ok for scenario in self.scenarios)


def run_study(path: Path, out: Path, verbose: bool = False, executor: Executor | None = None) -> Finished:
    """The scenarios are solved on `executor`; by default, in this process."""
    study, extras = read_study(path), Extras()
    with in_file(path):
        scenarios = scenarios_of(study)
    folder.require_usable(out, [*file_names(study), *scenario_outputs.names(scenarios)])
    with in_file(path):
        results = solve_all(study, verbose)
    if scenarios:
        packed = solve_scenarios(study, results, scenarios, executor or Inline(), scenario_outputs.pack, verbose)
        extras = scenario_outputs.gathered(results, scenarios, packed, len(getattr(executor, "deaths", ())))
    log.info("Writing the report")
    written = outputs(study, results, extras)
    folder.write(out, written.files)
    return Finished(results, extras.summaries[1:], written.warnings, out / REPORT)
