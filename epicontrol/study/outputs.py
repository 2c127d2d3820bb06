"""The files of a solved study, as text."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from epicontrol.errors import nearest
from epicontrol.language.wording import figure
from epicontrol.methods.direct import DEFAULT
from epicontrol.problems.control import Control
from epicontrol.problems.fit import Fit
from epicontrol.problems.forecast import Forecast
from epicontrol.problems.results import FitResult, ForecastResult, Optimised, Result, Simulation
from epicontrol.problems.simulate import Simulate
from epicontrol.report import page
from epicontrol.report.readings import answering
from epicontrol.report.summary import Summary
from epicontrol.report.tables import NONE, Table
from epicontrol.study.file import Study, numbers_in
from epicontrol.study.folder import INDEX, with_index
from epicontrol.study.sequence import plan_in
from epicontrol.study.stored_fit import FIT, to_text

TABLES = {
    "simulate": ["simulation"],
    "fit": ["observed", "fitted", "draws"],
    "forecast": ["forecast"],
    "sensitivity": ["sensitivity"],
    "control": ["policy", "trajectory", "nearest_policy", "alternatives"],
}
SPREAD = ("bands", "deviations")


def table_stems(study: Study) -> Iterator[str]:
    """The stems of the files that the study may write."""
    yield from ("worlds", "world_policies") if study.closed_loop else ()
    yield from ("cost_effectiveness", "acceptability", "strategy_policies") if study.cost_effectiveness else ()
    for problem in study.problems:
        yield from TABLES[problem.section]
        if isinstance(problem, Fit) and problem.varying:
            yield "rates"
        if isinstance(problem, Simulate | Control) and problem.outcomes:
            yield from ("outcomes", "simulation_outcomes")
        if by_chance := isinstance(problem, Simulate) and problem.model.stochastic:
            yield "runs"
        if by_chance or (isinstance(problem, Simulate | Control) and (problem.model.uncertain or study.fit)):
            yield from SPREAD
            yield from (f"simulation_{name}" for name in SPREAD if {"simulate", "control"} <= study.methods.keys())
        if isinstance(problem, Simulate) and any(control.law for control in problem.model.controls.values()):
            yield "controls"
        if method := study.methods[problem.section] or (DEFAULT if isinstance(problem, Control) else None):
            yield from method.tables
        if isinstance(problem, Forecast):
            if problem.backtest or problem.fit.last_seen != problem.fit.data.truth.rows[-1]:
                yield "scores"
            if problem.fit.varying and not problem.backtest:
                yield "future_rates"


REPORT = "report.html"


@dataclass(frozen=True)
class Outputs:
    """`files` holds each file's text by its name. `disagreements` are the `warnings` about published figures."""

    files: dict[str, str]
    warnings: list[str]
    disagreements: list[str]


@dataclass(frozen=True)
class ScenarioOutputs:
    """What its scenarios add to a study's outputs. The first of `summaries` is the study's own."""

    summaries: list[Summary] = field(default_factory=list)
    files: Mapping[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    ensemble: ForecastResult | None = None


def file_names(study: Study) -> list[str]:
    """All that a study may write, known before anything is solved."""
    return [REPORT, INDEX, *([FIT] if study.fit else []), *(f"{name}.csv" for name in table_stems(study))]


def outputs(
    study: Study, results: list[Result], scenarios: ScenarioOutputs, about: page.About | None = None
) -> Outputs:
    """The files of a solved study, its report and result.json among them. `about` is for a scenario or a group."""
    sections = {result.problem.section: result.to_dict() for result in results}
    sections |= {"ensemble": scenarios.ensemble.to_dict()} if scenarios.ensemble else {}
    compared, shown, differing = beside_published(study, sections, all(result.ok for result in results))
    unsolved = [*study.problems, *filter(None, [study.closed_loop, study.cost_effectiveness])][len(results) :]
    skipped = [f"[{problem.section}] was not run, because the fit gave no model." for problem in unsolved]
    if len(answering(results)) < len(results):
        skipped.insert(0, f"The fit on all rows has no answer, but the backtest does not need it. {results[0].message}")
    own = [warning for result in results for warning in result.warnings]
    warnings = list(dict.fromkeys([*study.warnings, *own, *skipped, *differing, *scenarios.warnings]))
    files = {f"{name}.csv": to_csv(table) for name, table in _tables_by_stem(results).items()} | dict(scenarios.files)
    fit = results[0] if isinstance(results[0], FitResult) and results[0].ok else None
    files |= {FIT: to_text(fit)} if fit and not study.post_fit_overrides else {}
    fit = study.post_fit_overrides.result(fit) if fit and study.post_fit_overrides else fit
    paged = [*results, scenarios.ensemble] if scenarios.ensemble else results
    files[REPORT] = page.study_page(study.title, paged, fit, warnings, shown, study.credit, scenarios.summaries, about)
    index = {"title": study.title, "study": study.keys, "warnings": warnings, **sections}
    optional: dict[str, Any] = {
        "published": compared,
        "scenarios": [each.to_dict() for each in scenarios.summaries[1:]],
    }
    optional["changed_after_fit"] = bool(study.post_fit_overrides)
    index |= {key: value for key, value in optional.items() if value}
    used = {name for r in results if isinstance(r, Optimised) for name in (r.backend, r.solver) if name}
    return Outputs(with_index(files, index, used - {"ipopt", "nnls", "sqp", "gauss_newton"}), warnings, differing)


def beside_published(
    study: Study, sections: dict[str, Any], solved: bool
) -> tuple[dict[str, dict[str, Any]], page.Published | None, list[str]]:
    """The published figures beside ours: for result.json, for the page, and as warnings where they differ.

    `sections` are the results' objects in result.json. There are no warnings unless all is `solved`.
    """
    if not study.published:
        return {}, None, []
    compared = study.published.compare(sections)
    values = {path: row["value"] for path, row in compared.items()}
    shown = page.Published(study.published.citation, _published_table(compared), values)
    return compared, shown, _disagreements(compared, sections) if solved else []


def _tables_by_stem(results: list[Result]) -> dict[str, pd.DataFrame]:
    """Every result's tables. Where a simulation and a plan both have one, such as bands, the plan's keeps the name."""
    tables = {name: table for result in results for name, table in result.tables.items()}
    for result in results:
        if isinstance(result, Simulation):
            tables |= {f"simulation_{name}": own for name, own in result.tables.items() if tables[name] is not own}
            if (last := plan_in(results)) and last.problem.outcomes and not last.ok and "outcomes" in tables:
                tables["simulation_outcomes"] = tables.pop("outcomes")
    return tables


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


_FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")


def to_csv(table: pd.DataFrame) -> str:
    """Numbers keep every digit. A header stays text, and so do the names in a forecast's tables."""
    named = [name for name, kind in table.dtypes.items() if kind.kind == "O" and isinstance(name, str)]
    cells = {cell for name in named for cell in table[name].unique() if isinstance(cell, str)}
    if risky := {cell: as_text(cell) for cell in cells if as_text(cell) != cell}:
        table = table.replace(risky)
    return str(table.to_csv(index=False, header=list(map(as_text, table.columns)), lineterminator="\n"))


def as_text(cell: str) -> str:
    """What a spreadsheet would run as a formula gets a leading apostrophe."""
    return "'" + cell if cell.lstrip(" ").startswith(_FORMULA_MARKS) else cell
