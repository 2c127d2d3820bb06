"""The posterior of constants that the data leave open, sampled by their exact likelihood with emcee.

Such constants lie along a thin, curved ridge, which chains that set out from the best fit take thousands of steps to
explore. So the walkers start all over the bounds, and the likelihood is tempered in (sequential Monte Carlo). Their
moves are ter Braak's (2006) differential evolution. Without a prior, a constant is as likely anywhere in its bounds.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from epicontrol.inference.laplace import Laplace
from epicontrol.inference.outlook import Sampled, names_read
from epicontrol.inference.posterior import Posterior, Variates
from epicontrol.inference.rate_start import sizes
from epicontrol.language.clock import locate, merge
from epicontrol.language.expression.evaluate import numeric
from epicontrol.language.expression.tree import Name
from epicontrol.problems.bound import Fitted
from epicontrol.problems.description import bounds_of
from epicontrol.simulation.rollout import PerturbedRuns, nodes_for

WALKERS = 1000
MOST_STAGES, STAGE_STEPS = 25, 4
SETTLING = (10, 20)
"""The steps at the full likelihood. Before each run of them, stranded walkers are brought back."""
REACH = 100
"""How many times its size a constant may move. One that has no effect would wander for ever."""


@dataclass(frozen=True)
class MCMC(Posterior):
    """Each draw is a walker's last constants, with the states that they give at `time`. A walker that the
    tempering leaves far from the data starts again from `near`, as most do where there are dozens of constants.
    """

    fitted: Fitted
    time: float
    near: Laplace

    def _estimates(self, variates: Variates, leans: np.ndarray) -> dict[str, np.ndarray]:
        target = _Target(self.fitted, self, self.time)
        places = _tempered(target, random := variates.random)
        places = np.where(_stranded(target, places), self._near_the_fit(target, random), places)
        for steps in SETTLING:
            lost = _stranded(target, places)
            places[:, lost] = places[:, random.choice(WALKERS if lost.all() else np.flatnonzero(~lost), lost.sum())]
            places, _ = _moved(target, places, target.costs(places), 1, steps, random)
        runs = target.runs(places)
        found = {name: runs.values[name][locate(runs.nodes, self.time)] for name in target.system.states}
        found |= dict(zip(target.system.constants, places, strict=True))
        return {name: np.resize(found[name], variates.count) for name in self.centre}

    def _near_the_fit(self, target: "_Target", random: np.random.Generator) -> np.ndarray:
        """Draws from Laplace's approximation, each drawn in by up to thirty times, and then into the bounds."""
        assert self.near.wide is not None
        root = self.near.wide[[list(self.centre).index(name) for name in target.system.constants]]
        errors = 10 ** random.uniform(-1.5, 0, WALKERS) * (root @ random.standard_normal((root.shape[1], WALKERS)))
        places = target.own[:, None] + errors
        return np.where(target.inside(places), places, (places - 2 * errors).clip(*target.bounds))


def _tempered(target: "_Target", random: np.random.Generator) -> np.ndarray:
    """Walkers, a column for each. Each stage raises the likelihood's power as far as leaves half of them effective."""
    places, power = random.uniform(target.bounds[0], target.bounds[1], (len(target.own), WALKERS)), 0.0
    costs = target.costs(places)
    for _ in range(MOST_STAGES):
        if power >= 1 or not (possible := np.isfinite(costs)).any():
            break
        rises = (1 - power) * np.geomspace(1, 1e-15, 300)
        weights = softmax(-rises[:, None] * costs, axis=1)
        best = int(np.argmax(np.append((weights**2).sum(axis=1)[:-1] <= 2 / possible.sum(), True)))
        kept, power = random.choice(WALKERS, WALKERS, p=weights[best]), power + rises[best] if best else 1.0
        places, costs = _moved(target, places[:, kept], costs[kept], power, STAGE_STEPS, random)
    return places


def _moved(
    target: "_Target", places: np.ndarray, costs: np.ndarray, power: float, steps: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The walkers and their costs, after some steps on the posterior to this `power`."""
    import emcee

    # A step's length is normal about 0, so that some are short enough to follow a curve.
    move = emcee.moves.DEMove(gamma0=1e-3 / np.sqrt(2 * len(places)), sigma=1e3, live_dangerously=True)
    sampler = emcee.EnsembleSampler(
        WALKERS, len(places), lambda rows: -power * target.costs(rows.T), moves=move, vectorize=True
    )
    stream = np.random.RandomState(random.integers(2**32)).get_state()
    state = emcee.State(places.T, log_prob=-power * costs, random_state=stream)
    with np.errstate(invalid="ignore"):
        state = sampler.run_mcmc(state, steps, store=False, skip_initial_state_check=True)
    return state.coords.T, -state.log_prob / power


def _stranded(target: "_Target", places: np.ndarray) -> np.ndarray:
    """Which walkers fit far worse than the best of them, or than the fit itself."""
    costs = target.costs(np.column_stack([places, target.own]))
    return np.asarray(~(costs[:-1] < costs.min() + 10 + 2 * len(places)))


class _Target:
    """The negative log-posterior of many sets of constants at once, a column for each."""

    def __init__(self, fitted: Fitted, posterior: Posterior, time: float) -> None:
        self.posterior, self.description = posterior, fitted.bound.without_data
        description, constants = self.description, fitted.decisions.constants
        self.system = system = replace(description.system, constants=constants)
        self.own = np.array(list(constants.values()))
        reach = REACH * np.array([sizes(fitted.bound, fitted.decisions)[name] for name in constants])
        spans = np.transpose([description.constants[name].bounds for name in constants])
        self.bounds = spans.clip(self.own - reach, self.own + reach)[:, :, None]
        self.limits = [own for own in description.limits if own.stated and not own.names & description.peaks.keys()]
        rows = [column.readings for column in posterior.bound.columns]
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
        for column in self.posterior.bound.columns:
            values = {name: own[:, None] for name, own in column.noise.columns.items()}
            each = column.loss(Name("mean"), self.posterior.noises[column.name].sd)
            loss = numeric(each, {"mean": runs.read(column.readings), **values}).sum(axis=0)
            # Where the spread is all of the noise, it is unknown too, and is integrated out.
            yield loss if column.noise.counts else (len(column.noise.y) + 3) / 2 * np.log(3 + 2 * loss)
        for limit in self.limits:
            first, end = limit.during or self.nodes[[-1, -1]]
            values = {name: own[(first <= self.nodes) & (self.nodes <= end)] for name, own in runs.values.items()}
            room = limit.tolerance * np.abs(numeric(limit.bound, values))
            for excess in limit.excesses(1):
                yield np.where(np.atleast_2d(numeric(excess, values) > room).any(axis=0), np.inf, 0)

    def _paths(self, places: np.ndarray) -> PerturbedRuns:
        system, spans = self.system, bounds_of(self.description.constants)
        values = system.at_start() | dict(zip(system.constants, places, strict=True))
        states = np.array([numeric(system.initial[name], values) + 0 * places[0] for name in system.states])
        shifts = dict(zip(system.constants, (places - self.own[:, None])[:, None], strict=True))
        return PerturbedRuns(system, self.nodes, states, shifts, spans)
