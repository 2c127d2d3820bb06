"""Files as their publishers wrote them, against values taken from the raw text; and the two commands on each."""

import csv
import json
import re
import zipfile
from datetime import date, datetime, timedelta

import numpy as np
import pytest
from support import ROOT, cli

import epicontrol as ec


def by(pattern, column):
    return lambda row: datetime.strptime(row[column], pattern).date()


def mmwr(row):
    """Week 1 is the one that holds 4 January, and weeks end on Saturday."""
    fourth = date(int(row["YEAR"]), 1, 4)
    return fourth + timedelta((5 - fourth.weekday()) % 7 + 7 * (int(row["WEEK"]) - 1))


ISO = by("%Y-%m-%d", "date")
FILES = {
    "layouts/ages_austria_semicolon.csv": ({"where": {"Bundesland": "Österreich"}}, by("%d.%m.%Y 00:00:00", "Time")),
    "layouts/cdc_fluview_ilinet.csv": ({"weeks": "mmwr"}, mmwr),
    "layouts/ecdc_day_month_year.csv": ({"where": {"geoId": "NA"}}, by("%d/%m/%Y", "dateRep")),
    "layouts/owid_covid_long.csv": ({"where": {"location": "Italy"}}, ISO),
    "outbreaks/Ebola_outbreak_West_Africa_data.csv": ({}, by("%d %b %Y", "Date")),
    "outbreaks/ebola_kikwit_1995.csv": ({}, ISO),
    "outbreaks/influenza_baltimore_1918.csv": ({}, lambda row: float(row["day"])),
    "outbreaks/influenza_england_1978_school.csv": ({}, ISO),
    "outbreaks/influenza_england_1978_school_pomp.csv": ({}, ISO),
    "outbreaks/measles_hagelloch_1861.csv": ({}, lambda row: float(row["day"])),
    "outbreaks/measles_london_1944_1964.csv": ({}, lambda row: float(row["time"])),
    "outbreaks/plague_eyam_1666.csv": ({}, lambda row: float(row["time"])),
}
JHU, SWEDEN = "layouts/jhu_confirmed_global_wide.csv", "layouts/fohm_sweden.xlsx"


def test_every_file_is_covered(shared):
    found = [
        f"{folder}/{path.name}" for folder in ("layouts", "outbreaks") for path in (shared / "data" / folder).iterdir()
    ]
    assert {name for name in found if not name.endswith(".md")} == {*FILES, JHU, SWEDEN}


@pytest.mark.slow
@pytest.mark.parametrize("name", FILES)
def test_every_cell(shared, name):
    keys, time = FILES[name]
    lines = (shared / "data" / name).read_text(encoding="utf-8-sig").splitlines()["fluview" in name :]
    rows = csv.DictReader(lines, delimiter=";" if "semicolon" in name else ",")
    rows = sorted((row for row in rows if keys.get("where", {}).items() <= row.items()), key=time)
    data = ec.read(shared / "data" / name, **keys)
    assert data.times == [time(row) for row in rows]
    for column in rows[0].keys() - {*data.time.split(" & ")}:
        cells = [row[column].replace(",", ".") for row in rows]
        if all(re.fullmatch(r"[-0-9.]*|X", cell) for cell in cells):
            np.testing.assert_array_equal(data.numbers(column), [float(cell.strip("X") or "nan") for cell in cells])
    assert data.values and not data.warnings


@pytest.mark.slow
def test_the_wide_file(shared):
    header, *rows = csv.reader((shared / "data" / JHU).read_text(encoding="utf-8").splitlines())
    data = ec.read(shared / "data" / JHU)
    assert data.times == [datetime.strptime(day, "%m/%d/%y").date() for day in header[4:]]
    assert data.table.to_numpy().T.tolist() == [list(map(float, row[4:])) for row in rows]
    korea = ec.read(shared / "data" / JHU, where={"Country/Region": "Korea, South"})
    assert korea.numbers("value")[:5].tolist() == [1, 1, 2, 2, 3]


def test_the_workbook(shared):
    sheet = zipfile.ZipFile(shared / "data" / SWEDEN).read("xl/worksheets/sheet1.xml").decode()
    days, cases = ([int(v) for v in re.findall(rf'<c r="{letter}\d+"[^>]*><v>(\d+)</v>', sheet)][1:] for letter in "AB")
    data = ec.read(shared / "data" / SWEDEN)
    assert data.times == [date(1899, 12, 30) + timedelta(day) for day in days]
    assert data.numbers("Totalt_antal_fall").tolist() == cases
    deaths = ec.read(shared / "data" / SWEDEN, sheet="Antal avlidna per dag")
    assert deaths.times[-1] == date(2020, 4, 3) and "Uppgift saknas, 12" in deaths.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", [*FILES, JHU, SWEDEN])
def test_init_writes_a_study_that_runs(shared, tmp_path, name):
    assert cli("data", shared / "data" / name).exit_code == 0
    assert cli("init", shared / "data" / name, "--out", tmp_path).exit_code == 0
    done = cli("run", tmp_path / "study.toml", "--out", tmp_path / "out")
    assert done.exit_code == 0, done.stderr


@pytest.mark.slow
def test_ebola_in_guinea(shared, tmp_path):
    """Althaus (2014) gives R0 = 1.51 (1.50 to 1.52)."""
    done = cli("run", ROOT / "examples/ebola-guinea.toml", "--out", tmp_path)
    fit = json.loads((tmp_path / "result.json").read_text(encoding="utf-8"))["fit"]
    assert fit["r0"] == pytest.approx(1.51, abs=0.01)
    assert "from 236 to 233 on 2014-05-10" in done.stdout


def test_the_data_command(table):
    rows = [
        f"{day}/03/2020;{region};{value}"
        for region in "AB"
        for day, value in zip([11, 12, 13, 15, 16], [1, 50, 49, 90, 200], strict=True)
    ]
    path = table("\n".join(["Cases", "Day;Region;Total", *rows]))
    shown = cli("data", path, "--where", "region=B").stdout
    for line in [
        "Layout: text in UTF-8 with semicolons; names in row 2; rows where region is B",
        "Time: Day (day first)",
        "Range: 2020-03-11 to 2020-03-16, 5 rows",
        "Spacing: usually 1 day",
        "  Total   1 to 200",
        "gap between 2020-03-13 and 2020-03-15",
    ]:
        assert line in shown
    assert "only its first series is taken" in cli("data", path).stdout


@pytest.mark.slow
def test_neither_command_guesses_day_or_month(table, tmp_path):
    path = table("date,cases\n" + "".join(f"0{day}/03/2020,{day**2}\n" for day in range(1, 9)))
    for command in (["data", path], ["init", path, "--out", tmp_path / "new"]):
        done = cli(*command)
        assert done.exit_code == 2 and "format" in done.stderr
        assert cli(*command, "--format", "%d/%m/%Y").exit_code == 0
    study = (tmp_path / "new/study.toml").read_text()
    assert 'path = "../cases.csv"\nformat = "%d/%m/%Y"' in study
    (tmp_path / "new/study.toml").write_text(re.sub(r"(?m)^# (\[control\]|\w+ = )", r"\1", study))
    assert "Control (" in "".join((done := cli("run", tmp_path / "new/study.toml", "--out", tmp_path / "out")).output)
