"""Fixed steps, against closed forms, SciPy and finite differences."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import epicontrol as ec
from epicontrol.language.expression.tree import TIME
from epicontrol.simulation.rollout import PerturbedRuns, Rollout
from epicontrol.simulation.schemes import Euler, Heun, Rosenbrock, RungeKutta

RAMP, JUMP = {"steps": [[0, 1.8], [8, 1.0]], "linear": True}, {"steps": [[0, 0.3], [2, 0.5]]}
NODES = np.linspace(0, 4, 9)
EXPLICIT = [Euler(), Heun(), RungeKutta(1), RungeKutta(3)]


def system_of(**keys):
    """The compartments' equations alone, with the control u."""
    description = ec.Control(ec.Model(controls={"u": [0, 1]}, **keys), horizon=4, minimize="final(u)").describe()
    system = description.system
    return replace(system, rates={name: system.rates[name] for name in description.structure.compartments})


def sir(groups=1, **keys):
    """Its rates read a control, a ramp, a jump and the time. With many groups, they are run as whole vectors."""
    contacts = np.random.default_rng(0).dirichlet(np.ones(groups), groups)
    return system_of(
        strata=[f"group {i}" for i in range(groups)],
        compartments={"S": 0.95, "I": 0.05},
        parameters={"beta": RAMP, "gamma": JUMP, "C": contacts},
        flows={"S -> I": "beta * (1 - u) * S * (C @ I)", "I ->": "(gamma + t / 20) * I"},
        **keys,
    )


def start_of(system):
    return system.initial_state({}, system.inputs)


def batch(rollout, starts, inputs):
    return np.array([starts, *rollout.batch(starts, inputs)])


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "order"), [*zip(EXPLICIT, [1, 2, 4, 4], strict=True), (Rosenbrock(), 2)], ids=str)
def test_the_order_of_convergence(scheme, order):
    def rates(t, x, gamma):
        infection = (1.8 - 0.1 * t) * 0.8 * x[0] * x[1]
        return [-infection, infection - (gamma + t / 20) * x[1]]

    exact = [0.95, 0.05]
    for span, gamma in (((0, 2), 0.3), ((2, 4), 0.5)):
        exact = solve_ivp(rates, span, exact, "DOP853", args=(gamma,), rtol=1e-13, atol=1e-15).y[:, -1]
    system, errors = sir(), []
    for count in (64, 128) if order == 4 else (512, 1024):
        rollout = Rollout(system, np.linspace(0, 4, count + 1), ["u"], scheme)
        errors.append(np.abs(batch(rollout, start_of(system)[:, None], lambda *_: [0.2])[-1, :, 0] - exact).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


def test_an_euler_model_takes_its_own_steps_and_reads_a_jump_at_their_start():
    system = system_of(
        compartments={"x": 1},
        parameters={"k": {"steps": [[0, 0.2], [0.6, 0.4]]}},
        flows={"x ->": "(k + u) * x"},
        dynamics={"euler": 0.5},
    )
    found = Rollout(system, NODES[:4], ["u"]).run(np.ones(1), np.array([0.1]))
    assert found[:, 0] == pytest.approx(np.cumprod([1, 0.85, 0.85, 0.75]), rel=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", EXPLICIT, ids=str)
@pytest.mark.parametrize(("groups", "runs"), [(1, 3), (1, 600), (24, 3), (24, 600)])
def test_a_batch_and_the_symbolic_run_equal_each_run(scheme, groups, runs):
    system, random = sir(groups), np.random.default_rng(1)
    rollout = Rollout(system, NODES, ["u", "gamma"], scheme)
    starts, inputs = random.random((2 * groups, runs)), random.random((8, 2, runs))
    found = batch(rollout, starts, inputs)
    for run in (0, runs - 1):
        alone = rollout.run(starts[:, run], inputs[..., run])
        assert found[..., run] == pytest.approx(alone, rel=1e-12)
        assert pytest.approx(alone, rel=1e-12) == rollout.symbolic(ca.DM(starts[:, run]), inputs[..., run].T).full().T
    *_, later = rollout.batch(found[3], inputs, range(3, 5))
    assert later == pytest.approx(found[5], rel=1e-12)


@pytest.mark.parametrize("runs", [2, 600])
def test_a_run_that_fails_leaves_the_rest_of_its_batch_alone(runs):
    rollout = Rollout(system_of(compartments={"x": 1}, flows={"-> x": "sqrt(u) * x"}), NODES, ["u"])
    found = batch(rollout, np.ones((1, runs)), lambda *_: [np.append(-1, np.zeros(runs - 1))])[-1, 0]
    assert np.isnan(found[0]) and (found[1:] == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("scheme", EXPLICIT, ids=str)
@pytest.mark.parametrize("groups", [1, 24])
def test_the_gradient_against_finite_differences(scheme, groups):
    system, random = sir(groups), np.random.default_rng(2)
    rollout, start, inputs = Rollout(system, NODES, ["u", "beta"], scheme), start_of(system), random.random((8, 2))
    cotangent = random.standard_normal((9, 2 * groups))

    def differences(function, at):
        nudges = 1e-6 * np.eye(at.size).reshape(-1, *at.shape)
        return np.reshape([np.sum(cotangent * (function(at + e) - function(at - e))) / 2e-6 for e in nudges], at.shape)

    found = rollout.gradient(rollout.run(start, inputs), inputs, cotangent)
    assert found.inputs == pytest.approx(differences(lambda own: rollout.run(start, own), inputs), abs=1e-7)
    assert found.costates[0] == pytest.approx(differences(lambda own: rollout.run(own, inputs), start), abs=1e-7)


def test_the_costates_of_decay_are_their_closed_form():
    nodes, inputs = np.linspace(0, 4, 201), np.array([0.3])
    rollout = Rollout(system_of(compartments={"x": 1}, flows={"x ->": "u * x"}), nodes, ["u"])
    found = rollout.gradient(rollout.run(np.ones(1), inputs), inputs, 1.0 * (nodes == 4)[:, None])
    assert found.costates[:, 0] == pytest.approx(np.exp(-0.3 * (4 - nodes)), rel=1e-9)
    assert found.inputs.sum() == pytest.approx(-4 * np.exp(-1.2), rel=1e-9)


@pytest.mark.parametrize("runs", [200, 4000])
def test_a_stochastic_scheme_needs_only_a_step(runs):
    @dataclass
    class TauLeaping:
        random: np.random.Generator

        def step(self, rates, first):
            return first + self.random.poisson(rates(first, 0.0))

    system = system_of(compartments={"x": 0}, flows={"-> x": "10 * u"})
    rollout = Rollout(system, NODES, ["u"], TauLeaping(np.random.default_rng(3)))
    counts = batch(rollout, np.zeros((1, runs)), lambda *_: [0.5])[-1]
    assert (counts.mean(), counts.var()) == pytest.approx((20, 20), rel=5 / np.sqrt(runs))


@pytest.mark.slow
@pytest.mark.parametrize("fast", [2, 5000], ids=["mild", "stiff"])
def test_perturbed_runs_choose_steps_that_follow_the_matrix_exponential(fast):
    flows = {"a -> b": f"{fast} * a", "b ->": "u * b"}
    system, shifts = system_of(compartments={"a": 1, "b": 0}, flows=flows), np.array([[0.1, 0.4, 3]])
    runs = PerturbedRuns(system, NODES, np.tile([[1.0], [0]], 3), {"u": shifts}, {"u": (0, 1)})
    found = runs.run(runs.rollout(), ["b", "u", TIME])
    exact = [[expm(t * np.array([[-fast, 0], [fast, -u]]))[1, 0] for u in (0.1, 0.4, 1)] for t in NODES]
    assert found["b"] == pytest.approx(np.array(exact), abs=0.01)
    assert (found["u"] == [0.1, 0.4, 1]).all() and (found[TIME][:, 0] == NODES).all()


def test_a_shift_is_linear_between_the_nodes():
    system, shifts = system_of(compartments={"x": 0}, flows={"-> x": "u"}), np.outer(NODES, [0.1, 0.2])
    runs = PerturbedRuns(system, NODES, np.zeros((1, 2)), {"u": shifts}, {"u": (0, 1)})
    assert runs.run(runs.in_steps(3), ["x"])["x"] == pytest.approx(np.outer(NODES**2 / 2, [0.1, 0.2]), abs=1e-14)
