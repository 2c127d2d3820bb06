"""The bank of a reduced basis: its scenarios, their collapse, and the reductions."""

import numpy as np
import pandas as pd
import pytest
from peers import bank as peer_bank
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.optimize import linprog, nnls
from scipy.stats import loguniform

import epicontrol as ec
from epicontrol.methods.reduced_basis import modes as reductions
from epicontrol.methods.reduced_basis.bank import Collapse, simulated
from epicontrol.methods.reduced_basis.member import under
from epicontrol.methods.reduced_basis.modes import span_of

ROWS = pd.DataFrame({"day": range(40), "ill": 100.0, "well": 10.0 * np.arange(40)})
SMALL = [{"model": name, "count": 40} for name in ("sei5chrd", "se2iur")]
SEIR = {"model": "seir", "ranges": {"beta": [0.2, 0.8]}, "collapse": {"S": "S + E", "I": "I", "R": "R"}, "count": 5}


def problem(model=None, rows=ROWS, **keys):
    keys = {"states": {"S": "N - I - R", "I": "ill", "R": "well"}, "varying": {"beta": (0, 5), "gamma": (0, 2)}, **keys}
    return ec.Fit(model or ec.Model(use="sir"), rows, **keys)


def rates(fit=None, seed=0, **keys):
    bound, method = (fit or problem()).bind(), ec.ReducedBasis(**{"bank": SMALL, **keys})
    return Collapse(method, bound.without_data).rates(span_of(method, bound), seed)


@pytest.fixture(scope="module")
def bank():
    return rates()


@pytest.mark.slow
@pytest.mark.parametrize(("position", "name"), [(0, "sei5chrd"), (1, "se2iur")])
def test_the_batch_gives_the_rates_of_scipy_and_they_drive_sir_exactly(bank, position, name):
    for case, values in list(enumerate(peer_bank.drawn(name, 40, [0, position])))[::13]:
        run, own = (
            peer_bank.collapsed(name, values, 59, 1e-10),
            {n: r[40 * position + case, :60] for n, r in bank.items()},
        )
        assert own["beta"] == pytest.approx(run["beta"], rel=1e-6)
        assert own["gamma"] == pytest.approx(run["gamma"], rel=1e-6)
    curves = CubicSpline(np.arange(60), np.transpose([own["beta"], own["gamma"]]))

    def sir(t, x):
        beta, gamma = curves(t)
        return [beta * (1e6 - sum(x)) * x[0] / 1e6 - gamma * x[0], gamma * x[0]]

    I, R = solve_ivp(sir, (10, 59), [run["I"][10], run["R"][10]], rtol=1e-9).y[:, -1]
    assert pytest.approx((run["I"][-1], run["R"][-1]), rel=1e-4) == (I, R)


@pytest.mark.slow
def test_the_bank_follows_the_seed(bank):
    simulated.cache_clear()
    assert np.array_equal(bank["beta"], rates()["beta"])
    assert not np.allclose(bank["beta"], rates(seed=1)["beta"])


@pytest.mark.slow
def test_the_collapse_follows_the_small_models_own_flows_names_and_unit(bank):
    weekly = ec.Model(
        compartments={"well": 4e3, "ill": 10, "gone": 0},
        parameters={"b": 1e-3, "g": 1},
        flows={"ill -> gone": "g * ill + 0.01 * ill", "well -> ill": "b * well * ill"},
        time_unit="week",
    )
    rows = pd.DataFrame({"week": range(4), "a": 100.0, "c": range(4)})
    fit = problem(
        weekly, rows, states={"well": "5000 - ill - gone", "ill": "a", "gone": "c"}, varying={"b": (0, 1), "g": (0, 9)}
    )
    families = Collapse(ec.ReducedBasis(), fit.bind().without_data).families
    assert sum(family.count for family in families) == 2618
    found = rates(fit)
    assert found["b"][:, :49] == pytest.approx(7 * bank["beta"][:, :49] / 5000, rel=1e-6)
    assert found["g"][:, :49] == pytest.approx(7 * bank["gamma"][:, :49] - 0.01, rel=1e-6)


def test_a_declared_model_with_a_closed_form():
    model = {"use": "sird", "parameters": {"nu": 0.03}}
    entry = {
        "model": model,
        "ranges": {"beta": [0.3, 0.6], "gamma": 0.1},
        "collapse": {"S": "S", "I": "I", "R": ["R", "D"]},
    }
    found = rates(bank=[{**entry, "count": 50}])
    assert found["gamma"] == pytest.approx(0.13)
    assert np.ptp(found["beta"], axis=1).max() < 1e-9
    assert np.quantile(found["beta"], [0, 0.5, 1]) == pytest.approx([0.3, 0.45, 0.6], abs=0.01)


def test_a_bank_is_plain_data():
    method = ec.ReducedBasis(bank=[SEIR, {"model": "se2iur", "ranges": {"R0": [2, 3], "nu": 0.5}}], sizes=range(2, 4))
    assert ec.ReducedBasis(**method.to_dict()) == method
    model = method.bank[1].model
    assert (model.uncertain["R0"].uniform, model.parameters["nu"], len(model.uncertain)) == ((2, 3), 0.5, 10)


def test_loguniform_ranges():
    model = ec.Model(compartments={"I": 1}, flows={"I ->": "k * I"}, uncertain={"k": {"loguniform": [0.01, 1]}})
    reference = loguniform(0.01, 1)
    assert model.uncertain["k"].moments == pytest.approx((reference.mean(), reference.std()))
    found = ec.solve(ec.Simulate(model, horizon=2)).trajectory["I"].iloc[-1]
    assert found == pytest.approx(reference.expect(lambda k: np.exp(-2 * k)), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ("sei5chrdd", "Did you mean 'sei5chrd'"),
        ("seir", "Give ranges"),
        ({"ranges": {}}, "model: This key is required"),
        ({**SEIR, "ranges": {"betta": [0, 1]}}, "ranges.betta: .*Did you mean 'beta'"),
        ({**SEIR, "model": {"use": "seir"}, "ranges": {"betta": [0, 1]}}, "ranges.betta: .*Did you mean 'beta'"),
        ({**SEIR, "ranges": {"beta": [1, 0]}}, "lower below upper"),
        ({**SEIR, "ranges": {"beta": {"loguniform": [0, 1]}}}, "lower above 0"),
        ({**SEIR, "ranges": {"I0": [-5, 5]}}, "starts below zero"),
        ({**SEIR, "collapse": {"S": "S", "I": "I", "R": "R"}}, "leaves out E"),
        ({**SEIR, "collapse": {"S": "S + E", "I": "E + I", "R": "R"}}, "counted twice"),
        ({**SEIR, "collapse": {"S": "S + 2 * E", "I": "I", "R": "R"}}, "must be a sum"),
        ({**SEIR, "collapse": {"S": "S + E", "J": "I", "R": "R"}}, "'J' is not a compartment of the fitted"),
        ({**SEIR, "collapse": {"S": "S + E", "I": "I + R"}}, "Nothing collapses onto R"),
        ({**SEIR, "collapse": {"S": "S", "I": "I", "R": "R + E"}}, 'becomes "S -> R", and the fitted model has no'),
        ({**SEIR, "model": {"use": "seir", "compartments": {"E": 10, "I": 0}}}, "beta is inf after 0 days"),
        ({**SEIR, "count": 10**6}, "less than or equal to 10000"),
    ],
)
def test_a_wrong_bank_is_refused(entry, words):
    with pytest.raises(ec.InputError, match=rf"bank \(item 1\).*{words}"):
        rates(bank=[entry])


@pytest.mark.slow
def test_greedy_picks_are_those_of_a_plain_search(bank):
    rows = reductions.normed(bank["beta"])
    picks = reductions.greedy(rows, 8)
    for count in range(1, 8):
        assert picks[count] == np.argmax([nnls(rows[picks[:count]].T, row)[1] for row in rows])
    assert len(reductions.greedy(reductions.normed(np.outer([1, 2, 3], np.ones(9))), 5)) == 1


@pytest.mark.slow
def test_the_enlargement_is_the_papers_algorithm_and_widens_the_cone(bank):
    rows = reductions.normed(bank["beta"])
    picked = rows[reductions.greedy(rows, 6)]
    expected = picked.copy()
    for i, mode in enumerate(expected):
        for other in np.delete(picked, i, axis=0):
            step = np.inf
            while step >= reductions.EPSILON:
                step = (mode / other).min()
                mode -= step / 2 * other
    modes, mixing = reductions.enlarged(picked)
    assert modes == pytest.approx(expected, abs=1e-12)
    assert modes.min() > 0
    assert mixing @ picked == pytest.approx(modes, abs=1e-12)
    before, after = (np.array([nnls(cone.T, row)[1] for row in rows]) for cone in (picked, modes))
    assert np.all(after <= before + 1e-9)
    assert after.mean() < 0.9 * before.mean()


@pytest.mark.slow
def test_nothing_in_the_bounded_cone_passes_the_bound(bank):
    rows = reductions.normed(bank["gamma"])
    picked = rows[reductions.greedy(rows, 5)]
    modes, mixing = reductions.enlarged(picked)
    limits, room = under(0.3, picked)
    highest = [-linprog(-column, limits @ mixing.T, room).fun for column in modes.T[::3]]
    assert 0.27 < max(highest) <= 0.3 + 1e-9


@pytest.mark.slow
def test_the_errors_of_the_reductions(bank):
    found = {name: reductions.reduced(bank["beta"], name, range(1, 9), 0) for name in ("svd", "nmf", "greedy")}
    errors = {name: np.array([own.error(bank["beta"]) for own in modes.values()]) for name, modes in found.items()}
    strengths = np.linalg.svd(reductions.normed(bank["beta"]), compute_uv=False)
    assert errors["svd"] == pytest.approx([np.sqrt(np.sum(strengths[n:] ** 2) / 80) for n in range(1, 9)])
    for name in ("nmf", "greedy"):
        assert np.all(errors[name] >= errors["svd"] - 1e-12)
        assert errors[name][-1] < errors[name][0] / 2
        assert found[name][8].values.min() >= 0
