"""How much wider a posterior must be where the rows' errors are not as its likelihood says.

Each cause gives the errors another covariance. The sandwich formula then gives the estimates' variances, and the
largest ratio to their usual ones is the inflation, by which the log-likelihood is divided.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from epicontrol.inference.diagnostics import correlated, dispersion, residual_correlation
from epicontrol.inference.likelihood import Likelihood
from epicontrol.inference.outlook import Sampled
from epicontrol.inference.posterior import Variates
from epicontrol.language.clock import locate
from epicontrol.language.expression.evaluate import numeric
from epicontrol.problems.observation import Column
from epicontrol.simulation.rollout import Rollout

FEWEST_INFECTIONS, MOST_INFECTIONS = 10, 2000
"""Of an outbreak in which chance matters. With fewer, the model cannot be counting people."""
LEAST_SHARE, MOST_EXCESS = 0.5, 5
"""Chance counts if it, or the noise of counting, makes up this share of the rows' variance; unless it would scatter
them this many times as much as they are, which refutes it.
"""
REVISED = 0.05
"""A total that falls in more than this share of its rows is no sum of counts, but is measured afresh each time."""
RUNS, NUDGE = 1000, 1e-4


@dataclass(frozen=True)
class Linearisation:
    """A fit of constants about its best point, in the rows' standard deviations.

    `slopes` is (cells, estimates), and `scatter` each column's deviations.
    """

    slopes: np.ndarray
    prior_precision: np.ndarray
    scatter: list[np.ndarray]

    def covariance(self, inflation: float = 1.0) -> np.ndarray:
        precision = self.slopes.T @ self.slopes / inflation + np.diag(self.prior_precision)
        units = np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))
        return np.asarray(np.linalg.pinv(precision / units, 1e-15, hermitian=True) / units)


def inflation(likelihood: Likelihood, linear: Linearisation, judged: list[int], seed: int) -> tuple[float, list[str]]:
    """For the estimates numbered in `judged`; and its causes, in words."""
    gains = linear.covariance() @ linear.slopes.T
    parts = np.split(gains, np.cumsum([len(own) for own in linear.scatter])[:-1], axis=1)
    usual, variances, causes = np.sum(gains**2, axis=1) + 1e-300, np.zeros(len(gains)), list[str]()
    free_share = 1 - len(gains) / likelihood.cells
    for column, mean, scatter, own in zip(
        likelihood.columns, likelihood.fitted_means, linear.scatter, parts, strict=True
    ):
        variance, cause = _variances(column, mean, scatter, own, free_share)
        variances, causes = variances + variance, causes + cause
    factor = float(np.max((variances / usual)[judged]))
    for by_chance in _by_chance(likelihood, linear, gains, seed):
        # Chance tells most while cases are few, so the first values count too, in a mean.
        factor = max(factor, float(np.max((by_chance / usual)[judged])), float(np.mean(by_chance / usual)))
        causes.append("the outbreak is small enough for chance to matter")
    return (factor, causes) if causes and factor > 1 else (1.0, [])


def _variances(
    column: Column, mean: np.ndarray, scatter: np.ndarray, gains: np.ndarray, free_share: float
) -> tuple[np.ndarray, list[str]]:
    """What one column's errors add to each estimate's variance, and how they differ from the declared noise."""
    y, causes = column.noise.y, []
    rho = residual_correlation(column, mean, column.spread(mean))
    if column.kind == "total" and rho > 0 and np.mean(np.diff(y) < 0) <= REVISED:
        rises = np.abs(np.diff(mean, prepend=0)) + 1e-300
        each = np.sum(np.diff(y - mean, prepend=0) ** 2) / rises.sum() / max(free_share, 0.1)
        onward = np.cumsum((gains / scatter)[:, ::-1], axis=1)[:, ::-1]
        return each * onward**2 @ rises, [f"{column.name} is a running total, which carries each error onwards"]
    if excess := dispersion(column, mean, free_share):
        causes.append(f"{column.name} varies more than its noise allows")
        wider = column.noise.overdispersed() if column.noise.counts else None
        gains = gains * (wider.scatter(mean, wider.spread(mean)) / scatter if wider else np.sqrt(excess))
    if correlated(rho, len(y)):
        causes.append(f"the residuals of {column.name} are correlated")
        gains = _autoregressive(gains, min(rho + (1 + rho) * (1 - free_share), 1 - 1 / len(y)))
    return np.sum(gains**2, axis=1), causes


def _autoregressive(gains: np.ndarray, rho: float) -> np.ndarray:
    """The gains from the independent shocks that drive errors whose neighbours have this correlation."""
    onward = gains.copy()
    for row in range(gains.shape[1] - 2, -1, -1):
        onward[:, row] += rho * onward[:, row + 1]
    onward[:, 1:] *= np.sqrt(1 - rho**2)
    return onward


def _by_chance(likelihood: Likelihood, linear: Linearisation, gains: np.ndarray, seed: int) -> Iterator[np.ndarray]:
    """The estimates' variances if each flow is a count of chance events, where that matters."""
    structure, run, columns = likelihood.description.structure, likelihood.run, likelihood.columns
    infections = [np.trapezoid(run.of(each.incidence), run.times) for each in structure.populations.values()]
    if not FEWEST_INFECTIONS <= min(infections, default=0) <= MOST_INFECTIONS:
        return
    if any(np.any(column.noise.y % 1) for column in columns):
        return
    scatter = np.concatenate(linear.scatter)
    errors = _chance_errors(likelihood, seed) / scatter[:, None]
    visible = np.mean((errors - linear.slopes @ (gains @ errors)) ** 2, axis=1)
    residuals = np.concatenate([c.noise.y - mean for c, mean in zip(columns, likelihood.fitted_means, strict=True)])
    counting = np.concatenate([mean * c.noise.counts for c, mean in zip(columns, likelihood.fitted_means, strict=True)])
    share = np.maximum(visible * scatter**2, counting).sum() / (scatter @ scatter)
    if share >= LEAST_SHARE and visible @ scatter**2 <= MOST_EXCESS * max(residuals @ residuals, counting.sum()):
        yield np.mean((gains @ errors) ** 2, axis=1) + gains**2 @ (1 - visible).clip(0)


def _chance_errors(likelihood: Likelihood, seed: int) -> np.ndarray:
    """Draws (cells, runs) of how far chance moves each cell, by the linear noise approximation."""
    system, equations, stepped = likelihood.system, likelihood.description.structure.equations, likelihood.rollout
    rollout, variates = Rollout(system, stepped.nodes, (), stepped.scheme), Variates(RUNS, seed)
    effects, kept = equations.stoichiometry(system.states), set(locate(stepped.nodes, likelihood.nodes).tolist())
    best = likelihood.runs(likelihood.best[:, None], system.given).values
    states = np.tile(system.initial_state(system.constants, system.inputs)[:, None], 1 + RUNS)
    found, none = [states], np.empty((len(rollout.lengths), 0, 1))
    for step, length in enumerate(rollout.lengths):
        [later] = rollout.batch(states, none, [step])
        midway = dict(
            zip(
                (*system.states, *rollout.known),
                (*(states + later)[:, 0] / 2, *rollout.known_at(0.5, step)),
                strict=True,
            )
        )
        events = length * np.abs([numeric(rate, midway) for rate in equations.rates.values()])
        states = later + NUDGE * effects @ (
            np.sqrt(events)[:, None] * np.pad(variates.normal(len(events)), ((0, 0), (1, 0)))
        )
        found += [states] if step + 1 in kept else []
    values = {**best, **{name: np.array(found)[:, i] for i, name in enumerate(system.states)}}
    means = np.vstack(likelihood.means(Sampled(likelihood.nodes, values, 1 + RUNS)))
    return np.asarray(np.nan_to_num(means[:, 1:] - means[:, :1]) / NUDGE)
