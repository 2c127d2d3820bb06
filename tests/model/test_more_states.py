"""Stages, auxiliary states, delays, and steps whose times are parameters."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from support import cli

import epicontrol as ec

SEIR = {"N": 1e6, "I0": 10, "E0": 0, "beta": 0.5, "sigma": 0.25, "gamma": 0.2}


def run(model, horizon=30, **keys):
    return ec.solve(ec.Simulate(model, horizon=horizon, **keys)).trajectory.set_index("time")


def exactly(slope, start, times):
    return solve_ivp(slope, (0, times[-1]), start, "DOP853", times, rtol=1e-11, atol=1e-11, max_step=0.25).y


@pytest.mark.parametrize("count", [1, 2, 7])
def test_a_stay_in_stages_is_gamma_distributed(count):
    flows = {"I -> R": "0.15 * I", "I -> D": "I / 20"}
    found = run(ec.Model(compartments={"I": 1, "R": 0, "D": 0}, flows=flows, stages={"I": count}))
    assert list(found) == ["I", "R", "D"]
    assert found["I"].to_numpy() == pytest.approx(stats.gamma(count, scale=5 / count).sf(found.index), abs=1e-8)
    assert found["D"].to_numpy() == pytest.approx((1 - found["I"]) / 4, abs=1e-8)


def by_hand(t, x, u=0):
    S, E1, E2, E3, I1, I2, _ = x
    infection = 0.5 * (1 - u) * S * (I1 + I2) / 1e6
    flows = [0, infection, 0.75 * E1, 0.75 * E2, 0.75 * E3, 0.4 * I1, 0.4 * I2]
    return [*(-np.diff(flows)), 0.75 * E3]


def test_stages_keep_r0_and_the_final_size_and_match_the_chain_written_out():
    plain, staged = (ec.Model(use="seir", parameters=SEIR, stages=own) for own in ({}, {"E": 3, "I": 2}))
    assert staged.r0() == pytest.approx(plain.r0()) == pytest.approx(2.5, rel=1e-4)
    found = run(staged, 400)
    assert found["S"].iloc[-1] == pytest.approx(run(plain, 900)["S"].iloc[-1], rel=1e-6)
    chain = exactly(by_hand, [1e6 - 10, 0, 0, 0, 10, 0, 0], found.index.to_numpy())
    assert found["I"].to_numpy() == pytest.approx(chain[4:6].sum(axis=0), rel=1e-6, abs=1e-7)
    days = np.arange(1.0, 81)
    data = {"day": days, "cases": np.diff(exactly(by_hand, [1e6 - 10, 0, 0, 0, 10, 0, 0], days)[6], prepend=0)}
    fit = ec.Fit(staged.with_values(beta=0.3), data, observe={"cases": "new(I)"}, estimate={"beta": (0, 2)})
    assert ec.solve(fit).parameters["beta"] == pytest.approx(0.5, rel=1e-5)


def test_travel_keeps_a_persons_stage_and_infection_reaches_every_stage():
    flows = {"I -> R": "I / 5", "I[a] -> I[b]": "0.3 * I[a]"}
    found = run(ec.Model(strata=["a", "b"], compartments={"I": [1, 0], "R": 0}, flows=flows, stages={"I": 4}))
    left = stats.gamma(4, scale=1.25).sf(found.index)
    assert found["I[b]"].to_numpy() == pytest.approx(left * (1 - np.exp(-0.3 * found.index)), abs=1e-8)
    flows = {"V -> S": "V / 10", "V -> E": "0.1 * V * I / (V + S + E + I)"}
    found = run(ec.Model(compartments={"V": 1, "S": 0, "E": 0, "I": 1}, flows=flows, stages={"V": 3}))
    left = stats.gamma(3, scale=10 / 3).sf(found.index)
    assert found["V"].to_numpy() == pytest.approx(left * np.exp(-0.05 * found.index), abs=1e-8)


def test_an_auxiliary_state_may_be_negative_and_is_no_part_of_r0():
    auxiliary = {"debt": {"initial": "-2 * gamma", "derivative": "-1 - 0.1 * debt"}, "fear": {"derivative": "I / N"}}
    flows = {"S -> E": "beta * S * I / N * exp(-fear)"}
    model = ec.Model(use="seir", parameters=SEIR, auxiliary=auxiliary, flows=flows)
    found = run(model, 200)
    assert model.r0() == pytest.approx(2.5, rel=1e-4)
    assert found["debt"].to_numpy() == pytest.approx(-10 + 9.6 * np.exp(-0.1 * found.index))
    assert found["fear"].to_numpy() == pytest.approx(found["R"] / 0.2 / 1e6, abs=1e-8)


def test_an_auxiliary_state_has_strata_if_it_reads_them():
    auxiliary = {"total": {"derivative": "sum(each)"}, "each": {"derivative": "X"}, "twice": {"derivative": "2 * each"}}
    model = ec.Model(strata=["a", "b"], compartments={"X": [1, 3]}, flows={"-> X": 0}, auxiliary=auxiliary)
    last = run(model, 2).iloc[-1, 2:].to_dict()
    assert last == pytest.approx({"total": 8, "each[a]": 2, "each[b]": 6, "twice[a]": 4, "twice[b]": 12})


def test_a_delay_reads_the_history_and_any_function_of_time():
    model = ec.Model(
        compartments={"A": 0, "B": 0, "C": 0},
        parameters={"p": {"steps": [[0, 1], [5, 3]]}, "late": "delay(p * t, 2)", "lag": 4},
        controls={"v": {"bounds": [0, 9], "history": {"steps": [[-3, 2], [6, 0]]}}},
        flows={"-> A": "delay(v, lag)", "-> B": "late + 2", "-> C": "delay(delay(v, 1), 3)"},
    )
    last = run(model, 20).iloc[-1]
    assert last.to_dict() == pytest.approx({"A": 18, "B": 40 + (25 - 4) / 2 + 3 * (18**2 - 25) / 2, "C": 18})


def changing(t1=20, **keys):
    parameters = {"N": 1e5, "beta": 0.5, "effect": 0.3, "t1": t1, "change": "t > t1"}
    flows = {"S -> I": "beta * (1 - effect * change) * S * I / N", "I -> R": "0.2 * I"}
    return ec.Model(compartments={"S": "N - 20", "I": 20, "R": 0}, parameters=parameters, flows=flows, **keys)


def cases(t1):
    days = np.arange(61.0)

    def slope(beta):
        return lambda t, x: [-beta * x[0] * x[1] / 1e5, beta * x[0] * x[1] / 1e5 - 0.2 * x[1]]

    before = solve_ivp(slope(0.4), (0, t1), [1e5 - 20, 20], rtol=1e-11, dense_output=True).sol
    after = solve_ivp(slope(0.16), (t1, days[-1]), before(t1), rtol=1e-11, dense_output=True).sol
    return pd.DataFrame({"day": days[1:], "cases": -np.diff([(before if t < t1 else after)(t)[0] for t in days])})


@pytest.mark.slow
@pytest.mark.parametrize(("truth", "guess", "method"), [(30, 5, None), (30, 55, None), (17.3, 41, "collocation")])
def test_the_time_of_a_step_is_estimated_from_any_first_guess(truth, guess, method):
    estimate = {"beta": (0, 3), "effect": (0, 1), "t1": (5, 55)}
    fit = ec.solve(ec.Fit(changing(guess), cases(truth), observe={"cases": "new(I)"}, estimate=estimate), method)
    assert fit.parameters["t1"] == pytest.approx(truth, abs=0.03) and not fit.warnings[1:]
    assert [fit.parameters["beta"], fit.parameters["effect"]] == pytest.approx([0.4, 0.6], rel=2e-3)
    assert -np.diff(run(fit.model, 60, step=1)["S"])[-20:] == pytest.approx(cases(truth)["cases"][-20:], rel=0.01)


@pytest.mark.parametrize(("on", "total"), [("t > 4", 6), ("t <= 2 * 3 / t1", 3), ("t>=t1", 8), ("t > 2020-01-04", 7)])
def test_a_comparison_with_the_time_is_a_step(on, total):
    keys = {"parameters": {"on": on, "t1": 2}, "start": date(2020, 1, 1)}
    assert run(ec.Model(compartments={"X": 0}, flows={"-> X": "on"}, **keys), 10)["X"].iloc[-1] == pytest.approx(total)


def test_an_uncertain_time_of_a_step():
    parameters = {"on": {"steps": [[date(2020, 1, 1), 0], ["t1", 1], ["t1 + 30", 0]]}}
    keys = {"uncertain": {"t1": {"uniform": [10, 20]}}, "start": date(2020, 1, 1)}
    model = ec.Model(compartments={"X": 0}, parameters=parameters, flows={"-> X": "on"}, **keys)
    assert run(model, 60, step=30)["X"].to_numpy() == pytest.approx([0, 15, 30], abs=0.01)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"flows": {"S -> R": "delay(I, 3)"}}, "I is part of the state"),
        ({"flows": {"S -> R": "delay(u, -3) * S"}}, "would read the future"),
        ({"flows": {"S -> R": "delay(u, t) * S"}}, "must be a fixed number"),
        ({"stages": {"E": 500}}, "the limit is 200"),
        ({"stages": {"E": 0}}, "stages.E"),
        ({"stages": {"Q": 2}}, "not a compartment"),
        ({"stages": {"R": 2}}, "No flow ends a stay in R"),
        ({"stages": {"I": 2}, "flows": {"I -> R": "min(I, 5)"}}, "a rate for each person"),
        ({"auxiliary": {"S": {"derivative": 1}}}, "already declared"),
        ({"auxiliary": {"x": {"initial": 1}}}, "derivative"),
        ({"parameters": {"p": {"steps": [["beta", 1]]}}}, "from the model's start"),
        ({"parameters": {"p": {"steps": [[0, 0], ["t2", 1]]}}}, "'t2' is not declared"),
    ],
)
def test_what_is_refused(keys, words):
    with pytest.raises(ec.InputError, match=words):
        ec.Model(use="seir", **keys)


def test_there_is_no_r0_if_infection_passes_through_an_auxiliary_state():
    def simulated(force):
        keys = {"auxiliary": {"W": {"derivative": "I - W"}}, "flows": {"S -> I": f"{force} * S", "I -> R": "0.2 * I"}}
        return ec.solve(ec.Simulate(ec.Model(compartments={"S": 0.999, "I": 0.001, "R": 0}, **keys), horizon=5))

    water, caution = simulated("(0.1 * I + 0.3 * W)"), simulated("0.4 * I / (1 + W)")
    assert water.r0 is None and "Make it a compartment" in water.warnings[0]
    assert caution.r0 == pytest.approx(2) and not caution.warnings


@pytest.mark.slow
def test_a_scenarios_plan_goes_on_from_the_fitted_stages_and_auxiliary_states(tmp_path):
    cases(30)[:40].to_csv(tmp_path / "cases.csv", index=False)
    (tmp_path / "study.toml").write_text(
        """
        data.path = "cases.csv"
        fit = { observe.cases = "new(I)", estimate = { beta = [0, 3], effect = [0, 1] } }
        control = { horizon = 14, step = 14, minimize = "integral(u^2)", probability = false }
        scenarios.earlier.model.parameters.t1 = 10

        [model]
        compartments = { S = "N - 20", I = 20, R = 0 }
        parameters = { N = 1e5, beta = 0.5, effect = 0.3, t1 = 30, change = "t > t1" }
        controls.u = [0, 1]
        stages.I = 3
        auxiliary.debt.derivative = "-change"
        flows = { "S -> I" = "beta * (1 - effect * change) * (1 - u) * S * I / N", "I -> R" = "0.2 * I" }
        """,
        encoding="utf-8",
    )
    assert cli("run", tmp_path / "study.toml", "--out", tmp_path / "out").exit_code == 0
    base, earlier = (pd.read_csv(tmp_path / f"out/{own}trajectory.csv") for own in ("", "scenarios/earlier/"))
    assert earlier.to_numpy() == pytest.approx(base.to_numpy(), rel=1e-4) and base["debt"][0] == pytest.approx(-10)
