"""Runs many cases of a model as one system, so that they can share a control that responds to them all."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import casadi as ca
import numpy as np

from epicontrol.errors import InputError
from epicontrol.language.clock import merge, resolution
from epicontrol.language.expression.evaluate import evaluate, numeric, substitute, symbolic, symbols
from epicontrol.language.expression.tree import NUMPY, Expr, calls_in
from epicontrol.language.steps import Steps
from epicontrol.model.feedback import Response
from epicontrol.model.structure import Structure
from epicontrol.model.system import System
from epicontrol.simulation.cases import Cases
from epicontrol.simulation.faults import run_fault
from epicontrol.simulation.integrator import RELATIVE_ERROR, Integrator, callback, ramps_of
from epicontrol.simulation.run import Run


@dataclass(frozen=True)
class Runs:
    """As a Run, but a value that differs between `cases` has a row for each."""

    cases: Cases
    times: np.ndarray
    side: np.ndarray
    values: Mapping[str, Any]
    states: list[str]
    jumping: bool = False
    """Whether they move by chance events, so that no curve can be drawn between samples."""

    @classmethod
    def of_one(cls, run: Run) -> Self:
        return cls(Cases(), run.times, run.side, run.values, run.states)

    @classmethod
    def equally_likely(
        cls, times: np.ndarray, side: np.ndarray, values: Mapping[str, Any], states: list[str], count: int
    ) -> Self:
        return cls(Cases.equally_likely(count), times, side, values, states)

    @classmethod
    def together(cls, batches: Sequence[Self]) -> Self:
        """Batches of equally likely runs, as one."""
        first, count = batches[0], sum(len(own.cases) for own in batches)
        values = {
            name: np.vstack([own.values[name] for own in batches]) if np.ndim(rows) == 2 else rows
            for name, rows in first.values.items()
        }
        return cls.equally_likely(first.times, first.side, values, first.states, count)

    def of(self, expr: Expr) -> np.ndarray:
        """The value (cases, samples) of `expr`, which may hold `mean` and `worst`."""
        shape, cases = (len(self.cases), len(self.times)), self.cases
        across = {
            "mean": lambda rows: cases.weights @ np.broadcast_to(rows, shape),
            "worst": lambda rows: np.broadcast_to(rows, shape)[cases.possible].max(axis=0),
        }
        if not any(node.op in across for node in calls_in([expr])):
            return np.broadcast_to(numeric(expr, self.values), shape)
        with np.errstate(all="ignore"):
            values = {name: np.asarray(self.values[name], dtype=float) for name in expr.names}
            return np.broadcast_to(evaluate(expr, values, NUMPY | across), shape)

    def case(self, case: int) -> Run:
        values = {name: own[case] if np.ndim(own) == 2 else own for name, own in self.values.items()}
        return Run(self.times, self.side, values, self.states)

    @cached_property
    def mean(self) -> Run:
        values = {name: self.cases.weights @ own if np.ndim(own) == 2 else own for name, own in self.values.items()}
        return Run(self.times, self.side, values, self.states)

    @property
    def last(self) -> np.ndarray:
        """The states (cases, states) at the end."""
        return np.transpose([self.values[name][:, -1] for name in self.states])

    def deviation(self, expr: Expr) -> np.ndarray:
        """The standard deviation over the cases, at each sample."""
        rows, weights = self.of(expr), self.cases.weights
        return np.asarray(np.sqrt(weights @ (rows - weights @ rows) ** 2))

    def quantiles(self, expr: Expr, levels: Sequence[float], at: np.ndarray) -> np.ndarray:
        """The quantiles (levels, samples) of `expr` over the cases, at the samples numbered in `at`."""
        ordered = np.sort(self.cases.sample(self.of(expr)[:, at]), axis=0)
        place = (np.asarray(levels) * len(ordered) - 0.5).clip(0, len(ordered) - 1)
        below, share = place.astype(int), (place % 1)[:, None]
        return np.asarray((1 - share) * ordered[below] + share * ordered[np.ceil(place).astype(int)])

    def negative(self, structure: Structure) -> np.ndarray:
        """Which cases have a compartment that goes below zero."""
        lowest = np.min([self.values[name].min(axis=1) for name in structure.compartments], axis=0)
        return np.asarray(lowest < -1e-14 * structure.population)

    def fault(self, structure: Structure) -> str | None:
        """Why these runs are no answer, or None. Galerkin's polynomials may dip below zero where the model does not."""
        for name in structure.compartments if self.cases.modes is None else ():
            below = (self.values[name][:, 0] < -1e-14 * structure.population) & self.cases.possible
            if below.any():
                opening = self._opening(int(below.argmax()))
                return f"{opening}{name} starts below zero. Narrow the distribution, or make it lognormal."
        if not self.mean.finite:
            return run_fault(structure, self.mean)
        for case in np.flatnonzero(self.negative(structure) & self.cases.possible).tolist():
            if (structure.drainable or self.cases.modes is None) and (fault := run_fault(structure, self.case(case))):
                return self._opening(case) + fault
        return None

    def _opening(self, case: int) -> str:
        return f"With {self.cases.label(case)}: " if self.cases.variables else ""


MAX_VALUES = 60_000_000
"""The most numbers in one set of runs: about half a gigabyte."""


class TooMany(InputError):
    """The runs would not fit in memory."""


class Ensemble(Integrator):
    """Integrates all the `cases` together.

    `system` has the uncertain parameters among its constants, and the controls of `laws` among its inputs.

    With Galerkin's cases, the rates are projected on the polynomials. The state then stays a polynomial, and is held
    as its values in the cases, which is the same system as that of its coefficients.
    """

    def __init__(
        self,
        system: System,
        structure: Structure,
        cases: Cases,
        laws: Mapping[str, Response] = {},
        relative: float = RELATIVE_ERROR,
    ) -> None:
        self.cases, self.laws, self._compartments = cases, laws, len(structure.compartments)
        self._idle = np.array([law.idle for law in laws.values()])
        self._mildest = np.array([law.on == "minimum" for law in laws.values()])
        super().__init__(system, structure, relative)
        self._multiplying = np.tile(self._multiplying & (cases.modes is None), len(cases))
        self._floor = -structure.population
        if cases.projection is not None:
            # A polynomial crosses zero, so no relative tolerance holds; and its rounding grows in the tails.
            self._loose = 100 * self._loose * np.repeat(np.linalg.norm(cases.projection[1], axis=1), len(system.states))
        if cases.clipped:  # Each node that crosses zero is a corner, and the degree limits the accuracy anyway.
            self._relative, self._loose = 1e-6, 1e3 * self._loose

    def runs(self, times: np.ndarray, inputs: Mapping[str, Steps] = {}, states: np.ndarray | None = None) -> Runs:
        """As `run`, from `states` (cases, states) if they are given."""
        system, count, inputs = self.system, len(self.cases), self.system.under(inputs)
        samples = max(len(times), np.ptp(times) / (system.euler or np.inf), 5 * len(system.states))
        if (size := count * len(system.states) * samples) > MAX_VALUES:
            raise TooMany(
                f"{count:,} cases of this model take {size:,.0f} numbers, and the limit is {MAX_VALUES:,}. "
                "Ask for fewer cases, or for fewer rows with a longer step."
            )
        states = self._projected(self.initial(replace(system, inputs=inputs), self.cases) if states is None else states)
        times, side, found, values = self._advance(times, system.constants, inputs, states.ravel())
        values |= dict(zip(system.states, found.reshape(len(times), count, -1).T, strict=True))
        values |= {name: own[:, None] for name, own in self.cases.values.items()}
        runs = Runs(self.cases, times, side, values, system.states)
        controls = {name: _response(law.idle, *asked(law, runs)) for name, law in self.laws.items()}
        return replace(runs, values=values | controls)

    @staticmethod
    def initial(system: System, cases: Cases) -> np.ndarray:
        """The states (cases, states) at the start."""
        values = system.at_start() | cases.values
        found = [numeric(system.initial[name], values) for name in system.states]
        return np.transpose([np.broadcast_to(each, len(cases)) for each in found])

    def _projected(self, rows: np.ndarray) -> np.ndarray:
        """Galerkin's projection of `rows` (cases, states) on the polynomials, if the cases have any."""
        if self.cases.projection is None:
            return rows
        to_coefficients, back = self.cases.projection
        return np.asarray(back @ (to_coefficients @ rows))

    def _compiled(self, system: System) -> tuple[Callable[..., np.ndarray], dict[str, Any]]:
        in_each, ramps = self._in_each_case(system, list(system.rates.values())), ramps_of(system)
        parts = [substitute(part, ramps) for law in self.laws.values() for part in _parts(law)]
        laws = self._in_each_case(system, parts) if parts else None
        slots = [system.given.index(name) for name in self.laws]

        def rates(state: np.ndarray, *time: float) -> np.ndarray:
            if self.cases.modes is not None:
                compartments = (state := state.copy()).reshape(len(self.cases), -1)[:, : self._compartments]
                if (self.cases.weights @ compartments.clip(max=0)).min() < self._floor:
                    return np.full(len(state), np.nan)  # It is on its way to infinity, which is slow to follow.
                if self.cases.clipped:
                    compartments.clip(0, out=compartments)
            if laws:
                each = laws(state, *time).reshape(len(self.cases), -1, 4).transpose(2, 0, 1)
                self._given[slots] = _response(self._idle, *_pooled(self.cases, each, self._mildest))
            return self._projected(in_each(state, *time)).ravel()

        # Cases meet only through a control or a projection, so a band serves for Newton's method.
        return rates, {"ml": len(system.states) - 1, "mu": len(system.states) - 1}

    def _in_each_case(self, system: System, exprs: list[Expr]) -> Callable[..., np.ndarray]:
        """A function from all the cases' states and the time to the values (cases, exprs)."""
        count, size, uncertain = len(self.cases), len(system.states), self.cases.values
        (x, states), (z, own), (p, given) = map(symbols, (system.states, list(uncertain), system.given))
        one = ca.Function("case", [x, z, p], [ca.densify(symbolic(exprs, states | given | own))])
        all_states, shared = ca.MX.sym("x", size, count), ca.MX.sym("p", len(system.given))
        values = ca.DM(np.reshape(list(uncertain.values()), (len(uncertain), count)))
        mapped = one.map(count, [False, False, True], [False])(all_states, values, shared)
        return callback(
            ca.Function("cases", [all_states, shared], [mapped]), self._given, size * count, (count, len(exprs))
        )


def asked(law: Response, runs: Runs) -> tuple[np.ndarray, ...]:
    """A feedback law's push away from idle, its lower and upper bounds, and its gate, each at every sample."""
    return _pooled(runs.cases, map(runs.of, _parts(law)), law.on == "minimum")


def _pooled(cases: Cases, parts: Iterable[np.ndarray], mildest: Any) -> tuple[np.ndarray, ...]:
    """A law's `parts`, each (cases, ...), pooled over the cases.

    They are the mean push, or the smallest where `mildest`; the bounds that hold in every case; and the gate.
    """
    (push, lower, upper, gate), possible = parts, cases.possible
    pooled = cases.weights @ push
    if np.any(mildest):
        pooled = np.where(mildest, np.clip(0, push[possible].min(axis=0), push[possible].max(axis=0)), pooled)
    return pooled, lower[possible].max(axis=0), upper[possible].min(axis=0), gate[0]


def _response(idle: Any, push: np.ndarray, lower: np.ndarray, upper: np.ndarray, gate: np.ndarray) -> np.ndarray:
    return np.where(gate > 0, np.minimum(np.maximum(idle + push, lower), upper), idle)


def _parts(law: Response) -> tuple[Expr, ...]:
    return law.push, law.lower, law.upper, law.gate


def history(structure: Structure, cases: Cases, times: np.ndarray) -> Runs:
    """The model's runs from its start, with each control following its history. All take up a `restart`'s state."""
    equations = structure.equations
    ensemble, restart = Ensemble(structure.system, structure, cases, equations.laws), equations.model.restart
    if not restart or (time := equations.clock.time(restart.time)) > times[-1] + resolution(times):
        return ensemble.runs(times)
    before = ensemble.runs(merge(np.array([times[0], time]), times))
    known = {name: np.full((len(cases), 1), value) for name, value in restart.values.items()}
    last = {name: own[..., -1:] if np.ndim(own) else own for name, own in before.values.items()}
    after = replace(before, times=before.times[-1:], side=np.zeros(1), values=equations.restarted(last, known))
    if time < times[-1] - resolution(times):
        after = ensemble.runs(merge(np.array([time, times[-1]]), times), states=after.last)
    moving = [name for name, own in before.values.items() if np.shape(own)[-1:] == before.times.shape]
    values = {name: np.append(before.values[name], after.values[name], axis=-1) for name in moving}
    side = np.concatenate([before.side[:-1], [-1, 1], after.side[1:]])
    return replace(before, times=np.append(before.times, after.times), side=side, values={**before.values, **values})
