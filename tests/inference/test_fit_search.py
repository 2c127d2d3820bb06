"""The search among a fit's optima, on counts that SciPy simulates. The best fit is SciPy's, from the truth."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import epicontrol as ec

pytestmark = pytest.mark.slow
DAYS = np.arange(0, 736, 7)
FLOWS = {
    "S -> I": "beta * (1 + a * cos(0.0172 * (t - phase))) * S * I / 1e6",
    "I -> R": "gamma * I",
    "R -> S": "omega * R",
}
TRUTH = {"beta": 0.48, "gamma": 0.22, "omega": 0.0073, "I0": 5, "a": 0.23, "phase": 330}
FAR = {"beta": 1.5, "gamma": 0.05, "omega": 0.05, "I0": 500, "a": 0.05, "phase": 40}
BOUNDS = {"beta": (0, 3), "gamma": (0, 1), "omega": (0, 0.1), "I0": (0.1, 1e4), "a": (0, 0.6), "phase": (0, 365)}
WIDE = dict.fromkeys(["beta", "gamma", "omega", "I0"], (1e-5, 1000))


def prevalence(beta, gamma, omega, I0, a, phase):
    def slope(t, x):
        infection = beta * (1 + a * np.cos(0.0172 * (t - phase))) * x[0] * x[1] / 1e6
        return [omega * (1e6 - x.sum()) - infection, infection - gamma * x[1]]

    return solve_ivp(slope, DAYS[[0, -1]], [1e6 - I0, I0], "LSODA", DAYS, rtol=1e-10, atol=1e-10).y[1]


def posed(bounds):
    """The fit, and the best estimates."""
    truth = TRUTH if "a" in bounds else TRUTH | {"a": 0}
    y = prevalence(**truth) * np.random.default_rng(1).normal(1, 0.1, len(DAYS))
    start = np.array([truth[name] for name in bounds])
    best = least_squares(
        lambda v: prevalence(**truth | dict(zip(bounds, v * start, strict=True))) - y, 1 + 0 * start, diff_step=1e-6
    )
    declared = truth | {name: FAR[name] for name in bounds}
    model = ec.Model(compartments={"S": "1e6 - I0", "I": "I0", "R": 0}, parameters=declared, flows=FLOWS)
    fit = ec.Fit(model, {"day": DAYS, "y": y}, observe={"y": "I"}, estimate=bounds)
    return fit, pytest.approx(dict(zip(bounds, best.x * start, strict=True)), rel=5e-3)


@pytest.mark.parametrize("bounds", [BOUNDS, WIDE], ids=["seasons", "wide bounds"])
def test_waves_are_fitted_from_far_off(bounds):
    problem, best = posed(bounds)
    fit = ec.solve(problem)
    assert fit.status == "optimal" and dict(fit.parameters) == best
    assert 3 <= fit.starts["reached"] < fit.starts["tried"]


def test_the_seed_does_not_matter_and_a_guess_does():
    problem, best = posed(BOUNDS)
    first, other = (ec.solve(problem, seed=seed) for seed in (0, 5))
    assert first.parameters == other.parameters == best
    assert ec.solve(problem, {"starts": 1}).objective > first.objective + 10
    for guess in (first, TRUTH):
        fit = ec.solve(problem, {"starts": 1, "guess": guess})
        assert fit.starts["tried"] == 1 and dict(fit.parameters) == best
    with pytest.raises(ec.InputError, match=r"guess\.betta.*beta"):
        ec.solve(problem, {"guess": {"betta": 0.5}})
