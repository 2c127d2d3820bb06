"""Markov chain Monte Carlo on a fit's exact posterior, by emcee, with ArviZ's tests of convergence.

Estimates that the data leave open lie along a thin, curved ridge, which chains that set out from the best fit take
thousands of steps to explore. So particles start all over the bounds, and the likelihood is tempered in. The chains go
on from there, by ter Braak's (2006) differential evolution and by proposals from a mixture fitted to the points so far.
"""

import logging
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax

from epicontrol.inference.importance import Logits, covariance_root
from epicontrol.inference.likelihood import Likelihood

log = logging.getLogger("epicontrol")

PARTICLES, MOST_STAGES, STAGE_STEPS = 1000, 25, 3
FEWEST_WALKERS, FIRST_STEPS, MOST_STEPS, KEPT_STEPS = 64, 100, 6400, 200
MOST_WORK = 3e9
"""Arithmetic operations in one run of the chains. It is about a minute's worth, with the runs before it."""
RHAT, ESS = 1.05, 400
"""The most rank-normalised split R-hat, and the least bulk effective sample size, of any estimate."""
COMPONENTS, STRAY = 16, 0.25


@dataclass(frozen=True)
class Chains:
    """`points` (estimates, draws) are thinned from the last `steps` of all the `walkers`."""

    points: np.ndarray
    walkers: int
    steps: int
    rhat: float
    ess: float

    @property
    def converged(self) -> bool:
        return self.rhat <= RHAT and self.ess >= ESS


def sample(likelihood: Likelihood, near: np.ndarray, random: np.random.Generator) -> Chains:
    """Runs twice as long each time, until they converge or could not in the steps that are left.

    `near` are `PARTICLES` points about the best fit. They stand in for particles that the tempering leaves far from the
    data, as most are where there are dozens of estimates.
    """
    from arviz_stats.base import array_stats

    points = near if likelihood.walks else _tempered(likelihood, random)
    points = np.where(_stranded(likelihood, points), near, points)
    walkers = max(FEWEST_WALKERS, 4 * len(points))
    work = walkers * len(likelihood.rollout.lengths) * 4 * likelihood.rollout.rates.n_instructions()
    most, steps = np.clip(MOST_WORK / work, 2 * FIRST_STEPS, MOST_STEPS), FIRST_STEPS
    sound = np.flatnonzero(~_stranded(likelihood, points))
    if len(sound) < 2:
        return Chains(points, walkers, 0, np.inf, 0.0)
    points = points[:, sound]
    last = points[:, random.choice(len(sound), walkers, replace=len(sound) < walkers)]
    while True:
        log.info("Sampling the posterior, for %d steps", steps)
        moves = [(_evolution(len(last)), 0.1), (_evolution(len(last), likelihood.bounds[0]), 0.1)]
        moves.append((_from_mixture(points, Logits(likelihood.bounds), random), 0.8))
        chain = _run(likelihood, last, moves, steps, random)[0][:, :, :: max(steps // KEPT_STEPS, 1)]
        kept = chain[:, :, chain.shape[2] // 5 :]
        with np.errstate(all="ignore"):
            rhat, ess = np.max(array_stats.rhat(kept)), np.min(array_stats.ess(kept))
        points, last = kept.reshape(len(kept), -1), chain[:, :, -1].copy()
        found = Chains(points, walkers, steps, float(np.nan_to_num(rhat, nan=np.inf)), float(np.nan_to_num(ess)))
        # R-hat² - 1 falls no faster than one over the length.
        hopeless = steps > 2 * FIRST_STEPS and (found.rhat**2 - 1) * steps / most > 3 * (RHAT**2 - 1)
        if found.converged or hopeless or (steps := 2 * steps) > most:
            return found
        if (lost := _stranded(likelihood, last)).any() and not lost.all():
            last[:, lost] = last[:, random.choice(np.flatnonzero(~lost), lost.sum())]


def _tempered(likelihood: Likelihood, random: np.random.Generator) -> np.ndarray:
    """Particles, as columns. Each stage raises the likelihood's power as far as leaves half of them effective."""
    lower, upper = likelihood.bounds[:, :, None]
    points, power = random.uniform(lower, upper, (len(lower), PARTICLES)), 0.0
    costs = likelihood.costs(points)
    for _ in range(MOST_STAGES):
        if power >= 1 or not (possible := np.isfinite(costs)).any():
            break
        rises = (1 - power) * np.geomspace(1, 1e-15, 300)
        weights = softmax(-rises[:, None] * costs, axis=1)
        best = int(np.argmax(np.append((weights**2).sum(axis=1)[:-1] <= 2 / possible.sum(), True)))
        kept, power = random.choice(PARTICLES, PARTICLES, p=weights[best]), power + rises[best] if best else 1.0
        chain, costs = _run(
            likelihood, points[:, kept], _evolution(len(points)), STAGE_STEPS, random, power, costs[kept]
        )
        points = chain[:, :, -1]
    return points


def _run(
    likelihood: Likelihood,
    points: np.ndarray,
    moves: Any,
    steps: int,
    random: np.random.Generator,
    power: float = 1.0,
    costs: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The chain (estimates, walkers, steps) on the posterior to this `power`, and its last `costs`."""
    import emcee

    sampler = emcee.EnsembleSampler(
        *points.T.shape, lambda rows: -power * likelihood.costs(rows.T), moves=moves, vectorize=True
    )
    state = emcee.State(
        points.T,
        log_prob=None if costs is None else -power * costs,
        random_state=np.random.RandomState(random.integers(2**32)).get_state(),
    )
    with np.errstate(all="ignore"):
        state = sampler.run_mcmc(state, steps, skip_initial_state_check=True)
    return sampler.get_chain().T, -state.log_prob / power


def _evolution(size: int, lower: np.ndarray | None = None) -> Any:
    """Differential evolution; with `lower`, on the logarithms of the heights above it, where products are straight.

    A step's length is normal about 0, so that some are short enough to follow a curve.
    """
    from emcee.moves import DEMove

    class OnLogarithms(DEMove):
        def get_proposal(self, own: np.ndarray, others: list[np.ndarray], random: Any) -> tuple[np.ndarray, np.ndarray]:
            before, *rest = (np.log((each - lower).clip(1e-300)) for each in (own, *others))
            after = super().get_proposal(before, rest, random)[0].clip(max=600)
            return lower + np.exp(after), np.sum(after - before, axis=1)

    return (DEMove if lower is None else OnLogarithms)(
        gamma0=1.5e-3 / np.sqrt(2 * size), sigma=1e3, live_dangerously=True
    )


def _from_mixture(points: np.ndarray, scale: Logits, random: np.random.Generator) -> Any:
    """Independent proposals from a Gaussian mixture that is fitted to the `points` on the `scale`."""
    from emcee.moves import MHMove
    from sklearn.mixture import GaussianMixture

    logits = scale.of(points[:, random.permutation(points.shape[1])[: 4 * PARTICLES]])
    size, centre, root = len(logits), logits.mean(axis=1, keepdims=True), covariance_root(np.atleast_2d(np.cov(logits)))
    inverse = np.linalg.pinv(root, 1e-15)
    count = int(np.clip(logits.shape[1] // (5 * size**2), 1, COMPONENTS))
    state = np.random.RandomState(random.integers(2**32))
    with warnings.catch_warnings(action="ignore"):  # Any mixture is a valid proposal, whether or not its fit converged.
        mixture = GaussianMixture(count, max_iter=40, random_state=state).fit((inverse @ (logits - centre)).T)
    # Each component has a wider twin. Without heavy tails, a walker that strays into one of the posterior's is stuck.
    weights, means = np.outer([1 - STRAY, STRAY], mixture.weights_).ravel(), np.tile(mixture.means_, (2, 1))
    roots = np.linalg.cholesky(np.vstack([mixture.covariances_, (1 + 15 / size) * mixture.covariances_]))
    whitening, heights = np.linalg.inv(roots), np.log(weights) - np.linalg.slogdet(roots)[1]

    def proposal(rows: np.ndarray, _: Any) -> tuple[np.ndarray, np.ndarray]:
        chosen = random.choice(len(weights), len(rows), p=weights)
        fresh = means[chosen] + (roots[chosen] @ random.standard_normal((*rows.shape, 1)))[..., 0]
        both = np.hstack([scale.of(rows.T), centre + root @ fresh.T])
        distances = np.sum((whitening @ (inverse @ (both - centre) - means[..., None])) ** 2, axis=1)
        density = np.logaddexp.reduce(heights[:, None] - distances / 2) - scale.log_slopes(both).sum(axis=0)
        return scale.points(both[:, len(rows) :]).T, density[: len(rows)] - density[len(rows) :]

    return MHMove(proposal)


def _stranded(likelihood: Likelihood, points: np.ndarray) -> np.ndarray:
    """Which points fit far worse than the best of them, or than the fit itself."""
    costs = likelihood.costs(np.column_stack([points, likelihood.best]))
    return np.asarray(~(costs[:-1] < costs.min() + 15 + 2 * len(points)))
