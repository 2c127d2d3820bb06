"""The entry points for Python: `solve`, and the export of a discretised problem."""

import pickle
from collections.abc import Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from time import perf_counter
from typing import TYPE_CHECKING, Any, TypeVar, overload

from epicontrol import fitting, planning
from epicontrol.errors import InputError, at_key, explained
from epicontrol.inference.pooling import Borrowed
from epicontrol.language.declaration import whole
from epicontrol.language.wording import merged
from epicontrol.methods import as_method
from epicontrol.methods.direct import DEFAULT, Automatic, Direct, prepare_fit
from epicontrol.nlp.ipopt import import_cyipopt
from epicontrol.nlp.solve import Extend
from epicontrol.problems.analysis_results import CostEffectivenessResult, SensitivityResult
from epicontrol.problems.closed_loop import ClosedLoop
from epicontrol.problems.control import Control
from epicontrol.problems.cost_effectiveness import CostEffectiveness
from epicontrol.problems.fit import Fit
from epicontrol.problems.forecast import Forecast
from epicontrol.problems.labelling import with_labels
from epicontrol.problems.problem import unread_warnings
from epicontrol.problems.results import ClosedLoopResult, FitResult, ForecastResult, Plan, Recipe, Result, Simulation
from epicontrol.problems.sensitivity import Sensitivity
from epicontrol.problems.simulate import Simulate
from epicontrol.simulating import simulate
from epicontrol.solving.method import Effort, Method, Settings
from epicontrol.study.mutable import with_mutable_parameters
from epicontrol.work.jobs import Job, piece, run, spread_over

if TYPE_CHECKING:
    from epicontrol.analysis.cost_effectiveness import Appraisal
    from epicontrol.forecast.forecasting import Adjust

R = TypeVar("R", bound=Result)


def solved(problem: Simulate | Sensitivity | Fit | Forecast | Control, settings: Settings) -> Result:
    """Any problem but a backtest, in this process."""
    began = perf_counter()
    result: Result
    if isinstance(problem, Simulate):
        result = simulate(problem, settings.method, settings.seed)
    elif isinstance(problem, Sensitivity):
        from epicontrol.analysis.sensitivity import sensitivity

        result = sensitivity(problem, settings.seed)
    elif isinstance(problem, Forecast):
        from epicontrol.forecast.forecasting import forecast

        result = forecast(problem, settings)
    else:
        result = fitting.fit(problem, settings) if isinstance(problem, Fit) else planning.plan(problem, settings)
    return _finished(result, began, settings)


def backtested(
    problem: Forecast, settings: Settings, adjust: "Adjust | None" = None, borrowed: Mapping[Any, Borrowed] = {}
) -> Job[ForecastResult]:
    from epicontrol.forecast.forecasting import backtest

    began = perf_counter()
    return _finished((yield from backtest(problem, settings, adjust, borrowed)), began, settings)


def tried(problem: ClosedLoop, settings: Settings) -> Job[ClosedLoopResult]:
    """The job of a trial, with its first plan if that is yet to be made."""
    from epicontrol.closed_loop.trial import trial

    began = perf_counter()
    plan: Any = problem.result or (yield from piece(solved, problem.control, settings))
    return _finished((yield from trial(problem, plan, settings)), began, settings)


def compared(
    problem: CostEffectiveness, settings: Settings, others: "Mapping[str, Appraisal] | None" = None
) -> Job[CostEffectivenessResult]:
    """The job that plans and ranks the strategies; or that only ranks `others`, which are solved already."""
    from epicontrol.analysis.cost_effectiveness import comparison

    began = perf_counter()
    return _finished((yield from comparison(problem, settings, others)), began, settings)


def lost(problem: Simulate | Sensitivity | Fit | Forecast | Control, settings: Settings, error: Exception) -> Result:
    """The result of a solve that raised `error`, or whose worker died."""
    message = str(explained(error))
    if isinstance(problem, Simulate):
        return Simulation(problem=problem, status="failed", message=message)
    if isinstance(problem, Sensitivity):
        return SensitivityResult(problem=problem, status="failed", message=message)
    if isinstance(problem, Forecast):
        return ForecastResult(problem=problem, status="failed", message=message)
    found = {"status": "failed", "message": message, **Effort((settings.method or DEFAULT).engine).reported()}
    if isinstance(problem, Control):
        return Plan(problem=problem, **found)
    return FitResult(problem=problem, recipe=Recipe(settings.method, settings.seed, extended=False), **found)


def _finished(result: R, began: float, settings: Settings) -> R:
    """With its recipe, its time since `began`, and the warnings that do not depend on the method."""
    problem = result.problem.fit if isinstance(result.problem, Forecast) else result.problem
    if isinstance(result, FitResult | ForecastResult):
        result = _without_repeats(result)
    result = with_labels(result)
    return replace(
        result,
        warnings=(*unread_warnings(problem.model, problem._texts()), *result.warnings),
        recipe=Recipe(settings.method, settings.seed, extended=settings.extend is not None),
        seconds=perf_counter() - began,
    )


def _without_repeats(result: R) -> R:
    strata = result.problem.model.strata
    checks = result.checks
    kept = merged((f"{check.name}\n{check.detail}" for check in checks), strata)
    checks = tuple(checks[position]._replace(detail=text.partition("\n")[2]) for position, text in kept.items())
    return replace(result, checks=checks, warnings=tuple(merged(result.warnings, strata).values()))


Chosen = Method | str | Mapping[str, Any] | None
EXECUTOR = ("executor",)
KEEPS_STATES = 'Use "collocation", or kind = "multiple".'


@overload
def solve(
    problem: Simulate, method: Chosen = None, *, verbose: bool = False, seed: int | None = None
) -> Simulation: ...
@overload
def solve(
    problem: Fit, method: Chosen = None, *, extend: Extend | None = None, verbose: bool = False, seed: int | None = None
) -> FitResult: ...
@overload
def solve(
    problem: Forecast,
    method: Chosen = None,
    *,
    extend: Extend | None = None,
    verbose: bool = False,
    seed: int | None = None,
    executor: Executor | None = None,
) -> ForecastResult: ...
@overload
def solve(
    problem: Control,
    method: Chosen = None,
    *,
    extend: Extend | None = None,
    verbose: bool = False,
    seed: int | None = None,
    executor: Executor | None = None,
) -> Plan: ...
@overload
def solve(
    problem: ClosedLoop, method: Chosen = None, *, seed: int | None = None, executor: Executor | None = None
) -> ClosedLoopResult: ...
@overload
def solve(problem: Sensitivity, *, seed: int | None = None) -> SensitivityResult: ...
@overload
def solve(
    problem: CostEffectiveness,
    method: Chosen = None,
    *,
    verbose: bool = False,
    seed: int | None = None,
    executor: Executor | None = None,
) -> CostEffectivenessResult: ...
def solve(
    problem: Simulate | Fit | Forecast | Control | ClosedLoop | Sensitivity | CostEffectiveness,
    method: Chosen = None,
    *,
    extend: Extend | None = None,
    verbose: bool = False,
    seed: int | None = None,
    executor: Executor | None = None,
) -> Result:
    """Solve a problem and check the answer.

    Bad input raises InputError. A problem that cannot be solved returns a result whose `status` and `message`
    say why; asking that result for its tables raises SolveError.

    Args:
        problem: A `Simulate`, a `Fit`, a `Forecast`, a `Control`, a `ClosedLoop`, a `Sensitivity` or a
            `CostEffectiveness`.
        method: One such as `Collocation(...)` or `Feedback(...)`, or its name. By default collocation, or shooting for
            a large problem. A forecast's is that of its fits, and a closed loop's or a comparison's that of its
            plans. A simulation takes one only if the model is uncertain.
        extend: Called on the discretised model of each mesh, as `to_pyomo` or `to_casadi` would give it. It may
            add constraints, terms of the objective and continuous variables.
        verbose: Print IPOPT's log.
        seed: Fixes every random draw. By default 0, or for a forecast from a fit's result, that fit's.
        executor: Any `concurrent.futures.Executor`, over which a backtest spreads its origins, a closed loop its
            worlds, a comparison its strategies, or a plan its starts. The result is the same.
    """
    if isinstance(problem, Forecast):
        if problem.result:
            method, seed = _as_fitted(problem, method, extend, seed)
    elif not isinstance(problem, Simulate | ClosedLoop | Sensitivity | CostEffectiveness):
        require_optimisation(problem)
    elif extend:
        kind = "simulation" if isinstance(problem, Simulate) else "closed loop"
        kind = kind if isinstance(problem, Simulate | ClosedLoop) else f"{problem.section.replace('_', '-')} analysis"
        raise InputError(f"A {kind} builds no program to extend. Leave it out.")
    asked = (
        problem.fit
        if isinstance(problem, Forecast)
        else problem.control
        if isinstance(problem, ClosedLoop | CostEffectiveness)
        else problem
    )
    settings = _settings(asked, method, extend, verbose, seed)
    if executor is not None:
        _require_usable(executor, problem, extend)
    if isinstance(problem, ClosedLoop):
        return run(tried(problem, settings), executor)
    if isinstance(problem, CostEffectiveness):
        return run(compared(problem, settings), executor)
    if isinstance(problem, Forecast) and problem.backtest:
        return run(backtested(problem, settings), executor)
    return solved(problem, replace(settings, map=spread_over(executor)))


def checked_method(method: Chosen) -> Method | None:
    """The method as an object, once it is known that its solver is installed."""
    with at_key("method"):
        if (chosen := as_method(method)) and chosen.engine.solver == "cyipopt":
            import_cyipopt()
    return chosen


def _settings(
    problem: Simulate | Sensitivity | Fit | Control,
    method: Chosen,
    extend: Extend | None,
    verbose: bool,
    seed: int | None,
) -> Settings:
    if isinstance(problem, Sensitivity) and method:
        raise InputError('This is part of the question, as in Sensitivity(model, method="prcc"). Move it.', ("method",))
    chosen = checked_method(method)
    if not isinstance(problem, Sensitivity):
        (chosen or DEFAULT).require(problem)
    if extend and chosen and not chosen.discretisation:
        raise InputError(f'{chosen.name} builds no program to extend. Use "collocation" or "shooting".', ("method",))
    if extend and chosen and chosen.discretisation and chosen.discretisation.single:
        raise InputError(f"Single shooting has no states for extend to read. {KEEPS_STATES}", ("method",))
    with at_key("seed"):
        return Settings(chosen, extend, verbose, 0 if seed is None else whole(seed))


def _require_usable(executor: Executor, problem: Any, extend: Extend | None) -> None:
    if not isinstance(executor, Executor):
        cure = "For a dask Client, pass client.get_executor()."
        raise InputError(f"This must be a concurrent.futures.Executor, not {type(executor).__name__}. {cure}", EXECUTOR)
    if not isinstance(problem, Forecast | Control | ClosedLoop | CostEffectiveness):
        cure = "Leave this out, or submit the call of solve."
        raise InputError(
            f"Only a backtest, a plan, a closed loop or a comparison has parts to spread. {cure}", EXECUTOR
        )
    try:
        pickle.dumps(None if isinstance(executor, ThreadPoolExecutor) or isinstance(problem, Control) else extend)
    except Exception as error:
        raise InputError(
            f"It cannot be pickled, so it cannot reach the executor's workers ({error}). Define it at the top level of "
            "a module that they can import, not as a lambda or inside a function; or leave out executor.",
            ("extend",),
        ) from None


def _as_fitted(problem: Forecast, method: Chosen, extend: Extend | None, seed: int | None) -> tuple[Chosen, int]:
    recipe = problem.result.recipe
    if not problem.backtest and (method or extend):
        raise InputError(
            "This forecast's fit is already solved. Leave out method and extend, or forecast from the Fit."
        )
    if problem.backtest and recipe.extended and not extend:
        raise InputError("The fit was solved with extend, and a backtest fits it afresh. Pass the same extend here.")
    return method or recipe.method, recipe.seed if seed is None else seed


def require_optimisation(problem: Any) -> None:
    if not isinstance(problem, Fit | Control):
        raise InputError(
            f"This needs a problem, such as Fit(model, ...) or Control(model, ...), not {type(problem).__name__}."
        )


def to_pyomo(problem: Fit | Control, method: Chosen = None) -> Any:
    """The problem as a discretised, initialised pyomo.dae model, in the user's names and units.

    Its parameters are mutable, wherever all of the model can follow a change. `SolverFactory("epicontrol.ipopt")`
    solves it. Solving it yourself skips the check; `solve(..., extend=...)` keeps it.
    """
    return _export(problem, method, "pyomo")


def to_casadi(problem: Fit | Control, method: Chosen = None) -> Any:
    """The problem as a scaled, initialised `casadi.Opti` at `.opti`, with its unknowns under the user's names.

    Solving it yourself skips the check; `solve(..., extend=...)` keeps it.
    """
    return _export(problem, method, "casadi")


def _export(problem: Fit | Control, method: Chosen, backend: str) -> Any:
    require_optimisation(problem)
    with at_key("method"):
        chosen = as_method(method or {})
        chosen = as_method({"name": "collocation", **chosen.to_dict()}) if isinstance(chosen, Automatic) else chosen
        assert chosen
        if not isinstance(chosen, Direct):
            raise InputError(f'{chosen.name} builds no program to hand over. Use "collocation" or "shooting".')
        if chosen.discretisation.single:
            raise InputError(f"Single shooting builds no program to hand over. {KEEPS_STATES}")
        context = Settings().context(chosen.replace(backend=backend))
    chosen.require(problem)
    if isinstance(problem, Control):
        problem.require_grounds()
    context = replace(context, discretisation=context.discretisation.shared())
    optimiser, starts, _ = (
        prepare_fit(problem, chosen, context) if isinstance(problem, Fit) else planning.prepare(problem, context)
    )
    if backend == "pyomo":
        return with_mutable_parameters(problem, optimiser, starts[0], context.seed)
    return optimiser.backend.export(optimiser.description, optimiser.attempt(starts[0]))
