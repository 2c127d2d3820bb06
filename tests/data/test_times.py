from datetime import date, datetime

import pytest

import epicontrol as ec

MARCH = [date(2020, 3, 12), date(2020, 3, 13)]


def times(cells, name="when", **keys):
    return ec.read({name: cells, "y": [k * k for k in range(len(cells))]}, time=name, **keys).times


@pytest.mark.parametrize(
    "form",
    [
        "2020-03-{}",
        "2020/3/{}",
        "2020-03-{}T18:00:00+01:00",
        "2020-03-{} 23:59:59.5",
        "{}/03/2020",
        "{}-3-20",
        "3/{}/20",
        "20/03/{}",
        "03/{}/2020 6:30 PM",
        "{}.03.2020 00:00:00",
        "{}-Mar-20",
        "Thursday, March {}th, 2020",
        "{} mars 2020",
        "{}. März 2020",
        "{} de marzo de 2020",
        "{}MAR2020",
        "202003{}",
    ],
)
def test_ways_to_write_a_day(form):
    assert times([form.format(day) for day in (13, 12)]) == MARCH


def test_the_whole_column_decides_the_order():
    table = {"date": ["01/03/2020", "02/03/2020", "13/03/2020"], "region": ["A", "A", "B"], "y": [1, 2, 3]}
    assert ec.read(table, where={"region": "A"}).times == [date(2020, 3, 1), date(2020, 3, 2)]


def test_a_column_that_does_not_decide_is_refused_until_a_format_does():
    cells = ["01/03/2020 12:00", "02/03/2020 12:00"]
    with pytest.raises(ec.InputError, match='format = "%d/%m/%Y" for 01 March, or format = "%m/%d/%Y" for 03 January'):
        times(cells)
    assert times(cells, format="%m/%d/%Y") == [date(2020, 1, 3), date(2020, 2, 3)]


def test_two_digit_years():
    assert times(["22/01/78", "23/01/44", "24/01/30"]) == [date(1944, 1, 23), date(1978, 1, 22), date(2030, 1, 24)]


def test_spreadsheet_dates():
    assert times(["43902", "43903.75"], "Date") == times([43902, 43903], format="spreadsheet") == MARCH
    assert times([43902, 43903], format="number") == [43902, 43903]
    assert times([1, 2], "date") == [1, 2]


def test_the_time_of_day_stays_only_where_it_tells_rows_apart():
    assert times(["2020-03-01 6:00 PM", "2020-03-01"]) == [date(2020, 3, 1), datetime(2020, 3, 1, 18)]


@pytest.mark.parametrize(
    ("cells", "name", "keys", "last_day"),
    [
        (["2020-W52", "2020-W53"], "when", {}, date(2021, 1, 3)),
        (["2020-W52", "2020-W53"], "when", {"weeks": "mmwr"}, date(2021, 1, 2)),
        ([202052, 202053], "epiweek", {}, date(2021, 1, 2)),
        (["2015-01", "2015-02"], "year_week", {"weeks": "iso"}, date(2015, 1, 11)),
        (["2015-01", "2015-02"], "year_week", {"weeks": "mmwr"}, date(2015, 1, 17)),
        (["2014-52", "2014-53"], "when", {}, date(2015, 1, 3)),  # Only MMWR has a 53rd week in 2014,
        (["2015-52", "2015-53"], "when", {}, date(2016, 1, 3)),  # and only ISO in 2015.
        (["2020-01", "2020-02"], "month", {}, date(2020, 2, 29)),
        (["Jan 2020", "February 2020"], "when", {}, date(2020, 2, 29)),
    ],
)
def test_weeks_and_months_are_dated_by_their_last_day(cells, name, keys, last_day):
    assert times(cells, name, **keys)[-1] == last_day


def test_times_in_several_columns():
    weeks = {"YEAR": [2021, 2020], "WEEK": [1, 53], "y": [2, 1]}
    with pytest.raises(ec.InputError, match='weeks = "mmwr"'):
        ec.read(weeks)
    assert ec.read(weeks, weeks="mmwr") == ec.read(weeks, time=["year", "week"], weeks="mmwr")
    assert ec.read(weeks, weeks="mmwr").times == [date(2021, 1, 2), date(2021, 1, 9)]
    assert ec.read({"day": [12, 13], "month": [3, 3], "year": [2020, 2020], "y": [1, 2]}).times == MARCH


@pytest.mark.parametrize(
    ("cells", "keys", "message"),
    [
        (["2020-02-28", "2020-02-30", "2020-03-01"], {}, "'2020-02-30' in row 2"),
        (["2020-03-01", "2020-03-02", "3/2020"], {}, "'3/2020' in row 3"),
        (["2020-03-01", "", "2020-03-03"], {}, "blank in row 2"),
        (["13/03/2020", "14/03/2020", "03/15/2020"], {}, "'03/15/2020' in row 3"),
        (["2020-12-03", "13/03/2020"], {}, "swaps day and month"),
        (["13 March", "14 March"], {}, "cannot be read as a time"),
        (["2021-W52", "2021-W53"], {"weeks": "iso"}, "'2021-W53' in row 2"),
        ([43902, 43903], {}, 'format = "spreadsheet"'),
        ([202001, 202002], {}, "a year and a week"),
        (["2020-03-01", "2020-03-02"], {"format": "dd/mm/yyyy"}, "format: This must be a pattern"),
        (["2020-03-01", "2020-03-02"], {"format": "%d/%m/%Y"}, "'2020-03-01' in row 1"),
        (["2020-03-01", "2020-03-02"], {"format": "%d/%Q/%Y"}, "'2020-03-01' in row 1"),
    ],
)
def test_bad_times(cells, keys, message):
    with pytest.raises(ec.InputError, match=message):
        times(cells, **keys)


def test_the_time_column_is_inferred_only_where_one_column_can_be_it():
    days, y = ["2020-03-12", "2020-03-13"], [5, 9]
    assert ec.read({"as_of": ["2020-04-01"] * 2, "onset": days, "day": [1, 2], "y": y}).time == "onset"
    assert ec.read({"y": [1, 4, 9, 3], "Zeit": [2, 4, 6, 8]}).time == "Zeit"
    with pytest.raises(ec.InputError, match=r"time: It is not clear.*onset, report"):
        ec.read({"onset": days, "report": days, "y": y})


@pytest.mark.parametrize(
    ("name", "last_day"),
    [("epiweek_iso", 11), ("episode_week", 11), ("isolation_week", 11), ("EpiWeek", 17), ("mmwr_week", 17)],
)
def test_only_a_whole_word_names_the_weeks(name, last_day):
    assert times(["2026-W01", "2026-W02"], name)[-1] == date(2026, 1, last_day)


def numbered(rows, unit="week"):
    years, numbers = zip(*(map(int, row.split("/")) for row in rows.split()), strict=True)
    return ec.read({"year": years, unit: numbers, "y": range(len(years))}, weeks="iso" if unit == "week" else None)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("2016/50 2016/51 2017/52 2017/1 2017/2", "row 3 .* year as 2016"),
        ("2017/2 2017/1 2017/52 2016/51 2016/50", "row 3 .* year as 2016"),
        ("2016/50 2016/51 2017/1 2017/2 2017/52", "row 5 .* year as 2016"),
        ("2017/52 2017/1 2017/2 2017/3", "row 1 .* year as 2016"),
        ("2016/49 2016/50 2016/51 2017/52", "row 4 .* year as 2016"),
        ("2018/51 2018/52 2018/1 2019/2 2019/3", "row 3 .* year as 2019"),
        ("2018/50 2018/51 2018/52 2018/1", "row 4 .* year as 2019"),
        ("2018/51 2018/52 2018/1 2018/2 2018/3", "row 3 .* year as 2019"),
        ("2018/1 2018/51 2018/52 2019/2 2019/3", "row 1 .* year as 2019"),
        ("2018/10 2018/11 2008/12 2018/13 2018/14", "row 3 .* year as 2018"),
        ("2020/52 2021/53 2021/1", "row 2 .* 52 ISO weeks.* year as 2020"),
        ("2025/52 2025/53 2026/1", 'row 2 .* weeks = "mmwr"'),
        ("2018/52 2018/53 2019/1", "row 2 .* week 1 of 2019"),
        ("2020/53 2020/54", "row 2 .* 53 ISO weeks"),
        ("2022/0 2022/1 2022/2", "row 1 .* count from 1.* week 52 of 2021"),
    ],
)
def test_an_impossible_or_misplaced_week_is_explained(rows, message):
    with pytest.raises(ec.InputError, match=message):
        numbered(rows)


def test_a_misplaced_month_is_explained():
    with pytest.raises(ec.InputError, match=r"row 4 .* year as 2021"):
        numbered("2020/10 2020/11 2020/12 2020/1 2020/2", "month")


@pytest.mark.parametrize(
    "rows",
    [
        "2020/52 2020/53 2021/1 2021/2",
        "2019/51 2019/52 2021/1 2021/2",
        "2022/1 2022/2 2022/3 2021/1 2021/2 2021/3",
        "2018/52 2019/1 2019/52 2020/1",
        " ".join(f"{year}/{week}" for year in (2019, 2018) for week in range(1, 53)),
        " ".join(f"{year}/{week}" for week in range(1, 53) for year in (2018, 2019)),
        " ".join(f"2019/{week}" for week in range(52, 0, -1)),
    ],
)
def test_weeks_in_any_honest_order_are_read(rows):
    assert len(numbered(rows).times) == len(rows.split())


def test_of_several_dates_the_time_is_the_one_that_tells_rows_apart():
    starts, ends, y = ["2023-01-02", "2023-01-09", "2023-01-16"], ["2023-01-08", "2023-01-15", "2023-01-22"], [1, 2, 4]
    assert ec.read({"run": ["2023-05-01", "2023-05-01", "2023-06-01"], "when": ends, "y": y}).time == "when"
    assert ec.read({"week_start": starts, "week_end": ends, "y": y}).time == "week_end"


def test_a_column_of_numbered_weeks_holds_for_its_own_week(table):
    path = table("week,doses,ill\n2021-W01,0,100\n2021-W02,70,100\n2021-W03,0,30\n2021-W04,0,30\n")
    model = ec.Model(
        compartments={"X": 100}, parameters={"k": 1, "doses": {"column": "doses"}}, flows={"X ->": "k * doses / 7"}
    )
    fit = ec.solve(ec.Fit(model, path, observe={"ill": "X"}, estimate={"k": (0, 1.2)}))
    assert fit.fitted["ill"].diff().ne(0).tolist()[1:] == [True, False, False]


def test_a_model_may_start_on_the_first_day_of_the_first_period(table):
    path = table("week_start,cases\n2023-10-02,70\n2023-10-09,70\n2023-10-16,70\n")
    model = ec.Model(compartments={"X": 0}, parameters={"k": 1}, flows={"-> X": "k"}, start="2023-10-02")
    fit = ec.solve(ec.Fit(model, path, observe={"cases": "new(X)"}, estimate={"k": (0, 99)}))
    assert fit.fitted["cases"].tolist() == pytest.approx([70, 70, 70]) and fit.parameters["k"] == pytest.approx(10)
