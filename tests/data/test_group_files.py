import re
from pathlib import Path

import pandas as pd
import pytest
from support import cli, read_study

import epicontrol as ec
from epicontrol.study.file import read_groups
from epicontrol.study.scenarios import scenarios_of

CASES = "date,location,cases\n" + "".join(
    f"2024-01-0{day},{code},{day * size}\n" for day in range(1, 6) for code, size in (("13", 3), ("06", 1), ("08", 2))
)
PLACES = "location,name,beds,population\nUS,All,9,9000\n06,California,13,600\n08,Colorado,6,800\n13,Georgia,8,1300\n"
STUDY = """
[model]
use = "sir"
parameters = { N = { path = "places.csv", column = "population" } }

[data]
path = "cases.csv"
by = "location"

[fit]
observe = { cases = "I" }
estimate = { beta = [0, 5] }

[forecast]
horizon = 2
"""
POPULATIONS = {"06": 600, "08": 800, "13": 1300}


@pytest.fixture
def write(table):
    def written(*edits, cases=CASES, places=PLACES, more="") -> Path:
        text = STUDY + more
        for old, new in zip(edits[::2], edits[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        table(cases), table(places, name="places.csv")
        return table(text, name="study.toml")

    return written


def populations(path):
    return {
        label: str(own) if isinstance(own, Exception) else own.model.parameters["N"]
        for label, own in read_groups(path).items()
    }


def test_each_group_is_a_whole_study(write):
    groups = read_groups(write(more="[scenarios.later]\ndata.start = 2024-01-02\n"))
    assert list(groups) == ["06", "08", "13"]
    study = groups["08"]
    assert study.data.numbers("cases").tolist() == [2, 4, 6, 8, 10] and study.model.parameters["N"] == 800
    assert study.group == study.problems[1].location == "08"
    (later,) = scenarios_of(study)
    assert later.study.data.numbers("cases").tolist() == [4, 6, 8, 10] and later.study.model == study.model


@pytest.mark.parametrize("change", ['by = "cases"', 'where.location = "06"'])
def test_a_scenario_cannot_choose_the_groups(write, change):
    done = cli("check", write(more=f"[scenarios.other]\ndata.{change}\n"))
    assert done.exit_code == 2 and re.search(r"scenarios\.other\.data.*\[data\]", done.stderr)


def test_a_fit_takes_one_group(write):
    data = {"path": str(write().with_name("cases.csv")), "by": "location"}
    with pytest.raises(ec.InputError, match=r'by: This makes 3 groups.*where = { location = "06" }'):
        ec.Fit(ec.Model(use="sir"), data=data, observe={"cases": "I"}, estimate={"beta": (0, 5)})


def test_where_picks_among_the_groups(write):
    assert list(read_groups(write("[fit]", 'where = { Location = ["13", "06"] }\n[fit]'))) == ["06", "13"]
    for keys in ('where = { location = "06" }', "where = { location = 6 }", 'by = "location"\nwhere.location = "06"'):
        study = read_study(write('by = "location"', keys))
        assert study.model.parameters["N"] == 600 and study.problems[1].location == "06"


@pytest.mark.parametrize("kind", ["xlsx", "parquet", "frame", "wide", "noted"])
def test_labels_keep_their_zeros(table, tmp_path, kind):
    source = frame = pd.read_csv(table(CASES), dtype={"location": str})
    if kind == "wide":
        source = table(frame.pivot(index="location", columns="date", values="cases").to_csv())
    elif kind == "noted":
        source = table(frame[["location", "date", "cases"]].to_csv(index=False) + "\nSource: CDC\n")
    elif kind != "frame":
        getattr(frame, "to_excel" if kind == "xlsx" else "to_parquet")(source := tmp_path / f"t.{kind}", index=False)
    groups = ec.read(source, by="location")
    assert {label: data.table.iloc[-1, 0] for label, data in groups.items()} == {"06": 5, "08": 10, "13": 15}


@pytest.mark.parametrize(
    "places",
    [
        PLACES,
        PLACES.replace("location", "FIPS").replace("\n0", "\n"),
        PLACES.replace("location", "district").replace("\n0", "\n"),
        "beds;area;population\n13;06;600\n6;08;800\n8;13;1.300,0\n",
    ],
)
def test_a_parameter_is_read_from_its_groups_row(write, places):
    assert populations(write(places=places)) == POPULATIONS


def test_labels_may_be_in_another_column_and_where_may_pick_a_row(write):
    assert populations(write(cases=CASES.replace(",06,", ",california,")))["california"] == 600
    assert set(populations(write('"population"', '"population", where = { name = "All" }')).values()) == {9000}
    own = {"path": write().with_name("places.csv"), "column": "population", "where": {"location": "08"}}
    assert ec.Model(use="sir", parameters={"N": own}).parameters["N"] == 800


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"cases": CASES + "2024-01-02,13,7\n"}, "data: Rows 5 and 17 of cases.csv are both for 2024-01-02"),
        ({"cases": CASES.replace("13,9", "13,few")}, "cases is 'few'"),
        ({"places": PLACES.replace("1300", "")}, "model.parameters.N: population is blank in row 5 of places.csv"),
        ({"places": PLACES + "13,Again,1,2\n"}, "Rows 5 and 6 of places.csv are both for location '13'"),
        ({"places": PLACES.replace("13,Geo", "14,Geo")}, "No row of places.csv is for location '13'"),
        ({"places": PLACES.replace("13,Geo", "14,Geo").replace("location", "area")}, "No row of places.csv is for"),
    ],
)
def test_a_bad_group_costs_only_itself(write, files, message):
    found = populations(write(**files))
    assert message in found.pop("13") and found == {"06": 600, "08": 800}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('by = "location"', 'by = "locaton"', "data.by: .*Did you mean 'location'"),
        ('by = "location"', 'by = "location"\nstratum = "location"', "data.by: stratum names this column too"),
        ('by = "location"', 'by = "location"\ntruth = "lost.csv"', "data.truth.path"),
        ('"population"', '"people"', "model.parameters.N.column: There is no column 'people'"),
        (', column = "population"', "", "Name the column of places.csv"),
        ("{ cases =", "{ case =", "fit.observe.case: There is no column"),
    ],
)
def test_a_fault_of_the_whole_study_is_raised(write, old, new, message):
    done = cli("check", write(old, new))
    assert done.exit_code == 2 and re.search(f"study.toml: .*{message}", done.stderr)


def test_each_group_has_its_own_truth(write, table):
    table(CASES.replace(",0", ",").replace(",13,", ",14,") + "2024-01-06,6,77\n", name="final.csv")
    groups = read_groups(write("[fit]", 'truth = "final.csv"\n[fit]'))
    assert groups["06"].data.truth.numbers("cases")[-1] == 77 and "data.truth: No row of final.csv" in str(groups["13"])
    study = read_study(write('by = "location"', 'where.location = "06"\ntruth = "final.csv"'))
    assert study.data.truth.numbers("cases")[-1] == 77


@pytest.mark.parametrize(
    ("places", "column", "expected"),
    [
        ("fips,age,population\n6,20+,2\n6,0-19,1\n8,0-19,3\n8,20+,4\n", ', column = "population"', (3, 4)),
        ("location,20+,0-19\n06,2,1\n08,4,3\n", "", (3, 4)),
        ("age,population\n0-19,8\n20+,6\n", ', column = "population"', (8, 6)),
        ("8\n6\n", "", (8, 6)),
    ],
)
def test_groups_with_strata(write, places, column, expected):
    edits = ', column = "population"', column, 'use = "sir"', 'use = "sir"\nstrata = ["0-19", "20+"]', '"I"', '"sum(I)"'
    assert populations(write(*edits, "N = {", "I0 = 0.1, N = {", places=places))["08"] == expected


@pytest.mark.slow
def test_flusight(shared, write):
    hub = shared / "data/hub"
    final, places = ec.read(hub / "truth.csv", by="location"), pd.read_csv(hub / "locations.csv", dtype=str)
    groups, population = ec.read(dataset="flusight", by="location"), {"dataset": "flusight", "column": "population"}
    assert len(groups) == 53 and {"01", "72", "US"} < groups.keys()
    for label, data in ec.read(hub / "truth_as_of.csv", by="location", as_of="reference_date").items():
        assert groups[label].table["value"][:-1].equals(data.table["value"][:-1])  # The last was revised that week.
        assert groups[label].table["value"].corr(final[label].table["value"]) > 0.98  # All were, for two more years.
    assert groups["02"].table.loc["2024-04-27", "value"] == 3
    for column in ("location", "abbreviation", "location_name"):
        model = ec.Model(use="sir", strata=list(places[column]), parameters={"N": population})
        assert list(model.parameters["N"]) == list(map(float, places["population"]))
    cases = CASES.replace(",06,", ",CA,").replace(",08,", ",colorado,").replace("location", "state")
    path = write('path = "places.csv"', 'dataset = "flusight"', '"location"', '"state"', cases=cases)
    assert populations(path) == {"13": 10855454, "CA": 38886551, "colorado": 5803748}
    assert "Census" in read_groups(path)["CA"].credit
    path = write('path = "places.csv"', 'dataset = "flusight"', cases=CASES.replace(",06,", ",99,"))
    assert "a table of your own" in str(read_groups(path)["99"])


def test_an_italian_regions_population(shared, write):
    edits = 'path = "places.csv"', 'dataset = "italy-commuting"'
    found = populations(write(*edits, cases=CASES.replace(",06,", ",Lombardia,")))
    assert found["Lombardia"] == pytest.approx(10.06e6, rel=0.001) and "not a region" in found["08"]
