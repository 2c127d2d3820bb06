"""The distributions of observation noise. To add one, subclass `Noise` and enter it in `NOISES`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import gammaln, xlogy

from epicontrol.language.expression.evaluate import numeric
from epicontrol.language.expression.tree import ZERO, Expr, Name, call

OBSERVED, LOG_OBSERVED, SCALE, WEIGHT = "(observed)", "(log observed)", "(scale)", "(weight)"
TRIALS, CENSORED = "(trials)", "(censored)"
EXACT = 1e-5
"""The smallest spread, relative to the data. Without it, data with no noise would have no optimum."""
MOST_CENSORED = 20
"""The highest count up to which the chances of a censored cell's values are summed."""

_y, _log_y = Name(OBSERVED), Name(LOG_OBSERVED)


@dataclass(frozen=True, eq=False)
class Noise(ABC):
    """The noise in one column, whose n filled rows have the values `y`. `mean` is what the model gives for them.

    Each kind has one spread, `sd`.

    Attributes:
        weights: How much each row counts, from 0 to 1: a row of weight w has 1 / w times the variance.
        half_widths: How far from `y` a censored count may be. Only `Counts` read it.
        scale: Multiplies `sd` in each row of `Normal` noise.
        trials: Out of how many each count of `Binomial` noise is.
    """

    y: np.ndarray
    weights: np.ndarray
    half_widths: np.ndarray
    scale: np.ndarray
    trials: np.ndarray

    counts = False
    """Whether what it draws is whole."""
    has_spread = True
    """False if the mean alone sets the scatter, so that `sd` is ignored."""
    refuses = ""
    """The observations that this noise cannot have produced, in words. If there are any, the mean must be above 0."""

    @classmethod
    def of(cls, y: np.ndarray, **rows: np.ndarray) -> Self:
        """With exact rows of equal weight, unless `rows` says otherwise."""
        usual = {"weights": 1.0, "half_widths": 0.0, "scale": 1.0, "trials": np.inf}
        return cls(y, **{name: np.full(len(y), value) for name, value in usual.items()} | rows)

    def only(self, rows: np.ndarray) -> Self:
        return replace(self, **{each.name: getattr(self, each.name)[rows] for each in fields(self)})

    def overdispersed(self) -> "NegativeBinomial":
        """The noise for the same rows, where they vary more than this kind allows."""
        return NegativeBinomial(*(getattr(self, each.name) for each in fields(self)))

    @cached_property
    def floor(self) -> float:
        return 1e-6 * float(self.y[self.y > 0].min() if (self.y > 0).any() else 1)

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The row values that `loss` reads, by their names in it."""
        return {OBSERVED: self.y, LOG_OBSERVED: np.log(np.where(self.y > 0, self.y, 1)), WEIGHT: self.weights}

    def impossible(self) -> np.ndarray:
        """Which rows this noise cannot have produced."""
        return np.zeros(len(self.y), dtype=bool)

    @property
    def least_spread(self) -> float:
        """For a fit of varying rates. Straight between their knots, they match even exact data only to a thousandth."""
        return 1e-3 * self.has_spread

    def loss(self, mean: Expr, sd: Expr | float) -> Expr:
        """A row's negative log-likelihood, less its value for a perfect fit: half its deviance."""
        return self._weighted(self._loss(mean, sd))

    @abstractmethod
    def _loss(self, mean: Expr, sd: Expr | float) -> Expr:
        """At full weight. It is differentiated by complex steps too, so it may not use abs, min or max."""

    @abstractmethod
    def perfect(self, sd: Any) -> Any:
        """The negative log-likelihood of a perfect fit to every row, for one spread or for each of many."""

    @abstractmethod
    def spreads(self, means: np.ndarray) -> np.ndarray:
        """The maximum-likelihood `sd` for each row of `means` (k × n)."""

    def spread(self, mean: np.ndarray) -> float:
        return float(self.spreads(mean[None])[0])

    def scatter(self, mean: np.ndarray, sd: np.ndarray | float) -> np.ndarray:
        """Each row's standard deviation."""
        return np.asarray(self._scatter(mean, sd) / np.sqrt(self.weights))

    @abstractmethod
    def _scatter(self, mean: np.ndarray, sd: np.ndarray | float) -> np.ndarray:
        """At full weight."""

    @abstractmethod
    def draw(self, mean: np.ndarray, sd: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """What might be observed in later rows, where the model gives `mean`."""

    def residuals(self, mean: np.ndarray, sd: float) -> np.ndarray:
        """How far each row is above `mean`, in standard deviations."""
        return np.asarray((self.y - mean) / self.scatter(mean, sd))

    def forgiving_loss(self, mean: Expr) -> Expr:
        """A loss on the logarithms, for a start that is far out. A row that is a fifth off costs about a half."""
        shift = max(1e6 * self.floor, 1e-3 * float(self.y.max())) - 2 * min(float(self.y.min()), 0)
        above = (mean + shift + call("sqrt", (mean + shift) ** 2 + (0.1 * shift) ** 2)) / 2
        return self._weighted((call("log", above / (_y + shift)) / 0.2) ** 2 / 2)

    def positive(self, mean: Expr) -> Expr:
        """`mean`, kept smoothly above zero so that it always has a logarithm."""
        return (mean + call("sqrt", mean**2 + 4 * self.floor**2)) / 2

    def _weighted(self, loss: Expr) -> Expr:
        return Name(WEIGHT) * loss if (self.weights < 1).any() else loss


class Normal(Noise):
    """Each row's standard deviation is `sd` times its `scale`."""

    @property
    def columns(self) -> dict[str, np.ndarray]:
        return {OBSERVED: self.y, SCALE: self.scale, WEIGHT: self.weights}

    @property
    def least_spread(self) -> float:
        return 1e-3 * float(_rms(self.y / self.scale) or 1)

    def _loss(self, mean: Expr, sd: Expr | float) -> Expr:
        return ((mean - _y) / (sd * Name(SCALE))) ** 2 / 2

    def perfect(self, sd: Any) -> Any:
        return len(self.y) * np.log(sd * np.sqrt(2 * np.pi)) + np.log(self.scatter(self.y, 1)).sum()

    def spreads(self, means: np.ndarray) -> np.ndarray:
        return np.maximum(_rms((means - self.y) / self.scatter(self.y, 1)), EXACT * (_rms(self.y / self.scale) or 1))

    def _scatter(self, mean: np.ndarray, sd: np.ndarray | float) -> np.ndarray:
        return sd * self.scale

    def draw(self, mean: np.ndarray, sd: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return random.normal(mean, sd)


class Lognormal(Noise):
    """The logarithms are normal, so the model gives the median."""

    refuses = "values of 0 or less"

    def impossible(self) -> np.ndarray:
        return self.y <= 0

    def _loss(self, mean: Expr, sd: Expr | float) -> Expr:
        return ((call("log", self.positive(mean)) - _log_y) / sd) ** 2 / 2

    def perfect(self, sd: Any) -> Any:
        return len(self.y) * np.log(sd * np.sqrt(2 * np.pi)) + np.log(self.scatter(self.y, 1)).sum()

    def spreads(self, means: np.ndarray) -> np.ndarray:
        return np.maximum(_rms(self.residuals(means, 1)), EXACT)

    def _scatter(self, mean: np.ndarray, sd: np.ndarray | float) -> np.ndarray:
        return sd * np.maximum(mean, self.floor)

    def draw(self, mean: np.ndarray, sd: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return mean * random.lognormal(0, sd.clip(max=20), mean.shape)

    def residuals(self, mean: np.ndarray, sd: float) -> np.ndarray:
        return np.asarray(np.log(self.y / np.maximum(mean, self.floor)) * np.sqrt(self.weights) / sd)


class Counts(Noise):
    """Noise in whole numbers. The likelihood of a censored row, such as "<5", is the chance of its whole range."""

    counts, has_spread = True, False
    refuses = "negative counts"

    def impossible(self) -> np.ndarray:
        return self.y < 0

    @cached_property
    def censored(self) -> np.ndarray:
        return self.half_widths > 0

    @cached_property
    def _ranges(self) -> dict[str, np.ndarray]:
        """For each count from 0 up, 1 in each censored row that may have it. Other rows are given the count 0."""
        middles, widths = self.y * self.censored, self.half_widths
        counts = range(int((middles + widths).max()) + 1) if self.censored.any() else ()
        return {f"(may be {count})": 1.0 * (np.abs(count - middles) <= widths) for count in counts}

    @property
    def columns(self) -> dict[str, np.ndarray]:
        return {**super().columns, **self._ranges, CENSORED: 1.0 * self.censored}

    def _loss(self, mean: Expr, sd: Expr | float) -> Expr:
        exact = self._half_deviance(mean, sd)
        return (1 - Name(CENSORED)) * exact + Name(CENSORED) * self._range_loss(mean, sd) if self._ranges else exact

    def _range_loss(self, mean: Expr, sd: Expr | float) -> Expr:
        """The negative logarithm of the chance of a row's range, summed by Horner's rule."""
        mean, total = self.positive(mean), ZERO + 0
        for count, name in reversed(list(enumerate(self._ranges))):
            total = Name(name) + self._next_over(count, mean, sd) * total
        return self._loss_of_zero(mean, sd) - call("log", total)

    @abstractmethod
    def _half_deviance(self, mean: Expr, sd: Expr | float) -> Expr:
        """The loss of an exact count."""

    @abstractmethod
    def _loss_of_zero(self, mean: Expr, sd: Expr | float) -> Expr:
        """The negative logarithm of the chance of a count of 0."""

    @abstractmethod
    def _next_over(self, count: int, mean: Expr, sd: Expr | float) -> Expr:
        """The chance of `count` + 1, over that of `count`."""

    @abstractmethod
    def _variance(self, mean: np.ndarray, sd: np.ndarray | float) -> np.ndarray:
        """That of an exact count."""

    def spreads(self, means: np.ndarray) -> np.ndarray:
        return np.zeros(len(means))

    def _scatter(self, mean: np.ndarray, sd: np.ndarray | float) -> np.ndarray:
        return np.asarray(np.sqrt(self._variance(np.maximum(mean, self.floor), sd) / self._completed(mean, sd)[1]))

    def residuals(self, mean: np.ndarray, sd: float) -> np.ndarray:
        expected, information = self._completed(mean, sd)
        return np.asarray((expected - mean) / information / self.scatter(mean, sd))

    def _completed(self, mean: np.ndarray, sd: np.ndarray | float) -> tuple[np.ndarray, np.ndarray | float]:
        """Each row's expected count, given its range; and its information, as a share of an exact count's."""
        if not self._ranges:
            return self.y, 1.0
        values = {"mean": (mean := np.clip(mean, self.floor, 1e12)), "sd": sd, **self.columns}
        chance, sums = np.ones(mean.shape), np.zeros((3, *mean.shape))
        for count, allowed in enumerate(self._ranges.values()):
            sums += np.multiply.outer([1, count, count**2], allowed * chance)
            chance = chance * numeric(self._next_over(count, Name("mean"), Name("sd")), values)
        first, second = sums[1:] / sums[0].clip(1e-300)
        information = 1 - (second - first**2) / self._variance(mean, sd)
        return np.where(self.censored, first, self.y), information.clip(0.05, 1)

    def _sum_of_exact(self, losses: np.ndarray) -> Any:
        return losses @ (self.weights * ~self.censored)


class Poisson(Counts):
    def _half_deviance(self, mean: Expr, sd: Expr | float) -> Expr:
        return mean - _y - _y * (call("log", self.positive(mean)) - _log_y)

    def _loss_of_zero(self, mean: Expr, sd: Expr | float) -> Expr:
        return mean

    def _next_over(self, count: int, mean: Expr, sd: Expr | float) -> Expr:
        return mean / (count + 1)

    def perfect(self, sd: Any) -> Any:
        return float(self._sum_of_exact(self.y - xlogy(self.y, self.y) + gammaln(self.y + 1)))

    def _variance(self, mean: np.ndarray, sd: np.ndarray | float) -> np.ndarray:
        return mean + (sd * mean) ** 2

    def draw(self, mean: np.ndarray, sd: np.ndarray, random: np.random.Generator) -> np.ndarray:
        size = np.maximum(sd, 1e-6) ** -2
        return random.poisson(random.gamma(size, mean.clip(0) / size).clip(max=1e18)).astype(float)


class NegativeBinomial(Poisson):
    """The variance is mean + (sd * mean)², so the size, often called k, is 1 / sd²."""

    has_spread = True

    def _half_deviance(self, mean: Expr, sd: Expr | float) -> Expr:
        k, mean = sd**-2, self.positive(mean)
        return (_y + k) * call("log", (mean + k) / (_y + k)) - _y * (call("log", mean) - _log_y)

    def _loss_of_zero(self, mean: Expr, sd: Expr | float) -> Expr:
        return sd**-2 * call("log", 1 + mean * sd**2)

    def _next_over(self, count: int, mean: Expr, sd: Expr | float) -> Expr:
        return (count + sd**-2) / (count + 1) * (mean / (mean + sd**-2))

    def perfect(self, sd: Any) -> Any:
        return self._exact_losses(self.y, np.asarray(sd))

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
        found = self._exact_losses(mean, sds)
        if self._ranges:
            values = {name: own[..., self.censored] for name, own in {"mean": mean, **self._ranges}.items()}
            losses = numeric(self._range_loss(Name("mean"), Name("sd")), {**values, "sd": sds[..., None]})
            found = found + losses @ self.weights[self.censored]
        return found

    def _exact_losses(self, mean: np.ndarray, sds: np.ndarray) -> np.ndarray:
        """The same, over the rows that are not censored."""
        y, k = self.y, sds[..., None] ** -2
        ways = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
        return np.asarray(self._sum_of_exact((k + y) * np.log1p(mean / k) - xlogy(y, mean) + y * np.log(k) - ways))


class Binomial(Counts):
    """Each count is of so many `trials`, and the mean is their number times the chance of each."""

    refuses = "counts below 0 or above the trials"

    def impossible(self) -> np.ndarray:
        return (self.y < 0) | (self.y - self.half_widths > self.trials)

    @property
    def columns(self) -> dict[str, np.ndarray]:
        failures = (self.trials - self.y).clip(0)
        return {**super().columns, TRIALS: self.trials, "(log failures)": np.log(np.where(failures > 0, failures, 1))}

    def _half_deviance(self, mean: Expr, sd: Expr | float) -> Expr:
        # As two Poisson counts, of successes and of failures. So the loss goes on rising past a chance of 1.
        failures, expected = Name(TRIALS) - _y, self.positive(Name(TRIALS) - mean)
        mean = self.positive(mean)
        ratios = _y * (call("log", mean) - _log_y) + failures * (call("log", expected) - Name("(log failures)"))
        return mean + expected - Name(TRIALS) - ratios

    def _loss_of_zero(self, mean: Expr, sd: Expr | float) -> Expr:
        return -Name(TRIALS) * call("log", self.positive(Name(TRIALS) - mean) / Name(TRIALS))

    def _next_over(self, count: int, mean: Expr, sd: Expr | float) -> Expr:
        return (Name(TRIALS) - count) / (count + 1) * (mean / self.positive(Name(TRIALS) - mean))

    def perfect(self, sd: Any) -> Any:
        n, y, rest = self.trials, self.y, (self.trials - self.y).clip(0)
        ways = gammaln(n + 1) - gammaln(y + 1) - gammaln(rest + 1)
        return float(self._sum_of_exact(-ways - xlogy(y, y / n) - xlogy(rest, rest / n)))

    def _variance(self, mean: np.ndarray, sd: np.ndarray | float) -> np.ndarray:
        return np.asarray(mean * np.maximum(self.trials - mean, self.floor) / self.trials)

    def draw(self, mean: np.ndarray, sd: np.ndarray, random: np.random.Generator) -> np.ndarray:
        trials = usual_trials(self.trials)
        return np.asarray(random.binomial(round(trials), (mean / trials).clip(0, 1)), dtype=float)


NOISES: dict[str, type[Noise]] = {
    "normal": Normal,
    "lognormal": Lognormal,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "binomial": Binomial,
}


def usual_trials(trials: np.ndarray) -> float:
    """Those that a forecast assumes in each row: the median of the last seven."""
    return float(np.median(trials[-7:]))


def _rms(values: np.ndarray) -> Any:
    return np.sqrt((values**2).sum(axis=-1) / values.shape[-1])
