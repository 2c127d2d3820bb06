"""A parameter of `to_pyomo` that is changed gives the answer of the changed problem, or cannot be changed."""

import numpy as np
import pyomo.environ as pyo
import pytest
from support import capped, flu_fit, sir

import epicontrol as ec

FLOWS = {"S -> I": "beta * (1 - u) * S * I / N", "I -> R": "gamma * I"}


def solved(model):
    pyo.assert_optimal_termination(pyo.SolverFactory("epicontrol.ipopt").solve(model))
    return model


def mutable(model):
    return {own.name for own in model.component_objects(pyo.Param) if own.mutable}


def plan(parameters, goals=(), **keys):
    return capped(sir(parameters=parameters, **keys), **{"horizon": 20, "step": 2, **dict(goals)})


def aged():
    model = ec.Model(
        strata=["young", "old"],
        compartments={"S": "N - I0", "I": "I0", "R": 0},
        parameters={"N": [500, 300], "I0": 2, "stay": [2, 3], "gamma": "1 / stay", "beta": 0.8, "C": [[2, 1], [1, 1]]},
        controls={"u": [0, 0.9]},
        flows={**FLOWS, "S -> I": "beta * (1 - u) * S * (C @ (I / N))"},
    )
    return capped(model, horizon=20, step=2, subject_to=["sum(I) <= 150"])


CAP = {"subject_to": ["I <= cap"]}
CHANGES = {
    "rates and initial values": lambda: (plan({}), {"beta": 2.0, "I0": 5, "N": 900}),
    "derived": lambda: (plan({"R0": 4, "beta": "min(R0, 5) * gamma"}), {"R0": 6, "gamma": 0.3}),
    "a derived one itself": lambda: (plan({"R0": 4, "beta": "R0 * gamma"}), {"beta": 1.5}),
    "from 0 and 1": lambda: (plan({"a": 0, "b": 1, "beta": "b * 1.8 * (1 + a * sin(t))"}), {"a": 0.2, "b": 0.9}),
    "a cap": lambda: (plan({"cap": 100}, CAP), {"cap": 150}),
    "a soft cap": lambda: (plan({"cap": 100}, {"subject_to": [{"limit": "I <= cap", "penalty": 1}]}), {"cap": 150}),
    "weights": lambda: (
        plan({"a": 1, "b": 1}, {"minimize": "a * integral(u^2) + b * peak(I) / 50", "subject_to": []}),
        {"a": 2, "b": 3},
    ),
    "a control's bound": lambda: (
        plan({"most": 0.2}, {"minimize": "integral(u^2 + I / 20)", "subject_to": []}, controls={"u": [0, "most"]}),
        {"most": 0.4},
    ),
    "stages": lambda: (plan({}, stages={"I": 2}), {"gamma": 0.55, "I0": 4}),
    "euler": lambda: (plan({}, dynamics={"euler": 0.5}), {"gamma": 0.55}),
    "a design constant": lambda: (
        plan(
            {"cap": 100, "price": 0.01},
            {**CAP, "choose": {"cap": [50, 300]}, "minimize": "integral(u^2) + price * cap"},
        ),
        {"price": 0.02},
    ),
    "uncertain": lambda: (plan({}, uncertain={"beta": {"uniform": [1.75, 1.85]}}), {"I0": 6, "gamma": 0.5}),
    "a late start": lambda: (plan({"cap": 100}, {**CAP, "start": 2}), {"cap": 150}),
    "strata": lambda: (aged(), {"stay[old]": 2, "N[young]": 600, "gamma[young]": 0.6}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CHANGES)
def test_a_change_gives_the_plan_of_the_changed_model(case):
    problem, values = CHANGES[case]()
    model = solved(ec.to_pyomo(problem))
    before = model.objective()
    for name, value in values.items():
        whole, _, label = name.rstrip("]").partition("[")
        model.component(whole)[label or None] = value
    changed = ec.solve(problem.replace(model=problem.model.with_values(**values)))
    assert solved(model).objective() == pytest.approx(changed.objective, rel=3e-3)
    assert before != pytest.approx(changed.objective, rel=0.03)


@pytest.mark.slow
def test_a_change_gives_the_fit_of_the_changed_model():
    values = {"N": 900, "seen": 0.8}
    problem = flu_fit(sir(parameters={"seen": 1}), observe={"in_bed": "seen * I"})
    model = ec.to_pyomo(problem)
    model.N, model.seen = values.values()
    changed = ec.solve(problem.replace(model=problem.model.with_values(**values))).parameters
    assert {name: solved(model).component(name).value for name in changed} == pytest.approx(changed, rel=1e-3)
    assert mutable(model) == {"N", "seen"}


@pytest.mark.slow
def test_a_small_seed_in_a_large_population_solves_with_no_options():
    model = ec.Model(use="seir", parameters={"N": 60e6, "I0": 1000, "beta": 0.5, "sigma": 0.2, "gamma": 0.2})
    problem = capped(model, horizon=365, step=5, subject_to=["I <= 300000"])
    assert solved(ec.to_pyomo(problem)).objective() == pytest.approx(ec.solve(problem).objective, rel=1e-4)


def test_the_dual_of_a_budget_against_a_closed_form():
    """With x' = -k u x from x0 and a budget b for u, the least final x is x0 exp(-k b)."""
    decay = ec.Model(
        compartments={"x": "x0"},
        parameters={"x0": 5, "k": 1, "b": 1},
        controls={"u": [0, 2]},
        flows={"x ->": "k * u * x"},
    )
    model = ec.to_pyomo(ec.Control(decay, horizon=2, step=0.25, minimize="final(x)", subject_to="integral(u) <= b"))
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.x0, model.k, model.b = 7, 0.5, 3
    assert solved(model).objective() == pytest.approx(7 * np.exp(-1.5), rel=1e-5)
    assert model.dual[model.limit_1[1]] == pytest.approx(-3.5 * np.exp(-1.5), rel=1e-4)


def test_a_vector_is_one_indexed_param():
    model = ec.to_pyomo(aged())
    assert mutable(model) == {"N", "I0", "stay", "beta"} and list(model.stay) == ["young", "old"]
    model.stay["old"] = 4
    assert pyo.value(model.gamma["old"]) == 0.25


RATES = {"N", "I0", "beta", "gamma"}
LATE = {"infection: S -> I": "beta * (1 - delay(u, lag)) * S * I / N"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "expected"),
    [
        (lambda: plan({"cap": 100}, {**CAP, "start": 2}), {"cap"}),
        (lambda: plan({"half": 1, "lag": "2 * half"}, flows=LATE), RATES),
        (lambda: plan({"day": 5, "beta": {"steps": [[0, 1.8], ["day", 1.5]]}}), RATES - {"beta"}),
        (lambda: plan({"most": 0.9}, {"policy": {"u": {"max_change": 0.5}}}, controls={"u": [0, "most"]}), RATES),
        (lambda: plan({"cap": 0}, {"subject_to": [{"limit": "u <= cap", "penalty": 1}]}), RATES),
        (lambda: plan({}, {"horizon": [5, 10], "step": None}), set()),
    ],
    ids=["history", "delay", "step", "shape", "soft limit at 0", "free end"],
)
def test_what_cannot_follow_is_not_mutable(problem, expected):
    assert mutable(ec.to_pyomo(problem())) == expected


def test_extend_cannot_change_a_parameter():
    with pytest.raises(TypeError, match="immutable"):
        ec.solve(capped(), ec.Collocation(backend="pyomo"), extend=lambda m: setattr(m, "beta", 1))
