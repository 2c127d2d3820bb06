"""The printed optimality system, against the costates of the sweep and of collocation."""

import shutil
import subprocess
from itertools import pairwise

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import epicontrol as ec
from epicontrol.model.formulas import Formulas, symbol
from epicontrol.model.latex import equation
from epicontrol.problems.optimality import OptimalitySystem

MODEL = ec.Model(use="sird", parameters={"N": 1000, "I0": 5, "nu": 0.02})
COST = "integral(I / N + 0.2 * u**2) + 0.01 * final(D) + 1e-6 * final(I)**2"
METHODS = ["sweep", None, ec.Collocation(backend="pyomo"), "shooting", ec.Shooting(kind="single")]


def system_of(problem):
    return OptimalitySystem(
        Formulas(problem.model), problem.outline(), problem.minimize or problem.maximize, problem.subject_to
    )


def integrated(system, plan):
    """The states and the costates at the start of each of the policy's steps."""
    values = {symbol(name): own for name, own in system.system.constants.items()}
    x, u, costates = list(map(symbol, system.costates)), symbol("u"), [*system.costates.values()]
    rates, adjoints, ends = (
        sp.lambdify([x, costates, u], sp.Matrix(list(own)).subs(values).T.tolist()[0], dummify=True)
        for own in (
            map(system.formulas.of, system.system.rates.values()),
            system.adjoints.values(),
            system.ends.values(),
        )
    )
    steps = list(zip(pairwise([*plan.policy["time"], plan.horizon]), plan.policy["u"], strict=True))
    state, runs, tight = plan.trajectory[list(system.costates)].iloc[0], [], {"rtol": 1e-10, "atol": 1e-12}
    for span, level in steps:
        runs.append(solve_ivp(lambda _, y, v: rates(y, y, v), span, state, args=(level,), dense_output=True, **tight))
        state = runs[-1].y[:, -1]
    found = [ends(state, state, 0)]
    for (span, level), run in zip(steps[::-1], runs[::-1], strict=True):
        back = solve_ivp(lambda t, y, v, r: adjoints(r.sol(t), y, v), span[::-1], found[0], args=(level, run), **tight)
        found.insert(0, back.y[:, -1])
    return np.array([run.y[:, 0] for run in runs]), np.array(found, dtype=float)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("goal", [{"minimize": COST}, {"maximize": f"-({COST})"}])
def test_the_printed_adjoints_give_each_method_s_costates(method, goal):
    problem = ec.Control(MODEL, horizon=60, step=2, **goal)
    plan, system = ec.solve(problem, method), system_of(problem)
    ours = plan.costates.set_index(plan.costates["time"].round(9)).loc[np.arange(0.0, 61, 2), list("SIRD")]
    expected = integrated(system, plan)[1]
    assert ours.to_numpy() == pytest.approx(expected, abs=2e-4 * np.abs(expected).max())
    assert all(equation("", own).removeprefix(" ") in problem.to_latex() for own in system.adjoints.values())


def test_the_characterisation_gives_the_policy():
    problem = ec.Control(MODEL, horizon=60, step=0.25, minimize=COST)
    plan, system = ec.solve(problem), system_of(problem)
    states, costates = integrated(system, plan)
    law = system.stationary("u").subs({symbol(name): own for name, own in system.system.constants.items()})
    law = sp.lambdify([list(map(symbol, "SIRD")), [*system.costates.values()]], law, dummify=True)
    at_starts = law(states.T, costates[:-1].T).clip(*MODEL.controls["u"].bounds)
    assert (at_starts[1:] + at_starts[:-1]) / 2 == pytest.approx(plan.policy["u"][:-1], abs=5e-3)


@pytest.mark.parametrize("method", METHODS[1:])
def test_under_a_cap_a_costate_is_the_slope_of_the_optimum(method):
    def plan(infected):
        model = MODEL.with_values(S=995, I=infected)
        return ec.solve(ec.Control(model, horizon=60, step=2, minimize=COST, subject_to="I <= 40"), method)

    slope, found = (plan(5.1).objective - plan(4.9).objective) / 0.2, plan(5)
    assert found.prices["I <= 40"] < 0 and found.costates["I"][0] == pytest.approx(slope, rel=2e-2)


def test_a_linear_control_is_bang_bang_and_a_limit_has_its_multiplier():
    text = ec.Control(
        MODEL, horizon=60, minimize="integral(u)", subject_to=["I <= 40", "integral(u**2) <= 9"]
    ).to_latex()
    assert r"\hat{\mu}_{1} \ge 0" in text and r"u}^* &=" in text
    assert "bang-bang" in ec.Control(MODEL, horizon=60, minimize="integral(u + I)").to_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_it_compiles_whatever_things_are_called(tmp_path):
    model = ec.Model(
        strata=["0-19 & 50%", "65+_$é中"],
        compartments={"S_1": 990, "Ill_now": 10},
        parameters={"β": [0.5, 0.3], "lambda": "1 / 7", "a__b": {"steps": [[0, 1], [9, 2]]}},
        controls={"u": {"bounds": [0, 1], "per": "stratum"}},
        flows={
            "S_1 -> Ill_now": "β * (1 - u) * S_1 * sum(Ill_now) / 2000",
            "Ill_now -> S_1": "min(lambda * Ill_now, 9 * a__b) * exp(-abs(t) / 99)",
        },
        labels={"Ill_now": r"\input{x} 100% #1 ^_^ {$", "u": "Distancing ~ <é>"},
    )
    limits = [{"limit": "sum(Ill_now) <= 900", "penalty": 2}, {"limit": "u <= 0.5", "during": [0, 5]}]
    problems = [
        ec.Control(model, horizon=30, minimize="peak(sum(Ill_now)) + integral(sum(u**2))", subject_to=limits),
        ec.Control(MODEL, horizon=[5, 90], minimize="final(t)", subject_to="final(I) <= 1"),
        ec.Control(
            MODEL.replace(dynamics={"euler": 1}),
            horizon=30,
            step=5,
            maximize="final(S)",
            policy={"u": {"levels": [0, 0.5]}},
        ),
        ec.Simulate(MODEL.replace(stages={"I": 2}), horizon=9),
    ]
    for problem in problems:
        (tmp_path / "it.tex").write_text(problem.to_latex(), encoding="utf-8")
        done = subprocess.run(
            ["pdflatex", "-halt-on-error", "it.tex"], cwd=tmp_path, capture_output=True, errors="replace"
        )
        assert done.returncode == 0, done.stdout[-800:]
    assert r"\textbackslash{}input\{x\} 100\%" in problems[0].to_latex()


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "sweep", ec.Shooting(kind="single")])
def test_with_stages_a_costate_is_that_of_one_who_has_just_come_in(method):
    def plan(infected):
        model = MODEL.with_values(S=995, I=infected).replace(stages={"I": 3})
        return ec.solve(ec.Control(model, horizon=60, step=2, minimize=COST), method)

    found = plan(5).costates
    assert list(found) == ["time", *"SIRD"]
    assert found["I"][0] == pytest.approx((plan(5.1).objective - plan(4.9).objective) / 0.2, rel=1e-2)


def test_a_document_says_what_each_symbol_is_and_where_a_later_plan_starts():
    model = ec.Model(
        compartments={"S": 990, "I": 10, "R": 0},
        parameters={"lambda_S": 0.3, "k": {"steps": [[0, 1], [10, 0.5]]}},
        controls={"u": [0, 1]},
        stages={"I": 2},
        flows={"S -> I": "lambda_S * k * (1 - u) * S * I / 1000", "I -> R": "I / 5"},
    )
    text = ec.Control(model, start=5, horizon=20, minimize="integral(I + u**2)").to_latex()
    reached = ec.solve(ec.Simulate(model, horizon=5)).trajectory["S"].iloc[-1]
    assert f"$S = {reached:.6g}$" in text and "$0.5$ from $t = 10" in text and "has 2 stages" in text
    assert r"\hat{\lambda}_{S}" in text


def test_names_that_would_print_alike_are_refused():
    model = MODEL.replace(parameters={**MODEL.parameters, "gamma": "k1 + k_1", "k1": 0.1, "k_1": 0.1})
    with pytest.raises(ec.InputError, match=r"k1 and k_1 .* Rename"):
        ec.Simulate(model, horizon=5).to_latex()


def test_a_limit_on_a_free_end_is_printed():
    limits = ["final(I) <= 1", "final(t) <= 80"]
    assert "t - 80" in ec.Control(MODEL, horizon=[5, 90], minimize="integral(u**2)", subject_to=limits).to_latex()
