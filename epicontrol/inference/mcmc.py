"""Samples constants that the data leave open, by their exact likelihood: ter Braak's (2006) differential evolution.

Without a prior, each is as likely anywhere within its bounds. The walk is short, so it may not reach every corner.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from epicontrol.inference.laplace import Doubt
from epicontrol.inference.outlook import Sampled, names_read
from epicontrol.inference.rate_start import sizes
from epicontrol.language.clock import locate, merge
from epicontrol.language.expression.evaluate import numeric
from epicontrol.language.expression.tree import Name
from epicontrol.problems.bound import Fitted
from epicontrol.problems.noise import Poisson
from epicontrol.simulation.rollout import PerturbedRuns, nodes_for

WALKERS, SWEEPS = 500, 80
START = 0.1
"""The share of the linear errors with which they set out."""
REACH = 100
"""How many times its size a constant may move. One that has no effect would wander for ever."""


def walked(fitted: Fitted, doubt: Doubt, time: float, random: np.random.Generator) -> dict[str, np.ndarray]:
    """Each walker's constants, and its states at `time`."""
    target, names = _Target(fitted, doubt, time), list(fitted.decisions.constants)
    root, own = np.hstack([doubt.root, doubt.gap])[[doubt.names.index(name) for name in names]], target.own[:, None]
    places = own + START * root @ random.standard_normal((root.shape[1], WALKERS))
    places = np.where(target.inside(places), places, (2 * own - places).clip(*target.bounds))
    costs = target.costs(places)
    for sweep in range(SWEEPS):
        if sweep % 10 == 0 and sweep < SWEEPS / 2:  # A walker that is stranded far from the data joins another.
            lost = ~(costs < costs.min() + 10 + 2 * len(names))
            others = random.choice(np.flatnonzero(~lost) if not lost.all() else WALKERS, lost.sum())
            places[:, lost], costs[lost] = places[:, others], costs[others]
        lengths = 2.38 / np.sqrt(2 * len(names)) * 10 ** random.uniform(-1, 0.2, WALKERS)
        tried = places + lengths * (places[:, random.permutation(WALKERS)] - places[:, random.permutation(WALKERS)])
        found = target.costs(tried)
        taken = found < costs + random.exponential(size=WALKERS)
        places[:, taken], costs[taken] = tried[:, taken], found[taken]
    runs = target.runs(places)
    states = {name: runs.values[name][locate(runs.nodes, time)] for name in target.system.states}
    return states | dict(zip(names, places, strict=True))


class _Target:
    """The negative log-posterior of many sets of constants at once, a column for each."""

    def __init__(self, fitted: Fitted, doubt: Doubt, time: float) -> None:
        self.doubt, self.description = doubt, fitted.bound.without_data
        description, constants = self.description, fitted.decisions.constants
        self.system = system = replace(description.system, constants=constants)
        self.own = np.array(list(constants.values()))
        reach = REACH * np.array([sizes(fitted.bound, fitted.decisions)[name] for name in constants])
        spans = np.transpose([description.constants[name] for name in constants])
        self.bounds = spans.clip(self.own - reach, self.own + reach)[:, :, None]
        self.limits = [own for own in description.limits if own.stated and not own.names & description.peaks.keys()]
        rows = [column.readings for column in doubt.bound.columns]
        sides = [side for limit in self.limits for side in (limit.value, limit.bound)]
        self.names = {*system.states, *names_read(system, [description.objective, *sides, *(r.loss for r in rows)])}
        self.nodes = nodes_for(system, merge(replace(description, series=tuple(rows)).breaks(), [time]))
        self.pieces = self._paths(self.own[:, None]).pieces()

    def inside(self, places: np.ndarray) -> np.ndarray:
        return np.asarray(((self.bounds[0] <= places) & (places <= self.bounds[1])).all(axis=0))

    def runs(self, places: np.ndarray) -> Sampled:
        return Sampled(self.nodes, self._paths(places).run(self.pieces, self.names), places.shape[1])

    def costs(self, places: np.ndarray) -> np.ndarray:
        runs = self.runs(places)
        with np.errstate(all="ignore"):
            costs = sum(self._terms(runs), np.where(self.inside(places), 0, np.inf))
        return np.where(np.isnan(costs), np.inf, costs)

    def _terms(self, runs: Sampled) -> Iterator[np.ndarray]:
        last = {name: own[-1] for name, own in runs.values.items()}
        yield numeric(self.description.objective, last)
        for name in self.description.structure.compartments:
            yield np.where(runs.values[name].min(axis=0) < -1e-6 * self.description.structure.population, np.inf, 0)
        for column in self.doubt.bound.columns:
            values = {name: own[:, None] for name, own in column.noise.columns.items()}
            each = column.loss(Name("mean"), self.doubt.noises[column.name].sd)
            loss = numeric(each, {"mean": runs.read(column.readings), **values}).sum(axis=0)
            # Where the spread is all of the noise, it is unknown too, and is integrated out.
            yield loss if isinstance(column.noise, Poisson) else (len(column.noise.y) + 3) / 2 * np.log(3 + 2 * loss)
        for limit in self.limits:
            first, end = limit.during or self.nodes[[-1, -1]]
            values = {name: own[(first <= self.nodes) & (self.nodes <= end)] for name, own in runs.values.items()}
            room = limit.tolerance * np.abs(numeric(limit.bound, values))
            for excess in limit.excesses(1):
                yield np.where(np.atleast_2d(numeric(excess, values) > room).any(axis=0), np.inf, 0)

    def _paths(self, places: np.ndarray) -> PerturbedRuns:
        system, spans = self.system, self.description.constants
        values = system.at_start() | dict(zip(system.constants, places, strict=True))
        states = np.array([numeric(system.initial[name], values) + 0 * places[0] for name in system.states])
        shifts = dict(zip(system.constants, (places - self.own[:, None])[:, None], strict=True))
        return PerturbedRuns(system, self.nodes, states, shifts, spans)
