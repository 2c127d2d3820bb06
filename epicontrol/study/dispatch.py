"""Hands a problem to what solves it, once its settings are checked, and finishes the result."""

from dataclasses import replace
from time import perf_counter
from typing import TYPE_CHECKING, TypeVar

from epicontrol.methods.effort import how_solved
from epicontrol.methods.fits import fitting
from epicontrol.methods.plans import planning
from epicontrol.methods.programs.choice import Settings
from epicontrol.methods.simulation import simulate
from epicontrol.methods.uncertainty.method import Propagation
from epicontrol.model.repeats import merged
from epicontrol.problems.control import Control
from epicontrol.problems.fit import Fit
from epicontrol.problems.forecast import Forecast
from epicontrol.problems.plan import Plan
from epicontrol.problems.results import FitResult, ForecastResult, Recipe, Result, Simulation
from epicontrol.problems.simulate import Simulate
from epicontrol.problems.unread import unread_warnings
from epicontrol.work.failures import explained
from epicontrol.work.jobs import Job

if TYPE_CHECKING:
    from epicontrol.forecast.forecasting import Adjust

R = TypeVar("R", bound=Result)


def solved(problem: Simulate | Fit | Forecast | Control, settings: Settings) -> Result:
    """Any problem but a backtest, in this process."""
    began = perf_counter()
    result: Result
    if isinstance(problem, Simulate):
        result = simulate(problem, settings.method if isinstance(settings.method, Propagation) else None, settings.seed)
    elif isinstance(problem, Forecast):
        from epicontrol.forecast.forecasting import forecast

        result = forecast(problem, settings)
    else:
        result = fitting.fit(problem, settings) if isinstance(problem, Fit) else planning.plan(problem, settings)
    return _finished(result, began)


def backtested(problem: Forecast, settings: Settings, adjust: "Adjust | None" = None) -> Job[ForecastResult]:
    from epicontrol.forecast.forecasting import backtest

    began = perf_counter()
    return _finished((yield from backtest(problem, settings, adjust)), began)


def lost(problem: Simulate | Fit | Forecast | Control, settings: Settings, error: Exception) -> Result:
    """The result of a solve that raised `error`, or whose worker died."""
    message = str(explained(error))
    if isinstance(problem, Simulate):
        return Simulation(problem=problem, status="failed", message=message)
    if isinstance(problem, Forecast):
        return ForecastResult(problem=problem, status="failed", message=message)
    found = {"status": "failed", "message": message, **how_solved(settings.effort())}
    if isinstance(problem, Control):
        return Plan(problem=problem, **found)
    return FitResult(problem=problem, recipe=Recipe(settings.method, settings.seed, extended=False), **found)


def _finished(result: R, began: float) -> R:
    """With its time since `began`, and the warnings that do not depend on the method."""
    problem = result.problem.fit if isinstance(result.problem, Forecast) else result.problem
    if isinstance(result, FitResult | ForecastResult):
        result = _without_repeats(result)
    return replace(
        result,
        warnings=(*unread_warnings(problem.model, problem._texts()), *result.warnings),
        seconds=perf_counter() - began,
    )


def _without_repeats(result: R) -> R:
    strata = result.problem.model.strata
    checks = result.checks
    kept = merged((f"{check.name}\n{check.detail}" for check in checks), strata)
    checks = tuple(checks[position]._replace(detail=text.partition("\n")[2]) for position, text in kept.items())
    return replace(result, checks=checks, warnings=tuple(merged(result.warnings, strata).values()))
