"""The entry points for Python: solve a problem, or hand it over discretised."""

from collections.abc import Mapping
from dataclasses import replace
from time import perf_counter
from typing import Any, overload

from epicontrol.errors import InputError, at_key
from epicontrol.methods import fitting, planning
from epicontrol.methods.choice import Settings
from epicontrol.methods.simulation import simulate
from epicontrol.methods.transcribed import Collocation, Transcribed, as_method
from epicontrol.model.declaration import whole
from epicontrol.nlp.ipopt import import_cyipopt
from epicontrol.nlp.solve import Extend
from epicontrol.problems.control import Control
from epicontrol.problems.fit import Fit
from epicontrol.problems.results import FitResult, Plan, Result, Simulation
from epicontrol.problems.simulate import Simulate
from epicontrol.problems.unread import unread_warnings

Method = Transcribed | str | Mapping[str, Any] | None


@overload
def solve(problem: Simulate) -> Simulation: ...
@overload
def solve(
    problem: Fit, method: Method = None, *, extend: Extend | None = None, verbose: bool = False, seed: int = 0
) -> FitResult: ...
@overload
def solve(
    problem: Control, method: Method = None, *, extend: Extend | None = None, verbose: bool = False, seed: int = 0
) -> Plan: ...
def solve(
    problem: Simulate | Fit | Control,
    method: Method = None,
    *,
    extend: Extend | None = None,
    verbose: bool = False,
    seed: int = 0,
) -> Result:
    """Solve a problem and check the answer.

    Bad input raises InputError. A problem that cannot be solved returns a result whose `status` and `message`
    say why; asking that result for its tables raises SolveError.

    Args:
        method: `Collocation(...)`, `Shooting(...)` or the name of either. By default collocation, or shooting
            for a very large problem; the result says which.
        extend: Called on the discretised model of each mesh, as `to_pyomo` or `to_casadi` would give it. It may
            add constraints, terms of the objective and continuous variables.
        verbose: Print IPOPT's log.
        seed: Fixes the random search for a starting point.
    """
    began = perf_counter()
    result: Result
    if isinstance(problem, Simulate):
        if method or extend:
            raise InputError("A simulation takes no method and no extend. Leave them out.")
        result = simulate(problem)
    else:
        _require_optimisation(problem)
        with at_key("seed"):
            seed = whole(seed)
        settings = Settings(checked_method(method), extend, verbose, seed)
        result = fitting.fit(problem, settings) if isinstance(problem, Fit) else planning.plan(problem, settings)
    return replace(
        result,
        warnings=(*unread_warnings([problem], whole_study=False), *result.warnings),
        seconds=perf_counter() - began,
    )


def to_pyomo(problem: Fit | Control, method: Method = None) -> Any:
    """The problem as a discretised, initialised pyomo.dae model, in the user's names and units.

    Solving it yourself skips the check; `solve(..., extend=...)` keeps it.
    """
    return _export(problem, method, "pyomo")


def to_casadi(problem: Fit | Control, method: Method = None) -> Any:
    """The problem as a scaled, initialised `casadi.Opti` at `.opti`, with its unknowns under the user's names.

    Solving it yourself skips the check; `solve(..., extend=...)` keeps it.
    """
    return _export(problem, method, "casadi")


def checked_method(method: Method) -> Transcribed | None:
    """The method as an object, once it is known that its solver is installed."""
    with at_key("method"):
        if (chosen := as_method(method)) and chosen.solver == "cyipopt":
            import_cyipopt()
    return chosen


def _export(problem: Fit | Control, method: Method, backend: str) -> Any:
    _require_optimisation(problem)
    with at_key("method"):
        settings = Settings((as_method(method) or Collocation()).replace(backend=backend))
    effort = settings.effort()
    optimiser, starts, _ = (
        fitting.prepare(problem, settings, effort)
        if isinstance(problem, Fit)
        else planning.prepare(problem, settings, effort)
    )
    return optimiser.backend.export(optimiser.description, optimiser.attempt(starts[0]))


def _require_optimisation(problem: Any) -> None:
    if not isinstance(problem, Fit | Control):
        raise InputError(
            f"This needs a problem, such as Fit(model, ...) or Control(model, ...), not {type(problem).__name__}."
        )
