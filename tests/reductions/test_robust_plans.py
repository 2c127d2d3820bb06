from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp, trapezoid
from scipy.optimize import brentq
from support import ROOT, capped, flu_fit, sir

import epicontrol as ec

pytestmark = pytest.mark.slow

UNSURE = sir(uncertain={"beta": {"uniform": [1.4, 2]}})
NODES, WEIGHTS = np.polynomial.legendre.leggauss(16)


def replayed(plan, rates, state):
    """Dense times, and the states of many cases at once under a plan, by SciPy."""

    def slopes(_, x, u):
        return np.ravel(rates(*x.reshape(len(state), -1), u))

    edges, times, found = [*plan.policy["time"], plan.description.end], [], []
    for (a, b), u in zip(pairwise(edges), plan.policy["u"], strict=True):
        times.append(np.linspace(a, b, 41))
        y = solve_ivp(slopes, (a, b), np.ravel(state), "DOP853", times[-1], args=(u,), rtol=1e-9, atol=1e-14).y
        found.append(y.reshape(len(state), -1, 41))
        state = found[-1][..., -1]
    return np.concatenate(times), np.concatenate(found, axis=2)


def infected(plan, beta):
    def rates(S, I, u):
        return -beta * (1 - u) * S * I / 763, beta * (1 - u) * S * I / 763 - 0.45 * I

    times, (_, I) = replayed(plan, rates, np.outer([761, 2], np.ones(len(beta))))
    return times, I


def plan_for(method=None, **keys):
    return ec.solve(capped(keys.pop("model", UNSURE), **{"horizon": 20, "step": 2, **keys}), method)


def test_the_plan_for_uncertain_incubation_keeps_its_cap_on_draws_that_it_never_saw():
    problem = ec.Control.from_toml((ROOT / "formulations/uncertain-incubation.toml").read_text(encoding="utf-8"))
    plan, xi = ec.solve(problem), np.random.default_rng(2020).uniform(0.1, 0.6, 1000)

    def rates(s, e, i, u):
        return -(1 - u) * 0.727 * s * i, (1 - u) * 0.727 * s * i - xi * e, xi * e - 0.303 * i

    _, (_, _, i) = replayed(plan, rates, np.outer([1 - 1e-5, 1e-5, 0], np.ones(1000)))
    assert plan.status == "optimal" and 0.0199 < i.max() <= 0.0202
    assert plan.outcomes["limits"]["i <= 0.02"]["share_broken"] == 0
    assert plan.baseline["limits"]["i <= 0.02"]["share_broken"] == 1
    assert 63.4 < plan.objective < 80


@pytest.mark.parametrize("method", ["collocation", {"backend": "pyomo"}, "shooting"])
def test_a_limit_holds_in_every_case_and_the_objective_is_the_mean(method):
    plan = plan_for(method, minimize="integral(u**2 + I / 500)", subject_to=["I <= 120"])
    times, I = infected(plan, 1.7 + 0.3 * NODES)
    assert plan.status == "optimal"
    assert infected(plan, np.linspace(1.4, 2, 101))[1].max() == pytest.approx(120, rel=2e-3)
    mean = WEIGHTS / 2 @ I
    assert plan.objective == pytest.approx(2 * (plan.policy["u"] ** 2).sum() + trapezoid(mean, times) / 500, rel=1e-4)
    assert plan.trajectory["I"].to_numpy() == pytest.approx(np.interp(plan.trajectory["time"], times, mean), rel=1e-3)


def test_a_limit_on_the_mean_is_milder():
    plan = plan_for(subject_to=["mean(I) <= 120"])
    assert (WEIGHTS / 2 @ infected(plan, 1.7 + 0.3 * NODES)[1]).max() == pytest.approx(120, rel=2e-3)
    assert plan.status == "optimal" and plan.objective < plan_for(subject_to=["worst(I) <= 120"]).objective


def test_the_worst_peak_within_a_budget():
    plan = plan_for(minimize="worst(peak(I))", subject_to=["integral(u) <= 4"])
    assert plan.problem.replace(minimize="peak(worst(I))").describe().objective == plan.description.objective
    assert plan.objective == pytest.approx(infected(plan, np.linspace(1.4, 2, 101))[1].max(), rel=2e-3)
    same = plan_for(minimize="integral(u)", subject_to=[f"I <= {plan.objective}"])
    assert same.objective == pytest.approx(4, rel=0.01)


def test_a_one_step_plan_is_its_closed_form():
    """x = exp((k - u) t) stays under 2 until t = 5 for the highest k left once the tails are cut; or on average."""
    model = ec.Model(
        compartments={"x": 1}, uncertain={"k": {"normal": [0.5, 0.1]}}, controls={"u": [0, 1]},
        flows={"-> x": "k * x", "x ->": "u * x"},
    )  # fmt: skip
    problem = ec.Control(model, horizon=5, step=5, minimize="integral(u)", subject_to=["x <= 2"])
    assert ec.solve(problem).policy["u"][0] == pytest.approx(0.5 + 0.25758293 - np.log(2) / 5, abs=1e-4)
    k = 0.5 + 0.25758293 * NODES
    density = WEIGHTS * np.exp(-((k - 0.5) ** 2) / 0.02)
    exact = brentq(lambda u: np.average((np.exp(5 * (k - u)) - 1) / (k - u), weights=density) - 8, 0, 1)
    plan = ec.solve(problem.replace(subject_to=["integral(mean(x)) <= 8"]))
    assert plan.policy["u"][0] == pytest.approx(exact, abs=3e-4) and plan.uncertainty["cut"] == ["k"]


def test_each_case_starts_from_its_own_past():
    plan = plan_for(start=1.5, subject_to=["I <= 120"])
    first = plan.bands.query("time == 1.5").set_index("quantile")["I"]
    alone = ec.solve(ec.Simulate(sir(parameters={"beta": 1.85}), horizon=1.5))
    assert first[0.75] == pytest.approx(alone.outcomes["final"]["I"], rel=1e-3)
    assert plan.outcomes["limits"]["I <= 120"]["value"] == pytest.approx(120, rel=1e-3)


def test_after_a_fit_every_case_starts_where_the_data_end():
    fit = ec.solve(flu_fit(sir(uncertain={"gamma": {"uniform": [0.4, 0.5]}}), estimate={"beta": [0, 5]}, until=4))
    first = plan_for(model=fit.model, start=fit.end, subject_to=["I <= 250"]).bands.query("time == 4")
    assert first["I"].to_numpy() == pytest.approx(fit.end_state["I"])


def test_a_cap_that_the_worst_case_cannot_keep_is_infeasible():
    model = UNSURE.replace(controls={"u": [0, 0.3]})
    plan = plan_for(model=model)
    r0 = 2 * 0.7 / 0.45
    assert plan.status == "infeasible" and list(plan.nearest) == ["I <= 100"]
    assert plan.nearest["I <= 100"] == pytest.approx(763 - 763 / r0 * (1 + np.log(r0 * 761 / 763)), rel=2e-3)


@pytest.mark.parametrize("on", ["mean", "minimum"])
def test_feedback_plans_what_the_same_law_does_as_a_history(on):
    law = {"perception": "I", "cost": 400, "look_ahead": 1, "on": on}
    plan = plan_for(ec.Feedback(**law, compare=False), minimize="integral(I + 200 * u**2)", subject_to=[], step=0.1)
    lawful = UNSURE.replace(controls={"u": {"bounds": [0, 0.8], "history": {"feedback": law}}})
    run = ec.solve(ec.Simulate(lawful, horizon=20))
    assert plan.outcomes["peak"]["I"] == pytest.approx(run.outcomes["peak"]["I"], rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"maximize": "worst(final(S))", "minimize": None}, "worst.* only where smaller is better"),
        ({"subject_to": ["worst(S) >= 5"]}, "Put worst"),
        ({"subject_to": ["final(S) == 300"]}, r"mean\(final\(S\)\)"),
        ({"minimize": "integral(worst(I))"}, "Put worst"),
        ({"minimize": "integral(mean(I)**2)"}, "Put mean"),
        ({"model": sir(), "subject_to": ["mean(I) <= 5"]}, "model.uncertain"),
    ],
)
def test_mean_and_worst_out_of_place_are_refused(keys, words):
    with pytest.raises(ec.InputError, match=words):
        plan_for(**keys)


def test_a_study_writes_means_and_bands_for_the_plan_and_the_run(study):
    study.without("[fit]").edit("[control]", "[model.uncertain]\ngamma = { uniform = [0.45, 0.5] }\n\n[control]")
    study.edit("step = 1", "step = 4").edit("[control]", "[simulate]\nhorizon = 15\n\n[control]")
    assert study.run().exit_code == 0
    assert [pd.read_csv(study.out / f"{stem}bands.csv")["time"].max() for stem in ("", "simulation_")] == [40, 15]
    assert "in all 200 fresh draws" in study.page and study.result["control"]["uncertainty"]["fresh_draws"] == 200
