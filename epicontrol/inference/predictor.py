"""A fit of constants as a function of its estimates."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from epicontrol.language.clock import locate, subdivide
from epicontrol.language.expression.evaluate import evaluate, numeric, symbolic, symbols
from epicontrol.language.expression.tree import NUMPY, TIME, ZERO, Name
from epicontrol.model.structure import Structure
from epicontrol.model.system import System
from epicontrol.nlp.searches import Expansion
from epicontrol.problems.bound import BoundFit
from epicontrol.problems.description import Decisions, Series, bounds_of
from epicontrol.simulation.integrator import RELATIVE_ERROR, Integrator, euler_grid
from epicontrol.simulation.rollout import Rollout
from epicontrol.simulation.run import Run
from epicontrol.simulation.schemes import Rates, RungeKutta

FEWEST, FEWEST_IN_TIME = 12, 200
"""Steps in a run. A rate written in t may hide a short pulse, which long steps would miss."""
ERROR = "(error)"


class Precision(NamedTuple):
    """`error` bounds the sum of the steps' estimated errors, which is many times the run's true error.

    A run that needs over `most` steps is left to the adaptive integrator, at its own `relative` error. If that
    is None, the run is given up.
    """

    error: float
    most: int
    relative: float | None = RELATIVE_ERROR


ROUGH, FAIR, FINE = Precision(0.3, 500, 1e-4), Precision(2e-2, 3000), Precision(3e-5, 8000)
"""To rank guesses, to descend from them, and for an answer."""


@dataclass(frozen=True)
class _RungeKuttaWithError:
    """RK4 that adds its relative error to the last state, by the embedded third-order rule that reads the step's end.

    A state that is still empty is measured against the sum of the `infected` states that fill it, plus `floor`.
    """

    infected: tuple[int, ...]
    floor: float

    def step(self, rates: Rates, first: Any) -> Any:
        _, changes, later = (scheme := RungeKutta(1)).stages(rates, first)
        sizes = ca.fabs(later)
        floor = ca.sum1(sizes[list(self.infected), 0]) + self.floor
        error = scheme.weights[-1] * ca.sum1(ca.fabs(changes[-1] - rates(later, 1.0)) / (sizes + floor))
        return ca.vertcat(later[:-1], later[-1] + error)


class RefinedRollout:
    """Rollouts whose steps are halved until they are precise enough. They give the states at `times`.

    Those times include every jump. The constants called `names` differ between runs.
    """

    def __init__(self, system: System, structure: Structure, times: np.ndarray, names: Sequence[str]) -> None:
        self.system, self.times, self._names = system, times, names
        self._adaptive = cache(partial(Integrator, system, structure))
        if system.euler:
            self._nodes, scheme = euler_grid(system.euler, times[0], times[-1]), None
        else:
            fewest = FEWEST_IN_TIME if any(TIME in rate.names for rate in system.rates.values()) else FEWEST
            self._nodes = subdivide(times, np.ceil(np.diff(times) / np.ptp(times) * fewest - 1e-6).clip(1))
            infected = tuple(i for i, name in enumerate(system.rates) if name in structure.multiplying)
            scheme = _RungeKuttaWithError(infected, 1e-280 if infected else 1e-6 * structure.population)
        nodes, extended = self._nodes, replace(system, rates={**system.rates, ERROR: ZERO})
        self._rows = locate(nodes, times)
        self._halved = cache(lambda level: Rollout(extended, subdivide(nodes, 2**level), names, scheme))

    def states(self, constants: np.ndarray, precision: Precision) -> tuple[np.ndarray, list[np.ndarray | None]]:
        """The states (groups, runs, times, states) for these `constants` (groups, runs, names); and each group's nodes.

        A group's runs take the same steps, so finite differences between them are smooth. A group that is too stiff
        for that goes to the adaptive integrator, and has None for its nodes.
        """
        system, size = self.system, len(self.system.rates)
        known = {name: steps.at(system.start) for name, steps in system.inputs.items()} | dict(system.constants)
        known |= dict(zip(self._names, np.moveaxis(constants, -1, 0), strict=True))
        starts = np.zeros((*constants.shape[:2], size + 1))
        for i, name in enumerate(system.rates):
            starts[..., i] = numeric(system.initial[name], known)
        found, nodes = np.empty((*constants.shape[:2], len(self.times), size)), list[np.ndarray | None]()
        for own, firsts, values in zip(found, starts, constants, strict=True):
            if not (refined := self._fine_enough(firsts[0], values[0], precision)):
                own[:] = [self._adapting(*run, precision) for run in zip(firsts[:, :size], values, strict=True)]
                nodes.append(None)
                continue
            level, run = refined
            rollout, rows = self._halved(level), self._rows * 2**level
            for k in range(len(own)):
                own[k] = (rollout.run(firsts[k], values[k]) if k else run)[rows, :size]
            nodes.append(rollout.nodes)
        return found, nodes

    def _fine_enough(
        self, start: np.ndarray, constants: np.ndarray, precision: Precision
    ) -> tuple[int, np.ndarray] | None:
        """How often the steps must be halved, and the run that they give; None if that takes too many."""
        level, finest = 0, max(0, int(math.log2(precision.most / len(self._nodes))))
        while True:
            run = self._halved(level).run(start, constants)
            if (error := float(run[-1, -1])) <= precision.error:
                return level, run
            if level == finest:
                return None
            wanted = math.ceil(math.log(error / precision.error, 8)) if error < 1 else 2
            level = min(level + wanted, finest)

    def _adapting(self, state: np.ndarray, constants: np.ndarray, precision: Precision) -> np.ndarray:
        if precision.relative is None:
            return np.full((len(self.times), len(state)), np.nan)
        integrator = self._adaptive(precision.relative)
        run = integrator.run(self.times, dict(zip(self._names, constants, strict=True)), state=state)
        return np.transpose([run[name] for name in run.states])[run.index(self.times)]


MOST_NUMBERS = 5_000_000
"""Points are taken in batches whose runs hold about this many."""
COSTLY = 500_000
"""In estimates times the operations in the rates."""
IMAGINARY = 1e-30
"""The step of complex-step differentiation, which gives a loss's derivative free of rounding."""


@dataclass(frozen=True)
class Guess:
    """Estimates, with the spreads that suit them best, and the negative log-posterior there."""

    values: np.ndarray
    spreads: dict[str, float]
    cost: float


class Predictor:
    """The model's means and the negative log-posterior, at many points at once. `points` is (points, estimates)."""

    def __init__(self, fit: BoundFit) -> None:
        self.fit = fit
        self.description = description = fit.without_data
        self.names = list(description.constants)
        self.bounds = np.array(list(bounds_of(description.constants).values())).T
        times = fit.describe({column.name: 1.0 for column in fit.columns}).breaks()
        self.rollout = RefinedRollout(description.system, description.structure, times, self.names)
        self._at_once = max(1, MOST_NUMBERS // (len(times) * len(description.system.rates)))
        self.costly = len(self.names) * description.system.operations > COSTLY
        """If so, slopes are taken on longer steps than the means, and the search has few starts."""
        self._readers = [_Reader(column.readings, self) for column in fit.columns]
        self._losses = [(column.loss(Name("mean"), Name("sd")), column.noise.columns) for column in fit.columns]

    def decisions(self, values: np.ndarray) -> Decisions:
        return Decisions(dict(zip(self.names, map(float, values), strict=True)))

    def means(self, points: np.ndarray, precision: Precision = FINE) -> list[np.ndarray]:
        """Each column's means (groups, runs, filled rows), for `points` (groups, runs, estimates).

        They are nan where a run fails or starts below zero.
        """
        states = self.rollout.states(points, precision)[0]
        states[~np.isfinite(states.sum(axis=(2, 3))) | (states[:, :, 0].min(axis=2) < 0)] = np.nan
        return [read(states, points) for read in self._readers]

    def around(self, points: np.ndarray, precision: Precision = FINE) -> list[np.ndarray]:
        """The `means`, where each group's runs lie close to its first. Their differences may be less precise."""
        if not self.costly:
            return self.means(points, precision)
        rough = self.means(points, precision._replace(error=min(1000 * precision.error, ROUGH.error)))
        return [
            own + (first - own[:, :1]) for own, first in zip(rough, self.means(points[:, :1], precision), strict=True)
        ]

    def costs(self, points: np.ndarray, precision: Precision) -> np.ndarray:
        if len(points) > (most := self._at_once):
            return np.append(self.costs(points[:most], precision), self.costs(points[most:], precision))
        return self._losses_at(points, [mean[:, 0] for mean in self.means(points[:, None], precision)])[0]

    def guess(self, values: np.ndarray, run: Run | None = None) -> Guess:
        """The cost and the best spreads at `values`. Give their `run` if it is known already."""
        columns = self.fit.columns
        means = [c.mean(run)[None] for c in columns] if run else [own[0] for own in self.means(values[None, None])]
        costs, spreads, _ = self._losses_at(values[None], means)
        found = {c.name: float(sd[0]) if costs[0] < np.inf else 1.0 for c, sd in zip(columns, spreads, strict=True)}
        return Guess(values, found, float(costs[0]))

    def expand(self, points: np.ndarray, nudges: np.ndarray, precision: Precision) -> Expansion:
        """Each point's cost, gradient and Gauss-Newton Hessian of the deviance residuals.

        The means are differentiated by forward differences, with the steps `nudges` (points, estimates).
        """
        count, size = points.shape
        if count > (most := max(1, self._at_once // (size + 1))):
            parts = [self.expand(points[i : i + most], nudges[i : i + most], precision) for i in range(0, count, most)]
            costs, gradients, curvatures = map(np.concatenate, zip(*parts, strict=True))
            return costs, gradients, curvatures
        means = self.around(points[:, None] + nudges[:, None] * np.eye(size + 1, size, -1), precision)
        costs, spreads, losses = self._losses_at(points, [mean[:, 0] for mean in means])
        gradients, curvatures = np.zeros((count, size)), np.zeros((count, size, size))
        for column, mean, sd, loss in zip(self.fit.columns, means, spreads, losses, strict=True):
            jacobian, by_mean = (mean[:, 1:] - mean[:, :1]) / nudges[..., None], loss.imag / IMAGINARY
            expected = column.observation.weight / column.noise.scatter(mean[:, 0], sd[:, None]) ** 2
            weights = np.where(loss.real > 1e-6, by_mean**2 / (2 * loss.real), expected)
            gradients += (jacobian @ by_mean[..., None])[..., 0]
            curvatures += (jacobian * weights[:, None]) @ jacobian.transpose(0, 2, 1)
        if self.fit.priors:
            gradient, diagonal = self.prior_derivatives(points)
            gradients, curvatures = gradients + gradient, curvatures + diagonal[..., None] * np.eye(size)
        return costs, gradients, curvatures

    def prior_derivatives(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The priors' gradient, and their Hessian's diagonal where that is positive. Both are (points, estimates)."""
        if not self.fit.priors:
            return np.zeros(points.shape), np.zeros(points.shape)
        gradient, diagonal = (np.nan_to_num(each.full().T) for each in self._priors(points.T))
        return gradient, diagonal.clip(0)

    @cached_property
    def _priors(self) -> Any:
        x, named = symbols(self.names)
        hessian, gradient = ca.hessian(symbolic([self.description.objective], named), x)
        return ca.Function("priors", [x], [gradient, ca.diag(hessian)])

    def _losses_at(
        self, points: np.ndarray, means: list[np.ndarray]
    ) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
        """Each point's cost; and for each column its spread, and its rows' complex losses (points, rows)."""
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
    """A series' expression in each of its rows, from a `RefinedRollout`'s states."""

    def __init__(self, series: Series, predictor: Predictor) -> None:
        system, times = predictor.description.system, predictor.rollout.times
        clock = Run(times, 0 * times, {}, [])
        numbers = {name: i for i, name in enumerate(system.rates)}
        inputs = {name: steps.at(series.times) for name, steps in system.inputs.items()}
        self._expr, self._names, self._rows = series.loss, predictor.names, np.zeros(len(series.times))
        self._known: Mapping[str, Any] = {**system.constants, **inputs, TIME: series.times, **series.data}
        self._places = {key: (clock.index(at), numbers[name]) for key, (name, at) in series.reads(numbers).items()}

    def __call__(self, states: np.ndarray, points: np.ndarray) -> np.ndarray:
        values = {name: states[:, :, rows, i] for name, (rows, i) in self._places.items()}
        values |= {name: points[..., i, None] for i, name in enumerate(self._names)}
        # The zeros give every row a value, even where the expression reads no state, and carry a failed run's nan.
        return np.asarray(numeric(self._expr, {**self._known, **values}) + self._rows + 0 * states[:, :, :1, 0])
