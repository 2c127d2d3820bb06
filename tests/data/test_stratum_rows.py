"""Long tables, with a row for each time and stratum."""

import numpy as np
import pandas as pd
import pytest

import epicontrol as ec

AGES = ["0-19", "20+"]
LONG = """day,land,age,cases,tests
1,IT,20+,10,100
1,IT,0–19,1,20
1,IT,total,11,0
2,IT,0–19,2,20
2,IT,total,few,120
3,IT,20+,30,100
3,IT,0–19,6,20
"""


def columns(data, name="cases"):
    return [np.nan_to_num(data.numbers(own), nan=-1).tolist() for own in data.by_stratum(name, AGES)]


def test_a_long_table_is_pivoted_and_other_labels_are_left_unread(table):
    data = ec.read(table(LONG), stratum="Age", columns={"share": "cases / tests"})
    assert data.times == [1, 2, 3]
    assert data.by_stratum("Cases", AGES) == ["cases[0–19]", "cases[20+]"]
    assert columns(data) == [[1, 2, 6], [10, -1, 30]]
    assert columns(data, "share") == [[0.05, 0.1, 0.3], [0.1, -1, 0.3]]
    assert data.by_stratum("deaths", AGES) is data.by_stratum("land", AGES) is None
    assert ec.read(**data.to_dict()) == data
    with pytest.raises(ec.InputError, match=r"'few' in .* \(age total\), in the row for day 2"):
        data.numbers("cases[total]")


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"start": 2}, [[2, 6], [-1, 30]]),
        ({"end": 1}, [[1], [10]]),
        ({"exclude": [2]}, [[1, 6], [10, 30]]),
        ({"smooth": 3}, [[3], [-1]]),
        ({"where": {"land": "IT"}}, [[1, 2, 6], [10, -1, 30]]),
    ],
)
def test_the_other_keys_still_work(table, keys, expected):
    assert columns(ec.read(table(LONG + "1,FR,20+,7,7\n" * ("where" in keys)), stratum="age", **keys)) == expected


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("day,cases[20+],cases[0 to 19]\n1,3,1\n2,4,2\n", {}),
        ('day,cases [20+],"cases [[0,20)]"\n1,3,1\n2,4,2\n', {}),
        ("age,day,cases\n20+,1,3\n,2,4\n0-19,1,1\n,2,2\n", {"stratum": "age"}),
        ("date,age,cases\n2020-03-01,20+,3\n,0-19,1\n2020-03-02,20+,4\n,0-19,2\n", {"stratum": "age"}),
        ("what,age,2020-03-01,2020-03-02\ncases,20+,3,4\ncases,0-19,1,2\ndead,20+,0,0\n", {"stratum": "age"}),
    ],
)
def test_other_layouts(table, content, keys):
    assert columns(ec.read(table(content), **keys)) == [[1, 2], [3, 4]]


def test_days_that_start_again_for_each_stratum():
    frame = pd.DataFrame({"day": [*range(1, 31)] * 2, "group": [1.0] * 30 + [2.0] * 30, "cases": range(60)})
    assert ec.read(frame, stratum="group").by_stratum("cases", ["2", "1"]) == ["cases[2]", "cases[1]"]


def test_the_decimal_mark_is_decided_from_every_stratum(table):
    data = ec.read(table("day,age,cases\n1,0-19,500\n2,0-19,900\n1,20+,1.234\n2,20+,1.456\n"), stratum="age")
    with pytest.raises(ec.InputError, match=r"could mean 1\.234 or 1234"):
        columns(data)


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (LONG, {"stratum": None}, 'differ in age.*where = .*stratum = "age"'),
        (LONG + "1,FR,20+,7,7\n", {}, "Rows 2 and 9 .* differ in land.* to stratum, as a list"),
        (LONG + "1,IT,20+,10,100\n", {}, "Rows 2 and 9 .* the same values"),
        (LONG, {"stratum": "ages"}, "stratum: .*Did you mean 'age'"),
        (LONG, {"stratum": "day"}, "stratum: This column is the time"),
        (LONG, {"smooth": 5}, "leave none"),
        (LONG, {"columns": {"x": "2 * case"}}, "columns.x: .*Did you mean 'cases'"),
        (LONG.replace("20+", "21+"), {}, r"no cases for '20\+'. It has '21\+', 'total', '0–19'"),
        (LONG.replace("0–19", "Oct-19"), {}, "'Oct-19' looks like a date"),
        (LONG.replace("3,IT,0–19", "3,IT,0-19"), {}, "are both '0-19'"),
    ],
)
def test_faults(table, content, keys, message):
    with pytest.raises(ec.InputError, match=message):
        columns(ec.read(table(content), **{"stratum": "age"} | keys))


def test_a_data_set_by_region(shared):
    data = ec.read(dataset="italy-regions", stratum="region", end="2020-03-31")
    one = ec.read(dataset="italy-regions", where={"region": "Lombardia"}, end="2020-03-31")
    names = data.by_stratum("terapia_intensiva", ["Emilia Romagna", "lombardia"])
    assert names == ["intensive_care[Emilia-Romagna]", "intensive_care[Lombardia]"]
    assert data.numbers(names[1]).tolist() == one.numbers("intensive_care").tolist()
