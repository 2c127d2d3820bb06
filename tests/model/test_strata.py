"""Models by age or region, against one-group answers and against SciPy in matrix form."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from support import TRANSCRIPTIONS, capped, scipy_sir, sir, warned
from towns import AGES, GAMMA, C, N, by_age, columns, reference, sixteen

import epicontrol as ec


def test_a_run_matches_scipy_and_conserves_people():
    result = ec.solve(ec.Simulate(by_age(), horizon=100))
    table = result.trajectory
    for name, expected in zip("SIR", reference(table["time"].to_numpy()), strict=True):
        np.testing.assert_allclose(columns(table, name), expected, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(sum(columns(table, name) for name in "SIR"), np.tile(N, (101, 1)), rtol=1e-10)
    assert result.outcomes["peak"]["I"] == pytest.approx(reference(np.linspace(0, 100, 20_001))[1].sum(1).max())
    assert not result.warnings


def test_r0_is_the_largest_eigenvalue_of_the_next_generation_matrix():
    assert by_age().r0() == pytest.approx(max(np.linalg.eigvals(0.05 * N[:, None] * C / N / GAMMA).real))


def test_sixteen_identical_strata_give_the_one_group_run():
    table = ec.solve(ec.Simulate(sixteen(), horizon=30)).trajectory
    assert sixteen().r0() == pytest.approx(4)
    np.testing.assert_allclose(columns(table, "I", range(16)).sum(1), scipy_sir(table["time"])[1], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("per", "cost"), [(None, "integral(u**2)"), ("stratum", "integral(sum(u**2) / 16)")])
def test_sixteen_identical_strata_give_the_one_group_plan(per, cost):
    keys = {"horizon": 20, "step": 2}
    plan = ec.solve(capped(sixteen(per), minimize=cost, subject_to=["sum(I) <= 100"], **keys))
    assert plan.status == "optimal"
    assert plan.objective == pytest.approx(ec.solve(capped(**keys)).objective, rel=1e-3)
    assert list(plan.outcomes["infections"]) == ["S"]


@pytest.mark.slow
@pytest.mark.parametrize("method", TRANSCRIPTIONS)
def test_a_limit_holds_in_each_stratum(method):
    flows = {"infection: S -> I": "beta * (1 - u) * S * (C @ ((1 - u) * I / N))"}
    model = by_age(controls={"u": {"bounds": [0, 0.6], "per": "stratum"}}, flows=flows)
    goals = {"minimize": "integral(sum(N * u**2) / sum(N))", "subject_to": ["I <= 0.08 * N"]}
    plan = ec.solve(ec.Control(model, horizon=60, step=10, **goals), method)
    assert plan.status == "optimal"
    kept = 1 - columns(plan.policy, "u")
    _, I, _ = reference(
        np.linspace(0, 60, 3001), contacts=lambda t: C * np.outer(*[kept[int(t // 10)]] * 2), breaks=plan.policy["time"]
    )
    assert (I / N).max() == pytest.approx(0.08, rel=1e-3)
    assert plan.outcomes["limits"]["I <= 0.08 * N [65+]"]["value"] == pytest.approx(I[:, 2].max(), rel=1e-5)
    assert len([check for check in plan.checks if check.name.startswith("I <=")]) == 1


@pytest.mark.slow
def test_a_cap_on_each_stratum_is_loosened_in_all_at_once():
    """The strata never meet, and each must be at its strongest control, so each has its own lowest peak."""
    rates = np.linspace(1.4, 1.8, 5)
    model = ec.Model(
        strata=list("abcde"),
        compartments={"S": 761, "I": 2, "R": 0},
        parameters={"beta": rates},
        controls={"u": [0, 0.2]},
        flows={"S -> I": "beta * (1 - u) * S * I / 763", "I -> R": "0.45 * I"},
    )
    plan = ec.solve(ec.Control(model, horizon=40, step=4, minimize="integral(u**2)", subject_to=["I <= 20"]))
    threshold = 763 * 0.45 / (0.8 * rates)
    peaks = 763 - threshold * (1 + np.log(761 / threshold))
    assert list(plan.nearest.values()) == pytest.approx(peaks, rel=1e-3)
    assert re.search(r"\[e\].*\[d\].*\[c\].* 2 more", plan.message)


@pytest.mark.slow
def test_a_control_for_each_pair_is_taken_from_the_contacts():
    flows = {"infection: S -> I": "beta * S * ((C - u) @ (I / N))"}
    model = by_age(controls={"u": {"bounds": [0, "C"], "per": "pair"}}, flows=flows)
    plan = ec.solve(
        ec.Control(model, horizon=60, step=15, minimize="integral(sum(u**2))", subject_to=["sum(I) <= 900"])
    )
    cuts = columns(plan.policy, "u", [f"{a},{b}" for a in AGES for b in AGES]).reshape(-1, 3, 3)
    assert plan.status == "optimal" and (cuts <= C).all()
    _, I, _ = reference(np.linspace(0, 60, 3001), contacts=lambda t: C - cuts[int(t // 15)], breaks=[15, 30, 45])
    assert I.sum(1).max() == pytest.approx(900, rel=1e-3)
    assert len(plan.plot().axes) == 3


def test_an_extension_names_a_pair():
    def leave_the_young(m):
        for time in (0, 10):
            m.u["0-19", "20-64", time].setub(0)

    flows = {"infection: S -> I": "beta * S * ((C - u) @ (I / N))"}
    model = by_age(controls={"u": {"bounds": [0, "C"], "per": "pair"}}, flows=flows)
    problem = ec.Control(model, horizon=20, step=10, minimize="integral(sum(u**2))", subject_to=["sum(I) <= 900"])
    policy = ec.solve(problem, ec.Collocation(backend="pyomo"), extend=leave_the_young).policy
    assert policy["u[0-19,20-64]"].max() < 1e-6 < 0.01 < policy["u[20-64,0-19]"].max()


def test_a_shared_stock_feeds_every_stratum():
    model = by_age(
        shared=["Stock"],
        compartments={"Stock": 1000, "V": 0},
        parameters={"beta": 0, "share": {"65+": 0.6, "0-19": 0.1, "20-64": 0.3}},
        flows={"Stock -> V": "0.1 * share * Stock"},
    )
    last = ec.solve(ec.Simulate(model, horizon=10)).trajectory.iloc[-1:]
    assert last["Stock"].item() == pytest.approx(1000 / np.e)
    np.testing.assert_allclose(columns(last, "V")[0], 1000 * (1 - 1 / np.e) * np.array([0.1, 0.3, 0.6]), rtol=1e-7)


def test_people_move_between_named_strata():
    flows = {'ageing: S["0-19"] -> S[20-64]': '0.1 * S["0-19"]'}
    last = ec.solve(ec.Simulate(by_age(parameters={"beta": 0}, flows=flows), horizon=10)).trajectory.iloc[-1:]
    np.testing.assert_allclose(columns(last, "S")[0], [2000 / np.e, 7490 - 2000 / np.e, 1500], rtol=1e-7)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("C @ N", C @ N),
        ("N @ C", N @ C),
        ("C.T @ N", C.T @ N),
        ("(C @ C) @ gamma", C @ C @ GAMMA),
        ("(C * gamma) @ N", (C * GAMMA) @ N),
        ("outer(gamma, N) @ gamma", np.outer(GAMMA, N) @ GAMMA),
        ("2 * C @ N^2", 2 * C @ N**2),
        ("sum(C) + N @ gamma", C.sum() + N @ GAMMA),
        ('C["65+", "0-19"] * N', C[2, 0] * N),
        ("C[20-64]", C[1]),
        ("(N * gamma)['65+']", N[2] * GAMMA[2]),
        ("max(N, [1, 6000, 3])", [2000, 6000, 1500]),
    ],
)
def test_arithmetic_is_numpys(text, expected):
    first = ec.solve(ec.Simulate(by_age(compartments={"R": text}), horizon=1)).trajectory[:1]
    np.testing.assert_allclose(columns(first, "R")[0], np.broadcast_to(expected, 3))


def test_labelled_frames_are_put_in_order_and_the_model_keeps_the_numbers():
    frame = pd.DataFrame(C, AGES, AGES).iloc[[2, 0, 1], [1, 2, 0]]
    model = by_age(parameters={"C": frame, "N": pd.Series(N, AGES)[::-1]})
    assert model == by_age() == ec.Model.from_toml(model.to_toml()) == pickle.loads(pickle.dumps(model))


def test_one_stratum_can_be_given_a_value():
    model = by_age().with_values(**{'gamma["65+"]': 0.5, "S[0-19]": 7})
    first = ec.solve(ec.Simulate(model, horizon=1)).trajectory[:1]
    assert model.parameters["gamma"] == (0.25, 0.2, 0.5)
    assert columns(first, "S").tolist() == [[7, 5490, 1500]]


def test_a_transposed_matrix_is_noticed():
    assert warned(ec.solve(ec.Simulate(by_age(parameters={"C": C.T}), horizon=1)), "C may be transposed")
    turned_back = by_age(parameters={"C": C.T}, flows={"infection: S -> I": "beta * S * (C.T @ (I / N))"})
    assert not ec.solve(ec.Simulate(turned_back, horizon=1)).warnings


def test_a_mutual_matrix_is_noticed_though_most_contacts_are_within_strata():
    assert warned(ec.solve(ec.Simulate(by_age(parameters={"C": C.T + 40 * np.eye(3)}), horizon=1)), "transposed")


def test_a_negative_contact_is_noticed():
    assert warned(ec.solve(ec.Simulate(by_age(parameters={"C": C * [1, 1, -1]}), horizon=1)), "negative")


def test_a_warning_is_given_once_for_all_strata():
    result = ec.solve(ec.Simulate(by_age(flows={"I -> R": "gamma"}), horizon=1))
    assert sum("goes on when" in warning for warning in result.warnings) == 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"parameters": {"C": np.eye(2)}}, "parameters.C: This matrix is 2 × 2, but 3 strata need 3 × 3"),
        ({"parameters": {"N": [1, 2]}}, "parameters.N: This list has 2 values for 3 strata"),
        ({"parameters": {"N": []}}, "parameters.N: This list has 0 values"),
        ({"parameters": {"N": {"0-19": 1, "65+": 2}}}, "no value for 20-64"),
        ({"parameters": {"N": {"0-19": 1, "65": 2}}}, "'65' is not a stratum. Did you mean '65\\+'"),
        ({"flows": {"I -> R": 'gamma * I["old"]'}}, "'old' is not a stratum"),
        ({"flows": {"I -> R": "C * I"}}, "a value for each pair of strata, but needs .* Multiply it by a vector"),
        ({"flows": {"I -> R": "beta @ I"}}, "To multiply by it, write '\\*'"),
        ({"flows": {"I -> R": 'beta["65+"] * I'}}, "beta has one value for all strata"),
        ({"flows": {"I[65+] -> R": "I"}}, "Name a stratum at both ends"),
        ({"shared": ["Stok"], "compartments": {"Stock": 1}}, "shared: .*Did you mean 'Stock'"),
        ({"shared": ["Stock"], "compartments": {"Stock": "N"}}, r"compartments.Stock: .*sum\(...\)"),
        ({"strata": ["a", "b", "a"]}, "'a' is listed twice"),
        ({"strata": ["a", "b", "c, d"]}, "cannot be a label"),
        ({"strata": 3}, "must be a list of labels"),
        ({"parameters": {"a": "b * N", "b": "a"}}, "defined in a circle"),
    ],
)
def test_bad_models(keys, message):
    with pytest.raises(ec.InputError, match=message):
        by_age(**keys)


@pytest.mark.parametrize(
    "keys",
    [
        {"flows": {"I -> R": "gamma * sum(I)"}},
        {"flows": {"I -> R": "gamma * I[old]"}},
        {"flows": {"I[old] -> R[old]": "gamma"}},
        {"parameters": {"beta": {"path": "contacts.csv"}}},
        {"controls": {"u": {"per": "stratum"}}},
    ],
)
def test_vectors_need_strata(keys):
    with pytest.raises(ec.InputError, match="Add strata to the model"):
        sir(**keys)


def test_an_objective_is_one_number():
    model = by_age(controls={"u": [0, 1]}, flows={"I -> R": "(gamma + u) * I"})
    with pytest.raises(ec.InputError, match=r"minimize: This has a value for each stratum.*sum\(...\)"):
        ec.Control(model, horizon=10, minimize="integral(I)")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wanted", "where"),
    [
        ([0.3, 0.3, 0.3], ""),
        ([0.1, 0.3, 0.1], ", most for 20-64"),
        ([0.3, 0.1, 0.3], ", most for 0-19 and 65+"),
        ([0, 0.3, 0.3], ", only for 20-64 and 65+"),
    ],
)
def test_the_headline_singles_out_no_stratum_among_equals(wanted, where):
    model = by_age(
        parameters={"wanted": wanted},
        controls={"u": {"bounds": [-0.5, 0.8], "per": "stratum"}},
        flows={"infection: S -> I": "beta * (1 - u) * S * (C @ (I / N))"},
    )
    plan = ec.solve(ec.Control(model, horizon=10, step=5, minimize="integral(sum((u - wanted)**2))"))
    assert f"u up to 0.3 (from day 0 to day 10{where})" in plan.message
