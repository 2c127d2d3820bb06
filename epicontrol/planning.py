"""Solves a Control problem by the method asked for, and sets the plan beside doing nothing."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from epicontrol.errors import InputError, SolveError
from epicontrol.language.clock import merge
from epicontrol.language.steps import Steps
from epicontrol.language.wording import figure
from epicontrol.methods.direct import DEFAULT
from epicontrol.model.diagnose import model_warnings, r0_warnings
from epicontrol.model.equations import Equations, as_declared
from epicontrol.model.flat import at_means
from epicontrol.model.reproduction import reported_r0
from epicontrol.model.structure import Structure
from epicontrol.problems.control import Control, infections_in
from epicontrol.problems.description import Decisions, Description
from epicontrol.problems.extensive_form import on_mean
from epicontrol.problems.policy import window_warnings
from epicontrol.problems.results import Plan, table
from epicontrol.problems.simulate import row_times
from epicontrol.reductions import reduced
from epicontrol.reductions.shapes import shape_checks, windows_found
from epicontrol.reductions.uncertainty import first_description, with_spread
from epicontrol.simulation.faults import backwards_fault, run_warnings
from epicontrol.simulation.integrator import early_start_warnings
from epicontrol.solving import optimum
from epicontrol.solving.check import Checker, Outcome, extremes, tightest, trajectory
from epicontrol.solving.headline import headline
from epicontrol.solving.method import Context, Method, Settings
from epicontrol.solving.optimiser import Optimiser
from epicontrol.solving.solution import Solution, as_warnings, limit_checks
from epicontrol.solving.stress import stress_tests
from epicontrol.solving.uncertain import Outcomes, examine

log = logging.getLogger("epicontrol")


def prepare(problem: Control, context: Context) -> tuple[Optimiser, list[Decisions], Outcome]:
    """The first program that `plan` would solve, where it should start, and the best constant policy."""
    _require_program(description := problem.describe(), "hand over")
    many = first_description(description, context.seed) if description.uncertain else description
    return optimum.prepare(many, context)


def _require_program(description: Description, use: str) -> None:
    if not description.controls:
        raise InputError(f"Every control is fixed, so there is no program to {use}. Leave one free.", ("policy",))
    for name, form in description.searched.items():
        raise InputError(
            f"{name} has {'a window' if form.window else 'levels'}, which a search settles, so there is no one program "
            f"to {use}. Remove that shape; or solve first, and give what was found as fixed.",
            ("policy",),
        )


def plan(problem: Control, settings: Settings) -> Plan:
    if settings.extend:
        _require_program(problem.outline(), "extend")
    method = settings.method or DEFAULT
    problem = method.restated(problem)

    def by_default(start: Decisions | None) -> Plan:
        return _plan(problem, DEFAULT, replace(settings.context(DEFAULT), start=start))

    found = _plan(problem, method, settings.context(method))
    return method.finished(found, by_default) if found.ok else found


def _plan(problem: Control, method: Method, context: Context) -> Plan:
    model, solve = problem.model, reduced(method.plan) if method.discretisation else method.plan
    if model.uncertain or as_declared(model).laws:
        structure = Structure(Equations(at_means(model)) if model.uncertain else as_declared(model))
    else:
        structure = problem.outline().structure
    found: dict[str, Any] = {**reported_r0(structure)}
    found["warnings"] = (*r0_warnings(structure, found["r0"]), *model_warnings(structure))
    try:
        found["description"] = description = problem.describe()
        nothing = {name: Steps.constant(description.idle[name]) for name in description.fixed}
        idle = examine(description, Decisions(policy=nothing), context.seed)
        found["warnings"] += (
            *early_start_warnings(structure, description.start),
            *window_warnings(description, problem.policy),
        )
        if idle.fault:
            found["warnings"] += (f"Doing nothing gives no outcomes to compare with: {idle.fault}",)
        else:
            found |= {"baseline": _outcomes(description, idle), "idle_run": idle.run}
            found["idle_runs"] = idle.runs if isinstance(idle, Outcomes) else None
        solution = solve(description, context)
    except SolveError as error:
        return Plan(problem=problem, status="failed", message=str(error), **found, **context.effort.reported())
    outcome = replace(solution.outcome, cost=solution.cost)
    found |= {"outcomes": _outcomes(description, outcome), "run": outcome.run, **context.effort.reported()}
    found["runs"] = outcome.runs if isinstance(outcome, Outcomes) else None
    plan = Plan(problem=problem, status=solution.status, **{"message": "", **found, **solution.reported})
    try:
        return plan if solution.infeasible else _finished(plan, description, solution, idle)
    except SolveError as error:
        return Plan(problem=problem, status="failed", message=str(error), **found)


def _finished(plan: Plan, description: Description, solution: Solution, idle: Outcome) -> Plan:
    """`plan` with its tables, its headline, and the checks that every method's answer must pass."""
    log.info("Testing the plan past its horizon and with other transmission")
    outcome, steps = solution.outcome, solution.steps
    if steps is None:
        steps = solution.mesh.steps if solution.mesh else description.edges
    inputs = {**description.system.inputs, **outcome.decisions.policy}
    times = merge(steps, [time for name in description.fixed for time in inputs[name].jumps])[:-1]
    policy = {name: Steps.of(times, inputs[name].at(times)) for name in description.ranges}
    rows = merge(row_times(description.start, description.end, description.system.euler), times)
    objective, message = description.stated(solution.cost), headline(plan.problem, description, policy, solution, idle)
    if plan.relaxation is not None:
        against = f"against {figure(plan.relaxation)} if any value between the levels were allowed"
        message += f" Its objective is {figure(objective)}, {against}."
    policy_table = table(description.clock, times, {name: own.values for name, own in policy.items()})
    plan = replace(
        plan,
        message=message,
        objective=objective,
        windows=windows_found(description, policy),
        checks=(*solution.checks, *shape_checks(description, policy)),
        tables={"policy": policy_table, **solution.tables},
    )
    if isinstance(outcome, Outcomes):
        plan = with_spread(plan, outcome, rows)
    else:
        if fault := backwards_fault(description.structure, outcome.run):
            raise SolveError(fault)
        checker, briefly = Checker(description), replace(outcome, readings=tightest(outcome.readings))
        sampled = np.array_equal(outcome.run.times[outcome.run.index(rows)], rows)
        run = outcome.run if sampled and not plan.law else checker.integrator.run(rows, inputs=policy)
        path = trajectory(description.structure, run, rows)
        checks = (*plan.checks, *limit_checks(description, briefly), *stress_tests(checker, outcome))
        plan = replace(plan, checks=checks, tables={**plan.tables, "trajectory": path})
    notes = (*run_warnings(description.structure, outcome.run), *as_warnings(plan.checks))
    return replace(plan, warnings=(*plan.warnings, *notes))


def _outcomes(description: Description, outcome: Outcome) -> dict[str, Any]:
    limits = {}
    for reading in (reading for reading in outcome.readings if reading.limit.stated):
        limits[reading.limit.text] = {"value": reading.value, "bound": reading.bound, "holds": reading.holds}
        if isinstance(outcome, Outcomes) and not on_mean(description, reading.limit):
            limits[reading.limit.text]["share_broken"] = outcome.share_broken(reading.limit.item)
    return {
        "objective": description.stated(outcome.cost),
        "limits": limits,
        "infections": {
            label: float(outcome.run[infections_in(label)][-1]) for label in description.structure.populations
        },
        **extremes(description.structure, outcome.run),
    }
