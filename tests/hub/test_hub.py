"""Forecasts in a hub's layout: their names, the hub's tasks, other teams' files and ensembles."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w
from hub_support import COUNTS, DECAY, FOR_HUB, LEVELS, WEEKS, bracher, tasks, team, truth, weekly
from matplotlib.dates import date2num
from support import cli, warned

import epicontrol as ec

pytestmark = pytest.mark.slow

ORIGINS = list(WEEKS[5:9])


@pytest.fixture(scope="module")
def fit():
    return ec.solve(weekly(until=WEEKS[7]))


def for_hub(fit, **keys):
    return ec.Forecast(fit, **{**FOR_HUB, "hub": tasks(), **keys})


def by_forecast(result):
    return result.forecast.set_index(["reference_date", "horizon", "output_type_id"])["value"]


@pytest.mark.parametrize(
    ("reference", "day", "first"),
    [(None, "10-21", 1), ("sat", "10-28", 0), ("Monday", "10-23", 1), ("2023-11-04", "11-04", -1)],
)
def test_horizons_count_rows_from_the_reference_date(fit, reference, day, first):
    table = ec.solve(for_hub(fit, hub=None, reference_date=reference)).forecast
    assert set(table["reference_date"]) == {pd.Timestamp(f"2023-{day}")} and set(table["output_type"]) == {"quantile"}
    assert list(table["horizon"]) == list(np.repeat(first + np.arange(3), 5))
    assert list(table["target_end_date"]) == list(WEEKS[8:11].repeat(5)) and list(table["output_type_id"]) == 3 * LEVELS


def test_a_weekday_follows_the_day_on_which_a_version_is_known():
    versions = pd.concat(truth()[:n].assign(known=WEEKS[n] - pd.Timedelta(days=3)) for n in (7, 8))
    versions["value"] = versions["value"].mask(versions["known"] - versions["date"] < pd.Timedelta(days=7), 200)
    data = ec.read(versions, time="date", as_of="known", truth={"values": truth()})
    result = ec.solve(for_hub(weekly(data=data)))
    rows = result.forecast.query("horizon == 0")
    assert set(rows["reference_date"]) == set(rows["target_end_date"]) == set(WEEKS[7:9]) and result.checks[0].passed
    drawn = {line.get_label(): dict(line.get_xydata()) for line in result.plot().axes[0].lines}
    days = date2num(WEEKS[6:8])
    assert drawn["As first reported"] == dict.fromkeys(days, 200) and drawn["Data"][days[1]] == COUNTS[7]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"location": 6}, 'location: .*leading zero.*"06"'),
        ({"location": "6"}, "location: .*does not take the location '6'. Did you mean '06'"),
        ({"location": ""}, "location: The hub needs a value"),
        ({"targets": {}}, 'targets = { value = "hosp" }'),
        ({"targets": {"value": "hosps"}}, "targets: .*Did you mean 'hosp'"),
        ({"targets": {"valu": "hosp"}}, "Did you mean 'value'"),
        ({"quantiles": False}, "no median rows.*quantiles = true"),
        ({"quantiles": LEVELS[1:]}, r"requires the level 0.025. Write quantiles = \[0.025, 0.25, 0.5, 0.75, 0.975\]"),
        ({"quantiles": True}, "does not take the level 0.01"),
        ({"horizon": 28}, "horizon: .*It takes 0, 1, 2. This forecast has horizons 0 to 3"),
        ({"hub": tasks(horizon={"required": [0, 1, 2, 3]})}, "also requires the horizon '3'"),
        ({"reference_date": "Friday"}, 'write reference_date = "Saturday"'),
        ({"reference_date": "Caturday"}, "Did you mean 'Saturday'"),
        ({"reference_date": "2022-10-28"}, "between the origin and the horizon"),
        ({"reference_date": "2023-10-28", "origins": ORIGINS}, "Name a weekday"),
        ({"origins": ["2023-10-15", "2023-10-16"]}, "Two origins would share 2023-10-21"),
        ({"hub": tasks(age_group=["all"])}, 'task_ids = { age_group = "all" }'),
        ({"task_ids": {"age": "all"}}, "task_ids.age: The hub has no such column"),
        ({"task_ids": {"location": "06"}}, "key of the forecast"),
        ({"stratum": "location"}, "stratum: No column"),
        ({"hub": {"name": "An admin file"}}, "hub: .*lacks the key 'rounds'"),
        ({"hub": "nowhere.json"}, "hub: There is no file"),
        ({"compare": "baseline.csv"}, "Give each file a name"),
        ({"compare": {"last_value": team()}}, "Choose another"),
        ({"ensemble": ["base"]}, "two members or more"),
    ],
)
def test_what_a_hub_would_refuse_is_refused_before_solving(fit, keys, message):
    with pytest.raises(ec.InputError, match=message):
        for_hub(fit, **keys)


def test_a_hub_gets_its_own_columns_and_whole_numbers(fit):
    days = [f"{day:%F}" for day in WEEKS]
    hub = tasks({"type": "integer"}, reference_date=None, target_end_date=None, origin_date=days, age_group=["all"])
    result = ec.solve(for_hub(fit, hub=hub, task_ids={"age_group": "all"}))
    table, plain = result.forecast, ec.solve(for_hub(fit)).forecast
    assert list(table)[:5] == ["origin_date", "target", "horizon", "location", "age_group"] and result.checks[0].passed
    assert table["value"].dtype.kind == "i" and list(table["value"]) == list(plain["value"].round())
    assert ec.score(table, truth(), hub=hub).summaries["forecast"]["wis"]["forecast"] == result.wis["epicontrol"]


@pytest.mark.parametrize(
    ("hub", "words"),
    [
        (tasks({"maximum": 200}), "above the hub's maximum of 200"),
        (tasks(outputs={"pmf": {"output_type_id": {"required": ["up"]}, "value": {}}}), "requires pmf rows too"),
        (tasks(target={"required": ["hosp", "deaths"]}), "also requires the target 'deaths'"),
    ],
)
def test_the_rest_is_a_check(fit, hub, words):
    result = ec.solve(for_hub(fit, hub=hub))
    assert not result.checks[0].passed and warned(result, "would refuse", words)


def test_strata_can_be_locations():
    model = DECAY.replace(strata=["06", "08"], compartments={"X": [900, 1800]})
    both = pd.concat([truth(), truth().assign(location="08", value=2 * COUNTS)])
    fit = ec.solve(weekly(model, ec.read(both, stratum="location"), until=WEEKS[7]))
    with pytest.raises(ec.InputError, match='stratum = "location"'):
        for_hub(fit)
    with pytest.raises(ec.InputError, match="cannot tell apart"):
        for_hub(fit, stratum="age_group")
    result = ec.solve(for_hub(fit, stratum="location"))
    medians = result.forecast.query("output_type_id == 0.5").groupby("location")["value"].sum()
    assert result.checks[0].passed and medians["08"] == pytest.approx(2 * medians["06"], rel=0.03)
    assert list(result.by_location) == ["06", "08"] and len(result.plot().axes) == 2
    apart = ec.solve(for_hub(fit, hub=None, targets={"value": "hosp", "value[08]": "other"}))
    assert list(apart.by_target) == ["hosp[06]", "other"]


def test_other_teams_are_scored_on_the_forecasts_that_both_made(fit):
    theirs = {"baseline": team(weeks=[8]).query("horizon < 2"), "elsewhere": team(location="08")}
    problem = for_hub(fit, compare=theirs)
    assert ec.Forecast.from_toml(problem.to_toml()) == problem == pickle.loads(pickle.dumps(problem))
    result = ec.solve(problem)
    ours, baseline = bracher(result.forecast), bracher(theirs["baseline"])
    assert result.wis["epicontrol"] == pytest.approx(ours.mean()) and result.scored["baseline"] == 2
    assert result.wis_ratios["baseline"] == pytest.approx(ours[:2].mean() / baseline.mean())
    assert warned(result, '"elsewhere" has none', "Its location is '08', and the forecast's is '06'")


def test_an_ensemble_is_the_mean_of_the_members_that_have_a_forecast():
    early = DECAY.replace(start="2023-08-26", compartments={"X": 1000})
    first = ec.solve(for_hub(weekly(), origins=ORIGINS[:2]))
    second = ec.solve(for_hub(weekly(early), origins=ORIGINS[1:3]))
    mean = ec.ensemble({"first": first, "second": second})
    expected = pd.concat([by_forecast(first), by_forecast(second)], axis=1).mean(axis=1)[by_forecast(first).index]
    assert by_forecast(mean).to_numpy() == pytest.approx(expected.to_numpy())
    assert mean.wis["epicontrol"] == pytest.approx(bracher(mean.forecast).mean())
    assert mean.wis["member: first"] == pytest.approx(first.wis["epicontrol"]) and mean.scored["member: second"] == 3
    assert warned(mean, '"second" has no forecast from 7 October 2023')
    with pytest.raises(ec.InputError, match="differs from the ensemble in its quantiles"):
        ec.ensemble([first, ec.solve(for_hub(weekly(), hub=None, quantiles=False))])


@pytest.fixture
def hub_study(tmp_path):
    """Writes a study beside a hub's files, in a folder that is not the working one."""

    def write(scenarios, **keys):
        (tmp_path / "hub-config").mkdir(exist_ok=True)
        (tmp_path / "hub-config/tasks.json").write_text(json.dumps(tasks()))
        team().to_csv(tmp_path / "baseline.csv", index=False)
        own = {**FOR_HUB, "origins": [day.date() for day in ORIGINS[:2]], "hub": "hub-config/tasks.json", **keys}
        rest = {"forecast": own | {"compare": {"baseline": "baseline.csv"}}, "scenarios": scenarios}
        (path := tmp_path / "study.toml").write_text(weekly().to_toml() + tomli_w.dumps(rest))
        return cli("run", path, "--out", tmp_path / "out")

    return write


def test_a_study_writes_files_that_the_hubs_own_reader_takes(hub_study, tmp_path):
    scenarios = {"quicker": {"model": {"parameters": {"k": 0.03}}}, "unused": {"seed": 1}}
    done, out = hub_study(scenarios, ensemble=["base", "quicker"]), tmp_path / "out"
    assert done.exit_code == 0 and 'Ensemble: The ensemble is the mean of "base" and "quicker"' in done.stdout
    assert (
        (out / "forecast.csv").read_text().splitlines()[1].startswith("2023-10-14,hosp,0,06,2023-10-14,quantile,0.025,")
    )
    base, other, mean = (pd.read_csv(out / f"{n}.csv") for n in ("forecast", "scenarios/quicker/forecast", "ensemble"))
    assert mean["value"].to_numpy() == pytest.approx((base["value"] + other["value"]) / 2)
    index, page = json.loads((out / "result.json").read_text()), (out / "report.html").read_text()
    assert index["ensemble"]["wis"]["epicontrol"] == pytest.approx(bracher(mean).mean())
    assert list(index["forecast"]["by_horizon"]) == ["0", "1", "2"] and index["forecast"]["checks"][0]["passed"]
    assert all(words in page for words in ("WIS against", "Member: quicker", "95% coverage", "rows are valid"))
    assert pd.read_csv(out / "scenarios.csv")["forecast.wis.epicontrol"][1] == pytest.approx(bracher(other).mean())

    hubdata = pytest.importorskip("hubdata")
    (tmp_path / "hub-config/admin.json").write_text('{"file_format": ["csv"]}')
    (folder := tmp_path / "model-output/my-model").mkdir(parents=True)
    Path(folder, "2023-10-14-my-model.csv").write_bytes((out / "forecast.csv").read_bytes())
    read = hubdata.connect_hub(tmp_path).to_table().to_pandas()
    assert set(read["location"]) == {"06"} and read["value"].to_numpy() == pytest.approx(base["value"])
    assert not read.isna().any(axis=None) and str(read["reference_date"][0]) == "2023-10-14"


@pytest.mark.parametrize(
    ("scenarios", "members", "message"),
    [
        ({}, True, "Its members are scenarios"),
        ({"other": {"seed": 1}}, ["base", "others"], "Did you mean 'other'"),
        ({"other": {"forecast": {"location": "08"}}}, True, "differs from the ensemble in its location"),
        ({"other": {"forecast": {"ensemble": True}}}, False, "of the whole study"),
    ],
)
def test_bad_ensembles(hub_study, scenarios, members, message):
    done = hub_study(scenarios, ensemble=members)
    assert done.exit_code == 2 and message in done.stderr


def test_a_fan_shows_the_quantiles_and_the_message_the_interval(fit):
    result = ec.solve(for_hub(fit))
    levels = result.forecast.pivot(index="horizon", columns="output_type_id", values="value")
    bands = {band.get_label(): band.get_paths()[0].vertices[:, 1] for band in result.plot().axes[0].collections}
    assert set(bands["95% interval"]) == {*levels[0.025], *levels[0.975]}
    assert set(bands["50% interval"]) == {*levels[0.25], *levels[0.75]}
    assert f"(95% interval {levels[0.025][2]:.3g} to {levels[0.975][2]:.3g})" in result.message
