"""Choosing rows, deriving columns, the warnings, and how a table reaches a model."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from support import FLU, IN_BED, cli, flu_fit, scipy_sir, sir, warned
from towns import TOWN, estimates, town_cases, town_fit

import epicontrol as ec

LONG = """date,code,region,sex,cases
2020-03-02,05,Veneto,f,3
2020-03-01,05,Veneto,f,1
2020-03-01,05,Veneto,m,2
2020-03-01,03,Lombardia,f,10
2020-03-02,03,Lombardia,f,30
"""
WIDE = """Province,Country,Lat,3/12/20,3/13/20,3/14/20
,Italy,41.9,1,2,3
,France,46.2,4,5,6
Réunion,France,-21.1,7,8,9
"""


@pytest.mark.parametrize(
    "where", [{"region": "Lombardia"}, {"REGION": " lombardia"}, {"code": 3}, {"code": "03", "sex": ["f", "F"]}]
)
def test_long_tables(table, where):
    assert ec.read(table(LONG), where=where).numbers("cases").tolist() == [10, 30]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"where": {"sex": "f"}}, 'both for 2020-03-01, and differ in region.*where = { region = "Veneto" }'),
        ({"where": {"region": "Veneto"}}, "Rows 3 and 4 .* differ in sex: 'f' and 'm'"),
        ({"where": {"region": "Lombardy"}}, "where.region: No row .* Did you mean 'Lombardia'"),
        ({"where": {"regio": "Veneto"}}, "Did you mean 'region'"),
        ({"start": "2021-01-01"}, "run from 2020-03-01 to 2020-03-02.*leave none"),
        ({"start": 3}, "start: The rows have dates"),
        ({"smooth": 4}, "odd number"),
        ({"strata": "sex"}, "strata: This key is unknown.*stratum"),
        ({"sheet": "One"}, "not a workbook"),
    ],
)
def test_bad_choices_of_rows(table, keys, message):
    with pytest.raises(ec.InputError, match=message):
        ec.read(table(LONG), **keys)


def test_a_label_that_changes_its_letter_case_loses_no_rows(table):
    changed = LONG.replace("02,03,Lombardia", "02,03,LOMBARDIA")
    assert ec.read(table(changed), where={"region": "Lombardia"}).numbers("cases").tolist() == [10, 30]


def test_labels_that_differ_only_in_letter_case_are_no_series_to_pick_from(table):
    done = cli("data", table("day,region,cases\n1,North,1\n1,north,2\n2,North,3\n2,north,4\n"))
    assert done.exit_code == 2 and "differ in cases: '1' and '2'. Remove one" in " ".join(done.stderr.split())


def test_two_rows_for_one_date():
    twice = pd.concat([FLU, FLU[3:4]])
    with pytest.raises(ec.InputError, match="with the same values"):
        ec.read(twice)
    revised = pd.concat([FLU, pd.DataFrame({"date": [pd.Timestamp("1978-01-25 18:00")], "in_bed": [77]})])
    with pytest.raises(ec.InputError, match="differ in in_bed: '76' and '77'"):
        ec.read(revised)
    assert len(ec.read(revised, exclude="1978-01-25").times) == 13


def test_wide_tables(table):
    everything = ec.read(table(WIDE))
    assert everything.times == [date(2020, 3, day) for day in (12, 13, 14)]
    assert everything.table.to_dict("list") == {"Italy": [1, 2, 3], "France": [4, 5, 6], "Réunion, France": [7, 8, 9]}
    one = ec.read(table(WIDE), where={"Country": "France", "Province": ""})
    assert one.numbers("France").tolist() == one.numbers("value").tolist() == [4, 5, 6]


def test_start_end_and_exclude_include_their_own_row():
    data = ec.read(FLU, start="1978-01-24", end=date(1978, 1, 27), exclude=["1978-01-25", "1979-01-01"])
    assert data.numbers("in_bed").tolist() == [26, 225, 298]
    assert data.warnings == ("exclude names 1979-01-01, but no row has that time.",)


def test_smoothing_is_centred_on_the_rows_kept():
    data = ec.read(FLU, end="1978-01-30", smooth=7)
    assert data.times == [date(1978, 1, day) for day in (25, 26, 27)]
    assert data.numbers("in_bed") == pytest.approx([IN_BED[k : k + 7].mean() for k in range(3)])


@pytest.mark.parametrize(
    "formula",
    [
        "new cases + 2 * old.cases - Décès (total)",
        "`new cases` + 2 * 'old.cases' - \"Décès (total)\"",
        "New_Cases + 2*old_cases - deces_total",
    ],
)
def test_derived_columns_take_any_name(formula):
    table = {"day": [0, 1], "new cases": [10, 20], "cases": [0, 0], "old.cases": [1, None], "Décès (total)": [3, 4]}
    data = ec.read(table, columns={"all of it": formula, "half": "max(all of it / 2, 0)"})
    np.testing.assert_array_equal(data.numbers("half"), [4.5, np.nan])


@pytest.mark.parametrize(
    ("formula", "message"),
    [("inbed * 2", "Did you mean 'in_bed'"), ("1 / (in_bed - 8)", "1978-01-23"), ("new(in_bed)", "about a model")],
)
def test_bad_derived_columns(formula, message):
    with pytest.raises(ec.InputError, match=f"columns.x: .*{message}"):
        ec.read(FLU, columns={"x": formula})


@pytest.mark.slow
def test_an_untidy_file_gives_the_clean_fit(study):
    rows = [f"{day:%d/%m/%y};{count};?" for day, count in zip(FLU["date"], IN_BED, strict=True)]
    study.data.write_bytes("\r\n".join(["Grippe", "", "Date ;Élèves au lit;note", *rows[::-1]]).encode("cp1252"))
    assert study.without("[control]").edit("in_bed =", '"élèves au lit" =').run().exit_code == 0
    assert study.result["fit"]["parameters"] == pytest.approx(ec.solve(flu_fit()).parameters)
    observed = pd.read_csv(study.out / "observed.csv")
    assert (observed["élèves au lit"].tolist(), observed["date"][0]) == (IN_BED.tolist(), "1978-01-22")


def totals(values):
    return town_fit({"date": pd.date_range("2020-03-01", periods=40), "y": values}, observe={"y": "cumulative(I)"})


def test_a_running_total_that_falls_once_is_reported_and_left_alone():
    values = np.round(20 + np.cumsum(town_cases(np.arange(41))))
    values[5], values[6] = 100, 97
    fit = totals(values)
    assert warned(fit, "y falls from 100 to 97 on 2020-03-07")
    assert fit.observed["y"].tolist() == values.tolist()


def test_a_running_total_that_falls_in_most_rows_looks_like_new():
    assert warned(totals(town_cases(np.arange(36, 77), I0=10_000)), "falls in", "new(...)")


def test_negative_counts_blanks_and_gaps_are_reported():
    table = pd.DataFrame({"day": np.arange(1, 41), "cases": town_cases(np.arange(41))}).drop([10, 11])
    table.loc[[4, 20], "cases"] = -3, np.nan
    fit = town_fit(table)
    assert warned(fit, "cases is negative for 5 (-3)")
    assert warned(fit, "cases is blank for 21", 'gaps = "accumulate"')
    assert warned(fit, "gap between 10 and 13")


def test_an_excluded_row_is_not_thought_to_be_added_to_the_next():
    cases = town_cases(np.arange(41))
    cases[19] = 1e6
    fit = town_fit(ec.read({"day": np.arange(1, 41), "cases": cases}, exclude=[20], gaps="accumulate"))
    assert estimates(fit) == pytest.approx([0.4, 20], rel=1e-4)
    assert not fit.warnings


@pytest.mark.parametrize(
    "keys",
    [
        {"parameters": TOWN | {"x": {"column": "closed"}}, "flows": {"S -> I": "beta * (1 - x) * S * I / N"}},
        {"parameters": TOWN, "controls": {"u": {"history": {"column": "closed"}}}},
    ],
)
def test_a_column_as_a_parameter_or_a_history(keys):
    days = np.arange(1, 61)
    cases = town_cases(np.arange(61), policy=[(0, 0), (22, 0.6), (40, 0.2)])
    table = {
        "date": pd.date_range("2020-03-02", periods=60),
        "cases": cases,
        "closed": 0.6 * (days >= 22) - 0.4 * (days >= 40),
    }
    fit = town_fit(table, sir(**keys).with_values(beta=1))
    assert estimates(fit) == pytest.approx([0.4, 20], rel=1e-4)
    assert ec.Model.from_toml(fit.model.to_toml()) == fit.model


@pytest.mark.slow
def test_a_column_drives_a_simulation_and_its_last_value_holds(study):
    study.data.write_text("day,closed\n0,0\n3,0.5\n4,\n6,0.25\n")
    study.path.write_text(
        '[model]\nuse = "sir"\nparameters = { N = 763, I0 = 2, beta = "1.8 * (1 - x)", gamma = 0.45, '
        'x = { column = "closed" } }\n[data]\npath = "flu.csv"\n[simulate]\nhorizon = 20\n'
    )
    done = study.run()
    expected = scipy_sir(np.arange(21), policy=[(0, 0), (3, 0.5), (6, 0.25)])[1]
    assert pd.read_csv(study.out / "simulation.csv")["I"].to_numpy() == pytest.approx(expected, rel=1e-7)
    assert "closed is blank in 1 of its rows, first for 4" in done.stdout


def test_a_column_that_cannot_serve():
    model = sir(parameters={"x": {"column": "doses"}})
    with pytest.raises(ec.InputError, match=r"model.parameters.x: The column 'doses' needs a table"):
        ec.Simulate(model, horizon=5)
    with pytest.raises(ec.InputError, match=r"model.parameters.x: There is no column 'doses'"):
        flu_fit(model)
    with pytest.raises(ec.InputError, match="doses has no value until 1978-01-24"):
        flu_fit(model, data=FLU.assign(doses=[None, None, *[1] * 12]))


@pytest.mark.slow
def test_too_many_rows_are_refused_unless_narrowed():
    table = {"day": np.arange(100_001), "y": np.ones(100_001)}
    with pytest.raises(ec.InputError, match="100,001 rows are kept, and the limit is 100,000"):
        ec.read(table)
    assert len(ec.read(table, end=9).times) == 10
