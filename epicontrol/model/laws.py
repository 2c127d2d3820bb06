"""The feedback laws that a model's controls have as their history."""

from __future__ import annotations

from datetime import date
from functools import cached_property
from typing import TYPE_CHECKING

from epicontrol.errors import InputError, at_key
from epicontrol.model.expression.parse import parse
from epicontrol.model.expression.tree import Expr, Name, call, stem
from epicontrol.model.feedback import Response, effects, gate_of, require_effect, require_of_state
from epicontrol.model.steps import Steps, switch

if TYPE_CHECKING:
    import numpy as np

    from epicontrol.model.equations import Equations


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
