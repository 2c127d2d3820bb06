"""Draws from a fit's posterior, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.special import softmax
from support import ESTIMATE, IN_BED, flu_fit

import epicontrol as ec
from epicontrol.inference import posterior_of
from epicontrol.inference.posterior import sd_of

DAYS = np.arange(1, 21)


def drawn(rate, parameters, estimate):
    """X grows at this rate, which is truly 4, and is seen with normal noise."""
    model = ec.Model(compartments={"X": 100}, parameters=parameters, flows={"-> X": rate})
    x = 100 + 4 * DAYS + np.random.default_rng(1).normal(0, 2, len(DAYS))
    data = pd.DataFrame({"day": DAYS, "x": x})
    fit = ec.solve(ec.Fit(model.replace(start=0), data, observe={"x": "X"}, estimate=estimate))
    return x - 100, fit, posterior_of(fit.solution, DAYS[-1], seed=0).draw(4000, seed=0).values


@pytest.mark.slow
def test_a_slope_has_the_t_distribution_of_least_squares_and_the_state_follows_it():
    rise, fit, draws = drawn("r", {"r": 3}, {"r": (0, 10)})
    slope = rise @ DAYS / (DAYS @ DAYS)
    sd = np.sqrt(np.sum((rise - slope * DAYS) ** 2) / 19)
    exact = stats.t(19, slope, sd / np.sqrt(DAYS @ DAYS))
    assert fit.intervals["r"] == pytest.approx(exact.interval(0.95))
    assert stats.kstest(draws["r"], exact.cdf).statistic < 0.03
    assert draws["X"] == pytest.approx(100 + 20 * draws["r"], rel=1e-3)
    assert np.median(draws[sd_of("x")]) == pytest.approx(sd, rel=0.05)


@pytest.mark.slow
def test_two_constants_that_are_known_only_by_their_product_are_sampled_along_its_curve():
    """With flat priors and a * b = c, the density of a is as 1 / a, so its logarithm is uniform."""
    _, fit, draws = drawn("a * b", {"a": 2, "b": 1.5}, {"a": (1, 3), "b": (0.5, 8)})
    assert set(fit.open) == {"a", "b"}
    assert stats.kstest(np.log(draws["a"]), stats.uniform(0, np.log(3)).cdf).statistic < 0.1
    assert draws["a"] * draws["b"] == pytest.approx(4, abs=0.25)
    assert draws["X"] == pytest.approx(100 + 20 * draws["a"] * draws["b"])


@pytest.mark.slow
def test_a_forecast_from_four_rows_is_that_of_the_exact_posterior():
    """The best fit has no recovery at all, but any rate fits as well. The reference weighs draws from the bounds."""
    random = np.random.default_rng(0)
    beta, gamma, ill = (random.uniform(*ESTIMATE[name], 300_000) for name in ("beta", "gamma", "I0"))

    def slopes(_, x):
        s, i = x.reshape(2, -1)
        return np.concatenate([-beta * s * i / 763, beta * s * i / 763 - gamma * i])

    run = solve_ivp(slopes, (0, 7), np.concatenate([763 - ill, ill]), t_eval=[0, 1, 2, 3, 7], rtol=1e-4)
    ill = run.y[len(beta) :]
    weights = softmax(stats.poisson.logpmf(IN_BED[:4], ill[:, :4]).sum(axis=1))
    counts = random.poisson(random.choice(ill[:, -1], 20_000, p=weights))

    fit, levels = flu_fit(until="1978-01-25", observe={"in_bed": {"value": "I", "noise": "poisson"}}), [0.1, 0.5, 0.9]
    found = ec.solve(ec.Forecast(fit, horizon=4, quantiles=levels)).forecast["value"].to_numpy()[-3:]
    assert (counts <= found[:, None]).mean(axis=1) == pytest.approx(levels, abs=0.05)
