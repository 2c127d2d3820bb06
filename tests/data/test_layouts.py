"""Layouts that invite a silent misread."""

from datetime import date

import pandas as pd
import pytest

import epicontrol as ec


def read(table, rows, **keys):
    return ec.read(table(rows.replace(" / ", "\n")), **keys)


@pytest.mark.parametrize(
    ("rows", "columns"),
    [
        ("Date,Cases, / ,Male,Female / 2020-03-01,10,12", {"Cases Male": 10, "Cases Female": 12}),
        ("Date,Cases,Cases / ,Male,Female / 2020-03-01,10,12", {"Cases Male": 10, "Cases Female": 12}),
        ("Date,Cases,, / ,A,B,C / 2020-03-01,1,2,3", {"A": 1, "B": 2, "C": 3}),
        (
            ",Cases,,Deaths, / Date,New,All,New,All / 2020-03-01,1,2,3,4",
            {"Cases New": 1, "Cases All": 2, "Deaths New": 3, "Deaths All": 4},
        ),
        ("Date,cases, / 2020-03-01,1,2", {"cases": 1, "column 3": 2}),
        ('"Date" "cases" / "1" 2020-03-01 5', {"cases": 5}),
    ],
)
def test_names_in_two_rows_or_none(table, rows, columns):
    assert read(table, rows, time="Date").table.iloc[0].to_dict() == columns


def test_years_as_columns(table):
    assert read(table, "week,2019,2020 / 1,5,6 / 2,7,8").table.to_dict("list") == {"2019": [5, 7], "2020": [6, 8]}
    assert read(table, "country,2018,2019 / A,5,6 / B,7,8").table["B"].to_dict() == {2018: 7, 2019: 8}
    assert read(table, "k,a,b / 1,2018,2019 / 2,5,6 / 3,7,8 / 4,1,1").times == [1, 2, 3, 4]


@pytest.mark.parametrize("levels", [["region", "date"], ["date", "region"]])
def test_merged_cells_hold_for_their_block(tmp_path, levels):
    days = ["2020-03-01", "2020-03-02", "2020-03-03"]
    frame = pd.DataFrame({"region": [*"AAABBB"], "date": days * 2, "cases": range(1, 7)})
    frame.groupby(levels).sum().to_excel(tmp_path / "a.xlsx")
    data = ec.read(tmp_path / "a.xlsx", where={"region": "B"})
    assert data.numbers("cases").tolist() == [4, 5, 6]
    assert "written once" in data.warnings[0]


def test_a_blank_label_that_means_the_whole_country_stays_blank(table):
    rows = "date,part,y / 2020-03-01,A,1 / 2020-03-01,,10 / 2020-03-02,A,2 / 2020-03-02,,20"
    assert read(table, rows, where={"part": "A"}).numbers("y").tolist() == [1, 2]
    assert read(table, rows, where={"part": ""}).numbers("y").tolist() == [10, 20]


@pytest.mark.parametrize(
    ("rows", "keys", "last"),
    [
        ("year,week,y / 2019,51,1 / ,52,2 / 2020,1,3 / ,2,4", {"weeks": "iso"}, date(2020, 1, 12)),
        ("Season,Year,Week,y / 2019-20,2019,51,1 / 2019-20,2020,1,2", {"weeks": "mmwr"}, date(2020, 1, 4)),
        ("Year,Month,y / 2020,January,1 / 2020,February,2", {}, date(2020, 2, 29)),
        ("KW,y / 09/2020,1 / 10/2020,2", {}, date(2020, 3, 8)),
        ("week,y / 2020.09,1 / 2020.10,2", {"weeks": "iso"}, date(2020, 3, 8)),
        ("month,y / Jan-20,1 / Feb-20,2", {"format": "%b-%y"}, date(2020, 2, 29)),
        ("month,y / 2020m1,1 / 2020m2,2", {}, date(2020, 2, 29)),
        ("date,y / 31032020,1 / 01042020,2", {"format": "%d%m%Y"}, date(2020, 4, 1)),
    ],
)
def test_more_ways_to_write_a_time(table, rows, keys, last):
    assert read(table, rows, **keys).times[-1] == last


def test_age_bands_in_a_derived_column(table):
    rows = "date,0-4,5-14,65+,total,2020 / 2020-03-01,100,200,50,1000,7"
    assert read(table, rows, columns={"y": "total - 0-4 - 5-14 - 65+ + `2020`"}).numbers("y") == 657
    with pytest.raises(ec.InputError, match="the number or the column"):
        read(table, rows, columns={"y": "total - 2020"})


def test_text_between_rows_is_reported(table):
    assert "Spain" in read(table, "date,y / 2020-03-01,1 / Spain / 2020-03-02,2").warnings[0]


@pytest.mark.parametrize(
    ("rows", "keys", "message"),
    [
        ("date,y,z / 2020-03-01,1,2 / date,z,y / 2020-03-02,3,4", {}, "Row 3 .* begins another table"),
        ("week,y / 51,1 / 52,2 / 1,3 / 2,4", {}, "starts again after 52"),
        ("week,y / 2,1 / 1,2 / 52,3 / 51,4", {}, "starts again after 52"),
        ("Datum;y / 30.03;1 / 31.03;2 / 1.04;3", {}, "could be a date"),
        ("date,y / 30032020,1 / 1042020,2", {}, "could be a date"),
        ("Monat;y / 12.2020;1 / 1.2021;2", {"time": "Monat"}, "could be a date"),
        ("date,y / 18322,1 / 18323,2", {}, "R and Stata"),
        ("year,y / 2008/09,1 / 2009/10,2", {}, "seasons"),
        ("date,y / Mar-29,10 / Mar-30,20 / Mar-31,30 / Apr-01,40", {}, "cannot be read as a time"),
        ("date,y / 31-Dec,1 / 1-Jan,2", {"format": "%d-%b"}, "with a year"),
        ("date,y / 10/2020,1", {"format": "%W/%Y"}, "weeks ="),
        ("date,y / 10/10/2020,1", {"format": "%d/%d/%Y"}, "cannot be read as a time"),
        ("region,2020-03-01,2020-03-02,2020-03-03* / y,1,2,3", {}, "is among the dates"),
        ("date y z / 2020-03-01 5 1 / 2020-03-02   1 / 2020-03-03 7 1", {}, "Write NA"),
        ('date,y,z / 2020-03-01,1,"about / 2020-03-02,2, / 2020-03-03,3,"ok" / 2020-03-04,4,', {}, "never closed"),
        ("Datum\ty / 13.03.2020\t3.675 / 14.03.2020\t4.585", {}, "could mean"),
    ],
)
def test_what_would_be_misread_is_refused(table, rows, keys, message):
    with pytest.raises(ec.InputError, match=message):
        read(table, rows, **keys).numbers("y")


MARCH = "date,y / 2020-03-01,1 / 2020-03-02,2 / 2020-03-03,4 / 2020-03-04,8"


@pytest.mark.parametrize(
    "footer",
    [
        " / Last updated: / 2020-03-05,1430",
        "Compiled by the ministry / 2020-06-01,1430",
        "Data as of / 4/3/2020,",
        " / 2021-01-01,",
        "Extracted, / 2020-03-04,9 / Contact: the ministry",
    ],
)
def test_a_date_in_a_footer_is_no_row(table, footer):
    data = read(table, f"{MARCH} / {footer}")
    assert data.table["y"].tolist() == [1, 2, 4, 8] and "left out" in data.warnings[0]


def test_rows_that_carry_on_below_a_note_are_kept(table):
    assert read(table, f"{MARCH} / Provisional: / 2020-03-05,16").table["y"].tolist() == [1, 2, 4, 8, 16]


@pytest.mark.parametrize(
    "rows",
    [
        "# Made up, by a script, in 2020 / day,y / 1,5 / 2,7 / 3,8",
        "# a town / # of 5000 people, 3 days / day y / 1 5 / # 9 9 / 2 7 / 3 8 / # the end",
        "Counts from a small town / day y / 1 5 / 2 7 / 3 8",
        "Counts, by day, in town / day,y / 1,5 / 2,7 / 3,8",
        "# saved by NumPy / # day y / 1 5 / 2 7 / 3 8",
        "# day,y / 1,5 / 2,7 / 3,8",
        "#,day,y / 1,1,5 / 2,2,7 / 3,3,8",
        "id,day,y / #1,1,5 / #2,2,7 / #3,3,8",
        "day,y / #date,#affected / 1,5 / 2,7 / 3,8",
    ],
)
def test_comments_and_titles_are_not_names(table, rows):
    data = read(table, rows)
    assert data.table["y"].to_dict() == {1: 5, 2: 7, 3: 8} and not data.warnings


@pytest.mark.parametrize("cell", ["2020-03-02 (revised)", "#REF!"])
def test_a_spoilt_time_loses_no_row(table, cell):
    with pytest.raises(ec.InputError, match="in row 3"):
        read(table, MARCH.replace("2020-03-02", cell))
