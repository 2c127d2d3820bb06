"""A model so large that its matrices stay whole, against NumPy and SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epicontrol as ec
from epicontrol.model.equations import as_declared
from epicontrol.model.structure import Structure

RANDOM = np.random.default_rng(0)
C, TRAVEL, N = RANDOM.random((12, 12)), RANDOM.dirichlet(np.ones(10), 10), RANDOM.uniform(1e4, 1e5, (12, 10))
MODEL = ec.Model(
    strata={"age": list(range(12)), "region": list("abcdefghij")},
    compartments={"S": "0.999 * N", "I": "0.001 * N", "R": 0},
    parameters={"C": C, "travel": TRAVEL, "N": N},
    controls={"u": {"bounds": [0, 0.7], "per": "region"}},
    flows={"S -> I": "0.07 * (1 - u) * S * (C @ (travel @ (I / N)))", "I -> R": "0.2 * I"},
)
GOALS = {"horizon": 42, "step": 14, "minimize": "integral(sum(u**2))", "subject_to": "sum(I) <= 0.04 * sum(N)"}


def rates(_, x, u=0):
    s, i, _ = x.reshape(3, *N.shape)
    new = 0.07 * (1 - u) * s * (C @ (i / N) @ TRAVEL.T)
    return np.ravel([-new, new - 0.2 * i, 0.2 * i])


def test_its_factored_jacobian_and_its_pace_are_numpy_s():
    system = as_declared(MODEL).system()
    x, given = np.ravel([N, N, N]) * RANDOM.random(360), np.zeros(len(system.given))
    expected = np.transpose([rates(0, x + 1e-20j * unit).imag / 1e-20 for unit in np.eye(360)])
    slopes, weights = system.jacobian(), RANDOM.random((360, 3))
    assert slopes.factored and slopes.dense(x[None], given[None])[0] == pytest.approx(expected, abs=1e-12)
    slopes.move_to(x, given)
    assert slopes.transposed_times(weights) == pytest.approx(expected.T @ weights, abs=1e-12)
    assert np.abs(slopes.modes(x[None], given[None])).max() == pytest.approx(
        np.abs(np.linalg.eigvals(expected)).max(), 0.02
    )


def test_who_infects_whom_and_r0_are_found_for_all_strata_at_once():
    structure = Structure(as_declared(MODEL))
    assert structure.infected == structure.groups["I"] and len(structure.infections) == 120
    assert MODEL.r0() == pytest.approx(0.07 / 0.2 * np.linalg.eigvals(C).real.max())


@pytest.mark.slow
def test_both_solvers_reach_one_optimum_by_the_adjoint_and_scipy_confirms_it(monkeypatch):
    plan = ec.solve(ec.Control(MODEL, **GOALS))
    state, highest = np.ravel([0.999 * N, 0.001 * N, 0 * N]), 0
    for u in plan.policy.drop(columns="time").to_numpy():
        run = solve_ivp(rates, (0, 14), state, t_eval=np.linspace(0, 14, 141), args=(u,), rtol=1e-9).y
        state, highest = run[:, -1], max(highest, run[120:240].sum(axis=0).max())
    assert (plan.status, plan.solver) == ("optimal", "sqp") and highest == pytest.approx(0.04 * N.sum(), rel=1e-3)
    monkeypatch.setattr("epicontrol.nlp.costs.Size.adjoint_first", lambda *_: False)
    other = ec.solve(ec.Control(MODEL, **GOALS))
    assert other.solver == "ipopt" and other.objective == pytest.approx(plan.objective, rel=1e-4)
