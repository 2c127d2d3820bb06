from datetime import date

import numpy as np
import pandas as pd
import pytest
from outbreaks import CASES, SEIR, counts, lockdown, recovery_error, seir, through, varying
from scipy.optimize import least_squares
from scipy.stats import chi2, poisson
from support import ROUTES, available, flu_fit, sir, warned

import epicontrol as ec
from epicontrol.inference import rate_solver


@pytest.fixture(scope="module")
def default():
    return ec.solve(varying())


@pytest.mark.slow
def test_defaults_recover_the_rate(default):
    assert default.status == "optimal" and not default.warnings and not default.open
    assert recovery_error(default) < 0.1
    assert f"{default.varying['beta']['smoothness']:,.0f}" in " ".join(check.detail for check in default.checks)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"data": counts(every=7, days=126)},
        {"data": counts(seed=1).assign(cases=lambda table: table["cases"].mask(table["day"] % 7 < 2))},
        {"observe": {"cases": {"value": "new(I)", "noise": "negative_binomial"}}},
        {"observe": {"cases": {"value": "new(I)", "scale": "sqrt(y + 1)"}}},
        {"model": SEIR.with_values(beta=1.9)},
        {"step": 7},
    ],
    ids=["weekly", "blanks", "negative-binomial", "scale", "poor-guess", "step"],
)
def test_the_rate_is_recovered_from_other_data_too(keys):
    assert recovery_error(ec.solve(varying(**keys))) < 0.1


@pytest.mark.slow
def test_rates_csv_gives_the_fit_the_objective_and_rt(default):
    rates, m = default.rates, default.varying["beta"]["smoothness"]
    s, _, _, total = seir(through(rates), np.arange(121))
    assert default.fitted["cases"].to_numpy() == pytest.approx(np.diff(total), rel=1e-6)
    surprise = -poisson.logpmf(default.observed["cases"], np.diff(total)).sum()
    assert default.objective == pytest.approx(surprise + m / 2 * np.sum(np.diff(rates["beta"]) ** 2), rel=1e-6)
    assert rates["Rt"].to_numpy() == pytest.approx(rates["beta"] / 0.2 * s / 1e6, rel=1e-6)
    assert (default.rt, default.end, default.end_state["S"]) == pytest.approx((rates["Rt"].iloc[-1], 120, s[-1]))


@pytest.mark.slow
def test_the_band_holds_the_truth_most_of_the_time(default):
    lower, upper = default.rates["beta_lower"], default.rates["beta_upper"]
    assert lockdown(default.rates["time"]).between(lower, upper).mean() > 0.85 and (upper - lower)[10:-10].mean() < 0.1


@pytest.fixture(scope="module")
def by_scipy():
    """The optimum of a small problem with knots ten days apart."""
    data, knots = counts(days=40), np.arange(0, 41, 10)

    def residuals(values):
        cases = np.diff(seir(lambda t: np.interp(t, knots, values), np.arange(41))[3])
        return np.append((cases - data["cases"]) / np.maximum(data["cases"], 50) / 0.1, np.diff(values) * np.sqrt(300))

    observe = {"cases": {"value": "new(I)", "sd": 0.1, "scale": "max(y, 50)"}}
    found = least_squares(residuals, np.full(5, 0.45), diff_step=1e-5)
    return varying(data, observe=observe, step=10, smoothness=3000), found


@pytest.mark.slow
@pytest.mark.parametrize("method", ROUTES)
def test_every_route_finds_scipys_optimum(by_scipy, method):
    problem, found = by_scipy
    result = ec.solve(problem, available(method))
    assert result.status == "optimal" and result.loss == pytest.approx(found.cost, rel=1e-5)
    assert result.rates["beta"][::10].to_numpy() == pytest.approx(found.x, rel=1e-3)


@pytest.mark.slow
def test_the_program_can_be_handed_over_and_extended(by_scipy):
    problem, found = by_scipy
    nlp = ec.to_casadi(problem)
    assert nlp.opti.solve().value(nlp.beta)[0] == pytest.approx(found.x[0], rel=1e-3)
    assert ec.to_pyomo(problem).beta[20]() == pytest.approx(found.x[2], rel=0.5)
    capped = ec.solve(problem, extend=lambda m: m.subject_to(m.beta <= 0.45))
    assert found.x.max() > 0.46 and capped.rates["beta"].max() == pytest.approx(0.45, rel=1e-4)


@pytest.mark.slow
def test_a_constant_beside_a_rate_has_honest_intervals():
    observe, ill = {**CASES, "ill": {"value": "I", "noise": "poisson"}}, seir(lockdown, np.arange(61))[2][1:]
    errors = []
    for seed in range(12):
        data = counts(days=60, seed=seed).assign(ill=np.random.default_rng(100 + seed).poisson(ill))
        result = ec.solve(varying(data, SEIR.with_values(gamma=0.3), observe=observe, estimate={"gamma": (0, 1)}))
        errors.append((result.parameters["gamma"] - 0.2) / np.ptp(result.intervals["gamma"]) * 2 * 1.96)
    assert chi2.ppf(0.01, 12) < np.sum(np.square(errors)) < chi2.ppf(0.99, 12)


@pytest.mark.slow
def test_exact_data_from_a_constant_rate_give_that_rate():
    result = ec.solve(varying(counts(lambda t: 0.4, days=60, seed=None), observe={"cases": "new(I)"}))
    assert result.status == "optimal" and result.rates["beta"].to_numpy() == pytest.approx(0.4, rel=1e-3)


@pytest.mark.slow
def test_the_units_do_not_change_the_rate(default):
    weeks = SEIR.with_values(beta=2.1, sigma=1.75, gamma=1.4)
    data = counts().assign(day=lambda table: table["day"] / 7)
    m = default.varying["beta"]["smoothness"] / 7**3
    result = ec.solve(varying(data, weeks.replace(time_unit="week"), varying={"beta": (0, 14)}, smoothness=m))
    assert result.rates["beta"].to_numpy() / 7 == pytest.approx(default.rates["beta"], rel=2e-3)


def test_tied_rates_and_first_values():
    model = ec.Model(
        compartments={"X": "2 * first(y)", "Y": 0, "Z": 0},
        parameters={"a": 0.1, "b": "3 * a"},
        flows={"X -> Y": "a * X", "X -> Z": "b * X"},
    )
    t = np.arange(21.0)
    data = {"t": t, "y": 500 * np.exp(-4 * (0.01 * t + 0.001 * t**2))}
    result = ec.solve(
        ec.Fit(model, data, observe={"y": {"value": "X / 2", "sd": 1e-2}}, varying={"a": (0, 1)}, smoothness=1)
    )
    assert list(result.rates) == ["time", "a", "b", "a_lower", "a_upper", "b_lower", "b_upper"] and result.rt is None
    assert result.rates["b"][2:-2].to_numpy() == pytest.approx(3 * (0.01 + 0.002 * t[2:-2]), rel=0.05)


def test_a_discrete_model_is_fitted_in_its_own_steps():
    s, i, beta, rows = 1e6 - 100, 100.0, np.linspace(0.5, 0.1, 41), []
    for value in beta:
        rows.append(i)
        s, i = s - value * s * i / 1e6, i + value * s * i / 1e6 - 0.2 * i
    model = ec.Model(use="sir", parameters={"I0": 100}, dynamics={"euler": 1})
    observe = {"ill": {"value": "I", "noise": "lognormal", "sd": 1e-3}}
    problem = ec.Fit(model, {"t": range(41), "ill": rows}, observe=observe, varying={"beta": (0, 1)}, smoothness=1)
    assert ec.solve(problem).rates["beta"][:-1].to_numpy() == pytest.approx(beta[:-1], abs=1e-4)


@pytest.mark.slow
def test_later_rows_are_only_scored():
    data = counts(days=70)
    spoilt = data.assign(cases=data["cases"].where(data["day"] <= 60, 7))
    first, second = (
        ec.solve(varying(each, until=53, validate=[54, 60], smoothness=[1e3, 1e6])) for each in (data, spoilt)
    )
    pd.testing.assert_frame_equal(first.fitted, second.fitted)
    errors = 100 * np.abs(first.fitted["cases"] / data["cases"] - 1)
    assert first.columns["cases"]["test_percentage_error"] == pytest.approx(errors[60:].mean())
    assert first.columns["cases"]["rows"] == 53 and second.columns["cases"]["test_percentage_error"] > 100


def test_validation_keeps_the_setting_that_forecasts_best():
    data = counts(days=60)
    result = ec.solve(varying(data, validate=[51, 60], smoothness=[1e4, 1e9], future=["hold", "trend"]))
    best = min(result.validation, key=lambda trial: trial["error"])
    assert len(result.validation) == 4 and result.end == 50
    assert (result.varying["beta"]["smoothness"], result.varying["beta"]["future"]) == (1e4, best["future"])
    missed = np.abs(result.fitted["cases"] - data["cases"])[50:].sum() / data["cases"][50:].sum()
    assert best["error"] == pytest.approx(100 * missed)


@pytest.mark.slow
def test_what_the_data_leave_open_is_named():
    observe = {"cases": {"value": "rho * new(I)", "noise": "poisson"}}
    model = SEIR.replace(parameters={**SEIR.parameters, "rho": 0.5})
    rates = {"beta": (0, 2), "gamma": (0.05, 1)}
    result = ec.solve(varying(counts(days=60), model, observe=observe, varying=rates, estimate={"rho": (0.01, 1)}))
    assert {"beta", "gamma", "I"} <= set(result.open) and warned(result, "leave open", "gamma", "size of")
    assert "other values fit about as well" in result.message


def test_constants_that_are_open_name_their_compartments():
    model = ec.Model(compartments={"X": 100, "Y": 0}, parameters={"k": 0.1, "rho": 0.5}, flows={"X -> Y": "k * X"})
    t = np.arange(30)
    data = {"t": t, "y": 50 * np.exp(-0.1 * t) + np.random.default_rng(0).normal(0, 1, 30)}
    result = ec.solve(
        ec.Fit(model, data, observe={"y": "rho * X"}, estimate={"k": (0, 1), "rho": (0, 1), "X": (1, 1e3)})
    )
    assert set(result.open) == {"rho", "X", "Y"}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["collocation", "gradient_flow"])
def test_limits_and_bounds_that_bind_are_named(method):
    limits = ["S >= 0.99 * N", "R >= 0", "I <= N / 2"]
    result = ec.solve(varying(counts(days=50), varying={"beta": (0, 0.45)}, subject_to=limits, smoothness=1e4), method)
    assert result.binding == ("S >= 0.99 * N",) and warned(result, "S >= 0.99 * N", "binds")
    assert warned(result, "A bound", "beta (at 0.45")
    assert seir(through(result.rates), [0, 50])[0, -1] >= 0.99e6 * (1 - 1e-3)


def test_a_limit_binds_in_a_fit_of_constants_too():
    assert ec.solve(flu_fit(subject_to=["S >= 50", "I <= 700"])).binding == ("S >= 50",)


@pytest.mark.slow
def test_limits_that_cannot_hold():
    result = ec.solve(varying(counts(days=30), varying={"beta": (0.4, 2)}, subject_to=["I <= 200"], smoothness=1e4))
    assert result.status == "infeasible"
    assert result.nearest["I <= 200"] == pytest.approx(seir(lambda t: 0.4, [0, 30])[2, -1], rel=0.01)


@pytest.mark.slow
def test_a_plan_goes_on_from_the_fit(default):
    problem = ec.Control(default.model, start=default.end, horizon=60, step=5, minimize="integral(u^2)")
    cap = 1.2 * default.end_state["I"]
    plan, fitted = ec.solve(problem.replace(subject_to=[f"I <= {cap}"])), default.model.parameters["beta"]

    def beta(t):
        u = plan.policy["u"][plan.policy["time"] <= t].iloc[-1] if t >= 120 else 0
        return np.interp(t, fitted.times, fitted.values) * (1 - u)

    assert plan.status == "optimal" and plan.objective > 0
    assert seir(beta, np.linspace(120, 180, 601))[2].max() == pytest.approx(cap, rel=2e-3)


def test_the_problem_survives_toml():
    rates = {"beta": {"bounds": (0, 2), "future": "hold"}}
    problem = varying(varying=rates, step=7, smoothness=[1, 10], until=100, validate=[90, 100])
    assert ec.Fit.from_toml(problem.to_toml()) == problem


@pytest.mark.slow
def test_a_study_plans_from_the_last_fitted_row(study):
    study.edit("beta = [0, 5], gamma = [0, 2], ", "").edit("start = 0", "").edit('"I <= 100"', '"I <= 200"')
    study.edit("[fit]", "[fit]\nvarying = { beta = [0, 5] }\nuntil = 1978-02-01")
    assert study.run().exit_code == 0
    assert pd.read_csv(study.out / "policy.csv")["date"][0] == study.result["fit"]["end"] == "1978-02-01"
    assert list(pd.read_csv(study.out / "rates.csv")) == [
        "time",
        "date",
        "beta",
        "Rt",
        "beta_lower",
        "beta_upper",
        "Rt_lower",
        "Rt_upper",
    ]
    assert "Smoothness" in study.page and "Rt on 1 February 1978" in study.page


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"varying": {"bta": (0, 1)}}, "varying.bta: .*Did you mean 'beta'"),
        ({"varying": {"u": (0, 1)}}, "u is a control"),
        ({"varying": {"I": (0, 1)}}, "I is a compartment"),
        ({"varying": {"beta": (1, 0)}}, "lower below upper"),
        ({"estimate": {"beta": (0, 1)}}, "in estimate too"),
        ({"varying": {"I0": (0, 1e3)}}, "move it to estimate"),
        ({"future": "flat"}, "^future: 'flat' is not an option"),
        ({"future": ["hold", "flat"]}, r"future \(item 2\)"),
        ({"step": date(2020, 3, 1)}, "not 2020-03-01"),
        ({"smoothness": [1, 2]}, "Add validate"),
        ({"smoothness": -1}, "0 or more"),
        ({"step": 1e-3}, "knots"),
        ({"until": -5}, "until: .*too late"),
        ({"validate": [200, 210]}, "Nothing is observed"),
        ({"validate": [0, 10]}, "too few to fit"),
        ({"varying": {}, "estimate": {"beta": (0, 1)}, "step": 7}, "Name some in varying"),
        ({"observe": {"cases": {"value": "I", "scale": "y - 50"}}}, "Give it a floor"),
        ({"model": sir(compartments={"I": "first(case)"})}, "Did you mean 'cases'"),
    ],
)
def test_bad_keys(keys, message):
    with pytest.raises(ec.InputError, match=message):
        varying(**keys)


@pytest.mark.slow
def test_an_override_does_not_make_the_catalogues_parameter_a_fault(study):
    text = (
        '[model]\nuse = "sir"\ncompartments = { S = 990, I = 10 }\nparameters = { N = 1000 }\n[simulate]\nhorizon = 9'
    )
    study.path.write_text(text, encoding="utf-8")
    assert study.run().exit_code == 0 and not study.result["warnings"]


@pytest.mark.slow
@pytest.mark.parametrize("column", ["new(I)", "I"])
@pytest.mark.parametrize(
    "gamma", [(0.01, 1), {"bounds": (0, 1), "prior": {"normal": (0.2, 0.05)}}], ids=["flat", "prior"]
)
def test_a_constant_that_only_the_smoothness_would_set_stays_put(column, gamma):
    ill = np.random.default_rng(0).poisson(seir(lockdown, np.arange(121))[2][1:])
    data = counts() if column == "new(I)" else counts().assign(cases=ill)
    observe = {"cases": {"value": column, "noise": "poisson"}}
    result = ec.solve(varying(data, SEIR.replace(start=0), observe=observe, estimate={"gamma": gamma}))
    assert result.status == "feasible" and "gamma" in result.open and warned(result, "cannot tell gamma")
    assert result.parameters["gamma"] == pytest.approx(0.2, rel=0.15) and recovery_error(result) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("smoothness", [0, 1e-6, 1])
def test_rates_that_follow_every_row_give_no_narrow_intervals(smoothness):
    result = ec.solve(
        varying(counts(days=40), observe={"cases": "new(I)"}, estimate={"I0": (1, 1e3)}, smoothness=smoothness)
    )
    assert result.intervals is None or result.intervals["I0"][0] < 100 < result.intervals["I0"][1]
    assert warned(result, "nearly every row") or "I0" in result.open


@pytest.mark.slow
def test_blank_rows_at_the_end_do_not_change_the_future():
    data = counts(days=100).assign(cases=lambda table: table["cases"].mask(table["day"] > 90))
    padded, cut = (ec.solve(varying(each, future="trend", smoothness=1e4)) for each in (data, data[:90]))
    later, sooner = (
        ec.solve(ec.Forecast(fit, horizon=days, quantiles=False)).forecast for fit, days in ((padded, 5), (cut, 15))
    )
    assert [*padded.fitted["cases"][90:], *later["value"]] == pytest.approx(list(sooner["value"]), rel=1e-3)


@pytest.mark.slow
def test_a_long_series_is_refitted_from_a_sound_start(shared):
    data = ec.read(dataset="italy", end="2021-06-14", smooth=7)
    model = ec.Model(use="sir", parameters={"N": 6e7, "I0": 300, "beta": 0.3})
    observe = {"new_cases": {"value": "new(I)", "noise": "lognormal"}}
    result = ec.solve(varying(data, model, observe=observe, estimate={"I0": (10, 1e5)}, smoothness=3e5))
    assert result.parameters["I0"] < 1000 and result.rates["Rt"][0] > 1.5


@pytest.mark.slow
def test_a_plan_before_the_validation_rows_is_pointed_out(study):
    study.edit("start = 0", "").edit('"I <= 100"', '"I <= 200"').edit(
        "[fit]", "[fit]\nvalidate = [1978-02-02, 1978-02-04]"
    )
    assert "before the validation rows" in study.edit("[control]", "[forecast]\nhorizon = 2\n[control]").run().stdout
    assert any("covers only the validation rows" in warning for warning in study.result["warnings"])


@pytest.mark.slow
def test_a_long_series_starts_from_a_thinned_copy():
    def seasonal(t):
        return 0.24 + 0.04 * np.cos(t / 60)

    problem = varying(counts(seasonal, days=450), smoothness=1e6)
    copy = rate_solver.thinned(problem.bind().describe(None, {"beta": 1e6}))
    assert (len(copy.series[0].times), len(copy.rates["beta"].knots)) == (90, 91)
    rates = ec.solve(problem).rates[30:-30]
    assert rates["beta"].to_numpy() == pytest.approx(seasonal(rates["time"].to_numpy()), rel=0.05)


def test_rounding_does_not_stall_small_counts_of_a_large_total():
    fit = ec.solve(varying(counts(lambda t: 1.5), SEIR.with_values(beta=1.5), smoothness=1e5))
    assert fit.status == "optimal"
    assert fit.rates["beta"][:30].to_numpy() == pytest.approx(1.5, rel=0.02)


@pytest.mark.slow
def test_bystanders_too_many_to_eliminate_inside_intervals_change_no_band():
    bystanders = {f"B{number}": 1 for number in range(30)}
    crowded = SEIR.replace(
        compartments={**SEIR.compartments, **bystanders},
        flows={**SEIR.flows, **{f"{name} ->": f"0.01 * {name}" for name in bystanders}},
    )
    few, many = (ec.solve(varying(counts(days=40), model, smoothness=1e4)) for model in (SEIR, crowded))
    assert many.rates["beta_upper"].to_numpy() == pytest.approx(few.rates["beta_upper"], rel=1e-4)
