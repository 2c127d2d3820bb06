"""Tables as they come: line lists, sums over rows, running totals and times such as "Week 1", beside pandas."""

import numpy as np
import pandas as pd
import pytest
from support import cli, warned

import epicontrol as ec

RANDOM = np.random.default_rng(0)
ONSETS = pd.Timestamp("2024-03-01") + pd.to_timedelta(RANDOM.choice([0, 1, 2, 4, 5, 9], 40), "D")
CASES = pd.DataFrame(
    {"id": range(40), "onset": ONSETS, "age": RANDOM.integers(0, 90, 40), "town": RANDOM.choice([*"ABC"], 40)}
)
DAYS = pd.date_range("2024-03-01", "2024-03-10")
LONG = pd.MultiIndex.from_product([range(4), ["old", "young"], [*"FM"]], names=["day", "age", "sex"]).to_frame(False)
LONG["cases"] = RANDOM.integers(5, 50, len(LONG))


def per_day(cases, days=DAYS):
    return cases["onset"].value_counts().reindex(days, fill_value=0).tolist()


def column(data, name):
    return [None if np.isnan(value) else value for value in data.numbers(name)]


def test_a_line_list_is_counted_for_every_day():
    data = ec.read(CASES, count="cases")
    assert data.times == list(DAYS.date) and list(data.values) == ["cases"] and column(data, "cases") == per_day(CASES)
    assert ec.read(**data.to_dict()) == data
    two = ec.read(CASES, count="n", where={"town": ["A", "c"]}, end="2024-03-12")
    assert column(two, "n") == [*per_day(CASES.query("town != 'B'")), 0, 0]
    groups, strata = ec.read(CASES, count="n", by="town"), ec.read(CASES, count="n", stratum="town")
    for town, own in CASES.groupby("town"):
        assert column(groups[town], "n") == column(strata, f"n[{town}]") == per_day(own)


@pytest.mark.parametrize("pattern", ["%Y-%m-%d %H:%M", "%d.%m.%Y", None])
def test_cases_with_a_time_of_day_or_no_date(table, pattern):
    onsets = CASES["onset"] + pd.to_timedelta(CASES["id"] * 30, "min")
    cases = CASES.assign(onset=(onsets.dt.strftime(pattern) if pattern else onsets).where(CASES["id"] % 10 != 3))
    data = ec.read(table(cases.to_csv(index=False) + "\nSource: a clinic\n") if pattern else cases, count="cases")
    assert column(data, "cases") == per_day(CASES[CASES["id"] % 10 != 3]) and warned(data, "4 of the 40 rows")


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["2024-03-01", "2024-03-03", "2024-03-03", "2024-03-05"], [1, 0, 2, 0, 1]),
        (["2024-03-02", "2024-03-09", "2024-03-09", "2024-03-23"], [1, 2, 0, 1]),
        (["2024-01", "2024-02", "2024-02", "2024-04"], [1, 2, 0, 1]),
    ],
)
def test_a_lone_column_of_days_weeks_or_months(table, cells, expected):
    assert column(ec.read(table("\n".join(["onset", *cells])), count="n"), "n") == expected


def test_a_line_list_as_it_was_known():
    cases = CASES.assign(reported=CASES["onset"] + pd.to_timedelta(CASES["id"] % 3, "D"))
    known = {day: cases[cases["reported"] <= day] for day in sorted(set(cases["reported"]))}
    snapshots = pd.concat(own.assign(reported=day) for day, own in known.items())
    for each in (cases, snapshots):
        versions = ec.read(each, count="cases", as_of="reported").versions
        for version, own in zip(versions, known.values(), strict=True):
            assert column(version, "cases") == per_day(own, DAYS[own["onset"].max() >= DAYS])


def test_rows_are_added_before_columns_are_derived():
    sums = LONG.groupby("day")["cases"].sum()
    totals = LONG.groupby(["day", "sex"], as_index=False)["cases"].sum().assign(age="All ages")
    data = ec.read(pd.concat([LONG, totals]), sum_over=["age", "sex"], columns={"square": "cases^2"})
    assert column(data, "square") == list(sums**2) and warned(data, "All ages", "left out")
    women = list(LONG.query("sex == 'F'").groupby("day")["cases"].sum())
    assert column(ec.read(LONG, sum_over="age", by="sex")["F"], "cases") == women
    assert column(ec.read(LONG, sum_over="age", stratum="sex"), "cases[F]") == women
    assert column(ec.read(LONG, sum_over=["age", "sex"], truth=LONG).truth, "cases") == list(sums)


def test_sums_over_ranges_blanks_and_absent_rows():
    rows = {"day": [1, 1, 2, 2, 3], "age": [*"ababa"], "cases": ["<5", "1-4", 7, "", 9]}
    data = ec.read(rows, sum_over="age")
    assert column(data, "cases") == [4.5, None, 9] and list(data.half_widths("cases")) == [3.5, 0, 0]
    assert warned(data, "lacks a row", "first 3") and not ec.read(rows, sum_over="age", gaps="zero").warnings


def test_a_revised_row_replaces_only_its_own_part_of_a_sum():
    rows = {"day": [1, 1, 1], "issue": [1, 1, 2], "age": [*"aba"], "cases": [3, 4, 5]}
    assert [column(own, "cases") for own in ec.read(rows, sum_over="age", as_of="issue").versions] == [[7], [9]]


def test_a_total_under_another_name_is_pointed_out():
    rows = pd.DataFrame({"North": [100, 200, 300], "South": [150, 250, 350], "Italy": [250, 450, 650]})
    assert warned(ec.read(rows.rename_axis("day").melt(ignore_index=False), sum_over="variable"), "'Italy'", "twice")


def test_the_rows_of_a_wide_table_are_added(table):
    path = table("province,country,2020-03-01,2020-03-02\nHubei,China,5,9\nHunan,China,1,2\n,Italy,3,4\n")
    groups = ec.read(path, sum_over="province", by="country")
    assert {label: column(own, "value") for label, own in groups.items()} == {"China": [6, 11], "Italy": [3, 4]}


TOTALS = {"day": [1, 2, 3, 4, 6, 7, 8, 9, 10], "total": [2, 5, 9, 8, 20, 26, "", 40, 41]}


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, [None, 3, 4, -1, None, 6, None, None, 1]),
        ({"gaps": "accumulate"}, [None, 3, 4, -1, 12, 6, None, 14, 1]),
        ({"gaps": "zero"}, [None, 3, 4, -1, 0, 12, 6, None, None, 1]),
        ({"exclude": [2], "end": 4}, [None, None, -1]),
    ],
)
def test_differences_of_a_running_total(keys, expected):
    assert column(ec.read(TOTALS, columns={"new": "diff(total)"}, **keys), "new") == expected


def test_differences_in_formulas_groups_and_versions():
    rows = {"day": [1, 2, 3, 4], "total deaths": ["<5", "<5", 9, 8]}
    data = ec.read(rows, columns={"new": "max(diff(total deaths), 0)"})
    assert column(data, "new") == [None, 2, 7, 0] and list(data.half_widths("new")) == [0, 2, 2, 0]
    rows = {"day": [1, 2, 1, 2], "key": [2, 2, 3, 3], "total": [1, 4, 2, 9]}
    for parts in (
        ec.read(rows, by="key", columns={"new": "diff(total)"}).values(),
        ec.read(rows, as_of="key", columns={"new": "diff(total)"}).versions,
    ):
        assert [column(own, "new") for own in parts] == [[None, 3], [None, 7]]


@pytest.mark.parametrize(
    ("pattern", "unit"), [("Week {}", "week"), ("W{:02}", "week"), ("day_{}", "day"), ("Monat {}", "month")]
)
def test_times_that_name_their_unit(table, pattern, unit):
    data = ec.read(table("period,cases\n" + "".join(f"{pattern.format(n)},{3 * n}\n" for n in (9, 10, 11, 8))))
    assert data.times == [8, 9, 10, 11] and column(data, "cases") == [24, 27, 30, 33]
    assert data.time_unit == unit and ec.read(**data.to_dict()) == data
    fit = ec.Fit(ec.Model(compartments={"X": 1}, parameters={"k": 1}, flows={"X ->": "k * X"}), data, **DECAY)
    assert fit.model.time_unit == unit


DECAY = {"observe": {"cases": "X"}, "estimate": {"k": (0, 2)}}


@pytest.mark.parametrize(
    ("rows", "keys", "message"),
    [
        (CASES, {}, 'count = "cases"'),
        (CASES.assign(born=pd.date_range("1950-01-01", periods=40)), {"count": "n"}, "which column .* is the time"),
        (LONG, {}, r'sum_over = \["(age", "sex|sex", "age)"\].* by = '),
        (LONG, {"sum_over": "age"}, "differ in sex"),
        (LONG, {"sum_over": "agee"}, "no column 'agee'"),
        (LONG, {"sum_over": "age", "by": "age"}, "age keeps rows apart"),
        (LONG, {"count": "cases"}, "already has a column 'cases'.* sum_over"),
        (TOTALS, {"columns": {"n": "diff(total)"}, "exclude": [3], "gaps": "accumulate"}, "Leave that total blank"),
        ({"t": ["Week 1", "Day 9"], "cases": [1, 2]}, {}, "one unit"),
        ({"t": ["W51", "W52", "W01", "W02"], "cases": [1, 2, 3, 4]}, {}, "starts again after 52"),
    ],
)
def test_errors_name_the_cure(rows, keys, message):
    with pytest.raises(ec.InputError, match=message):
        ec.read(rows, **keys)


def test_the_data_command_names_each_key(table):
    assert 'count = "cases"' in cli("data", table(CASES.to_csv(index=False))).output
    assert "sum_over = " in cli("data", path := table(LONG.to_csv(index=False))).output
    assert "added up over age and sex" in cli("data", path, "--sum-over", "age", "--sum-over", "sex").output
    shown = cli("data", table("day,total_deaths\n1,<5\n2,6\n3,9\n4,15\n5,30\n")).output
    assert 'columns = { new_deaths = "diff(total_deaths)" }' in shown and "1 censored" in shown
