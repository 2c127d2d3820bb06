"""The search among a plan's optima. The best known costs are from an independent multi-start, confirmed by SciPy."""

import json
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epicontrol as ec
from epicontrol.study.run import run_study

slow = pytest.mark.slow
SIR = ec.Model(
    compartments={"S": 0.9999, "I": 0.0001, "R": 0},
    controls={"u": [0, 0.8]},
    flows={"S -> I": "0.3 * (1 - u) * S * I", "I -> R": "0.1 * I"},
)
LONG = ec.Control(SIR, horizon=588, step=7, minimize="integral(u + 20 * I)", subject_to=["I <= 0.02"])
SUPPRESS, RIDE = 376.2, 294.5
SHORT = ec.Control(SIR, horizon=140, step=7, minimize="integral(u^2)", subject_to=["I <= 0.1"])


def seir(population, seeds):
    flows = {"S -> E": f"0.5 * (1 - u) * S * I / {population}", "E -> I": "0.25 * E", "I -> R": "0.2 * I"}
    compartments = {"S": population - seeds, "E": 0, "I": seeds, "R": 0}
    return ec.Model(compartments=compartments, controls={"u": [0, 0.8]}, flows=flows)


def year(model, minimize, *limits):
    return ec.Control(model, horizon=364, step=7, minimize=minimize, subject_to=list(limits))


IMPORTS = ec.Model(
    compartments={"S": 1e6 - 100, "I": 100, "R": 0},
    controls={"u": [0, 0.8]},
    flows={"S -> I": "0.5 * (1 - u) * S * (I + 5) / 1e6", "I -> R": "0.2 * I"},
)


def by_scipy(policy, horizon):
    """The cost of LONG, and the peak, under a policy for SIR."""

    def slope(_, x, u):
        infection = 0.3 * (1 - u) * x[0] * x[1]
        return [-infection, infection - 0.1 * x[1], u + 20 * x[1]]

    x, peak = [0.9999, 0.0001, 0], 0
    for span, u in zip(pairwise([*policy["time"], horizon]), policy["u"], strict=True):
        run = solve_ivp(slope, span, x, "DOP853", np.linspace(*span, 50), args=(u,), rtol=1e-9, atol=1e-30).y
        x, peak = run[:, -1], max(peak, run[1].max())
    return x[2], peak


@slow
@pytest.mark.parametrize(
    ("problem", "best"),
    [
        (year(IMPORTS, "integral(u + 50 * I / 1e6)", "I <= 40000"), 199.61),
        (year(seir(6e7, 1), "integral(u)", "I <= 100000"), 143.32),
        (year(seir(1e6, 100), "final(R) / 1e6", "integral(u) <= 60"), 0.5480),
    ],
    ids=["imports", "delay", "final size"],
)
def test_it_finds_the_best_known_plan(problem, best):
    plan = ec.solve(problem)
    assert plan.status == "optimal" and plan.objective <= 1.001 * best


@slow
@pytest.mark.parametrize("method", [None, ec.Shooting(), ec.Shooting(kind="single"), ec.Collocation(backend="pyomo")])
def test_every_direct_method_finds_the_better_strategy(method):
    plan = ec.solve(LONG, method)
    cost, peak = by_scipy(plan.policy, 588)
    assert plan.status == "optimal" and cost == pytest.approx(RIDE, rel=1e-3) and peak <= 0.02002
    assert 1 <= plan.starts["reached"] <= plan.starts["tried"] < plan.starts["candidates"]


CONTACTS = SIR.replace(controls={"c": [0.2, 1]}, flows={"S -> I": "0.3 * c * S * I", "I -> R": "0.1 * I"})


@slow
@pytest.mark.parametrize(
    ("keys", "offset"),
    [
        ({"minimize": "integral(u + 20 * I) + 1e5"}, 1e5),
        ({"minimize": None, "maximize": "integral(3 - u - 20 * I)"}, -3 * 588),
        ({"model": CONTACTS, "minimize": "integral(1 - c + 20 * I)"}, 0),
    ],
    ids=["a constant", "output", "contacts"],
)
def test_the_same_problem_in_other_words_has_the_same_answer(keys, offset):
    plan = ec.solve(LONG.replace(**keys))
    assert plan.status == "optimal" and plan.cost - offset == pytest.approx(RIDE, rel=1e-3)


@slow
def test_limits_that_only_the_best_strategy_meets_are_met():
    plan = ec.solve(LONG.replace(minimize="integral(u^2)", subject_to=["I <= 0.02", "integral(u + 20 * I) <= 296"]))
    cost, peak = by_scipy(plan.policy, 588)
    assert plan.status == "optimal" and cost <= 296.3 and peak <= 0.02002


@slow
def test_the_nearest_value_is_that_of_the_best_strategy():
    plan = ec.solve(LONG.replace(minimize="integral(u^2)", subject_to=["I <= 0.02", "integral(u + 20 * I) <= 280"]))
    assert plan.status == "infeasible" and plan.starts["tried"] >= 8
    assert plan.nearest["integral(u + 20 * I) <= 280"] == pytest.approx(RIDE, rel=1e-3)


@slow
def test_one_start_goes_where_its_guess_leads_and_more_do_not():
    alone, among = (ec.solve(LONG, {"starts": starts, "guess": {"u": 0.7}}) for starts in (1, 6))
    assert (alone.starts["tried"], among.starts["tried"]) == (1, 6)
    assert (alone.objective, among.objective) == pytest.approx((SUPPRESS, RIDE), rel=1e-3)
    for guess in (among, among.policy):
        assert ec.solve(LONG, ec.Collocation(starts=1, guess=guess)).objective == pytest.approx(RIDE, rel=1e-3)


def test_it_spends_little_where_the_starts_agree():
    plan = ec.solve(SHORT)
    assert (plan.starts["tried"], plan.starts["reached"], plan.alternatives) == (4, 4, ())


@slow
def test_a_different_strategy_that_comes_close_is_reported():
    plan = ec.solve(LONG.replace(horizon=462))
    other, table = plan.alternatives[0], plan.tables["alternatives"].query("alternative == 1")
    cost, peak = by_scipy(table, 462)
    assert other["objective"] == pytest.approx(cost, rel=1e-6) and peak <= 0.02002
    assert plan.objective <= cost <= 1.05 * plan.objective
    assert np.abs(table["u"].to_numpy() - plan.policy["u"]).mean() > 0.1
    again = ec.solve(plan.problem, {"starts": 1, "guess": plan.tables["alternatives"]})
    assert again.objective == pytest.approx(cost, rel=1e-4)
    assert other["message"] in plan.message and "Another strategy" in plan._repr_html_()


@slow
def test_workers_give_the_same_answer():
    problem = LONG.replace(horizon=462)
    with ThreadPoolExecutor(2) as executor:
        spread, alone = ec.solve(problem, executor=executor), ec.solve(problem)
    pd.testing.assert_frame_equal(spread.policy, alone.policy, rtol=1e-9)
    assert spread.starts == alone.starts and spread.iterations == alone.iterations


@pytest.mark.parametrize("cost", ["integral(u)", "integral(u^2)"])
def test_where_doing_nothing_is_best_the_mesh_is_not_refined_for_ever(cost):
    waning = SIR.replace(flows={**SIR.flows, "R -> S": "0.008 * R"})
    plan = ec.solve(LONG.replace(model=waning, minimize=cost, subject_to=["integral(u + I) <= 100"]))
    assert (plan.status, plan.objective) == ("optimal", 0) and plan.iterations < 200


STUDY = """
[model]
compartments = { S = 0.9999, I = 0.0001, R = 0 }
controls = { u = [0, 0.8] }
flows = { "S -> I" = "0.3 * (1 - u) * S * I", "I -> R" = "0.1 * I" }
[control]
horizon = 588
step = 7
minimize = "integral(u + 20 * I)"
subject_to = ["I <= 0.02"]
"""


def objective(folder, name, text):
    (path := folder / f"{name}.toml").write_text(STUDY + text)
    assert run_study(path, folder / name).ok
    return json.loads((folder / name / "result.json").read_text())["control"]["objective"]


@slow
def test_a_better_scenario_restarts_the_base_and_a_study_can_start_from_an_earlier_one(tmp_path):
    poor = "method = { starts = 1, guess = { u = 0.7 } }\n"
    scenarios = "[scenarios.same]\n[scenarios.later]\ncontrol.policy.u.active = [21, 364]\n"
    assert objective(tmp_path, "first", poor + scenarios) == pytest.approx(RIDE, rel=1e-3)
    assert pd.read_csv(tmp_path / "first/scenarios.csv")["objective"].max() < 300
    for number, path in enumerate(["first", "first/policy.csv"]):
        again = objective(tmp_path, f"again-{number}", f'method = {{ starts = 1, guess = "{path}" }}')
        assert again == pytest.approx(RIDE, rel=1e-3)


@pytest.mark.parametrize(
    ("method", "words"),
    [
        ({"starts": 0}, "starts.*1"),
        ({"starts": 10**6}, "starts.*1000"),
        ({"guess": {"v": 0.3}}, "guess.v.*no such control"),
        ({"guess": {"u": 70}}, "guess.u.*far outside the bounds"),
        ({"guess": {"u": {"steps": [[400, 0.1], [500, 0]]}}}, "guess.u.*outside the plan"),
        ({"guess": pd.DataFrame({"time": [0, 7], "I": [1, 2]})}, "guess.*names no control"),
        ({"guess": {"u": [0.1, 0.2]}}, "guess.u.*steps"),
        ({"guess": 0.3}, "guess.*a value for each name"),
        ({"guess": "absent.csv"}, "guess.*absent.csv"),
    ],
)
def test_bad_help_is_refused(method, words):
    with pytest.raises(ec.InputError, match=words):
        ec.solve(SHORT, method)
