"""Scenarios' folders, their table and page, and the workers that solve them."""

import base64
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scenario_support import add
from support import cli, scipy_sir

from epicontrol import InputError, simulating
from epicontrol.study import folder
from epicontrol.study.scenarios import folder_names, overlay


def pictures(study):
    found = re.findall(r'base64,([^"]*)" alt="([^"]*)"', study.page)
    return {words: base64.b64decode(picture).decode() for picture, words in found}


def table(study):
    return pd.read_csv(study.out / "scenarios.csv", index_col="scenario")


@pytest.mark.slow
def test_a_scan_with_an_infeasible_point_is_the_same_on_one_worker_or_two(study):
    study.without("[fit]").edit("gamma = 0.5 }", "gamma = 0.5, cap = 100 }").edit("I <= 100", "I <= cap")
    add(study.edit("step = 1", "step = 10"), '[scan]\n"model.parameters.cap" = [1, 130, 150]\ncontrol.horizon = [40]')
    done, alone = study.run(), study.files
    assert done.exit_code == 3 and 'Scenario "cap = 1, horizon = 40" (infeasible)' in done.stderr
    assert study.run("--workers", 2, "--fresh").exit_code == 3 and study.files == alone
    assert set(alone) == set(study.result["files"])
    rows = table(study)
    assert list(rows["status"]) == ["optimal", "infeasible", "optimal", "optimal"]
    assert rows["objective"].isna().tolist() == [False, True, False, False]
    own = rows.iloc[-1]
    policy = pd.read_csv(study.out / own["folder"] / "policy.csv")[["time", "u"]].to_numpy()
    left = [scipy_sir([0, 40], 1.5, 0.5, 3, policy=plan)[0, -1] for plan in (policy, [(0, 0)])]
    assert own["model.parameters.cap"] == 150
    assert own["control.averted.infections.S"] == pytest.approx(left[0] - left[1], rel=1e-5)
    assert "Infeasible" in pictures(study)["The trade-off"]


@pytest.mark.slow
def test_names_stay_text_and_a_fault_in_one_scenario_loses_no_other(study, monkeypatch):
    def simulate(problem, *args, real=simulating.simulate):
        return 1 / 0 if problem.model.parameters["beta"] == 2 else real(problem, *args)

    monkeypatch.setattr("epicontrol.study.solve.simulate", simulate)
    study.without("[fit]").without("[control]")
    names = {"../../<script>": "beta = 1", "=1+1": "N = 763.0000001", "broken": "beta = 2"}
    add(
        study,
        "[simulate]\nhorizon = 30\n" + "".join(f'[scenarios."{n}"]\nmodel.parameters.{k}\n' for n, k in names.items()),
    )
    assert study.run().exit_code == 3
    rows = table(study)
    assert list(rows.index) == ["base", "../../<script>", "'=1+1", "broken"]
    assert list(rows["status"]) == ["solved", "solved", "solved", "failed"] and "fault" in rows["message"]["broken"]
    assert {path.name for path in Path().iterdir()} == {"study.toml", "flu.csv", "results"}
    assert {path.name for path in (study.out / "scenarios").iterdir()} == {"script", "1-1", "broken"}
    assert not any("<script" in text for name, text in study.files.items() if name.endswith(".html"))
    ends = [scipy_sir([0, 30], beta, 0.5, 3)[2, -1] for beta in (1.5, 1)]
    assert rows["simulate.averted.final.R"].iloc[1] == pytest.approx(ends[0] - ends[1], rel=1e-6)
    assert "Averted against the base" in pictures(study)


@pytest.mark.slow
def test_forecasts_stand_beside_the_baselines(study):
    study.without("[control]").edit("[fit]", "[forecast]\nhorizon = 4\n[fit]\nuntil = 1978-01-31")
    add(study, "[scenarios.quicker]\nmodel.parameters.gamma = 0.7\n[scenarios.futile]\nmodel.parameters.I0 = 9")
    done = study.run()
    assert done.exit_code == 0 and 'No figure changes in "futile"' in done.stdout
    errors = table(study).filter(like="forecast.mean_percentage_errors.")
    scores = pd.read_csv(study.out / "scenarios/quicker/scores.csv").groupby("model")["percentage_error"].mean()
    assert {key.rpartition(".")[2]: own for key, own in errors.loc["quicker"].items()} == pytest.approx(dict(scores))
    assert all(word in pictures(study)["The forecasts&#39; errors"] for word in ("quicker", "Last value", "The model"))


def test_a_folder_is_one_plain_name_of_its_own():
    expected = {
        "No vaccine": "no-vaccine",
        "no/vaccine": "no-vaccine-2",
        "no vaccine 2": "no-vaccine-2-2",
        "..": "scenario",
        "/": "scenario-2",
        "C:\\a\\..\\b": "c-a-b",
        "NUL": "scenario-nul",
        "com1.5": "scenario-com1.5",
        "β = 0.5": "β-0.5",
        "\u00e9": "\u00e9",
        "E\u0301": "\u00e9-2",
        "x" * 999: "x" * 48,
        "x" * 998: "x" * 48 + "-2",
    }
    assert list(folder_names(expected)) == list(expected.values())


def write(out, *names, listed=()):
    files = folder.with_index(dict.fromkeys([*names, *listed], "ours"), {}, set())
    folder.write(out, {name: text for name, text in files.items() if name not in listed}, read=())
    return {path.relative_to(out).as_posix() for path in out.rglob("*")} - {"result.json"}


def test_stale_scenarios_go_and_other_peoples_files_stay(tmp_path):
    out, mine = tmp_path / "out", tmp_path / "mine"
    mine.write_text("ours")
    write(out, "scenarios/a/x.csv", "scenarios/b/x.csv", listed=["../mine", str(mine), "scenarios/../../mine"])
    (notes := out / "scenarios/b/notes.csv").write_text("mine")
    with pytest.raises(InputError, match="would be replaced"):
        write(out, "scenarios/b/notes.csv")
    shutil.rmtree(out / "new")
    assert write(out) == {"scenarios", "scenarios/b", "scenarios/b/notes.csv"}
    assert mine.exists() and notes.read_text() == "mine"


def test_a_link_never_leads_out_of_the_folder(tmp_path):
    out, elsewhere = tmp_path / "out", tmp_path / "elsewhere"
    write(out, "scenarios/a/x.csv")
    (out / "scenarios/a").rename(elsewhere)
    (out / "scenarios/a").symlink_to(elsewhere)
    with pytest.raises(InputError, match="is a link"):
        write(out, "scenarios/a/x.csv")
    write(out)
    assert (elsewhere / "x.csv").exists()


def test_a_failed_move_leaves_the_earlier_scenarios_whole(tmp_path, monkeypatch):
    before, real = write(tmp_path, "scenarios/a/x.csv"), Path.replace
    monkeypatch.setattr(Path, "replace", lambda path, to: os.mkdir(tmp_path) if to.name == "y.csv" else real(path, to))
    with pytest.raises(OSError):
        write(tmp_path, "scenarios/b/x.csv", "scenarios/c/y.csv")
    assert {path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*")} == {*before, "result.json"}


FIXED = """
[model]
use = "sir"
[control]
horizon = 60
minimize = "integral(u**2)"
subject_to = ["I <= 100000"]
policy.u = { fixed = 0.5 }
"""


@pytest.mark.slow
def test_a_fixed_policy_that_breaks_a_limit_keeps_its_figures(study):
    study.path.write_text(FIXED + "[scenarios.none]\ncontrol.policy.u.fixed = 0")
    assert study.run().exit_code == 3
    row = pd.read_csv(study.out / "scenarios.csv").iloc[1]
    peak = scipy_sir(np.linspace(0, 60, 6001), 0.5, 0.2, 10, 1e6)[1].max()
    assert (row["status"], row["objective"]) == ("infeasible", 0)
    assert row["control.outcomes.limits.I <= 100000.value"] == pytest.approx(peak, rel=1e-5)


@pytest.mark.slow
def test_a_warning_that_only_a_scenario_has_reaches_the_study(study):
    study.path.write_text(FIXED + "[scenarios.odd]\nmodel.parameters.I0 = 0")
    study.run()
    assert any(text.startswith('In "odd": Nobody is infected') for text in study.result["warnings"])


@pytest.mark.parametrize(
    ("new", "shape"),
    [
        ({"levels": [0, 1]}, {"window": 28, "levels": [0, 1]}),
        ({"levels": [0, 1], "window": False}, {"levels": [0, 1]}),
        ({"max_change": 0.1}, {"max_change": 0.1}),
    ],
)
def test_a_scenario_can_replace_a_shape(new, shape):
    assert overlay({"window": 28}, new, ("control", "policy", "u")) == shape


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[scan]\nbeta = [1, 2]", "model.parameters.beta"),
        ("[scan]\nmodel.parameters.beta = { from = 1, to = 2, count = 3 }", "takes no range"),
        ("[[scenarios]]\nname = 1", "under its name"),
        ("[scenarios.a]\ncontrol.policy.u = 0.3", "fixed = 0.3"),
    ],
)
def test_usual_slips_get_their_cure(study, text, words):
    study.path.write_text(FIXED + text)
    assert words in " ".join(study.run().stderr.split())


@pytest.mark.slow
def test_compare_gives_one_row_where_no_program_is_solved(study):
    study.path.write_text(FIXED)
    printed = cli("compare", study.path).stdout
    assert "simulation" in printed
    assert "collocation" not in printed
