"""Solves a Fit, of constants alone or with rates that change."""

from typing import Any

from epicontrol.errors import SolveError
from epicontrol.methods import constants
from epicontrol.methods.check import Outcome
from epicontrol.methods.choice import Settings
from epicontrol.methods.estimates import finished
from epicontrol.methods.feasibility import Infeasible
from epicontrol.methods.optimise import Effort, Optimiser
from epicontrol.methods.rates.driver import Driver
from epicontrol.methods.verdict import how_solved
from epicontrol.model.diagnose import model_warnings
from epicontrol.model.equations import Equations
from epicontrol.model.structure import Structure
from epicontrol.problems.description import Decisions
from epicontrol.problems.fit import Fit
from epicontrol.problems.results import FitResult, Recipe


def prepare(problem: Fit, settings: Settings, effort: Effort) -> tuple[Optimiser, list[Decisions], Outcome]:
    """The optimiser, where it should start, and the outcome there."""
    if problem.varying:
        return Driver(problem, settings, effort).prepare(problem.bind())
    return constants.prepare(problem.bind(), settings, effort)


def fit(problem: Fit, settings: Settings) -> FitResult:
    bound, effort = problem.bind(), settings.effort()
    warnings = (*model_warnings(Structure(Equations(bound.model))), *problem.data_warnings(bound))
    recipe = Recipe(settings.method, settings.seed, extended=settings.extend is not None)
    found: dict[str, Any] = {"problem": problem, "warnings": warnings, "recipe": recipe}
    try:
        answer = (
            Driver(problem, settings, effort).fit(bound) if problem.varying else constants.fit(bound, settings, effort)
        )
    except SolveError as error:
        return FitResult(status="failed", message=str(error), **found, **how_solved(effort))
    if isinstance(answer, Infeasible):
        found |= {"message": answer.message, "nearest": answer.nearest}
        return FitResult(status="infeasible", **found, **how_solved(effort))
    return finished(FitResult(status=answer.status, message="", **found, **how_solved(effort)), bound, answer)
