"""Where a fit starts: the declared values and a seeded scatter, the best of them improved by Gauss-Newton."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from epicontrol.model.expression.evaluate import numeric
from epicontrol.model.expression.tree import Name
from epicontrol.model.integrate import Integrator
from epicontrol.model.run import Run
from epicontrol.nlp.least_squares import descend
from epicontrol.problems.bound import BoundFit
from epicontrol.problems.description import Decisions

SCATTER = 32
"""Points tried for each estimate."""
DESCENTS = 4


@dataclass(frozen=True)
class Guess:
    values: np.ndarray
    spreads: dict[str, float]
    cost: float


class Predictor:
    """The model's values for the observed cells, as a function of a vector of estimates."""

    def __init__(self, fit: BoundFit) -> None:
        self.fit = fit
        self.description = description = fit.without_data
        self.names = list(description.constants)
        self.bounds = np.array(list(description.constants.values())).T
        self._integrator = Integrator(description.system, description.structure)
        self._times = fit.describe({column.name: 1.0 for column in fit.columns}).breaks()
        self._loss = lru_cache(len(fit.columns))(lambda i, sd: fit.columns[i].loss(Name("mean"), sd))

    def decisions(self, values: np.ndarray) -> Decisions:
        return Decisions(dict(zip(self.names, map(float, values), strict=True)))

    def run(self, values: np.ndarray) -> Run:
        return self._integrator.run(self._times, self.decisions(values).constants)

    def means(self, values: np.ndarray) -> list[np.ndarray]:
        run = self.run(values)
        return [column.mean(run) for column in self.fit.columns]

    def guess(self, values: np.ndarray) -> Guess:
        """`values` with the spreads that suit them best, and the negative log-posterior there."""
        fit, run = self.fit, self.run(values)
        if not run.finite or run.state(0).min() < 0:
            return Guess(values, {column.name: 1.0 for column in fit.columns}, np.inf)
        with np.errstate(all="ignore"):
            means = [column.mean(run) for column in fit.columns]
            spreads = {column.name: column.spread(mean) for column, mean in zip(fit.columns, means, strict=True)}
            cost = self._losses(means, spreads).sum() + run.of(self.description.objective)[-1] + fit.offset(spreads)
        return Guess(values, spreads, float(cost) if np.isfinite(cost) else np.inf)

    def residuals(self, values: np.ndarray, spreads: Mapping[str, float]) -> np.ndarray:
        """Deviance residuals, then one for each prior, taken as normal."""
        means = self.means(values)
        signs = np.sign(np.concatenate([mean - c.noise.y for c, mean in zip(self.fit.columns, means, strict=True)]))
        moments = {name: prior.moments for name, prior in self.fit.priors.items() if not prior.uniform}
        priors = [(values[self.names.index(name)] - mean) / sd for name, (mean, sd) in moments.items()]
        return np.append(signs * np.sqrt(2 * self._losses(means, spreads).clip(0)), priors)

    def _losses(self, means: list[np.ndarray], spreads: Mapping[str, float]) -> np.ndarray:
        pairs = enumerate(zip(self.fit.columns, means, strict=True))
        return np.concatenate(
            [numeric(self._loss(i, spreads[c.name]), {"mean": m, **c.noise.columns}) for i, (c, m) in pairs]
        )


def guesses(predictor: Predictor, seed: int) -> list[Guess]:
    """Distinct starting points, best first."""
    declared = np.clip(list(predictor.description.system.constants.values()), *predictor.bounds)
    first = predictor.guess(declared)
    scattered = sorted(map(predictor.guess, _scatter(declared, predictor.bounds, seed)), key=lambda g: g.cost)
    improved = [_improve(predictor, guess, rounds=1) for guess in (first, *scattered[:DESCENTS])]
    # Between optima that are equally good, keep the one that the user's own guess leads to.
    best = min(improved, key=lambda guess: guess.cost)
    best = _improve(predictor, improved[0] if improved[0].cost <= best.cost + 0.01 else best, rounds=20)
    others = sorted(
        (guess for guess in (*improved, first, scattered[0]) if best.cost + 0.1 < guess.cost < np.inf),
        key=lambda g: g.cost,
    )
    return [best, *others[:2]]


def _improve(predictor: Predictor, guess: Guess, rounds: int) -> Guess:
    """Alternate between the estimates and the spreads until that gains nothing."""
    for _ in range(rounds if np.isfinite(guess.cost) else 0):
        residuals = partial(predictor.residuals, spreads=guess.spreads)
        values = descend(residuals, guess.values, predictor.bounds, steps=40)
        before, guess = guess, min(guess, predictor.guess(values), key=lambda each: each.cost)
        if before.cost - guess.cost < 1e-7:
            break
    return guess


def _scatter(declared: np.ndarray, bounds: np.ndarray, seed: int) -> np.ndarray:
    """Each value is near its declared one, or anywhere in its range, on an even or a logarithmic scale."""
    random = np.random.default_rng(seed)
    shape = (min(SCATTER * len(declared), 8 * SCATTER), len(declared))
    reach = 100 * np.where(declared != 0, np.abs(declared), 1)
    lower, upper = np.where(np.isfinite(bounds), bounds, [declared - reach, declared + reach])
    u = random.random(shape)
    kinds = [declared * 10 ** (2 * u - 1), lower + (upper - lower) * u, lower + (upper - lower) * 1e-5**u]
    return np.clip(np.choose(random.integers(3, size=shape), kinds), lower, upper)
