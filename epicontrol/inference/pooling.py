"""Partial pooling: the groups' values of an estimate come from one normal distribution, which is learnt from them.

It is the random-effects model of a meta-analysis. Each group is fitted alone, which gives an estimate and its variance.
The distribution's mean has any prior that the user stated, and its standard deviation a uniform one. Both are summed
out, and each group is fitted again with what the others say as its prior. So no row counts twice.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from scipy.special import softmax

from epicontrol.inference import posterior_of
from epicontrol.language.distribution import Distribution
from epicontrol.language.steps import Steps
from epicontrol.problems.fit import Estimate, Fit
from epicontrol.problems.results import FitResult

SPREADS = (np.arange(20) + 0.5) / 20
"""The standard deviations between groups that are summed over, as shares of the largest."""


@dataclass(frozen=True)
class Evidence:
    """One group's fit alone: the `values` of its estimates and rates, and the `variances` of the estimates.

    A fit of rates also has the `spreads` and the `smoothness` that it chose.
    """

    values: Mapping[str, float | Steps]
    variances: Mapping[str, float]
    spreads: Mapping[str, float]
    smoothness: Mapping[str, float]

    @classmethod
    def of(cls, result: FitResult) -> Self:
        fitted = result.solution
        assert fitted
        variances = {fitted.bound.names[name]: own for name, own in posterior_of(fitted).variances().items()}
        smoothness = {name: own["smoothness"] for name, own in result.varying.items() if "smoothness" in own}
        return cls(result.estimates, variances, fitted.spreads if smoothness else {}, smoothness)

    def resumed(self, fit: Fit) -> dict[str, Any]:
        """The keys with which `fit` sets out from here, and need not choose its settings again."""
        keys = {"model": fit.model.with_values(**self.values)}
        if not self.smoothness or fit.validate:
            return keys
        observe = {name: own.replace(sd=self.spreads[name] or None) for name, own in fit.observed.items()}
        varying = {name: own.replace(smoothness=self.smoothness[name]) for name, own in fit.varying.items()}
        return {**keys, "observe": observe if fit.observe else {}, "varying": varying}


@dataclass(frozen=True)
class Borrowed:
    """What a group takes from the others: `priors` for its pooled estimates. It may set out from its fit `alone`."""

    priors: Mapping[str, Distribution] = field(default_factory=dict)
    alone: Evidence | None = None

    def applied(self, fit: Fit) -> Fit:
        """`fit` with nothing more to pool."""
        if not fit.pooled:
            return fit
        estimate = {n: own.replace(pool=False, prior=self.priors.get(n, own.prior)) for n, own in fit.estimate.items()}
        return fit.replace(estimate=estimate, **(self.alone.resumed(fit) if self.alone else {}))


def borrowed(pooled: Sequence[Mapping[str, Estimate]], evidence: Sequence[Evidence | None]) -> list[Borrowed]:
    """For each group, from its `pooled` estimates and its evidence. One whose fit failed has none, and only borrows."""
    priors: list[dict[str, Distribution]] = [{} for _ in pooled]
    for name, estimate in {name: own for each in pooled for name, own in each.items()}.items():
        groups = [group for group, own in enumerate(pooled) if name in own]
        found = [
            (own.values[name], own.variances[name]) if (own := evidence[group]) else (np.nan, np.nan)
            for group in groups
        ]
        for group, prior in zip(groups, _priors(estimate, *np.array(found, dtype=float).T), strict=True):
            priors[group] |= {name: prior} if prior else {}
    return [Borrowed(prior, own) for prior, own in zip(priors, evidence, strict=True)]


def _priors(estimate: Estimate, values: np.ndarray, variances: np.ndarray) -> list[Distribution | None]:
    """Each group's; or None where the others say nothing. What cannot be negative is pooled on its logarithm."""
    prior = estimate.prior if estimate.prior and not estimate.prior.level else None
    logarithm = estimate.range[0] >= 0 and not (prior and prior.normal)
    centre, sd = (prior.lognormal or prior.moments) if prior else (0.0, np.inf)
    with np.errstate(all="ignore"):
        if logarithm:
            values, variances = np.log(values), variances / values**2
            centre, sd = (np.log(centre), sd / centre) if prior and not prior.lognormal else (centre, sd)
        # The stated prior is taken out of each fit, which leaves what its rows alone say.
        precisions = np.nan_to_num(1 / variances - sd**-2, posinf=0) * np.isfinite(values)
        telling = precisions > 0.01 * sd**-2
        own = np.where(telling, centre + (values - centre) / variances / precisions, 0)
    if telling.sum() < 2 - bool(prior) or len(values) < 2:
        return [None] * len(values)
    precisions = np.where(telling, precisions, 0)
    weights = 1 / (1 / precisions[telling] + np.median(1 / precisions[telling]))
    scatter = np.sqrt(
        np.average((values[telling] - np.average(values[telling], weights=weights)) ** 2, weights=weights)
    )
    largest = max(3 * scatter, sd if prior else 3 / np.sqrt(np.median(precisions[telling])))
    means, sds = _predictive(own - centre, precisions, (largest * SPREADS[:, None]) ** 2, sd**-2)
    family = "lognormal" if logarithm else "normal"
    return [Distribution(**{family: (float(m + centre), float(s))}) for m, s in zip(means, sds, strict=True)]


def _predictive(
    values: np.ndarray, precisions: np.ndarray, between: np.ndarray, of_mean: float
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation of each group's value, given the others' `values` and `precisions`.

    `between` are the variances (spreads, 1) to sum over. The common mean's prior is at 0, with the precision `of_mean`.
    """
    weights = precisions / (1 + precisions * between)
    total, pull = weights.sum(axis=1, keepdims=True) + of_mean, (weights @ values)[:, None]
    misfit = (weights @ values**2)[:, None] - pull**2 / total
    chances = softmax(-(np.log1p(precisions * between).sum(axis=1, keepdims=True) + np.log(total) + misfit) / 2)
    means = (pull - weights * values) / (total - weights)
    mean = np.sum(chances * means, axis=0)
    return mean, np.sqrt(np.sum(chances * (between + 1 / (total - weights) + (means - mean) ** 2), axis=0))
