"""`SolverFactory("epicontrol.ipopt")`: the IPOPT in CasADi's wheel, as a Pyomo solver for any continuous model."""

import re
from collections.abc import Mapping
from contextlib import suppress
from itertools import zip_longest
from time import perf_counter
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo import dae
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.expr.visitor import identify_variables
from pyomo.opt import OptSolver, Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from epicontrol.errors import InputError, SolveError, nearest
from epicontrol.nlp.casadi_backend import INTEGER
from epicontrol.nlp.ipopt import EXITS, Found, Multipliers, Options, run
from epicontrol.nlp.program import Program, Scaling
from epicontrol.nlp.pyomo_reader import Reader, limits_of, unreadable

OPTIMAL = SolverStatus.ok, TerminationCondition.optimal, SolutionStatus.optimal
ENDINGS = {
    "Solve_Succeeded": OPTIMAL,
    "Solved_To_Acceptable_Level": OPTIMAL,
    "Feasible_Point_Found": OPTIMAL,
    "Infeasible_Problem_Detected": (SolverStatus.warning, TerminationCondition.infeasible, SolutionStatus.infeasible),
    "Diverging_Iterates": (SolverStatus.warning, TerminationCondition.unbounded, SolutionStatus.unbounded),
    **{
        f"Maximum_{what}_Exceeded": (SolverStatus.warning, condition, SolutionStatus.stoppedByLimit)
        for what, condition in (
            ("Iterations", TerminationCondition.maxIterations),
            ("CpuTime", TerminationCondition.maxTimeLimit),
            ("WallTime", TerminationCondition.maxTimeLimit),
        )
    },
}
"""IPOPT's exits in Pyomo's terms. Any other is `FAILED`."""
FAILED = SolverStatus.error, TerminationCondition.internalSolverError, SolutionStatus.error

CURES = {
    dae.DerivativeVar: 'Discretise the model first, as with TransformationFactory("dae.collocation").',
    dae.Integral: 'Discretise the model first, as with TransformationFactory("dae.collocation").',
}
DEFAULTS: Options = {"sb": "yes", "option_file_name": ""}
"""No banner, and no ipopt.opt unless one is named."""
FILES = ("keepfiles", "symbolic_solver_labels")
"""Keywords of `solve` that are about the files which an executable reads. There are none, so they change nothing."""
SLACK = 1e-8
"""How far a constraint with no free variable may be broken."""


class IpoptSolver(OptSolver):
    """IPOPT with its own defaults, and with the suffixes and signs of the `ipopt` executable."""

    def available(self, exception_flag: bool = True) -> bool:
        return bool(ca.has_nlpsol("ipopt"))

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        load_solutions: bool = True,
        options: Mapping[str, Any] | None = None,
        options_string: str = "",
        timelimit: float | None = None,
        **others: Any,
    ) -> Any:
        """Solve the model and return Pyomo's `SolverResults`. `options` are IPOPT's, and add to `self.options`."""
        if key := min(others.keys() - FILES, default=None):
            hint = nearest(key, ("tee", "load_solutions", "options", "options_string", "timelimit"))
            raise InputError(f"{self.name} does not take this. IPOPT's own settings go in options. {hint}", (key,))
        began = perf_counter()
        given = {**self.options, **self._options_string_to_dict(options_string), **(options or {})}
        given = {"max_wall_time": float(timelimit)} | given if timelimit else given
        scaled = given.get("nlp_scaling_method", "user-scaling") == "user-scaling"
        factors = _suffix(model, "scaling_factor") if scaled and isinstance(model, BlockData) else {}
        with PauseGC():
            nlp = _Nlp(model, factors)
        results = nlp.results(found := nlp.solved(_options(given, tee, bool(factors))))
        results.solver.name, results.solver.time = self.name, perf_counter() - began
        if load_solutions:
            if results.solver.status == SolverStatus.error:
                cure = "Pass tee=True to see its log, or load_solutions=False to get the results as they are."
                raise SolveError(f"IPOPT {found.exit.reason}. {cure}")
            if not hasattr(model, "solutions"):  # A block of a larger model.
                model.solutions = ModelSolutions(model)
            model.solutions.load_from(results)
            results.solution.clear()
        return results


def _options(given: Options, tee: bool, scaled: bool) -> Options:
    """All that IPOPT is told. A number may be given as text, as on a command line."""
    options = DEFAULTS | {key: _number(value) for key, value in given.items()}
    options |= {"nlp_scaling_method": "none"} if scaled else {}
    return options if tee else options | {"print_level": 0}


def _number(value: Any) -> Any:
    for kind in (int, float) if isinstance(value, str) else ():
        with suppress(ValueError):
            return kind(value)
    return value


def _suffix(model: Any, name: str) -> dict[int, float]:
    """By each component's id, its value in the exported suffixes of this name. An outer block's has the last word."""
    suffixes = [own for own in model.component_objects(pyo.Suffix, active=True) if own.local_name == name]
    found: dict[int, float] = {}
    for suffix in (own for own in suffixes[::-1] if own.export_enabled()):
        for part, value in sorted(suffix.items(), key=lambda item: not item[0].is_indexed()):
            found |= dict.fromkeys(map(id, part.values() if part.is_indexed() else [part]), pyo.value(value))
    return found


def _objective(model: Any) -> Any:
    """The one active objective, or None; once the model is known to hold nothing that cannot be read."""
    if not isinstance(model, BlockData) or not model.parent_component().is_constructed():
        cure = "For one of our problems, call ec.to_pyomo first; for an AbstractModel, create_instance()."
        raise InputError(f"This needs a ConcreteModel or one of its blocks, not {type(model).__name__}. {cure}")
    if (part := unreadable(model)) is not None:
        cure = CURES.get(part.ctype, "Restate it with continuous variables and constraints, or use another solver.")
        raise InputError(f"IPOPT cannot take the {part.ctype.__name__} {part.name}. {cure}")
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if objectives[1:]:
        both = f"{objectives[0].name} and {objectives[1].name}"
        raise InputError(f"The model has several objectives, such as {both}. Deactivate all but one.")
    return objectives[0] if objectives else None


class _Nlp:
    """A Pyomo model as a `program`, scaled by the `factors` that its components have by their ids.

    `variables` and `rows` are in the program's order. `constant` constraints have no free variable, and are left out.
    """

    def __init__(self, model: Any, factors: Mapping[int, float]) -> None:
        self.model, self.objective = model, _objective(model)
        self.sign = 1 if self.objective is None or self.objective.is_minimizing() else -1
        rows, self.constant = list[Any](), list[Any]()
        for row in model.component_data_objects(pyo.Constraint, active=True):
            free = next(identify_variables(row.expr, include_fixed=False), None) is not None
            (rows if free else self.constant).append(row)

        def factor(part: Any) -> float:
            if not 0 < (value := factors.get(id(part), 1.0)) < np.inf:
                raise InputError(f"That of {part.name} is {value}. Give a finite number above 0.", ("scaling_factor",))
            return value

        reader = Reader()
        blocks = list(reader.constraints([[row] for row in rows], {id(row): 1 / factor(row) for row in rows}))
        blocks += reader.costs(0 if self.objective is None else self.objective.expr, self.sign)
        self.variables, self.rows = reader.added, sorted(rows, key=lambda row: reader.places[id(row)])
        if not self.variables:
            raise InputError("No constraint or objective reads a free variable, so there is nothing to solve. Add one.")
        for var in self.variables:
            if not var.is_continuous():
                raise InputError(INTEGER.format(name=var.name))
        scaling = Scaling(np.array([1 / factor(var) for var in self.variables]), np.zeros(len(self.variables)))
        start = np.array([var.value or 0 for var in self.variables], dtype=float)
        bounds = np.transpose([limits_of(var.lb, var, var.ub) for var in self.variables]).astype(float)
        blocks = [block for block in blocks if block.variables.size]
        self.program = Program(blocks, scaling, start, bounds, factor(self.objective))
        self.units = self.program.multiplier_units(self.program.start)

    def solved(self, options: Options) -> Found:
        program = self.program
        limits = [(*limits_of(row.lb, row, row.ub), pyo.value(row.body)) for row in self.constant]
        broken = any(not lower - SLACK <= value <= upper + SLACK for lower, upper, value in limits)
        if broken or np.any(program.row_lower > program.row_upper):
            return Found(program.start, EXITS["Infeasible_Problem_Detected"], 0, *(0 * own for own in self.units))
        try:
            found = run(program, options, self._given_multipliers())
        except (RuntimeError, NotImplementedError) as error:
            if not re.search("[Oo]ption|type mismatch", str(error)):
                raise
            cause = re.sub(r"^.*\.[ch]pp:\d+: ", "", str(error).strip().splitlines()[-1])
        else:
            if found.exit != EXITS["Invalid_Option"]:
                return found
            cause = "this build may lack it"
        given = ", ".join(f"{key} = {own!r}" for key, own in options.items() if key not in (*DEFAULTS, "print_level"))
        raise InputError(f"IPOPT refused one of {given} ({cause}). See its list of options.", ("options",))

    def _given_multipliers(self) -> Multipliers:
        """Those in the exported suffixes. IPOPT starts from them under `warm_start_init_point`."""
        duals, lows, highs = (_suffix(self.model, name) for name in ("dual", "ipopt_zL_in", "ipopt_zU_in"))
        on_rows = [duals.get(id(row), 0.0) for row in self.rows]
        on_bounds = [lows.get(id(var), 0.0) + highs.get(id(var), 0.0) for var in self.variables]
        return Multipliers(
            -self.sign * np.array(on_rows) / self.units[0], -self.sign * np.array(on_bounds) / self.units[1]
        )

    def results(self, found: Found) -> Any:
        """A multiplier becomes the derivative of the objective, as it is stated, by the bound that it belongs to."""
        name = next((name for name, exit in EXITS.items() if exit == found.exit), found.exit.reason)
        results, solution, symbols = SolverResults(), Solution(), SymbolMap()
        solver, problem = results.solver, results.problem
        solver.status, solver.termination_condition, solution.status = ENDINGS.get(name, FAILED)
        solver.message, solver.return_code = f"IPOPT: {name.replace('_', ' ')}", found.exit.code
        solver.iterations = found.iterations
        problem.name, problem.sense = self.model.name, pyo.minimize if self.sign > 0 else pyo.maximize
        problem.number_of_variables, problem.number_of_constraints = len(self.variables), len(self.rows)
        problem.number_of_objectives = int(self.objective is not None)
        values = self.program.scaling.to_user(found.z).tolist()
        on_rows, on_bounds = (found.on_rows * self.units[0]).tolist(), (found.on_bounds * self.units[1]).tolist()
        for number, (var, value, multiplier) in enumerate(zip(self.variables, values, on_bounds, strict=True)):
            symbols.addSymbol(var, symbol := f"v{number}")
            entry = {"Value": value}
            entry |= {"ipopt_zL_out": self.sign * max(-multiplier, 0.0)} if var.has_lb() else {}
            entry |= {"ipopt_zU_out": -self.sign * max(multiplier, 0.0)} if var.has_ub() else {}
            solution.variable[symbol] = entry
        for number, (row, multiplier) in enumerate(zip_longest([*self.rows, *self.constant], on_rows, fillvalue=0.0)):
            symbols.addSymbol(row, symbol := f"c{number}")
            solution.constraint[symbol] = {"Dual": -self.sign * multiplier}
        results.solution.insert(solution)
        results._smap = symbols
        return results
