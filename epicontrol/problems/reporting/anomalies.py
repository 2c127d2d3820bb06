"""Rows that say more about the reporting than about the epidemic: holidays, backlogs, and an unfinished end.

Each row is set against a robust line, by Theil and Sen's method, through the logarithms of the rows around it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

FEWEST_ROWS, MOST_UNFINISHED = 8, 3
LEAST_SPREAD = 0.05
USUAL = 3
"""Past so many standard deviations, a row's weight falls as the normal density does."""
DAILY, OTHER = np.log(1.2), np.log(2.5)
"""The least departure of an anomaly. Between weeks or months, an epidemic can itself turn sharply."""
FAR_TOO_LOW, CLEARLY = 0.4, 4
"""An unfinished row is below this share of both the trend and the row before, by so many standard deviations."""


@dataclass(frozen=True)
class Trend:
    """`counts` at `times`, each of which is a smooth rate times its `exposure`, with noise."""

    times: np.ndarray
    counts: np.ndarray
    exposure: np.ndarray
    daily: bool

    @cached_property
    def _logs(self) -> np.ndarray:
        return np.log((self.counts + 0.5) / self.exposure)

    @property
    def _neighbours(self) -> int:
        return 8 if self.daily and len(self.times) > 2 * FEWEST_ROWS else 4

    def _from(self, rows: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each of `rows`, by the line through its `others`: the count that it gives, what multiplies the variance
        there, and the spread of the others about it."""
        t, x = self.times[others] - self.times[rows, None], self._logs[others]
        a, b = np.triu_indices(others.shape[1], 1)
        levels = x - np.median((x[:, a] - x[:, b]) / (t[:, a] - t[:, b]), axis=1, keepdims=True) * t
        level = np.median(levels, axis=1)
        leverage = 1 + (1 + t.mean(axis=1) ** 2 / t.var(axis=1)) / others.shape[1]
        expected = (np.exp(level.clip(max=200)) * self.exposure[rows] - 0.5).clip(0)
        return expected, leverage, 1.48 * np.median(np.abs(levels - level[:, None]), axis=1)

    @cached_property
    def _lines(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, count = np.arange(len(self.times)), self._neighbours
        others = (rows - count // 2).clip(0, len(rows) - count - 1)[:, None] + np.arange(count)
        return self._from(rows, others + (others >= rows[:, None]))

    @cached_property
    def spread(self) -> float:
        """How much the rows vary beyond Poisson noise, as a share of their size."""
        if len(self.times) < FEWEST_ROWS:
            return 2 * LEAST_SPREAD
        (expected, leverage, _), spreads = self._lines, np.geomspace(LEAST_SPREAD, 5, 49)
        telling = expected >= min(5, expected.max())
        sizes = np.abs(_departures(self.counts, expected, spreads[:, None])) / np.sqrt(leverage)
        return float(spreads[np.argmin(np.abs(np.quantile(sizes[:, telling], 0.68, axis=1) - 1))])

    def weights(self) -> np.ndarray:
        """Each row's, which is 1 unless it is out of line. An outbreak may set off steeply, and a wave may turn."""
        if len(self.times) < FEWEST_ROWS:
            return np.ones(len(self.times))
        expected, leverage, local = self._lines
        sizes = np.abs(_departures(self.counts, expected, np.maximum(self.spread, local))) / np.sqrt(leverage)
        sizes *= np.abs(np.log((self.counts + 0.5) / (expected + 0.5))) > (DAILY if self.daily else OTHER)
        sizes[:2] = 0
        sizes[-1] *= self.daily
        return np.asarray(np.exp((USUAL**2 - sizes.clip(USUAL, 30) ** 2) / 2))

    def unfinished(self) -> int:
        """How many of the last rows are far too low."""
        for count in range(min(MOST_UNFINISHED if self.daily else 1, len(self.times) - FEWEST_ROWS + 1), 0, -1):
            rows = np.arange(first := len(self.times) - count, len(self.times))
            expected, leverage, local = self._from(
                rows, np.tile(np.arange(first - self._neighbours, first), (count, 1))
            )
            before = self.counts[first - 1] / self.exposure[first - 1] * self.exposure[rows]
            departures = _departures(self.counts[rows], expected, np.maximum(self.spread, local)) / np.sqrt(leverage)
            if np.all((self.counts[rows] < FAR_TOO_LOW * np.minimum(expected, before)) & (departures < -CLEARLY)):
                return count
        return 0


def _departures(counts: np.ndarray, expected: np.ndarray, spread: np.ndarray | float) -> np.ndarray:
    """In standard deviations, by Anscombe's transformation of negative binomial counts."""
    observed, usual = (np.arcsinh(spread * np.sqrt(own + 0.375)) for own in (counts, expected))
    return np.asarray(2 * (observed - usual) / spread)
