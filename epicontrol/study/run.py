"""Runs what a study file holds, and writes its folder of results."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from epicontrol.errors import nearest
from epicontrol.model.wording import figure
from epicontrol.problems.forecast import Forecast
from epicontrol.problems.results import FitResult, Optimised, Result, Simulation
from epicontrol.problems.simulate import Simulate
from epicontrol.report import page
from epicontrol.report.table import NONE, Table
from epicontrol.study import folder
from epicontrol.study.file import Study, in_file, in_section, read_study
from epicontrol.study.formats import to_csv, to_json
from epicontrol.study.published import numbers_in
from epicontrol.study.solve import solve
from epicontrol.study.stems import table_stems

log = logging.getLogger("epicontrol")

REPORT = "report.html"


@dataclass(frozen=True)
class Finished:
    results: list[Result]
    warnings: list[str]
    report: Path


def run_study(path: Path, out: Path, verbose: bool = False) -> Finished:
    study = read_study(path)
    folder.require_usable(out, [REPORT, folder.INDEX, *(f"{name}.csv" for name in table_stems(study))])
    with in_file(path):
        results = _solve_all(study, verbose)
    log.info("Writing the report")
    sections = {result.problem.section: result.to_dict() for result in results}
    compared = study.published.compare(sections) if study.published else {}
    skipped = [
        f"[{problem.section}] was not run, because the fit gave no model." for problem in study.problems[len(results) :]
    ]
    notes = skipped + (_disagreements(compared, sections) if all(result.ok for result in results) else [])
    warnings = list(
        dict.fromkeys([*study.warnings, *(warning for result in results for warning in result.warnings), *notes])
    )
    files = {f"{name}.csv": to_csv(table) for name, table in _gathered(results).items()}
    values = {path: row["value"] for path, row in compared.items()}
    shown = page.Published(study.published.citation, _published_table(compared), values) if study.published else None
    files[REPORT] = page.page(study.title, results, warnings, shown, study.credit)
    index = {
        "title": study.title,
        "study": study.keys,
        "files": [*files, folder.INDEX],
        "warnings": warnings,
        **sections,
    }
    used = {name for r in results if isinstance(r, Optimised) for name in (r.backend, r.solver) if name}
    files[folder.INDEX] = to_json(index | ({"published": compared} if compared else {}), used - {"ipopt", "nnls"})
    folder.write(out, files)
    return Finished(results, warnings, out / REPORT)


def _gathered(results: list[Result]) -> dict[str, pd.DataFrame]:
    """Where a simulation and a plan both have a spread, the plan's keeps the plain name."""
    tables = {name: table for result in results for name, table in result.tables.items()}
    for result in (result for result in results if isinstance(result, Simulation)):
        tables |= {f"simulation_{name}": own for name, own in result.tables.items() if tables[name] is not own}
    return tables


def _solve_all(study: Study, verbose: bool) -> list[Result]:
    results: list[Result] = []
    for problem in study.problems:
        with in_section(problem.section):
            if results and isinstance(fit := results[0], FitResult):
                if not fit.ok:
                    break
                problem = problem.replace(**{"fit": fit} if isinstance(problem, Forecast) else {"model": fit.model})
            if isinstance(problem, Simulate):
                log.info("Simulating")
            results.append(solve(problem, study.methods[problem.section], verbose=verbose, seed=study.seed))
    return results


def _disagreements(compared: dict[str, dict[str, Any]], sections: dict[str, Any]) -> list[str]:
    return [
        f"The published figure '{path}' names no result. {nearest(path, numbers_in(sections))}"
        if row["ours"] is None
        else f"{path} is {figure(row['ours'], 7)}, "
        f"but the published figure is {figure(row['value'], 7)} ± {row['tolerance']:g}."
        for path, row in compared.items()
        if row["agrees"] is False
    ]


def _published_table(compared: dict[str, dict[str, Any]]) -> Table:
    rows = [
        [
            path,
            f"{row['value']:,.9g}" + (f" ± {row['tolerance']:,g}" if row["tolerance"] else ""),
            NONE if row["ours"] is None else f"{row['ours']:,.{9 if row['tolerance'] else 3}g}",
            {True: "yes", False: "no", None: "not claimed"}[row["agrees"]],
            row["note"],
        ]
        for path, row in compared.items()
    ]
    return Table(["Figure", "Published", "Ours", "Agrees", "How it was computed"], rows)
