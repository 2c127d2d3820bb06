import tomllib
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from support import ROOT, available, capped, flu_fit, replay, sir

import epicontrol as ec
from epicontrol.nlp import solve
from epicontrol.nlp.ipopt import EXITS
from epicontrol.nlp.single import condensed, sensitivities, sequential
from epicontrol.nlp.single import solver as routes
from epicontrol.nlp.single.condensed import Condensed, ShootingLayout, as_logarithm
from epicontrol.report import page
from epicontrol.simulation import rollout
from epicontrol.solving import meshing, optimum
from epicontrol.solving.method import Settings

SINGLE = ec.Shooting(kind="single")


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


SEQUENTIAL = {
    **{name: PROBLEMS[name] for name in ("a peak", "an equation", "time", "a maximum", "no states", "pairs")},
    "Euler steps": lambda: capped(sir(dynamics={"euler": 0.5}), step=2, minimize="integral(u**2)"),
    "gradual": lambda: by_pair(policy={"u": {"max_change": 0.2}}),
}


@pytest.fixture
def without_ipopt(monkeypatch):
    monkeypatch.setattr(routes, "MANY_DECISIONS", 0)
    monkeypatch.setattr(routes, "FEW_CONTROLS", 0)


@pytest.mark.parametrize("name", SEQUENTIAL)
def test_quadratic_programs_alone_agree_with_collocation(name, without_ipopt):
    problem = SEQUENTIAL[name]()
    plan, expected = ec.solve(problem, SINGLE), ec.solve(problem, "collocation")
    assert (plan.status, plan.solver) == ("optimal", "sqp")
    assert plan.objective == pytest.approx(expected.objective, rel=1e-3)
    assert plan.prices == pytest.approx(expected.prices, rel=0.02)
    assert plan.checks[0].detail.startswith("SQP converged")


def test_quadratic_programs_print_a_log_if_asked(without_ipopt, capsys):
    plan = ec.solve(capped(step=2), SINGLE, verbose=True)
    assert plan.solver == "sqp" and "sqp    1  cost" in capsys.readouterr().out


def test_a_cost_that_has_all_but_stopped_falling_is_an_optimum(without_ipopt, monkeypatch):
    expected = ec.solve(problem := capped(step=2), "collocation")
    monkeypatch.setattr(sequential, "UNSETTLED", -1)
    monkeypatch.setattr(sequential, "SMALLEST_RADIUS", 0)
    plan = ec.solve(problem, SINGLE)
    assert (plan.solver, plan.objective) == ("sqp", pytest.approx(expected.objective, rel=1e-3))


def test_ipopt_takes_over_from_quadratic_programs(without_ipopt, monkeypatch):
    expected = ec.solve(by_pair(), SINGLE).objective
    monkeypatch.setattr(sequential, "ITERATIONS", 2)
    plan = ec.solve(by_pair(), SINGLE)
    assert (plan.status, plan.solver, plan.objective) == ("optimal", "ipopt", pytest.approx(expected, rel=1e-5))
    monkeypatch.setattr(routes, "MAX_SLOPES", 0)
    plan = ec.solve(by_pair(), SINGLE)
    assert plan.status == "failed" and "sequential quadratic programming did not converge" in plan.message


def test_limits_that_cannot_be_met():
    problem = capped(sir(controls={"u": [0, 0.2]}), step=4)
    plan = ec.solve(problem, SINGLE)
    assert plan.status == "infeasible"
    assert plan.nearest == pytest.approx(ec.solve(problem).nearest, rel=2e-3)


def test_a_limit_that_is_missed_by_far_is_soon_refused(without_ipopt):
    """Even the strongest policy misses the cap by 500 times its size."""
    plan = ec.solve(capped(sir(controls={"u": [0, 0.2]}), step=4, subject_to=["I <= 0.5"]), SINGLE)
    expected = ec.solve(capped(sir(controls={"u": [0, 0.2]}), step=4)).nearest["I <= 100"]
    assert (plan.status, plan.nearest) == ("infeasible", {"I <= 0.5": pytest.approx(expected, rel=2e-3)})
    assert plan.iterations < 100


def test_a_fit():
    assert ec.solve(flu_fit(), SINGLE).parameters == pytest.approx(ec.solve(flu_fit()).parameters, rel=1e-3)


def test_with_too_many_decisions_for_a_hessian(monkeypatch):
    expected = ec.solve(by_pair(), "collocation").objective
    monkeypatch.setattr(condensed, "MOST_FOR_NEWTON", 10)
    plan = ec.solve(by_pair(), SINGLE)
    assert plan.status == "optimal"
    assert plan.objective == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "problem",
    [
        by_pair(step=10, minimize="integral(sum(u @ I)) + final(sum(I * S))", subject_to=["I * (u @ N) <= 9000"]),
        copies(9, horizon=30, step=10, minimize="peak(sum(i)) + integral(u**2 * exp(-t / 9) * sum(e))"),
    ],
    ids=["coupled", "copies"],
)
@pytest.mark.parametrize("large", [False, True])
def test_derivatives_against_finite_differences(problem, large, monkeypatch):
    monkeypatch.setattr(rollout, "LARGE", 0 if large else np.inf)
    monkeypatch.setattr(sensitivities, "SPARSE", np.inf if large else 0)
    optimiser, starts, _ = optimum.prepare(problem.describe(), Settings().context(SINGLE))
    attempt, random = optimiser.attempt(starts[0]), np.random.default_rng(0)
    layout = ShootingLayout(optimiser.description, attempt.mesh, attempt.guess, False)
    layout.conditions = [as_logarithm(layout, condition) for condition in layout.conditions]
    program = Condensed(layout, 1 / attempt.size)
    z = random.uniform(0.2, 0.8, len(program.start))
    rows = np.arange(len(program.rows(z)))
    multipliers = random.random(len(rows))

    def assert_slopes(exact, function):
        expected = np.transpose([(function(z + step) - function(z - step)) / 2e-6 for step in 1e-6 * np.eye(len(z))])
        assert exact == pytest.approx(expected, abs=1e-6 * np.abs(expected).max())

    assert_slopes(program.gradient(z), program.cost)
    assert_slopes(program.jacobian(z, rows), program.rows)
    assert not program.jacobian(z, rows)[~program.pattern].any()
    assert_slopes(
        program.lagrangian_gradient(z, multipliers), lambda z: program.cost(z) + multipliers @ program.rows(z)
    )
    exact = program.jacobian(z, rows)
    assert np.linalg.norm(program.inexact_jacobian(z, rows, 8) - exact) < 0.15 * np.linalg.norm(exact)
    lower = np.tril(program.hessian(z, 2, multipliers))
    assert_slopes(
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


@pytest.mark.parametrize(("method", "then"), [(None, "collocation"), ("shooting", "multiple shooting")])
def test_another_method_takes_over_only_from_our_own_choice(method, then, monkeypatch):
    expected = ec.solve(capped(), method)
    assert expected.choice is None
    monkeypatch.setattr("epicontrol.solving.optimiser.MANY_STATES", 2)
    real = solve.solve_condensed
    monkeypatch.setattr(solve, "solve_condensed", lambda *args: real(*args)._replace(exit=EXITS["Restoration_Failed"]))
    plan = ec.solve(capped(), method)
    assert (plan.status, plan.method, plan.objective) == ("optimal", expected.method, pytest.approx(expected.objective))
    assert f"found no answer, so {then} took over" in plan.choice
    named = ec.solve(capped(), SINGLE)
    assert named.status == "failed"
    assert 'Try method = "collocation"' in named.message


def test_it_is_not_chosen_where_it_does_not_serve(monkeypatch):
    monkeypatch.setattr("epicontrol.solving.optimiser.MANY_STATES", 2)
    assert ec.solve(capped()).method == "shooting"
    assert ec.solve(capped(), extend=lambda model: model.subject_to(model.u <= 0.7)).method == "collocation"
    assert ec.solve(flu_fit(subject_to=["I <= 280"])).method == "collocation"
    assert len(ec.to_casadi(capped(), "shooting").t) == ec.to_casadi(capped(), "shooting").I.numel()
    stiff = ec.Model(use="seir", parameters={"sigma": 500})
    problem = ec.Control(stiff, horizon=40, step=4, minimize="integral(u**2 + I / N)")
    assert ec.solve(problem).method == "collocation"


def test_refusals_name_collocation(monkeypatch):
    with pytest.raises(ec.InputError, match=r'no states for extend to read. Use "collocation"'):
        ec.solve(capped(), SINGLE, extend=lambda model: None)
    with pytest.raises(ec.InputError, match=r'no program to hand over. Use "collocation"'):
        ec.to_casadi(capped(), SINGLE)
    with pytest.raises(ec.InputError, match=r"method.kind: .*'single'"):
        ec.solve(capped(), {"name": "shooting", "kind": "singel"})
    with pytest.raises(ec.InputError, match=r'Runge-Kutta steps .* Use method = "collocation"'):
        ec.solve(capped(sir(parameters={"gamma": 2000})), SINGLE)
    monkeypatch.setattr(meshing, "MAX_SLOPES", 1000)
    with pytest.raises(ec.InputError, match=r'derivatives for 40 decisions.* Use method = "collocation"'):
        ec.solve(capped(), SINGLE)
