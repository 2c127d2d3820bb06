"""What a fit does not know, as a distribution to draw from. `laplace` and `mcmc` are the two kinds."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import chdtri, stdtrit

from epicontrol.problems.bound import BoundFit
from epicontrol.problems.description import Span
from epicontrol.simulation.cases import Cases

LEAST_DEGREES_OF_FREEDOM = 3
"""Of a draw from Student's t. With fewer, the tails would be absurd."""
REDRAWS = 10
LEAN = "(lean)"
"""A standard normal draw: how far a case leans from the method's own answer, towards that of a plain random walk."""


def sd_of(column: str) -> str:
    """The name under which a draw holds the spread of a column's noise."""
    return f"sd({column})"


def drift_of(name: str) -> str:
    """The name under which a draw holds the standard deviation of a random walk over one unit of time."""
    return f"drift({name})"


class Variates:
    """An even `count` of standard draws, in antithetic pairs, which keeps their median at the centre."""

    def __init__(self, count: int, seed: int | np.random.Generator) -> None:
        self.count, self.random = count, np.random.default_rng(seed)

    def normal(self, rows: int) -> np.ndarray:
        """Fresh ones, `rows` by `count`."""
        half = self.random.standard_normal((rows, self.count // 2))
        return np.hstack([half, -half])

    @cached_property
    def ranks(self) -> np.ndarray:
        """Each draw's uniform rank. All its variances share that, so they are large or small together."""
        return np.tile(self.random.random(self.count // 2), 2)

    def student(self, degrees_of_freedom: float) -> np.ndarray:
        """The factors that turn normal draws into Student's t, for a variance that is itself an estimate."""
        dof = max(degrees_of_freedom, LEAST_DEGREES_OF_FREEDOM)
        return np.asarray(np.sqrt(dof / chdtri(dof, self.ranks)) if dof < np.inf else np.ones(self.count))


@dataclass(frozen=True)
class Gaussian:
    """A multivariate normal distribution, or with finite `degrees_of_freedom` Student's t, cut at some `bounds`.

    `root` has a row for each name in `centre`, and `root @ root.T` is the covariance.
    """

    centre: Mapping[str, float]
    root: np.ndarray
    bounds: Mapping[str, Span]
    degrees_of_freedom: float = np.inf

    @property
    def half_widths(self) -> np.ndarray:
        """Of each name's 95% interval, before it is cut at the bounds."""
        return np.asarray(stdtrit(self.degrees_of_freedom, 0.975) * np.linalg.norm(self.root, axis=1))

    def intervals(self) -> dict[str, Span]:
        """Wald's 95% interval for each name that has bounds."""
        reach = dict(zip(self.centre, self.half_widths.tolist(), strict=True))
        return {
            name: (float(max(self.centre[name] - reach[name], low)), float(min(self.centre[name] + reach[name], high)))
            for name, (low, high) in self.bounds.items()
        }

    def with_deviations(self, sds: Mapping[str, float]) -> Self:
        """With these names' standard deviations replaced, and the same correlations."""
        own = dict(zip(self.centre, np.linalg.norm(self.root, axis=1), strict=True))
        factors = np.array([sds[name] / own[name] if name in sds else 1 for name in own])
        return replace(self, root=self.root * factors[:, None])

    def errors(self, variates: Variates, shifts: np.ndarray) -> dict[str, np.ndarray]:
        """Each draw's distance from the centre, plus its column of `shifts`. One outside the bounds is drawn again."""
        widening, inside = variates.student(self.degrees_of_freedom), np.zeros(variates.count, dtype=bool)
        errors = dict(zip(self.centre, drawn := np.empty((len(self.centre), variates.count)), strict=True))
        for _ in range(REDRAWS):
            fresh = self.root @ (widening * variates.normal(self.root.shape[1])) + shifts
            drawn[:, ~inside] = fresh[:, ~inside]
            moved = {name: self.centre[name] + errors[name] for name in self.bounds}
            inside[:] = np.all([own.clip(*self.bounds[name]) == own for name, own in moved.items()], axis=0)
            if inside.all():
                break
        return errors


@dataclass(frozen=True)
class Variance:
    """An estimate of a variance, as its root `sd`."""

    sd: float
    degrees_of_freedom: float


@dataclass(frozen=True)
class Posterior(ABC):
    """The joint distribution of a fit's constants, and of its rates and states at one time.

    `centre` is the method's own answer for each. `noises` belong to the columns of `bound`, whose kind of noise may be
    wider than the fit's. `drifts` are the random walks of the rates, or of constants that the rows show to move.
    """

    bound: BoundFit
    centre: Mapping[str, float]
    noises: Mapping[str, Variance]
    drifts: Mapping[str, Variance]

    def draw(self, count: int, seed: int | np.random.Generator) -> Cases:
        """An even `count` of equally likely cases: each name in `centre`, `sd_of` and `drift_of` each, and `LEAN`."""
        variates = Variates(count, seed)
        variances = {sd_of(name): own for name, own in self.noises.items()}
        variances |= {drift_of(name): own for name, own in self.drifts.items()}
        given = {name: own.sd * variates.student(own.degrees_of_freedom) for name, own in variances.items()}
        given[LEAN] = variates.normal(1)[0]
        given |= self._estimates(variates, given[LEAN])
        return Cases(points=np.empty((count, 0)), weights=np.full(count, 1 / count), given=given)

    @abstractmethod
    def _estimates(self, variates: Variates, leans: np.ndarray) -> dict[str, np.ndarray]:
        """Each draw's value of each name in `centre`."""
