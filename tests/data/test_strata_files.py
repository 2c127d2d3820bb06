"""Vectors and matrices by stratum, from files and frames."""

from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import by_stratum

import epicontrol as ec
from epicontrol.data.strata import match

AGES = ["0-4", "5-9", "10+"]
MATRIX = ((1.5, 2.0, 3.0), (4.0, 5.5, 6.0), (7.0, 8.0, 0.25))
VECTOR = (1200.0, 3400.0, 560.0)
CLEAN = "age,0-4,5-9,10+\n0-4,1.5,2,3\n5-9,4,5.5,6\n10+,7,8,0.25\n"
PEOPLE = "age,population\n0-4,1200\n5-9,3400\n10+,560\n"
FRAME = pd.DataFrame(MATRIX, index=AGES, columns=AGES)
LONG = FRAME.stack().iloc[::-1].to_csv()


@pytest.fixture
def read(tmp_path):
    def read(content, strata=AGES, **keys):
        (path := tmp_path / "c.csv").write_text(content, encoding="utf-8")
        return by_stratum({"path": path, **keys}, strata)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        LONG,
        LONG + "Total,,30\n",
        pd.concat([FRAME, FRAME.sum().to_frame("Total").T]).assign(Total=lambda own: own.sum(axis=1)).to_csv(),
        FRAME.T.stack().rename_axis(["contact.age.group", "age.group"]).to_csv(),
        FRAME.iloc[[2, 0, 1], [1, 2, 0]].to_csv(),
        FRAME.iloc[[2, 0, 1], [2, 0, 1]].to_csv(index=False),
        FRAME.iloc[[2, 0, 1], [2, 0, 1]].to_csv(header=False),
        FRAME.iloc[[2, 0, 1], [2, 0, 1]].reset_index(drop=True).to_csv(),
        FRAME.reset_index().to_csv(),
        FRAME.to_csv(index=False, header=False),
        FRAME.to_csv(index=False, header=False, sep=" "),
        FRAME.to_csv(sep=";", decimal=","),
        FRAME.to_csv(sep=" ", index_label=False),
        pd.DataFrame(MATRIX).to_csv(),
        pd.DataFrame(MATRIX).to_csv(index=False),
        pd.DataFrame(MATRIX, index=[1, 2, 3], columns=["V1", "V2", "V3"]).to_csv(),
        FRAME.set_axis(["[0,5)", "[5,10)", "[10,Inf)"]).set_axis(["X0.4", "X5.9", "X10."], axis=1).to_csv(),
        "Contacts, 2020\n\n,,age of contact,\n" + CLEAN + "\nSource: a survey, 2008\n",
        "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    ],
)
def test_layouts_of_a_matrix(read, content):
    assert read(content) == MATRIX


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (PEOPLE, {}),
        ("People in Italy, 2020\n" + PEOPLE + "\nSource: UN, 2019\n", {}),
        (PEOPLE.replace("population", "population,notes"), {}),
        (PEOPLE, {"column": "Population"}),
        (PEOPLE + "Total,5160\n", {}),
        (PEOPLE.replace("population", "total") + "All ages,5160\n", {}),
        ("10+,560\n0-4,1200\n5-9,3400\n", {}),
        ("population\n1200\n3400\n560\n", {}),
        ("1200\n3400\n560\n", {}),
        ("10+,0-4,5-9\n560,1200,3400\n", {}),
        ("country,10+,0-4,5-9\nItaly,560,1200,3400\n", {}),
        ('"x"\n"10+" 560\n"0-4" 1200\n"5-9" 3400\n', {"column": "x"}),
        ("land,n,age,beds\nIT,560,10+,1\nIT,1200,0-4,\nIT,3400,5-9,2\n", {"column": "n"}),
        ("age,2019,2020\n10+,1,560\n0-4,2,1200\n5-9,3,3400\n", {"column": 2020}),
        ("age;n\n0-4;1.200\n5-9;3.400\n10+;560\n", {"decimal": ","}),
    ],
)
def test_layouts_of_a_vector(read, content, keys):
    assert read(content, **keys) == VECTOR


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (",2,1\n2.0,4,3\n1.0,2,1\n", ((1, 2), (3, 4))),
        ("group,2,1\n1,2,1\n2,4,3\n", ((1, 2), (3, 4))),
        ("2,1\n4,3\n2,1\n", ((1, 2), (3, 4))),
        ("2,1\n1,2\n", ((2, 1), (1, 2))),
        ("group,n\n2,20\n1,10\n", (10, 20)),
        ("i,j,n\n2,2,1\n2,1,2\n1,2,2\n1,1,1\n", ((1, 2), (2, 1))),
    ],
)
def test_numbers_as_labels(read, content, expected):
    assert read(content, ["1", "2"]) == expected


@pytest.mark.parametrize(
    ("stratum", "labels"),
    [
        ("0-4", ["0 – 4", "00-04", "0 to 4 years", "[0,5)", "[0,4]", "<5", "age_0_4", "Y_LT5"]),
        ("5-9", ["(4,9]", "Y5-9"]),
        ("75+", ["75 +", "[75,Inf)", "75 and over", "≥75", "75plus"]),
        ("Île-de-France", ["ile de france", "ÎLE–DE–FRANCE"]),
        ("5", ["5.0", "05"]),
    ],
)
def test_spellings_of_a_label(stratum, labels):
    assert match(labels, ["other", stratum]) == [1] * len(labels)


def test_labels_that_differ_are_kept_apart():
    assert match(["0-5", "[0,4)", ">75", "75", "a", "A", "a b"], ["0-4", "75+", "A", "a", "A-B", "a_b"]) == [
        *[None] * 4,
        *[3, 2, None],
    ]


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (FRAME.iloc[:2, :2].to_csv(), {}, r"is 2 × 2, but .* needs 3 × 3. Missing: '10\+'"),
        (FRAME.iloc[:, :2].to_csv(), {}, r"is 3 × 2, but .* needs 3 × 3. Missing: '10\+'"),
        ("1,2\n3,4\n", {}, "is 2 × 2, but .* needs 3 × 3"),
        (PEOPLE + "Unknown,51\n", {}, "has 4 values, but .* needs 3. Not among the strata: 'Unknown'"),
        (CLEAN.replace("\n5-9", "\n5-8"), {}, "'5-8' in row 3 of c.csv is not one of the strata. Did you mean '5-9'"),
        (CLEAN.replace(",5-9", ",0-4"), {}, "'0-4' is repeated in the heading of column 3 .* '5-9' is missing"),
        (CLEAN.replace("\n5-9", "\n"), {}, "no label in row 3"),
        (CLEAN.replace("5.5", ""), {}, "row 3, column '5-9' of c.csv is blank"),
        (CLEAN.replace(",3\n", "\n"), {}, r"row 2, column '10\+' of c.csv is blank"),
        (CLEAN.replace("5.5", "many"), {}, "row 3, column '5-9' of c.csv is 'many'"),
        (PEOPLE.replace("1200", ""), {}, "row 2, column 'population' of c.csv is blank"),
        (PEOPLE.replace("560", "NA"), {}, "row 4, column 'population' of c.csv is 'NA'"),
        (CLEAN.replace("5-9", "09-May"), {}, "'09-May' looks like a date"),
        (LONG.replace("0.25", "NA"), {}, "row 2, column '0' of c.csv is 'NA'"),
        (LONG + "0-4,0-4,1\n", {}, "Rows 10 and 11 of c.csv are both for '0-4' and '0-4'"),
        (LONG.replace("5-9,0-4,4.0\n", ""), {}, "Add a row for '5-9' and '0-4'"),
        ("age,n,beds\n0-4,1,2\n5-9,3,4\n10+,5,6\n", {}, 'column = "n"'),
        ("age;n\n0-4;1.200\n5-9;3.400\n10+;560\n", {}, "could mean 1.2 or 1200"),
        (PEOPLE, {"column": "populaton"}, "column: .*Did you mean 'population'"),
        (PEOPLE, {"colum": "population"}, "Did you mean 'column'"),
        (PEOPLE, {"sheet": "one"}, "not a workbook"),
        ("", {}, "has no numbers"),
    ],
)
def test_faults(read, content, keys, message):
    with pytest.raises(ec.InputError, match=message):
        read(content, **keys)


def test_small_whole_numbers_are_not_taken_for_labels(read):
    assert read("0,1,2\n1,0,1\n2,1,0\n") == ((0, 1, 2), (1, 0, 1), (2, 1, 0))
    assert read("0-4,3,1,2\n10+,3,0,2\n5-9,1,2,2\n") == ((3, 2, 1), (1, 2, 2), (3, 2, 0))


def test_one_stratum(read):
    assert read(",all\nall,2.5\n", ["all"]) == read("2.5", ["all"]) == (2.5,)


def test_frames_and_series():
    people = pd.Series(VECTOR, index=AGES)
    for table in (FRAME.iloc[::-1], FRAME.reset_index(), FRAME.stack(), pd.DataFrame(MATRIX)):
        assert by_stratum(table, AGES) == MATRIX
    for table in (people.iloc[::-1], pd.Series(VECTOR), people.reset_index().iloc[::-1]):
        assert by_stratum(table, AGES) == VECTOR
    binned = people.set_axis(pd.IntervalIndex.from_breaks([0, 5, 10, np.inf], closed="left"))
    assert by_stratum(binned.iloc[::-1], AGES) == VECTOR
    with pytest.raises(ec.InputError, match="row 2, column '5-9' of the table is blank"):
        by_stratum(FRAME.replace(5.5, np.nan), AGES)


def test_workbooks_and_parquet(tmp_path):
    FRAME.iloc[::-1].to_parquet(tmp_path / "c.parquet")
    assert by_stratum({"path": tmp_path / "c.parquet"}, AGES) == MATRIX
    with pd.ExcelWriter(path := tmp_path / "c.xlsx") as book:
        FRAME.to_excel(book, sheet_name="home", startrow=2, startcol=1)
        FRAME.T.to_excel(book, sheet_name="work")
    assert by_stratum({"path": str(path), "sheet": "Home"}, AGES) == MATRIX
    with pytest.raises(ec.InputError, match=r"sheet: .*home, work"):
        by_stratum({"path": path}, AGES)
    book = openpyxl.load_workbook(path)
    book["work"]["A3"] = datetime(2024, 5, 9)
    book.save(path)
    with pytest.raises(ec.InputError, match="'2024-05-09' looks like a date"):
        by_stratum({"path": path, "sheet": "work"}, AGES)
