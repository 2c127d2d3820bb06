"""Hubs that differ from FluSight: in what they require, how they count horizons, and the checks that they add."""

import json

import pandas as pd
import pytest
from hub_support import COUNTS, FOR_HUB, WEEKS, tasks, team, truth, weekly

import epicontrol as ec

DAY = pd.Timedelta(days=1)
VALIDATIONS = """
default:
    validate_model_data:
      ends:
        fn: "opt_check_tbl_horizon_timediff"
      people:
        fn: "opt_check_tbl_counts_lt_popn"
        args:
          targets: !expr list(target = 'hosp')
      their_own:
        fn: "cstm_check_something"
"""


def check(rows, hub):
    (found,) = ec.score(rows, hub=hub).checks.values()
    return found


def days(dates):
    return list(pd.DatetimeIndex(dates).strftime("%Y-%m-%d"))


def joined(*hubs):
    return {"rounds": [{"model_tasks": [hub["rounds"][0]["model_tasks"][0] for hub in hubs]}]}


@pytest.fixture
def clone(tmp_path):
    """Writes a hub's folder, in which location 06 has so many people."""

    def write(validations, people=1e6, hub=None):
        files = {"hub-config/tasks.json": json.dumps(hub or tasks()), "hub-config/admin.json": "{}"}
        files |= {"auxiliary-data/locations.csv": f"location,population\n06,{people}\n08,1\n"}
        for name, text in (files | ({"hub-config/validations.yml": validations} if validations else {})).items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text)
        return tmp_path

    return write


@pytest.fixture(scope="module")
def fit():
    return ec.solve(weekly(until=WEEKS[7]))


def forecast(fit, **keys):
    return ec.solve(ec.Forecast(fit, **FOR_HUB | keys))


@pytest.mark.slow
def test_files_that_other_hubs_accepted_are_valid(shared):
    for name, part, valid in [
        ("respicast", "target == 'ILI incidence'", True),
        ("metrocast", "location != 'athens'", True),
        ("metrocast", "location != 'athens' or horizon != 3", False),
    ]:
        (file,) = (hub := shared / "data/other-hubs" / name).glob("*.csv")
        assert check(file, hub).passed and check(pd.read_csv(file).query(part), hub).passed == valid


def test_required_values_hold_for_each_combination_of_the_others():
    hub, both = tasks(horizon={"required": [0, 1], "optional": [2]}), pd.concat([team(), team(location="08")])
    assert check(both.query("location == '06' or horizon < 2"), hub).passed
    found = check(both.query("location == '06' or horizon != 1"), hub)
    assert not found.passed and "horizon '1'" in found.detail and "location 08" in found.detail
    hub = tasks(location={"required": ["06"], "optional": ["08"]})
    assert check(both.query("location == '06' or horizon == 0"), hub).passed
    assert not check(both.query("location == '08' or horizon == 0"), hub).passed


def test_a_task_may_be_absent_unless_all_its_ids_are_required():
    deaths = {"target": {"required": ["deaths"]}}
    assert check(team(), joined(tasks(), tasks(**deaths))).passed
    hub = joined(tasks(), tasks(**deaths, horizon={"required": [0]}, location={"required": ["06"]}))
    found = check(team(), hub | {"derived_task_ids": ["target_end_date"]})
    assert not found.passed and "target 'deaths'" in found.detail


def test_rows_of_one_type_do_not_stand_for_another():
    median = {"output_type_id": {}, "value": {}}
    both = pd.concat([team(), team().assign(output_type="median")])
    assert check(both, tasks(outputs={"median": median})).passed and not check(both, tasks()).passed
    pmf = {"output_type_id": {"required": ["up"]}, "is_required": True, "value": {}}
    assert "requires pmf" in check(both, tasks(outputs={"median": median, "pmf": pmf})).detail


@pytest.mark.slow
def test_end_dates_are_refused_only_where_the_hub_checks_them(clone):
    early = team().assign(target_end_date=team()["target_end_date"] - 7 * DAY)
    described = tasks(about={"description": "The week ending [horizon] weeks after the reference_date."})
    for hub, passed in [(tasks(), True), (described, False), (clone(None, hub=described), True)]:
        found = check(early, hub)
        assert found.passed == passed and "but its target_end_date is" in found.detail
    assert not check(early, clone(VALIDATIONS)).passed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shift", "weekday", "ends", "keys", "horizons"),
    [
        (1, "Wednesday", WEEKS, {}, [2, 3, 4]),
        (0, "Monday", WEEKS[0] + 7 * DAY * pd.RangeIndex(1, 16), {}, [1, 2, 3]),
        (0, "Monday", WEEKS[0] + 7 * DAY * pd.RangeIndex(15), {}, [2, 3, 4]),
        (0, "Monday", WEEKS, {"horizon_offset": 1}, [2, 3, 4]),
    ],
    ids=["as RespiCast", "listed, the next week", "listed, the last week", "told"],
)
def test_horizons_are_counted_as_the_hub_counts_them(shift, weekday, ends, keys, horizons):
    rounds = days(WEEKS + (4 if weekday == "Wednesday" else 2) * DAY)
    ids = {"origin_date": rounds, "target_end_date": days(ends + shift * DAY), "horizon": [1, 2, 3, 4]}
    hub, fit = tasks(reference_date=None, **ids), weekly(data={"date": WEEKS[:8] + shift * DAY, "value": COUNTS[:8]})
    result = forecast(fit, hub=hub, reference_date=weekday, **keys)
    rows = result.forecast.drop_duplicates("horizon")
    assert list(rows["horizon"]) == horizons and days(rows["target_end_date"]) == days(WEEKS[8:11] + shift * DAY)
    assert result.checks[0].passed and check(result, hub).passed


@pytest.mark.slow
def test_a_study_writes_respicasts_layout(shared):
    (file,) = (hub := shared / "data/other-hubs/respicast").glob("*.csv")
    fit = weekly(data={"date": pd.date_range(end="2026-01-04", periods=12, freq="7D"), "value": COUNTS})
    keys = {"targets": {"value": "ILI incidence"}, "location": "BE", "reference_date": "2026-01-14"}
    result, theirs = ec.solve(ec.Forecast(fit, horizon=28, hub=hub, **keys)), pd.read_csv(file).query("horizon > 0")
    pairs = [set(zip(own["horizon"], days(own["target_end_date"]), strict=True)) for own in (result.forecast, theirs)]
    assert pairs[0] == pairs[1] and set(result.forecast) == set(theirs) and check(result, hub).passed


@pytest.mark.slow
def test_horizons_that_could_be_mislabelled_are_refused(fit):
    with pytest.raises(ec.InputError, match="horizon_offset = 0"):
        forecast(fit, hub=tasks(reference_date=days(WEEKS + 2 * DAY)), reference_date="Monday")
    daily = weekly(data={"date": pd.date_range(end=WEEKS[7], periods=12), "value": COUNTS})
    with pytest.raises(ec.InputError, match="count weeks, but the rows are 1 day apart"):
        forecast(daily, hub=tasks(target_end_date=None), horizon=2, reference_date=None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "people"),
    [
        ('"opt_check_tbl_counts_lt_popn"\n        args:', 241),
        ('"cstm_check_tbl_value_max_popn_frac"\n        args:\n          popn_frac: 0.5', 480),
        ('"cstm_check_tbl_value_max"\n        args:\n          max_value: 240', 1),
    ],
    ids=["population", "share", "number"],
)
def test_a_hubs_own_ceilings_are_checked_and_kept_to(fit, clone, rule, people):
    validations = VALIDATIONS.replace('"opt_check_tbl_counts_lt_popn"\n        args:', rule)
    hub = clone(validations, people, tasks({"type": "integer"}))
    free, kept = forecast(fit).forecast, forecast(fit, hub=hub)
    assert free["value"].max() > 241 and not check(free, hub).passed
    assert list(kept.forecast["value"]) == list(free["value"].clip(upper=240))
    assert kept.checks[0].passed and "their_own" in kept.checks[0].detail
    assert ec.Forecast.from_toml(kept.problem.to_toml()) == kept.problem
    assert check(free, clone(validations.replace("'hosp'", "'deaths'"), people)).passed


@pytest.mark.slow
def test_counts_are_whole(fit):
    assert (forecast(fit, quantiles=True).forecast["value"] % 1 == 0).all()
    normal = weekly(observe={"value": "X"}, until=WEEKS[7])
    assert forecast(normal, hub=tasks(about={"target_units": "count"})).forecast["value"].dtype.kind == "i"


def test_damaged_validations_are_refused(clone):
    with pytest.raises(ec.InputError, match=r"validations\.yml.*afresh"):
        check(team(), clone("default: [unclosed"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("saved", "cure"),
    [
        ({"sep": ";"}, "with commas"),
        ({"encoding": "utf-16"}, "UTF-8"),
        ({"date_format": "%d %B %Y"}, "as 2023-10-14"),
        ({"index": True}, "no name"),
        ({"header": ["origin_date", *team().columns[1:]]}, "'origin_date' to reference_date"),
        ({"header": [*team().columns[:-1], "Value"]}, "'Value' to value"),
    ],
)
def test_a_file_that_only_we_could_read_is_scored_but_not_valid(tmp_path, saved, cure):
    team().to_csv(file := tmp_path / "ours.csv", **{"index": False} | saved)
    found = ec.score(file, truth(), hub=tasks())
    assert found.summaries and not found.checks["ours"].passed and cure in found.checks["ours"].detail
