"""Many policies simulated at once by fixed steps, to rank them. The check has the last word."""

from typing import Any

import casadi as ca
import numpy as np

from epicontrol.language.expression.evaluate import numeric, symbolic, symbols
from epicontrol.language.expression.tree import Expr
from epicontrol.model.system import Buffered
from epicontrol.problems.description import Description, Limit
from epicontrol.simulation.run import Run
from epicontrol.simulation.schemes import Mesh, given_at, stepped
from epicontrol.solving.meshing import SINGLE_SHOOTING, first_mesh

CHUNK = 128
FRACTIONS = (0, 0.5, 1)
"""Where in an interval a Runge-Kutta step reads what is known in advance."""


class Batch:
    """A run is a row: its states, the highest yet of each peak, and the worst excess yet of any limit over time.

    `run` sets the length of the intervals and the limits' sizes. `work` counts a row's operations in each policy step.
    """

    def __init__(self, description: Description, run: Run) -> None:
        self.description, system = description, description.system
        mesh = first_mesh(description, run, SINGLE_SHOOTING)
        self._scheme = mesh.scheme
        self._step_of = np.searchsorted(description.edges, mesh.middles) - 1
        self._names = [name for name in system.given if name not in description.controls]
        self._peaks = {name: peak for name, peak in description.peaks.items() if peak.during}
        excesses = [(excess, limit.during) for limit in description.limits for excess in _excesses(limit, run)]
        self._at_end = [excess for excess, during in excesses if not during]
        self._watched = [
            (column, value, peak.during) for column, peak in enumerate(self._peaks.values()) for value in peak.values
        ]
        self._watched += [(len(self._peaks), excess, during) for excess, during in excesses if during]
        self.first = np.append(run.state(0), np.full(len(self._peaks) + 1, -np.inf))[None]
        self._data = self._known(mesh)
        step = self._step()
        self._cross = Buffered(step.map("chunk", "serial", CHUNK, [2], []))
        self.work = step.n_instructions() * np.bincount(self._step_of)

    def advance(self, rows: np.ndarray, controls: np.ndarray, step: int) -> np.ndarray:
        """Each row after one of the policy's steps, under its own row of `controls`."""
        count, padding = len(rows), ((0, -len(rows) % CHUNK), (0, 0))
        rows, controls = np.pad(rows, padding, "edge"), np.pad(controls, padding, "edge")
        intervals = self._data[self._step_of == step]
        for first in range(0, count, CHUNK):
            chunk, held = rows[first : first + CHUNK].ravel(), controls[first : first + CHUNK]
            for data in intervals:
                chunk[:] = self._cross(chunk, held, data)[0]
        return rows[:count]

    def results(self, rows: np.ndarray, controls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each finished run's cost and worst excess, given its last `controls`. Both are inf where it failed."""
        description = self.description
        values = dict(zip([*description.system.states, *self._peaks], rows.T, strict=False))
        values |= dict(zip(description.controls, controls.T, strict=True))
        values |= dict(zip(self._names, self._data[-1, 2 * len(self._names) :], strict=False))
        for name, peak in description.peaks.items():
            values[name] = values[name] if peak.during else numeric(peak.value, values)
        worst = rows[:, -1]
        for excess in self._at_end:
            worst = np.maximum(worst, numeric(excess, values))
        cost = numeric(description.objective, values) + np.zeros(len(rows))
        failed = ~np.isfinite(cost) | np.isnan(rows).any(axis=1) | np.isnan(worst)
        return np.where(failed, np.inf, cost), np.where(failed, np.inf, worst)

    def simulate(self, policies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `results` of whole policies, whose axes are the policy, the step and the control."""
        rows = self.first.repeat(len(policies), axis=0)
        for step in range(policies.shape[1]):
            rows = self.advance(rows, policies[:, step], step)
        return self.results(rows, policies[:, -1])

    def _known(self, mesh: Mesh) -> np.ndarray:
        """For each interval: what is known at each of the fractions, whether each value is watched, and its length."""
        system, lengths, middles = self.description.system, np.diff(mesh.nodes), mesh.middles
        known = [given_at(system, self._names, mesh, mesh.nodes[:-1] + fraction * lengths) for fraction in FRACTIONS]
        watching = [(middles > during[0]) & (middles < during[1]) for _, _, during in self._watched if during]
        return np.ascontiguousarray(np.vstack([*known, *watching, lengths]).T)

    def _step(self) -> Any:
        """(a row, the controls, an interval's data) -> the row after that interval."""
        description, system = self.description, self.description.system
        row, data = ca.SX.sym("row", self.first.size), ca.SX.sym("data", self._data.shape[1])
        (controls, held), size = symbols(list(description.controls)), len(self._names)

        def at(x: Any, fraction: float, exprs: list[Expr]) -> Any:
            known = ca.vertsplit(data)[FRACTIONS.index(fraction) * size :]
            named = zip([*system.states, *self._names], [*ca.vertsplit(x), *known], strict=False)
            return symbolic(exprs, held | dict(named))

        first, rates = row[: len(system.states)], list(system.rates.values())
        last = stepped(self._scheme, lambda x, fraction: data[-1] * at(x, fraction, rates), first)
        tops, values = ca.vertsplit(row[len(system.states) :]), [value for _, value, _ in self._watched]
        before, after = at(first, 0, values), at(last, 1, values)
        for i, (column, value, _) in enumerate(self._watched):
            # In discrete time, a step's inputs meet only the states at its start.
            top = before[i] if system.euler and value.names & system.inputs.keys() else ca.fmax(before[i], after[i])
            tops[column] = ca.fmax(tops[column], ca.if_else(data[len(FRACTIONS) * size + i], top, -1e300))
        return ca.Function("step", [row, controls, data], [ca.densify(ca.vertcat(last, *tops))], {"cse": True})


def _excesses(limit: Limit, run: Run) -> list[Expr]:
    return limit.excesses(float(limit.sizes(run).max()))
