"""Solves a Control problem by the method asked for, and sets the plan beside doing nothing."""

import logging
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from epicontrol.errors import InputError, SolveError
from epicontrol.language.clock import merge
from epicontrol.language.steps import Steps
from epicontrol.methods.feedback import compared
from epicontrol.methods.settings import Feedback, Sweep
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
from epicontrol.reductions import fixed, levels, uncertainty, warm_start
from epicontrol.reductions import search as shapes
from epicontrol.reductions.shapes import beside_relaxation, how_searched, shape_checks, windows_found, with_relaxation
from epicontrol.reductions.uncertainty import with_spread
from epicontrol.simulation.faults import backwards_fault, run_warnings
from epicontrol.simulation.integrator import early_start_warnings
from epicontrol.solving import optimum
from epicontrol.solving.check import Checker, Outcome, extremes, tightest, trajectory
from epicontrol.solving.effort import Effort, how_solved
from epicontrol.solving.feasibility import Infeasible
from epicontrol.solving.headline import headline
from epicontrol.solving.optimiser import Optimiser
from epicontrol.solving.settings import Settings
from epicontrol.solving.solution import Proposal, as_warnings, limit_checks
from epicontrol.solving.stress import stress_tests
from epicontrol.solving.uncertain import Outcomes, examine

log = logging.getLogger("epicontrol")


def prepare(problem: Control, settings: Settings, effort: Effort) -> tuple[Optimiser, list[Decisions], Outcome]:
    """The first program that `plan` would solve, where it should start, and the best constant policy."""
    _require_program(description := problem.describe(), "hand over")
    many = uncertainty.first_description(description, settings.seed) if description.uncertain else description
    return optimum.prepare(many, settings, effort)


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
    if not isinstance(method := settings.method, Feedback):
        return _plan(problem, settings)
    found = _plan(problem := method.applied_to(problem), settings)
    if not found.law:
        return found
    if not method.compare:
        return compared(found, None)
    log.info("Finding the optimum, to compare the law with")
    best = _plan(problem, replace(settings, method=None))
    if not best.ok or found.cost < best.cost:  # A local optimum that the law beats starts again from the law.
        assert found.description
        policy = {name: Steps.of(found.policy["time"], found.policy[name]) for name in found.description.controls}
        again = _plan(problem, replace(settings, method=None), Decisions(policy=policy))
        best = again if again.ok else best
    return compared(found, best)


def _plan(problem: Control, settings: Settings, start: Decisions | None = None) -> Plan:
    model, effort = problem.model, settings.effort()
    if model.uncertain or as_declared(model).laws:
        structure = Structure(Equations(at_means(model)) if model.uncertain else as_declared(model))
    else:
        structure = problem.outline().structure
    found: dict[str, Any] = {**reported_r0(structure)}
    found["warnings"] = (*r0_warnings(structure, found["r0"]), *model_warnings(structure))
    try:
        found["description"] = description = problem.describe()
        nothing = {name: Steps.constant(description.idle[name]) for name in description.fixed}
        idle = examine(description, Decisions(policy=nothing), settings.seed)
        found["warnings"] += (
            *early_start_warnings(structure, description.start),
            *window_warnings(description, problem.policy),
        )
        if idle.fault:
            found["warnings"] += (f"Doing nothing gives no outcomes to compare with: {idle.fault}",)
        else:
            found |= {"baseline": _outcomes(description, idle), "idle_run": idle.run}
            found["idle_runs"] = idle.runs if isinstance(idle, Outcomes) else None
        answer = _propose(description, settings, effort, start)
    except SolveError as error:
        return Plan(problem=problem, status="failed", message=str(error), **found, **how_solved(effort))
    outcome = answer.outcome
    found |= {"outcomes": _outcomes(description, outcome), "run": outcome.run, **how_solved(effort)}
    found |= how_searched(description, answer.search)
    found["runs"] = outcome.runs if isinstance(outcome, Outcomes) else None
    if isinstance(answer, Infeasible):
        return Plan(problem=problem, status="infeasible", message=answer.message, nearest=answer.nearest, **found)
    try:
        return _solved(Plan(problem=problem, status=answer.status, message="", **found), description, answer, idle)
    except SolveError as error:
        return Plan(problem=problem, status="failed", message=str(error), **found)


def _propose(
    description: Description, settings: Settings, effort: Effort, start: Decisions | None
) -> Proposal | Infeasible:
    if not description.controls:
        effort.iterations += 1
        return fixed.evaluate(description, settings.seed)
    if isinstance(settings.method, Feedback):
        from epicontrol.methods import feedback

        return feedback.solve(description, settings.method, settings.seed, effort)
    if isinstance(settings.method, Sweep):
        from epicontrol.methods import sweep

        return sweep.solve(description, settings.method, settings.seed, effort, settings.verbose)
    if settings.neighbours and (near := warm_start.solve(description, settings, effort)):
        return near
    solve = uncertainty.solve if description.uncertain else shapes.solve
    if not shapes.has_schedules(description):
        return solve(description, settings, effort, start)
    log.info("Solving with any value between the levels allowed")
    relaxation: Proposal | None = None
    with suppress(SolveError):
        if isinstance(smooth := solve(levels.relaxed(description), settings, settings.effort(), start), Proposal):
            start, relaxation = smooth.outcome.decisions, smooth
    found = solve(description, settings, effort, start)
    return with_relaxation(found, relaxation) if isinstance(found, Proposal) else found


def _solved(plan: Plan, description: Description, proposal: Proposal, idle: Outcome) -> Plan:
    log.info("Testing the plan past its horizon and with other transmission")
    outcome, inputs = proposal.outcome, {**description.system.inputs, **proposal.outcome.decisions.policy}
    times = merge(proposal.steps, [time for name in description.fixed for time in inputs[name].jumps])[:-1]
    policy = {name: Steps.of(times, inputs[name].at(times)) for name in description.ranges}
    slopes = proposal.slopes
    rows = merge(row_times(description.start, description.end, description.system.euler), times)
    policy_table = table(description.clock, times, {name: steps.values for name, steps in policy.items()})
    plan = replace(
        plan,
        message=headline(plan.problem, description, policy, proposal, idle) + beside_relaxation(description, proposal),
        objective=description.stated(outcome.cost),
        relaxation=None if proposal.relaxation is None else description.stated(proposal.relaxation),
        prices=None if slopes is None else {text: description.stated(slope) for text, slope in slopes.items()},
        windows=windows_found(description, policy),
        added=proposal.added,
        law=proposal.law,
        trail=None if description.uncertain or description.searched else proposal.trail,
        checks=(*proposal.checks, *shape_checks(description, policy)),
        tables={"policy": policy_table, **proposal.tables},
    )
    if isinstance(outcome, Outcomes):
        plan = with_spread(plan, outcome, rows, proposal.cases)
    else:
        if fault := backwards_fault(description.structure, outcome.run):
            raise SolveError(fault)
        checker, briefly = Checker(description), replace(outcome, readings=tightest(outcome.readings))
        sampled = np.array_equal(outcome.run.times[outcome.run.index(rows)], rows)
        run = outcome.run if sampled and not proposal.law else checker.integrator.run(rows, inputs=policy)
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
