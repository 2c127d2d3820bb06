"""`save` writes what the command line writes, and `load` gives back a fit that behaves as the original."""

import hashlib
import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import ESTIMATE, FLU, IN_BED, ROOT, capped, cli, flu_fit, scipy_sir, sir

import epicontrol as ec

RELEASED = ROOT / "tests/released"
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unpictured")]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def fit():
    return ec.solve(flu_fit(until="1978-01-31"))


def index(folder):
    return json.loads(Path(folder, "result.json").read_text("utf-8"))


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def assert_same(ours, theirs):
    assert ours.ok and ours.to_dict() == theirs.to_dict() | {"seconds": ours.seconds}
    assert ours.warnings == theirs.warnings and ours.tables.keys() == theirs.tables.keys()
    for name, table in ours.tables.items():
        pd.testing.assert_frame_equal(table, theirs.tables[name], check_exact=True)


def strata():
    values = {"N": [400, 363], "beta": 1.5, "gamma": 0.5}
    flows = {"S -> I": "beta * S * sum(I) / sum(N)", "I -> R": "gamma * I"}
    model = ec.Model(strata=["a", "b"], compartments={"S": "N - 1", "I": 1, "R": 0}, parameters=values, flows=flows)
    rows = pd.concat([FLU.assign(house="a", in_bed=IN_BED * 0.6), FLU.assign(house="b", in_bed=IN_BED * 0.4)])
    estimate = {"beta": {"bounds": [0, 5], "per": "stratum"}, "gamma": [0, 2]}
    return ec.Fit(model, ec.read(rows, stratum="house"), observe={"in_bed": "I"}, estimate=estimate)


def delayed():
    cases = np.random.default_rng(0).poisson(-np.diff(scipy_sir(np.arange(15))[0])).astype(object)
    cases[1], cases[7] = "<9", None
    observe = {"$ cases": {"value": "new(I)", "noise": "poisson", "delay": {"gamma": [2, 0.7]}}}
    return flu_fit(data=pd.DataFrame({"day": range(1, 15), "$ cases": cases}), observe=observe)


def revised():
    versions = [FLU[:rows].assign(known=FLU["date"][rows - 1], in_bed=IN_BED[:rows] + rows % 2) for rows in (10, 11)]
    return flu_fit(data=ec.read(pd.concat(versions), time="date", as_of="known", truth=FLU))


def whole_states(**keys):
    _, infected, removed = scipy_sir(np.arange(14))
    data = pd.DataFrame({"date": FLU["date"], "I": infected, "R": removed})
    return ec.Fit(sir(), data, states={"S": "N - I - R", "I": "I", "R": "R"}, **keys)


RATE = {"estimate": {"gamma": (0, 2)}, "varying": {"beta": (0, 5)}}
BASIS = {"beta": {"bounds": (0, 5), "basis": ["1", "t"]}}
PRIOR = ESTIMATE | {"gamma": {"bounds": (0, np.inf), "prior": {"normal": [0.4, 0.02]}}}
FITS = {
    "priors": lambda: (flu_fit(estimate=PRIOR, until="1978-01-31"), {"starts": 2}),
    "rates": lambda: (flu_fit(**RATE, until="1978-02-01"), None),
    "limit": lambda: (flu_fit(subject_to=["peak(I) <= 250"]), "shooting"),
    "strata": lambda: (strata(), None),
    "delay": lambda: (delayed(), None),
    "versions": lambda: (revised(), None),
    "regression": lambda: (whole_states(varying=BASIS), "lasso_basis"),
    "start": lambda: (whole_states(varying=BASIS), ec.Collocation(start="lasso_basis")),
    "members": lambda: (whole_states(varying={"beta": (0, 5), "gamma": (0, 2)}), ec.ReducedBasis(sizes=[2, 3])),
}


@pytest.mark.parametrize("kind", FITS)
def test_a_loaded_fit_is_the_original_and_forecasts_the_same(kind, monkeypatch):
    original = ec.solve(*FITS[kind](), seed=3)
    original.save("out")
    with monkeypatch.context() as patch:
        patch.delattr("epicontrol.fitting.plain_fit")
        loaded = ec.load("out")
    assert loaded.problem == original.problem and loaded.recipe == original.recipe
    assert_same(loaded, original)
    assert_same(*(ec.solve(ec.Forecast(own, horizon=3)) for own in (loaded, original)))
    loaded.save("again", title="out")
    assert contents("again") == contents("out")


def test_a_plan_from_a_loaded_fit_is_the_same_and_its_study_gives_it_again(fit):
    fit.save("fit")
    keys = {"start": "1978-01-22", "horizon": 20, "step": 5}
    plan, other = (ec.solve(capped(own, **keys), "shooting") for own in (fit, ec.load("fit")))
    assert_same(plan, other)
    plan.save("plan")
    assert_same(ec.load("plan"), fit)
    assert cli("run", "plan/result.json", "--out", "again").exit_code == 0
    assert index("again")["control"]["method"] == "shooting"
    assert contents("again")["policy.csv"] == contents("plan")["policy.csv"]


def test_python_writes_the_files_of_the_command_line_whose_fit_outlives_its_data(study):
    assert study.without("[control]").edit("[fit]", "[forecast]\nhorizon = 3\n[fit]").run().exit_code == 0
    study.data.unlink()
    forecast = ec.solve(ec.Forecast(ec.load(study.out), horizon=3))
    forecast.save("mine", title=study.result["title"])
    ours, theirs = contents("mine"), contents(study.out)
    assert ours.keys() == theirs.keys() and {name for name in ours if ours[name] != theirs[name]} == {"result.json"}


RESULTS = {
    "simulate": lambda: ec.solve(
        ec.Simulate(sir(uncertain={"beta": {"uniform": [1, 2]}}), horizon=9), "monte_carlo", seed=2
    ),
    "fit forecast": lambda: ec.solve(ec.Forecast(flu_fit(), horizon=2, origins=["1978-02-01"]), "shooting", seed=2),
    "control closed_loop": lambda: ec.solve(
        ec.ClosedLoop(capped(horizon=20, step=5), worlds=2, world={"uncertain": {"beta": {"uniform": [1.7, 1.9]}}})
    ),
}


@pytest.mark.parametrize("sections", RESULTS)
def test_any_result_saves_a_study_that_gives_its_tables_again(sections):
    RESULTS[sections]().save("out")
    assert set(sections.split()) <= index("out").keys()
    assert cli("run", "out/result.json", "--out", "again").exit_code == 0
    tables = {name: own for name, own in contents("out").items() if name.endswith(".csv")}
    assert tables and tables == {path.name: path.read_bytes() for path in Path("again").glob("*.csv")}


def test_a_study_that_cannot_hold_what_was_asked_says_so(fit):
    forecasts = [ec.solve(ec.Forecast(fit, horizon=2), seed=seed) for seed in (0, 1)]
    changed = ec.Simulate(fit, horizon=5).replace(model=fit.model.with_values(gamma=1))
    results = {"seed": forecasts[1], "ensemble": ec.ensemble(forecasts), "changes": ec.solve(changed)}
    results["extend"] = ec.solve(capped(step=10), extend=lambda model: None)
    for cause, result in results.items():
        result.save(cause)
        assert cause in index(cause)["warnings"][0]


def test_saving_replaces_an_earlier_run_and_no_file_of_the_users(fit):
    ec.solve(ec.Simulate(sir(), horizon=5)).save("out")
    Path("out/notes.txt").write_text("mine")
    fit.save("out")
    assert contents("out").keys() == {*index("out")["files"], "notes.txt"}
    from_there = ec.solve(flu_fit(data=ec.read("out/observed.csv", time="date")))
    Path("out/draws.csv").write_text("mine")
    before = contents("out")
    for result, cause in ((fit, "draws.csv.*changed"), (from_there, "observed.csv.*reads it")):
        with pytest.raises(ec.InputError, match=cause) as caught:
            result.save("out")
        assert "--out" not in str(caught.value) and contents("out") == before
    for folder in ("out/notes.txt", "", None):
        with pytest.raises(ec.InputError, match="folder"):
            fit.save(folder)


def rewritten(old, new):
    """fit.json, edited by someone who mends its checksum."""
    text = Path("out/fit.json").read_text()
    assert old in text
    Path("out/fit.json").write_text(text := text.replace(old, new))
    with_keys(sha256={"fit.json": hashlib.sha256(text.encode()).hexdigest()})


def with_keys(**keys):
    Path("out/result.json").write_text(json.dumps(index("out") | keys))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda: shutil.rmtree("out"), "no file .*result.json"),
        (lambda: Path("out/result.json").write_text("{"), "not valid JSON"),
        (lambda: Path("out/fit.json").unlink(), "fit.json is missing"),
        (lambda: Path("out/fit.json").write_text("{}"), "was changed"),
        (lambda: with_keys(format=2), "of format 2.*Upgrade"),
        (lambda: with_keys(fit=[]), "damaged"),
        (lambda: with_keys(groups={}), "each group"),
        (lambda: rewritten("$decisions", "$os.system"), "damaged"),
        (lambda: rewritten("gamma * I", "open('ran', 'w')"), "model.flows"),
        (lambda: ec.solve(ec.Simulate(sir(), horizon=5)).save("out"), "holds no fit"),
        (lambda: ec.solve(flu_fit(subject_to=["S >= 1000"])).save("out"), "no answer to load"),
    ],
)
def test_a_folder_that_cannot_be_loaded_says_why(fit, spoil, message):
    fit.save("out")
    spoil()
    with pytest.raises(ec.InputError, match=message):
        ec.load("out")
    assert not Path("ran").exists()


def test_a_result_of_1_0_loads_with_the_data_that_were_fitted():
    with pytest.raises(ec.InputError, match=r"no file 'flu\.csv'.*study_folder"):
        ec.load(RELEASED)
    fit, stored = ec.load(RELEASED, study_folder=RELEASED), index(RELEASED)["fit"]
    assert fit.parameters == stored["parameters"] and fit.end_state == pytest.approx(stored["end_state"], rel=1e-6)
    assert fit.objective == pytest.approx(stored["objective"]) and ec.solve(ec.Forecast(fit, horizon=3)).ok
    fit.save("out")
    assert_same(ec.load("out"), fit)
    Path("flu.csv").write_text((RELEASED / "flu.csv").read_text().replace("298", "289"))
    with pytest.raises(ec.InputError, match="not what was fitted"):
        ec.load(RELEASED)


def test_a_stored_fit_json_keeps_loading():
    """The folder is a fit of a rate, less its report and tables. It is never written again."""
    fit, stored = ec.load(folder := Path(__file__).with_name("saved_fit")), index(folder)["fit"]
    assert fit.rt == pytest.approx(stored["rt"]) and fit.end_state == pytest.approx(stored["end_state"])
    assert fit.objective == pytest.approx(stored["objective"]) and ec.solve(ec.Forecast(fit, horizon=3)).ok


def test_without_fit_json_the_rates_come_from_their_table():
    original = ec.solve(flu_fit(**RATE))
    original.save("out")
    with_keys(files=[])
    loaded = ec.load("out")
    forecasts = [ec.solve(ec.Forecast(own, horizon=3)).forecast["value"].to_numpy() for own in (loaded, original)]
    assert forecasts[0] == pytest.approx(forecasts[1], rel=1e-4)


def test_a_comparison_saves_its_own_method_and_the_fit_that_it_follows(fit):
    outcomes = {"spent": "integral(u)", "ill": "integral(I)"}
    for name, model in (("plain", sir()), ("fitted", fit)):
        control = capped(model, start=0 if name == "plain" else "1978-01-22", horizon=20, step=10, outcomes=outcomes)
        ec.solve(ec.CostEffectiveness(control, cost="spent", burden="ill"), "shooting").save(name)
        assert index(name)["study"]["control"]["method"] == {"name": "shooting"}
    assert "method" not in index("fitted")["study"]["fit"]
    assert_same(ec.load("fitted"), fit)


@pytest.mark.parametrize("method", [{"starts": 2}, {"name": "collocation", "start": {"name": "gradient_flow"}}])
def test_the_text_of_a_plan_after_a_fit_holds_that_fits_method(method):
    fit = ec.solve(flu_fit(estimate={}, varying={"beta": (0, 5)}, smoothness=1), method)
    assert tomllib.loads(capped(fit).to_toml())["fit"]["method"] == method
