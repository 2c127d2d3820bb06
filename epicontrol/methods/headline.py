"""A plan in a sentence: what it does, and what that achieves."""

from collections.abc import Mapping

import numpy as np

from epicontrol.methods.check import Outcome
from epicontrol.model.steps import Steps
from epicontrol.model.wording import figure, listed
from epicontrol.problems.control import Control
from epicontrol.problems.description import Description

SIDES = {"<=": "at or below", ">=": "at or above", "==": "at"}


def headline(
    problem: Control, description: Description, policy: Mapping[str, Steps], plan: Outcome, idle: Outcome
) -> str:
    goal, sign = problem.minimize or problem.maximize or "", -1 if description.maximize else 1
    objective = f"{goal if len(goal) < 32 else 'the objective'} to {figure(sign * plan.cost)}"
    actions = [action for name, steps in policy.items() if (action := _action(description, name, steps))]
    if not actions:
        within = " meets every limit and" if problem.subject_to else ""
        return f"No intervention is called for: doing nothing{within} brings {objective}."
    gains = [
        f"keeps {ours.limit.subject} {SIDES[ours.limit.relation]} {figure(ours.bound)}, "
        f"against {figure(theirs.value, 3)} if nothing is done"
        for ours, theirs in zip(plan.readings, idle.readings, strict=True)
        if ours.limit.stated and not theirs.holds and not idle.fault
    ]
    against = "" if idle.fault else f", against {figure(sign * idle.cost)} if nothing is done"
    return f"A plan with {listed(actions)} {'; and '.join(gains) or f'brings {objective}{against}'}."


def _action(description: Description, name: str, steps: Steps) -> str | None:
    """How far a control goes from idle, and when it does more than a twentieth of that."""
    lower, upper = description.controls[name]
    change = steps.values - description.system.inputs[name].values[0]
    effort = np.abs(change)
    if effort.max() <= 1e-3 * (upper - lower):
        return None
    acting, edges = np.flatnonzero(effort > 0.05 * effort.max()), np.append(steps.times, description.end)
    level = f"{name} {'up' if change[effort.argmax()] > 0 else 'down'} to {figure(steps.values[effort.argmax()], 2)}"
    spell = description.clock.spell(edges[acting[0]], edges[acting[-1] + 1])
    return f"{level} ({spell})" if len(description.controls) < 3 else level
