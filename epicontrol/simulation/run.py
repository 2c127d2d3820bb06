"""A simulated run, sampled in time."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from epicontrol.language.clock import merge, resolution, subdivide
from epicontrol.language.expression.evaluate import numeric
from epicontrol.language.expression.tree import Expr
from epicontrol.model.system import System

T = TypeVar("T")


FINE, COARSE = 0.02, 0.1
"""Moves between samples, as shares of a state's range, that leave a peak right to about 1e-5 and to about 3e-4."""
MAX_REFINEMENTS, MAX_SAMPLED = 8, 10_000_000


@dataclass(frozen=True)
class Run:
    """The value of every state, input and constant at `times`.

    A time at which an input jumps appears twice: with the old inputs (`side` -1), then with the new (+1).
    Elsewhere `side` is 0. After the integrator fails, the states are nan.
    """

    times: np.ndarray
    side: np.ndarray
    values: Mapping[str, Any]
    states: list[str]

    @classmethod
    def of_states(cls, times: np.ndarray, names: list[str], states: np.ndarray) -> Self:
        """From `states` (names, times), with no inputs and no jumps."""
        return cls(times, np.zeros(len(times)), dict(zip(names, states, strict=True)), names)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._along(self.values[name])

    def of(self, expr: Expr) -> np.ndarray:
        return self._along(numeric(expr, self.values))

    def _along(self, values: Any) -> np.ndarray:
        same = isinstance(values, np.ndarray) and values.shape == self.times.shape
        return values if same else np.broadcast_to(values, self.times.shape)

    def state(self, sample: int) -> np.ndarray:
        return np.array([self.values[name][sample] for name in self.states])

    def index(self, times: Any) -> np.ndarray:
        """The numbers of the samples at `times`; at a jump, that of the sample after it."""
        return np.searchsorted(self.times, np.asarray(times) + resolution(self.times), side="right") - 1

    def between(self, start: float, end: float) -> np.ndarray:
        """Which samples lie from `start` to `end`, with the inputs that hold inside that span."""
        close = resolution(self.times)
        after = np.where(self.side < 0, self.times > start + close, self.times >= start - close)
        before = np.where(self.side > 0, self.times < end - close, self.times <= end + close)
        return after & before

    @cached_property
    def finite(self) -> bool:
        return all(np.isfinite(values).all() for values in self.values.values())


def mean_run(runs: Sequence[Run], differing: Iterable[str]) -> Run:
    """The mean of the states and of the `differing` inputs, at the first run's times."""
    first = runs[0]
    if len(runs) == 1:
        return first
    names = [*first.states, *differing]
    means = {name: np.mean([np.interp(first.times, run.times, run[name]) for run in runs], axis=0) for name in names}
    return replace(first, values={**first.values, **means})


def resolved(
    system: System, run_at: Callable[[np.ndarray], T], times: np.ndarray, view: Callable[[T], Run], coarse: float
) -> T:
    """`run_at(times)`, run again with more samples until no wave can hide between two of them.

    That is when no state in its `view` moves by more than the share `coarse` of its range from one sample to the next.
    """
    found = run_at(times)
    for _ in range(0 if system.euler else MAX_REFINEMENTS):
        run = view(found)
        if not np.isfinite(states := np.array([run[name] for name in run.states])).all():
            break
        least, most, changes = states.min(axis=1), states.max(axis=1), np.diff(states)
        sizes = np.maximum(most, -least)
        changes /= np.maximum(most - least, 1e-6 * sizes + 1e-12 * sizes.max()).clip(1e-300)[:, None]
        moves = np.abs(changes, out=changes).max(axis=0) * (np.diff(run.times) > 0)
        pieces = np.ceil(2 * moves / FINE).clip(1)
        if moves.max(initial=0) <= coarse or pieces.sum() * len(states) > MAX_SAMPLED:
            break
        if len(finer := merge(times, subdivide(run.times, pieces))) == len(times):
            break
        found = run_at(times := finer)
    return found
