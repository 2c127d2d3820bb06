"""Many quick runs of one system with different constants, by fixed steps that never leave CasADi.

They are classical Runge-Kutta steps, whose error is estimated from the slope where each lands.
"""

import math
from collections.abc import Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from epicontrol.language.clock import locate, subdivide
from epicontrol.language.expression.evaluate import numeric
from epicontrol.language.expression.tree import TIME
from epicontrol.model.structure import Structure
from epicontrol.model.system import System
from epicontrol.simulation.integrator import RELATIVE_ERROR, Integrator, euler_grid

FEWEST, FEWEST_IN_TIME = 12, 200
"""Steps in a run. A rate written in t may hide a short pulse, which long steps would miss."""


class Precision(NamedTuple):
    """`error` bounds the sum of the steps' estimated errors, which is many times the run's true error.

    A run that needs over `most` steps is left to the adaptive integrator, at its own `relative` error.
    """

    error: float
    most: int
    relative: float = RELATIVE_ERROR


ROUGH, FAIR, FINE = Precision(0.3, 500, 1e-4), Precision(2e-2, 3000), Precision(3e-5, 8000)
"""To rank guesses, to descend from them, and for an answer."""


class Stepper:
    """Gives the states at `times`, which include every jump. The constants called `names` differ between runs."""

    def __init__(self, system: System, structure: Structure, times: np.ndarray, names: Sequence[str]) -> None:
        self.system, self.times, self._names = system, times, names
        self._adaptive = cache(partial(Integrator, system, structure))
        if system.euler:
            self._nodes = euler_grid(system.euler, times[0], times[-1])
        else:
            fewest = FEWEST_IN_TIME if any(TIME in rate.names for rate in system.rates.values()) else FEWEST
            self._nodes = subdivide(times, np.ceil(np.diff(times) / np.ptp(times) * fewest - 1e-6).clip(1))
        self._rows = locate(self._nodes, times)
        self._step = _step(system, structure, names)
        self._marches: dict[int, _March] = {}

    def states(self, constants: np.ndarray, precision: Precision) -> tuple[np.ndarray, list[np.ndarray | None]]:
        """By group, run, time and state; and the times between which each group stepped, or None if it was stiff.

        `constants` are by group, run and name. A group's runs take the same steps, so their differences are smooth.
        """
        system, size = self.system, len(self.system.rates)
        known = {name: steps.at(system.start) for name, steps in system.inputs.items()} | dict(system.constants)
        known |= dict(zip(self._names, np.moveaxis(constants, -1, 0), strict=True))
        starts = np.concatenate([np.zeros((*constants.shape[:2], size + 1)), constants], axis=-1)
        for i, name in enumerate(system.rates):
            starts[..., i] = numeric(system.initial[name], known)
        found, nodes = np.empty((*constants.shape[:2], len(self.times), size)), []
        for group, own in zip(starts, found, strict=True):
            nodes.append(march.nodes if (march := self._fine_enough(group[0], precision)) else None)
            for k, start in enumerate(group):
                if march and k:
                    march(start)
                own[k] = march.sampled() if march else self._adapting(start[:size], start[size + 1 :], precision)
        return found, nodes

    def _fine_enough(self, start: np.ndarray, precision: Precision) -> "_March | None":
        """One that has just run from `start` precisely enough. Each level halves the last one's steps."""
        level, finest = 0, max(0, int(math.log2(precision.most / len(self._nodes))))
        while True:
            if level not in self._marches:
                nodes, rows = subdivide(self._nodes, 2**level), self._rows * 2**level
                self._marches[level] = _March(self._step, self.system, nodes, rows)
            if (error := self._marches[level](start)) <= precision.error:
                return self._marches[level]
            if level == finest:
                return None
            wanted = math.ceil(math.log(error / precision.error, 8)) if error < 1 else 2
            level = min(level + wanted, finest)

    def _adapting(self, state: np.ndarray, constants: np.ndarray, precision: Precision) -> np.ndarray:
        integrator = self._adaptive(precision.relative)
        run = integrator.run(self.times, dict(zip(self._names, constants, strict=True)), state=state)
        return np.transpose([run[name] for name in run.states])[run.index(self.times)]


class _March:
    """All the steps between some nodes, as one call on shared arrays."""

    def __init__(self, step: Any, system: System, nodes: np.ndarray, rows: np.ndarray) -> None:
        self.nodes, self._rows, self._size = nodes, rows, len(system.rates)
        lengths, middles = np.diff(nodes), (nodes[1:] + nodes[:-1]) / 2
        columns, read_at = [nodes[:-1], lengths], nodes[:-1] if system.euler else middles
        for steps in system.inputs.values():
            columns += [steps.at(nodes[:-1]), steps.slope(middles)] if steps.linear else [steps.at(read_at)]
        self._table, self._carried = np.column_stack(columns), np.zeros((len(nodes), step.numel_in(0)))
        self._function = step.mapaccum(len(lengths))
        self._buffer, self._evaluate = self._function.buffer()
        self._buffer.set_arg(0, memoryview(self._carried[0].data))
        self._buffer.set_arg(1, memoryview(self._table.reshape(-1).data))
        self._buffer.set_res(0, memoryview(self._carried[1:].reshape(-1).data))

    def __call__(self, start: np.ndarray) -> float:
        """Runs, and gives the error."""
        self._carried[0] = start
        self._evaluate()
        return float(self._carried[-1, self._size])

    def sampled(self) -> np.ndarray:
        return self._carried[self._rows, : self._size]


def _step(system: System, structure: Structure, names: Sequence[str]) -> Any:
    """(states, error so far, constants), (time, length, inputs) -> the first again, a step later."""
    x, error, chosen = ca.SX.sym("x", len(system.rates)), ca.SX.sym("error"), ca.SX.sym("chosen", len(names))
    time, length = ca.SX.sym("time"), ca.SX.sym("length")
    table, known = [time, length], {**system.constants, **dict(zip(names, ca.vertsplit(chosen), strict=True))}
    slopes = ca.SX.zeros(len(system.given))
    for i, (name, steps) in enumerate(system.inputs.items()):
        table += (own := ca.vertsplit(ca.SX.sym("input", 1 + steps.linear)))
        known[name], slopes[i] = own[0], own[1] if steps.linear else 0
    known[TIME], slopes[-1] = time, 1
    rates, given = system.function(), ca.vertcat(*(known[name] for name in system.given))
    first = rates(x, given)
    if system.euler:
        later, slip = x + length * first, 0
    else:
        half, sixth = length / 2, length / 6
        midway, end = given + half * slopes, given + length * slopes
        second = rates(x + half * first, midway)
        third = rates(x + half * second, midway)
        fourth = rates(x + length * third, end)
        later = x + sixth * (first + 2 * (second + third) + fourth)
        # What is still empty is measured against the infections that fill it.
        sizes, infected = ca.fabs(later), [i for i, name in enumerate(system.rates) if name in structure.multiplying]
        floor = ca.sum1(sizes[infected]) + 1e-280 if infected else 1e-6 * structure.population
        slip = sixth * ca.sum1(ca.fabs(fourth - rates(later, end)) / (sizes + floor))
    carried = [ca.vertcat(x, error, chosen), ca.vertcat(later, error + slip, chosen)]
    return ca.Function("step", [carried[0], ca.vertcat(*table)], carried[1:])
