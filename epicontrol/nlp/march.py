"""The states stepped forward across a mesh, one explicit step to an interval."""

from typing import Any

import casadi as ca
import numpy as np

from epicontrol.language.expression.evaluate import symbolic, symbols, vectorised
from epicontrol.language.expression.tree import TIME
from epicontrol.model.system import Buffered
from epicontrol.nlp.layout import Layout
from epicontrol.simulation.schemes import Euler

Tableau = tuple[tuple[float, ...], tuple[float, ...]]
RUNGE_KUTTA: Tableau = ((0, 1 / 2, 1 / 2, 1), (1 / 6, 1 / 3, 1 / 3, 1 / 6))
EULER: Tableau = ((0.0,), (1.0,))
"""How far each stage goes along the slope of the one before, and its weight in the step."""
LARGE = 1000
"""Rates that take more scalar operations than this run quicker on whole vectors."""


class March:
    """`rates(x, inputs, data)` gives the slopes of the layout's states, and then the running cost. `quick` is the
    same function, to run and not to take apart.

    Row k of `states` numbers the layout's unknowns at node k, and row k of `inputs` the others that interval k reads.
    `data` has a row for each stage of each interval, and `step` crosses one interval.
    """

    def __init__(self, layout: Layout) -> None:
        mesh, names = layout.mesh, layout.states
        self.offsets, self.weights = EULER if isinstance(mesh.scheme, Euler) else RUNGE_KUTTA
        self.lengths, intervals = np.diff(mesh.nodes), np.arange(mesh.intervals)
        exprs = [layout.lowered(e) for e in (*(layout.description.system.rates[n] for n in names), layout.running_cost)]
        others = frozenset({TIME}).union(*(expr.names for expr in exprs)) - set(names)
        variables, data = layout.sources(others, intervals, intervals)
        self.states = _columns([layout.index[name] for name in names], mesh.intervals + 1).astype(int)
        self.inputs = _columns(list(variables.values()), mesh.intervals).astype(int)
        self.data = np.repeat(_columns(list(data.values()), mesh.intervals)[:, None], len(self.offsets), axis=1)
        self.data[..., list(data).index(TIME)] += np.outer(self.lengths, self.offsets)
        (x, own), (inputs, decided), (numbers, known) = (symbols(list(each)) for each in (names, variables, data))
        slopes = ca.cse(ca.densify(symbolic(exprs, own | decided | known)))
        self.rates = ca.Function("rates", [x, inputs, numbers], [slopes])
        self.large = self.rates.n_instructions() > LARGE
        self.quick = vectorised(exprs, names, list(variables), list(data)) if self.large else self.rates
        self.step = self._step()
        self._forward = Buffered(self.step.mapaccum("march", mesh.intervals, {"base": -1}))

    def run(self, values: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        """`values` with the states that follow from them; the running cost's integral; the states at each stage."""
        later, costs, stages = self._forward(values[self.states[0]], values[self.inputs], self.data, self.lengths)
        values = values.copy()
        values[self.states[1:]] = later.reshape(self.states[1:].shape)
        return values, float(costs.sum()), stages.reshape(*self.data.shape[:2], self.states.shape[1]).copy()

    def _step(self) -> Any:
        """(x, inputs, data, length) -> (the next x, the step's cost, x at each stage)."""
        kind = ca.MX if self.large else ca.SX
        x, inputs = (kind.sym("x", self.rates.numel_in(i)) for i in (0, 1))
        data, length = kind.sym("data", *self.data.shape[:0:-1]), kind.sym("length")
        slope, total, stages = kind.zeros(x.numel() + 1), 0, []
        for stage, (offset, weight) in enumerate(zip(self.offsets, self.weights, strict=True)):
            stages.append(x + offset * length * slope[:-1, 0])
            slope = self.quick(stages[-1], inputs, data[:, stage])
            total += weight * length * slope
        change, cost = ca.vertsplit(total, [0, x.numel(), x.numel() + 1])
        return ca.Function("step", [x, inputs, data, length], [x + change, ca.densify(cost), ca.horzcat(*stages)])


def _columns(columns: list[np.ndarray], count: int) -> np.ndarray:
    return np.ascontiguousarray(np.reshape(columns, (len(columns), count)).T)
