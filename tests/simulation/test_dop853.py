"""Runs with a jump each day, which cross most of their pieces by DOP853 and the rest by LSODA."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epicontrol as ec
from epicontrol.simulation.integrator import Integrator

DAYS = np.arange(120.0)
BETA = 0.5 + 0.3 * np.sin(DAYS / 9) + 0.05 * np.random.default_rng(0).random(len(DAYS))


def simulate(flows, compartments, linear=False, **parameters):
    beta = {"steps": np.transpose([DAYS, BETA]).tolist(), "linear": linear}
    model = ec.Model(compartments=compartments, parameters={"beta": beta, **parameters}, flows=flows)
    return ec.solve(ec.Simulate(model, horizon=119, step=0.25))


@pytest.fixture
def restarts(monkeypatch):
    """When LSODA was started."""
    times, between = [], Integrator._between_jumps
    monkeypatch.setattr(Integrator, "_between_jumps", lambda *a: times.append(a[2][0]) or between(*a))
    return times


@pytest.mark.parametrize("linear", [False, True])
def test_growth_has_its_closed_form_between_jumps(linear, restarts):
    flows = {"S -> I": "beta * S * I / 1e15", "I ->": "0.9 * I"}
    found = simulate(flows, {"S": 1e15, "I": 1}, linear).trajectory
    days, within = np.divmod(found["time"].to_numpy(), 1)
    slopes = np.append(np.diff(BETA), 0) * linear
    whole = np.append(0, np.cumsum(BETA + slopes / 2))
    day = days.astype(int)
    exponent = whole[day] + BETA[day] * within + slopes[day] * within**2 / 2 - 0.9 * found["time"]
    assert found["I"].iloc[-1] < 1e-15
    assert found["I"].to_numpy() == pytest.approx(np.exp(exponent), rel=1e-8, abs=0)
    assert set(restarts) == {0}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sigma", "beds", "by_lsoda"),
    [(0.2, 1e9, (1, 1)), (0.2, 2e4, (1, 12)), (2000, 1e9, (119, 119))],
    ids=["smooth", "with corners", "stiff"],
)
def test_seir_agrees_with_scipy(sigma, beds, by_lsoda, restarts):
    flows = {"S -> E": "beta * S * I / 1e6", "E -> I": "sigma * E", "I -> R": "0.1 * I + 0.1 * min(I, beds)"}
    found = simulate(flows, {"S": 1e6, "E": 0, "I": 10, "R": 0}, sigma=sigma, beds=beds).trajectory

    def rates(_, x, beta):
        infection = beta * x[0] * x[2] / 1e6
        return [-infection, infection - sigma * x[1], sigma * x[1] - 0.1 * x[2] - 0.1 * min(x[2], beds)]

    states = [np.array([1e6, 0, 10])]
    for span, beta in zip(pairwise(DAYS), BETA, strict=False):
        states.append(solve_ivp(rates, span, states[-1], "LSODA", args=(beta,), rtol=1e-12, atol=1e-12).y[:, -1])
    assert found[["S", "E", "I"]].to_numpy()[::4] == pytest.approx(np.array(states), rel=1e-6)
    assert by_lsoda[0] <= len(set(restarts)) <= by_lsoda[1]


def test_a_run_that_blows_up_between_jumps_says_when():
    when = np.interp(40, np.append(0, np.cumsum(BETA)), np.arange(121))
    assert f"past day {when - 0.05:.0f}." in simulate({"-> I": "beta * I^2"}, {"I": 1 / 40}).message
