import json
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from support import ROOT, cli, flu_fit, sir, warned

import epicontrol as ec

TIMES = np.arange(11.0)
FAMILIES = {
    "uniform": ([0.1, 0.5], stats.uniform(0.1, 0.4)),
    "normal": ([0.3, 0.03], stats.norm(0.3, 0.03)),
    "lognormal": ([-1.3, 0.25], stats.lognorm(0.25, scale=np.exp(-1.3))),
    "beta": ([3, 9], stats.beta(3, 9)),
    "gamma": ([9, 0.03], stats.gamma(9, scale=0.03)),
}


def decay(**uncertain):
    model = ec.Model(
        compartments={"x": 1, "y": 0}, uncertain=uncertain, flows={"x -> y": " * ".join([*uncertain, "x"])}
    )
    return ec.Simulate(model, horizon=10)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("method", "error"), [(None, 2e-5), ("galerkin", 2e-5), ("monte_carlo", 4e-3)])
def test_means_deviations_and_bands_of_a_decay(family, method, error):
    numbers, law = FAMILIES[family]
    run = ec.solve(decay(k={family: numbers}), method)
    ends = dict(zip(("lb", "ub"), law.interval(1 - 1e-13), strict=True))
    mean, square = (np.array([law.expect(lambda k, t=t: np.exp(-k * t), **ends) for t in n * TIMES]) for n in (1, 2))
    assert run.uncertainty["method"] == (method or "quadrature") and not run.warnings
    assert run.trajectory["x"].to_numpy() == pytest.approx(mean, abs=error)
    assert run.deviations["x"][1:].to_numpy() == pytest.approx(np.sqrt((square - mean**2)[1:]), abs=error)
    exact = np.exp(-law.ppf(1 - run.bands["quantile"]) * run.bands["time"]).to_numpy()
    assert run.bands["x"].to_numpy() == pytest.approx(exact, abs=1e-3 + error)
    assert (run.trajectory["x"] + run.trajectory["y"]).to_numpy() == pytest.approx(1, abs=1e-9)


def test_galerkin_is_the_system_of_legendre_coefficients():
    """For x' = -k x, the coefficients obey c' = -K c, where K is the Jacobi matrix of k."""
    links = np.arange(1, 3) / np.sqrt(4 * np.arange(1, 3) ** 2 - 1)
    values, vectors = np.linalg.eigh(0.5 * np.eye(3) + 0.4 * (np.diag(links, 1) + np.diag(links, -1)))
    c = vectors @ (np.exp(-np.outer(values, TIMES)) * vectors[0][:, None])
    run = ec.solve(decay(k={"uniform": [0.1, 0.9]}), ec.Galerkin(degree=2))
    assert run.trajectory["x"].to_numpy() == pytest.approx(c[0], abs=1e-8)
    assert run.deviations["x"].to_numpy() == pytest.approx(np.linalg.norm(c[1:], axis=0), abs=1e-8)


def italy(on):
    """Test 2 of Albi, Pareschi and Zanella, with a cost that rises evenly."""
    law = {"perception": "I", "cost": "kappa", "active": [14, 999], "on": on}
    model = ec.Model(
        compartments={"S": "1 - I", "I": "3.68e-6 * (1 + 10 * z1)", "R": 0},
        parameters={"beta": "0.312 + 0.01 * z2", "kappa": {"steps": [[0, 1e-3], [50, 6.7e-3]], "linear": True}},
        uncertain={"z1": {"uniform": [0, 1]}, "z2": {"uniform": [-1, 0]}},
        controls={"u": {"bounds": [0, "beta"], "history": {"feedback": law}}},
        flows={"S -> I": "(beta - u) * S * I", "I -> R": "0.0499 * I"},
    )
    return ec.Simulate(model, horizon=200)


@pytest.fixture(scope="module", params=["minimum", "mean"])
def reference(request):
    """The problem, and the mean and deviation of I by SciPy, on 24 × 24 Gauss nodes and the lowest corner."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    z1, z2 = (np.append(z.ravel(), 0) for z in np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2))
    weights, beta, first = np.append(np.outer(weights, weights) / 4, 0), 0.302 + 0.01 * z2, 3.68e-6 * (1 + 10 * z1)

    def rates(t, x, active):
        S, I = x.reshape(2, -1)
        seen = (S * I).min() if request.param == "minimum" else weights @ (S * I)
        infection = (beta - active * min(seen / np.interp(t, [0, 50], [1e-3, 6.7e-3]), 0.302)) * S * I
        return np.concatenate([-infection, infection - 0.0499 * I])

    state, rows = np.concatenate([1 - first, first]), [first]
    for a, b in pairwise([0, 14, 50, 200]):
        y = solve_ivp(rates, (a, b), state, "DOP853", np.arange(a + 1, b + 1), args=(a > 0,), rtol=1e-12, atol=1e-18).y
        state, rows = y[:, -1], [*rows, *y[len(first) :].T]
    mean = np.array(rows) @ weights
    return italy(request.param), mean, np.sqrt((np.array(rows) - mean[:, None]) ** 2 @ weights)


def error(reference, method):
    problem, mean, deviation = reference
    run = ec.solve(problem, method)
    gaps = (run.trajectory["I"] - mean) / mean.max(), (run.deviations["I"] - deviation) / deviation.max()
    return np.abs(gaps).max()


@pytest.mark.slow
def test_five_gauss_nodes_and_the_corners_give_test_2(reference):
    assert error(reference, ec.Quadrature(nodes=5)) < 1e-4
    assert error(reference, None) < 1e-4


@pytest.mark.slow
def test_galerkins_error_falls_spectrally(reference):
    degrees = (4, 6, 8, 10) if reference[0].model.controls["u"].law.on == "minimum" else (1, 2, 3, 4)
    errors = np.array([error(reference, ec.Galerkin(degree=degree)) for degree in degrees])
    assert (errors[1:] < errors[:-1] / 10).all() and errors[-1] < 2e-5


@pytest.mark.slow
def test_galerkin_outlives_a_polynomial_that_goes_negative():
    uncertain = {"beta": {"lognormal": [-1, 0.05]}, "gamma": {"gamma": [400, 0.0005]}}
    problem = ec.Simulate(ec.Model(use="sir", uncertain=uncertain), horizon=200)
    galerkin, gauss = ec.solve(problem, ec.Galerkin(degree=6)), ec.solve(problem)
    assert "read it as 0" in galerkin.checks[0].detail and not galerkin.uncertainty["cut"]
    assert galerkin.outcomes["peak"]["I"] == pytest.approx(gauss.outcomes["peak"]["I"], rel=0.01)


def test_r0_is_at_the_means_and_so_is_a_fit_unless_a_value_is_given():
    uncertain = {"beta": {"uniform": [1.5, 2.1]}}
    model = ec.Model(use="sir", parameters={"N": 763, "I0": 2, "gamma": 0.45}, uncertain=uncertain)
    given = model.replace(parameters={**model.parameters, "beta": 1.6})
    assert [model.r0(), given.r0(), ec.solve(ec.Simulate(given, horizon=1)).r0] == pytest.approx([4, 4, 4])
    assert warned(ec.solve(flu_fit(model, estimate={"gamma": [0, 1]})), "hold beta at 1.8")
    assert warned(ec.solve(flu_fit(given, estimate={"gamma": [0, 1]})), "hold beta at 1.6")


def test_a_misspelt_uncertain_parameter_is_named():
    with pytest.raises(ec.InputError, match=r"Nothing reads the parameter betta.*'beta'"):
        ec.Simulate(sir(uncertain={"betta": {"uniform": [1, 2]}}), horizon=5)


def test_a_rough_answer_says_so():
    model = sir(uncertain={"beta": {"uniform": [0.6, 2.4]}})
    assert warned(ec.solve(ec.Simulate(model, horizon=40), ec.Quadrature(nodes=3)), "raise the nodes")
    assert not ec.solve(ec.Simulate(model, horizon=40)).warnings


def test_tails_that_spoil_the_mean_are_cut_and_named():
    run = ec.solve(decay(k={"normal": [0.3, 0.1]}).replace(horizon=100))
    cut = stats.truncnorm(*stats.norm.ppf([0.005, 0.995]), 0.3, 0.1)
    assert warned(run, "tails of k", "lognormal") and run.uncertainty["cut"] == ["k"]
    assert run.trajectory["x"][20] == pytest.approx(cut.expect(lambda k: np.exp(-20 * k)), rel=1e-5)


def test_a_case_that_makes_no_sense_is_named():
    run = ec.solve(decay(k={"uniform": [-0.1, 0.5]}))
    assert run.status == "failed" and run.message.startswith("With k = -0.") and "y falls below zero" in run.message


@pytest.mark.slow
def test_many_parameters_are_drawn_and_the_seed_fixes_them():
    problem = decay(**{name: {"uniform": [0.6, 1]} for name in "abcdef"})
    first, again, other = (ec.solve(problem, seed=seed) for seed in (0, 0, 1))
    exact = np.exp(-3 * np.random.default_rng(0).uniform(0.6, 1, (10**6, 6)).prod(axis=1)).mean()
    assert first.uncertainty["method"] == "monte_carlo"
    assert first.trajectory["x"][3] == again.trajectory["x"][3] != other.trajectory["x"][3]
    assert first.trajectory["x"][3] == pytest.approx(exact, rel=3e-3)
    with pytest.raises(ec.InputError, match="monte_carlo"):
        ec.solve(problem, ec.Galerkin(degree=8))


@pytest.mark.slow
def test_stiff_and_discrete_models_and_restarts():
    model = decay(k={"uniform": [0.1, 0.5]}).model
    stiff = model.replace(compartments={"x": 1, "y": 0, "z": 0}, flows={"x -> y": "k * x", "y -> z": "1e6 * y"})
    exact = (np.exp(-1) - np.exp(-5)) / 4
    assert ec.solve(ec.Simulate(stiff, horizon=10)).outcomes["final"]["x"] == pytest.approx(exact, rel=1e-5)
    discrete = ec.solve(ec.Simulate(model.replace(dynamics={"euler": 1}), horizon=10))
    assert discrete.outcomes["final"]["x"] == pytest.approx((0.9**11 - 0.5**11) / 4.4, rel=1e-6)
    restarted = ec.solve(ec.Simulate(model.replace(restart={"time": 5, "state": {"x": 2, "y": 0}}), horizon=15))
    assert restarted.outcomes["final"]["x"] == pytest.approx(2 * exact, rel=1e-5)
    assert restarted.deviations["x"][5] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("problem", "method", "words"),
    [
        (ec.Simulate(sir(), horizon=5), "galerkin", "only if the model has uncertain"),
        (decay(k={"uniform": [0, 1]}), "collocation", "does not simulate"),
        (flu_fit(), "quadrature", "means of a simulation"),
        (decay(k={"uniform": [0, 1]}).replace(step=1e-3), ec.MonteCarlo(draws=20_000), "fewer cases"),
    ],
)
def test_a_method_out_of_place_is_refused(problem, method, words):
    with pytest.raises(ec.InputError, match=words):
        ec.solve(problem, method)


def test_a_certain_model_has_no_bands():
    with pytest.raises(ec.InputError, match="Nothing in this model is uncertain"):
        _ = ec.solve(ec.Simulate(sir(), horizon=5)).bands


@pytest.mark.slow
def test_the_study_of_test_2_fits_and_then_spreads(shared, tmp_path):
    assert cli("run", ROOT / "formulations/feedback-test-2.toml", "--out", tmp_path).exit_code == 0
    found = json.loads((tmp_path / "result.json").read_text(encoding="utf-8"))
    assert found["simulate"]["outcomes"]["peak"]["I"] == pytest.approx(913_000, rel=5e-3)
    assert list(pd.read_csv(tmp_path / "bands.csv")) == ["time", "date", "quantile", "S", "I", "R"]
    assert any("hold z1 at 0 and z2 at 0" in warning for warning in found["warnings"])
