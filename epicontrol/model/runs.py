"""The runs of many cases at the same times, and what they say together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from epicontrol.model.cases import Cases
from epicontrol.model.diagnose import run_fault
from epicontrol.model.expression.evaluate import evaluate
from epicontrol.model.expression.tree import NUMPY, Expr
from epicontrol.model.run import Run
from epicontrol.model.structure import Structure


@dataclass(frozen=True)
class Runs:
    """As a Run, but a value that differs between `cases` has a row for each."""

    cases: Cases
    times: np.ndarray
    side: np.ndarray
    values: Mapping[str, Any]
    states: list[str]

    @classmethod
    def of_one(cls, run: Run) -> Self:
        return cls(Cases(), run.times, run.side, run.values, run.states)

    def of(self, expr: Expr) -> np.ndarray:
        """A row for each case. `expr` may hold `mean` and `worst`."""
        shape, cases = (len(self.cases), len(self.times)), self.cases
        across = {
            "mean": lambda rows: cases.weights @ np.broadcast_to(rows, shape),
            "worst": lambda rows: np.broadcast_to(rows, shape)[cases.possible].max(axis=0),
        }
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
        """Each case's state at the end, in a row."""
        return np.transpose([self.values[name][:, -1] for name in self.states])

    def deviation(self, expr: Expr) -> np.ndarray:
        rows, weights = self.of(expr), self.cases.weights
        return np.asarray(np.sqrt(weights @ (rows - weights @ rows) ** 2))

    def quantiles(self, expr: Expr, levels: Sequence[float], at: np.ndarray) -> np.ndarray:
        """A row for each level, at some of the samples."""
        ordered = np.sort(self.cases.sample(self.of(expr)[:, at]), axis=0)
        place = (np.asarray(levels) * len(ordered) - 0.5).clip(0, len(ordered) - 1)
        below, share = place.astype(int), (place % 1)[:, None]
        return np.asarray((1 - share) * ordered[below] + share * ordered[np.ceil(place).astype(int)])

    def negative(self, structure: Structure) -> np.ndarray:
        """Which cases have a compartment that goes below zero."""
        lowest = np.min([self.values[name].min(axis=1) for name in structure.compartments], axis=0)
        return np.asarray(lowest < -1e-14 * structure.population)

    def fault(self, structure: Structure) -> str | None:
        """Why these runs are no answer. A polynomial may dip below zero where the model does not."""
        for name in structure.compartments if self.cases.modes is None else ():
            below = (self.values[name][:, 0] < -1e-14 * structure.population) & self.cases.possible
            for case in np.flatnonzero(below).tolist():
                return f"{self._opening(case)}{name} starts below zero. Narrow the distribution, or make it lognormal."
        if not self.mean.finite:
            return run_fault(structure, self.mean)
        for case in np.flatnonzero(self.negative(structure) & self.cases.possible).tolist():
            if (structure.drainable or self.cases.modes is None) and (fault := run_fault(structure, self.case(case))):
                return self._opening(case) + fault
        return None

    def _opening(self, case: int) -> str:
        return f"With {self.cases.label(case)}: " if self.cases.variables else ""
