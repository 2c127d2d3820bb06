"""Several axes of strata, against the same model on one axis, each region alone, and NumPy."""

import tomllib
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from support import cli

import epicontrol as ec

AGES, REGIONS = ["0-19", "20-64", "65+"], ["North", "South"]
AXES, BOTH = {"age": AGES, "region": REGIONS}, [f"{age}:{region}" for age in AGES for region in REGIONS]
C = np.array([[6.0, 3, 0.5], [2, 5, 1], [0.6, 2, 2]])
TRAVEL = np.array([[0.9, 0.1], [0.25, 0.75]])
N = np.array([[2e5, 1e5], [5e5, 2e5], [1e5, 1.5e5]])
SEVERE, SEEDS = np.array([0.001, 0.01, 0.1]), np.array([100.0, 0])
FLOWS = {"infection: S -> I": "beta * (1 - u) * S * (C @ (travel @ (I / N)))", "I -> R": "gamma * I", "S -> R": "v * S"}


def crossed(travel=TRAVEL, **keys):
    values = {"C": C, "travel": travel, "N": N, "I0": SEEDS, "severe": SEVERE, "beta": 0.05, "gamma": 0.2}
    return ec.Model(
        strata=keys.pop("strata", AXES),
        compartments={"S": "N - I0", "I": "I0", "R": 0},
        flows=FLOWS,
        parameters=values | keys.pop("parameters", {}),
        controls={"u": {"bounds": [0, 0.7], "per": "region"}, "v": {"bounds": [0, 0.01], "per": "stratum"}},
        **keys,
    )


def joined():
    """The same by hand, with the control of each region as two plain ones."""
    return ec.Model(
        strata=[label.replace(":", " ") for label in BOTH],
        compartments={"S": "N - I0", "I": "I0", "R": 0},
        flows=FLOWS,
        definitions={"u": "north * [1, 0, 1, 0, 1, 0] + south * [0, 1, 0, 1, 0, 1]"},
        parameters={
            "C": np.kron(C, np.eye(2)),
            "travel": np.kron(np.eye(3), TRAVEL),
            "N": N.ravel(),
            "I0": np.tile(SEEDS, 3),
            "severe": SEVERE.repeat(2),
            "beta": 0.05,
            "gamma": 0.2,
        },
        controls={"north": [0, 0.7], "south": [0, 0.7], "v": {"bounds": [0, 0.01], "per": "stratum"}},
    )


def by_scipy(times, beta=0.05):
    """S and I, each as ages × regions × times."""

    def rates(_, x):
        s, i = x.reshape(2, 3, 2)
        new = beta * s * (C @ (i / N) @ TRAVEL.T)
        return np.ravel([-new, new - 0.2 * i])

    start = np.ravel([N - SEEDS, SEEDS + 0 * N])
    return solve_ivp(rates, (0, times[-1]), start, t_eval=times, rtol=1e-10, atol=1e-8).y.reshape(2, 3, 2, -1)


def run_of(model, horizon):
    return ec.solve(ec.Simulate(model, horizon=horizon)).trajectory


def columns(frame, name, labels=BOTH):
    return frame[[f"{name}[{label}]" for label in labels]].to_numpy().T


def test_a_run_and_r0_agree_with_numpy():
    run = run_of(crossed(), 80)
    assert columns(run, "I") == pytest.approx(by_scipy(run["time"].to_numpy())[1].reshape(6, -1), rel=1e-5, abs=1e-3)
    radius = np.abs(np.linalg.eigvals(np.kron(C, TRAVEL))).max()
    assert crossed().r0() == pytest.approx(0.05 / 0.2 * radius, rel=1e-3)


def test_with_no_travel_each_region_gives_its_own():
    run = run_of(crossed(np.eye(2), parameters={"I0": [100, 7]}), 80)
    for place, (region, seeds) in enumerate(zip(REGIONS, (100, 7), strict=True)):
        values = {
            "C": C,
            "travel": np.eye(3),
            "N": N[:, place],
            "I0": seeds,
            "beta": 0.05,
            "gamma": 0.2,
            "u": 0,
            "v": 0,
        }
        alone = ec.Model(strata=AGES, compartments={"S": "N - I0", "I": "I0", "R": 0}, flows=FLOWS, parameters=values)
        ours = columns(run, "I", [f"{age}:{region}" for age in AGES])
        assert ours == pytest.approx(columns(run_of(alone, 80), "I", AGES), rel=1e-5)


@pytest.mark.parametrize("method", [ec.Collocation(), ec.Collocation(backend="pyomo"), ec.Shooting()])
def test_a_plan_is_that_of_the_model_on_one_axis(method):
    goals = {"horizon": 56, "step": 14, "subject_to": ["sum(severe * I) <= 300", "sum(v * S) <= 3000"]}
    ours = ec.solve(ec.Control(crossed(), minimize="integral(sum(u**2) + 1000 * sum(v**2))", **goals), method)
    theirs = ec.solve(ec.Control(joined(), minimize="integral(north**2 + south**2 + 1000 * sum(v**2))", **goals))
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-3) and ours.objective > 0.1
    assert columns(ours.policy, "u", REGIONS) == pytest.approx(theirs.policy[["north", "south"]].T, abs=5e-3)


@pytest.mark.parametrize(
    "text, by_numpy",
    [
        ("sum(N)", N.sum()),
        ("sum(N, age)['South']", N[:, 1].sum()),
        ("sum(N, region)['65+']", N[2].sum()),
        ("sum(N, age, region)", N.sum()),
        ("sum(N['North'])", N[:, 0].sum()),
        ("N['65+:South']", N[2, 1]),
        ("N['South:65+']", N[2, 1]),
        ("sum(severe)", SEVERE.sum()),
        ("sum(severe * N)", SEVERE @ N.sum(axis=1)),
        ("(N @ C)['20-64:South']", (N[:, 1] @ C)[1]),
        ("(travel.T @ N)['0-19:South']", (TRAVEL.T @ N[0])[1]),
        ("(N / sum(N, age))['0-19:North']", N[0, 0] / N[:, 0].sum()),
        ("((C * N) @ severe)['65+:South']", (C[2] * N[:, 1]) @ SEVERE),
        ("(shares(C) @ severe)['0-19']", C[0] @ SEVERE / C[0].sum()),
        ("((C + diag(severe)) @ N)['65+:North']", ((C + np.diag(SEVERE)) @ N)[2, 0]),
        ("C['65+', '0-19']", C[2, 0]),
    ],
)
def test_an_expression_means_what_numpy_gives(text, by_numpy):
    found = ec.solve(ec.Simulate(crossed(), horizon=1, outcomes={"x": f"final({text} + 0 * t)"}))
    assert found.outcomes["named"]["x"] == pytest.approx(by_numpy)


@pytest.mark.parametrize(
    "given",
    [
        N.ravel(),
        N.T,
        {"values": N.T.tolist(), "axis": ["region", "age"]},
        pd.DataFrame(N, AGES, REGIONS).iloc[::-1, ::-1],
        pd.DataFrame(N.T, REGIONS, AGES),
        pd.DataFrame(N, AGES, REGIONS).stack().iloc[::-1],
        dict(zip(BOTH[::-1], N.ravel()[::-1], strict=True)),
    ],
)
def test_a_table_by_age_and_region_may_be_given_in_any_layout(given):
    assert crossed(parameters={"N": given}) == crossed()


def test_files_are_matched_to_their_axes_by_label(tmp_path):
    pd.DataFrame(C, AGES, AGES).iloc[::-1].to_csv(tmp_path / "c.csv")
    pd.DataFrame(N, AGES, REGIONS).iloc[:, ::-1].to_csv(tmp_path / "wide.csv")
    long = pd.DataFrame(N, pd.Index(AGES, name="age"), pd.Index(REGIONS, name="region")).T.stack().rename("people")
    long.to_csv(tmp_path / "long.csv")
    for name in ("wide.csv", "long.csv"):
        files = {"C": {"path": str(tmp_path / "c.csv")}, "N": {"path": str(tmp_path / name)}}
        assert run_of(crossed(parameters=files), 10).equals(run_of(crossed(), 10))


def test_three_axes_and_one_named_axis():
    three = crossed(strata={**AXES, "risk": list("abcd")}, parameters={"N": {"values": N, "axis": ["age", "region"]}})
    run = run_of(three, 40)
    assert columns(run, "I", [f"{label}:c" for label in BOTH]) == pytest.approx(
        columns(run_of(crossed(), 40), "I"), 1e-5
    )
    one = ec.Model(use="sir", strata={"age": AGES}, parameters={"N": N[:, 0], "I0": 1, "beta": 0.4, "gamma": 0.2})
    assert "I[65+]" in run_of(one, 1)


@pytest.mark.parametrize("values", [[1, 2], [[1, 2], [3, 4]], [1, 2, 3], np.ones((5, 5))])
def test_an_array_that_fits_either_axis_or_neither_names_axis(values):
    keys = {"strata": {"age": ["young", "old"], "region": REGIONS}, "compartments": {"S": 9, "I": 1}}
    with pytest.raises(ec.InputError, match=r"parameters\.b.*axis"):
        ec.Model(**keys, flows={"S -> I": "b * I"}, parameters={"b": values})


def test_a_model_is_written_out_and_read_back():
    model = crossed()
    assert ec.Model(**tomllib.loads(model.to_toml())["model"]) == model


def test_too_large_a_model_is_refused_before_it_takes_the_memory():
    tracemalloc.start()
    with pytest.raises(ec.InputError, match="strata, not 1,000,000,000"):
        crossed(strata={axis: list(range(1000)) for axis in "abc"})
    assert tracemalloc.get_traced_memory()[1] < 2e7
    tracemalloc.stop()


def test_a_study_fits_a_rate_for_each_region_to_a_long_table_and_plans(tmp_path):
    times = np.arange(0, 43, 7)
    new = -np.diff(by_scipy(times, np.array([0.05, 0.04]))[0])
    index = pd.MultiIndex.from_product([AGES, REGIONS, times[1:]], names=["age", "region", "day"])
    pd.Series(new.ravel(), index, name="cases").sample(frac=1, random_state=0).to_csv(tmp_path / "cases.csv")
    study = """
        [data]
        path = "cases.csv"
        time = "day"
        stratum = ["region", "age"]
        [fit]
        observe = { cases = { value = "new(infection)", noise = "normal" } }
        estimate = { beta = { bounds = [0.01, 0.1], per = "region" } }
        [forecast]
        horizon = 14
        [control]
        horizon = 28
        step = 14
        probability = false
        minimize = "integral(sum(u**2) + 1000 * sum(v**2))"
        subject_to = ["sum(I, age) <= 0.16 * sum(N, age)"]
    """
    (tmp_path / "study.toml").write_text(crossed(start=0).to_toml() + study)
    done = cli("run", tmp_path / "study.toml", "--out", tmp_path / "out")
    assert done.exit_code == 0, done.output
    found = pd.read_json(tmp_path / "out" / "result.json", typ="series")["fit"]["parameters"]
    assert [found["beta[North]"], found["beta[South]"]] == pytest.approx([0.05, 0.04], rel=1e-3)
    assert {"u[South]", "v[65+:North]"} <= set(pd.read_csv(tmp_path / "out" / "policy.csv"))


def test_a_travel_model_from_the_catalogue_takes_axes():
    values = {"N": N, "I0": SEEDS, "travel": TRAVEL}
    both = run_of(ec.Model(use="sir-lagrangian", strata=AXES, parameters=values), 30)
    alone = run_of(ec.Model(use="sir-lagrangian", strata={"region": REGIONS}, parameters=values | {"N": N[2]}), 30)
    assert both["I[65+:South]"].to_numpy() == pytest.approx(alone["I[South]"], rel=1e-6)


def test_a_limit_that_sums_over_the_wrong_axis_is_refused():
    with pytest.raises(ec.InputError, match=r"write sum\(x, age\)"):
        ec.Control(crossed(), horizon=9, minimize="integral(sum(u))", subject_to="sum(I, region) <= I0")


def test_a_shape_for_one_label_holds_in_each_of_its_strata():
    goals = {"minimize": "final(sum(R))", "policy": {"v[65+]": {"fixed": 0.004}, "u": {"fixed": 0}}}
    policy = ec.solve(ec.Control(crossed(), horizon=14, step=7, **goals)).policy
    assert (policy.filter(like="v[65+") == 0.004).all(axis=None) and policy["v[0-19:South]"].max() < 1e-4


@pytest.mark.parametrize("layout", ["index", "blocks", "bare"])
def test_tables_as_people_save_them(layout, tmp_path):
    long = pd.DataFrame(N, pd.Index(AGES, name="age"), pd.Index(REGIONS, name="region")).stack().rename("people")
    long = long.reset_index().assign(age=lambda own: own["age"].mask(own["age"].duplicated() & (layout == "blocks")))
    table = pd.DataFrame(N) if layout == "bare" else long
    table.to_csv(tmp_path / "n.csv", index=layout == "index", header=layout != "bare")
    assert crossed(parameters={"N": {"path": str(tmp_path / "n.csv")}}) == crossed()


def test_a_control_for_each_region_takes_its_history_from_rows_by_age_and_region():
    rows = pd.MultiIndex.from_product([[0, 10], AGES, REGIONS], names=["day", "age", "region"]).to_frame(index=False)
    data = ec.read(rows.assign(lock=0.5 * (rows["region"] == "North"), ill=100), stratum=["age", "region"])
    model = crossed().replace(
        controls={"u": {"bounds": [0, 1], "per": "region", "history": {"column": "lock"}}, "v": [0, 1]}
    )
    fitted = ec.solve(ec.Fit(model, data, observe={"ill": "I"}, estimate={"beta": (0, 1)})).model
    assert [own.at(5) for own in fitted.controls["u"].history] == [0.5, 0]


def test_a_table_that_has_lost_a_region_does_not_pass_for_one_by_age(tmp_path):
    pd.DataFrame(N[:, :1], AGES, REGIONS[:1]).to_csv(path := tmp_path / "n.csv")
    with pytest.raises(ec.InputError, match="a column for the region North, but no numbers for the others"):
        crossed(parameters={"N": {"path": str(path)}})
    assert crossed(parameters={"N": {"path": str(path), "column": "North"}}).parameters["N"] == tuple(N[:, 0])
