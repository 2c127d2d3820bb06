"""Solves a Fit, of constants alone or with rates that change."""

from dataclasses import replace
from functools import partial
from typing import Any

from epicontrol.errors import SolveError
from epicontrol.methods.check import Outcome
from epicontrol.methods.constants import solver as constants
from epicontrol.methods.effort import Effort, how_solved
from epicontrol.methods.fits.estimates import Estimates
from epicontrol.methods.fits.outliers import with_outliers_named
from epicontrol.methods.fits.result import finished
from epicontrol.methods.lasso_basis.method import LassoBasis
from epicontrol.methods.programs.choice import Settings
from epicontrol.methods.programs.feasibility import Infeasible
from epicontrol.methods.programs.optimise import Optimiser
from epicontrol.methods.reduced_basis.method import ReducedBasis
from epicontrol.methods.sliding_window.method import SlidingWindow
from epicontrol.model.diagnose import model_warnings
from epicontrol.model.equations import as_declared
from epicontrol.model.expression.tree import Name
from epicontrol.model.structure import Structure
from epicontrol.model.wording import figure, listed
from epicontrol.problems.description import Decisions
from epicontrol.problems.fit import Fit
from epicontrol.problems.results import FitResult, Recipe


def prepare(problem: Fit, settings: Settings, effort: Effort) -> tuple[Optimiser, list[Decisions], Outcome]:
    """The optimiser, where it should start, and the outcome there."""
    problem = _started(problem, settings, effort)
    if problem.varying:
        from epicontrol.methods.rates.driver import Driver

        return Driver(problem, settings, effort).prepare(problem.bind())
    return constants.prepare(problem.bind(), settings, effort)


def fit(problem: Fit, settings: Settings) -> FitResult:
    """The fit as its user is to see it, with any rows that decide it named."""
    result = plain_fit(problem, settings)
    return (
        with_outliers_named(result, partial(plain_fit, settings=replace(settings, verbose=False)))
        if result.ok
        else result
    )


def plain_fit(problem: Fit, settings: Settings) -> FitResult:
    """One solve, which is all that an origin of a backtest needs."""
    if isinstance(settings.method, ReducedBasis) and problem.states and not problem.restart:
        problem = problem.replace(restart={"last": 3})
    bound, effort = problem.bind(), settings.effort()
    recipe = Recipe(settings.method, settings.seed, extended=settings.extend is not None)
    found: dict[str, Any] = {"problem": problem, "warnings": foreseen(problem), "recipe": recipe}
    try:
        answer = _estimates(problem, settings, effort)
        if isinstance(answer, Infeasible):
            found |= {"message": answer.message, "nearest": answer.nearest}
            return FitResult(status="infeasible", **found, **how_solved(effort))
        return finished(FitResult(status=answer.status, message="", **found, **how_solved(effort)), bound, answer)
    except SolveError as error:
        return FitResult(status="failed", message=str(error), **found, **how_solved(effort))


def foreseen(problem: Fit) -> tuple[str, ...]:
    """The warnings that depend on no answer."""
    bound = problem.bind()
    declared = bound.without_data.structure if problem.states else Structure(as_declared(bound.model))
    warnings = (*model_warnings(declared, seeded=True), *problem.data_warnings(bound))
    equations = declared.equations
    if held := [f"{n} at {figure(equations.value(equations.resolve(Name(n))))}" for n in problem.model.uncertain]:
        warnings += (f"The fit and any forecast hold {listed(held)}. Only simulations and plans are uncertain.",)
    return warnings


def _estimates(problem: Fit, settings: Settings, effort: Effort) -> Estimates | Infeasible:
    if isinstance(settings.method, LassoBasis):
        from epicontrol.methods.lasso_basis import solver as regression

        return regression.fit(problem, settings.method, effort, settings.verbose)
    if isinstance(settings.method, ReducedBasis):
        from epicontrol.methods.reduced_basis import solver as modes

        return modes.fit(problem, settings, effort)
    if isinstance(settings.method, SlidingWindow):
        from epicontrol.methods.sliding_window import solver as windows

        return windows.fit(problem, settings.method, effort)
    if (problem := _started(problem, settings, effort)).varying:
        from epicontrol.methods.rates.driver import Driver

        return Driver(problem, settings, effort).fit(problem.bind())
    return constants.fit(problem.bind(), settings, effort)


def _started(problem: Fit, settings: Settings, effort: Effort) -> Fit:
    """With a regression's estimates as the first guess, if the method asks for that."""
    if not isinstance(start := getattr(settings.method, "start", None), LassoBasis):
        return problem
    from epicontrol.methods.lasso_basis import solver as regression

    return problem.replace(model=regression.first_guess(problem, start, replace(effort)))
