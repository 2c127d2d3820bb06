"""The search among the optima of a fit of constants, by Gauss-Newton from many starts.

It draws nothing from the study's seed, so the best fit is the same for every seed.
"""

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from epicontrol.errors import InputError
from epicontrol.inference.predictor import FAIR, FINE, ROUGH, Precision, Predictor
from epicontrol.language.expression.tree import stem
from epicontrol.nlp.searches import NUDGE, SAME, Descents, gauss_newton
from epicontrol.problems.fit import Fit
from epicontrol.solving.method import Tally

log = logging.getLogger("epicontrol")


SCATTER, MOST_SCATTERED = 32, 256
"""Points that are ranked for each estimate, and in all."""
FIRST, ROUND, STEPS = 5, 8, 40
"""The starts of the first round and of each later one, and the steps allowed to each."""
FEW_STARTS = 3
"""All the starts of a fit that is costly."""
MANY_STRATA = 8
"""An estimate for each of more strata than this is scattered as one number, since almost no other point comes near."""
HARD, MOST_ROUNDS, SURE = 3, 10, 3
"""Waves and wide bounds get so many further rounds, and more until so many starts reach the best.

After two rounds, three times as many end it.
"""
ALIKE = 0.1
"""Costs this near are of one optimum, or of one ridge."""
CONTENDING = 2.0
"""A rough optimum is polished if its cost is within this of the best."""
SETTLED = 1e-6
"""Values are an optimum if a full step would add less than this to their log-likelihood."""
WIDE = 1e4
"""Positive bounds that are more than this factor apart are scattered on logarithms alone."""
STEPS_IN_ROW = 17
"""With waves or wide bounds, a rough run may take about so many Runge-Kutta steps for each row."""
RIDGED, LEAPS = 4, (-2, -1, 1, 2)
"""With so many estimates, there are also starts at these distances along a ridge, on logarithms."""
GROWTH, FEWEST_ROWS = 1.8, 30
"""Each window is so many times as long as the last. Fewer rows than this are never cut into windows."""


@dataclass(frozen=True)
class Guesses:
    """Distinct starting points, best first. If `settled`, the first is an optimum of the fit without its limits."""

    points: list[np.ndarray]
    settled: bool
    steps: int
    tally: Tally


def guesses(problem: Fit, predictor: Predictor, starts: int | None) -> Guesses:
    """Rank scattered points, descend roughly from the best, and polish the winners. `starts` fixes their number."""
    log.info("Searching for a starting point")
    search = _Search(problem, predictor)
    search.explore(starts or (FEW_STARTS if predictor.costly else None))
    return search.finished()


class _Search:
    """`values` (starts, estimates) and `costs` are where each descent has ended.

    The first is from the declared values.
    """

    def __init__(self, problem: Fit, predictor: Predictor) -> None:
        self.problem, self.predictor, self.random = problem, predictor, np.random.default_rng(0)
        self.declared = np.clip(
            [predictor.description.system.constants[name] for name in predictor.names], *predictor.bounds
        )
        self.values, self.costs = np.empty((0, len(self.declared))), np.empty(0)
        self.steps = self.scattered = 0
        self.hard = bool(self.windows) or _is_wide(predictor.bounds).sum() > 1
        # Runs that are too fast for a few steps in each row are slow and seldom of use, so they wait for the polishing.
        most = int(np.clip(STEPS_IN_ROW * len(predictor.rollout.times), ROUGH.most, FAIR.most))
        self.precision = Precision(ROUGH.error if self.hard else FAIR.error, most if self.hard else FAIR.most, None)
        self.stiff = not np.isfinite(predictor.costs(self.declared[None], self.precision)[0])
        self.precision = self.precision._replace(relative=1e-7) if self.stiff else self.precision

    def explore(self, starts: int | None) -> None:
        hard = self.hard
        ranked = self._ranked(self.predictor)
        self._descend(np.array([self.declared, *_next(ranked, min(FIRST, starts or FIRST) - 1)]))
        if len(self.declared) >= RIDGED and not starts:
            self._descend(self._along_ridge())
        due = HARD if hard else int(self._reached < len(self.costs) or self._on_bound)
        early = self._ranked(self.windows[0]) if self.windows else ranked
        for done in range(starts or MOST_ROUNDS):
            count = min(ROUND, starts - len(self.costs)) if starts else ROUND
            doubtful = (done < due and (done < 2 or self._reached < 3 * SURE)) or (
                hard and (self._reached < SURE or self._on_bound)
            )
            if count <= 0 or not (starts or doubtful):
                break
            before, hops = self.costs.min(), count // 2 if hard else count // 4
            points = np.array([*_next(early, count - hops), *self._hops(hops)])
            grown = slice(len(points) - hops // 2)
            for window in self.windows:
                points[grown] = self._descents(window, points[grown], STEPS // 4, gain=0.1).values
            self._descend(points)
            if self.costs.min() < before - ALIKE:
                due = max(due, done + 2 + hard)

    def finished(self) -> Guesses:
        predictor, order = self.predictor, np.argsort(self.costs, kind="stable")
        distinct = [
            i
            for i, gap in zip(order, np.diff(self.costs[order].clip(max=1e300), prepend=-np.inf), strict=True)
            if not gap <= ALIKE
        ]
        finalists = [0] if self.costs[0] <= self.costs.min() + ALIKE else []
        finalists += [i for i in distinct[:3] if self.costs[i] <= self.costs.min() + CONTENDING]
        starts = self.values[finalists or [0]]
        starts = starts[~np.tril(np.isclose(starts[:, None], starts, rtol=SAME, atol=0).all(axis=2), -1).any(axis=1)]
        found = gauss_newton(partial(predictor.expand, precision=FINE), starts, predictor.bounds, STEPS, gain=1e-10)
        # Between optima that are equally good, keep the one that the user's own guess leads to.
        best = found.leaders[0 if found.costs[0] <= found.costs.min() + 0.01 else found.costs.argmin()]
        worse = [self.values[i] for i in distinct[1:] if self.costs[i] < np.inf] + [self.declared]
        tally = Tally(self.scattered, len(self.costs), self._reached)
        return Guesses(
            [found.values[best], *worse[:2]], bool(found.left[best] < SETTLED), self.steps + found.steps, tally
        )

    @cached_property
    def windows(self) -> list[Predictor]:
        """For data with several waves, the fit of the first wave and then of ever more rows.

        A run that has the wrong period is worse than a flat one, so a descent on all the rows seldom finds the right
        one.
        """
        bound, found = self.predictor.fit, []
        troughs = [bound.times[own.filled][row] for own in bound.columns if (row := _first_trough(own.noise.y))]
        rows = int(np.searchsorted(bound.times, min(troughs, default=np.inf)))
        rows = max(rows, 3 * len(self.declared))
        while rows < 0.8 * len(bound.times):
            with suppress(InputError):
                found.append(Predictor(self.problem.bind(bound.data.times[rows])))
            rows = int(GROWTH * rows)
        return found

    @property
    def _on_bound(self) -> bool:
        """Whether the best has a value on its bound. Many starts may slide there, past a better optimum."""
        return bool((self.values[self.costs.argmin()] == self.predictor.bounds).any())

    @property
    def _reached(self) -> int:
        return int(np.sum(self.costs <= self.costs.min() + ALIKE))

    def _ranked(self, predictor: Predictor) -> Iterator[np.ndarray]:
        """Scattered points, best first. Once the best eighth has been taken, more are drawn."""
        count = min(SCATTER * len(set(self._leaders)), MOST_SCATTERED)
        while True:
            points = _scatter(self.declared, predictor.bounds, count, self.random, self._leaders)
            precision = ROUGH if self.stiff else self.precision._replace(error=ROUGH.error)
            self.scattered += count
            yield from points[np.argsort(predictor.costs(points, precision), kind="stable")[: count // 8]]

    @cached_property
    def _leaders(self) -> np.ndarray:
        """For each estimate, the one whose random numbers it is scattered by."""
        _, first, family, sizes = np.unique(list(map(stem, self.predictor.names)), True, True, True)
        return np.where(sizes[family] > MANY_STRATA, first[family], np.arange(len(family)))

    def _hops(self, count: int) -> np.ndarray:
        """The best values so far, with a few drawn afresh. Those on a bound always are, since a bound may trap them."""
        best, bounds = self.values[self.costs.argmin()], self.predictor.bounds
        redrawn = (self.random.random((count, len(best))) < 0.25) | (best == bounds).any(axis=0)
        redrawn[np.arange(count), self.random.integers(len(best), size=count)] = True
        return np.where(redrawn, _scatter(best, bounds, count, self.random), best)

    def _along_ridge(self) -> np.ndarray:
        """Points far off on each side of the best, in the direction that the data fix least.

        Twin optima lie there, as where a latent and an infectious period change places.
        """
        best, bounds = self.values[self.costs.argmin()], self.predictor.bounds
        with np.errstate(all="ignore"):
            nudges = NUDGE * np.where(best != 0, -best, 1)
            curvature = self.predictor.expand(best[None], nudges[None], self.precision)[2][0] * np.outer(best, best)
        free = np.flatnonzero((best != bounds).all(axis=0) & (best != 0))
        direction = np.zeros(len(best))
        if len(free) and np.isfinite(curvature).all():
            direction[free] = np.linalg.eigh(curvature[np.ix_(free, free)])[1][:, 0]
        return np.asarray(np.clip(best * np.exp(np.outer(LEAPS, direction)), *bounds))

    def _descend(self, points: np.ndarray) -> None:
        found = self._descents(self.predictor, points, STEPS, gain=1e-3, rival=self.costs.min(initial=np.inf))
        self.values = np.vstack([self.values, found.values[found.leaders]])
        self.costs = np.append(self.costs, found.costs[found.leaders])

    def _descents(self, predictor: Predictor, points: np.ndarray, steps: int, **keys: float) -> Descents:
        found = gauss_newton(
            partial(predictor.expand, precision=self.precision), points, self.predictor.bounds, steps, **keys
        )
        self.steps += found.steps
        return found


def _next(points: Iterator[np.ndarray], count: int) -> list[np.ndarray]:
    return [next(points) for _ in range(count)]


def _first_trough(y: np.ndarray) -> int | None:
    """The row at which the values have fallen well below a wave on each side, once they are smoothed."""
    if len(y) < FEWEST_ROWS:
        return None
    width = 7 if len(y) >= 2 * FEWEST_ROWS else 3
    smooth = np.convolve(y - min(y.min(), 0), np.ones(width), "valid")
    walls = np.minimum(np.maximum.accumulate(smooth), np.maximum.accumulate(smooth[::-1])[::-1])
    low = (smooth < 0.7 * walls) & (walls > 0.02 * smooth.max())
    return int(low.argmax()) + width if low.any() else None


def _is_wide(bounds: np.ndarray) -> np.ndarray:
    return np.asarray((bounds[0] > 0) & (bounds[1] > WIDE * bounds[0]) & np.isfinite(bounds[1]))


def _scatter(
    centre: np.ndarray,
    bounds: np.ndarray,
    count: int,
    random: np.random.Generator,
    leaders: np.ndarray | slice = slice(None),
) -> np.ndarray:
    """Points in which each value is near that of the `centre`, or anywhere in its range on a linear or a log scale."""
    reach = 100 * np.where(centre != 0, np.abs(centre), 1)
    lower, upper = np.where(np.isfinite(bounds), bounds, [centre - reach, centre + reach])
    u = random.random((count, len(centre)))[:, leaders]
    with np.errstate(all="ignore"):
        logarithmic = np.where(lower > 0, lower * (upper / lower) ** u, lower + (upper - lower) * 1e-5**u)
    near = np.where(centre != 0, centre * 10 ** (2 * u - 1), logarithmic)
    linear = np.where(
        _is_wide(bounds),
        np.where(random.random(u.shape)[:, leaders] < 0.5, near, logarithmic),
        lower + (upper - lower) * u,
    )
    return np.clip(np.choose(random.integers(3, size=u.shape)[:, leaders], [near, linear, logarithmic]), lower, upper)
