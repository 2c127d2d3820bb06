"""The costs and limits of many policies at once, by a `Rollout`, to rank them. The check has the last word."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from epicontrol.language.clock import locate
from epicontrol.language.expression.evaluate import numeric, on_arrays
from epicontrol.language.expression.tree import Expr
from epicontrol.problems.description import Description, Limit
from epicontrol.simulation.rollout import Rollout
from epicontrol.simulation.run import Run
from epicontrol.simulation.schemes import Mesh, Radau, Rosenbrock
from epicontrol.solving.meshing import SINGLE_SHOOTING, first_mesh

CHUNK = 4096
"""So many runs are stepped together, which keeps their arrays in the processor's cache."""


class _Late(NamedTuple):
    """A delay of one `control`, which in each interval reads so many steps `back`, or a value `before` the plan."""

    control: int
    back: np.ndarray
    before: np.ndarray

    @classmethod
    def of(cls, description: Description, name: str, middles: np.ndarray) -> "_Late":
        control, lag = description.delayed[name]
        now, then = (np.searchsorted(description.edges, times) for times in (middles, middles - lag))
        before = np.where(then == 0, description.system.inputs[name].at(middles), np.nan)
        return cls(list(description.controls).index(control), now - then, before)


class Batch:
    """A run is a row: its states, any delayed controls' last steps, the highest yet of each peak, and the worst excess
    yet of any limit over time.

    `run` sets the limits' sizes, and by default the `mesh`. `first` is the row (1, size) at the start, and `work`
    estimates a row's arithmetic operations in each of the policy's steps.
    """

    def __init__(self, description: Description, run: Run, mesh: Mesh | None = None) -> None:
        self.description, system = description, description.system
        mesh = mesh or first_mesh(description, run, SINGLE_SHOOTING)
        stiff = Rosenbrock() if isinstance(mesh.scheme, Radau) else None
        self._rollout = Rollout(system, mesh.nodes, [*description.controls, *description.delayed], stiff)
        self._middles, self._step_of = mesh.middles, np.searchsorted(description.edges, mesh.middles) - 1
        self._opens = np.isin(np.arange(mesh.intervals), locate(mesh.nodes, description.breaks()))
        self._peaks = {name: peak for name, peak in description.peaks.items() if peak.during}
        excesses = [(excess, limit.during) for limit in description.limits for excess in _excesses(limit, run)]
        self._at_end = [excess for excess, during in excesses if not during]
        peaks = enumerate(self._peaks.values())
        self._watched = [(place, value, peak.during) for place, peak in peaks for value in peak.values if peak.during]
        self._watched += [(len(self._peaks), excess, during) for excess, during in excesses if during]
        self._late = [_Late.of(description, name, mesh.middles) for name in description.delayed]
        self._memory = max((int(own.back.max()) + 1 for own in self._late), default=0)
        self._size = len(system.states) + self._memory * len(self._late)
        self._starts = {
            system.states.index(name): system.initial[name] for name in system.start_moves(description.held)
        }
        states = np.pad(run.state(0), (0, self._size - len(system.states)))
        self.first = np.append(states, np.full(len(self._peaks) + 1, -np.inf))[None]
        stage = system.operations + len(system.states)
        self.work = (1 if system.euler else 4) * stage * np.bincount(self._step_of)

    def advance(self, rows: np.ndarray, controls: np.ndarray, step: int) -> np.ndarray:
        """`rows` (runs, size) after one of the policy's steps, under `controls` (runs, controls)."""
        found, intervals = np.empty(rows.shape), np.flatnonzero(self._step_of == step)
        for first in range(0, len(rows), CHUNK):
            chunk = slice(first, first + CHUNK)
            found[chunk] = self._cross(rows[chunk].T.copy(), controls[chunk].T.copy(), intervals).T
        return found

    def results(self, rows: np.ndarray, controls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each finished run's cost and worst excess, given its last `controls`. Both are inf where it failed."""
        description, size = self.description, len(self.description.system.states)
        values = self._values(rows.T[:size], self._inputs(rows.T, controls.T, -1, after=True), -1, 1)
        values |= dict(zip(self._peaks, rows.T[self._size : -1], strict=True))
        for name, peak in description.peaks.items():
            values[name] = values[name] if peak.during else numeric(peak.value, values)
        worst = rows[:, -1]
        for excess in self._at_end:
            worst = np.maximum(worst, numeric(excess, values))
        cost = numeric(description.objective, values) + np.zeros(len(rows))
        failed = ~np.isfinite(cost) | np.isnan(rows).any(axis=1) | np.isnan(worst)
        return np.where(failed, np.inf, cost), np.where(failed, np.inf, worst)

    def simulate(self, policies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `results` of whole `policies` (runs, steps, controls)."""
        rows = self.first.repeat(len(policies), axis=0)
        for step in range(policies.shape[1]):
            rows = self.advance(rows, policies[:, step], step)
        return self.results(rows, policies[:, -1])

    def read(self, exprs: Sequence[Expr], rows: np.ndarray, controls: np.ndarray, step: int, end: bool) -> np.ndarray:
        """The values (exprs, runs), if these are the `rows` at the start of a step, or at its `end`."""
        interval = int(np.flatnonzero(self._step_of == step)[-1 if end else 0])
        inputs = self._inputs(rows.T, controls.T, interval, after=end)
        values = self._values(rows.T[: len(self.description.system.states)], inputs, interval, float(end))
        with np.errstate(all="ignore"):
            return np.array([own + np.zeros(len(rows)) for own in on_arrays(tuple(exprs))(values)])

    def _cross(self, columns: np.ndarray, controls: np.ndarray, intervals: np.ndarray) -> np.ndarray:
        """`advance` on a column for each run. Peaks and limits are read at each interval's end, and after a break."""
        system = self.description.system
        states, past, tops = np.split(columns, [len(system.states), self._size])
        for row, initial in self._starts.items() if intervals[0] == 0 else ():
            states[row] = numeric(initial, self._values(states, self._inputs(columns, controls, 0), 0, 0))
        runs = self._rollout.batch(states, lambda k, _: self._inputs(columns, controls, k), intervals)
        for k, later in zip(intervals, runs, strict=True):
            inputs = self._inputs(columns, controls, k)
            watched = [(place, value) for place, value, (start, end) in self._watched if start < self._middles[k] < end]
            if self._opens[k] or system.euler:
                _raise(tops, watched, self._values(states, inputs, k, 0))
            if system.euler:  # In discrete time, a step's inputs meet only the states at its start.
                watched = [(place, value) for place, value in watched if not value.names & system.inputs.keys()]
            _raise(tops, watched, self._values(states := later, inputs, k, 1))
        past = np.vstack([controls[[own.control for own in self._late]], past])[: len(past)]
        return np.vstack([states, past, tops])

    def _inputs(self, columns: np.ndarray, controls: np.ndarray, interval: int, after: bool = False) -> np.ndarray:
        """The controls in an interval, and then their delays. The `columns` are from before its step, or `after` it."""
        late = []
        for number, own in enumerate(self._late):
            row = len(self.description.system.states) + (own.back[interval] - 1 + after) * len(self._late) + number
            value = columns[row] if own.back[interval] else controls[own.control]
            late.append(value if np.isnan(own.before[interval]) else 0 * controls[0] + own.before[interval])
        return np.vstack([controls, *late]) if late else controls

    def _values(self, states: np.ndarray, controls: np.ndarray, interval: int, fraction: float) -> dict[str, Any]:
        rollout = self._rollout
        values = [*states, *controls, *rollout.known_at(fraction, interval)]
        return dict(zip([*rollout.system.rates, *rollout.free, *rollout.known], values, strict=True))


def _raise(tops: np.ndarray, watched: list[tuple[int, Expr]], values: Mapping[str, Any]) -> None:
    """Raise each watched row of `tops` to its expression's value."""
    with np.errstate(all="ignore"):
        for (place, _), found in zip(watched, on_arrays(tuple(expr for _, expr in watched))(values), strict=True):
            np.fmax(tops[place], found, out=tops[place])


def _excesses(limit: Limit, run: Run) -> list[Expr]:
    return limit.excesses(float(limit.sizes(run).max()))
