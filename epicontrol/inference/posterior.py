"""What a fit does not know, as a distribution to draw from. `exact` and `laplace` are the two kinds."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import chdtri, exprel

from epicontrol.errors import Check
from epicontrol.inference.outlook import Sampled, past_run
from epicontrol.language.wording import few, figure
from epicontrol.problems.bound import BoundFit, Fitted

LEAST_DEGREES_OF_FREEDOM = 3
"""Of a draw from Student's t. With fewer, the tails would be absurd."""
LEAN = "(lean)"
"""A standard normal draw: how far a case leans from the method's own answer, towards that of a plain random walk."""
RANK = "(rank)"
POSTERIOR = "Posterior"

Seed = int | list[int] | np.random.Generator


def sd_of(column: str) -> str:
    """The name under which a draw holds the spread of a column's noise."""
    return f"sd({column})"


def drift_of(name: str) -> str:
    """The name under which a draw holds the standard deviation of a random walk over one unit of time."""
    return f"drift({name})"


def _student(degrees_of_freedom: float, ranks: np.ndarray) -> np.ndarray:
    dof = max(degrees_of_freedom, LEAST_DEGREES_OF_FREEDOM)
    return np.asarray(np.sqrt(dof / chdtri(dof, ranks)) if dof < np.inf else np.ones(len(ranks)))


class Variates:
    """An even `count` of standard draws, in antithetic pairs, which keeps their median at the centre."""

    def __init__(self, count: int, seed: Seed) -> None:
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
        return _student(degrees_of_freedom, self.ranks)

    def walk(self, times: np.ndarray, memory: float = np.inf) -> np.ndarray:
        """Standard random walks (times, count) that set out from 0 at the first time.

        With a `memory`, they are Ornstein and Uhlenbeck's: a departure falls by a factor of e in that time.
        """
        gaps = np.diff(times, prepend=times[0])
        walks = np.sqrt(gaps * exprel(-2 * gaps / memory))[:, None] * self.normal(len(times))
        for row in range(1, len(times)):
            walks[row] += np.exp(-gaps[row] / memory) * walks[row - 1]
        return np.asarray(walks)


@dataclass(frozen=True)
class Variance:
    """An estimate of a variance, as its root `sd`."""

    sd: float
    degrees_of_freedom: float


@dataclass(frozen=True)
class Posterior(ABC):
    """The joint distribution of a fit's constants, rates, states and spreads.

    `noises` belong to the columns of `bound`, whose kind of noise may be wider than the fit's. `drifts` are the random
    walks of the rates. `diagnostics` are as result.json holds them.
    """

    fitted: Fitted
    bound: BoundFit
    noises: Mapping[str, Variance]
    drifts: Mapping[str, Variance]
    diagnostics: Mapping[str, Any]

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    @abstractmethod
    def checks(self) -> Iterator[Check]:
        """The diagnostics, in words."""

    def centre(self, time: float) -> dict[str, float]:
        """The method's own answer at `time`, for each state, constant and rate."""
        run, decisions = self.fitted.run, self.fitted.decisions
        if time < run.times[0]:
            run = past_run(self.fitted.bound, decisions, self.fitted.bound.rows_and_knots)
        states = {name: float(run[name][run.index(time)]) for name in run.states}
        return {
            **states,
            **decisions.constants,
            **{name: float(own.at(time)) for name, own in decisions.policy.items()},
        }

    def draw(self, count: int, seed: Seed, time: float) -> dict[str, np.ndarray]:
        """An even `count` of equally likely draws at `time`, which is that of a row or a knot.

        They hold each name of `centre`, `drift_of` each rate, and `LEAN`.
        """
        variates = Variates(count, seed)
        drawn = {drift_of(name): own.sd * variates.student(own.degrees_of_freedom) for name, own in self.drifts.items()}
        drawn |= {RANK: variates.ranks, LEAN: variates.normal(1)[0]}
        return drawn | self._estimates(variates, drawn[LEAN], time)

    def variances(self) -> dict[str, float]:
        """Those of the estimated constants."""
        drawn = self.draw(2000, self.fitted.seed, float(self.fitted.bound.times[-1]))
        return {name: float(drawn[name].var()) for name in self.fitted.decisions.constants}

    def with_spreads(self, drawn: dict[str, np.ndarray], seed: Seed) -> dict[str, np.ndarray]:
        """Some draws, with the `sd_of` each column that goes with each."""
        return drawn | {
            sd_of(n): own.sd * _student(own.degrees_of_freedom, drawn[RANK]) for n, own in self.noises.items()
        }

    @abstractmethod
    def _estimates(self, variates: Variates, leans: np.ndarray, time: float) -> dict[str, np.ndarray]:
        """Each draw's value of each name of `centre`."""

    @abstractmethod
    def paths(self, count: int, seed: Seed) -> Sampled:
        """An even `count` of draws of each name of `centre`, at all the fit's rows and knots."""


def widening_checks(inflation: float, causes: Sequence[str]) -> Iterator[Check]:
    if causes:
        times = figure(np.sqrt(inflation), 2)
        yield Check("Widening", True, f"The posterior was widened by a factor of up to {times}, since {few(causes)}.")
