"""The distributions of observation noise. To add one, subclass `Noise` and enter it in `NOISES`."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

from epicontrol.language.expression.tree import Expr, Name, call

OBSERVED, LOG_OBSERVED, SCALE = "(observed)", "(log observed)", "(scale)"
EXACT = 1e-5
"""The smallest spread, relative to the data. Without it, data with no noise would have no optimum."""

_y, _log_y = Name(OBSERVED), Name(LOG_OBSERVED)


class Noise(ABC):
    """The noise in one column, whose n filled rows have the values `y`. `mean` is what the model gives for them.

    Each kind has one spread, `sd`.
    """

    counts = False
    """Whether what it draws is whole."""
    has_spread = True
    """False if the mean alone sets the scatter, so that `sd` is ignored."""
    refuses = ""
    """The observations that this noise cannot have produced, in words. If there are any, the mean must be above 0."""

    def __init__(self, y: np.ndarray) -> None:
        self.y = y
        self.floor = 1e-6 * float(min(y[y > 0], default=1.0))

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The row values that `loss` reads, by their names in it."""
        return {OBSERVED: self.y, LOG_OBSERVED: np.log(np.where(self.y > 0, self.y, 1))}

    def impossible(self) -> np.ndarray:
        """Which rows this noise cannot have produced."""
        return np.zeros(len(self.y), dtype=bool)

    @property
    def least_spread(self) -> float:
        """For a fit of varying rates. Straight between their knots, they match even exact data only to a thousandth."""
        return 1e-3 * self.has_spread

    @abstractmethod
    def loss(self, mean: Expr, sd: Expr | float) -> Expr:
        """A row's negative log-likelihood, less its value for a perfect fit: half its deviance.

        It is differentiated by complex steps too, so it may not use abs, min or max.
        """

    @abstractmethod
    def perfect(self, sd: Any) -> Any:
        """The negative log-likelihood of a perfect fit to every row, for one spread or for each of many."""

    @abstractmethod
    def spreads(self, means: np.ndarray) -> np.ndarray:
        """The maximum-likelihood `sd` for each row of `means` (k × n)."""

    def spread(self, mean: np.ndarray) -> float:
        return float(self.spreads(mean[None])[0])

    @abstractmethod
    def scatter(self, mean: np.ndarray, sd: np.ndarray | float) -> np.ndarray:
        """Each row's standard deviation."""

    @abstractmethod
    def draw(self, mean: np.ndarray, sd: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """What might be observed where the model gives `mean`."""

    def residuals(self, mean: np.ndarray, sd: float) -> np.ndarray:
        """How far each row is above `mean`, in standard deviations."""
        return np.asarray((self.y - mean) / self.scatter(mean, sd))

    def forgiving_loss(self, mean: Expr) -> Expr:
        """A loss on the logarithms, for a start that is far out. A row that is a fifth off costs about a half."""
        shift = max(1e6 * self.floor, 1e-3 * float(self.y.max())) - 2 * min(float(self.y.min()), 0)
        above = (mean + shift + call("sqrt", (mean + shift) ** 2 + (0.1 * shift) ** 2)) / 2
        return (call("log", above / (_y + shift)) / 0.2) ** 2 / 2

    def positive(self, mean: Expr) -> Expr:
        """`mean`, kept smoothly above zero so that it always has a logarithm."""
        return (mean + call("sqrt", mean**2 + 4 * self.floor**2)) / 2


class Normal(Noise):
    """Each row's standard deviation is `sd` times its `scale`."""

    def __init__(self, y: np.ndarray, scale: np.ndarray | None = None) -> None:
        super().__init__(y)
        self.scale = np.ones(len(y)) if scale is None else scale

    @property
    def columns(self) -> dict[str, np.ndarray]:
        return {OBSERVED: self.y, SCALE: self.scale}

    @property
    def least_spread(self) -> float:
        return 1e-3 * float(_rms(self.y / self.scale) or 1)

    def loss(self, mean: Expr, sd: Expr | float) -> Expr:
        return ((mean - _y) / (sd * Name(SCALE))) ** 2 / 2

    def perfect(self, sd: Any) -> Any:
        return len(self.y) * np.log(sd * np.sqrt(2 * np.pi)) + np.log(self.scale).sum()

    def spreads(self, means: np.ndarray) -> np.ndarray:
        return np.maximum(_rms((means - self.y) / self.scale), EXACT * (_rms(self.y / self.scale) or 1))

    def scatter(self, mean: np.ndarray, sd: np.ndarray | float) -> np.ndarray:
        return sd * self.scale

    def draw(self, mean: np.ndarray, sd: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return random.normal(mean, sd)


class Lognormal(Noise):
    """The logarithms are normal, so the model gives the median."""

    refuses = "values of 0 or less"

    def impossible(self) -> np.ndarray:
        return self.y <= 0

    def loss(self, mean: Expr, sd: Expr | float) -> Expr:
        return ((call("log", self.positive(mean)) - _log_y) / sd) ** 2 / 2

    def perfect(self, sd: Any) -> Any:
        return len(self.y) * np.log(sd * np.sqrt(2 * np.pi)) + np.log(self.y).sum()

    def spreads(self, means: np.ndarray) -> np.ndarray:
        return np.maximum(_rms(np.log(np.maximum(means, self.floor) / self.y)), EXACT)

    def scatter(self, mean: np.ndarray, sd: np.ndarray | float) -> np.ndarray:
        return sd * np.maximum(mean, self.floor)

    def draw(self, mean: np.ndarray, sd: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return mean * random.lognormal(0, sd.clip(max=20), mean.shape)

    def residuals(self, mean: np.ndarray, sd: float) -> np.ndarray:
        return np.asarray(np.log(self.y / np.maximum(mean, self.floor)) / sd)


class Poisson(Noise):
    counts, has_spread = True, False
    refuses = "negative counts"

    def impossible(self) -> np.ndarray:
        return self.y < 0

    def loss(self, mean: Expr, sd: Expr | float) -> Expr:
        return mean - _y - _y * (call("log", self.positive(mean)) - _log_y)

    def perfect(self, sd: Any) -> Any:
        return float((self.y - xlogy(self.y, self.y) + gammaln(self.y + 1)).sum())

    def spreads(self, means: np.ndarray) -> np.ndarray:
        return np.zeros(len(means))

    def scatter(self, mean: np.ndarray, sd: np.ndarray | float) -> np.ndarray:
        mean = np.maximum(mean, self.floor)
        return np.sqrt(mean + (sd * mean) ** 2)

    def draw(self, mean: np.ndarray, sd: np.ndarray, random: np.random.Generator) -> np.ndarray:
        size = np.maximum(sd, 1e-6) ** -2
        return random.poisson(random.gamma(size, mean.clip(0) / size).clip(max=1e18)).astype(float)


class NegativeBinomial(Poisson):
    """The variance is mean + (sd * mean)², so the size, often called k, is 1 / sd²."""

    has_spread = True

    def loss(self, mean: Expr, sd: Expr | float) -> Expr:
        k, mean = sd**-2, self.positive(mean)
        return (_y + k) * call("log", (mean + k) / (_y + k)) - _y * (call("log", mean) - _log_y)

    def perfect(self, sd: Any) -> Any:
        return self._negative_log_likelihood(self.y, np.asarray(sd))

    def spreads(self, means: np.ndarray) -> np.ndarray:
        """A grid search on log(sd), refined by successive parabolic interpolation."""
        means, grid = np.maximum(means, self.floor)[:, None], np.linspace(np.log(1e-3), np.log(30), 13)
        best, reach = grid[self._negative_log_likelihood(means, np.exp(grid)).argmin(axis=1)], (grid[1] - grid[0]) / 2
        for width in (reach, reach / 4, reach / 16, reach / 128):
            below, at, above = self._negative_log_likelihood(means, np.exp(best[:, None] + [-width, 0, width])).T
            move = width * (below - above) / (2 * np.maximum(below - 2 * at + above, 1e-12))
            best = np.clip(best + move.clip(-reach, reach), grid[0], grid[-1])
        return np.asarray(np.exp(best))

    def _negative_log_likelihood(self, mean: np.ndarray, sds: np.ndarray) -> np.ndarray:
        """Summed over the rows, which are the last axis of `mean`, for each of `sds`."""
        y, k = self.y, sds[..., None] ** -2
        ways = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
        return np.sum((k + y) * np.log1p(mean / k) - xlogy(y, mean) + y * np.log(k) - ways, axis=-1)


NOISES: dict[str, type[Noise]] = {
    "normal": Normal,
    "lognormal": Lognormal,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
}


def _rms(values: np.ndarray) -> Any:
    return np.sqrt((values**2).sum(axis=-1) / values.shape[-1])
