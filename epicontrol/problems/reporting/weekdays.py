"""The day of the week in daily counts: a factor for each, with a mean of 1, from the ratios to a centred weekly mean.

The factors repeat each week, so they cannot be confused with a trend, and need no place among a fit's unknowns.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import fdtrc

MEMORY = 42
"""The days over which a row's say in the factors falls by a factor of e. Habits of reporting change."""
LEAST, QUIET = 1e-3, 0.2
"""The factor that stands for 0; and that below which a day says little about the trend."""
CHANCE, SMALLEST = 0.01, 0.03
"""A pattern shows if noise would give it this seldom, and its factors have at least this standard deviation."""


@dataclass(frozen=True)
class Weekdays:
    """The `factors` (days, 7) that hold around each day from `first` on. A day's number modulo 7 is its weekday."""

    factors: np.ndarray
    first: int
    shows: bool

    @classmethod
    def of(cls, days: np.ndarray, counts: np.ndarray, spans: np.ndarray, weights: np.ndarray | None = None) -> Self:
        """From the `counts` per day in the `spans` that end on these `days`.

        Without the rows' `weights`, it goes by medians, which a holiday does not move.
        """
        every = np.arange(days[0], days[-1] + 1)
        y, trust, early = np.zeros((3, len(every)))
        early[days - days[0]] = (spans - 1) / 2
        y[days - days[0]] = np.nan_to_num(counts).clip(0)
        trust[days - days[0]] = (counts >= 0) * (1 if weights is None else weights)
        on = (every % 7)[:, None] == np.arange(7)
        factors = np.ones(on.shape)
        for _ in range(3):
            trend = _weekly_mean(y / factors[on], trust * (factors[on] > QUIET), early)
            ratios = np.divide(y, trend, out=np.ones(len(y)), where=trend > 0)
            precision = trust * trend / (1 + 0.02 * trend)  # That of a count that also varies by about 15%.
            factors = _medians(ratios, precision, on) if weights is None else _local_means(ratios, precision, on)
            present = on[trust > 0].any(axis=0) | ~trust.any()
            factors = (factors / factors[:, present].mean(axis=1, keepdims=True).clip(LEAST)).clip(LEAST)
        return cls(factors, int(days[0]), _shows(ratios, precision, on))

    @property
    def latest(self) -> list[float]:
        """Those that a forecast takes, from Monday on."""
        return list(map(float, self.on(7 * ((self.first + len(self.factors)) // 7 + 1) + np.arange(7))))

    def on(self, days: np.ndarray) -> np.ndarray:
        """The factor of each day. Later days have the last that were seen."""
        factors = self.factors[(days - self.first).clip(0, len(self.factors) - 1), days % 7]
        return np.where(factors > 2 * LEAST, factors, 0)


def _weekly_mean(values: np.ndarray, weights: np.ndarray, early: np.ndarray) -> np.ndarray:
    """Centred on each day. It is 0 in the first three, and goes on as it has grown in the last three.

    Each value is for a time that is `early` by some days. A week that lacks some days is not centred on its middle, so
    its growth is allowed for.
    """
    if len(values) < 7:
        return np.zeros(len(values))
    values, weights, times = (sliding_window_view(own, 7) for own in (values, weights, np.arange(len(early)) - early))
    sums, weeks = np.sum(values * weights, axis=1), np.arange(len(values))
    logs = np.log((sums + 0.5) / (weights.sum(axis=1) + 1e-9))
    before, after = np.where(weeks < 7, weeks, weeks - 7), np.where(weeks + 7 < len(weeks), weeks + 7, weeks)
    growth = ((logs[after] - logs[before]) / (after - before).clip(1)).clip(-0.5, 0.5)
    expected = np.sum(weights * np.exp(growth[:, None] * (times - times[:, 3:4]).clip(-10, 10)), axis=1)
    means, days = sums / expected.clip(1e-300), np.arange(1, 4)
    return np.concatenate([np.zeros(3), means, means[-1] * np.exp(growth[-1] * days) * (len(means) > 7)])


def _medians(ratios: np.ndarray, precision: np.ndarray, on: np.ndarray) -> np.ndarray:
    days = [ratios[own & (precision > 0.5 * precision.mean())] for own in on.T]
    return np.tile([np.median(own) if len(own) else 1.0 for own in days], (len(on), 1))


def _local_means(ratios: np.ndarray, precision: np.ndarray, on: np.ndarray) -> np.ndarray:
    reach = min(len(on) - 1, 8 * MEMORY)
    kernel = np.exp(-np.abs(np.arange(-reach, reach + 1)) / MEMORY)

    def near(values: np.ndarray) -> np.ndarray:
        return np.transpose([np.convolve(values * own, kernel)[reach : reach + len(on)] for own in on.T])

    prior = 1e-3 * precision.mean() + 1e-300  # So that a weekday with no row has a factor of 1.
    return np.asarray((near(precision * ratios) + prior) / (near(precision) + prior))


def _shows(ratios: np.ndarray, precision: np.ndarray, on: np.ndarray) -> bool:
    """By a weighted analysis of variance."""
    totals = precision @ on
    groups = int(np.count_nonzero(totals))
    if groups < 2 or (spare := np.count_nonzero(precision) * 6 / 7 - groups) < 2:
        return False
    means = (precision * ratios) @ on / totals.clip(1e-300)
    between = totals @ (means - np.average(means, weights=totals)) ** 2
    within = precision @ (ratios - on @ means) ** 2
    rare = fdtrc(groups - 1, spare, between / (groups - 1) / max(within / spare, 1e-300)) < CHANCE
    return bool(rare and between / totals.sum() > SMALLEST**2)
