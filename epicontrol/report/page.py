"""The report: one HTML page that needs no network. All that the user wrote is escaped."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from epicontrol._version import __version__
from epicontrol.errors import SolveError
from epicontrol.model.diagnose import IMPLAUSIBLE_R0
from epicontrol.problems.analysis_results import CostEffectivenessResult, SensitivityResult
from epicontrol.problems.results import ClosedLoopResult, FitResult, ForecastResult, Optimised, Plan, Result, Simulation
from epicontrol.report.analysis import cost_effectiveness_section, sensitivity_section
from epicontrol.report.closed_loop import closed_loop_section
from epicontrol.report.figures import as_figure, pictures
from epicontrol.report.fit import fit_section
from epicontrol.report.forecast import forecast_section
from epicontrol.report.model import typeset_equations, values_table, vectors_tables
from epicontrol.report.plan import plan_section, simulation_section
from epicontrol.report.readings import Section, answering, r0_label
from epicontrol.report.scenarios import compared
from epicontrol.report.summary import Summary
from epicontrol.report.tables import KeyFigure, Table, interval_words, key_value

MEANING = "how cases multiply in a generation"
ON_FITS = ("Separation", "Compartments", "Residuals", "Noise of")
ON_METHODS = ("Settings", "Basis", "Descent", "Averaging", "Gaps", "Penalty", "Members", "Means", "Admissibility")
"""How the names begin of the checks whose warnings are advice on modelling."""
AFTER_A_PLAN = ClosedLoopResult | CostEffectivenessResult
"""Their answers stand under the plan's, at the head of the page."""
R0_AT = {
    "equilibrium": "at the disease-free equilibrium to which births and deaths lead",
    "start": "with the population and the rates of the start, had nobody been infected",
}


@dataclass(frozen=True)
class Published:
    """The published figures: the `table` that sets them beside ours, and their `values` by path in result.json."""

    citation: str
    table: Table
    values: Mapping[str, float]


@dataclass(frozen=True)
class About:
    """What the page of a scenario, or of a `group`, says of its place in the study.

    `changes` are the keys that a scenario sets, `base` is the link to the study's page, and `refits` whether it has its
    own fit.
    """

    changes: str
    base: str
    refits: bool
    group: bool = False


def study_page(
    title: str,
    results: list[Result],
    fit: FitResult | None,
    warnings: list[str],
    published: Published | None,
    credit: str | None,
    scenarios: Sequence[Summary],
    about: About | None,
) -> str:
    """The page of a study. It leads with a failure, a plan, an ensemble, a forecast, or else the first result.

    `results` are in the order solved, and `fit` gives the model that is shown. The first of `scenarios` is the study.
    """
    if keeps_fit := bool(about and not about.refits and fit and results[1:]):
        results = results[1:]
    lead = max(answering(results), key=_prominence)
    ordered = sorted(results, key=lambda own: (own is not lead, not isinstance(own, type(lead) | AFTER_A_PLAN)))
    sections = [section_of(result, published.values if published else {}) for result in ordered]
    trials = [own for own in sections[1:] if isinstance(own.result, AFTER_A_PLAN)]
    model = fit.mean_model if fit else lead.problem.model
    advice = _advice([*results, *filter(None, [fit])], lead)
    return render(
        "report.html",
        title=title,
        lead=lead,
        figures=[
            *(each for own in (sections[0], *trials) for each in own.key_figures),
            *_reproduction_figure(fit or lead),
        ],
        trials=[own.result for own in trials],
        warnings=warnings,
        risks=[warning for warning in warnings if warning not in advice],
        advice=[warning for warning in warnings if warning in advice],
        sections=sections,
        checked=[own for own in sections if isinstance(own.result, Optimised) or own.result.checks],
        how=lambda result: _how(result) if isinstance(result, Optimised) else None,
        model=model,
        equations=list(typeset_equations(model)),
        values=values_table(model, fit),
        vectors=list(vectors_tables(model)),
        published=published,
        credit=credit,
        scenarios=scenarios and compared(scenarios),
        about=about,
        keeps_fit=keeps_fit,
    )


def _advice(results: Sequence[Result], lead: Result) -> set[str]:
    """The warnings that are for the modeller, on a page that is for someone who decides.

    The doubts about a fit that its posterior carries into the `lead` are no further risk.
    """
    carried = (isinstance(lead, Plan) and bool(lead.best_fit)) or (
        isinstance(lead, ForecastResult) and bool(lead.problem.quantiles)
    )
    names = (*ON_METHODS, *(ON_FITS if carried else ())) if not isinstance(lead, FitResult) else ()
    return {check.detail for result in results for check in result.checks if check.name.startswith(names)}


def _prominence(result: Result) -> tuple[bool, ...]:
    is_ensemble = isinstance(result, ForecastResult) and bool(result.members)
    return not result.ok, isinstance(result, Plan), is_ensemble, isinstance(result, ForecastResult)


def notebook_view(result: Result) -> str:
    return render("notebook.html", section=section_of(result))


def plot(result: Result) -> Figure:
    if not (sheet := section_of(result).plot):
        raise SolveError(f"There is nothing to plot. {result.message}")
    return as_figure(sheet)


def section_of(result: Result, published: Mapping[str, float] = {}) -> Section:
    if isinstance(result, FitResult):
        return fit_section(result)
    if isinstance(result, ForecastResult):
        return forecast_section(result, published)
    if isinstance(result, Plan):
        return plan_section(result)
    if isinstance(result, ClosedLoopResult):
        return closed_loop_section(result)
    if isinstance(result, SensitivityResult):
        return sensitivity_section(result)
    if isinstance(result, CostEffectivenessResult):
        return cost_effectiveness_section(result)
    assert isinstance(result, Simulation)
    return simulation_section(result)


def _how(result: Optimised) -> str:
    backend = {"casadi": "CasADi", "pyomo": "pyomo.dae", "scipy": "SciPy"}[result.backend]
    steps = {"ipopt": "iterations of IPOPT", "cyipopt": "iterations of IPOPT through cyipopt"}
    steps |= {"nnls": "solves by non-negative least squares", "sqp": "iterations of sequential quadratic programming"}
    steps["gauss_newton"] = "Gauss-Newton steps"
    one, several = result.iteration
    counted = steps[result.solver] if result.solver else one if result.iterations == 1 else several
    effort = f"{result.iterations:,} {counted}"
    how = f"Status: {result.status}. By {result.method.replace('_', ' ')} on {backend}, in {effort}."
    if (starts := result.starts) and starts["tried"] > 1:
        best = "came as near as any" if result.status == "infeasible" else "reached the best answer"
        how += f" Of {starts['tried']} starts, {starts['reached']} {best}."
    return f"{how} {result.choice}" if result.choice else how


def render(template: str, **content: Any) -> str:
    return _templates().get_template(template).render(**content)


@cache
def _templates() -> Environment:
    loader = PackageLoader("epicontrol.report")
    found = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    found.globals["version"] = __version__
    found.filters["pictures"] = pictures
    return found


def _reproduction_figure(result: Result) -> Iterator[KeyFigure]:
    """R0; or where a fit's rates vary, and so there is no one R0, the latest Rt."""
    if isinstance(result, FitResult) and result.varying:
        if result.rt is not None and result.end is not None:
            when = result.problem.clock.label(result.problem.clock.time(result.end))
            yield KeyFigure(
                f"Rt on {when}", key_value(result.rt), f"{_range(result.rt_interval)}{MEANING}, as things then stand"
            )
    elif result.r0 is not None:
        label, note = r0_label(result), f"{MEANING}, {R0_AT[str(result.r0_at)]}"
        note = _range(result.r0_interval) + note if isinstance(result, FitResult) else note
        if label != "R0":
            note += "; the model's parameter R0 is another figure"
        implausible = result.r0 > IMPLAUSIBLE_R0
        yield KeyFigure(label, key_value(result.r0), "implausibly high" if implausible else note, implausible)


def _range(ends: tuple[float, float] | None) -> str:
    return f"95% interval {interval_words(ends)}; " if ends else ""
