"""A study for each group, and the outputs of them all."""

import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w
from hub_support import COUNTS, FOR_HUB, WEEKS, tasks, weekly
from support import FLU, QUICK_FIT, cli, scipy_sir

import epicontrol as ec
from epicontrol.report.summary import Summary
from epicontrol.study import compare
from epicontrol.study.file import read_groups
from epicontrol.study.groups import SolvedGroup, groups_outputs
from epicontrol.study.run import group_lines

MODEL = """
[model]
use = "sir"
parameters = { N = 763, I0 = 2, beta = 1.5, gamma = 0.45 }
[data]
path = "flu.csv"
by = "place"
"""
BETAS = {"06": 1.8, "z/../<b>": 1.4}


@pytest.fixture
def grouped(study):
    def write(text, broken=()):
        counts = {label: scipy_sir(range(14), beta)[1].round() for label, beta in BETAS.items()}
        counts |= dict.fromkeys(broken, -1)
        pd.concat(FLU.assign(place=label, in_bed=own) for label, own in counts.items()).to_csv(study.data, index=False)
        study.path.write_text(MODEL + text)
        return study

    return write


def read(study, name):
    return pd.read_csv(study.out / name, dtype=dict.fromkeys(["group", "location"], str))


@pytest.mark.slow
def test_groups_with_scenarios_are_joined_and_a_bad_one_loses_no_other(grouped, unpictured):
    text = """[forecast]
horizon = 2
quantiles = [0.025, 0.5, 0.975]
origins = [1978-01-29]
ensemble = true
[scenarios.quicker]
model.parameters.gamma = 0.7
"""
    study = grouped(QUICK_FIT + text, broken=["US"])
    done, rows, result = study.run(), read(study, "groups.csv").set_index("group"), study.result
    assert done.exit_code == 3 and set(study.files) == set(result["files"])
    assert rows["status"].to_dict() == {"06": "solved", "z/../<b>": "solved", "US": "failed"}
    assert rows["fit.parameters.beta"].dropna().to_dict() == pytest.approx(BETAS, rel=0.01)
    assert "There is no answer for US" in result["warnings"][0] and "in_bed is -1" in result["groups"]["US"]["message"]
    assert "<b>" not in study.page and "2 of 3 groups have an answer" in study.page
    assert set(re.findall(r'href="(groups/.*?)/report.html', study.page)) == {"groups/06", "groups/z-b"}
    for name in ("forecast.csv", "scores.csv", "ensemble.csv", "ensemble_scores.csv"):
        parts = [read(study, f"{folder}/{name}") for folder in rows["folder"].dropna()]
        pd.testing.assert_frame_equal(read(study, name), pd.concat(parts, ignore_index=True), check_exact=True)
    for key, name in {"forecast": "forecast.csv", "ensemble": "ensemble.csv"}.items():
        given, truth = read(study, name), pd.read_csv(study.data, dtype={"place": str})
        own = given.merge(truth, left_on=["location", "target_end_date"], right_on=["place", "date"])
        error, level = own["in_bed"] - own["value"], own["output_type_id"]
        wis = 2 * np.maximum(level * error, (level - 1) * error).mean()
        assert len(own) == 12 and result[key]["wis"]["epicontrol"] == pytest.approx(wis)
    assert result["scenarios"]["base"]["wis"] == pytest.approx(result["forecast"]["wis"])
    assert result["scenarios"]["quicker"]["wis"]["epicontrol"] > 2 * result["forecast"]["wis"]["epicontrol"]
    assert list(read(study, "scenarios.csv")["folder"])[:2] == ["groups/06", "groups/06/scenarios/quicker"]

    before = study.files
    assert re.search(r"(\d+) of \1 pieces were kept", study.run().stdout) and study.files == before


@pytest.mark.slow
def test_each_group_has_its_own_plan_and_simulation(grouped, unpictured):
    text = """[simulate]
horizon = 20
[control]
start = 0
horizon = 20
step = 10
minimize = "integral(u**2)"
subject_to = ["I <= 150"]
probability = false
[published]
citation = "The truth"
figures."groups.06.fit.parameters.beta" = { value = 1.8, tolerance = 0.02 }
"""
    study = grouped(QUICK_FIT + text)
    assert study.run().exit_code == 0 and all(own["agrees"] for own in study.result["published"].values())
    for _, row in read(study, "groups.csv").iterrows():
        policy, beta = read(study, f"{row['folder']}/policy.csv")[["time", "u"]].to_numpy(), row["fit.parameters.beta"]
        assert scipy_sir(np.linspace(0, 20, 2001), beta, policy=policy)[1].max() == pytest.approx(150, rel=2e-3)
        assert row["simulate.outcomes.final.R"] == pytest.approx(scipy_sir([0, 20], beta)[2, -1], rel=1e-5)
    assert re.search(r"The objective ranges from \S+ \(z/../&lt;b&gt;\) to \S+ \(06\)", study.page)


@pytest.mark.slow
def test_a_new_version_or_a_revised_truth_refits_no_earlier_origin(study, unpictured):
    def write(count, final):
        versions = (FLU[:rows].assign(place="06", seen=FLU["date"][rows]) for rows in range(8, 8 + count))
        pd.concat(versions).to_csv(study.data, index=False)
        FLU.assign(place="06", in_bed=FLU["in_bed"] + final)[: 8 + count].to_csv("truth.csv", index=False)

    keys = 'as_of = "seen"\ntruth = "truth.csv"\n'
    study.path.write_text(f"{MODEL}{keys}{QUICK_FIT}[forecast]\nhorizon = 3\nquantiles = false")
    write(2, 0)
    assert study.run().exit_code == 0
    write(3, 1)
    assert "2 of 5 pieces were kept" in study.run().stdout  # Not the new origin, the fit on all rows or the page.
    scores = read(study, "scores.csv").query("model == 'epicontrol'")
    assert list(scores["observed"]) == [190, 129, 69, 129, 69, 69]


@pytest.mark.slow
@pytest.mark.parametrize(("required", "passed"), [(["06", "08"], True), (["06", "08", "13"], False)])
def test_the_joined_forecast_is_checked_against_the_hub(study, unpictured, required, passed):
    rows = [pd.DataFrame({"date": WEEKS, "place": label, "value": COUNTS}) for label in ("06", "08")]
    pd.concat(rows).to_csv(study.data, index=False)
    Path("tasks.json").write_text(json.dumps(tasks(location={"required": required, "optional": None})))
    keys = tomllib.loads(weekly().to_toml()) | {"data": {"path": "flu.csv", "by": "place"}}
    keys["forecast"] = {key: own for key, own in FOR_HUB.items() if key != "location"} | {"hub": "tasks.json"}
    study.path.write_text(tomli_w.dumps(keys))
    assert study.run().exit_code == 0 and set(read(study, "forecast.csv")["location"]) == {"06", "08"}
    (check,) = study.result["forecast"]["checks"]
    assert check["passed"] == passed and ("All 30 quantile rows" if passed else "13") in check["detail"]
    assert (check["detail"] in study.result["warnings"]) != passed


def test_many_groups_stay_legible(grouped):
    def group(number):
        warnings = [f"in_bed falls from {number + 9} to 3 on 1{number % 9} March.", "The same for all."]
        status, message = ("failed", f"It failed after {number} steps.") if number > 49 else ("solved", "")
        return SolvedGroup(Summary(f"s{number}", "", status=status, message=message, warnings=warnings))

    study, groups = read_groups(grouped(QUICK_FIT).path)["06"], list(map(group, range(53)))
    written, answer = groups_outputs(study, study.keys, groups, [])
    assert json.loads(written.files["result.json"])["warnings"] == [
        "There is no answer for s50. It failed after 50 steps. Likewise for s51 and s52.",
        "In s0: in_bed falls from 9 to 3 on 10 March. Likewise in every other group.",
        "The same for all.",
    ]
    assert answer == "50 of 53 groups have an answer."
    assert len(list(group_lines([own.summary for own in groups], answer, written.warnings))) == 4


def test_a_fault_in_every_groups_scenarios_is_bad_input(grouped):
    study = grouped(QUICK_FIT + "[scenarios.slip]\nmodel.parameters.gama = 1")
    done = study.run()
    assert done.exit_code == 2 and "Did you mean 'gamma'" in done.stderr and not study.out.exists()


@pytest.mark.slow
def test_compare_takes_one_group(grouped, monkeypatch):
    monkeypatch.setattr(compare, "METHODS", {"shooting": ec.Shooting})
    monkeypatch.setattr(compare, "_warm_up", lambda: None)
    path = grouped(QUICK_FIT).path
    done = cli("compare", path)
    assert done.exit_code == 0 and "Of 2 groups, only 06 is compared" in done.stderr and "optimal" in done.stdout
    assert "Did you mean '06'" in cli("compare", path, "--group", "6").stderr
