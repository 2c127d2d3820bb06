import numpy as np
import pandas as pd
import pytest
from support import ALBI, ROOT, albi, capped, flu_fit, sir, warned

import epicontrol as ec


@pytest.mark.slow
@pytest.mark.parametrize(("q", "kappa", "until", "optimum"), [(*row[:3], row[5]) for row in ALBI])
def test_the_sweep_finds_the_optima_of_test_1(q, kappa, until, optimum):
    plan = ec.solve(albi(q, kappa, until), "sweep")
    assert (plan.status, plan.method) == ("optimal", "sweep")
    assert plan.objective == pytest.approx(optimum, rel=2e-4)
    assert not plan.policy.query(f"time < 0.4999 or time > {until - 1e-4}")["u"].any()


def test_the_costate_of_a_linear_problem_is_its_closed_form():
    """x' = -a x - u, with the cost of x + u²/2, has λ = (1 - exp(-a (T - t))) / a and u = λ."""
    model = ec.Model(compartments={"x": 100}, controls={"u": [0, 5]}, flows={"x ->": "0.3 * x + u"})
    plan = ec.solve(ec.Control(model, horizon=5, minimize="integral(x + u**2 / 2)"), ec.Sweep())
    exact = lambda t: (1 - np.exp(-0.3 * (5 - t))) / 0.3  # noqa: E731
    assert plan.costates["x"].to_numpy() == pytest.approx(exact(plan.costates["time"].to_numpy()), abs=1e-6)
    assert plan.policy["u"].to_numpy() == pytest.approx(exact(plan.policy["time"].to_numpy() + 0.025), abs=1e-3)


@pytest.mark.slow
def test_a_costate_is_what_one_more_person_adds_to_the_stated_objective():
    def solved(more):
        model = sir(compartments={"S": 761, "I": 2 + more, "R": 0})
        return ec.solve(ec.Control(model, horizon=30, step=1, maximize="final(S) - integral(60 * u**2)"), "sweep")

    slope = (solved(0.01).objective - solved(-0.01).objective) / 0.02
    assert solved(0).costates["I"][0] == pytest.approx(slope, rel=2e-3)
    assert solved(0).costates.iloc[-1][["S", "I", "R"]].tolist() == [1, 0, 0]


AGES = {
    "strata": ["young", "old"],
    "compartments": {"S": [600, 400], "I": [3, 0], "R": 0},
    "parameters": {"C": [[1.2, 0.3], [0.45, 0.6]], "N": [603, 400]},
    "controls": {"u": {"bounds": [0, "C"], "per": "pair"}},
    "flows": {"S -> I": "S * ((C - u) @ (I / N))", "I -> R": "0.4 * I"},
}
RAMP = {"steps": [[0, 1.8], [20, 1.2]], "linear": True}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "keys"),
    [
        (sir(), {"minimize": "integral(I + 60 * u)"}),
        (sir(dynamics={"euler": 0.5}), {"minimize": "integral(I + 200 * u**2)"}),
        (sir(parameters={"beta": RAMP}), {"minimize": "final(cumulative(I)) + integral(50 * u**2)", "start": 2}),
        (sir(), {"minimize": "integral(I**2) * (1 + integral(u**2))"}),
        (sir(), {"minimize": "integral(I + 99 * u**2)", "subject_to": [{"limit": "u <= 0.1", "during": [3.5, 6]}]}),
        (ec.Model(**AGES), {"minimize": "integral(sum(I) + 300 * sum(u**2))"}),
    ],
    ids=["bang-bang", "euler", "ramp", "product", "bound", "pairs"],
)
def test_the_sweep_agrees_with_collocation(model, keys):
    problem = ec.Control(model, horizon=24, step=1, **keys)
    swept, collocated = ec.solve(problem, "sweep"), ec.solve(problem, "collocation")
    assert swept.status == "optimal"
    assert swept.objective == pytest.approx(collocated.objective, rel=1e-5)


@pytest.mark.slow
def test_the_sweep_gives_the_published_optimum_for_tuberculosis():
    problem = ec.Control.from_toml((ROOT / "formulations/tuberculosis.toml").read_text(encoding="utf-8"))
    assert ec.solve(problem, "sweep").objective == pytest.approx(5152.0759, rel=1e-6)


def test_a_sweep_that_is_cut_short_is_not_optimal():
    plan = ec.solve(albi(1, 1e-4, 2), ec.Sweep(max_iterations=2))
    assert plan.status == "feasible" and warned(plan, "may not be the best", "max_iterations")


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (capped(), "a limit on the states"),
        (capped(subject_to=["integral(u) <= 3"]), "more than a bound on one control"),
        (capped(subject_to=[], minimize="peak(I) + integral(u)"), "peak"),
        (capped(sir(uncertain={"beta": {"uniform": [1, 2]}}), subject_to=[]), "uncertain"),
        (flu_fit(), "makes plans"),
    ],
)
def test_what_the_sweep_cannot_serve_names_collocation(problem, reason):
    with pytest.raises(ec.InputError, match=f"{reason}.*collocation"):
        ec.solve(problem, "sweep")


@pytest.mark.parametrize("method", ["sweep", {"name": "feedback", "perception": "S", "look_ahead": 100}])
def test_a_policy_that_drains_a_compartment_is_no_answer(method):
    model = sir(controls={"u": [0, 0], "v": [0, 200]}, flows={"S -> R": "v"})
    plan = ec.solve(ec.Control(model, horizon=20, step=1, minimize="integral(S + u**2 + v**2 / 100)"), method)
    assert plan.status == "failed" and "S falls below zero" in plan.message and "collocation" in plan.message


@pytest.mark.slow
def test_a_study_writes_its_costates(study):
    study.edit('subject_to = ["I <= 100"]', 'method = "sweep"').edit("integral(u**2)", "integral(I + 300 * u**2)")
    assert study.run().exit_code == 0
    assert list(pd.read_csv(study.out / "costates.csv")) == ["time", "date", "S", "I", "R"]
    assert "The costates" in study.page


def test_a_plan_that_will_be_made_again_has_no_costates():
    with pytest.raises(ec.InputError, match="a fixed end and a free policy"):
        _ = ec.solve(capped().replace(step=10, replan=10)).costates
