"""One plan for all cases of an uncertain model: solve for a few, simulate fresh draws, add the worst, and repeat."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from epicontrol.errors import Check
from epicontrol.language.wording import figure, listed, percent
from epicontrol.problems.description import TOLERANCE, Decisions, Description
from epicontrol.problems.extensive_form import across_cases, extensive_form, on_mean
from epicontrol.problems.results import Plan
from epicontrol.simulation.cases import Cases, RandomVariables, draws, gauss, variables_of
from epicontrol.solving.check import ROUGH, tightest, trajectory
from epicontrol.solving.method import Context, Solve
from epicontrol.solving.solution import Solution
from epicontrol.solving.stress import stress_tests_in_cases
from epicontrol.solving.uncertain import Outcomes, Together, examine, on_draws, settled, spread, starting_states

log = logging.getLogger("epicontrol")


MAX_TURNS, MOST_ADDED = 12, 16
WEIGHTED = (4, 8, 16, 32, 64)
"""About how many cases stand for a mean, at each attempt to get it right."""
AGREEMENT = 1e-3
"""How near the objective over the solved cases must be to that over all."""


def first_description(description: Description, seed: int) -> Description:
    return _copied(description, _weighted(variables_of(description.uncertain, cut=True), 0, seed), seed)


class UncertainCases:
    """The model has uncertain parameters. The inner problem is the extensive form for a few cases of them."""

    def applies(self, description: Description, context: Context) -> bool:
        return bool(description.uncertain)

    def solve(self, description: Description, context: Context, inner: Solve) -> Solution:
        variables, seed = variables_of(description.uncertain, cut=True), context.seed
        given, added, level = context.guesses, np.empty((0, len(variables))), 0
        context = replace(context, provisional=True)
        for turn in range(MAX_TURNS):
            cases = _weighted(variables, level, seed).beside(added)
            log.info("Solving for %d cases", len(cases))
            found = inner(_copied(description, cases, seed), context)
            policy = found.outcome.decisions
            if found.infeasible:
                return replace(found, outcome=examine(description, policy, seed, turn, cases.points))
            given = () if turn else given
            context = replace(context, start=policy, mesh=found.mesh, guesses=(*given, *found.leads))
            glance = on_draws(description, policy, cases, seed, turn, ROUGH)
            if turn + 1 < MAX_TURNS and (missed := _missed(description, glance, range(len(cases)))):
                added = np.vstack([added, glance.runs.cases.points[missed]])
                continue
            outcome = examine(description, policy, seed, turn, cases.points)
            assert isinstance(outcome, Outcomes)
            missed = _missed(description, outcome, range(outcome.drawn.start - len(cases), outcome.drawn.start))
            gap = abs(found.outcome.cost - outcome.cost) / (abs(outcome.cost) or 1)
            added = np.vstack([added, outcome.runs.cases.points[missed]])
            if not missed:
                if (gap <= AGREEMENT and outcome.holds) or level + 1 == len(WEIGHTED):
                    break
                level += 1
        if not outcome.holds or gap > AGREEMENT:
            off = f"its objective over all of them is {percent(gap)} away"
            off = off if outcome.holds else "not for all the others"
            found = found.doubted(f"it is the best for {len(cases)} cases, but {off}")
        return replace(found, outcome=outcome).reporting(uncertainty={"cases": len(cases)}, trail=None)


def _weighted(variables: RandomVariables, level: int, seed: int) -> Cases:
    """Gauss nodes where there can be at least two for each parameter, and otherwise draws."""
    nodes = round(WEIGHTED[level] ** (1 / len(variables)))
    if len(variables) > 3:
        return draws(variables, max(WEIGHTED[level], 2 * len(variables)), [seed, 2])
    cases = gauss(variables, max(nodes, 2 + level * (len(variables) < 3)))
    return cases.with_corners() if len(variables) < 3 else cases


def _copied(description: Description, cases: Cases, seed: int) -> Description:
    """A feedback law before the plan responds to all cases, so these run beside enough others."""
    structure = description.structure
    if structure.equations.laws and description.start > structure.system.start:
        company = settled(description, Decisions(), seed).runs.cases.beside(cases.points)
        return extensive_form(description, cases, starting_states(description, company)[-len(cases) :])
    return extensive_form(description, cases, starting_states(description, cases))


def _missed(description: Description, outcome: Outcomes, solved: range) -> list[int]:
    """The cases to add. For a limit, they are the worst of each run of times at which it is broken."""
    found: dict[int, float] = {}
    for own in outcome.by_case:
        covered = None
        worst_solved = max((own[case].excess for case in solved if case in own), default=-np.inf)
        for case, reading in sorted(own.items(), key=lambda pair: -pair[1].excess):
            if reading.holds or reading.excess <= worst_solved:
                break
            if covered is None or not covered[reading.excesses.argmax()]:
                found[case] = max(reading.excess, found.get(case, 0))
                broken = reading.excesses > 0
                covered = broken if covered is None else covered | broken
    found |= dict(_worse(description, outcome, solved))
    return sorted(found, key=lambda case: -found[case])[:MOST_ADDED]


def _worse(description: Description, outcome: Outcomes, solved: range) -> Iterator[tuple[int, float]]:
    """For each `worst`, the case that sets it, if that is worse than every solved one."""
    possible = outcome.runs.cases.possible
    for node in (node for goal in description.goals() for node in across_cases(goal) if node.op == "worst"):
        values = np.where(possible, outcome.runs.of(node.args[0])[:, -1], -np.inf)
        if (excess := (values.max() - values[solved].max()) / (abs(values.max()) or 1)) > TOLERANCE / 2:
            yield int(values.argmax()), float(excess)


def with_spread(plan: Plan, outcome: Outcomes, rows: np.ndarray) -> Plan:
    """With the mean, the bands and the checks of its runs in many cases. Any method's plan is finished so."""
    assert plan.description and outcome.settled
    description, means = plan.description, outcome.settled
    runs = Together(description, means.runs.cases).runs(rows, outcome.decisions.policy)
    tables = {
        "trajectory": trajectory(description.structure, runs.mean, rows),
        **spread(description.structure, runs, rows),
    }
    drawn, names = len(outcome.drawn), listed(description.uncertain)
    scope = f"Figures are means over {names}"
    if limits := [reading for reading in tightest(outcome.readings) if not on_mean(description, reading.limit)]:
        broken = max(outcome.share_broken(reading.limit.item) for reading in limits)
        verdict = f"{percent(broken)} break a limit" if broken else "none breaks a limit"
        scope = f"Of {drawn} fresh draws of {names}, {verdict}"
    return replace(
        plan,
        message=f"{plan.message} {scope}.",
        uncertainty={**means.summary, "cases": None, **(plan.uncertainty or {}), "fresh_draws": drawn},
        checks=(
            *plan.checks,
            *_limit_checks(description, outcome),
            means.check,
            *stress_tests_in_cases(description, outcome),
        ),
        tables={**plan.tables, **tables},
    )


def _limit_checks(description: Description, outcome: Outcomes) -> Iterator[Check]:
    for reading in tightest(outcome.readings):
        limit, own = reading.limit, outcome.by_case[description.limits.index(reading.limit)]
        when = f" on {description.clock.label(reading.time)}" if limit.during else ""
        found = f"{limit.subject} is {figure(reading.value, 6)} against {figure(reading.bound, 6)}{when}"
        if on_mean(description, limit):
            verdict = f"Holds to {percent(limit.tolerance)}" if reading.holds else f'"{limit.label}" is broken'
            yield Check(limit.label, reading.holds, f"{verdict}: {found}.")
            continue
        case = outcome.runs.cases.label(max(own, key=lambda case: own[case].excess))
        share, drawn = outcome.share_broken(limit.item), f"{len(outcome.drawn)} fresh draws"
        detail = f"Holds to {percent(limit.tolerance)} in all {drawn}."
        if not reading.holds:
            detail = f'"{limit.label}" is broken by over {percent(limit.tolerance)} in {percent(share)} of {drawn}.'
        yield Check(limit.label, reading.holds, f"{detail} At worst, with {case}, {found}.")
