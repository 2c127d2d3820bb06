"""What a plan's own problem does not ask: what follows its end, and what if transmission is a little off."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from epicontrol.errors import Check
from epicontrol.language.clock import merge
from epicontrol.language.expression.evaluate import rewrite
from epicontrol.language.expression.tree import Expr, Name, Number
from epicontrol.language.steps import Steps
from epicontrol.language.wording import figure, listed, percent
from epicontrol.problems.control import infections_in
from epicontrol.problems.description import Decisions, Description
from epicontrol.problems.extensive_form import in_one_case, on_mean
from epicontrol.simulation.ensemble import Runs
from epicontrol.simulation.integrator import MAX_EULER_STEPS
from epicontrol.simulation.run import COARSE, resolved
from epicontrol.solving.check import Checker, Outcome, tightest
from epicontrol.solving.uncertain import Outcomes

AFTERMATH = 3
"""How many horizons a plan is followed past its end."""
SHIFT = 0.05
FACTOR = "(transmission)"
FRAGILE = 0.01
ACCURACY = 1e-7
"""Of the runs with other transmission, whose figures are given to four digits."""

AFTER = "After the plan"


Follow = Callable[[Description, Decisions], Outcome]


def _replayed(description: Description, decisions: Decisions) -> Outcome:
    return Checker(description, ACCURACY).check(decisions)


def stress_tests(checker: Checker, outcome: Outcome, follow: Follow = _replayed) -> Iterator[Check]:
    """`follow` says what the decisions lead to in another world."""
    yield aftermath(checker, outcome)
    if checker.description.structure.infections:
        yield shifted_transmission(checker, outcome, follow)


def aftermath(checker: Checker, outcome: Outcome) -> Check:
    description, plan = checker.description, outcome.run
    clock, end = description.clock, description.end
    length = min(AFTERMATH * (end - description.start), MAX_EULER_STEPS * (description.system.euler or np.inf))
    policy = {**description.system.inputs, **outcome.decisions.policy}
    kept = {name: policy[name].then(Steps.of([end], [idle])) for name, idle in description.idle.items()}
    kept |= {name: policy[name] for name in description.held}
    run_at = partial(checker.integrator.run, inputs=kept, state=plan.state(-1))
    after = resolved(description.system, run_at, np.linspace(end, end + length, 1500), lambda run: run, COARSE)
    name, opening = AFTER, f"Followed for {clock.rough_length(length)} past its end with the controls idle"
    if not after.finite:
        return Check(name, False, f"{opening}, the equations could not be computed, so a later wave is not ruled out.")
    broken, verdict = [], ""
    lasting = [
        checker.read(replace(limit, during=(end, end + length)), after)
        for limit in description.limits
        if limit.stated and limit.during and limit.during[1] == end and not limit.names & set(description.ranges)
    ]
    for reading in (reading for reading in tightest(lasting) if not reading.holds):
        reached = f"{figure(reading.value)} on {clock.label(reading.time)}"
        broken.append(f"{reading.limit.subject} reaches {reached}, against a limit of {figure(reading.bound)}")
    for label, population in description.structure.populations.items():
        count = infections_in(label)
        later, prevalence = after[count][-1] - after[count][0], after.of(population.infected)
        wave = prevalence.max() > 1.5 * prevalence[0] and later > 0.1 * plan[count][-1]
        if wave and later - _come_anyway(checker, count, length) > 0.1 * min(later, plan[count][-1]):
            broken.append(f"another wave brings {figure(later)} more infections{description.structure.among(label)}")
            verdict = "The plan has postponed infections, not ended them. "
    if broken:
        return Check(name, False, f"{verdict}{opening}, {listed(broken)}. A longer horizon would take that in.")
    return Check(
        name,
        True,
        f"{opening}, no limit on the states is broken and no large wave follows that would not have come anyway.",
    )


def _come_anyway(checker: Checker, count: str, length: float) -> float:
    """The infections in the `length` of time after a plan's end, had nothing been done. An endemic disease has many."""
    description = checker.description
    idle = description.doing_nothing(description.ranges).policy
    times = merge(np.linspace(description.start, description.end + length, 20), [description.end])
    run = checker.integrator.run(times, inputs=idle)
    return float(np.nan_to_num(run[count][-1] - run[count][run.index(description.end)]))


def shifted_transmission(checker: Checker, outcome: Outcome, follow: Follow = _replayed) -> Check:
    description = checker.description
    sentences, fragile, limited = [], False, any(limit.stated for limit in description.limits)
    system = (shifted := _with_transmission(description)).system
    for word, factor in (("higher", 1 + SHIFT), ("lower", 1 - SHIFT)):
        world = replace(shifted, system=replace(system, constants={**system.constants, FACTOR: factor}))
        result = follow(world, outcome.decisions)
        effects = [
            f'{r.limit.subject} reaches {figure(r.value)}, which breaks "{r.limit.label}" by {percent(r.excess)}'
            for r in tightest(result.readings)
            if FRAGILE < r.excess < np.inf
        ]
        effects += [result.fault.split(". ")[0]] if result.fault else []
        fragile |= bool(effects)
        cost = figure(description.stated(result.cost))
        usual = f"the limits hold to {percent(FRAGILE)}" if limited else f"the objective is {cost}"
        sentences.append(f"With transmission {percent(SHIFT)} {word}, {listed(effects) if effects else usual}.")
    if fragile:
        sentences = ["The plan is fragile.", *sentences, "Add or tighten a limit to leave a margin."]
    return Check("Transmission", not fragile, " ".join(sentences))


def _with_transmission(description: Description) -> Description:
    """With each infection's rate times the constant `FACTOR`."""
    structure, faster, done = description.structure, dict[Expr, Expr](), dict[Expr, Expr]()
    for flow in structure.infections:
        rate, new = structure.equations.rates[flow], structure.transmission.incidence(flow)
        faster[rate] = Name(FACTOR) * rate if new == rate else rate + (Name(FACTOR) - 1) * new
        faster[new] = Name(FACTOR) * new
    return description.map(lambda expr: rewrite(expr, faster.get, done))


def stress_tests_in_cases(description: Description, outcome: Outcomes) -> Iterator[Check]:
    """Those of a certain plan, in the case nearest to breaking a limit; what follows it, in the corners too."""
    cases, stated = outcome.runs.cases, [own for own in outcome.by_case if next(iter(own.values())).limit.stated]
    corners = np.flatnonzero(cases.weights[: len(outcome.settled.runs.cases) if outcome.settled else 0] == 0).tolist()
    nearest = max((pair for own in stated for pair in own.items()), key=lambda pair: pair[1].excess, default=None)
    first = nearest[0] if nearest else int(cases.weights.argmax())
    checks: list[Check] = []
    for case in (first, *corners[:4]):
        checker = Checker(_in_case(description, outcome.runs, case))
        alone = replace(outcome, run=outcome.runs.case(case))
        tests = (aftermath, shifted_transmission) if not checks and description.structure.infections else (aftermath,)
        for check in (test(checker, alone) for test in tests):
            checks.append(check._replace(detail=f"{check.detail} The case tried has {cases.label(case)}."))
    for name in dict.fromkeys(check.name for check in checks):
        yield min((check for check in checks if check.name == name), key=lambda check: check.passed)


def _in_case(description: Description, runs: Runs, case: int) -> Description:
    """A limit on a mean says nothing about one case."""
    run, system = runs.case(case), description.system
    limits = [limit for limit in description.limits if not on_mean(description, limit)]
    initial = {name: Number(float(run[name][0])) for name in system.states}
    constants = {name: float(values[case]) for name, values in runs.cases.values.items()}
    system = replace(system, initial=initial, constants=constants)
    return replace(description, system=system, limits=tuple(limits)).map(in_one_case)
