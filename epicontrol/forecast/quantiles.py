"""A forecast's quantiles: of many runs from draws of the posterior, with drifting rates, observed through the noise."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epicontrol.errors import SolveError
from epicontrol.inference import forecasting_posterior
from epicontrol.inference.outlook import Outlook, Sampled, names_read
from epicontrol.inference.posterior import LEAN, Variates, drift_of, sd_of
from epicontrol.model.system import System
from epicontrol.problems.bound import Fitted
from epicontrol.problems.description import Series, bounds_of
from epicontrol.simulation.rollout import PerturbedRuns, nodes_for

DRAWS, FEWEST_DRAWS, MAX_VALUES = 4000, 400, 20_000_000
FADE_DOUBT, LEVEL_DOUBT = 0.5, 0.14
"""The standard deviations of a rate's fade, and of the level that it tends to, each as a share of itself."""
TAILS, MOST_DRIFT = 3, 0.22
"""A fading rate moves as Student's t with so many degrees of freedom, since a new wave is seldom foreseen. In the time
of its fade it drifts by at most this share of its level, though an outbreak's first weeks would suggest far more."""
UNRULY = 4
"""The same degrees of freedom for the noise of a column that has had holidays or backlogs, since it will again."""
OWN_FIRST = ((0, 0), (1, 0))


def quantiles(
    fitted: Fitted, rows: Mapping[str, Series], predicted: Mapping[str, np.ndarray], levels: Sequence[float], seed: int
) -> dict[str, np.ndarray]:
    """Each column's, with a row for each level."""
    draws = Draws(fitted, list(rows.values()), seed)
    return {name: draws.quantiles(name, own, predicted[name], levels) for name, own in rows.items()}


class Draws:
    """Runs of a fit through some rows. The first is the fit's own.

    The gap to the likeliest answer and the removal of a trend both lead to the forecast of a plain walk, so they add
    up. Each run leans that way or the opposite in both, which leaves the median on the method's own forecast.
    """

    def __init__(self, fitted: Fitted, rows: Sequence[Series], seed: int) -> None:
        self.fitted, self._random, outlook = fitted, np.random.default_rng(seed), Outlook(fitted.bound)
        system, decisions = outlook.description.system, fitted.decisions
        system = replace(system, constants=decisions.constants, inputs={**system.inputs, **decisions.policy})
        times, state = outlook.taken_up(fitted.run, rows)
        self.posterior = forecasting_posterior(fitted)
        nodes, names = nodes_for(system, times), names_read(system, (own.loss for own in rows))
        room = MAX_VALUES // (len(nodes) * (len(names) + len(self.posterior.drifts) + 1))
        self._count = 2 * int(np.clip(room, FEWEST_DRAWS, DRAWS) // 2)
        drawn = self.posterior.draw(self._count, self._random, times[0])
        self._drawn = self.posterior.with_spreads(drawn, self._random)
        paths = self._paths(system, nodes, state)
        self._runs = Sampled(nodes, paths.run(paths.rollout(), names), 1 + self._count)

    def quantiles(self, name: str, rows: Series, predicted: np.ndarray, levels: Sequence[float]) -> np.ndarray:
        """The runs are moved so that the fit's own gives `predicted`."""
        column = next(column for column in self.posterior.bound.columns if column.name == name)
        runs = self._runs.read(rows)
        with np.errstate(all="ignore"):
            means = predicted[:, None] + (runs - runs[:, :1])[:, 1:]
        if (sound := np.isfinite(means).all(axis=0)).mean() < 0.95:
            raise SolveError(
                f"{name} is undefined in {1 - sound.mean():.0%} of the runs that give its quantiles. Narrow the "
                "bounds of what is fitted, shorten the horizon, or set quantiles = false."
            )
        floor = 0 if predicted.min(initial=0) >= -column.noise.floor else -np.inf
        means = means[:, sound].clip(floor)
        sds = self._drawn[sd_of(name)][sound] * column.scales(means, self.fitted.bound.data)
        if column.reporting.discounted:
            sds = sds * Variates(self._count, self._random).student(UNRULY)[sound]
        method: Any = "inverted_cdf" if column.noise.counts else "linear"
        found = np.quantile(column.noise.draw(means, sds, self._random), levels, axis=1, method=method).clip(floor)
        if column.kind == "total":
            reached = column.noise.y[-1] if np.diff(column.noise.y).min(initial=0) >= 0 else floor
            found = np.maximum.accumulate(found.clip(reached), axis=1)
        return np.asarray(found)

    def _paths(self, system: System, nodes: np.ndarray, state: np.ndarray) -> PerturbedRuns:
        spans, errors = bounds_of(self.fitted.bound.without_data.variables), self._errors(nodes)
        shifts = {name: errors[name][-1:] for name in spans}
        shifts |= {name: self._drift(name, nodes, errors[name]) for name in self.posterior.drifts if name in spans}
        moved = [errors[name][0] if name in errors else np.zeros(self._count) for name in system.states]
        shifts = {name: np.pad(rows, OWN_FIRST) for name, rows in shifts.items()}
        return PerturbedRuns(system, nodes, state[:, None] + np.pad(moved, OWN_FIRST), shifts, spans)

    def _errors(self, nodes: np.ndarray) -> dict[str, np.ndarray]:
        """How far each draw is from the fit (1 or nodes, draws), at the first node.

        With a delay, the runs set out among the fitted rows, and follow draws of the rates' whole paths to the last.
        """
        posterior, bound = self.posterior, self.fitted.bound
        if not (posterior.drifts and any(column.reporting.delay for column in bound.columns)):
            centre = posterior.centre(nodes[0])
            return {name: self._drawn[name][None] - own for name, own in centre.items() if name in self._drawn}
        paths = posterior.paths(self._count, self._random)
        rows = slice(max(np.searchsorted(paths.nodes, nodes[0]) - 1, 0), None)
        centres = [posterior.centre(time) for time in paths.nodes[rows]]
        errors = {n: paths.values[n][rows] - [[own[n]] for own in centres] for n in centres[0] if n in paths.values}
        drawn = Sampled(paths.nodes[rows], errors, self._count)
        return {name: drawn.between(name, nodes.clip(max=bound.last_observed)) for name in errors}

    def _drift(self, name: str, nodes: np.ndarray, error: np.ndarray) -> np.ndarray:
        """A rate's `error` and its random walk. Where its growth fades, so do both, and they cannot compound for ever.

        Since a walk has no trend, any that the rate's future has is itself in doubt.
        """
        bound, decisions = self.fitted.bound, self.fitted.decisions
        (memory, generation), ahead = decisions.fading.get(name, (np.inf, 0)), nodes.clip(bound.last_observed)
        variates, kept = Variates(self._count, self._random), np.exp((ahead[0] - ahead) / memory)[:, None]
        future = decisions.policy[name].at(ahead)[:, None] if name in decisions.policy else 0 * kept
        walk, trend = variates.walk(ahead, memory), (future[0] - future) * self._drawn[LEAN]
        if name not in decisions.fading:
            return np.asarray(error + self._drawn[drift_of(name)] * walk + trend)
        rate, pace = bound.without_data.rates[name], self.posterior.drifts[name].sd
        if rate.drift:
            return np.asarray(kept * error + pace * walk + FADE_DOUBT * trend)
        level = 0 * kept
        if rate.bounds[0] >= 0:
            # Where generations are short, a small change in transmission is a large one in growth.
            size = future.mean() * min(generation / bound.without_data.clock.days(7) or 1, 1)
            pace = min(pace, MOST_DRIFT * size / np.sqrt(memory))
            level = LEVEL_DOUBT * size * (1 - kept) * variates.normal(1)
        return np.asarray(kept * error + variates.student(TAILS) * (pace * walk + level) + FADE_DOUBT * trend)
