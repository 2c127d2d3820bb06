"""A plan in a sentence: what it does, and what that achieves."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import groupby, starmap
from typing import Any

import numpy as np

from epicontrol.language.declaration import words_in
from epicontrol.language.expression.tree import labels_in, stem
from epicontrol.language.steps import Steps
from epicontrol.language.wording import chance, few, figure, listed, percent
from epicontrol.model.equations import as_declared
from epicontrol.model.keys import glossary_of
from epicontrol.model.structure import stems
from epicontrol.problems.control import USUAL, Control, infections_in
from epicontrol.problems.description import Description, bounds_of
from epicontrol.problems.shape import Shape
from epicontrol.solving.check import Outcome, Reading, tightest
from epicontrol.solving.solution import Solution

SIDES = {"<=": "at or below", ">=": "at or above", "==": "at"}
ALIKE = 1e-3
"""Efforts that differ by less than this share are equal."""


def headline(
    problem: Control,
    description: Description,
    policy: Mapping[str, Steps],
    solution: Solution,
    idle: Outcome,
    chances: tuple[float, float] | None = None,
) -> str:
    """`chances` are those that every limit holds: with the plan, and with nothing done."""
    chances = chances if problem.hard_limits else None
    idling, plan = description.idle, replace(solution.outcome, cost=solution.cost)
    kind = "fixed policy" if not description.controls else "feedback law" if solution.reported.get("law") else "plan"
    kind = "rule" if description.rules else kind
    held = list({stem(name): f"{name} = {figure(value)}" for name, value in idling.items() if value}.values())
    nothing = f"nothing is done ({listed(held)})" if held else "nothing is done"
    if not (acts := actions(description, policy, 1e-4 if idle.holds else 0, apart=bool(solution.alternatives))):
        if description.rules:
            return f"The rule never acts{' in the best fit' if problem.fit else ''}{_holding(chances)}."
        if description.held:
            gain = _other_gain(problem, description, plan, idle)
            unused = ", with every control idle," if description.ranges else ""
            return f"That{unused} {gain} as declared{_holding(chances)}."
        if solution.reported.get("law") or description.fixed:
            return f"The {kind} leaves every control idle{_holding(chances)}."
        return _why_idle(problem, description, solution, nothing, chances)
    if idle.fault:
        return f"The {kind} has {listed(acts)}{_holding(chances)}."
    if chances and chances[1] >= chances[0]:  # The limits are not what the plan is for.
        gain = _other_gain(problem, description, plan, idle)
        return f"A {kind} with {listed(acts)} {gain} if {nothing}{_holding(chances)}."
    if chances:
        kept, (ours, theirs) = _aims(problem, description, plan), map(chance, chances)
        return f"A {kind} with {listed(acts)} {kept} with a probability of {ours}, against {theirs} if {nothing}."
    gains = list(_limits_kept(problem, description, plan, idle)) or [_other_gain(problem, description, plan, idle)]
    return f"A {kind} with {listed(acts)} {'; and '.join(gains)} if {nothing}."


def chosen_sentences(problem: Control, description: Description, chosen: Mapping[str, float] | None) -> Iterator[str]:
    """The sentences that give a free end and the design constants."""
    clock, equations = description.clock, description.structure.equations
    if isinstance(problem.horizon, tuple):
        length = description.end - description.start
        edges = dict(zip(("shortest", "longest"), problem.horizon, strict=True))
        edge = "".join(f", the {word} allowed" for word, own in edges.items() if abs(length - own) <= 1e-6 * own)
        day = f" on {clock.label(description.end)}," if clock.origin or description.start else ""
        yield f"The plan ends{day} after {clock.rough_length(length)}{edge}."
    if chosen:
        dates = {n: f" ({clock.label(chosen[n])})" for n in chosen if n in equations.step_times and clock.origin}
        parts = (f"{equations.held[name]} = {figure(own)}{dates.get(name, '')}" for name, own in chosen.items())
        yield f"It is best to set {few(parts, 6)}."


def rule_sentence(problem: Control, chosen: Mapping[str, float]) -> str:
    """The rules in the user's own words, with the value of each number that was named."""
    equations, glossary = as_declared(problem.model), glossary_of(problem.model)
    values = {name: own for name, own in {**equations.model.parameters, **chosen}.items() if isinstance(own, float)}
    values = {name: own for name, own in values.items() if name not in (*problem.drawn, *problem.model.uncertain)}

    def told(text: float | str) -> str:
        if not isinstance(text, str):
            return figure(text, 6)
        valued = re.sub(
            r"[^\W\d]\w*",
            lambda word: figure(values[word[0]], 6) if word[0] in values else word[0],
            " ".join(text.split()),
        )
        return glossary.formula(valued)

    def clause(name: str, shape: Shape) -> str:
        level = "its upper bound" if shape.level is None else told(shape.level)
        lengths = {"on": shape.min_duration, "off": shape.min_gap}
        least = [f"{state} for at least {equations.clock.length(own)}" for state, own in lengths.items() if own]
        off = "once that no longer holds" + (f" and {told(shape.off)}" if shape.off else "")
        when = f", only {equations.clock.spell(*map(equations.clock.time, shape.active))}" if shape.active else ""
        kept = f", but keep it {listed(least)}" if least else ""
        return f"set {glossary.name(name)} to {level} if {told(shape.on or '')}, and lift it {off}{kept}{when}"

    every = equations.clock.length(problem.outline().step or 0).removeprefix("1 ")
    rules = {name: own for name, own in problem.policy.items() if own.is_rule}
    text = f"Every {every}, {'; and '.join(starmap(clause, rules.items()))}."
    if any(problem.model.controls[stem(name)].per for name in rules):
        read = words_in([[own.on, own.off, own.level] for own in rules.values()])
        each = [f"{glossary.name(n)} = {figure(own, 6)}" for n, own in chosen.items() if stem(n) in read - {n}]
        text += " Each stratum switches by itself" + (f", with {few(each, 8)}." if each else ".")
    return text


def soft_sentences(description: Description, outcomes: Mapping[str, Any] | None) -> Iterator[str]:
    """Of each soft limit that is broken; with strata, where it costs the most."""
    for _, own in groupby(description.soft if outcomes else (), key=lambda soft: soft.limit.item):
        assert outcomes
        readings = {soft.limit: outcomes["limits"][soft.limit.text] for soft in own}
        limit, worst = max(readings.items(), key=lambda pair: pair[1]["cost"])
        cost = sum(reading["cost"] for reading in readings.values())
        if not worst["holds"] or cost > ALIKE * abs(outcomes["objective"]):
            how = "in some cases" if worst["holds"] else f"with {limit.subject} at {figure(worst['value'], 3)}"
            yield f'It breaks the soft limit "{limit.label}", {how}, at a cost of {figure(cost, 3)}.'


def other_strategy(description: Description, policy: Mapping[str, Steps], cost: float, best: float) -> str:
    """A sentence about a `policy` whose `cost` is near the `best`."""
    acts = actions(description, policy, 1e-4, apart=True) or ["every control idle"]
    gap = (cost - best) / (abs(best) or 1)
    verdict = f"is only {percent(float(f'{gap:.2g}'))} worse" if gap >= ALIKE else "does as well"
    return f"A different strategy {verdict}: {listed(acts)}."


def actions(description: Description, policy: Mapping[str, Steps], least: float, apart: bool = False) -> list[str]:
    """What each control does; nothing, unless one moves by over the share `least` of its range."""
    idling = description.idle
    efforts = {
        name: np.abs(policy[name].values - idling[name]).max() / (upper - lower or 1)
        for name, (lower, upper) in description.ranges.items()
    }
    if max(efforts.values(), default=0) <= least:
        return []
    acting = [name for name, effort in efforts.items() if effort > 1e-3 * max(efforts.values())]
    groups = [{name: policy[name] for name in acting if stem(name) == group} for group in stems(acting)]
    return [_action(description, group, idling, dated=len(groups) < 3, apart=apart) for group in groups]


def _holding(chances: tuple[float, float] | None) -> str:
    return f", and every limit holds with a probability of {chance(chances[0])}" if chances else ""


def _aims(problem: Control, description: Description, plan: Outcome) -> str:
    """What a plan is to keep, in words."""
    readings = [own for own in tightest(plan.readings) if not description.is_bound(own.limit)]
    if not 0 < len(readings) < 3:
        return "keeps every limit"
    return listed(
        _kept(plan, own) or f'meets "{problem.subject_to[own.limit.item].limit}{own.limit.when}"' for own in readings
    )


def _kept(plan: Outcome, reading: Reading) -> str | None:
    """None where no one number stands for the bound, since it moves or differs between strata."""
    limit = reading.limit
    if limit.bound.names or sum(other.limit.item == limit.item for other in plan.readings) > 1:
        return None
    return f"keeps {limit.subject} {SIDES[limit.relation]} {figure(reading.bound)}{limit.when}"


def _why_idle(
    problem: Control, description: Description, solution: Solution, nothing: str, chances: tuple[float, float] | None
) -> str:
    """Doing nothing is advice only if something else was allowed."""
    if all(lower == upper for lower, upper in bounds_of(description.controls).values()):
        pinned = few(f"{stem(name)} = {figure(value)}" for name, value in description.idle.items())
        return f"The bounds allow nothing but {pinned}, so nothing was chosen. Widen them to let the plan act."
    on_controls = [
        f'"{reading.limit.label}"'
        for reading in tightest(solution.outcome.readings)
        if reading.limit.stated and reading.excess >= -reading.limit.tolerance and _only_controls(description, reading)
    ]
    if on_controls:
        cure = "Loosen that to see whether acting would help."
        return f"The plan leaves every control idle, and is at the edge of {few(on_controls)}. {cure}"
    if not solution.optimal:
        return f"No plan was found that does better than doing nothing{_holding(chances)}."
    if chances and chances[0] < (problem.level or USUAL):
        only = f"every limit holds with a probability of only {chance(chances[0])}"
        return f"The plan leaves every control idle, but {only} if {nothing}."
    within = "every limit is met" if problem.hard_limits else "the objective is at its best"
    within += f" with a probability of {chance(chances[0])}" if chances else ""
    return f"No intervention is called for: {within} if {nothing}."


def _only_controls(description: Description, reading: Reading) -> bool:
    """Whether a limit is on the controls themselves, as a budget is."""
    names = description.system.feeding(reading.limit.names)
    return bool(names & description.controls.keys()) and names.isdisjoint(description.structure.compartments)


def _action(
    description: Description, group: Mapping[str, Steps], idling: Mapping[str, float], dated: bool, apart: bool
) -> str:
    """How far a control goes from idle, in any stratum, and when it does more than a twentieth of that."""
    efforts = np.array([np.abs(steps.values - idling[name]) for name, steps in group.items()])
    name, effort = list(group)[efforts.max(axis=1).argmax()], efforts.max(axis=0)
    steps, edges = group[name], np.append(group[name].times, description.end)
    acting = np.flatnonzero(effort > 0.05 * effort.max())
    furthest = steps.values[np.abs(steps.values - idling[name]).argmax()]
    level = f"{stem(name)} {'up' if furthest > idling[name] else 'down'} to {figure(furthest, 2)}"
    switched = bool((form := description.forms.get(name)) and form.searched) or name in description.fixed
    if switched and len(set(steps.values) - {idling[name]}) == 1:
        level = f"{stem(name)} at {figure(furthest, 2)}"
    notes = [_when(description, edges, acting, apart=apart or switched)] if dated else []
    notes += _where(description, dict(zip(group, efforts @ np.diff(edges), strict=True)))
    return f"{level} ({', '.join(notes)})" if notes else level


def _where(description: Description, totals: Mapping[str, float]) -> Iterator[str]:
    """The strata in which a control does the most, given its total in those where it acts; unless that is all."""
    most = [name for name, total in totals.items() if total >= (1 - ALIKE) * max(totals.values())]
    if len(most) < sum(stem(name) == stem(most[0]) for name in description.ranges):
        strata = few(" with ".join(labels_in(name)) for name in most)
        yield f"{'most' if len(most) < len(totals) else 'only'} for {strata}"


def _when(description: Description, edges: np.ndarray, acting: np.ndarray, apart: bool) -> str:
    """From the first of the steps that are `acting` to the last. A control that is switched has its spells `apart`."""
    spells = np.split(acting, np.flatnonzero(np.diff(acting) > 1) + 1) if apart else [acting]
    if len(spells) > 3:
        return f"in {len(spells)} spells {_when(description, edges, acting, apart=False)}"
    return listed(description.clock.spell(edges[own[0]], edges[own[-1] + 1]) for own in spells)


def _limits_kept(problem: Control, description: Description, plan: Outcome, idle: Outcome) -> Iterator[str]:
    """A limit on each stratum is read in the one where the plan comes nearest to it."""
    broken = {r.limit.item for r in idle.readings if not r.holds and not description.is_bound(r.limit)}
    theirs = {reading.limit.text: reading for reading in idle.readings}
    for ours in (reading for reading in tightest(plan.readings) if reading.limit.item in broken):
        limit, against = ours.limit, figure(theirs[ours.limit.text].value, 3)
        stated = problem.subject_to[limit.item].limit + limit.when
        tightest_at = f'meets "{stated}" with {limit.subject} at {figure(ours.value, 3)} where it is tightest'
        yield f"{_kept(plan, ours) or tightest_at}, against {against}"


def _other_gain(problem: Control, description: Description, plan: Outcome, idle: Outcome) -> str:
    """Infections averted say more than the objective does, where there are any, unless it is only a peak."""
    only_a_peak = description.objective.names <= description.peaks.keys()
    for label in [] if only_a_peak else list(description.structure.populations)[:1]:
        ours, theirs = (outcome.run[infections_in(label)][-1] for outcome in (plan, idle))
        if ours < 0.99 * theirs:
            among = description.structure.among(label)
            return f"holds infections{among} to {figure(ours, 3)}, against {figure(theirs, 3)}"
    ours, theirs = (description.stated(outcome.cost) for outcome in (plan, idle))
    return f"brings {problem.minimize or problem.maximize} to {figure(ours)}, against {figure(theirs)}"
