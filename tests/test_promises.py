"""The two promises: public names stay, and what a release wrote or read keeps opening. Never edit released/ to pass."""

import json
import shutil
from pathlib import Path

import pytest
import surface
from support import ROOT, cli

import epicontrol as ec
from epicontrol.study.file import read_keys
from epicontrol.study.folder import to_json

RELEASED = ROOT / "tests/released"
STORED = json.loads((RELEASED / "result.json").read_text("utf-8"))
SECTIONS = ("simulate", "fit", "forecast", "control")
HOW_SOLVED = {"seconds", "iterations", "checks", "warnings", "message", "method", "backend", "solver", "choice"}


def lost():
    today = surface.surface()
    return {owner: names - today[owner] for owner, names in surface.pinned().items() if names - today[owner]}


def test_no_public_name_is_gone():
    assert lost() == {}


def test_a_removal_or_a_rename_would_show_and_an_addition_would_not(monkeypatch):
    def solve(problem, how=None, *, extend=None, verbose=False, seed=None, executor=None, more=0): ...

    monkeypatch.setitem(vars(ec), "solve", solve)
    monkeypatch.setattr(ec, "__all__", [name for name in ec.__all__ if name != "read"] + ["__name__"])
    monkeypatch.delattr(ec.Model, "r0")
    monkeypatch.delitem(ec.Sweep.model_fields, "tolerance")
    found = lost()
    assert set(found) == {"epicontrol", "read()", "solve()", "Model", "Model.r0()", "Sweep()", "[sweep]"}
    assert (found["solve()"], found["[sweep]"]) == ({"2:method"}, {"tolerance"})


@pytest.fixture
def beside_the_data(tmp_path, monkeypatch):
    shutil.copy(RELEASED / "flu.csv", tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(RELEASED.glob("*.toml")), ids=lambda path: path.stem)
def test_a_released_study_loads_from_its_file_and_from_a_result(beside_the_data, path):
    keys = read_keys(path)
    Path("result.json").write_text(to_json({"title": keys.get("title", path.stem), "study": keys}, set()), "utf-8")
    direct, stored = cli("check", path), cli("check", "result.json")
    assert (direct.exit_code, direct.stderr) == (0, "")
    assert stored.stdout.splitlines()[:-1] == direct.stdout.splitlines()[:-1]


def leaves(tree, place=()):
    if isinstance(tree, dict | list) and tree:
        for key, own in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield from leaves(own, (*place, key))
    else:
        yield place, tree


def test_a_result_that_is_run_away_from_its_data_says_where_to_run_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = cli("check", RELEASED / "result.json")
    assert done.exit_code == 2 and "run it from the folder that its study file was in" in done.stderr


@pytest.mark.slow
def test_a_stored_result_of_format_1_runs_again_to_all_that_it_holds(beside_the_data, unpictured):
    done = cli("run", RELEASED / "result.json")
    assert done.exit_code == 0, done.stderr
    again = json.loads(Path("out/released-again/result.json").read_text("utf-8"))
    assert STORED["format"] == 1 and again["study"] == STORED["study"]
    assert set(STORED) <= set(again) and set(STORED["files"]) <= set(again["files"])
    for section in SECTIONS:
        assert set(STORED[section]) <= set(again[section])
        assert all({"name", "passed", "detail"} <= set(check) for check in again[section]["checks"])
        old = {place: value for place, value in leaves(STORED[section]) if place[0] not in HOW_SOLVED}
        old.pop(("uncertainty",), None)  # It was null, or a table.
        new = dict(leaves(again[section]))
        assert {place: type(new.get(place, ...)) for place in old} == {place: type(old[place]) for place in old}
        if section == "control":  # It is now for the posterior, with the stored plan beside it.
            assert new["best_fit", "objective"] == pytest.approx(old["objective",], rel=1e-4)
        elif section != "forecast":  # That and the intervals rest on random draws, which a release may make otherwise.
            numbers = {at: value for at, value in old.items() if isinstance(value, float) and at[0] != "intervals"}
            assert {place: new[place] for place in numbers} == pytest.approx(numbers, rel=0.005, abs=0.001)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps(STORED | {"format": 2}), "of format 2, and epicontrol"),
        (json.dumps(STORED | {"study": None}), "has lost its study"),
        (json.dumps(STORED["study"]), "no format number"),
        ("[]", "no format number"),
        (json.dumps(STORED)[:200], "not valid JSON"),
    ],
    ids=len,
)
def test_what_cannot_be_opened_says_why(table, text, message):
    done = cli("check", table(text, name="result.json"))
    assert done.exit_code == 2 and "result.json: " in done.stderr and message in done.stderr


def test_a_scenario_that_kept_its_studys_fit_does_not_run_alone(study, unpictured):
    study.without("[control]").edit("[fit]", "[scenarios.slow]\nmodel.parameters.gamma = 0.3\n[fit]")
    assert study.run().exit_code == 0
    assert cli("check", study.out / "result.json").exit_code == 0
    done = cli("check", study.out / "scenarios/slow/result.json")
    assert done.exit_code == 2 and "two folders up" in done.stderr


def test_the_citation_is_of_this_version():
    assert f"\nversion: {ec.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
