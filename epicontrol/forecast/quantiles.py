"""A forecast's quantiles: of many runs from what is in doubt, with drifting rates, observed through the noise."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtri

from epicontrol.data.columns import derive
from epicontrol.errors import SolveError
from epicontrol.inference.laplace import doubt
from epicontrol.inference.mcmc import walked
from epicontrol.inference.outlook import Outlook
from epicontrol.model.structure import Structure
from epicontrol.model.system import System
from epicontrol.problems.bound import Fitted
from epicontrol.problems.description import Series, Span
from epicontrol.problems.noise import Poisson
from epicontrol.problems.observation import Column
from epicontrol.simulation.paths import Paths, names_read, nodes_for

DRAWS, FEWEST_DRAWS, MAX_VALUES = 4000, 400, 20_000_000
REDRAWS = 10
LEAST_FREEDOM = 3
"""With fewer degrees of freedom, the tails would be absurd."""


def quantiles(
    fitted: Fitted, rows: Mapping[str, Series], predicted: Mapping[str, np.ndarray], levels: Sequence[float], seed: int
) -> dict[str, np.ndarray]:
    """Each column's, with a row for each level."""
    draws = Draws(fitted, list(rows.values()), seed)
    return {name: draws.quantiles(name, own, predicted[name], levels) for name, own in rows.items()}


class Draws:
    """Runs of a fit through some rows. The first is the fit's own.

    The gap to the likeliest answer and the removal of a trend both lead to the forecast of a plain walk, so they add
    up. Each run leans that way or the opposite in both, which leaves the median on the method's own forecast.
    """

    def __init__(self, fitted: Fitted, rows: Sequence[Series], seed: int) -> None:
        self.fitted, self._random, outlook = fitted, np.random.default_rng(seed), Outlook(fitted.bound)
        system, decisions = outlook.description.system, fitted.decisions
        system = replace(system, constants=decisions.constants, inputs={**system.inputs, **decisions.policy})
        times, state = outlook.taken_up(fitted.run, rows)
        self.doubt = doubt(fitted, times[0], seed)
        nodes, names = nodes_for(system, times), names_read(system, (own.loss for own in rows))
        room = MAX_VALUES // (len(nodes) * (len(names) + len(self.doubt.drifts) + 1))
        self._count = 2 * int(np.clip(room, FEWEST_DRAWS, DRAWS) // 2)
        self._ranks, self._leanings = self._random.random(self._count // 2), self._normal(1)
        paths = self._paths(system, nodes, state)
        self._runs = paths.run(paths.pieces(), names)

    def quantiles(self, name: str, rows: Series, predicted: np.ndarray, levels: Sequence[float]) -> np.ndarray:
        """The runs are moved so that the fit's own gives `predicted`."""
        column = next(column for column in self.doubt.bound.columns if column.name == name)
        runs = self._runs.read(rows)
        with np.errstate(all="ignore"):
            means = predicted[:, None] + (runs - runs[:, :1])[:, 1:]
        if (sound := np.isfinite(means).all(axis=0)).mean() < 0.95:
            raise SolveError(
                f"{name} is undefined in {1 - sound.mean():.0%} of the runs that give its quantiles. Narrow the "
                "bounds of what is fitted, shorten the horizon, or set quantiles = false."
            )
        floor = 0 if predicted.min(initial=0) >= -column.noise.floor else -np.inf
        noise, means = self.doubt.noises[name], means[:, sound].clip(floor)
        sds = noise.sd * self._widening(noise.freedom)[sound] * self._scales(column, means)
        method: Any = "inverted_cdf" if isinstance(column.noise, Poisson) else "linear"  # A count's are whole.
        found = np.quantile(column.noise.draw(means, sds, self._random), levels, axis=1, method=method).clip(floor)
        if column.kind == "total":
            reached = column.noise.y[-1] if np.diff(column.noise.y).min(initial=0) >= 0 else floor
            found = np.maximum.accumulate(found.clip(reached), axis=1)
        return np.asarray(found)

    def _paths(self, system: System, nodes: np.ndarray, state: np.ndarray) -> Paths:
        bound = self.fitted.bound
        description = bound.without_data
        spans = {**description.constants, **{name: rate.bounds for name, rate in description.rates.items()}}
        if self.doubt.loose and not self.doubt.drifts:
            errors = self._walked(nodes[0])
        else:
            errors = self._errors(system.constants, {name: spans[name] for name in bound.lasting})
            errors |= _bent(errors, dict(zip(system.states, state, strict=True)), description.structure)
        shifts = {name: errors[name][None] for name in spans}
        shifts |= {name: shifts[name] + self._drift(name, nodes) for name in self.doubt.drifts if name in spans}
        moved, own_first = [errors.get(name, np.zeros(self._count)) for name in system.states], ((0, 0), (1, 0))
        shifts = {name: np.pad(rows, own_first) for name, rows in shifts.items()}
        return Paths(system, nodes, state[:, None] + np.pad(moved, own_first), shifts, spans)

    def _errors(self, values: Mapping[str, float], spans: Mapping[str, Span]) -> dict[str, np.ndarray]:
        """Each draw's error in each name. One that takes a constant out of its span is drawn again."""
        doubt, inside = self.doubt, np.zeros(self._count, dtype=bool)
        widening = self._widening(sum(own.freedom for own in (doubt.drifts or doubt.noises).values()))
        errors = dict(zip(doubt.names, drawn := np.empty((len(doubt.names), self._count)), strict=True))
        for _ in range(REDRAWS):
            fresh = doubt.root @ (widening * self._normal(doubt.root.shape[1])) + doubt.gap * np.sign(self._leanings)
            drawn[:, ~inside] = fresh[:, ~inside]
            moved = {name: values[name] + errors[name] for name in spans}
            inside[:] = np.all([own.clip(*spans[name]) == own for name, own in moved.items()], axis=0)
            if inside.all():
                break
        return errors

    def _walked(self, time: float) -> dict[str, np.ndarray]:
        source = self.fitted.source or self.fitted
        own = {name: source.run[name][source.run.index(time)] for name in source.run.values}
        found = walked(source, self.doubt, time, self._random)
        return {name: np.resize(values - own[name], self._count) for name, values in found.items()}

    def _drift(self, name: str, nodes: np.ndarray) -> np.ndarray:
        """A random walk; and since a walk has no trend, any that the rate's future has is itself in doubt."""
        drift, steps = self.doubt.drifts[name], np.diff(nodes, prepend=nodes[0])[:, None]
        walk = drift.sd * self._widening(drift.freedom) * np.cumsum(np.sqrt(steps) * self._normal(len(steps)), axis=0)
        if name in (policy := self.fitted.decisions.policy):
            future = policy[name].at(nodes)
            walk += (future[0] - future)[:, None] * self._leanings
        return np.asarray(walk)

    def _scales(self, column: Column, means: np.ndarray) -> np.ndarray | float:
        """A `scale` reads each run's own value for its column, and the last that any other had."""
        data, formula = self.fitted.bound.data, column.observation.scale
        if formula is None:
            return 1.0

        def read(name: str) -> np.ndarray:
            return means.ravel() if name in ("y", column.name) else np.full(means.size, data.steps(name).values[-1])

        return np.abs(np.nan_to_num(derive(formula, [*data.values, *data.aliases], read))).reshape(means.shape)

    def _normal(self, rows: int) -> np.ndarray:
        """In opposite pairs, which keeps the median near the fit's own run."""
        half = self._random.standard_normal((rows, self._count // 2))
        return np.hstack([half, -half])

    def _widening(self, freedom: float) -> np.ndarray:
        """What makes a normal draw Student's t, for a variance that is itself an estimate."""
        freedom = max(freedom, LEAST_FREEDOM)
        return np.tile(np.sqrt(freedom / chdtri(freedom, self._ranks)), 2)


def _bent(errors: Mapping[str, np.ndarray], values: Mapping[str, float], structure: Structure) -> dict[str, np.ndarray]:
    """The compartments' errors, so that none goes below zero. The infected rise in proportion too, as they grow."""
    bent, everyone = {}, sum(values[name] for name in structure.compartments)
    for name in errors.keys() & structure.compartments:
        state, error = max(values[name], 1e-300), errors[name]
        curved = state * np.expm1(error.clip(-50 * state, 2 * state) / state)
        rise = np.maximum(curved, error).clip(max=everyone - state) if name in structure.infected else error
        bent[name] = np.where(error < 0, curved, rise)
    return bent
