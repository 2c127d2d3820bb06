"""The posterior by a fit's exact likelihood: from Laplace's approximation where that is good, and otherwise by MCMC."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from epicontrol.errors import Check, SolveError
from epicontrol.inference import mcmc
from epicontrol.inference.diagnostics import as_observed
from epicontrol.inference.importance import GOOD, Approximation, tested
from epicontrol.inference.intervals import sensitivities
from epicontrol.inference.laplace import Laplace
from epicontrol.inference.likelihood import Likelihood
from epicontrol.inference.outlook import Sampled
from epicontrol.inference.posterior import POSTERIOR, Posterior, Seed, Variance, Variates, widening_checks
from epicontrol.inference.predictor import Predictor
from epicontrol.inference.widening import Linearisation, inflation
from epicontrol.language.clock import locate
from epicontrol.language.wording import percent
from epicontrol.problems.bound import Fitted
from epicontrol.simulation.rollout import TRIED

log = logging.getLogger("epicontrol")


@dataclass(frozen=True)
class Exact(Posterior):
    """Each draw is a point from `source`, with the run that it gives.

    `walks`, `inflation` and `probes` are its `Likelihood`'s.
    """

    source: Approximation | mcmc.Chains
    walks: Mapping[str, np.ndarray]
    inflation: float
    causes: Sequence[str] = ()
    probes: np.ndarray | None = None

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.fitted, self.walks, self.inflation, self.probes)

    @property
    def checks(self) -> Iterator[Check]:
        yield _check(self.source, bool(self.fitted.posterior))
        yield from widening_checks(self.inflation, self.causes)

    def paths(self, count: int, seed: Seed) -> Sampled:
        runs, nodes = self._runs(self._points(count, np.random.default_rng(seed))), self.fitted.bound.rows_and_knots
        at = locate(runs.nodes, nodes)
        return Sampled(nodes, {name: own[at] for name, own in runs.values.items()}, count)

    def with_spreads(self, drawn: dict[str, np.ndarray], seed: Seed) -> dict[str, np.ndarray]:
        found, likelihood = super().with_spreads(drawn, seed), self.likelihood
        if self.walks:
            return found
        return found | likelihood.spreads(
            np.array([drawn[name] for name in likelihood.rows]), np.random.default_rng(seed)
        )

    def _estimates(self, variates: Variates, leans: np.ndarray, time: float) -> dict[str, np.ndarray]:
        likelihood, centre = self.likelihood, self.centre(time)
        points = self._points(variates.count, variates.random)
        at, best = locate(likelihood.nodes, time), self._best.values
        batches = np.array_split(points, 1 + points.shape[1] * len(likelihood.nodes) * len(best) // 10_000_000, axis=1)
        each = [{name: own[at].copy() for name, own in self._runs(batch).values.items()} for batch in batches]
        drawn = {name: np.concatenate([own[name] for own in each]) for name in best}
        for name in centre.keys() & likelihood.system.states:  # A state that was read from the table stays the centre.
            drawn[name] = moved(centre[name], float(best[name][at, 0]), drawn[name])
        return drawn

    @cached_property
    def _best(self) -> Sampled:
        return self._runs(self.likelihood.best[:, None])

    def _runs(self, points: np.ndarray) -> Sampled:
        return self.likelihood.runs(points, [*self.likelihood.system.states, *self.likelihood.rows])

    def _points(self, count: int, random: np.random.Generator) -> np.ndarray:
        if isinstance(source := self.source, mcmc.Chains):
            if not source.converged:
                raise SolveError(next(self.checks).detail)
            return np.asarray(source.points[:, np.resize(random.permutation(source.points.shape[1]), count)])
        if source.efficiency >= GOOD:
            return source.resampled(self.likelihood, count, random)
        points = source.draw(4 * count, random)[0]
        return np.asarray(points[:, np.resize(self.likelihood.allowed(points), count)])


def moved(value: Any, centre: float, drawn: np.ndarray) -> np.ndarray:
    """`value`, moved as far as each of `drawn` is from their `centre`: in proportion, if that is above 0."""
    return np.asarray(value * (drawn / centre) if centre > 0 else value + (drawn - centre))


def of_constants(fitted: Fitted) -> Exact:
    """For a whole run's likelihood, widened where the rows' errors call for it."""
    log.info("Working out the posterior")
    bound, random, plain = fitted.bound, np.random.default_rng(fitted.seed), Likelihood(fitted)
    linear = _linearised(fitted, plain)
    judged = [int(plain.rows[name][0]) for name in bound.lasting or bound.names]
    factor, causes = inflation(plain, linear, judged, fitted.seed)
    likelihood = Likelihood(fitted, {}, factor) if causes else plain
    near = tested(first := Approximation.at_mode(likelihood, linear.covariance(factor)), likelihood, random)
    diagnostics: dict[str, Any] = {"method": "laplace", "efficiency": near.efficiency}
    source: Approximation | mcmc.Chains = near
    if fitted.posterior == "mcmc" or (near.efficiency < GOOD and not fitted.posterior):
        points = first.draw(mcmc.PARTICLES, random)[0]
        likelihood = Likelihood(fitted, {}, factor, points[:, :TRIED])
        source = mcmc.sample(likelihood, _drawn_in(likelihood, points, random), random)
        diagnostics |= _convergence(source)
    share = 1 - len(plain.best) / plain.cells
    columns = [as_observed(column, plain.run) for column in bound.columns]
    noises = {c.name: Variance(c.spread(c.mean(plain.run)), share * len(c.noise.y)) for c in columns}
    diagnostics["inflation"] = factor
    bound = replace(bound, columns=columns)
    return Exact(fitted, bound, noises, {}, diagnostics, source, {}, factor, causes, likelihood.probes)


def of_rates(near: Laplace) -> Exact:
    """By MCMC over the knots too. Each rate's walk keeps the variance that the approximation found for it."""
    fitted, random = near.fitted, np.random.default_rng(near.fitted.seed)
    likelihood = Likelihood(fitted, walks := near.walks, factor := near.diagnostics["inflation"])
    paths, rates = near.paths(mcmc.PARTICLES, random), fitted.bound.without_data.rates
    points = [paths.between(name, rates[name].knots if name in rates else paths.nodes[-1:]) for name in likelihood.rows]
    chains = mcmc.sample(likelihood, _drawn_in(likelihood, np.vstack(points), random), random)
    diagnostics = {"inflation": factor, **_convergence(chains)}
    return Exact(fitted, near.bound, near.noises, near.drifts, diagnostics, chains, walks, factor)


def _linearised(fitted: Fitted, likelihood: Likelihood) -> Linearisation:
    """The bounds count as a uniform prior."""
    columns, means = likelihood.columns, likelihood.fitted_means
    spreads = {column.name: float(likelihood.spread(k)) for k, column in enumerate(columns)}
    predictor = Predictor(replace(fitted.bound, columns=columns))
    priors = predictor.prior_derivatives(likelihood.best[None])[1][0] + 12 / np.diff(likelihood.bounds, axis=0)[0] ** 2
    scatter = [c.noise.scatter(mean, spreads[c.name]) for c, mean in zip(columns, means, strict=True)]
    return Linearisation(sensitivities(predictor, likelihood.best, spreads), priors, scatter)


def _drawn_in(likelihood: Likelihood, points: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Each of `points`, brought up to thirty times nearer to the best fit, where an approximation holds better."""
    best = likelihood.best[:, None]
    return np.asarray(best + (points - best) * 10 ** random.uniform(-1.5, 0, points.shape[1]))


def _convergence(chains: mcmc.Chains) -> dict[str, Any]:
    return {"method": "mcmc", "rhat": chains.rhat, "ess": chains.ess, "converged": chains.converged}


def _check(source: Approximation | mcmc.Chains, stated: bool) -> Check:
    if isinstance(source, Approximation):
        share = f"{percent(source.efficiency)} of its draws are effective"
        if source.efficiency >= GOOD:
            return Check(POSTERIOR, True, f"It is Laplace's approximation, corrected by importance sampling: {share}.")
        detail = f"Laplace's approximation is poor here: only {share}, so intervals and probabilities may be far off."
        return Check(POSTERIOR, False, f"{detail} Leave out posterior, to have it sampled.")
    found = f"R-hat is {source.rhat:.2f} and the effective sample size {source.ess:,.0f}"
    if source.converged:
        why = "" if stated else ", since Laplace's approximation is poor here"
        return Check(POSTERIOR, True, f"It was sampled by MCMC{why}. At worst, {found}.")
    return Check(
        POSTERIOR,
        False,
        f"The sampler of the posterior has not converged: after {source.steps:,} steps, {found}, against {mcmc.RHAT} "
        f"and {mcmc.ESS}. So there are no intervals, draws or probabilities. Fix an estimate that the data leave open, "
        'or give it a prior or narrower bounds; or accept an approximation, with posterior = "laplace".',
    )
