"""The law for a plan: its perception and cost as given, or as the objective implies them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from epicontrol.errors import InputError, at_key
from epicontrol.methods.feedback.method import Feedback
from epicontrol.model.equations import Equations
from epicontrol.model.expression.algebra import as_text, derivative, slope
from epicontrol.model.expression.evaluate import numeric, substitute
from epicontrol.model.expression.parse import parse
from epicontrol.model.expression.tree import TIME, ZERO, Expr, Name, Number, call, stem
from epicontrol.model.feedback import INSTEAD, effects, require_effect, require_of_state
from epicontrol.model.structure import stems
from epicontrol.model.wording import listed
from epicontrol.problems.copies import in_one_case
from epicontrol.problems.description import Description

LONGEST_TEXT = 100


@dataclass(frozen=True)
class Law:
    """Each control is pushed from `idle` by -(look_ahead * `effect` + `price`) / `cost`.

    `price` is the slope of the objective's own running cost at idle, and `words` are for the report.
    """

    idle: dict[str, float]
    effect: dict[str, Expr]
    price: dict[str, Expr]
    cost: dict[str, Expr]
    words: dict[str, str]


def law_of(description: Description, method: Feedback) -> Law:
    """Or InputError, with the reason why there is none."""
    system = description.system
    idle = {name: description.structure.equations.idle(name) for name in description.controls}
    at_idle = {name: Number(value) for name, value in idle.items()}
    probes = dict.fromkeys(system.given, np.ones(1)) | description.structure.probes
    with at_key("method"):
        running, ending = (ZERO, ZERO) if method.perception and method.cost else _parts(description)
        perception = substitute(running + ending / (description.end - description.start), at_idle)
        if method.perception:
            with at_key("perception"):
                perception = _resolved(description, parse(method.perception))
                require_of_state(perception, idle)
        elif not perception.names & set(system.states):
            cure = f'Give it one, as in {{ name = "feedback", perception = "I" }}; or plan with {INSTEAD}.'
            raise InputError(f"The objective reads no compartment, so the feedback law has no perception. {cure}")
        words = {"perception": method.perception or _text(perception)}
        terms = effects(perception, system.rates, idle)
        require_effect(terms, probes, words["perception"], f" Or plan with {INSTEAD}.")
        slopes = {name: derivative(running, name) for name in idle}
        price = {name: substitute(own, at_idle) for name, own in slopes.items()}
        cost = {name: substitute(derivative(own, name), at_idle) for name, own in slopes.items()}
        if method.cost is not None:
            with at_key("cost"):
                price, cost = dict.fromkeys(idle, ZERO), _given_costs(description, method.cost)
        for name in (name for name in idle if not np.all(numeric(cost[name], probes) > 0)):
            if method.cost is not None:
                raise InputError(f"The cost must be above 0, and for {name} it is not.", ("cost",))
            raise InputError(
                f"The feedback law divides by the cost κ of a term κ/2 * {stem(name)}**2, and the objective has none "
                f'for {name}. Give one, as in {{ name = "feedback", cost = 0.01 }}; or plan with {INSTEAD}.'
            )
    costs = list(dict.fromkeys(cost.values()))
    words["cost"] = _text(costs[0]) if len(costs) == 1 else "each control's own"
    return Law(idle, {name: call("+", *own) for name, own in terms.items()}, price, cost, words)


def _parts(description: Description) -> tuple[Expr, Expr]:
    """The objective as the integral of one expression, plus another at the end. A peak counts as its value then."""
    system, objective = description.system, in_one_case(description.objective)
    objective = substitute(objective, {name: in_one_case(peak.value) for name, peak in description.peaks.items()})
    integrals = [name for name in system.states if name in objective.names - set(description.structure.system.states)]
    weights = {name: slope(objective, name) for name in integrals}
    if any(weight is None or weight.names & set(system.states) for weight in weights.values()):
        raise InputError(
            "The feedback law takes its perception and cost from a sum of integrals and final values, and this "
            f"objective is no such sum. Give perception and cost, or plan with {INSTEAD}."
        )
    running = call("+", *(weight * system.rates[name] for name, weight in weights.items() if weight))
    return running, substitute(objective, dict.fromkeys(integrals, ZERO))


def _resolved(description: Description, expr: Expr) -> Expr:
    """In equations of its own, since asking for a total would add a state to the plan's."""
    model = description.structure.equations.model
    found = Equations(model, free=model.uncertain, closed=False).resolve(expr)
    for name in sorted(found.names - {*description.system.states, *description.system.given}):
        raise InputError(f"{name} is not part of this plan. Use it in the objective too, or perceive a compartment.")
    return found


def _given_costs(description: Description, given: float | str | Mapping[str, float | str]) -> dict[str, Expr]:
    strata, costs, groups = description.structure.equations.strata, dict[str, Expr](), stems(description.controls)
    by_control = given if isinstance(given, Mapping) else dict.fromkeys(groups, given)
    if by_control.keys() != set(groups):
        raise InputError(f"Give a cost for each control, and no more: {listed(groups)}.")
    for group, own in by_control.items():
        values = strata.fitted(strata.expand(parse(own)), strata.rank(group)).flat
        costs |= dict(zip(strata.flat_names(group), values, strict=True))
    resolved = {own: _resolved(description, own) for own in set(costs.values())}
    return {name: resolved[own] for name, own in costs.items()}


def _text(expr: Expr) -> str:
    text = as_text(substitute(expr, {TIME: Name("t")}))
    return text if len(text) <= LONGEST_TEXT else "the part of the objective that the compartments set"
