"""The model and the figures of Calafiore, Novara and Possieri (2020)."""

import json

import numpy as np
import pytest
from support import ROOT, cli, read_study

import epicontrol as ec


def declared(name):
    study = read_study(ROOT / f"formulations/sird-{name}.toml")
    return study.problems[0], study.methods["fit"]


@pytest.mark.parametrize("beta", [0.3, 0.1])
def test_the_closed_form_and_the_steady_state(beta):
    s0, i0, gamma, nu = 9e5, 1e5, 0.15, 0.05
    model = ec.Model(use="sird-pool", parameters={"I0": i0, "beta": beta, "gamma": gamma, "nu": nu})
    run = ec.solve(ec.Simulate(model, horizon=250)).trajectory
    kappa, rho, growth = i0 / s0, beta / (beta - gamma - nu), np.exp((beta - gamma - nu) * run["time"].to_numpy())
    common = ((1 + kappa) / (1 + kappa * growth)) ** rho
    assert run["S"].to_numpy() == pytest.approx(s0 * common, rel=1e-7, abs=1e-6)
    assert run["I"].to_numpy() == pytest.approx(i0 * common * growth, rel=1e-7, abs=1e-6)
    spared = 0 if rho > 0 else s0 * (1 + kappa) ** rho
    assert run["D"].iloc[-1] == pytest.approx(nu / (gamma + nu) * (s0 + i0 - spared), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "on_the_grid", "free"),
    [
        ("early", [0.0115, 0.1244, 0.0163, 0.0147], [0.0021, 0.209, 0.0162, 0.0145]),
        ("late", [0.0138, 0.0114, 0.0369, 0.0022], [0.0039, 0.090, 0.0369, 0.0022]),
        ("whole", [0.0138, 0.0171, 0.0324, 0.0028], [0.0038, 0.103, 0.0325, 0.0029]),
    ],
)
def test_constant_rates(shared, name, on_the_grid, free):
    """The free figures are the best of 1,500 log-spaced values of q. The default search must do no worse."""
    problem, method = declared(f"italy-{name}")
    assert list(ec.solve(problem, method).parameters.values()) == pytest.approx(on_the_grid, abs=1e-4)
    lowest = problem.bind().data.table[["positives", "recovered", "dead"]].sum(axis=1).max() / 60.36e6
    values = np.geomspace(lowest, 1, 1500)
    fine, searched = (ec.solve(problem, method.replace(grid=grid)) for grid in ({"q": values}, {}))
    assert (np.abs(np.subtract(list(fine.parameters.values()), free)) <= [1e-4, 1e-3, 1e-4, 1e-4]).all()
    assert searched.loss <= fine.loss and searched.parameters["q"] == pytest.approx(fine.parameters["q"], rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "date", "peak"),
    [
        ("italy-lasso", "2020-04-22", "2020-04-19"),
        ("lombardia", "2020-05-01", "2020-04-23"),
        ("piemonte", "2020-04-27", "2020-04-26"),
        ("emilia-romagna", "2020-04-16", "2020-04-13"),
        ("veneto", "2020-04-16", "2020-04-14"),
    ],
)
def test_the_turning_dates(shared, name, date, peak):
    problem, method = declared(name)
    result = ec.solve(problem, method)
    assert [str(own["date"]) for own in result.turning.values()] == [date, peak]
    rates, day = result.rates, result.turning["r0_below_1"]["time"]
    assert rates["time"][rates["beta"] <= rates["gamma"] + rates["nu"]].iloc[0] == day
    assert abs(ec.solve(problem, method.replace(forgetting=1)).turning["r0_below_1"]["time"] - day) <= 1
    free = ec.solve(problem, method.replace(grid={})).turning["growth_stops"]
    assert abs(free["time"] - result.turning["growth_stops"]["time"]) <= 1


@pytest.mark.slow
def test_the_national_lasso_and_its_forecast(shared):
    problem, method = declared("italy-lasso")
    result = ec.solve(problem, method)
    assert result.parameters["q"] == pytest.approx(0.0137, abs=5e-5)
    assert result.objective == pytest.approx(1.1264e6, abs=50)
    assert sum(len(own["coefficients"]) for own in result.varying.values()) <= 12
    by_ipopt = ec.solve(problem, method.replace(solver="ipopt", grid={"q": [result.parameters["q"]]}))
    assert by_ipopt.objective == pytest.approx(result.objective, rel=1e-7)
    errors = ec.solve(ec.Forecast(result, horizon=40, quantiles=False)).percentage_errors
    ours, *baselines = (np.array(list(own.values())) for own in errors.values())
    assert (ours < [15, 3, 1]).all() and all((ours < theirs).all() for theirs in baselines)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "formulations").glob("sird-*.toml")), ids=lambda path: path.stem)
def test_every_study_agrees_with_the_paper(shared, path, tmp_path):
    assert cli("run", path, "--out", tmp_path).exit_code == 0
    result = json.loads((tmp_path / "result.json").read_text(encoding="utf-8"))
    assert {figure["agrees"] for figure in result["published"].values()} == {True}
    assert {"profile.csv", "rate_points.csv", "scores.csv"} <= set(result["files"])


@pytest.mark.slow
@pytest.mark.parametrize("region", ["Lombardia", "Piemonte"])
@pytest.mark.parametrize("method", ["collocation", {"start": "lasso_basis"}], ids=["plain", "started"])
def test_daily_rates_by_collocation(shared, region, method):
    """q must not carry S across the pole at S + I = 0, and Piemonte's three weeks with no recovery hold gamma at 0."""
    problem = declared(region.lower())[0].replace(varying=dict.fromkeys(["beta", "gamma", "nu"], (0, 5)), future="hold")
    result = ec.solve(problem, method)
    assert result.status == "optimal" and max(own["percentage_error"] for own in result.columns.values()) < 20


@pytest.mark.slow
def test_a_first_row_with_no_case(shared):
    problem, method = declared("lombardia")
    problem = problem.replace(data=ec.read(dataset="italy-regions", where={"region": "Molise"}, end="2020-05-13"))
    assert not any("Nobody" in warning for warning in ec.solve(problem, method).warnings)
    with pytest.raises(ec.InputError, match=r"data\.start: .*first case, on 3 March 2020"):
        ec.solve(problem, "collocation")
