"""Each step's change in the compartments, as a sum of the unknowns that the flows are linear in."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epicontrol.errors import InputError, at_key
from epicontrol.language.expression.evaluate import numeric
from epicontrol.language.expression.parse import parse
from epicontrol.language.expression.tree import TIME, ZERO, Call, Expr, call
from epicontrol.model.flows import Flow
from epicontrol.problems.bound import BoundFit
from epicontrol.problems.description import Decisions

LONGEST = 3.5
"""A step this many times as long as both its neighbours is a gap, and is left out. A weekend is not."""


class RowSteps:
    """The steps between a table's complete rows, with the trapezoid rule to integrate the rates over each.

    Over one step of an Euler model, a rate counts at the start alone. `ends` (2, steps) numbers the rows at the steps'
    starts and ends, `times` are theirs, and `shares` are the quadrature weights.
    `compared` are the compartments whose changes count: not one that moves with time itself, like q(t) N - I - R.
    """

    def __init__(self, bound: BoundFit, forgetting: float = 1.0, scale: str | None = None) -> None:
        assert bound.states
        self.readings, self.system = bound.states, bound.without_data.system
        times, description = self.readings.times, bound.without_data
        around = np.concatenate([[0], np.diff(times), [0]])
        usable = around[1:-1] < LONGEST * np.maximum(around[:-2], around[2:]).clip(bound.spacing)
        first, self.gaps = np.flatnonzero(usable), np.array([times[:-1], times[1:]]).T[~usable]
        self.ends = np.array([first, first + 1])
        self.times, self.count = times[self.ends], len(first)
        lengths = self.times[1] - self.times[0]
        forward = np.isclose(lengths, self.system.euler or 0, atol=0)
        self.shares = lengths * np.where(forward, [[1], [0]], 0.5)
        self.averaged = not forward.all()
        self._weights = forgetting ** (times[-1] - self.times[0]) / max(self.count, 1)
        # What jumps within a step counts by its mean there.
        within = self.times[0] + lengths * np.where(forward, 0, (np.arange(28)[:, None] + 0.5) / 28)
        self._inputs = {
            name: steps.at(self.times) if steps.linear else steps.at(within).mean(axis=0)
            for name, steps in self.system.inputs.items()
            if name not in description.rates
        }
        moving = {TIME, *self.system.inputs}
        self.compared = [i for i, expr in enumerate(self.readings.exprs.values()) if not expr.names & moving]
        self._scale, self._clock = _scale(scale, bound), description.clock

    def values(self, ends: np.ndarray, constants: Mapping[str, float]) -> dict[str, Any]:
        """Every name that is not a linear unknown, given the compartments `ends` (compartments, 2, steps)."""
        return {**dict(zip(self.readings.exprs, ends, strict=True)), **self._inputs, **constants, TIME: self.times}

    def counted(self, expr: Expr, values: Mapping[str, Any]) -> np.ndarray:
        """`expr` times its quadrature weights: (2, steps)."""
        with np.errstate(all="ignore"):
            return np.where(self.shares > 0, self.shares * numeric(expr, values), 0)

    def roots(self, values: Mapping[str, Any]) -> np.ndarray:
        """The square root of each step's weight."""
        if self._scale is None:
            return np.asarray(np.sqrt(self._weights))
        scale = np.broadcast_to(numeric(self._scale, values), self.times.shape)[0]
        if not (scale > 0).all():
            when = self._clock.label(self.times[0][~(scale > 0)][0])
            message = f'This is not above 0 on {when}. Give it a floor, as in "max(I, 10)".'
            raise InputError(message, ("method", "scale"))
        return np.asarray(np.sqrt(self._weights) / scale)

    def misses(self, ends: np.ndarray, decisions: Decisions) -> np.ndarray:
        """The weighted residuals (compared, steps): each change less the model's, from its equations alone."""
        values = self.values(ends, decisions.constants)
        values |= {name: steps.at(self.times) for name, steps in decisions.policy.items()}
        changes = [self.counted(self.system.rates[name], values).sum(axis=0) for name in self.readings.exprs]
        return np.asarray((ends[:, 1] - ends[:, 0] - changes)[self.compared] * self.roots(values))


def _scale(formula: str | None, bound: BoundFit) -> Expr | None:
    if formula is None:
        return None
    description = bound.without_data
    with at_key("method", "scale"):
        expr = description.structure.equations.resolve(parse(formula))
        if others := expr.names - {TIME, *description.structure.compartments}:
            raise InputError(f"This may read compartments, t and fixed constants, but not {min(others)}.")
    return expr


OTHERWISE = 'use method = "collocation"'
"""The cure where a fit has no such balance."""

Slopes = Mapping[str, Mapping[Flow, Expr]]


class Balance:
    """The linear system in each step. Each of `flows` is a known part, plus each unknown times its `slopes` there."""

    def __init__(self, steps: RowSteps, flows: Mapping[Flow, Expr], slopes: Slopes) -> None:
        self.steps, self.slopes = steps, slopes
        self.known = {flow: without(rate, frozenset(slopes)) for flow, rate in flows.items()}
        names = np.array(list(steps.readings.exprs))[steps.compared]
        self.effects = {flow: 1.0 * (names == flow.target) - (names == flow.source) for flow in flows}

    def effect(self, name: str, values: Mapping[str, Any]) -> np.ndarray:
        """What one unit of an unknown adds to the changes: (compared, 2, steps)."""
        flows = self.slopes[name].items()
        return np.einsum(
            "fs,fek->sek", [self.effects[f] for f, _ in flows], [self.steps.counted(e, values) for _, e in flows]
        )

    def change(self, ends: np.ndarray, values: Mapping[str, Any]) -> np.ndarray:
        """The changes (compared, steps) that the known parts leave for the unknowns to explain."""
        change = (ends[:, 1] - ends[:, 0])[self.steps.compared]
        for flow, known in self.known.items():
            if known != ZERO:
                change -= np.einsum("s,ek->sk", self.effects[flow], self.steps.counted(known, values))
        return np.asarray(change)

    @property
    def times(self) -> np.ndarray:
        """The time to which each step's rates belong: its middle, or an Euler step's start."""
        return np.asarray(np.average(self.steps.times, axis=0, weights=self.steps.shares))

    def points(self, ends: np.ndarray, constants: Mapping[str, float]) -> dict[str, np.ndarray]:
        """The values that each step gives alone, by the pseudo-inverse; nan where it does not settle one."""
        values = self.steps.values(ends, constants)
        effects = np.nan_to_num(np.transpose([self.effect(name, values).sum(axis=1) for name in self.slopes]))
        norms = np.linalg.norm(effects, axis=1, keepdims=True)
        norms[norms == 0] = 1
        inverse = np.linalg.pinv(effects / norms, 1e-10)
        settled = np.einsum("kps,ksp->kp", inverse, effects / norms) > 1 - 1e-6
        found = np.einsum("kps,sk->kp", inverse, self.change(ends, values)) / norms[:, 0]
        return dict(zip(self.slopes, np.where(settled, found, np.nan).T, strict=True))


def without(expr: Expr, names: frozenset[str]) -> Expr:
    """`expr`, which is linear in `names`, with each of them at 0."""
    if not isinstance(expr, Call) or not expr.names & names:
        return ZERO if expr.names & names else expr
    args = [without(arg, names) for arg in expr.args]
    return ZERO if expr.op == "/" and args[0] == ZERO else call(expr.op, *args)
