"""Fits by age, against tables that SciPy made from known values."""

import json
import pickle
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from support import IN_BED, TRANSCRIPTIONS, cli, flu_fit, sir, warned
from towns import AGES, GAMMA, C, N, by_age, columns, reference, sixteen

import epicontrol as ec
from epicontrol.language.wording import merged
from epicontrol.report.model import vectors_tables

DAYS = np.arange(0, 49, 3.0)
S, I, R = reference(DAYS)
NEW = np.vstack([np.full(3, np.nan), -np.diff(S, axis=0)])
BETA, EACH = {"beta": (0, 1)}, {"bounds": (0, 1), "per": "stratum"}
STATES = {"S": "N - I - R", "I": "ill", "R": "recovered"}


def frame(labels=AGES, **values):
    """A long table. Each value has a row for each day and a column for each age, or is the same in all."""
    values = {name: np.broadcast_to(own, I.shape).ravel() for name, own in values.items()}
    return pd.DataFrame({"day": np.repeat(DAYS, 3), "age": labels * len(DAYS), **values})


def long(labels=AGES, start=None, gaps="skip", **values):
    return ec.read(frame(labels, **values), time="day", stratum="age", start=start, gaps=gaps)


LEVELS, CASES = long(ill=I, recovered=R, people=N), long(start=3, cases=NEW)


def guessed(**keys):
    return by_age(**keys | {"parameters": {"beta": 0.07, **keys.get("parameters", {})}})


def vector(values, name):
    return [values[f"{name}[{age}]"] for age in AGES]


@pytest.mark.slow
@pytest.mark.parametrize("method", TRANSCRIPTIONS)
def test_one_estimate_for_each_stratum(method):
    model = guessed(parameters={"gamma": 0.15})
    fit = ec.solve(ec.Fit(model, LEVELS, observe={"ill": "I"}, estimate={**BETA, "gamma": EACH}), method)
    assert fit.status == "optimal" and not fit.warnings
    assert list(fit.parameters.values()) == pytest.approx([0.05, *GAMMA], rel=1e-4)
    assert fit.model.parameters["gamma"] == pytest.approx(GAMMA, rel=1e-4)
    assert fit.r0 == pytest.approx(by_age().r0(), rel=1e-4)
    np.testing.assert_allclose(columns(fit.fitted, "ill"), I, rtol=1e-3, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "observe"),
    [
        (CASES, {"cases": "new(infection)"}),
        (CASES, {"sum(cases)": "new(sum(I))"}),
        (CASES, {'cases["65+"]': "new(I)"}),
        (pd.DataFrame({"day": DAYS[1:], "cases": NEW[1:].sum(1)}), {"cases": "sum(new(I))"}),
        (long(share=I / N), {"share": {"value": "I / N", "scale": "max(share, 0.01)"}}),
    ],
)
def test_strata_and_totals(data, observe):
    fit = ec.solve(ec.Fit(guessed(), data, observe=observe, estimate=BETA))
    assert fit.parameters["beta"] == pytest.approx(0.05, rel=1e-5)


def test_intervals_hold_the_truth_and_outputs_have_the_models_labels():
    reported = np.array([0.3, 0.5, 0.9])
    counts = np.random.default_rng(1).poisson(np.nan_to_num(NEW) * reported)
    data = long(["65 and over", "[0,20)", "20 to 64"], start=3, cases=counts[:, [2, 0, 1]])
    observe = {"cases": {"value": "rho * new(I)", "noise": "poisson"}}
    fit = ec.solve(ec.Fit(guessed(parameters={"rho": 0.5}), data, observe=observe, estimate={**BETA, "rho": EACH}))
    lower, upper = np.transpose(vector(fit.intervals, "rho"))
    assert np.all((lower < reported) & (reported < upper) & (upper - lower < 0.15))
    assert columns(fit.observed, "cases").tolist() == counts[1:].tolist()


def test_an_entry_for_one_stratum_overrides_the_vectors():
    observe = {"ill[0-19]": {"value": "I", "weight": 2}, "ill": "I"}
    estimate = {"gamma": (0, 1), 'gamma["20-64"]': (0, 0.1), "beta[65+]": (0, 1), "I[20-64]": (0, 50)}
    fit = ec.Fit(guessed(), LEVELS, observe=observe, estimate=estimate, varying={"gamma[65+]": (0, 1)})
    assert {name: own.bounds[1] for name, own in fit.estimate.items()} == {
        "gamma[0-19]": 1,
        "gamma[20-64]": 0.1,
        "beta[65+]": 1,
        "I[20-64]": 50,
    }
    assert [own.weight for own in vector(fit.observe, "ill")] == [2, 1, 1]
    assert fit == ec.Fit.from_toml(fit.to_toml()) == pickle.loads(pickle.dumps(fit))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["collocation", "gradient_flow"])
def test_a_rate_varies_in_each_stratum(method):
    def factors(t):
        return 1 + np.array([-0.4, 0, 0.5]) * t / 48

    edges = np.linspace(0, 48, 97)
    _, ill, _ = reference(DAYS, contacts=lambda t: factors(t + 0.25)[:, None] * C, breaks=edges)
    keys = {"observe": {"ill": {"value": "I", "sd": 1}}, "varying": {"beta": EACH}, "step": 48, "smoothness": 0}
    fit = ec.solve(ec.Fit(by_age(), long(ill=ill), **keys), method)
    np.testing.assert_allclose(columns(fit.rates, "beta")[[0, -1]], 0.05 * factors(np.array([[0], [48]])), rtol=0.02)
    assert ec.Model.from_toml(fit.model.to_toml()) == fit.model


@pytest.mark.slow
@pytest.mark.parametrize(("method", "error"), [("lasso_basis", 0.03), ("collocation", 1e-4)])
def test_states_by_stratum(method, error):
    model = guessed(parameters={"gamma": [0.2] * 3})
    fit = ec.solve(ec.Fit(model, LEVELS, states=STATES, estimate={**BETA, "gamma": (0, 1)}), method)
    assert list(fit.parameters.values()) == pytest.approx([0.05, *GAMMA], rel=error)
    assert vector(fit.end_state, "S") == pytest.approx(S[-1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("states", "keys"),
    [
        ({"I": "2 * I", "R": "Got well (n)"}, {}),
        ({"I": "2 * I", "R[North East]": "Got well (n)", "R": "`N`"}, {}),
        ({"S": "healthy", "I": "2 * I", "R": "sum(`N`)"}, {"shared": ["R"]}),
        ({"S": "healthy", "I": "2 * I", "R": "sum(N - S - I)"}, {"shared": ["R"]}),
    ],
)
def test_states_keep_columns_labels_and_the_models_names_apart(states, keys):
    regions = ["North East", "Valle d'Aosta", "P.A. Trento"]
    data = long(regions, healthy=S, I=I / 2, N=R, **{"Got well (n)": R})
    problem = ec.Fit(guessed(strata=regions, **keys), data, states=STATES | states, estimate=BETA)
    end = ec.solve(problem, "lasso_basis").end_state
    assert [end[f"S[{region}]"] for region in regions] == pytest.approx(S[-1])
    assert sum(end.values()) == pytest.approx(N.sum())
    assert ec.Fit.from_toml(problem.to_toml()) == problem


def test_a_model_reads_each_stratums_own_cells():
    cut = 0.4 * (DAYS[:, None] >= 15) * np.array([1, 0.5, 0])
    _, ill, _ = reference(DAYS, contacts=lambda t: C * (1 - cut[int(t // 3)])[:, None], breaks=[15])
    model = guessed(
        compartments={"I": "first(ill)"},
        parameters={"N": "first(people)", "gamma": [0.25, {"column": "rate"}, {"column": 'rate["65+"]'}]},
        controls={
            "u": {"bounds": [0, 1], "per": "stratum", "history": {"column": "cut"}},
            "v": {"bounds": [0, 1], "history": {"column": "masks"}},
        },
        flows={"infection: S -> I": "beta * (1 - u) * (1 - v) * S * (C @ (I / N))"},
    )
    data = long(ill=ill, people=N, rate=GAMMA, cut=cut, masks=0.5)
    fit = ec.solve(ec.Fit(model, data, observe={"ill": "I"}, estimate=BETA))
    assert fit.parameters["beta"] == pytest.approx(0.1, rel=1e-5)
    assert ec.Model.from_toml(fit.model.to_toml()) == fit.model


def test_sixteen_identical_strata_give_the_one_group_fit():
    estimate, data = {"beta": (0, 5), "gamma": (0, 2)}, {"day": range(14), "in_bed": IN_BED}
    one = ec.solve(flu_fit(sir(), data=data, estimate=estimate))
    many = ec.solve(ec.Fit(sixteen(), data, observe={"in_bed": "sum(I)"}, estimate=estimate))
    assert many.parameters == pytest.approx(one.parameters, rel=1e-4)


@pytest.mark.slow
def test_exported_models_have_the_names_of_the_strata():
    fit = ec.Fit(by_age(), LEVELS, observe={"ill": "I"}, estimate={"gamma[65+]": (0, 1)})
    pyomo, casadi = ec.to_pyomo(fit), ec.to_casadi(fit)
    assert pyomo.I["20-64", 0].value == pytest.approx(10)
    assert [pyomo.gamma[age].is_fixed() for age in AGES] == [True, True, False]
    assert casadi["gamma[65+]"].numel() == 1 and casadi.I.shape == (len(casadi.t), 3)


def test_a_warning_that_holds_in_several_strata_is_given_once():
    ill = I.copy()
    ill[[3, 4, 5, 5], [0, 0, 1, 2]] = np.nan
    fit = ec.solve(ec.Fit(by_age(parameters={"gamma": 0.3}), long(ill=ill), observe={"ill": "I"}, estimate=BETA))
    assert len(fit.warnings) == 2
    assert warned(fit, "ill[0-19] is blank", "Likewise for 20-64 and 65+.")
    assert {check.detail for check in fit.checks if not check.passed} <= set(fit.warnings)
    bounds = [
        "x[0-19] is on its lower bound, 0.",
        "x[65+] is on its upper bound, 1.",
        "y[65+] is on its lower bound, 0.",
    ]
    assert list(merged(bounds, AGES).values()) == bounds


@pytest.mark.slow
def test_a_study_fits_forecasts_and_plans(tmp_path):
    dates = [date(2020, 3, 1) + timedelta(day) for day in np.repeat(DAYS, 3)]
    frame(cases=NEW).assign(day=dates)[3:].to_csv(tmp_path / "cases.csv", index=False)
    pd.DataFrame(C, AGES, AGES).iloc[::-1].to_csv(tmp_path / "contacts.csv")
    (tmp_path / "study.toml").write_text(f"""
        [model]
        strata = {AGES}
        compartments = {{ S = "N - I", I = [0, 10, 0], R = 0 }}
        parameters = {{ N = {N.tolist()}, C = {{ path = "contacts.csv" }}, beta = 0.07, gamma = {GAMMA.tolist()} }}
        controls = {{ u = {{ bounds = [0, 0.9], per = "stratum" }} }}
        flows = {{ "S -> I" = "beta * (1 - u) * S * (C @ (I / N))", "I -> R" = "gamma * I" }}
        [data]
        path = "cases.csv"
        stratum = "age"
        [fit]
        observe = {{ cases = "new(I)" }}
        estimate = {{ beta = [0, 1] }}
        until = 2020-03-13
        [forecast]
        horizon = 9
        quantiles = false
        [control]
        horizon = 20
        step = 10
        minimize = "integral(sum(u**2))"
        subject_to = ["sum(I) <= 1000"]
        """)
    done = cli("run", tmp_path / "study.toml", "--out", out := tmp_path / "out")
    assert done.exit_code == 0, done.stderr
    forecast = pd.read_csv(out / "forecast.csv").pivot(index="horizon", columns="target", values="value")
    np.testing.assert_allclose(columns(forecast, "cases"), NEW[5:8], rtol=1e-4)
    trajectory = pd.read_csv(out / "trajectory.csv")
    np.testing.assert_allclose(columns(trajectory, "I")[0], I[4], rtol=1e-4)
    np.testing.assert_allclose(sum(columns(trajectory, name) for name in "SIR") / N, 1, rtol=1e-9)
    assert columns(pd.read_csv(out / "policy.csv"), "u").shape == (2, 3)
    assert "cases from" in json.loads((out / "result.json").read_text())["forecast"]["message"]
    assert "cases[65+]" in cli("data", tmp_path / "cases.csv", "--stratum", "age").stdout


def test_a_fit_is_drawn_with_a_panel_for_each_stratum():
    fit = ec.solve(ec.Fit(guessed(), LEVELS, states=STATES, estimate=BETA), "lasso_basis")
    canvas = fit.plot()
    assert [part.get_suptitle() for part in canvas.subfigs][:2] == ["ill, modelled as I", "recovered, modelled as R"]
    assert [axes.get_title("left") for axes in canvas.axes] == AGES * 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"observe": {"ill": "sum(I)"}}, r'write "sum\(ill\)" for their total, or "ill\[65\+\]"'),
        ({"observe": {"sum(ill)": "I"}}, r'is one column, .* Write "sum\(I\)"'),
        ({"observe": {"il": "I"}}, "Did you mean 'ill'"),
        ({"estimate": {"C[65+,65+]": (0, 1)}}, "C is a matrix"),
        ({"estimate": {"gamma[65]": (0, 1)}}, "'65' is not a stratum"),
        ({"data": long(["0-19", "20-59", "65+"], ill=I)}, "has no ill for '20-64'"),
        ({"data": {"day": DAYS, "ill": I.sum(1)}, "observe": {}, "states": STATES}, "one column for them all"),
        ({"data": frame(ill=I)}, 'stratum = "age"'),
        ({"model": sir()}, "one for each stratum, .* give the model strata"),
        ({"model": sir(), "estimate": {"beta": EACH}}, "Add strata to the model"),
        ({"model": by_age(controls={"u": {"bounds": [0, 1], "history": {"column": "ill"}}})}, 'per = "stratum"'),
        ({"data": long(gaps="accumulate", ill=np.where(I > 0, I, np.nan)), "observe": {"sum(ill)": "sum(I)"}}, "spans"),
    ],
)
def test_bad_fits(keys, message):
    with pytest.raises(ec.InputError, match=message):
        ec.Fit(**{"model": by_age(), "data": LEVELS, "observe": {"ill": "I"}, "estimate": BETA} | keys)


def test_the_page_of_a_fit_whose_rates_vary_by_stratum():
    model = ec.Model(
        strata=["north", "south"],
        compartments={"S": 990, "I": 10, "R": 0},
        parameters={"beta": [0.5, 0.4], "gamma": 0.2},
        flows={"S -> I": "beta * S * I / 1000", "I -> R": "gamma * I"},
    )
    run = ec.solve(ec.Simulate(model, horizon=12, step=1)).trajectory
    data = {"day": run["time"], "north": run["I[north]"], "south": run["I[south]"]}
    observe = {place: f"I[{place}]" for place in model.strata}
    fit = ec.solve(ec.Fit(model, data, observe=observe, varying={"beta": {"bounds": [0, 2], "per": "stratum"}}))
    assert next(vectors_tables(fit.model)).rows == [["north", "varies in time"], ["south", "varies in time"]]
