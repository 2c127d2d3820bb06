"""A plan in a sentence: what it does, and what that achieves."""

from collections.abc import Iterator, Mapping

import numpy as np

from epicontrol.methods.check import Outcome
from epicontrol.model.steps import Steps
from epicontrol.model.wording import figure, listed
from epicontrol.problems.control import Control, infections_in
from epicontrol.problems.description import Description

SIDES = {"<=": "at or below", ">=": "at or above", "==": "at"}


def headline(
    problem: Control, description: Description, policy: Mapping[str, Steps], plan: Outcome, idle: Outcome
) -> str:
    idling = {name: description.system.inputs[name].values[0] for name in policy}
    held = [f"{name} = {figure(value)}" for name, value in idling.items() if value]
    nothing = f"nothing is done ({listed(held)})" if held else "nothing is done"
    efforts = {
        name: np.abs(policy[name].values - idling[name]).max() / (upper - lower or 1)
        for name, (lower, upper) in description.controls.items()
    }
    if max(efforts.values()) <= (1e-4 if idle.holds else 0):
        within = "every limit is met" if problem.subject_to else "the objective is at its best"
        return f"No intervention is called for: {within} if {nothing}."
    acting = [name for name, effort in efforts.items() if effort > 1e-3 * max(efforts.values())]
    actions = [_action(description, name, policy[name], idling[name], dated=len(acting) < 3) for name in acting]
    gains = [] if idle.fault else list(_limits_kept(plan, idle)) or [_other_gain(problem, description, plan, idle)]
    if not gains:
        return f"The best plan has {listed(actions)}."
    return f"A plan with {listed(actions)} {'; and '.join(gains)} if {nothing}."


def _action(description: Description, name: str, steps: Steps, idle: float, dated: bool) -> str:
    """How far a control goes from idle, and when it does more than a twentieth of that."""
    effort, edges = np.abs(steps.values - idle), np.append(steps.times, description.end)
    acting, furthest = np.flatnonzero(effort > 0.05 * effort.max()), steps.values[effort.argmax()]
    level = f"{name} {'up' if furthest > idle else 'down'} to {figure(furthest, 2)}"
    return f"{level} ({description.clock.spell(edges[acting[0]], edges[acting[-1] + 1])})" if dated else level


def _limits_kept(plan: Outcome, idle: Outcome) -> Iterator[str]:
    for ours, theirs in zip(plan.readings, idle.readings, strict=True):
        if (limit := ours.limit).stated and not theirs.holds:
            kept = f"keeps {limit.subject} {SIDES[limit.relation]} {figure(ours.bound)}{limit.when}"
            if limit.bound.names:  # No one number stands for a bound that moves.
                kept = f'meets "{limit.label}" with {limit.subject} at {figure(ours.value, 3)} where it is tightest'
            yield f"{kept}, against {figure(theirs.value, 3)}"


def _other_gain(problem: Control, description: Description, plan: Outcome, idle: Outcome) -> str:
    """Infections averted say more than the objective does, where there are any."""
    for label in list(description.structure.populations)[:1]:
        ours, theirs = (outcome.run[infections_in(label)][-1] for outcome in (plan, idle))
        if ours < 0.99 * theirs:
            among = description.structure.among(label)
            return f"holds infections{among} to {figure(ours, 3)}, against {figure(theirs, 3)}"
    goal, sign = problem.minimize or problem.maximize, -1 if description.maximize else 1
    return f"brings {goal} to {figure(sign * plan.cost)}, against {figure(sign * idle.cost)}"
