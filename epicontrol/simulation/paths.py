"""Many runs of one system at once, each with its own state, constants and rates, by fixed steps."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from epicontrol.errors import SolveError
from epicontrol.language.clock import locate, merge, subdivide
from epicontrol.language.expression.evaluate import evaluate_all, numeric
from epicontrol.language.expression.tree import NUMPY, TIME, Expr
from epicontrol.model.system import System
from epicontrol.problems.description import Series, Span, earlier

MAX_STEPS, ACCURACY, TRIED = 20_000, 1e-3, 32
STIFF = 500
"""Past this many of the fastest rate's time constants, explicit steps cost more than implicit ones."""


@dataclass(frozen=True)
class Sampled:
    """Some names, with a row for each of `nodes` and a column for each run."""

    nodes: np.ndarray
    values: Mapping[str, np.ndarray]
    count: int

    def read(self, rows: Series) -> np.ndarray:
        now, then = (locate(self.nodes, times) for times in (rows.times, rows.since))
        values = {name: own[now] for name, own in self.values.items()}
        values |= {earlier(name): own[then] for name, own in self.values.items()}
        return np.broadcast_to(numeric(rows.loss, values), (len(now), self.count))


def nodes_for(system: System, times: np.ndarray) -> np.ndarray:
    return merge(times, np.concatenate([[], *(steps.jumps for steps in system.inputs.values() if not system.euler)]))


def names_read(system: System, exprs: Iterable[Expr]) -> list[str]:
    read = {name for expr in exprs for name in expr.names}
    return [name for name in (*system.states, *system.given) if name in read or earlier(name) in read]


@dataclass(frozen=True)
class Paths:
    """The last axis of each array is the run. `shifts` move constants and inputs, within any `bounds`.

    A shift has a row for each of `nodes`, and is linear between them; or one row. No input jumps between two nodes.
    """

    system: System
    nodes: np.ndarray
    states: np.ndarray
    shifts: Mapping[str, np.ndarray]
    bounds: Mapping[str, Span]

    def pieces(self) -> np.ndarray:
        """The steps from each node to the next. They are halved until that no longer changes a few of the runs."""
        if euler := self.system.euler:
            return np.asarray(np.round(np.diff(self.nodes) / euler).clip(1))
        few, shares = self._first(TRIED), np.diff(self.nodes) / np.diff(self.nodes).max()
        before: Mapping[str, np.ndarray] = {}
        for halvings in range(max(int(np.log2(MAX_STEPS / shares.sum())), 2) + 1):
            found = few.run(pieces := np.ceil(shares * 2**halvings), self.system.states).values
            if before and all(_agree(before[name], own) for name, own in found.items()):
                return np.asarray(pieces)
            before = found
        raise SolveError(
            "The runs that give the quantiles did not settle: a fast rate differs too much among them, or a flow is "
            "undefined. Shorten the horizon, or set quantiles = false."
        )

    @cached_property
    def _stiff(self) -> bool:
        jacobian = self._jacobian(self.states, self._given(self.nodes[0], self.nodes[0], 0, 0))
        return bool(np.abs(np.linalg.eigvals(jacobian)).max() * np.ptp(self.nodes) > STIFF)

    def _first(self, count: int) -> Self:
        return replace(self, states=self.states[:, :count], shifts={n: s[:, :count] for n, s in self.shifts.items()})

    def run(self, pieces: np.ndarray, names: Collection[str]) -> Sampled:
        state, found = self.states, {name: np.empty((len(self.nodes), self.states.shape[1])) for name in names}
        with np.errstate(all="ignore"):
            for node, time in enumerate(self.nodes):
                values = self._given(time, time, node, 0) | dict(zip(self.system.states, state, strict=True))
                for name, own in found.items():
                    own[node] = values[name]
                if node < len(pieces):
                    state = self._cross(state, node, pieces[node : node + 1])
        return Sampled(self.nodes, found, state.shape[1])

    def _cross(self, state: np.ndarray, node: int, pieces: np.ndarray) -> np.ndarray:
        start, end = span = self.nodes[node : node + 2]
        step = (end - start) / pieces[0]
        for time in subdivide(span, pieces)[:-1]:
            times = time + step * np.array([0] if self.system.euler else [0, 0.5, 1])
            given = [self._given(when, time, node, (when - start) / (end - start)) for when in times]
            state = state + step * self._change(state, given, step)
        return state

    def _change(self, state: np.ndarray, given: list[dict[str, Any]], step: float) -> np.ndarray:
        """By Euler, by classical Runge-Kutta, or by ROS2 (Verwer et al., 1999), which needs only a rough Jacobian."""
        first = self._slopes(state, given[0])
        if self.system.euler:
            return first
        if self._stiff:
            damping = np.linalg.inv(np.eye(len(state)) - (1 + 0.5**0.5) * step * self._jacobian(state, given[0]))
            first = damping @ first
            return np.asarray(1.5 * first + 0.5 * damping @ (self._slopes(state + step * first, given[2]) - 2 * first))
        second = self._slopes(state + step / 2 * first, given[1])
        third = self._slopes(state + step / 2 * second, given[1])
        return (first + 2 * second + 2 * third + self._slopes(state + step * third, given[2])) / 6

    def _jacobian(self, state: np.ndarray, given: Mapping[str, Any]) -> np.ndarray:
        """That of the first run."""
        values = [np.ravel(given[name])[0] for name in self.system.given]
        return np.nan_to_num(self.system.jacobian()(state[:, 0], values).full(), posinf=0, neginf=0)

    def _given(self, time: float, since: float, node: int, share: float) -> dict[str, Any]:
        """All but the states at `time`, with the steps that hold from `since`."""
        values: dict[str, Any] = {**self.system.constants, TIME: time}
        values |= {name: steps.at(time if steps.linear else since) for name, steps in self.system.inputs.items()}
        for name, rows in self.shifts.items():
            shift = rows[0] if len(rows) == 1 else rows[node] + share * (rows[node + (share > 0)] - rows[node])
            values[name] = np.clip(values[name] + shift, *self.bounds[name])
        return values

    def _slopes(self, state: np.ndarray, given: Mapping[str, Any]) -> np.ndarray:
        values, slopes = {**given, **dict(zip(self.system.states, state, strict=True))}, np.empty_like(state)
        for row, slope in zip(slopes, evaluate_all(self.system.rates.values(), values, NUMPY), strict=True):
            row[:] = slope
        return slopes


def _agree(coarse: np.ndarray, fine: np.ndarray) -> bool:
    """In most runs, since a wild one may fail at any step."""
    with np.errstate(all="ignore"):
        close = np.abs(coarse - fine) <= 16 * ACCURACY * np.ptp(fine, axis=0) + 1e-9 * np.abs(fine).max(axis=0)
    return bool(close.all(axis=0).mean() >= 0.9)
