"""Solves a Control problem by the method asked for, and sets the plan beside doing nothing."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.errors import InputError, SolveError
from epicontrol.inference.chances import Chances
from epicontrol.inference.world import by_rule
from epicontrol.inference.worlds import Worlds
from epicontrol.language.clock import merge
from epicontrol.language.steps import Steps
from epicontrol.language.wording import chance, figure
from epicontrol.methods.direct import DEFAULT
from epicontrol.model.diagnose import model_warnings, r0_warnings
from epicontrol.model.equations import Equations, as_declared
from epicontrol.model.flat import at_means
from epicontrol.model.reproduction import reported_r0
from epicontrol.model.structure import Structure
from epicontrol.problems.control import Control, infections_in
from epicontrol.problems.description import Decisions, Description
from epicontrol.problems.extensive_form import in_one_case, on_mean
from epicontrol.problems.policy import idle_when_too_late, window_warnings
from epicontrol.problems.results import Plan, table
from epicontrol.problems.rules import only_rules_read
from epicontrol.problems.simulate import row_times
from epicontrol.reductions import REDUCTIONS, reduced
from epicontrol.reductions.chance import ChanceConstraint
from epicontrol.reductions.decision import with_outlook
from epicontrol.reductions.odds import Odds
from epicontrol.reductions.replan import Replanning
from epicontrol.reductions.rules import Rules
from epicontrol.reductions.shapes import shape_checks, windows_found
from epicontrol.reductions.timing import has_unknown_times, with_unknown_times
from epicontrol.reductions.uncertainty import first_description, with_spread
from epicontrol.simulation.ensemble import Runs
from epicontrol.simulation.faults import backwards_fault, run_warnings
from epicontrol.simulation.integrator import early_start_warnings
from epicontrol.solving import optimum
from epicontrol.solving.check import Checker, Outcome, extremes, tightest, trajectory
from epicontrol.solving.headline import chosen_sentences, headline, other_strategy, rule_sentence, soft_sentences
from epicontrol.solving.method import Context, Method, Reduction, Settings, Solve
from epicontrol.solving.optimiser import Optimiser
from epicontrol.solving.outcomes import outcomes_table, sampled_outcomes, soft_reading, totals_and_named, undefined
from epicontrol.solving.solution import Solution, as_warnings, limit_checks
from epicontrol.solving.stress import AFTER, aftermath, stress_tests
from epicontrol.solving.uncertain import Outcomes, examine

log = logging.getLogger("epicontrol")


def prepare(problem: Control, context: Context) -> tuple[Optimiser, list[Decisions], Outcome]:
    """The first program that `plan` would solve, where it should start, and the best constant policy.

    For a probability or an unknown time it is the last, since only solving shows which draws or times decide the plan.
    """
    if problem.replans:
        raise InputError("replan solves several programs, so there is no one to hand over. Remove it.", ("replan",))
    _require_program(description := (problem if problem.level else problem.plain).describe(), "hand over")
    if has_unknown_times(problem):
        asked = problem if problem.level else problem.plain
        timed = with_unknown_times(asked, context.apart(), partial(solution, problem, DEFAULT))
        description, context = timed.posed, replace(context, start=timed.start)
    if problem.level:
        description = solution(problem, DEFAULT, description, context.apart()).posed or description
    elif description.uncertain:
        description = first_description(description, context.seed)
    setup = optimum.prepare(description, context)
    return setup.optimiser, [*filter(None, [context.start]), *setup.starts], setup.best


def _require_program(description: Description, use: str) -> None:
    if description.rules:
        raise InputError(f"Rules are simulated, so there is no program to {use}. Remove them.", ("policy",))
    if not description.controls:
        raise InputError(f"Every control is fixed, so there is no program to {use}. Leave one free.", ("policy",))
    if description.searched:
        name, form = next(iter(description.searched.items()))
        raise InputError(
            f"{name} has {'a window' if form.window else 'levels'}, which a search settles, so there is no one program "
            f"to {use}. Remove that shape; or solve first, and give what was found as fixed.",
            ("policy",),
        )


def plan(problem: Control, settings: Settings) -> Plan:
    if settings.extend:
        _require_program(problem.outline(), "extend")
    problem.require_grounds()
    method = settings.method or DEFAULT
    problem = method.restated(problem)

    def by_default(start: Decisions | None) -> Plan:
        return _plan(
            problem.plain,
            DEFAULT,
            replace(settings.context(DEFAULT), guesses=(start,) if start else ()),
        )

    found = _plan(problem, method, settings.context(method))
    if problem.has_rules and found.ok:
        log.info("Finding the optimum, to compare the rule with")
        return _beside_optimum(found, _plan(problem.freed, method, replace(settings.context(method), guesses=())))
    if settings.extend and found.ok and found.probability is not None:
        note = "What extend adds holds only in the draws that were solved for, and has no part in the probability."
        found = replace(found, warnings=(*found.warnings, f"{note} Put any limit on a compartment in subject_to."))
        found = found if problem.hard_limits else replace(found, probability=None)
    return method.finished(found, by_default) if found.ok else found


def _beside_optimum(rule: Plan, best: Plan) -> Plan:
    """What a rule costs, against one plan that may take any value at each step."""
    if not best.ok or rule.objective is None or best.objective is None:
        return rule
    odds = (
        f", with a probability of {chance(best.probability)}" if best.probability and best.problem.hard_limits else ""
    )
    free = "the best plan that is fixed today" if rule.problem.level else "the best plan that needs no rule"
    compared = f"Its objective is {figure(rule.objective, 3)}, against {figure(best.objective, 3)} for {free}{odds}."
    return replace(rule, message=f"{rule.message} {compared}", optimum=best)


def _outermost(problem: Control, method: Method, worlds: Worlds) -> Reduction | None:
    """What deals with all that the `worlds` leave in doubt, or with what is decided later."""
    if not method.discretisation:
        return None
    if problem.has_rules:
        return Rules(worlds, problem.level, bool(problem.probability))
    if problem.replan and problem.replans:
        return Replanning(worlds, problem.level, problem.replan)
    return ChanceConstraint(worlds, problem.level, bool(problem.probability)) if problem.level else None


def _solver(method: Method, outermost: Reduction | None) -> Solve:
    return reduced(method.plan, (*filter(None, [outermost]), *REDUCTIONS)) if method.discretisation else method.plan


def solution(
    problem: Control, method: Method, description: Description, context: Context, seen: bool = False
) -> Solution:
    """The bare answer to a `description` of the problem, in its own worlds. Its first state may have been `seen`."""
    worlds = Worlds(description, problem.fitted, context.seed, seen)
    return _solver(method, _outermost(problem, method, worlds))(description, context)


def _chosen(description: Description, decisions: Decisions) -> dict[str, float] | None:
    policy, held = {**description.system.inputs, **decisions.policy}, description.structure.equations.held
    return {name: float(policy[symbol].values[0]) for name, symbol in held.items()} or None


def _plan(problem: Control, method: Method, context: Context) -> Plan:
    model = problem.model
    if model.uncertain or as_declared(model).laws:
        structure = Structure(Equations(at_means(model)) if model.uncertain else as_declared(model))
    else:
        structure = problem.plain.outline().structure
    found: dict[str, Any] = {**reported_r0(structure)}
    found["warnings"] = (*r0_warnings(structure, found["r0"]), *model_warnings(structure))
    try:
        for_draws = bool(problem.level and method.discretisation)
        asked = problem if for_draws or (problem.replans and method.discretisation) else problem.plain
        found["description"] = description = asked.describe()
        context, timed = replace(context, guesses=(*method.guesses(description), *context.guesses)), None
        if has_unknown_times(asked):
            timed = with_unknown_times(asked, context, partial(solution, problem, method))
            found["description"] = description = timed.description
        found["horizon"], in_doubt = description.end - description.start, bool(problem.fit or problem.level)
        drawn = description if asked is problem else timed.like(problem) if timed else problem.describe()
        worlds = Worlds(drawn, problem.fitted, context.seed)
        outermost = _outermost(problem, method, worlds)
        nothing = description.doing_nothing(description.fixed)
        odds, unknown = _odds(worlds if in_doubt else None, problem, nothing, for_draws)
        replanning = outermost if isinstance(outermost, Replanning) else None
        if replanning:
            found["description"] = description = description.map(in_one_case)
            idle = Checker(description).check(nothing)
        else:
            idle = odds.idle if odds and for_draws else examine(description, nothing, context.seed)
        found["warnings"] += (
            *unknown,
            *early_start_warnings(structure, description.start),
            *window_warnings(description, problem.policy),
        )
        if idle.fault:
            found["warnings"] += (f"Doing nothing gives no outcomes to compare with: {idle.fault}",)
        else:
            found |= {"baseline": _outcomes(description, idle), "idle_run": idle.run, "idle_runs": _runs(idle)}
        answer = timed.checked(worlds, context.seed) if timed else _solver(method, outermost)(description, context)
    except SolveError as error:
        return Plan(problem=problem, status="failed", message=str(error), **found, **context.effort.reported())
    outcome = replace(answer.outcome, cost=answer.cost)
    found |= {"outcomes": _outcomes(description, outcome), "run": outcome.run, **context.effort.reported()}
    found |= {"runs": _runs(outcome), "chosen": _chosen(description, outcome.decisions)}
    found |= {"rule": rule_sentence(problem, found["chosen"] or {})} if description.rules else {}
    plan = Plan(problem=problem, status=answer.status, **{"message": "", **found, **answer.reported})
    if plan.search:  # The starts were those of a relaxation, and say nothing of this answer.
        plan = replace(plan, starts=None)
    try:
        if answer.infeasible:
            plan = replace(plan, tables={"nearest_policy": _policy_table(description, _policy(description, answer))})
            return replace(plan, probability=outcome.probability) if isinstance(outcome, Chances) else plan
        if problem.replans:
            return with_outlook(_finished(plan, description, answer, idle, None), outcome, replanning, bool(odds))
        return _finished(plan, description, answer, idle, odds)
    except SolveError as error:
        return Plan(problem=problem, status="failed", message=str(error), **found)


def _odds(worlds: Worlds | None, problem: Control, nothing: Decisions, needed: bool) -> tuple[Odds | None, list[str]]:
    """If there are no draws to be had, a plan that has not `needed` them gets a warning in their place."""
    try:
        return Odds(worlds, problem, nothing) if worlds else None, []
    except SolveError as error:
        if needed:
            raise SolveError(f"{error} To plan for the best fit alone, write probability = false.") from None
        return None, [f"This plan is for the best fit alone, and its chance of holding is not known. {error}"]


def _runs(outcome: Outcome) -> Runs | None:
    return outcome.runs if isinstance(outcome, Outcomes | Chances) else None


def _policy(description: Description, solution: Solution) -> dict[str, Steps]:
    """Every control, chosen or fixed, on the same steps."""
    inputs, steps = {**description.system.inputs, **solution.outcome.decisions.policy}, solution.steps
    if steps is None:
        steps = solution.mesh.steps if solution.mesh else description.edges
    changing = description.fixed if solution.mesh or solution.steps is not None else description.ranges
    times = merge(steps, [time for name in changing for time in inputs[name].jumps])[:-1]
    return idle_when_too_late(description, {n: Steps.of(times, inputs[n].at(times)) for n in description.ranges})


def _policy_table(description: Description, policy: Mapping[str, Steps]) -> pd.DataFrame:
    times = next(iter(policy.values())).times if policy else np.array([description.start])
    return table(description.clock, times, {name: own.values for name, own in policy.items()})


def _finished(plan: Plan, description: Description, solution: Solution, idle: Outcome, odds: Odds | None) -> Plan:
    """`plan` with its tables, its headline, and the checks that every method's answer must pass."""
    log.info("Testing the plan past its horizon and with other transmission")
    outcome, policy = solution.outcome, _policy(description, solution)
    policy_table = _policy_table(description, policy)
    rows = merge(row_times(description.start, description.end, description.system.euler), policy_table["time"])
    tested = odds.test(outcome) if odds else None
    chances = (tested.probability, odds.idle.probability) if odds and tested else None
    objective = description.stated(solution.cost)
    message = headline(plan.problem, description, policy, solution, idle, chances)
    others = {n: own for n, own in (plan.chosen or {}).items() if not only_rules_read(description, n)}
    chosen = [*filter(None, [plan.rule]), *chosen_sentences(plan.problem, description, others)]
    message = " ".join([*chosen, message, *soft_sentences(description, plan.outcomes)])
    if plan.relaxation is not None:
        against = f"against {figure(plan.relaxation)} if any value between the levels were allowed"
        message += f" Its objective is {figure(objective)}, {against}."
    certain = not (plan.search or plan.problem.adapts or isinstance(outcome, Outcomes | Chances))
    plan = replace(
        plan,
        message=message,
        objective=objective,
        windows=windows_found(description, policy),
        checks=(*solution.checks, *shape_checks(description, policy)),
        tables={"policy": policy_table, **{n: own for n, own in solution.tables.items() if n != "costates" or certain}},
    )
    if isinstance(outcome, Outcomes):
        plan = with_spread(plan, outcome, rows)
    elif isinstance(outcome, Chances):
        checker = Checker(description.map(in_one_case))
        best = checker.check(outcome.decisions)
        if fault := backwards_fault(description.structure, best.run):
            raise SolveError(fault)
        path = trajectory(description.structure, outcome.run, rows)
        plan = replace(
            plan, checks=(*plan.checks, aftermath(checker, best)), tables={**plan.tables, "trajectory": path}
        )
    else:
        if fault := backwards_fault(description.structure, outcome.run):
            raise SolveError(fault)
        checker, briefly = Checker(description), replace(outcome, readings=tightest(outcome.readings))
        sampled = np.array_equal(outcome.run.times[outcome.run.index(rows)], rows)
        run = (
            outcome.run
            if sampled and not plan.law
            else checker.integrator.run(rows, inputs={**outcome.decisions.policy, **policy})
        )
        path = trajectory(description.structure, run, rows)
        tests = stress_tests(checker, outcome, by_rule) if description.rules else stress_tests(checker, outcome)
        tests = islice(tests, 1) if plan.problem.replans else tests  # Later plans will see other transmission.
        checks = (*plan.checks, *limit_checks(description, briefly), *tests)
        plan = replace(plan, checks=checks, tables={**plan.tables, "trajectory": path})
        plan = _with_alternatives(plan, description, solution) if solution.alternatives else plan
    if description.outcomes:
        runs = tested.runs if tested else _runs(outcome) or Runs.of_one(outcome.run)
        drawn = sampled_outcomes(
            (odds.worlds.description if odds else description).outcomes, runs, bool(description.system.euler)
        )
        named, baseline = ((own or {}).get("named", {}) for own in (plan.outcomes, plan.baseline))
        plan = replace(plan, tables={**plan.tables, "outcomes": outcomes_table(named, drawn, baseline)})
    plan = odds.reported(plan, tested, rows) if odds and tested else plan
    notes = (*undefined(plan.outcomes), *run_warnings(description.structure, outcome.run), *as_warnings(plan.checks))
    return replace(plan, warnings=(*plan.warnings, *notes))


def _with_alternatives(plan: Plan, description: Description, solution: Solution) -> Plan:
    found, tables = list[dict[str, Any]](), []
    for number, other in enumerate(solution.alternatives, 1):
        policy = _policy(description, other)
        outcomes = _outcomes(description, replace(other.outcome, cost=other.cost))
        message = other_strategy(description, policy, other.cost, solution.cost)
        checks = list(stress_tests(Checker(description), other.outcome))
        if any(check.name == AFTER and not check.passed for check in checks):
            message += " It leaves a wave or a broken limit for after the horizon."
        found.append(
            {
                "objective": outcomes["objective"],
                "message": message,
                "warnings": as_warnings(checks),
                "outcomes": outcomes,
            }
        )
        tables.append(own := _policy_table(description, policy))
        own.insert(0, "alternative", number, allow_duplicates=True)
    return replace(
        plan,
        message=f"{plan.message} {found[0]['message']}",
        alternatives=tuple(found),
        alternative_runs=tuple(other.outcome.run for other in solution.alternatives),
        tables={**plan.tables, "alternatives": pd.concat(tables, ignore_index=True)},
    )


def _outcomes(description: Description, outcome: Outcome) -> dict[str, Any]:
    limits = {}
    for reading in (reading for reading in outcome.readings if reading.limit.stated):
        limits[reading.limit.text] = {"value": reading.value, "bound": reading.bound, "holds": reading.holds}
        if isinstance(outcome, Outcomes | Chances) and not on_mean(description, reading.limit):
            limits[reading.limit.text]["share_broken"] = outcome.share_broken(reading.limit.item)
    for soft in description.soft:
        limits[soft.limit.text] = soft_reading(description, soft, outcome, _runs(outcome))
    return {
        "objective": description.stated(outcome.cost),
        "limits": limits,
        "infections": {
            label: float(outcome.run[infections_in(label)][-1]) for label in description.structure.populations
        },
        **extremes(description.structure, outcome.run),
        **totals_and_named(description.structure, description.outcomes, _runs(outcome) or Runs.of_one(outcome.run)),
    }
