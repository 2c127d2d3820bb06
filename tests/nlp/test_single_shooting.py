import tomllib
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from support import ROOT, available, capped, flu_fit, replay, sir

import epicontrol as ec
from epicontrol.language.steps import Steps
from epicontrol.nlp.ipopt import EXITS
from epicontrol.nlp.single.condensed import Condensed, ShootingLayout, as_logarithm
from epicontrol.nlp.single.solver import solve_condensed
from epicontrol.nlp.single.sqp import solve_sqp
from epicontrol.problems.description import Decisions
from epicontrol.report import page
from epicontrol.simulation.schemes import Mesh, RungeKutta
from epicontrol.solving.check import Checker

pytestmark = pytest.mark.slow

SINGLE, LOST = ec.Shooting(kind="single"), EXITS["Restoration_Failed"]


def copies(count, **keys):
    """SEIR epidemics that differ in their latent period and share one control."""
    model = ec.Model(
        strata=[f"case {i}" for i in range(count)],
        compartments={"s": 1 - 1e-5, "e": 1e-5, "i": 0, "r": 0},
        parameters={"beta": 0.727, "gamma": 0.303, "xi": np.linspace(0.1, 0.6, count).tolist()},
        controls={"u": [0, 0.8]},
        flows={"s -> e": "(1 - u) * beta * s * i", "e -> i": "xi * e", "i -> r": "gamma * i"},
    )
    goals = {"horizon": 200, "step": 2, "minimize": "integral(u)", "subject_to": ["i <= 0.02"]}
    return ec.Control(model, **goals | keys)


def by_pair(**keys):
    model = ec.Model(
        strata=["young", "old"],
        compartments={"S": [600, 400], "I": [2, 1], "R": 0},
        parameters={"C": [[1.4, 0.3], [0.5, 0.9]], "N": [602, 401]},
        controls={"u": {"bounds": [0, 0.8], "per": "pair"}},
        flows={"S -> I": "S * ((C * (1 - u)) @ (I / N))", "I -> R": "0.45 * I"},
    )
    goals = {"horizon": 30, "step": 3, "minimize": "integral(sum((C * u**2) @ N))", "subject_to": ["sum(I) <= 120"]}
    return ec.Control(model, **goals | keys)


def simulated(rates, state, policy, horizon):
    """The states at dense times, by SciPy."""
    found = [np.reshape(state, (-1, 1))]
    for span, u in zip(pairwise([*policy["time"], horizon]), policy.drop(columns="time").to_numpy(), strict=True):
        times = np.linspace(*span, 40)
        found.append(solve_ivp(rates, span, found[-1][:, -1], "DOP853", times, args=(u,), rtol=1e-10, atol=1e-14).y)
    return np.hstack(found)


@pytest.mark.parametrize("solver", ["ipopt", "cyipopt"])
def test_a_cap_on_either_solver(solver, monkeypatch):
    method, expected = available({"name": "shooting", "kind": "single", "solver": solver}), ec.solve(capped())
    if solver == "cyipopt":
        monkeypatch.delattr("casadi.nlpsol")
    plan = ec.solve(capped(), method)
    assert (plan.status, plan.method, plan.solver, plan.choice) == ("optimal", "shooting", solver, None)
    assert plan.objective == pytest.approx(expected.objective, rel=1e-3)
    assert replay(plan)[2].max() <= 100.1


PROBLEMS = {
    "no step": lambda: capped(step=None),
    "a peak": lambda: capped(step=4, minimize="peak(I)", subject_to=["integral(u) <= 4"]),
    "an equation": lambda: capped(step=4, minimize="final(R) + integral(200 * u**2)", subject_to=["integral(u) == 4"]),
    "a floor": lambda: capped(step=4, subject_to=["final(S) >= 300"]),
    "a span": lambda: capped(subject_to=[{"limit": "I <= 100", "during": [4.5, 9]}]),
    "a corner": lambda: capped(step=4, minimize="integral(u**2 + 0.01 * max(I - 100, 0))", subject_to=[]),
    "time": lambda: capped(step=2, minimize="integral(exp(-t / 20) * u**2)", subject_to=["I <= 100 + t"]),
    "a maximum": lambda: capped(step=4, minimize=None, maximize="final(S) - 100 * integral(u**2)", subject_to=[]),
    "Euler steps": lambda: capped(sir(dynamics={"euler": 0.5})),
    "no states": lambda: capped(step=10, minimize="integral((u - 0.3)**2 + 1)", subject_to=[]),
    "pairs": by_pair,
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_agrees_with_collocation(name):
    problem = PROBLEMS[name]()
    plan, expected = ec.solve(problem, SINGLE), ec.solve(problem, "collocation")
    assert (plan.status, expected.status) == ("optimal", "optimal")
    assert plan.objective == pytest.approx(expected.objective, rel=1e-3)
    assert list(plan.policy["time"]) == list(expected.policy["time"])


def condensed(problem, intervals, effort=0.4):
    """The program of single shooting on so many Runge-Kutta steps, scaled at a constant policy."""
    description = problem.describe()
    mesh = Mesh(np.linspace(description.start, description.end, intervals + 1), description.edges, RungeKutta(1), True)
    start = Checker(description).along(
        Decisions(policy=dict.fromkeys(description.controls, Steps.constant(effort))), mesh
    )
    layout = ShootingLayout(description, mesh, start.run, complete=False)
    layout.conditions = [as_logarithm(layout, condition) for condition in layout.conditions]
    return Condensed(layout, intervals / abs(start.cost))


MANY_DECISIONS = {
    **{
        name: lambda name=name: PROBLEMS[name]().replace(step=0.16)
        for name in ("an equation", "time", "a maximum", "no states")
    },
    "pairs": lambda: by_pair(step=0.5),
    "Euler steps": lambda: capped(sir(dynamics={"euler": 0.16}), step=0.16),
    "gradual": lambda: by_pair(step=0.5, policy={"u": {"max_change": 0.1}}),
}


@pytest.mark.parametrize("name", MANY_DECISIONS)
def test_sqp_takes_many_decisions_and_agrees_with_collocation(name):
    problem = MANY_DECISIONS[name]()
    plan, expected = ec.solve(problem, SINGLE), ec.solve(problem, "collocation")
    assert (plan.status, plan.solver) == ("optimal", "sqp")
    assert plan.objective == pytest.approx(expected.objective, rel=1e-3)
    assert plan.prices == pytest.approx(expected.prices, rel=0.02)
    assert plan.checks[0].detail.startswith("SQP converged")


LINEAR = {
    "a peak": PROBLEMS["a peak"],
    "a cap": lambda: capped(step=2, minimize="integral(u)"),
    "a singular arc, along which the cost creeps": lambda: capped(
        step=0.25, minimize="integral(I * I + 100 * u)", subject_to=[]
    ),
}


@pytest.mark.parametrize("name", LINEAR)
def test_sqp_converges_where_the_cost_has_no_curvature(name):
    problem = LINEAR[name]()
    program, expected = condensed(problem, 320), ec.solve(problem, "collocation")
    found = solve_sqp(program, 300, None, verbose=False, rough=False)
    assert found.exit.status == "converged"
    assert program.cost(found.z) / program.weight == pytest.approx(expected.objective, rel=1e-3)
    if name == "a peak":
        price = (found.on_rows * program.multiplier_units()[0])[0]
        assert price == pytest.approx(abs(expected.prices["integral(u) <= 4"]), rel=0.02)


def test_sqp_prints_a_log_if_asked(capsys):
    plan = ec.solve(capped(step=0.16), SINGLE, verbose=True)
    assert plan.solver == "sqp" and "sqp    1  cost" in capsys.readouterr().out


@pytest.mark.parametrize("step", [0.5, 0.096], ids=["with its Hessian", "with too many decisions for that"])
def test_ipopt_takes_over_from_sqp(step, monkeypatch):
    problem = by_pair(step=step)
    expected = ec.solve(problem, SINGLE).objective
    monkeypatch.setattr(
        "epicontrol.nlp.single.solver.solve_sqp", lambda program, _, *rest: solve_sqp(program, 2, *rest)
    )
    plan = ec.solve(problem, SINGLE)
    assert (plan.status, plan.solver, plan.objective) == ("optimal", "ipopt", pytest.approx(expected, rel=1e-5))


def test_ipopt_cannot_take_over_a_very_large_problem():
    model = copies(9).model.replace(controls={"u": {"bounds": [0, 0.8], "per": "stratum"}})
    problem = ec.Control(model, horizon=80, step=0.1, minimize="integral(sum(u**2)) + final(sum(r + e + i))")
    plan = ec.solve(problem, SINGLE.replace(max_iterations=2))
    assert plan.status == "failed" and "sequential quadratic programming did not converge" in plan.message


def test_limits_that_cannot_be_met():
    problem = capped(sir(controls={"u": [0, 0.2]}), step=4)
    plan = ec.solve(problem, SINGLE)
    assert plan.status == "infeasible"
    assert plan.nearest == pytest.approx(ec.solve(problem).nearest, rel=2e-3)


def test_a_limit_that_is_missed_by_far_is_soon_refused():
    """Even the strongest policy misses the cap by 500 times its size. Nine controls go to SQP with any cost."""
    model = sir(strata=list("abcdefghi"), controls={"u": {"bounds": [0, 0.2], "per": "stratum"}})
    plan = ec.solve(capped(model, step=1.6, minimize="integral(sum(u**2))", subject_to=["sum(I) <= 4.5"]), SINGLE)
    expected = 9 * ec.solve(capped(sir(controls={"u": [0, 0.2]}), step=1.6)).nearest["I <= 100"]
    assert (plan.status, plan.nearest) == ("infeasible", {"sum(I) <= 4.5": pytest.approx(expected, rel=2e-3)})
    assert plan.iterations < 30 * plan.starts["tried"]


def test_a_fit():
    assert ec.solve(flu_fit(), SINGLE).parameters == pytest.approx(ec.solve(flu_fit()).parameters, rel=1e-3)


def mixing(count):
    """So many groups that all meet, and share one control."""
    contacts = np.random.default_rng(0).uniform(0, 3 / count, (count, count))
    model = by_pair().model.replace(
        strata=[f"group {i}" for i in range(count)],
        compartments={"S": 600, "I": 2, "R": 0},
        parameters={"C": contacts, "N": 602},
        controls={"u": [0, 0.8]},
        flows={"S -> I": "(1 - u) * S * (C @ (I / N))", "I -> R": "0.45 * I"},
    )
    return ec.Control(model, horizon=30, step=10, minimize="integral(u * sum(I))", subject_to=["sum(I) <= 900"])


CURVED = {"horizon": 30, "step": 10, "minimize": "peak(sum(i)) + integral(u**2 * exp(-t / 9) * sum(e))"}


@pytest.mark.parametrize(
    "problem",
    [
        by_pair(step=10, minimize="integral(sum(u @ I)) + final(sum(I * S))", subject_to=["I * (u @ N) <= 9000"]),
        mixing(24),
        copies(9, **CURVED),
        copies(70, **CURVED),
    ],
    ids=["coupled", "large and coupled", "copies", "large and sparse"],
)
def test_derivatives_against_finite_differences(problem):
    program, random = condensed(problem, 120), np.random.default_rng(0)
    z = random.uniform(0.2, 0.8, len(program.start))
    rows = np.arange(len(program.rows(z)))
    multipliers = random.random(len(rows))

    def assert_derivative(exact, function):
        expected = np.transpose([(function(z + step) - function(z - step)) / 2e-6 for step in 1e-6 * np.eye(len(z))])
        assert exact == pytest.approx(expected, abs=1e-6 * np.abs(expected).max())

    assert_derivative(program.gradient(z), program.cost)
    assert_derivative(program.jacobian(z, rows), program.rows)
    assert not program.jacobian(z, rows)[~program.pattern].any()
    assert_derivative(
        program.lagrangian_gradient(z, multipliers), lambda z: program.cost(z) + multipliers @ program.rows(z)
    )
    exact = program.jacobian(z, rows)
    assert np.linalg.norm(program.adjoint_jacobian(z, rows, 8) - exact) < 0.15 * np.linalg.norm(exact)
    assert program.adjoint_jacobian(z, rows, 0) == pytest.approx(exact, abs=1e-10 * np.abs(exact).max())
    lower = np.tril(program.hessian(z, 2, multipliers))
    assert_derivative(
        lower + np.tril(lower, -1).T, lambda z: 2 * program.gradient(z) + multipliers @ program.jacobian(z, rows)
    )


def test_sixteen_ages_in_italy(shared):
    study = tomllib.loads((ROOT / "solvers/italy-ages.toml").read_text())
    plan = ec.solve(ec.Control(ec.Model(**study["model"]), **study["control"]))
    assert (plan.status, plan.method) == ("optimal", "shooting")
    assert (plan.objective, plan.solver) == (pytest.approx(8.3203, abs=1e-4), "sqp")
    assert "iterations of sequential quadratic programming" in page._how(plan)
    assert "Single shooting was chosen" in plan.to_dict()["choice"]

    def table(name):
        return pd.read_csv(shared / f"data/contacts/italy_{name}.csv", index_col=0).to_numpy().squeeze()

    contacts, people = sum(map(table, ["home", "work", "school", "other"])), table("population")

    def rates(_, x, u):
        s, e, i = x.reshape(3, -1)
        infection = 0.022 * (1 - u) * s * (contacts @ ((1 - u) * i))
        return np.concatenate([-infection, infection - 0.2 * e, 0.2 * (e - i)])

    infected = simulated(rates, np.repeat([0.9999, 0, 0.0001], 16), plan.policy, 182)[32:]
    beds = (people * study["model"]["parameters"]["in_hospital"]) @ infected
    assert beds.max() == pytest.approx(20_000, rel=1e-3)


def test_copies_that_share_a_control():
    """Hand-written programs reach 63.4 to 63.9 with the cap at the steps alone, which lets it break between them."""
    plan, xi = ec.solve(copies(5)), np.linspace(0.1, 0.6, 5)
    assert (plan.status, plan.method) == ("optimal", "shooting")
    assert 63.4 < plan.objective < 64.2

    def rates(_, x, u):
        s, e, i = x.reshape(3, -1)
        infection = (1 - u) * 0.727 * s * i
        return np.concatenate([-infection, infection - xi * e, xi * e - 0.303 * i])

    infected = simulated(rates, np.repeat([1 - 1e-5, 1e-5, 0], 5), plan.policy, 200)[10:]
    assert infected.max() == pytest.approx(0.02, rel=1e-3)


def five_copies():
    """With enough states for single shooting to be chosen."""
    return copies(5, horizon=60, step=10, minimize="integral(u**2)", subject_to=["sum(i) <= 0.05"])


@pytest.mark.parametrize(("method", "then"), [(None, "collocation"), ("shooting", "multiple shooting")])
def test_another_method_takes_over_only_from_our_own_choice(method, then, monkeypatch):
    assert ec.solve(capped(), method).choice is None
    expected = ec.solve(five_copies(), ec.Shooting(kind="multiple") if method else "collocation")
    monkeypatch.setattr(
        "epicontrol.nlp.solve.solve_condensed",
        lambda ipopt, *rest: solve_condensed(replace(ipopt, max_iterations=0), *rest)._replace(exit=LOST),
    )
    plan = ec.solve(five_copies(), method)
    assert (plan.status, plan.method, plan.objective) == ("optimal", expected.method, pytest.approx(expected.objective))
    assert f"found no answer, so {then} took over" in plan.choice
    named = ec.solve(capped(), SINGLE)
    assert named.status == "failed"
    assert 'Try method = "collocation"' in named.message


def test_it_is_not_chosen_where_it_does_not_serve():
    problem = five_copies()
    assert ec.solve(problem).method == "shooting"
    assert ec.solve(problem, extend=lambda model: model.subject_to(model.u <= 0.7)).method == "collocation"
    data = {"day": [10, 20, 30, 40], "ill": [1e-4, 1e-3, 1e-2, 0.1]}
    keys = {"observe": {"ill": "sum(i)"}, "estimate": {"beta": (0, 2)}, "subject_to": ["sum(i) <= 0.05"]}
    assert ec.solve(ec.Fit(problem.model, data, **keys)).method == "collocation"
    handed_over = ec.to_casadi(problem, "shooting")
    assert handed_over.i.shape == (len(handed_over.t), 5)
    stiff = problem.replace(model=problem.model.with_values(xi=[500] * 5), horizon=20, subject_to=[])
    assert ec.solve(stiff.replace(minimize="integral(u**2 + sum(i))")).method == "collocation"


def test_refusals_name_collocation():
    with pytest.raises(ec.InputError, match=r'no states for extend to read. Use "collocation"'):
        ec.solve(capped(), SINGLE, extend=lambda model: None)
    with pytest.raises(ec.InputError, match=r'no program to hand over. Use "collocation"'):
        ec.to_casadi(capped(), SINGLE)
    with pytest.raises(ec.InputError, match=r"method.kind: .*'single'"):
        ec.solve(capped(), {"name": "shooting", "kind": "singel"})
    with pytest.raises(ec.InputError, match=r'Runge-Kutta steps .* Use method = "collocation"'):
        ec.solve(capped(sir(parameters={"gamma": 2000})), SINGLE)
    with pytest.raises(ec.InputError, match=r'derivatives for 10,000 decisions.* Use method = "collocation"'):
        ec.solve(capped(step=0.004), SINGLE)
