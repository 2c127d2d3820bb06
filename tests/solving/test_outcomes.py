"""Named outcomes and the totals of flows, against closed forms and SciPy."""

import numpy as np
import pandas as pd
import pytest
from support import capped, flu_fit, replay, scipy_sir, sir

import epicontrol as ec

CHAIN = ec.Model(compartments={"A": 100, "B": 0}, parameters={"k": 2}, flows={"first: A -> B": "k * A", "B ->": "B"})
NAMED = {"when": "time_of_peak(B)", "most": "peak(B)", "area": "integral(A) / k", "moved": "final(cumulative(first))"}


def test_a_simulations_outcomes_are_the_closed_forms():
    result = ec.solve(ec.Simulate(CHAIN, horizon=1.5, outcomes=NAMED))
    table, gone = result.tables["outcomes"], 1 - np.exp(-3)
    assert list(table) == ["name", "value", "lower", "upper"] and list(table["name"]) == list(NAMED)
    for column in ("value", "lower", "upper"):
        assert table[column].to_numpy() == pytest.approx([np.log(2), 50, 25 * gone, 100 * gone], rel=1e-6)
    left = 200 * (np.exp(-1.5) - np.exp(-3))
    assert result.outcomes["flows"] == pytest.approx({"first": 100 * gone, "B ->": 100 * gone - left}, rel=1e-7)


def test_in_discrete_time_a_flows_total_is_its_sum():
    result = ec.solve(ec.Simulate(CHAIN.replace(dynamics={"euler": 0.25}), horizon=1))
    assert result.outcomes["flows"]["first"] == pytest.approx(100 - 100 / 16)


def test_an_uncertain_parameter_gives_an_outcome_its_interval():
    model = CHAIN.replace(uncertain={"k": {"uniform": [1, 3]}})
    [row] = ec.solve(ec.Simulate(model, horizon=1, outcomes={"left": "final(A)"})).tables["outcomes"].to_numpy()
    assert row[1:].tolist() == pytest.approx(
        [50 * (np.exp(-1) - np.exp(-3)), 100 * np.exp(-2.95), 100 * np.exp(-1.05)], rel=3e-3
    )


def test_a_plans_outcomes_stand_beside_doing_nothing_and_change_no_plan():
    plan = ec.solve(capped(step=4, outcomes={"ever": "N - final(S)", "effort": "integral(u)"}))
    table = plan.tables["outcomes"]
    assert table["value"].tolist() == pytest.approx([763 - replay(plan)[1][-1], 4 * plan.policy["u"].sum()], rel=1e-6)
    assert table["baseline"].tolist() == pytest.approx([763 - scipy_sir([40])[0, 0], 0], rel=1e-6)
    assert plan.objective == pytest.approx(ec.solve(capped(step=4)).objective, rel=1e-9)


@pytest.mark.slow
def test_after_a_fit_the_day_of_the_peak_has_the_interval_of_the_draws():
    fit, times = ec.solve(flu_fit()), np.linspace(0, 10, 1001)
    [row] = ec.solve(ec.Simulate(fit, horizon=20, outcomes={"day": "time_of_peak(I)"})).tables["outcomes"].itertuples()
    days = np.array([times[scipy_sir(times, *own)[1].argmax()] for own in fit.draws.to_numpy()[:400, :3]])
    assert row.value == pytest.approx(times[scipy_sir(times, **fit.parameters)[1].argmax()], abs=0.01)
    assert [row.lower, row.upper] == pytest.approx(np.quantile(days, [0.025, 0.975]), abs=0.5 * days.std())


@pytest.mark.slow
def test_each_is_a_column_of_the_scenarios_and_an_infeasible_one_leaves_its_nearest_policy(study, unpictured):
    study.without("[fit]").without("[data]").edit("[control]", '[control]\noutcomes = { ever = "N - final(S)" }')
    study.path.write_text(study.path.read_text() + "[scenarios.weak]\nmodel.controls.u = [0, 0.1]\n")
    assert study.run().exit_code == 3
    assert pd.read_csv(study.out / "scenarios.csv")["ever"][0] == pd.read_csv(study.out / "outcomes.csv")["value"][0]
    assert pd.read_csv(study.out / "scenarios/weak/nearest_policy.csv")["u"][:4].to_numpy() == pytest.approx(
        0.1, abs=1e-3
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"outcomes": {"x": "I"}}, "outcomes.x: I changes with time"),
        ({"outcomes": {"x": "final(Q)"}}, "'Q' is not declared"),
        ({"outcomes": {"x": "peak(integral(I))"}}, "not inside another"),
        ({"outcomes": {"status": "final(I)"}}, "Choose another"),
        ({"minimize": "time_of_peak(I)"}, "belongs in outcomes"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(ec.InputError, match=message):
        capped(sir(), **keys)


@pytest.mark.slow
def test_after_a_fit_of_states_each_draw_goes_on_from_its_own_end_state():
    s, i, r = scipy_sir(np.arange(11)) * np.random.default_rng(0).lognormal(0, 0.02, (3, 11))
    states, estimate = {"S": "well", "I": "ill", "R": "gone"}, {"beta": (0, 5), "gamma": (0, 2)}
    data = {"day": np.arange(11), "well": s, "ill": i, "gone": r}
    fit = ec.solve(ec.Fit(sir(), data, states=states, estimate=estimate))
    [row] = ec.solve(ec.Simulate(fit, horizon=14, outcomes={"ill": "final(I)"})).tables["outcomes"].itertuples()
    assert row.lower < row.value < row.upper < 1.5 * row.lower
    assert row.value == pytest.approx(scipy_sir([0, 14])[1, -1], rel=0.1)
