"""Laplace's approximation on scales that respect the bounds, tested and corrected by importance sampling."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit, logit, softmax

from epicontrol.inference.likelihood import Likelihood

TRIALS, ROUNDS = 2000, 3
HOPELESS, GOOD, FINE = 0.03, 0.15, 0.6
"""The shares of its draws that are effective when an approximation is given up, is used, and needs no recentring."""
TAILS = (4, 30)
"""The least and most degrees of freedom of the approximation. Its tails must outlast the posterior's."""


@dataclass(frozen=True)
class Logits:
    """The scale on which each estimate's `bounds` (2, estimates) lie at infinity. Points are columns."""

    bounds: np.ndarray

    def of(self, points: np.ndarray) -> np.ndarray:
        lower, upper = self.bounds[:, :, None]
        return np.asarray(logit(((points - lower) / (upper - lower)).clip(1e-300, 1 - 1e-16)))

    def points(self, logits: np.ndarray) -> np.ndarray:
        lower, upper = self.bounds[:, :, None]
        return np.asarray((lower + (upper - lower) * expit(logits)).clip(lower, upper))

    def log_slopes(self, logits: np.ndarray) -> np.ndarray:
        """log d(point)/d(logit), for each estimate."""
        return np.asarray(np.log(np.diff(self.bounds, axis=0).T) - np.logaddexp(0, logits) - np.logaddexp(0, -logits))


@dataclass(frozen=True)
class Approximation:
    """Student's t on the `scale`, with the scale matrix `root @ root.T`.

    `efficiency` is its share of effective draws, in the points and weights of its `trial`.
    """

    scale: Logits
    centre: np.ndarray
    root: np.ndarray
    degrees_of_freedom: float
    efficiency: float = 0.0
    trial: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def at_mode(cls, likelihood: Likelihood, covariance: np.ndarray) -> Self:
        """From the estimates' `covariance`. One that is on a bound is centred a little inside it."""
        scale, (lower, upper) = Logits(likelihood.bounds), likelihood.bounds
        margin = np.minimum(np.sqrt(covariance.diagonal()) / 2, (upper - lower) / 4)
        on_bound = np.minimum(likelihood.best - lower, upper - likelihood.best) < margin / 10
        centre = scale.of(
            np.where(on_bound, likelihood.best.clip(lower + margin, upper - margin), likelihood.best)[:, None]
        )
        root = covariance_root(covariance) / np.exp(scale.log_slopes(centre))
        return cls(scale, centre, root, float(np.clip(likelihood.cells - len(centre), *TAILS)))

    def draw(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Points, and the logarithm of their density but for a constant."""
        dof, size = self.degrees_of_freedom, len(self.centre)
        standard = random.standard_normal((size, count)) * np.sqrt(dof / random.chisquare(dof, count))
        logits = self.centre + self.root @ standard
        density = -(dof + size) / 2 * np.log1p(np.sum(standard**2, axis=0) / dof)
        return self.scale.points(logits), density - self.scale.log_slopes(logits).sum(axis=0)

    def weighted(
        self, likelihood: Likelihood, count: int, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Points, and their importance weights. Those are all 0 if no point is possible."""
        points, density = self.draw(count, random)
        costs = likelihood.costs(points)
        return points, softmax(-costs - density) if np.isfinite(costs).any() else np.zeros(count)

    def resampled(self, likelihood: Likelihood, count: int, random: np.random.Generator) -> np.ndarray:
        """Points of equal weight from the posterior itself, by systematic resampling. The trial's serve, if enough."""
        needed = int(count / self.efficiency)
        points, weights = (
            self.trial if self.trial and needed <= TRIALS else self.weighted(likelihood, max(needed, TRIALS), random)
        )
        chosen = np.searchsorted(weights.cumsum(), (random.random() + np.arange(count)) / count)
        return np.asarray(points[:, random.permutation(chosen.clip(max=len(weights) - 1))])


def tested(first: Approximation, likelihood: Likelihood, random: np.random.Generator) -> Approximation:
    """The best of `first` and of some that are moved to the weighted mean and covariance, with its efficiency."""
    found, own = [], first
    for _ in range(ROUNDS):
        points, weights = own.weighted(likelihood, TRIALS, random)
        efficiency = float(weights.sum() / (TRIALS * weights @ weights + 1e-300))
        found.append(replace(own, efficiency=efficiency, trial=(points, weights)))
        if not max(HOPELESS, 3 * len(points) / TRIALS) <= efficiency < FINE:
            break
        logits = own.scale.of(points)
        root = covariance_root(np.atleast_2d(np.cov(logits, aweights=weights)))
        own = Approximation(own.scale, logits @ weights[:, None], root, own.degrees_of_freedom)
    return max(found, key=lambda own: own.efficiency)


def covariance_root(covariance: np.ndarray) -> np.ndarray:
    """A matrix whose product with its transpose is `covariance`, whatever the units, and even if that is singular."""
    sds = np.sqrt(covariance.diagonal().clip(0))
    units = np.where(sds > 0, sds, 1)
    variances, axes = np.linalg.eigh(covariance / units / units[:, None])
    return np.asarray(sds[:, None] * axes * np.sqrt(variances.clip(0)))
