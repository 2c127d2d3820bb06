"""Solves a Control problem, and sets the plan beside doing nothing."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from epicontrol.errors import SolveError
from epicontrol.methods import policies
from epicontrol.methods.check import Checker, Outcome
from epicontrol.methods.choice import Settings
from epicontrol.methods.feasibility import Infeasible
from epicontrol.methods.headline import headline
from epicontrol.methods.optimise import Accuracy, Answer, Effort, Optimiser
from epicontrol.methods.readings import tightest
from epicontrol.methods.scouting import scout
from epicontrol.methods.search import search
from epicontrol.methods.simulation import extremes, trajectory
from epicontrol.methods.stress import stress_tests
from epicontrol.methods.verdict import as_warnings, common_checks, how_solved, status
from epicontrol.model.clock import merge
from epicontrol.model.diagnose import model_warnings, run_warnings
from epicontrol.model.equations import as_declared
from epicontrol.model.history import early_start_warnings
from epicontrol.model.reproduction import reproduction_number
from epicontrol.model.steps import Steps
from epicontrol.model.structure import Structure
from epicontrol.problems.control import Control, infections_in
from epicontrol.problems.description import Decisions, Description
from epicontrol.problems.results import Plan, table
from epicontrol.problems.simulate import row_times

log = logging.getLogger("epicontrol")


def prepare(problem: Control, settings: Settings, effort: Effort) -> tuple[Optimiser, list[Decisions], Outcome]:
    """The optimiser, where it should start, and the best constant policy."""
    log.info("Simulating constant policies")
    checker = Checker(description := problem.describe())
    ranked = policies.ranked_constants(checker, settings.seed)
    # A candidate on the edge of a limit may break it between the samples of a glance; then the next will do.
    checked = (checker.check(outcome.decisions) for outcome in ranked if not outcome.violation)
    best = next((outcome for outcome in checked if outcome.holds), None) or checker.check(ranked[0].decisions)
    starts = policies.starts(description, best.decisions)
    # The smallest cost on offer sets what counts as none: the largest may be off by many powers of ten.
    smallest = min((abs(outcome.cost) for outcome in ranked if 0 < abs(outcome.cost) < np.inf), default=1.0)
    accuracy = Accuracy(states=1e-4, cost=1e-4, negligible=1e-10 * smallest, least_size=1e-6 * smallest)
    return settings.optimiser(checker, best, accuracy, effort), starts, best


def plan(problem: Control, settings: Settings) -> Plan:
    structure, effort = Structure(as_declared(problem.model)), settings.effort()
    found: dict[str, Any] = {"r0": reproduction_number(structure), "warnings": tuple(model_warnings(structure))}
    try:
        optimiser, starts, best = prepare(problem, settings, effort)
        checker, description = optimiser.checker, optimiser.description
        idle = checker.check(Decisions())
        found["description"] = description
        found["warnings"] += tuple(early_start_warnings(structure, description.start))
        if idle.fault:
            found["warnings"] += (f"Doing nothing gives no outcomes to compare with: {idle.fault}",)
        else:
            found |= {"baseline": _outcomes(description, idle), "idle_run": idle.run}
        if scouted := scout(optimiser, starts[:2]):
            starts = [policies.inside(description, scouted), *starts]
        answer = search(optimiser, starts, best)
    except SolveError as error:
        return Plan(problem=problem, status="failed", message=str(error), **found, **how_solved(effort))
    if isinstance(answer, Infeasible):
        found |= {"message": answer.message, "nearest": answer.nearest, "run": answer.outcome.run}
        found["outcomes"] = _outcomes(description, answer.outcome)
        return Plan(problem=problem, status="infeasible", **found, **how_solved(effort))
    answer = _better_than_nothing(optimiser, answer, idle)
    return _solved(
        Plan(problem=problem, status=status(answer), message="", **found, **how_solved(effort)), checker, answer, idle
    )


def _better_than_nothing(optimiser: Optimiser, answer: Answer, idle: Outcome) -> Answer:
    """Doing nothing is a local optimum wherever a little effort has no effect. Look once more, further off."""
    margin = optimiser.accuracy.margin(idle.cost)
    if abs(answer.cost - idle.cost) > 10 * margin or not idle.holds:
        return answer
    other = replace(optimiser, warm=True).first_answer([policies.best_burst(optimiser.checker)])
    return other if other and other.cost < answer.cost - margin else answer


def _solved(plan: Plan, checker: Checker, answer: Answer, idle: Outcome) -> Plan:
    log.info("Testing the plan past its horizon and with other transmission")
    description, outcome = checker.description, replace(answer.outcome, cost=answer.cost)
    times = answer.mesh.steps[:-1]
    policy = {name: Steps.of(times, steps.at(times)) for name, steps in outcome.decisions.policy.items()}
    rows = merge(row_times(description.start, description.end, description.system.euler), times)
    briefly = replace(answer, outcome=replace(answer.outcome, readings=tightest(outcome.readings)))
    checks = (*common_checks(description, briefly), *stress_tests(checker, outcome))
    outcomes = _outcomes(description, outcome)
    return replace(
        plan,
        message=headline(plan.problem, description, policy, outcome, idle),
        objective=outcomes["objective"],
        outcomes=outcomes,
        added=answer.solution.added,
        checks=checks,
        warnings=(*plan.warnings, *run_warnings(description.structure, outcome.run), *as_warnings(checks)),
        tables={
            "policy": table(description.clock, times, {name: steps.values for name, steps in policy.items()}),
            "trajectory": trajectory(description.structure, checker.integrator.run(rows, inputs=policy), rows),
        },
        run=outcome.run,
    )


def _outcomes(description: Description, outcome: Outcome) -> dict[str, Any]:
    stated = [reading for reading in outcome.readings if reading.limit.stated]
    return {
        "objective": -outcome.cost if description.maximize else outcome.cost,
        "limits": {r.limit.text: {"value": r.value, "bound": r.bound, "holds": r.holds} for r in stated},
        "infections": {
            label: float(outcome.run[infections_in(label)][-1]) for label in description.structure.populations
        },
        **extremes(description.structure, outcome.run),
    }
