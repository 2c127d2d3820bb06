"""A fit's exact posterior density, at many points at once."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from epicontrol.errors import SolveError
from epicontrol.inference.diagnostics import informative
from epicontrol.inference.outlook import Sampled, names_read, past_run
from epicontrol.inference.posterior import sd_of
from epicontrol.inference.rate_start import sizes
from epicontrol.language.clock import merge
from epicontrol.language.expression.evaluate import numeric
from epicontrol.language.expression.tree import Name
from epicontrol.problems.bound import Fitted
from epicontrol.problems.description import bounds_of
from epicontrol.problems.observation import Column
from epicontrol.simulation.rollout import PerturbedRuns, Rollout, nodes_for

REACH = 100
"""How many times its size an estimate with an infinite bound may move. One that has no effect would wander for ever."""
SPREADS, MANY_ROWS = 16, 300
"""The nodes over which a spread is integrated out; and the rows from which it is as good as known."""
STEEPNESS = 4
"""A limit that is broken by its tolerance costs as much as a row that is this many deviations out."""
MOST_NUMBERS = 4_000_000
"""Points are taken in batches whose arrays hold about this many."""


class Likelihood:
    """The negative log-posterior, with each spread integrated out. Points are columns: constants, then rates' knots.

    An estimate without a prior is as likely anywhere in its bounds. A spread is as likely on any scale, but that of
    counts has an exponential prior with a mean of 1.

    Args:
        fitted: The fit. Its estimates are `best`.
        walks: For each rate, the standard deviation of its move from each knot to the next.
        inflation: Divides the log-likelihood, which multiplies each variance.
        probes: Points whose runs the steps must suit, besides the best fit's.
    """

    def __init__(
        self,
        fitted: Fitted,
        walks: Mapping[str, np.ndarray] = {},
        inflation: float = 1.0,
        probes: np.ndarray | None = None,
    ) -> None:
        bound, decisions = fitted.bound, fitted.decisions
        self.description, self.walks, self.inflation = bound.without_data, walks, inflation
        description, self.probes = self.description, probes
        inputs = {**description.system.inputs, **decisions.policy}
        self.system = replace(description.system, constants=decisions.constants, inputs=inputs)
        own = {name: np.array([value]) for name, value in decisions.constants.items()}
        own |= {name: decisions.policy[name].at(rate.knots) for name, rate in description.rates.items()}
        counts = [len(values) for values in own.values()]
        self.rows = dict(zip(own, np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1]), strict=True))
        self.best = np.concatenate(list(own.values()))
        self.sizes = np.repeat([sizes(bound, decisions)[name] for name in own], counts)
        spans = np.repeat([description.variables[name].bounds for name in own], counts, axis=0).T
        self.bounds = np.where(np.isfinite(spans), spans, self.best + REACH * self.sizes * [[-1], [1]])

        self.run = past_run(bound, decisions, bound.rows_and_knots, whole=True)
        self.columns = [informative(column, self.run) for column in bound.columns]
        self._readings = [column.readings for column in self.columns]
        self.fitted_means = [column.mean(self.run) for column in self.columns]
        self.cells = sum(map(len, self.fitted_means))
        self.nodes = nodes_for(
            self.system, merge(replace(description, series=tuple(self._readings)).breaks(), bound.times)
        )
        exprs = [
            description.objective,
            *(rows.loss for rows in self._readings),
            *(p.value for p in description.peaks.values()),
        ]
        exprs += [side for limit in description.limits for side in (limit.value, limit.bound)]
        self._names = {*description.structure.drainable, *names_read(self.system, exprs)}

    @cached_property
    def rollout(self) -> Rollout:
        found = [self._perturbed(self.best[:, None]).rollout()]
        if self.probes is not None:
            with suppress(SolveError):  # The model may make no sense at some.
                found.append(self._perturbed(self.probes).rollout())
        return max(found, key=lambda rollout: len(rollout.nodes))

    def runs(self, points: np.ndarray, names: Collection[str]) -> Sampled:
        return Sampled(self.nodes, self._perturbed(points).run(self.rollout, names), points.shape[1])

    def means(self, runs: Sampled) -> list[np.ndarray]:
        """Each column's (rows, runs), less the error that fixed steps make in the best fit's own."""
        return [runs.read(rows) * ratio for rows, ratio in zip(self._readings, self._corrections, strict=True)]

    def costs(self, points: np.ndarray) -> np.ndarray:
        """Infinite outside the bounds, and where a run fails or goes below zero."""
        costs = np.full(points.shape[1], np.inf)
        inside = np.flatnonzero(((points >= self.bounds[:1].T) & (points <= self.bounds[1:].T)).all(axis=0))
        for batch in self._batches(inside):
            with np.errstate(all="ignore"):
                costs[batch] = sum(self._terms(points[:, batch]))
        return np.where(np.isfinite(costs), costs, np.inf)

    def allowed(self, points: np.ndarray) -> np.ndarray:
        """The numbers of the points that can be run, and that keep the limits; or SolveError if there are none."""
        kept = np.isfinite(self.costs(points))
        for batch in self._batches(np.flatnonzero(kept)):
            for excess in self.runs(points[:, batch], self._names).excesses(self.description):
                kept[batch] &= excess <= 1
        if not kept.any():
            raise SolveError("No draw from Laplace's approximation keeps the fit's limits. Leave out posterior.")
        return np.flatnonzero(kept)

    def spread(self, k: int) -> float:
        """The likeliest of a column's spreads, given the best fit."""
        sds, at_best, constant = self._spreads[k]
        return float(sds[np.argmin(at_best[0] + constant)])

    def spreads(self, points: np.ndarray, random: np.random.Generator) -> dict[str, np.ndarray]:
        """A draw of each spread that was estimated, given each point."""
        free = [k for k, column in enumerate(self.columns) if column.estimates_spread]
        found = {sd_of(self.columns[k].name): np.empty(points.shape[1]) for k in free}
        for batch in self._batches(np.arange(points.shape[1])) if free else ():
            means = self.means(self.runs(points[:, batch], self._names))
            for k, own in zip(free, found.values(), strict=True):
                costs = self._costs_by_spread(k, means[k])
                own[batch] = self._spreads[k][0][np.argmin(costs - random.gumbel(size=costs.shape), axis=1)]
        return found

    def _batches(self, numbers: np.ndarray) -> list[np.ndarray]:
        size = len(self.nodes) * (len(self._names) + len(self.walks) + SPREADS)
        return np.array_split(numbers, 1 + len(numbers) * size // MOST_NUMBERS) if len(numbers) else []

    def _terms(self, points: np.ndarray) -> Iterator[np.ndarray]:
        runs, structure = self.runs(points, self._names), self.description.structure
        yield numeric(self.description.objective, {name: own[-1] for name, own in runs.values.items()})
        for lowest in (
            self._starts(points).min(axis=0),
            *(runs.values[name].min(axis=0) for name in structure.drainable),
        ):
            yield np.where(lowest < -1e-9 * structure.population, np.inf, 0)
        for k, mean in enumerate(self.means(runs)):
            if (noise := self.columns[k].noise).refuses:
                yield np.where(mean.min(axis=0) < -1e-3 * (1 + noise.y.max()), np.inf, 0)
            yield -np.logaddexp.reduce(-self._costs_by_spread(k, mean), axis=1)
        for name, sds in self.walks.items():
            yield np.sum((np.diff(points[self.rows[name]], axis=0) / sds[:, None]) ** 2, axis=0) / 2
        for excess in runs.excesses(self.description):
            yield (STEEPNESS * excess.clip(0)) ** 2 / 2

    def _costs_by_spread(self, k: int, means: np.ndarray) -> np.ndarray:
        """One column's (runs, spreads). The inflation flattens them about the best fit, and leaves the spread alone."""
        sds, at_best, constant = self._spreads[k]
        return np.asarray(at_best + (_losses(self.columns[k], means, sds) - at_best) / self.inflation + constant)

    @cached_property
    def _spreads(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each column: the spreads to sum over, the best fit's loss at each, and the rest of the cost there."""
        found = []
        for column, mean in zip(self.columns, self.fitted_means, strict=True):
            noise, sds = column.noise, np.array([column.spread(mean)])
            if column.estimates_spread and self.cells <= len(self.best) and not self.walks:
                sds = np.array([noise.spread(np.full(len(mean), noise.y.mean()))])  # No row is left to measure it.
            elif column.estimates_spread and len(mean) < MANY_ROWS:
                trials = np.geomspace(sds[0] / 100, max(sds[0] * 3000, 10 * noise.counts), 400)
                used = min(len(self.system.constants) * len(mean) / self.cells, len(mean) - 1)
                costs = (
                    _losses(column, mean[:, None], trials)[0]
                    + _rest(column, trials)
                    - used * np.log(trials) * (not noise.counts)
                )
                likely = np.flatnonzero(costs < costs.min() + 9)
                least, most = np.take(trials, [likely[0] - 3, likely[-1] + 3], mode="clip")
                sds = np.geomspace(least, most, SPREADS)
            found.append((sds, _losses(column, mean[:, None], sds), _rest(column, sds)))
        return found

    @cached_property
    def _corrections(self) -> list[np.ndarray]:
        runs = self.runs(self.best[:, None], self._names)
        with np.errstate(all="ignore"):
            ratios = [
                mean[:, None] / runs.read(rows) for mean, rows in zip(self.fitted_means, self._readings, strict=True)
            ]
        return [np.where(np.abs(ratio - 1) < 0.5, ratio, 1) for ratio in ratios]

    def _starts(self, points: np.ndarray) -> np.ndarray:
        values = self._at_start | {name: points[rows[0]] for name, rows in self.rows.items()}
        return np.array([numeric(self.system.initial[name], values) + 0 * points[0] for name in self.system.states])

    @cached_property
    def _at_start(self) -> dict[str, float]:
        return self.system.at_start()

    def _perturbed(self, points: np.ndarray) -> PerturbedRuns:
        moves = points - self.best[:, None]
        shifts = {name: moves[rows] for name, rows in self.rows.items()}
        for name, rate in self.description.rates.items():
            shifts[name] = Sampled(rate.knots, shifts, points.shape[1]).between(name, self.nodes)
        return PerturbedRuns(
            self.system, self.nodes, self._starts(points), shifts, bounds_of(self.description.variables)
        )


def _losses(column: Column, means: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """Half the deviance (runs, spreads), from `means` (rows, runs)."""
    data = {name: own[:, None, None] for name, own in column.noise.columns.items()}
    each = numeric(column.loss(Name("mean"), Name("sd")), {"mean": means[:, None], "sd": sds[:, None], **data})
    return np.asarray(np.broadcast_to(each, (len(means), len(sds), means.shape[1])).sum(axis=0).T)


def _rest(column: Column, sds: np.ndarray) -> np.ndarray:
    """The cost of a perfect fit, and of the prior on log(sd). Exact data count as having the least spread."""
    noise = column.noise
    if not column.estimates_spread:
        return np.zeros(len(sds))
    prior = sds - np.log(sds) if noise.counts else len(noise.y) / 2 * (noise.spread(noise.y) / sds) ** 2
    return np.asarray(column.observation.weight * noise.perfect(sds) + prior)
