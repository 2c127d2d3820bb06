"""Fits and forecasts by a reduced basis. The reference is an SIR run by SciPy, or the Paris region's counts."""

from functools import cache

import numpy as np
import pandas as pd
import paris
import pytest
from peers import bank as peer_bank
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from support import ROOT, cli, read_study, warned

import epicontrol as ec
from epicontrol.simulation.ensemble import Ensemble
from epicontrol.study.scenarios import scenarios_of

N, LAST = 1e6, 30
SEEN = np.arange(1, LAST + 1)  # A run's counts hardly depend on the rate at its first moment.
SMALL = [{"model": name, "count": 40} for name in ("sei5chrd", "se2iur")]
STATES = {"S": "N - I - R", "I": "ill", "R": "gone"}
VARYING = {"beta": (0, 5), "gamma": (0, 2)}


def sir(beta, gamma, days, first=(1000, 100)):
    def slopes(t, x):
        return [beta(t) * (N - sum(x)) * x[0] / N - gamma(t) * x[0], gamma(t) * x[0]]

    return solve_ivp(slopes, days[[0, -1]], first, t_eval=days, rtol=1e-10, atol=1e-8, max_step=0.5).y


@cache
def counts(noise=0.0):
    days = np.arange(61)
    found = sir(lambda t: 0.4 * np.exp(-t / 25), lambda t: 0.1, days)
    found *= np.exp(noise * np.random.default_rng(0).standard_normal(found.shape))
    return pd.DataFrame({"day": days, "ill": found[0], "gone": found[1]})


def problem(rows=None, model=None, **keys):
    keys = {"states": STATES, "varying": VARYING, "until": LAST, **keys}
    return ec.Fit(model or ec.Model(use="sir"), counts() if rows is None else rows, **keys)


def method(**keys):
    return ec.ReducedBasis(**{"bank": SMALL, "reduction": "greedy", "sizes": [3, 5], "shift": 3, **keys})


def predicted(result, target="ill"):
    return result.forecast.query("target == @target")["value"].to_numpy()


def rerun(result, days, first):
    beta, gamma = (result.model.parameters[name].at for name in VARYING)
    return sir(beta, gamma, days, first)


@pytest.fixture(scope="module")
def noisy():
    return ec.solve(problem(counts(0.005)), method())


@pytest.mark.slow
@pytest.mark.parametrize("routine", ["rates", "counts"])
@pytest.mark.parametrize("reduction", ["greedy", "bounded_greedy", "nmf"])
def test_a_fading_rate_comes_back_and_goes_on(reduction, routine):
    fit = ec.solve(problem(), method(reduction=reduction, routine=routine, sizes=5))
    assert (fit.status, fit.solver) == (("optimal", "ipopt") if routine == "counts" else ("feasible", "nnls"))
    assert fit.rates["beta"][SEEN].to_numpy() == pytest.approx(0.4 * np.exp(-SEEN / 25), rel=0.01)
    assert predicted(ec.solve(ec.Forecast(fit, horizon=14, quantiles=False))) == pytest.approx(
        counts()["ill"][31:45], rel=0.01
    )
    assert not fit.warnings


@pytest.mark.slow
def test_a_forecast_is_the_mean_of_the_members_as_scipy_runs_them(noisy):
    days = np.arange(LAST, LAST + 29)
    runs = [rerun(own, days, [own.end_state["I"], own.end_state["R"]])[0, 1:] for own in noisy.members.values()]
    assert list(noisy.members) == [3, 5]
    assert np.abs(runs[0] / runs[1] - 1).max() > 1e-3
    assert predicted(ec.solve(ec.Forecast(noisy, horizon=28, quantiles=False))) == pytest.approx(
        np.mean(runs, axis=0), rel=1e-6
    )
    assert noisy.fitted["ill"][31:59].to_numpy() == pytest.approx(np.mean(runs, axis=0), rel=1e-6)
    assert noisy.fitted["ill"][59:].isna().all()
    assert list(noisy.to_dict()["members"]) == ["3", "5"]


@pytest.mark.slow
def test_the_end_state_is_refitted_to_the_last_three_rows(noisy):
    member, days = noisy.members[5], np.arange(LAST - 2, LAST + 1)
    rows = counts(0.005).loc[days, ["ill", "gone"]].to_numpy().T
    first = least_squares(lambda x: (rerun(member, days, x * rows[:, 0]) / rows - 1).ravel(), [1, 1]).x * rows[:, 0]
    best = rerun(member, days, first)[:, -1]
    found = np.array([member.end_state["I"], member.end_state["R"]])
    carried = [rerun(member, days[k:], rows[:, k])[:, -1] for k in (0, 1)]
    assert found == pytest.approx(np.mean([*carried, rows[:, 2]], axis=0), rel=1e-7)
    assert found == pytest.approx(best, rel=0.005 / 10)  # A tenth of the noise.
    assert ec.solve(problem(counts(0.005), restart="last"), method(sizes=5)).end_state["I"] == pytest.approx(
        rows[0, -1]
    )


@pytest.mark.slow
def test_the_counts_routine_reaches_scipys_optimum_in_the_same_cone():
    rows = counts(0.02)
    fit = ec.solve(problem(rows), method(routine="counts", sizes=2, shift=0, exponential=False))
    modes = {
        name: own.pivot(index="time", columns="mode", values="value")
        for name, own in fit.tables["modes"].groupby("rate")
    }
    seen, days = rows[["ill", "gone"]].to_numpy().T[:, : LAST + 1], np.arange(LAST + 1)

    def residuals(x):
        beta, gamma = (modes[name].to_numpy()[days] @ own for name, own in zip(VARYING, np.split(x, 2), strict=True))
        run = sir(lambda t: np.interp(t, days, beta), lambda t: np.interp(t, days, gamma), days, seen[:, 0])
        return ((run - seen) / (0.01 * np.sqrt(np.mean(seen**2, axis=1, keepdims=True)))).ravel()

    ours = np.array([fit.varying[name]["coefficients"].get(f"mode_{k}", 0) for name in VARYING for k in (1, 2)])
    assert fit.loss == pytest.approx(np.sum(residuals(ours) ** 2) / 2, rel=1e-5)
    assert least_squares(residuals, ours + 1e-3, bounds=(0, np.inf), diff_step=1e-4, max_nfev=4).cost > 0.999 * fit.loss
    by_rates = ec.solve(problem(rows), method(sizes=2, shift=0, exponential=False))
    assert fit.columns["ill"]["squared_error"] < by_rates.columns["ill"]["squared_error"]


def test_the_shift_finds_where_in_a_scenario_the_rows_begin():
    values = peer_bank.drawn("se2iur", 1, [0])[0]
    run = peer_bank.collapsed("se2iur", values | {"R0": 3}, 60, 1e-9)
    rows = pd.DataFrame({"day": range(49), "ill": run["I"][12:], "gone": run["R"][12:]})
    values |= {"R0": [2.999, 3.001]}
    one = {"bank": [{"model": "se2iur", "ranges": values, "count": 3}], "sizes": 1, "exponential": False}
    fit = ec.solve(problem(rows), method(**one, shift=20))
    assert fit.varying["beta"]["shift"] == 12
    assert fit.columns["ill"]["test_percentage_error"] < 0.5
    assert ec.solve(problem(rows), method(**one, shift=0)).loss > 100 * fit.loss


@pytest.mark.slow
@pytest.mark.parametrize("routine", ["rates", "counts"])
def test_the_bounded_cone_needs_no_cutting_off(routine):
    days = np.arange(31)
    rising = pd.DataFrame(
        {"day": days, **dict(zip(["ill", "gone"], sir(lambda t: 0.1 + t / 200, lambda t: 0.1, days), strict=True))}
    )
    tight = problem(rising, varying={**VARYING, "beta": (0, 0.26)})
    plain, bounded = (
        ec.solve(tight, method(reduction=r, routine=routine, sizes=6)) for r in ("greedy", "bounded_greedy")
    )
    assert warned(plain, "A bound, not the modes, stops beta")
    assert not warned(bounded, "A bound, not the modes")
    assert 0.2 < bounded.model.parameters["beta"].values.max() < 0.26


@pytest.mark.slow
def test_a_whole_run_can_be_fitted_to_new_cases_alone():
    rows = counts().assign(cases=(counts()["ill"] + counts()["gone"]).diff())[1:]
    model = ec.Model(use="sir", parameters={"gamma": 0.1, "I0": 1000}, compartments={"S": "N - 1100", "R": 100})
    fit = problem(
        rows, model, states={}, observe={"cases": {"value": "new(I)", "noise": "poisson"}}, varying={"beta": (0, 2)}
    )
    result = ec.solve(ec.Forecast(fit, horizon=14, quantiles=False), method(sizes=3))
    errors = result.mean_percentage_errors
    assert errors["epicontrol"] < min(errors["last_value"], errors["log_linear_trend"]) / 5


@pytest.mark.slow
def test_a_backtest_builds_one_bank_and_cannot_see_past_its_origin(monkeypatch):
    batches, runs = [], Ensemble.runs
    monkeypatch.setattr(Ensemble, "runs", lambda self, *args: batches.append(len(self.cases)) or runs(self, *args))
    changed = counts(0.005)[:50].copy()
    changed.loc[changed["day"] > 25, ["ill", "gone"]] *= 3
    found = [
        ec.solve(
            ec.Forecast(problem(ec.read(rows, smooth=7)), horizon=7, origins=[20, 25, 26], quantiles=False),
            method(),
            seed=77,
        )
        for rows in (counts(0.005), changed)
    ]
    first, second = map(predicted, found)
    assert batches == [40, 40]
    assert np.array_equal(first[:14], second[:14])
    assert not np.allclose(first[14:], second[14:])


def test_held_rates_are_scored_beside_the_forecast():
    scores = ec.solve(ec.Forecast(problem(restart="last"), horizon=7, quantiles=False), method(sizes=0)).scores
    held = scores.query("model == 'held_rates' and target == 'ill'")["predicted"]
    first = counts().loc[LAST, ["ill", "gone"]]
    expected = sir(lambda t: 0.4 * np.exp(-29.5 / 25), lambda t: 0.1, np.arange(30, 38), first)[0, 1:]
    assert held.to_numpy() == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "routine"), [("sir-lagrangian", "rates"), ("sir-eulerian", "counts")])
def test_regions_get_their_own_rates_through_the_travel(name, routine):
    fading = ["0.4 * exp(-t / 25)", "0.15 * exp(-t / 60)"]
    known = {"travel": [[0.8, 0.2], [0.05, 0.95]], "N": [1e6, 3e5], "I0": [1000, 50], "gamma": 0.1}
    truth = ec.solve(
        ec.Simulate(ec.Model(use=name, parameters={**known, "beta": fading}), horizon=45, step=1)
    ).trajectory
    rows = truth.rename(columns=lambda column: column.replace("I[", "ill[").replace("R[", "gone["))
    varying = {rate: {"bounds": own, "per": "stratum"} for rate, own in VARYING.items()}
    fit = ec.solve(
        problem(rows, ec.Model(use=name, parameters=known), varying=varying), method(routine=routine, sizes=3)
    )
    assert fit.rates["beta[south]"][SEEN].to_numpy() == pytest.approx(0.15 * np.exp(-SEEN / 60), rel=0.03)
    found = predicted(ec.solve(ec.Forecast(fit, horizon=14, quantiles=False)), "ill[south]")
    assert found == pytest.approx(truth["I[south]"][31:45], rel=0.02)


@pytest.mark.slow
def test_a_plan_needs_one_member(noisy):
    with pytest.raises(ec.InputError, match=r"mean of 2 members.*sizes = 5"):
        _ = noisy.model
    plan = ec.Control(noisy.members[5].model, start=LAST, horizon=14, step=7, minimize="integral(u**2 + I / N)")
    assert ec.solve(plan).trajectory["I"].iloc[0] == pytest.approx(noisy.members[5].end_state["I"])


def with_cell(column, value):
    rows = counts().copy()
    rows.loc[7, column] = value
    return rows


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "settings", "words"),
    [
        ({"rows": with_cell("ill", 0)}, {}, "states.I: The counts make I 0 on day 7. .*above 0"),
        ({"rows": with_cell("ill", -3)}, {"routine": "counts"}, "states.I: The counts make I -3 on day 7"),
        ({"rows": with_cell("gone", 2e6)}, {}, "states.S: The counts make S -"),
        ({"until": 2}, {}, "Only 2 of the steps"),
        ({}, {"length": 50}, "method.length: .* take 61 days, but the scenarios run for 50"),
        ({}, {"sizes": 0, "exponential": False}, "nothing is left to fit"),
        ({}, {"sizes": [5, 31]}, "from 0 to 30"),
        ({"varying": {"beta": {}}}, {"reduction": "bounded_greedy"}, "this has none"),
        ({"varying": {"beta": {"basis": ["1"]}}}, {}, "varying.beta.basis: .*from the bank"),
        ({"varying": {}, "estimate": {"beta": (0, 1)}}, {}, "none in varying"),
        ({"estimate": {"N": (1e5, 1e7)}}, {}, 'estimate: .*routine = "counts"'),
        ({"states": {}, "observe": {"ill": "I"}}, {"routine": "rates"}, "Give states"),
        ({"model": ec.Model(use="sir", flows={"I -> R": "gamma**2 * I"})}, {}, "not linear"),
        ({"model": ec.Model(use="sird"), "states": {**STATES, "D": 0}}, {}, "has S, I, R and D. Declare a"),
    ],
)
def test_refusals(keys, settings, words):
    with pytest.raises(ec.InputError, match=words):
        ec.solve(problem(**keys), method(**settings))


@pytest.mark.slow
def test_a_forecast_past_the_reach_is_refused(noisy):
    with pytest.raises(ec.InputError, match=r"horizon: This is beyond the basis's reach.*28 days.*reach = 29"):
        ec.solve(ec.Forecast(noisy, horizon=29, quantiles=False))
    assert len(predicted(ec.solve(ec.Forecast(problem(), horizon=40, quantiles=False), method(reach=40)))) == 40
    assert len(predicted(ec.solve(ec.Forecast(problem(future="hold"), horizon=40, quantiles=False), method()))) == 40


@pytest.mark.slow
def test_the_paris_study(shared, tmp_path):
    whole, base = ROOT / "formulations/reduced-basis-paris.toml", tmp_path / "paris.toml"
    assert len(scenarios_of(read_study(whole))) == 8
    base.write_text(whole.read_text(encoding="utf-8").partition("[scan]")[0], encoding="utf-8")
    assert cli("run", base, "--out", tmp_path).exit_code == 0
    scores = pd.read_csv(tmp_path / "scores.csv").query("target == 'hospitalised'")
    errors = paris.errors(scores)
    assert len(errors) == 9
    assert errors["epicontrol"].mean() <= 20
    assert errors["epicontrol"].mean() < errors[["held_rates", "log_linear_trend"]].mean().min()
    assert scores["horizon"].max() == 28
    assert pd.read_csv(tmp_path / "modes.csv")["value"].min() >= 0
    assert "the error against their number" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_greedy_cones_other_targets(shared):
    table, greedy = {"path": shared / "data/france/france-regions.csv"}, {"reduction": "greedy"}
    assert paris.errors(paris.backtest(table, paris.PARIS, paris.SPRING, greedy, peek=True))["epicontrol"].mean() <= 6
    assert paris.errors(paris.backtest(table, paris.PARIS, paris.AUTUMN, greedy))["epicontrol"].mean() <= 35


@pytest.mark.slow
def test_weekly_rows_give_the_rates_without_bias():
    days = np.arange(0, 64, 7)
    I, R = sir(lambda t: 0.3, lambda t: 0.1, days)
    fit = ec.solve(problem(pd.DataFrame({"day": days, "ill": I, "gone": R}), until=35), method())
    assert fit.tables["rate_points"][["beta", "gamma"]].to_numpy() == pytest.approx(np.tile([0.3, 0.1], (5, 1)), 1e-3)
    assert predicted(ec.solve(ec.Forecast(fit, horizon=28, quantiles=False))) == pytest.approx(I[6:], rel=0.01)


def test_a_rate_may_vary_in_one_region_alone():
    model = ec.Model(use="sir-lagrangian", parameters={"travel": [[0.8, 0.2], [0.1, 0.9]], "beta": 0.3, "I0": 500})
    truth = ec.solve(ec.Simulate(model.with_values(beta=[0.25, 0.3]), horizon=LAST, step=1)).trajectory
    rows = truth.rename(columns=lambda column: column.replace("I[", "ill[").replace("R[", "gone["))
    fit = ec.solve(problem(rows, model, varying={"beta[north]": (0, 2)}), method())
    assert fit.rates["beta[north]"].to_numpy() == pytest.approx(0.25, rel=0.01)


def test_a_rate_of_recovery_near_zero_is_named():
    assert warned(ec.solve(problem(counts().assign(gone=0)), method()), "implausible", "gamma is then")


def test_a_study_is_told_of_its_members_and_its_reach_before_solving(study):
    text = problem().to_toml() + "\n[fit.method]\n%s\n[simulate]\nhorizon = 100\n"
    for keys, words in (('name = "reduced_basis"', "simulate: The fit is the mean of 6"), ("sizes = 2", "Add name")):
        study.path.write_text(text % keys)
        assert words in " ".join(study.run().stderr.split())
    study.path.write_text(text % 'name = "reduced_basis"\nsizes = 2')
    assert "reaches only to day 58" in read_study(study.path).warnings[0]
