import pickle
from datetime import date

import numpy as np
import pandas as pd
import pytest
from support import cli, warned

import epicontrol as ec
from epicontrol.problems.origins import counts_from

REVISED = """as_of,date,cases
2024-01-15,2024-01-06,10
2024-01-15,2024-01-13,15
2024-01-22,2024-01-13,20
2024-01-22,2024-01-20,25
2024-01-29,2024-01-20,30
2024-01-29,2024-01-27,
"""
DECAY = ec.Model(compartments={"X": 1000}, parameters={"k": 0.02}, flows={"X ->": "k * X"})
DAY = pd.Timestamp("2023-10-07")


def history(weeks=range(4, 8), first=0, scale=1.0):
    """Each week's version of a decay. It has the rows up to the week before, and the last of them is too low."""
    rows = [(week, row) for week in weeks for row in range(first, week)]
    return pd.DataFrame(
        {
            "as_of": [DAY + pd.Timedelta(weeks=week) for week, _ in rows],
            "date": [DAY + pd.Timedelta(weeks=row) for _, row in rows],
            "y": [scale * 1000 * np.exp(-0.1 * row) * (0.9 if row == week - 1 else 1) for week, row in rows],
        }
    )


def forecast(table, origins=None, model=DECAY, **keys):
    data = ec.read(table, **{"as_of": "as_of", **keys})
    fit = ec.Fit(model, data, observe={"y": "X"}, estimate={"k": (0, 1), "X": (1, 1e5)})
    return ec.Forecast(fit, horizon=14, origins=origins, quantiles=[0.1, 0.5, 0.9])


def weeks_of(problem):
    return [round(time / 7, 6) for time in problem.origin_times()]


def test_a_row_has_its_latest_report_so_far(table):
    data = ec.read(table(REVISED), as_of="as_of")
    assert [own.as_of.day for own in data.versions] == [15, 22, 29] and data.time == "date"
    for version, expected in zip(data.versions, ([10, 15], [10, 20, 25], [10, 20, 30, np.nan]), strict=True):
        np.testing.assert_array_equal(version.numbers("cases"), expected)
    assert data.truth == data.versions[-1] and "version 3" in repr(data)
    known = data.known_at("2024-01-28")
    assert known == ec.read(table("".join(REVISED.splitlines(keepends=True)[:5])), as_of="as_of") != data
    with pytest.raises(ec.InputError, match=r"first version .* 2024-01-15"):
        data.known_at(date(2024, 1, 14))


def test_each_version_is_read_as_its_own_file_would_be():
    rng = np.random.default_rng(0)
    rows = [(v, age, day) for v in (8, 9, 12) for age in ("young", "old") for day in range(v)]
    frame = pd.DataFrame(rows, columns=["issue", "age", "day"]).assign(a=rng.poisson(50, len(rows)), kind="x")
    frame = pd.concat([frame, frame.assign(kind="y", a=0)]).sample(frac=1, random_state=0)
    keys = {"stratum": "age", "where": {"kind": "x"}, "start": 1, "end": 10, "exclude": [3], "smooth": 3}
    keys |= {"columns": {"b": "2 * a"}}
    data = ec.read(frame, as_of="issue", **keys)
    assert [version.as_of for version in data.versions] == [8, 9, 12]
    for version in data.versions:
        alone = ec.read(frame[frame["issue"] == version.as_of].drop(columns="issue"), **keys)
        pd.testing.assert_frame_equal(version.table, alone.table, check_like=True)
    again = ec.read(**data.to_dict())
    assert again == data and hash(again) == hash(data)


def test_of_a_days_reports_the_last_counts(table):
    text = "as_of,date,y\n2024-01-03 17:00,2024-01-02,6\n2024-01-03 09:00,2024-01-02,5\n2024-01-02 09:00,2024-01-01,1\n"
    data = ec.read(table(text), as_of="as_of")
    assert [own.as_of for own in data.versions] == [date(2024, 1, 2), date(2024, 1, 3)]
    assert data.numbers("y").tolist() == [1, 6]


def test_the_hubs_history(shared):
    path = shared / "data/hub/truth_as_of.csv"
    table = pd.read_csv(path, dtype={"location": str}).groupby(["location", "reference_date"])["value"].apply(list)
    groups = ec.read(path, as_of="reference_date", by="location")
    found = {(label, str(v.as_of)): v.numbers("value").tolist() for label in groups for v in groups[label].versions}
    assert found == table.to_dict()


def test_the_hubverses_time_series(table):
    text = '"as_of","target","target_end_date","location","location_name","observation","weekly_rate"\n' + "".join(
        f'2025-01-{as_of},"{target}",2025-01-{day:02},"{code}","{name}",{day + as_of},NA\n'
        for as_of in (15, 22)
        for target in ("wk inc flu hosp", "wk inc flu prop ed visits")
        for code, name in (("06", "California"), ("US", "US"))
        for day in range(4, as_of, 7)
    )
    data = ec.read(table(text), as_of="as_of", by="location", where={"target": "wk inc flu hosp"})["06"]
    assert [own.numbers("observation").tolist() for own in data.versions] == [[19, 26], [26, 33, 40]]
    shown = " ".join(cli("data", table(text), "--by", "location").stdout.split())
    assert "Versions: 2 by as_of, from 2025-01-15" in shown and "('06', 'US'), of which '06'" in shown


@pytest.mark.parametrize(
    ("old", "new", "keys", "message"),
    [
        ("", "", {}, 'not clear which column.*write as_of = "as_of"'),
        ("as_of", "when", {"time": "date"}, 'both for 2024-01-13.*write as_of = "when"'),
        ("", "", {"as_of": "date", "time": "date"}, "as_of: This column is the time"),
        ("", "", {"as_of": "date"}, "wrong way round"),
        ("", "", {"as_of": date(2024, 1, 22)}, r"names the column.*origins = \[2024-01-22\]"),
        ("", "", {"as_of": "cases", "time": "date"}, "as_of: cases .* does not hold such times"),
        ("2024-01-22,2024-01-13", ",2024-01-13", {"as_of": "as_of"}, "as_of is blank in row 4"),
        ("22,2024-01-13", "15,2024-01-13", {"as_of": "as_of"}, "Rows 3 and 4 .* 2024-01-13 as of 2024-01-15"),
    ],
)
def test_refusals(table, old, new, keys, message):
    with pytest.raises(ec.InputError, match=message):
        ec.read(table(REVISED.replace(old, new)), **keys)


@pytest.mark.slow
def test_a_later_version_never_changes_an_earlier_forecast():
    """The later ones revise every row and a parameter's column, and begin earlier, which moves the model's clock."""
    model = DECAY.replace(parameters={"k": 0.02, "push": {"column": "push"}}, flows={"X ->": "k * push * X"})
    early, late = history([4, 5]).assign(push=1), history([6, 7], first=-3, scale=3).assign(push=[*range(1, 20)])
    short, long = (forecast(table, model=model) for table in (early, pd.concat([late, early])))
    fits = [problem.fit_at(problem.origin_times()[1]) for problem in (short, long)]
    assert fits[0] == fits[1] and len(pickle.dumps(fits[0].data)) == len(pickle.dumps(fits[1].data))
    before, after = ec.solve(short).forecast, ec.solve(long).forecast
    pd.testing.assert_frame_equal(before, after[: len(before)], check_exact=True)
    assert len(after) == 2 * len(before)


def test_a_horizon_counts_from_the_last_row_that_was_due():
    problem = forecast(history([4]))
    fit = problem.fit_at(28)
    assert [counts_from(fit, origin) for origin in (21, 25, 28, 29, 42)] == [21, 21, 21, 28, 35]
    table = ec.solve(problem).forecast
    assert set(table["reference_date"]) == {pd.Timestamp("2023-11-04")}
    assert sorted(set(table["target_end_date"])) == [pd.Timestamp("2023-11-04"), pd.Timestamp("2023-11-11")]


@pytest.mark.parametrize(
    ("origins", "keys", "weeks"),
    [
        (None, {}, [4, 5, 6, 7]),
        ({"last": 2}, {}, [6, 7]),
        ({"last": 9, "every": 14}, {}, [5, 7]),
        ({"start": "2023-11-05", "end": "2023-11-20"}, {}, [5, 6]),
        ({"start": "2023-11-04", "every": 14}, {}, [4, 6]),
        (["2023-12-02"], {}, [8]),
        (None, {"end": "2023-11-06"}, [4, 5]),
    ],
)
def test_origins_among_versions(origins, keys, weeks):
    problem = forecast(history(), origins, **keys)
    assert problem.backtest and weeks_of(problem) == weeks
    assert ec.Forecast.from_toml(problem.to_toml()) == problem


def test_the_last_origins_of_a_plain_table():
    assert weeks_of(forecast(history([7]).drop(columns="as_of"), {"last": 2}, as_of=None)) == [4, 5]
    with pytest.raises(ec.InputError, match="long before"):
        forecast(history(), ["2033-11-04"])


@pytest.mark.slow
def test_a_poor_version_loses_only_its_own_origin():
    table = history(range(2, 8)).astype({"y": object})
    table.loc[(table["as_of"] == "2023-11-11") & (table["date"] == "2023-11-04"), "y"] = "few"
    problem = forecast(table, start="2023-10-21")
    result = ec.solve(problem)
    assert [str(when) for when in result.failed_origins] == ["2023-10-28", "2023-11-11"] and len(result.origins) == 3
    assert warned(result, "11 November", "'few'", "2023-11-04 as of 2023-11-11") and warned(
        problem.fit.data, "up to 2023-10-21", "left out"
    )
    assert ec.Forecast.from_toml(problem.to_toml()) == problem


@pytest.mark.slow
def test_a_version_that_lacks_its_newest_row_is_warned_of():
    table = history()
    delay = (table["as_of"] - table["date"]).dt.days
    newest = (table["as_of"] == "2023-11-25") & (delay == 7)
    for lacking in (table[~newest], table.assign(y=table["y"].mask(newest))):
        assert warned(ec.solve(forecast(lacking, {"last": 1})), "known on 25 November 2023 lack", "end on 11 November")
    skipped = forecast(history([4, 5, 7]), ["2023-11-11", "2023-11-18"])
    assert warned(ec.solve(skipped), "known on 18 November 2023 lack", "end on 4 November")
    for usual in (table, table[delay > 7]):
        assert not warned(ec.solve(forecast(usual, {"last": 1})), "newest row")


def test_forecasts_are_scored_on_the_truth_even_past_the_data():
    final = history([12], first=-2, scale=2).drop(columns="as_of").rename(columns={"y": "z", "date": "week"})
    keys = {"end": "2023-11-18", "time": "date", "truth": {"values": final, "columns": {"y": "z"}}}
    problem = forecast(history(), {"last": 1}, **keys)
    scores = ec.solve(problem).scores.query("model == 'epicontrol'")
    assert scores["observed"].tolist() == pytest.approx(2000 * np.exp([-0.7, -0.8]))
    assert problem.fit_at(49).data.final is None and ec.Forecast.from_toml(problem.to_toml()) == problem


def test_the_truth_derives_the_columns_that_it_can():
    days = {"day": [1, 2, 3]}
    data = {**days, "a": [1, 2, 3], "b": [1, 1, 1]}
    for final in ({"a": [5, 5, 5], "b": [1, 2, 3], "y": [0, 0, 0]}, {"y": [6, 7, 8]}):
        assert ec.read(data, columns={"y": "a + B"}, truth=days | final).truth.numbers("y").tolist() == [6, 7, 8]


def test_the_truth_has_the_totals_of_strata():
    def ages(table):
        return pd.concat([table.assign(age="00-19"), table.assign(age="20+")])

    data = ec.read(ages(history()), as_of="as_of", stratum="age", truth=ages(history([12], scale=2)))
    fit = ec.Fit(DECAY.replace(strata=["0-19", "20+"]), data, observe={"sum(y)": "sum(X)"}, estimate={"k": (0, 1)})
    assert fit.data.truth.numbers("sum(y)")[0] == 4000 and fit.data.versions[0].numbers("sum(y)")[0] == 2000
    assert ec.Fit.from_toml(fit.to_toml()) == fit


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.rename(columns={"y": "z"}), "data.truth: There is no column 'y'"),
        (lambda t: t.assign(date=t["date"] + pd.Timedelta(days=1)), "fall between"),
        (lambda t: t[::2], "14 and 7 days apart"),
        (lambda t: t.assign(date=range(len(t))), "Only one of"),
        (lambda t: t[:1], "too few rows"),
        (lambda t: 3, "truth: This must be a file"),
    ],
)
def test_a_truth_that_does_not_match(change, message):
    with pytest.raises(ec.InputError, match=message):
        forecast(history(), truth=change(history([12]).drop(columns="as_of")))
