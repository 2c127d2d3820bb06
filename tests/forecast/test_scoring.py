"""Scores of forecasts that are already in files."""

import json
import re

import pandas as pd
import pytest
from hub_support import COUNTS, WEEKS, bracher, tasks, team, truth
from support import cli, warned

import epicontrol as ec


def wis(forecasts, outcomes=None):
    (found,) = ec.score(forecasts, truth() if outcomes is None else outcomes).summaries.values()
    return next(iter(found["wis"].values()))


@pytest.mark.slow
def test_every_row_of_the_flusight_table_is_reproduced(shared):
    hub = shared / "data/hub"
    final = pd.read_csv(hub / "truth.csv", dtype={"location": str})
    whole, early = (
        ec.score(hub / "ensemble.csv", own, baseline=hub / "baseline.csv").summaries["ensemble"]
        for own in (hub / "truth.csv", final[final["date"] <= "2024-04-27"])
    )
    groups = [whole, *whole["by_horizon"].values(), *whole["by_location"].values(), early]
    published = re.findall(r"^\|[^|]+\| (\d.*) \|$", (hub / "SCORES.md").read_text(), flags=re.M)
    assert len(published) == 12 and published[0].startswith("720 | 77.11 | 111.50")
    for row, own in zip(published, groups, strict=True):
        scores = [f"{own['wis'][model]:.2f}" for model in ("ensemble", "baseline")]
        held = [f"{share:.1%}" for model in ("ensemble", "baseline") for share in own["coverage"][model].values()]
        assert row.split(" | ") == [
            str(own["scored"]["ensemble"]),
            *scores,
            f"{own['wis_ratios']['baseline']:.3f}",
            *held,
        ]
    assert ec.score(hub / "ensemble.csv", hub=hub / "tasks.json").checks["ensemble"].passed


def test_the_score_is_brachers_and_takes_any_levels():
    assert wis(team()) == pytest.approx(bracher(team()).mean())
    upper = team().query("output_type_id == 0.975 and horizon == 0")
    assert wis(upper) == pytest.approx(2 * 0.025 * (upper["value"] - COUNTS[6:10]).mean())


def test_an_outcome_on_an_intervals_end_is_inside():
    rows = team(weeks=[6]).query("horizon == 0").assign(value=[COUNTS[6], 400, 500, 600, 700])
    rows["value"] += [0, *4 * [COUNTS[6]]]
    assert ec.score(rows, truth()).summaries["forecast"]["coverage"]["forecast"] == {"50": 0, "95": 1}


@pytest.mark.slow
def test_a_folder_of_weekly_files_in_any_form(tmp_path):
    (folder := tmp_path / "my-model").mkdir()
    first, second, third = (team(weeks=weeks) for weeks in ([6], [7], [8, 9]))
    pd.concat([first, first.assign(output_type="pmf", output_type_id="up")]).to_csv(folder / "a.csv")
    second.to_parquet(folder / "b.parquet")
    third.assign(location=6).to_csv(folder / "c.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    (folder / "README.md").write_text("Not a forecast.")
    assert wis(folder) == pytest.approx(wis(team()))


@pytest.mark.slow
def test_a_hubs_own_truth_tables_serve():
    series = truth().rename(columns={"date": "target_end_date", "value": "observation"}).assign(target="hosp")
    versions = pd.concat([series.assign(as_of="2024-02-01"), series.assign(as_of="2024-01-01", observation=1)])
    oracle = series.rename(columns={"observation": "oracle_value"}).assign(output_type="quantile")
    oracle = pd.concat([oracle, oracle.assign(output_type="pmf", oracle_value=0)])
    for own in (versions, oracle, {"date": WEEKS, "hosp": COUNTS}):
        assert wis(team(), own) == pytest.approx(wis(team()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("forecasts", "outcomes", "message"),
    [
        (team().drop(columns="value"), truth(), "has no column value"),
        (team().assign(output_type="sample"), truth(), "no row whose output_type is quantile"),
        (team().assign(output_type_id=97.5), truth(), "'97.5' in row 1 .* between 0 and 1"),
        (team().assign(value=None), truth(), "Give every quantile a value"),
        (team().assign(value="many"), truth(), "'many' in row 1 .* Write plain numbers"),
        (pd.concat([team(), team()[:1]]), truth(), "level 0.025 twice for reference_date 2023-10-14"),
        (pd.concat([team().assign(model_id=name) for name in "ab"]), truth(), "several models"),
        (team().drop(columns="target_end_date"), truth(), "name a hub"),
        (team(), truth().assign(location="CA"), "Its location is 'CA', and the forecast's is '06'"),
        (team(), truth()[:3], "Its target_end_date is 2023-09-02 to 2023-09-16"),
        (team(), pd.concat([truth(), truth().assign(value=1)]), "two values for location 06"),
        (pd.concat([team(), team(location="08")]), truth().drop(columns="location"), "no such column"),
        (team(), truth().assign(value=None), "both a date and a value"),
        (team(), None, "Give the truth"),
    ],
)
def test_bad_files(forecasts, outcomes, message):
    with pytest.raises(ec.InputError, match=message):
        ec.score(forecasts, outcomes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (team()[1:], "requires the level 0.025 for reference_date 2023-10-14"),
        (team(spread=-1), "is below that of a lower level"),
        (team(spread=3), "below the hub's minimum of 0"),
        (team(location="6"), "does not take the location '6'"),
        (team().assign(target_end_date=WEEKS[9]), "horizon 0 in the hub's weeks ends on 2023-10-14"),
        (team().drop(columns="location"), "needs a value for location"),
        (pd.concat([team().assign(horizon=9), team(location="")]), "needs a value for location"),
        (team().assign(age_group="all"), "has no column age_group"),
        (team().assign(model_id="ours"), "has no column model_id"),
    ],
)
def test_what_a_hub_would_refuse(rows, words):
    check = ec.score(rows, hub=tasks()).checks["forecast"]
    assert not check.passed and words in check.detail


def test_rows_of_other_types_are_left_unchecked():
    hub = tasks(outputs={"pmf": {"output_type_id": {"required": ["up"]}, "is_required": True, "value": {}}})
    both = pd.concat([team(), team().assign(output_type="pmf", output_type_id="up")])
    without, check = ec.score({"without": team(), "both": both}, hub=hub).checks.values()
    assert not without.passed and check.passed and "pmf rows were not checked" in check.detail


@pytest.mark.slow
def test_warnings_need_more_than_chance():
    narrow = ec.score(team(0.01, range(1, 10)), truth(), baseline=team())
    assert warned(narrow, "95% intervals", "too narrow") and warned(narrow, '"baseline", did better')
    assert not ec.score(team(0.01, [6]), truth()).warnings
    assert warned(ec.score(team(), truth()[:10]), "3 of the 12 forecasts")
    assert warned(ec.score(team(), truth(), baseline=team().query("output_type_id > 0.1")), "lacks some of the levels")


@pytest.mark.slow
def test_a_ratio_is_over_the_levels_that_both_give():
    fewer = team().query("0.1 < output_type_id < 0.9")
    for forecast, baseline in [(team(), fewer), (fewer, team()), (team(), team()[1:])]:
        ratios = ec.score(forecast, truth(), baseline=baseline).summaries["forecast"]["wis_ratios"]
        assert ratios == {"baseline": pytest.approx(1)}


@pytest.mark.slow
def test_flawed_quantiles_are_named_without_a_hub():
    assert warned(ec.score(team(-1), truth()), "quantiles cross in 12 of the 12")
    assert warned(ec.score(team(), truth(), baseline=team(-1)), "quantiles cross", '"baseline"')
    assert warned(ec.score(team()[1:], truth()), "level 0.025 is missing from 1 of the 12", "2023-10-14")
    assert warned(ec.score(team().query("output_type_id < 0.9"), truth()), "level 0.975 is missing from 12")


@pytest.mark.slow
def test_files_of_different_places_are_each_scored():
    both = pd.concat([truth(), truth().assign(location="08")])
    found = ec.score({"a": team(weeks=[6]), "b": team(weeks=[6], location="08")}, both)
    (warning,) = found.warnings
    assert "each is scored on its own" in warning and "'06', and the other's is '08'" in warning
    assert found.summaries["a"]["wis"]["a"] == found.summaries["b"]["wis"]["b"]


def test_a_runs_folder_stands_for_its_forecast(tmp_path):
    (tmp_path / "result.json").write_text("{}")
    truth().to_csv(tmp_path / "observed.csv")
    with pytest.raises(ec.InputError, match="wrote no forecast"):
        wis(tmp_path)
    team().to_csv(tmp_path / "forecast.csv", index=False)
    assert wis(tmp_path) == pytest.approx(bracher(team()).mean())


@pytest.mark.slow
def test_the_command(table):
    files = [table(own.to_csv(index=False), name=f"{n}.csv") for n, own in enumerate([team(), team(2), truth()])]
    done = cli("score", files[0], "--truth", files[2], "--baseline", files[1])
    assert done.exit_code == 0 and f"{bracher(team()).mean() / bracher(team(2)).mean():.3f}" in done.stdout
    refused = cli("score", files[0], "--hub", table(json.dumps(tasks({"type": "integer"})), name="tasks.json"))
    assert refused.exit_code == 3 and "not whole" in refused.stderr
    assert "is not JSON" in cli("score", files[0], "--hub", files[2]).stderr
