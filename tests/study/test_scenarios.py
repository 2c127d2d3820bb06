"""What a scenario means: how its keys merge, which fit it has, and what is refused."""

from dataclasses import replace

import numpy as np
import pytest
from scenario_support import add, solved_scenarios
from scipy.integrate import solve_ivp
from support import IN_BED, capped, read_study, scipy_sir

import epicontrol as ec
from epicontrol import planning
from epicontrol.language.steps import Steps
from epicontrol.problems.description import Decisions
from epicontrol.solving.method import Settings
from epicontrol.solving.neighbours import Neighbour, branches
from epicontrol.study import run
from epicontrol.study.scenarios import nested, overlay, scenarios_of
from epicontrol.study.sequence import scan_order

HISTORY = {"steps": [[0, 1]]}


@pytest.mark.parametrize(
    ("key", "old", "new", "expected"),
    [
        ("model.parameters", {"a": 1, "b": [1, 2]}, {"b": [3]}, {"a": 1, "b": [3]}),
        ("model.parameters", {"\u00b5": 1}, {"\u03bc": 2}, {"\u00b5": 2}),
        ("model.parameters.a", {"column": "x"}, HISTORY, HISTORY),
        ("model.parameters.a", HISTORY, {"column": "x"}, {"column": "x"}),
        ("model.parameters.C", {"dataset": "c", "country": "A"}, {"country": "B"}, {"dataset": "c", "country": "B"}),
        ("model.controls.u", [0, 1], {"history": HISTORY}, {"bounds": [0, 1], "history": HISTORY}),
        ("model.controls.u", {"bounds": [0, 1], "idle": 1}, [1, 2], {"bounds": [1, 2], "idle": 1}),
        ("model.flows", {"infection: S -> I": "a"}, {"S->I": "b"}, {"infection: S -> I": "b"}),
        ("model.uncertain.a", {"uniform": [0, 1]}, {"normal": [0, 1]}, {"normal": [0, 1]}),
        ("model", {"uncertain": {"a": {}}}, {"parameters": {"a": 1}}, {"uncertain": {}, "parameters": {"a": 1}}),
        ("data", {"path": "a", "time": "t"}, {"dataset": "b"}, {"dataset": "b", "time": "t"}),
        ("fit.observe.cases", "I", {"noise": "poisson"}, {"value": "I", "noise": "poisson"}),
        ("control", {"minimize": "a", "step": 1}, {"maximize": "b"}, {"maximize": "b", "step": 1}),
        ("control.method", "shooting", {"kind": "single"}, {"name": "shooting", "kind": "single"}),
        ("control.method", {"backend": "pyomo"}, {"name": "sweep"}, {"name": "sweep"}),
        ("control.policy.u", {"active": [1, 2], "fixed": 0}, {"window": 1}, {"active": [1, 2], "window": 1}),
        ("control.policy.u", {"fixed": 0}, {}, {}),
    ],
)
def test_merging(key, old, new, expected):
    assert overlay(nested({key: old}), nested({key: new})) == nested({key: expected})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[scenarios.a]\ncontrl.step = 2", "scenarios.a.contrl: This key is unknown. Did you mean 'control'?"),
        ("[scenarios.a]\ncontrol.stpe = 2", "scenarios.a.control.stpe: This key is unknown. Did you mean 'step'?"),
        ("[scenarios.a]\nmodel.parameters.bta = 2", "scenarios.a.model.parameters.bta: The study has no such name"),
        ("[scenarios.a]\nmodel.controls.w = [0, 1]", "scenarios.a.model.controls.w: The study has no such name"),
        ("[scenarios.a]\ncontrol.policy.w.fixed = 0", "'w' is not one of the model's controls"),
        ("[scenarios.a]\ncontrol.horizon = -1", "scenarios.a.control.horizon: This must be above 0"),
        ("[scenarios.a]\ncontrol.method = 'sweep'", "sweep cannot keep"),
        ("[scenarios.a]\ndata.path = 'none.csv'", "none.csv"),
        ("[scenarios.a]\nmodel = 3", "scenarios.a.model: This must be a table"),
        ("[scenarios.a]\nscan.x = [1]", "scenarios.a.scan: This key is unknown"),
        ("[scenarios]\na = 3", "scenarios.a: This must be a table"),
        ('[scenarios.""]', "needs a name"),
        ('[scenarios."a\\nb"]', "needs a name on one line"),
        ('[scan]\n"model.parameters.gama" = [1]', "Did you mean 'gamma'?"),
        ('[scan]\n"control.step" = [1, -1]', "scan.control.step: With step = -1: This must be above 0"),
        ('[scan]\n"control.step" = 1', "List the values"),
        ('[scan]\n"control.step" = []', "List the values"),
        ('[scan]\n"control.step" = [1, 1.0]', "1 is listed twice"),
        ('[scan]\n"control.step" = [1]\n[scenarios."step = 1"]', "The scan makes a scenario of this name"),
        ("[scan]\n" + "".join(f"k{k} = {list(range(10))}\n" for k in range(12)), "the limit is 400"),
    ],
    ids=lambda value: value[-24:],
)
def test_bad_scenarios_are_refused_before_any_solving(study, monkeypatch, text, words):
    monkeypatch.setattr(run, "solve_all", None)
    done = add(study, text).run()
    assert done.exit_code == 2 and words in done.stderr and "study.toml" in done.stderr
    assert not study.out.exists()


def test_a_scan_makes_each_combination(study):
    add(study, '[scan]\n"model.parameters.gamma" = [0.4, 0.5]\ncontrol.step = [1, 2]')
    found = {each.name: each.study.problems[-1] for each in scenarios_of(read_study(study.path))}
    assert {name: (own.model.parameters["gamma"], own.step) for name, own in found.items()} == {
        f"gamma = {gamma}, step = {step}": (gamma, step) for gamma in (0.4, 0.5) for step in (1, 2)
    }


def test_only_the_data_the_fit_and_the_flows_call_for_another_fit(study):
    study.edit("[model.flows]", 'definitions = { f = "g * I", g = "gamma", cost = "u" }\n[model.flows]')
    refits = {
        "data.end = 1978-02-01": True,
        "fit.observe.in_bed.noise = 'poisson'": True,
        "model.flows.'I -> R' = 'I / 2'": True,
        "model.definitions.g = '2 * gamma'": True,
        "model.definitions.cost = '2 * u'": False,
        "model.parameters.N = 800": False,
        "model.controls.u = [0, 0.5]": False,
        "control.step = 2": False,
    }
    add(study.edit('"gamma * I"', '"f"'), "\n".join(f"[scenarios.{n}]\n{key}" for n, key in enumerate(refits)))
    assert [each.refits for each in scenarios_of(read_study(study.path))] == list(refits.values())


def onward(state, days, beta, gamma):
    def slopes(_, x):
        return [-beta * x[0] * x[1] / 763, (beta * x[0] / 763 - gamma) * x[1]]

    return solve_ivp(slopes, (0, days[-1]), state[:2], t_eval=days, rtol=1e-10, atol=1e-10).y[1]


@pytest.mark.slow
def test_values_apply_after_the_fit(study):
    study.edit("start = 0", "").edit("I <= 100", "I <= 300").edit("[fit]", "[fit]\nuntil = 1978-01-29")
    study.edit(", I0 = [0.1, 20]", "").edit("step = 1", "step = 20")
    scenarios = """
        [simulate]
        horizon = 20
        [forecast]
        horizon = 5
        quantiles = false
        [scenarios.slower]
        model.parameters.gamma = 0.3
        [scenarios.refitted]
        model.parameters.gamma = 0.3
        fit.until = 1978-01-28
        [scenarios.guessed]
        model.parameters.gamma = 0.3
        fit.estimate.gamma = [0, 1]
    """
    (fit, *_), found = solved_scenarios(add(study, scenarios).path)
    kept, forecast, simulation, plan = found["slower"][1]
    beta, state = fit.parameters["beta"], list(fit.end_state.values())
    assert kept is fit
    assert simulation.trajectory["I"].to_numpy() == pytest.approx(scipy_sir(range(21), beta, 0.3, 3)[1], rel=1e-6)
    assert forecast.forecast["value"].to_numpy() == pytest.approx(onward(state, range(1, 6), beta, 0.3), rel=1e-6)
    middle = plan.bands[plan.bands["quantile"].isin([0.025, 0.975])][["S", "I", "R"]].to_numpy()
    assert (middle[0] < state).all() and (state < middle[1]).all() and "gamma" not in plan.problem.drawn
    scenario, (own, _, simulation, _) = found["refitted"]
    assert own.parameters != fit.parameters and simulation.problem.model.parameters["gamma"] == 0.3
    assert "takes the place of the estimate" in scenario.study.warnings[0]
    assert found["guessed"][1][2].problem.model.parameters["gamma"] == pytest.approx(fit.parameters["gamma"], rel=1e-4)


def test_a_backtest_applies_them_after_the_fit_at_each_origin(study):
    add(
        study.without("[control]").edit(", I0 = [0.1, 20]", ""),
        "[forecast]\nquantiles = false\nhorizon = 2\norigins = [1978-01-31]",
    )
    (_, base), found = solved_scenarios(add(study, "[scenarios.a]\nmodel.parameters = { beta = 0, gamma = 1 }").path)
    forecast = found["a"][1][1]
    first, second = forecast.forecast["value"]
    assert second == pytest.approx(first / np.e, rel=1e-6) and first * np.e == pytest.approx(IN_BED[9], rel=0.3)
    assert forecast.mean_percentage_errors["last_value"] == base.mean_percentage_errors["last_value"]


@pytest.mark.slow
def test_a_scan_finds_the_same_plans_in_fewer_iterations(study):
    study.without("[fit]").edit("gamma = 0.5 }", "gamma = 0.5, cap = 100 }").edit("I <= 100", "I <= cap")
    _, found = solved_scenarios(add(study, '[scan]\n"model.parameters.cap" = [120, 60, 90, 150]').path)
    for name in ("cap = 90", "cap = 120"):
        afresh = ec.solve((plan := found[name][1][0]).problem)
        assert (plan.status, plan.objective) == ("optimal", pytest.approx(afresh.objective, rel=1e-6))
        assert plan.iterations < afresh.iterations and plan.warnings == afresh.warnings


@pytest.mark.slow
def test_a_start_from_neighbours_never_ends_worse_than_a_constant_policy():
    problem = capped(minimize="final(R) + integral(u)", subject_to=[], step=4)
    late = with_policy(ec.solve(capped(step=4)).trail, np.arange(10) // 9 / 100)
    plan = planning.plan(problem, Settings(neighbours=(Neighbour(-1, late), Neighbour(1, late))))
    assert plan.objective == pytest.approx(ec.solve(problem).objective, rel=1e-6)


def with_policy(trail, values):
    steps = trail.mesh.steps[:-1]
    return replace(trail, decisions=Decisions(policy={"u": Steps.of(steps, np.broadcast_to(values, len(steps)))}))


@pytest.mark.slow
@pytest.mark.parametrize("method", [ec.Collocation(), ec.Shooting(kind="single")])
def test_neighbours_under_other_limits_spare_the_search_and_most_iterations(method, monkeypatch):
    problems = [capped(minimize="final(R)", subject_to=[f"integral(u**2) <= {most}"], step=8) for most in (2, 2.5, 3)]
    low, afresh, high = (ec.solve(problem, method) for problem in problems)
    monkeypatch.delattr("epicontrol.solving.starts.ranked_constants")
    near = (Neighbour(-1, low.trail), Neighbour(1, high.trail))
    plan = planning.plan(problems[1], Settings(method, neighbours=near))
    assert plan.status == "optimal" and plan.iterations < afresh.iterations / 3
    assert plan.objective == pytest.approx(afresh.objective, rel=1e-6)
    assert plan.prices == pytest.approx(afresh.prices, rel=1e-4)
    assert [check.passed for check in plan.checks] == [check.passed for check in afresh.checks]
    policy = plan.policy[["time", "u"]].to_numpy().tolist()
    assert plan.trajectory["R"].to_numpy() == pytest.approx(scipy_sir(range(41), policy=policy)[2], rel=1e-6)


def test_neighbours_are_not_blended_across_a_jump_in_the_policy():
    plan = ec.solve(capped(step=4))

    def families(*levels):
        near = [Neighbour(at, with_policy(plan.trail, u)) for at, u in zip((-3, -1, 2, 4), levels, strict=True)]
        return [[each.offset for each in own] for own in branches(plan.description, near)]

    assert families(0.1, 0.12, 0.15, 0.17) == [[-1, 2, -3, 4]]
    assert families(0.1, 0.12, 0.6, 0.62) == [[-1, -3], [2, 4]]
    assert families(0.1, 0.12, 0.15, 0.7) == [[-1, 2, -3]]


def test_every_point_of_a_scan_comes_after_its_neighbours():
    points = [{}, *({"a": a, "b": b} for a in (5, 1, 2, 9, 3, 7) for b in ("x", "y"))]
    done = set()
    for wave in scan_order(points):
        for number, offsets in wave.items():
            assert offsets.keys() <= done and (not offsets or min(offsets.values()) < 0 < max(offsets.values()))
            assert all(points[n] == points[number] | {"a": points[number]["a"] + far} for n, far in offsets.items())
        done |= wave.keys()
    assert done == set(range(13)) and len(scan_order(points)[0]) == 5
