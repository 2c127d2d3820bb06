"""One table, saved in many ways, reads the same; and what is ambiguous or broken is refused."""

import bz2
import io
import re
import unicodedata
import zipfile
from datetime import date, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import epicontrol as ec

DAYS = [date(2020, 3, 1) + timedelta(k) for k in range(20)]
CASES = [37 * k * k + 5 for k in range(20)]
RATES = [1.25 * k + 0.5 for k in range(20)]
FRAME = pd.DataFrame({"date": pd.to_datetime(DAYS), "région": "Île", "new cases": CASES, "rate": RATES})
TEXT = FRAME.to_csv(index=False)
HEADER, *LINES = TEXT.splitlines()


def written(separator=",", decimal=".", thousands="", day="%Y-%m-%d"):
    def number(value):
        return f"{value:,}".replace(",", "_").replace(".", decimal).replace("_", thousands)

    cells = FRAME.assign(date=FRAME["date"].dt.strftime(day))
    return cells.assign(**{"new cases": [*map(number, CASES)], "rate": [*map(number, RATES)]}).to_csv(
        index=False, sep=separator
    )


def assert_clean(data):
    assert data.times == DAYS
    assert (data.numbers("new cases").tolist(), data.numbers("rate").tolist()) == (CASES, RATES)


@pytest.mark.slow
@settings(max_examples=150)
@given(
    separator=st.sampled_from(",;\t|"),
    marks=st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", "\u00a0"), (".", "'")]),
    day=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y 00:00", "%d %b %Y", "%B %d, %Y", "%Y%m%d"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    above=st.sampled_from(
        ["", "Cases by day\n\n", "Cases, by day; all ages\nExported,2024-01-31\n", "# a, b; c, d, e\n"]
    ),
    below=st.sampled_from(["", "\n\n", "Source: the ministry, of health, or so, it says, here\n", "# 1, 2; 3\n"]),
    order=st.permutations(range(20)),
)
def test_any_way_of_saving_reads_the_same(
    tmp_path_factory, separator, marks, day, encoding, ending, above, below, order
):
    header, *lines = written(separator, *marks, day).splitlines(keepends=True)
    content = above + header + "".join(lines[row] for row in order) + below
    (path := tmp_path_factory.getbasetemp() / "any.csv").write_bytes(content.replace("\n", ending).encode(encoding))
    assert_clean(data := ec.read(path, where={"région": "Île"}))
    assert not data.warnings


WEEKLY = pd.DataFrame(
    [
        (2020 + (k > 3), (49 + k) % 53 + 1, age, CASES[k + 8] + n)
        for k in range(8)
        for n, age in enumerate(["0-19", "20+"])
    ],
    columns=["ISO year", "Week", "Age", "Cases"],
)
SAVED = {
    "plain": lambda frame, path: frame.to_csv(path, index=False),
    "indexed": lambda frame, path: frame.to_csv(path),
    "european": lambda frame, path: frame.to_csv(path, index=False, sep=";", encoding="cp1252", lineterminator="\r\n"),
    "unicode text": lambda frame, path: frame.to_csv(path, index=False, sep="\t", encoding="utf-16"),
    "quoted": lambda frame, path: frame.to_csv(path, index=False, quoting=1, encoding="utf-8-sig"),
    "by R": lambda frame, path: frame.to_csv(path, index=False, sep=" ", quoting=2),
    "floats": lambda frame, path: frame.astype({"Week": float, "ISO year": float}).to_csv(path, index=False),
    "marked weeks": lambda frame, path: frame.assign(Week=frame["Week"].map("W{:02}".format)).to_csv(path, index=False),
    "thousands": lambda frame, path: frame.assign(Cases=frame["Cases"].map("{:,}".format)).to_csv(path, index=False),
    "newest first": lambda frame, path: frame[::-1].to_csv(path, index=False),
    "by age": lambda frame, path: frame.sort_values("Age", kind="stable").to_csv(path, index=False),
    "shuffled": lambda frame, path: frame.sample(frac=1, random_state=0).to_csv(path, index=False),
    "empty rows": lambda frame, path: path.write_text(frame.to_csv(index=False) + ",,,\n" * 5000),
    "titled": lambda frame, path: path.write_text("Cases, by week, age, year, all\n\n" + frame.to_csv(index=False)),
    "workbook": lambda frame, path: frame.to_excel(path, index=False, startrow=3, startcol=2),
    "text cells": lambda frame, path: frame.astype(str).to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
}


@pytest.mark.slow
@pytest.mark.parametrize("way", SAVED)
def test_a_long_weekly_table_reads_the_same_however_it_is_saved(tmp_path, way):
    SAVED[way](WEEKLY, path := tmp_path / "any.xlsx")
    data = ec.read(path, stratum="age")
    assert data.times == [date(2020, 12, 13) + timedelta(7 * k) for k in range(8)]
    assert (data.numbers("cases[20+]") - 1).tolist() == data.numbers("cases[0-19]").tolist() == CASES[8:16]


@pytest.mark.slow
@pytest.mark.parametrize(
    "text",
    [
        TEXT.replace(",", " , "),
        TEXT.replace("\n", ",\n"),
        HEADER + "\n" + ",\n".join(LINES) + ",\n",
        TEXT.upper().replace("NEW CASES", " New  Cases "),
        TEXT.replace("\n", "\n\n") + ",,,\n",
        "sep=;\n" + written(";"),
        ",,Counts,Counts\n" + TEXT,
        "\n".join([HEADER, "(day),(name),(people),(per 1000)", *LINES]),
        "\n".join([HEADER, *LINES[:9], HEADER, *LINES[9:]]),
        "Title\r\n" + TEXT.replace("Île", '"Île,\nde France"') + "Notes follow\n",
        FRAME.to_csv(quoting=1),
        FRAME[FRAME.columns[::-1]].to_csv(index=False, sep=" "),
    ],
    ids=range(12),
)
def test_untidy_text(table, text):
    assert_clean(data := ec.read(table(text)))
    assert not data.warnings


def test_a_row_is_named_by_its_number_below_notes_and_far_down_a_file(table):
    rows = [f'{day},"a, b",{day}' for day in range(20_000)]
    rows[100], rows[19_000] = "A note", '19000,"a, b",19,000'
    with pytest.raises(ec.InputError, match=r"Row 19003 .* 4 cells for 3 names.* quotes"):
        ec.read(table("\n".join(["A title", "day,place,cases", *rows])))


@pytest.mark.parametrize("label", ["Total", "Total 2020", "Unknown", ""])
def test_a_total_row_is_left_out_aloud(table, label):
    assert_clean(data := ec.read(table(f"{TEXT}{label},,91490,247.5\n")))
    assert "Row 22 of cases.csv has numbers but no time" in data.warnings[0]


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.set_index("date"),
        FRAME.set_index("date").rename_axis(None),
        FRAME.set_index("date").to_period("D"),
        FRAME.astype({"date": str, "new cases": "Int64", "rate": str, "région": "category"}),
        FRAME.assign(date=FRAME["date"].dt.tz_localize("Asia/Tokyo") + pd.Timedelta(hours=7)),
        {name: column.to_numpy() for name, column in FRAME.items()},
    ],
)
def test_frames(frame):
    assert_clean(ec.read(frame))


def test_parquet(tmp_path):
    FRAME.to_parquet(tmp_path / "cases.pq")
    assert_clean(ec.read(tmp_path / "cases.pq"))


def workbook(path, **sheets):
    with pd.ExcelWriter(path) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, startrow=2, startcol=1, index=False)
            writer.sheets[name]["A1"] = "A title"
    return path


def test_a_workbook_is_read_from_its_only_table(tmp_path):
    assert_clean(ec.read(workbook(tmp_path / "a.xlsx", About=pd.DataFrame({"Note": ["Updated daily"]}), Daily=FRAME)))


def test_sheets_that_are_alike_need_naming(tmp_path):
    path = workbook(tmp_path / "a.xlsx", North=FRAME.assign(rate=0), South=FRAME)
    with pytest.raises(ec.InputError, match=r"sheet: The sheets 'North' and 'South'"):
        ec.read(path)
    with pytest.raises(ec.InputError, match="Did you mean 'South'"):
        ec.read(path, sheet="Sout")
    assert_clean(ec.read(path, sheet="south"))


def sheet(tmp_path, **cells):
    book = openpyxl.Workbook()
    for row in [list(FRAME), *FRAME.to_numpy().tolist()]:
        book.active.append(row)
    for address, value in cells.items():
        book.active[address] = value
    book.save(tmp_path / "a.xlsx")
    return tmp_path / "a.xlsx"


def resaved(path, old, new):
    """The workbook with its XML changed, as another program would have written it."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, re.sub(old, new, part))
    return path


@pytest.mark.slow
@pytest.mark.parametrize(("cell", "saved"), [("C5", b"<v/>"), ("C5", b"<v>0</v>"), ("A5", b""), ("C1", b"<v/>")])
def test_a_formula_that_was_never_computed_is_named(tmp_path, cell, saved):
    path = resaved(sheet(tmp_path, **{cell: "=C4+1"}), rb"<v ?/>|<v></v>", saved)
    with pytest.raises(ec.InputError, match=f"Cell {cell} .* formula .* save it again"):
        ec.read(path).numbers("new cases")


def test_formulas_that_have_values_or_are_not_used_are_no_fault(tmp_path):
    assert_clean(ec.read(sheet(tmp_path, E1="double", E2="=2*C2", A22="Total", C22="=SUM(C2:C21)")))
    assert_clean(ec.read(resaved(sheet(tmp_path, C2="=2+3"), rb"<v ?/>|<v></v>", b"<v>5</v>")))
    path = resaved(resaved(sheet(tmp_path, C2="=1-1"), rb"<v ?/>|<v></v>", b"<v>0</v>"), b'fullCalcOnLoad="1"', b"")
    assert ec.read(path).numbers("new cases")[0] == 0


@pytest.mark.slow
@pytest.mark.parametrize("cell", [{"XFD1048576": "x"}, {"XFD3": "x"}, {"A900000": date(2031, 1, 1)}, {"C70000": 1}])
def test_a_stray_cell_changes_nothing(tmp_path, cell):
    assert_clean(ec.read(sheet(tmp_path, **cell)))


def test_missing_values_are_not_zeros_and_namibia_is_not_missing(table):
    cells = ["1", "", "NA", ".", "X", "-", "n/a", "0"]
    rows = [f"{day},{code},{cell if code == 'NA' else 9}" for day, cell in enumerate(cells) for code in ("", "NA")]
    data = ec.read(table("\n".join(["day,code,y", *rows])), where={"code": "NA"})
    np.testing.assert_array_equal(data.numbers("y"), [1, *[np.nan] * 6, 0])


def column(table, cells, separator, other="1", **keys):
    rows = [
        separator.join(["day", "y", "z"]),
        *(f'{k}{separator}"{c}"{separator}"{other}"' for k, c in enumerate(cells)),
    ]
    return ec.read(table("\n".join(rows)), **keys).numbers("y").tolist()


@pytest.mark.parametrize(
    ("cells", "separator", "keys", "values"),
    [
        (["1.234", "2.345"], ",", {}, [1.234, 2.345]),
        (["2", "1.125", "3"], ",", {}, [2, 1.125, 3]),
        (["987", "1,234"], ",", {}, [987, 1234]),
        (["987", "1.234", "1.234.567"], ",", {}, [987, 1234, 1234567]),
        (["987", "1.234"], ";", {"other": "0,5"}, [987, 1234]),
        (["1,234", "2,345"], ";", {"other": "0,5"}, [1.234, 2.345]),
        (["987", "1.234"], ";", {"decimal": ","}, [987, 1234]),
        (["0,123", "1,234"], ";", {}, [0.123, 1.234]),
        (["12,34,567", "−1e3", "１２"], ",", {}, [1234567, -1000, 12]),
    ],
)
def test_decimal_and_thousands_marks(table, cells, separator, keys, values):
    assert column(table, cells, separator, **keys) == values


@pytest.mark.parametrize(
    ("cells", "separator", "other"),
    [
        (["987", "1.234"], ",", "1"),
        (["987", "1.234"], ",", "45.123456"),
        (["1.234", "2.345"], ";", "1"),
        (["1,234", "2,345"], "\t", "1"),
    ],
)
def test_marks_that_could_be_either_are_refused(table, cells, separator, other):
    with pytest.raises(ec.InputError, match=r"could mean .*1\.234.*decimal = "):
        column(table, cells, separator, other)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace(",1337,", ",1,337,"), "Row 8 of cases.csv has 5 cells for 4 names"),
        (TEXT.replace(".", ","), "Row 2 of cases.csv has 5 cells for 4 names"),
        (TEXT.replace(",1337,", ",few,"), "new cases is 'few' in cases.csv, in the row for date 2020-03-07"),
        (TEXT.replace(",1337,", ",inf,"), "not a number"),
        (TEXT.replace(",1337,", ',"1,5",').replace(",930,", ",9.5,"), "decimal mark"),
        (TEXT.replace("Île,1337", '"Île,1337'), "never closed"),
        (TEXT.replace(",8.0", ',"8.0'), "never closed"),
        (TEXT.replace("rate", "new cases"), "Two columns of cases.csv are called 'new cases'"),
        (TEXT.replace("new cases", "new case"), "Did you mean 'new case'"),
        ("\n".join(LINES), "no column names"),
        (HEADER, "has no data"),
        ("", "has no data"),
        ("PK\3\4 cut short", "cannot be read as an xlsx workbook"),
        ("PAR1 cut short", "cannot be read as a Parquet file"),
    ],
    ids=range(14),
)
def test_broken_files(table, text, message):
    with pytest.raises(ec.InputError, match=message):
        ec.read(table(text)).numbers("new cases")


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("name", ["cost €", "décès", "£", "0–4", "±½‰"])
def test_a_short_file_with_one_odd_name_is_decoded(table, name, encoding):
    assert ec.read(table(f"day,{name}\n1,2\n2,3\n", encoding)).table[unicodedata.normalize("NFKC", name)].sum() == 5


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_large_file_with_one_odd_letter_at_its_end_is_decoded(table, encoding):
    text = "day,place,cases\n" + f"1,{'x' * 1000},1\n" * 12_000 + "1,Île,2\n2,Île,3\n"
    assert ec.read(table(text, encoding), where={"place": "Île"}).table["cases"].tolist() == [2, 3]


@pytest.mark.parametrize(
    "raw", [bz2.compress(TEXT.encode()), bytes.fromhex("d0cf11e0a1b11ae1") + bytes(504)], ids=["bz2", "xls"]
)
def test_other_formats_are_not_taken_for_text(tmp_path, raw):
    (path := tmp_path / "cases.csv").write_bytes(raw)
    with pytest.raises(ec.InputError, match=r"not a text file.*Save it as UTF-8"):
        ec.read(path)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(250_000_001)
    with pytest.raises(ec.InputError, match="larger than the limit of 250 MB"):
        ec.read(path)


@pytest.mark.slow
def test_a_workbook_that_unpacks_past_the_limit(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Daily=FRAME)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", bytes(100_000_000))
    assert path.stat().st_size < 1e6
    with pytest.raises(ec.InputError, match="unpacks to 100 MB"):
        ec.read(path)


@pytest.mark.slow
def test_a_small_workbook_with_a_huge_sheet(tmp_path):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in range(1, 400):
        book.active.cell(row, 16_384, 1)
    book.save(buffer)
    (tmp_path / "a.xlsx").write_bytes(buffer.getvalue())
    with pytest.raises(ec.InputError, match="more cells than the limit"):
        ec.read(tmp_path / "a.xlsx")
