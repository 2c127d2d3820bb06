import numpy as np
import pytest
from scipy import optimize, stats
from support import ESTIMATE, flu_fit, scipy_sir, sir, warned
from towns import DAYS, TOWN, town_cases, town_fit

import epicontrol as ec


@pytest.mark.slow
def test_with_little_noise_intervals_are_scipys():
    rows = scipy_sir(DAYS)[1] + np.random.default_rng(0).normal(0, 1, len(DAYS))
    best, covariance = optimize.curve_fit(
        lambda t, *own: scipy_sir(t, *own)[1], DAYS, rows, [1.8, 0.45, 2], epsfcn=1e-10
    )
    reach = stats.t.ppf(0.975, 11) * np.sqrt(np.diag(covariance))
    intervals = np.array(list(ec.solve(flu_fit(data={"day": DAYS, "in_bed": rows})).intervals.values()))
    assert (intervals - best[:, None]) / reach[:, None] == pytest.approx(np.tile([-1, 1], (3, 1)), abs=0.12)


@pytest.mark.slow
def test_intervals_cover_the_truth():
    """Of 40 outbreaks, true 95% intervals miss more than 6 times in fewer than 1 run in 200."""
    random, mean = np.random.default_rng(0), town_cases(np.arange(0, 64, 3))
    observe, errors = {"cases": {"value": "new(I)", "noise": "negative_binomial"}}, []
    for _ in range(40):
        data = {"day": np.arange(3, 64, 3), "cases": random.negative_binomial(20, 20 / (20 + mean))}
        fit = town_fit(data, sir(parameters=TOWN), observe=observe, estimate={"beta": (0, 3)})
        if fit.intervals:
            lower, upper = fit.intervals["beta"]
            errors.append(abs(fit.parameters["beta"] - 0.4) / ((upper - lower) / 2))
    assert len(errors) >= 38
    assert np.sum(np.array(errors) > 1) <= 6
    assert np.sum(np.array(errors) > 0.34) >= 12  # Half should pass 0.34, unless the intervals are too wide.


def test_a_running_total_is_widened_to_about_the_interval_of_its_rises():
    total = np.cumsum(np.random.default_rng(0).poisson(town_cases(np.arange(61))))
    fit = town_fit({"day": np.arange(61), "total": np.append(0, total)}, observe={"total": "cumulative(infection)"})
    assert fit.status == "optimal"
    rises = town_fit(
        {"day": np.arange(1, 61), "cases": np.diff(total, prepend=0)}, observe={"cases": "new(I)"}, noise="poisson"
    )
    assert 0.9 < np.ptp(fit.intervals["beta"]) / np.ptp(rises.intervals["beta"]) < 2
    assert warned(fit, "correlated", "new(...)")


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 0.02])
def test_pure_growth_gives_one_curve_in_any_units_and_a_warning(noise):
    cases = 100 * np.exp(0.2 * DAYS) * np.random.default_rng(0).lognormal(0, noise, 14)
    divided = sir(parameters={"N": 1e9, "I0": 100, "beta": 0.5, "gamma": 0.1})
    undivided = sir(parameters={"N": 1e9, "I0": 100, "beta": 5e-10, "gamma": 0.1}, flows={"S -> I": "beta * S * I"})
    fits = [
        ec.solve(flu_fit(model, data={"day": DAYS, "in_bed": cases}, estimate={"beta": (0, top), "gamma": (0, 2)}))
        for model, top in [(divided, 5), (undivided, 5e-9), (undivided, 5)]
    ]
    for fit in fits:
        assert fit.status == "optimal"
        assert fit.fitted["in_bed"].to_numpy() == pytest.approx(fits[0].fitted["in_bed"], rel=1e-4)
        assert fit.fitted["in_bed"].to_numpy() == pytest.approx(cases, rel=1e-4 + 4 * noise)
        assert warned(fit, "beta and gamma cannot be told apart")


@pytest.mark.slow
def test_only_a_product_is_seen():
    model = sir(parameters={"beta": "contacts * risk", "contacts": 10, "risk": 0.1, "spare": 1})
    fit = ec.solve(
        flu_fit(
            model,
            estimate={"contacts": (1, 50), "risk": (0, 1), "gamma": (0, 2), "I0": (0.1, 20), "spare": (0, 3)},
        )
    )
    assert fit.parameters["contacts"] * fit.parameters["risk"] == pytest.approx(1.788, rel=1e-3)
    assert warned(fit, "contacts and risk cannot be told apart")
    assert warned(fit, "say nothing about spare")
    assert fit.intervals["spare"] == pytest.approx((0.075, 2.925), abs=0.05) and np.ptp(fit.intervals["contacts"]) > 40
    assert fit.intervals["gamma"] == pytest.approx((0.41, 0.50), abs=0.01)


def test_poisson_noise_that_is_too_small_is_pointed_out():
    assert warned(ec.solve(flu_fit(observe={"in_bed": {"value": "I", "noise": "poisson"}})), "negative_binomial")


def test_fewer_rows_than_estimates():
    fit = ec.solve(flu_fit(data={"day": [0, 3], "in_bed": [3, 76]}, estimate=ESTIMATE))
    assert np.ptp(fit.intervals["beta"]) > 4
    assert warned(fit, "only 2 observations for 3 estimates")
