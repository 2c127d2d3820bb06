"""Every registered method on one table of problems with known answers. It gives the answer, or refuses beforehand."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad, solve_ivp

import epicontrol as ec
from epicontrol.methods import METHODS, as_method

SETTINGS = {"reduced_basis": {"bank": [{"model": name, "count": 40} for name in ("sei5chrd", "se2iur")], "sizes": 5}}
"""For methods whose defaults are too slow for a test."""
USUAL_TABLES = {"policy", "trajectory", "observed", "fitted", "rates", "simulation", "bands", "deviations"}


class Known(NamedTuple):
    """`close` is the relative error allowed; and `rough`, to a method that makes no claim to the optimum."""

    problem: object
    read: Callable
    answer: float
    close: float = 1e-3
    rough: float = 0.02


def outbreak(beta):
    def slopes(t, x):
        return [beta(t) * (1e6 - sum(x)) * x[0] / 1e6 - 0.1 * x[0], 0.1 * x[0]]

    days = np.arange(31)
    ill, gone = solve_ivp(slopes, (0, 30), (1000, 100), t_eval=days, rtol=1e-10, atol=1e-8).y
    return pd.DataFrame({"day": days, "ill": ill, "gone": gone})


def fit(beta, **keys):
    states = {"S": "N - I - R", "I": "ill", "R": "gone"}
    return ec.Fit(ec.Model(use="sir", parameters={"gamma": 0.1}), outbreak(beta), states=states, **keys)


DRAINED = ec.Model(compartments={"x": 100}, controls={"u": [0, 5]}, flows={"x ->": "0.3 * x + u"})
DECAY = ec.Model(compartments={"x": 100}, uncertain={"k": {"uniform": [0.1, 0.3]}}, flows={"x ->": "k * x"})

TABLE = {
    # The optimum is u = λ = (1 - exp(-0.3 (5 - t))) / 0.3, which gains ∫ λ²/2.
    "a free plan": Known(
        ec.Control(DRAINED, horizon=5, minimize="integral(x + u**2 / 2)"),
        lambda plan: plan.baseline["objective"] - plan.objective,
        quad(lambda s: ((1 - np.exp(-0.3 * s)) / 0.3) ** 2 / 2, 0, 5)[0],
        rough=0.2,
    ),
    # The least effort that moves the end by d is d² over the Gramian, ∫ exp(-0.6 s).
    "a plan with a limit": Known(
        ec.Control(DRAINED, horizon=5, minimize="integral(u**2)", subject_to=["final(x) <= 18"]),
        lambda plan: plan.objective,
        (100 * np.exp(-1.5) - 18) ** 2 / ((1 - np.exp(-3)) / 0.6),
        rough=0.2,
    ),
    "a constant": Known(fit(lambda t: 0.25, estimate={"beta": (0, 2)}), lambda fit: fit.parameters["beta"], 0.25),
    "a fading rate": Known(
        fit(lambda t: 0.4 * np.exp(-t / 25), varying={"beta": (0, 5)}),
        lambda fit: fit.rates["beta"][15],
        0.4 * np.exp(-15 / 25),
        close=0.005,  # The penalty flattens a rate a little.
        rough=0.05,
    ),
    "an uncertain decay": Known(
        ec.Simulate(DECAY, horizon=10),
        lambda run: run.outcomes["final"]["x"],
        50 * (np.exp(-1) - np.exp(-3)),
        close=0.005,  # Monte Carlo has a sampling error.
    ),
}


def method(name):
    return as_method({"name": name, **SETTINGS.get(name, {})})


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("case", TABLE)
def test_a_method_gives_the_known_answer_or_names_one_that_will(name, case):
    known = TABLE[case]
    try:
        result = ec.solve(known.problem, method(name))
    except ec.InputError as error:
        assert any(f'"{other}"' in str(error) for other in METHODS) or "Leave it out" in str(error)
        return
    assert result.ok and getattr(result, "method", name) == name
    allowed = known.rough if result.status == "feasible" else known.close
    assert known.read(result) == pytest.approx(known.answer, rel=allowed)
    assert result.tables.keys() - set(method(name).tables) <= USUAL_TABLES


@pytest.mark.parametrize("name", METHODS)
def test_the_table_has_a_problem_of_each_kind_that_a_method_serves(name):
    served = set()
    for known in TABLE.values():
        with suppress(ec.InputError):
            method(name).require(known.problem)
            served.add(known.problem.section)
    assert served == set(method(name).sections()) != set()
