"""The instantaneous feedback law of Albi, Pareschi and Zanella (2020), derived from any model's equations.

Minimising ψ(x) one look-ahead τ from now, plus κ/2 (u - idle)², gives u = idle - τ (∂/∂u)(dψ/dt) / κ.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from epicontrol.errors import InputError
from epicontrol.language.expression.algebra import derivative, sign_of
from epicontrol.language.expression.evaluate import numeric, substitute
from epicontrol.language.expression.tree import ONE, Expr, Number, call, stem

INSTEAD = 'method = "collocation"'


@dataclass(frozen=True)
class Response:
    """One control under the law: `idle` + `push`, clipped to its bounds, while `gate` is 1; and `idle` while that is 0.

    `push` is -τ (∂/∂u)(dψ/dt) / κ. Under uncertainty, `on` says whether it follows the cases' mean or their minimum.
    """

    idle: float
    push: Expr
    lower: Expr
    upper: Expr
    on: str = "mean"
    gate: Expr = ONE

    def change(self, signs: Mapping[str, int]) -> Expr:
        """The control minus its idle value. A bound that the `signs` of the names put out of reach is left out."""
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
    if name := next((name for name in map(stem, terms) if name not in acting), None):
        raise InputError(
            f"{name} has no direct effect on the perception, {perception}, so the feedback law would leave it idle. "
            f"Give a perception of the compartments that {name} fills or empties.{cure}"
        )


def _acts(terms: list[np.ndarray]) -> bool:
    """Whether the sum of `terms` is not 0 at some probe. They cancel if the perception counts both ends of a flow."""
    return bool(np.any(np.abs(sum(terms)) > 1e-9 * sum(map(np.abs, terms))))


def require_of_state(perception: Expr, controls: Mapping[str, object]) -> None:
    """Refuse a perception that reads a control."""
    if name := min(perception.names & controls.keys(), default=None):
        raise InputError(f"The perception is of the epidemic alone, but this reads the control {name}. Remove it.")
