"""A fit of constants as a function of its estimates, and the search for where it starts."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import casadi as ca
import numpy as np

from epicontrol.language.expression.evaluate import evaluate, numeric, symbolic, symbols
from epicontrol.language.expression.tree import NUMPY, TIME, Name
from epicontrol.nlp.gauss_newton import Descents, Expansion, descend_together
from epicontrol.nlp.stepper import FAIR, FINE, ROUGH, Precision, Stepper
from epicontrol.problems.bound import BoundFit
from epicontrol.problems.description import Decisions, Series, earlier
from epicontrol.simulation.run import Run

log = logging.getLogger("epicontrol")


MOST_NUMBERS = 5_000_000
"""Points are taken in batches whose runs hold about this many."""
IMAGINARY = 1e-30
"""A step this long along the imaginary axis gives a loss's slope, free of rounding."""


@dataclass(frozen=True)
class Guess:
    """Estimates, with the spreads that suit them best, and the negative log-posterior there."""

    values: np.ndarray
    spreads: dict[str, float]
    cost: float


class Predictor:
    """The last axis of `points` holds the estimates, and that of a column's `means` its filled rows."""

    def __init__(self, fit: BoundFit) -> None:
        self.fit = fit
        self.description = description = fit.without_data
        self.names = list(description.constants)
        self.bounds = np.array(list(description.constants.values())).T
        times = fit.describe({column.name: 1.0 for column in fit.columns}).breaks()
        self.stepper = Stepper(description.system, description.structure, times, self.names)
        self._at_once = max(1, MOST_NUMBERS // (len(times) * len(description.system.rates)))
        self._readers = [_Reader(column.readings, self) for column in fit.columns]
        self._losses = [(column.loss(Name("mean"), Name("sd")), column.noise.columns) for column in fit.columns]

    def decisions(self, values: np.ndarray) -> Decisions:
        return Decisions(dict(zip(self.names, map(float, values), strict=True)))

    def means(self, points: np.ndarray, precision: Precision = FINE) -> list[np.ndarray]:
        """By group, run and row, as the stepper groups them. They are nan where the run is no epidemic."""
        states = self.stepper.states(points, precision)[0]
        states[~np.isfinite(states.sum(axis=(2, 3))) | (states[:, :, 0].min(axis=2) < 0)] = np.nan
        return [read(states, points) for read in self._readers]

    def costs(self, points: np.ndarray, precision: Precision) -> np.ndarray:
        if len(points) > (most := self._at_once):
            return np.append(self.costs(points[:most], precision), self.costs(points[most:], precision))
        return self._judged(points, [mean[:, 0] for mean in self.means(points[:, None], precision)])[0]

    def guess(self, values: np.ndarray, run: Run | None = None) -> Guess:
        """From the `run` that these values lead to, if that is known."""
        columns = self.fit.columns
        means = [c.mean(run)[None] for c in columns] if run else [own[0] for own in self.means(values[None, None])]
        costs, spreads, _ = self._judged(values[None], means)
        found = {c.name: float(sd[0]) if costs[0] < np.inf else 1.0 for c, sd in zip(columns, spreads, strict=True)}
        return Guess(values, found, float(costs[0]))

    def expand(self, points: np.ndarray, nudges: np.ndarray, precision: Precision) -> Expansion:
        """Each point's cost, its gradient, and the curvature that Gauss-Newton finds in the deviance residuals."""
        count, size = points.shape
        if count > (most := max(1, self._at_once // (size + 1))):
            parts = [self.expand(points[i : i + most], nudges[i : i + most], precision) for i in range(0, count, most)]
            costs, gradients, curvatures = map(np.concatenate, zip(*parts, strict=True))
            return costs, gradients, curvatures
        means = self.means(points[:, None] + nudges[:, None] * np.eye(size + 1, size, -1), precision)
        costs, spreads, losses = self._judged(points, [mean[:, 0] for mean in means])
        gradients, curvatures = np.zeros((count, size)), np.zeros((count, size, size))
        for column, mean, sd, loss in zip(self.fit.columns, means, spreads, losses, strict=True):
            slopes, pulls = (mean[:, 1:] - mean[:, :1]) / nudges[..., None], loss.imag / IMAGINARY
            expected = column.observation.weight / column.noise.scatter(mean[:, 0], sd[:, None]) ** 2
            weights = np.where(loss.real > 1e-6, pulls**2 / (2 * loss.real), expected)
            gradients += (slopes @ pulls[..., None])[..., 0]
            curvatures += (slopes * weights[:, None]) @ slopes.transpose(0, 2, 1)
        if self.fit.priors:
            slopes, bends = self.prior_slopes(points)
            gradients, curvatures = gradients + slopes, curvatures + bends[..., None] * np.eye(size)
        return costs, gradients, curvatures

    def prior_slopes(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The priors' part of the gradient, and of the curvature where that is positive."""
        if not self.fit.priors:
            return np.zeros(points.shape), np.zeros(points.shape)
        slopes, bends = (np.nan_to_num(each.full().T) for each in self._priors(points.T))
        return slopes, bends.clip(0)

    @cached_property
    def _priors(self) -> Any:
        x, named = symbols(self.names)
        hessian, gradient = ca.hessian(symbolic([self.description.objective], named), x)
        return ca.Function("priors", [x], [gradient, ca.diag(hessian)])

    def _judged(
        self, points: np.ndarray, means: list[np.ndarray]
    ) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
        """Each point's cost; and for each column its spread, and its rows' losses with their slopes."""
        costs = numeric(self.description.objective, dict(zip(self.names, points.T, strict=True)))
        spreads, losses = [], []
        with np.errstate(all="ignore"):
            for column, mean, (loss, data) in zip(self.fit.columns, means, self._losses, strict=True):
                stated = column.observation.sd
                spreads.append(sd := np.full(len(mean), stated) if stated else column.noise.spreads(mean))
                losses.append(evaluate(loss, {"mean": mean + 1j * IMAGINARY, "sd": sd[:, None], **data}, NUMPY))
                costs = costs + losses[-1].real.sum(axis=1) + column.observation.weight * column.noise.perfect(sd)
        return np.where(np.isfinite(costs), costs, np.inf), spreads, losses


class _Reader:
    """A series' expression in each of its rows, from the stepper's states."""

    def __init__(self, series: Series, predictor: Predictor) -> None:
        system, times = predictor.description.system, predictor.stepper.times
        clock = Run(times, 0 * times, {}, [])
        now, then = clock.index(series.times), clock.index(series.since)
        places = {name: (now, i) for i, name in enumerate(system.rates)}
        places |= {earlier(name): (then, i) for i, name in enumerate(system.rates)}
        inputs = {name: steps.at(series.times) for name, steps in system.inputs.items()}
        self._expr, self._names, self._rows = series.loss, predictor.names, np.zeros(len(now))
        self._known: Mapping[str, Any] = {**system.constants, **inputs, TIME: series.times, **series.data}
        self._places = {name: place for name, place in places.items() if name in series.loss.names}

    def __call__(self, states: np.ndarray, points: np.ndarray) -> np.ndarray:
        values = {name: states[:, :, rows, i] for name, (rows, i) in self._places.items()}
        values |= {name: points[..., i, None] for i, name in enumerate(self._names)}
        # The zeros give every row a value, even where the expression reads no state, and carry a failed run's nan.
        return np.asarray(numeric(self._expr, {**self._known, **values}) + self._rows + 0 * states[:, :, :1, 0])


SCATTER = 32
"""Points tried for each estimate."""
DESCENTS, FURTHER, STEPS = 4, 8, 40
"""The best points that are descended from, those that follow if the ends differ, and the steps allowed to each."""
ALIKE = 0.1
"""Costs this near are of one optimum, or of one ridge."""
SETTLED = 1e-6
"""Values are an optimum if a full step would add less than this to their log-likelihood."""


@dataclass(frozen=True)
class Guesses:
    """Distinct starting points, best first. If `settled`, the first is an optimum of the fit without its limits."""

    points: list[np.ndarray]
    settled: bool
    steps: int


def guesses(predictor: Predictor, seed: int) -> Guesses:
    log.info("Searching for a starting point")
    bounds = predictor.bounds
    declared = np.clip([predictor.description.system.constants[name] for name in predictor.names], *bounds)
    points = np.vstack([declared, _scatter(declared, bounds, seed)])
    costs = predictor.costs(points, ROUGH)
    chosen = np.append(0, 1 + np.argsort(costs[1:], kind="stable"))
    near = _approach(predictor, points[chosen])
    finalists = near.leaders[[0, int(near.costs.argmin())]]
    starts = near.values[finalists[:1] if finalists[0] == finalists[1] else finalists]
    found = descend_together(partial(predictor.expand, precision=FINE), starts, bounds, STEPS, gain=1e-10)
    # Between optima that are equally good, keep the one that the user's own guess leads to.
    best = found.leaders[0 if found.costs[0] <= found.costs.min() + 0.01 else -1]
    ends = [(near.costs[i], near.values[i]) for i in sorted(set(near.leaders))]
    others = sorted([*ends, *((costs[i], points[i]) for i in chosen[:2])], key=lambda pair: pair[0])
    worse = [values for cost, values in others if max(found.costs[best], near.costs.min()) + ALIKE < cost < np.inf]
    return Guesses([found.values[best], *worse[:2]], bool(found.left[best] < SETTLED), near.steps + found.steps)


def _approach(predictor: Predictor, points: np.ndarray) -> Descents:
    """From the first few points; and from more, unless those all end alike."""
    descend = partial(descend_together, partial(predictor.expand, precision=FAIR), bounds=predictor.bounds, steps=STEPS)
    first = descend(points[: (count := 1 + DESCENTS)], gain=1e-3)
    if first.costs[first.leaders].max() < first.costs.min() + ALIKE:
        return first
    more = descend(points[count : count + FURTHER], gain=1e-3, rival=first.costs.min())
    values, costs, left = (np.concatenate(pair) for pair in zip(first[:3], more[:3], strict=True))
    return Descents(values, costs, left, np.append(first.leaders, count + more.leaders), first.steps + more.steps)


def _scatter(declared: np.ndarray, bounds: np.ndarray, seed: int) -> np.ndarray:
    """Each value is near its declared one, or anywhere in its range, on an even or a logarithmic scale."""
    random = np.random.default_rng(seed)
    shape = (min(SCATTER * len(declared), 8 * SCATTER), len(declared))
    reach = 100 * np.where(declared != 0, np.abs(declared), 1)
    lower, upper = np.where(np.isfinite(bounds), bounds, [declared - reach, declared + reach])
    u = random.random(shape)
    kinds = [declared * 10 ** (2 * u - 1), lower + (upper - lower) * u, lower + (upper - lower) * 1e-5**u]
    return np.clip(np.choose(random.integers(3, size=shape), kinds), lower, upper)
