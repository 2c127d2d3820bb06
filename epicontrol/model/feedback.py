"""The instantaneous feedback law of Albi, Pareschi and Zanella (2020), derived from any model's equations.

Minimising ψ(x) one look-ahead τ from now, plus κ/2 (u - idle)², gives u = idle - τ (∂/∂u)(dψ/dt) / κ.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from epicontrol.errors import InputError, at_key
from epicontrol.language.expression.algebra import derivative, sign_of
from epicontrol.language.expression.evaluate import numeric, substitute
from epicontrol.language.expression.parse import parse
from epicontrol.language.expression.tree import ONE, Expr, Name, Number, call, stem
from epicontrol.language.steps import Steps, switch

if TYPE_CHECKING:
    from epicontrol.model.equations import Equations


INSTEAD = 'method = "collocation"'


@dataclass(frozen=True)
class Response:
    """One control under the law: `idle` + `push` within its bounds while `gate` is 1, and `idle` while it is 0."""

    idle: float
    push: Expr
    lower: Expr
    upper: Expr
    on: str = "mean"
    gate: Expr = ONE

    def change(self, signs: Mapping[str, int]) -> Expr:
        """The control less its idle value. A bound that the push can never reach is left out, with its corner."""
        push, sign = self.push, sign_of(self.push, signs)
        for op, bound, away in (("max", self.lower, 1), ("min", self.upper, -1)):
            if not (sign == away and isinstance(bound, Number) and away * (self.idle - bound.value) >= 0):
                push = call(op, push, bound - self.idle)
        return self.gate * push


def gate_of(control: str) -> str:
    """The input that is 1 while a control's history follows its law."""
    return f"active({stem(control)})"


def effects(perception: Expr, rates: Mapping[str, Expr], idle: Mapping[str, float]) -> dict[str, list[Expr]]:
    """For each control, the terms of (∂/∂u)(dψ/dt) with all of them idle: one for each state that it moves."""
    at_idle = {name: Number(value) for name, value in idle.items()}
    weights = {state: derivative(perception, state) for state in rates if state in perception.names}
    return {
        name: [
            weight * substitute(derivative(rates[state], name), at_idle)
            for state, weight in weights.items()
            if name in rates[state].names
        ]
        for name in idle
    }


def require_effect(
    terms: Mapping[str, list[Expr]], probes: Mapping[str, np.ndarray], perception: str, cure: str = ""
) -> None:
    """Refuse a control that, in every stratum, leaves the perception's rate of change alone."""
    acting = {stem(name) for name, own in terms.items() if _acts([numeric(term, probes) for term in own])}
    for name in (name for name in map(stem, terms) if name not in acting):
        raise InputError(
            f"{name} has no direct effect on the perception, {perception}, so the feedback law would leave it idle. "
            f"Give a perception of the compartments that {name} fills or empties.{cure}"
        )


def _acts(terms: list[np.ndarray]) -> bool:
    """Terms may cancel, as when the perception counts both ends of a flow."""
    return bool(np.any(np.abs(sum(terms)) > 1e-9 * sum(map(np.abs, terms))))


def require_of_state(perception: Expr, controls: Mapping[str, object]) -> None:
    for name in sorted(perception.names & controls.keys()):
        raise InputError(f"The perception is of the epidemic alone, but this reads the control {name}. Remove it.")


class Laws:
    """`equations` are open: each control is still an input there."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._declared = {name: control.law for name, control in equations.model.controls.items() if control.law}
        self._perceptions = {}
        for name, law in self._declared.items():
            with at_key(*_key(name, "perception")):
                self._perceptions[name] = equations.resolve(parse(law.perception))
                require_of_state(self._perceptions[name], equations.model.controls)

    @property
    def dated(self) -> bool:
        return any(isinstance(time, date) for law in self._declared.values() for time in law.active or ())

    @cached_property
    def responses(self) -> dict[str, Response]:
        equations, found = self._equations, {}
        for name, law in self._declared.items():
            cost = equations.of_parameters(_key(name, "cost"), law.cost)
            if not equations.awaits_data and not equations.chosen and not equations.value(cost) > 0:
                raise InputError("The cost must be above 0. To switch the law off, use active.", _key(name, "cost"))
            push = -law.look_ahead * call("+", *self._effects[name]) / cost
            found[name] = Response(equations.idle(name), push, *equations.bounds[name], law.on, Name(gate_of(name)))
        return found

    def closed(self) -> dict[str, Expr]:
        """What each control stands for once the loop is closed. States are taken to be positive, and so are costs."""
        costs = [law.cost if isinstance(law.cost, Expr) else parse(law.cost) for law in self._declared.values()]
        signs = dict.fromkeys([*self._equations.slopes(), *(name for cost in costs for name in cost.names)], 1)
        return {name: Name(name) + response.change(signs) for name, response in self.responses.items()}

    def gates(self) -> dict[str, Steps]:
        found = {}
        for name, law in self._declared.items():
            with at_key(*_key(name, "active")):
                found[gate_of(name)] = switch(law.active, self._equations.clock)
        return found

    def require_effects(self, probes: dict[str, np.ndarray]) -> None:
        for group, law in {stem(name): law for name, law in self._declared.items()}.items():
            terms = {name: own for name, own in self._effects.items() if stem(name) == group}
            with at_key(*_key(group, "perception")):
                require_effect(terms, probes, law.perception)

    @cached_property
    def _effects(self) -> dict[str, list[Expr]]:
        rates, idle = self._equations.slopes(), {name: self._equations.idle(name) for name in self._declared}
        found = {each: effects(each, rates, idle) for each in set(self._perceptions.values())}
        return {name: found[each][name] for name, each in self._perceptions.items()}


def _key(control: str, setting: str) -> tuple[str, ...]:
    return "controls", control, "history", "feedback", setting
