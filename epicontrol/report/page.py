"""The report: one HTML page that needs no network. All that the user wrote is escaped."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from epicontrol._version import __version__
from epicontrol.problems.results import FitResult, ForecastResult, Optimised, Plan, Result, Simulation
from epicontrol.report import (
    comparison,
    comparison_plots,
    fit_plots,
    fit_tables,
    key_figures,
    model_tables,
    plots,
    result_tables,
)
from epicontrol.report.drawing import pictures
from epicontrol.report.equations import equations
from epicontrol.report.question import question
from epicontrol.report.readings import answering
from epicontrol.report.summary import Summary
from epicontrol.report.table import Table

HEADINGS = {Plan: "The plan", FitResult: "The fit", ForecastResult: "The forecast", Simulation: "The simulation"}


@dataclass(frozen=True)
class Published:
    citation: str
    table: Table
    values: Mapping[str, float]


@dataclass(frozen=True)
class About:
    """A scenario's `changes`, the link to its `base` study's page, and whether it has its own fit; or a group's."""

    changes: str
    base: str
    refits: bool
    group: bool = False


def page(
    title: str,
    results: list[Result],
    fit: FitResult | None,
    warned: list[str],
    published: Published | None,
    credit: str | None,
    scenarios: Sequence[Summary],
    about: About | None,
) -> str:
    """`results` are in the order solved. The page leads with a failure, a plan, an ensemble, a forecast or the first.

    `fit` gives the model that is shown. The first of `scenarios` is the study itself.
    """
    if shared := bool(about and not about.refits and fit and results[1:]):
        results = results[1:]
    lead = max(answering(results), key=_prominence)
    ordered = sorted(results, key=lambda own: (own is not lead, type(own) is not type(lead)))
    model = fit.mean_model if fit else lead.problem.model
    return (
        templates()
        .get_template("report.html")
        .render(
            title=title,
            lead=lead,
            figures=[*key_figures.of_lead(lead), *key_figures.reproduction(fit or lead)],
            warnings=warned,
            sections=[_section(result, published.values if published else {}) for result in ordered],
            model=model,
            equations=list(equations(model)),
            values=model_tables.values(model, fit),
            vectors=model_tables.vectors(model),
            published=published,
            credit=credit,
            scenarios=scenarios and _scenarios(scenarios),
            about=about,
            shared=shared,
        )
    )


def _prominence(result: Result) -> tuple[bool, ...]:
    return not result.ok, isinstance(result, Plan), _is_ensemble(result), isinstance(result, ForecastResult)


def _is_ensemble(result: Result) -> bool:
    return isinstance(result, ForecastResult) and bool(result.members)


def notebook_view(result: Result) -> str:
    return templates().get_template("notebook.html").render(section=_section(result, {}))


def _scenarios(summaries: Sequence[Summary]) -> dict[str, Any]:
    return {
        "headline": comparison.headline(summaries),
        "tables": list(comparison.tables(summaries)),
        "plots": [(heading, pictures(sheet)) for heading, sheet in comparison_plots.figures(summaries)],
        "each": summaries[1:],
    }


def _section(result: Result, published: Mapping[str, float]) -> dict[str, Any]:
    solved_plan = result if isinstance(result, Plan) and result.ok else None
    fit = result if isinstance(result, FitResult) and result.ok else None
    ran = result if isinstance(result, Plan | Simulation) and result.ok else None
    return {
        "result": result,
        "heading": _heading(result),
        "is_ensemble": _is_ensemble(result),
        "question": question(result),
        "plot": pictures(plots.main(result)) if plots.can_plot(result) else None,
        "rates": pictures(fit_plots.rates(fit)) if fit and fit_plots.rates_apart(fit) else None,
        "workings": [(words, pictures(sheet)) for words, sheet in fit_plots.workings(fit)] if fit else [],
        "validation": fit and fit_tables.validation(fit),
        "summary": list(result_tables.tables(result, published)),
        "compartments": solved_plan and pictures(plots.compartments(solved_plan)),
        "strata": pictures(plots.by_stratum(ran)) if ran and ran.problem.model.strata else None,
        "schedule": solved_plan and result_tables.schedule(solved_plan),
        "checked": isinstance(result, Optimised) or bool(result.checks),
        "how": _how(result) if isinstance(result, Optimised) else None,
        "costates": pictures(plots.costates(solved_plan)) if solved_plan and "costates" in result.tables else None,
    }


def _heading(result: Result) -> str:
    return "The ensemble" if _is_ensemble(result) else HEADINGS[type(result)]


def _how(result: Optimised) -> str:
    backend = {"casadi": "CasADi", "pyomo": "pyomo.dae", "scipy": "SciPy"}[result.backend]
    steps = {"ipopt": "iterations of IPOPT", "cyipopt": "iterations of IPOPT through cyipopt"}
    steps |= {"nnls": "solves by non-negative least squares", "sqp": "iterations of sequential quadratic programming"}
    steps["gauss_newton"] = "Gauss-Newton steps"
    one, several = result.iteration
    counted = steps[result.solver] if result.solver else one if result.iterations == 1 else several
    effort = f"{result.iterations:,} {counted}"
    how = f"Status: {result.status}. By {result.method.replace('_', ' ')} on {backend}, in {effort}."
    return f"{how} {result.choice}" if result.choice else how


@cache
def templates() -> Environment:
    loader = PackageLoader("epicontrol.report")
    found = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    found.globals["version"] = __version__
    return found
