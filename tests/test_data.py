from datetime import date, datetime

import numpy as np
import pandas as pd
import pytest
from support import FLU, IN_BED, flu_fit

import epicontrol as ec

TEXT = FLU.to_csv(index=False)
LINES = TEXT.splitlines()


@pytest.fixture
def csv(tmp_path):
    def write(text, encoding="utf-8"):
        (path := tmp_path / "flu.csv").write_bytes(text.encode(encoding))
        return path

    return write


@pytest.mark.parametrize(
    "table",
    [
        FLU,
        FLU.set_index("date"),
        FLU.set_index("date").rename_axis(None),
        FLU.set_index("date").to_period("D"),
        FLU[::-1],
        FLU.astype({"date": str, "in_bed": "Int64"}),
        FLU.assign(date=FLU["date"].dt.tz_localize("Asia/Tokyo") + pd.Timedelta(hours=7)),
        {"date": FLU["date"].to_numpy(), "in_bed": IN_BED},
    ],
)
def test_every_kind_of_table_reads_alike(table):
    data = ec.read(table)
    assert data.times == [day.date() for day in FLU["date"]]
    assert data.numbers("in_bed").tolist() == IN_BED.tolist()


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TEXT.replace("\n", "\r\n"), "utf-8-sig"),
        (TEXT.replace(",", " , ") + "\n,\n", "utf-16"),
        (FLU.to_csv(quoting=1), "cp1252"),
    ],
)
def test_clean_files_read_alike(csv, text, encoding):
    assert ec.read(csv(text, encoding)).values == ec.read(FLU).values


def test_blanks_are_not_zeros(csv):
    numbers = ec.read(csv("day,y\n0,1\n1,\n2,NA\n3,0\n")).numbers("y")
    np.testing.assert_array_equal(numbers, [1, np.nan, np.nan, 0])


def test_the_time_of_day_stays_only_where_it_tells_rows_apart():
    times = ec.read({"when": ["2020-03-01 18:00", "2020-03-01"], "y": [1, 2]}).times
    assert times == [date(2020, 3, 1), datetime(2020, 3, 1, 18)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace(",", ";"), "Line 1 of flu.csv does not fit a table"),
        (TEXT.replace(",225", ",1,225"), "Line 6 of flu.csv"),
        (TEXT.replace(",225", ',"1,225"'), "in_bed is '1,225' in flu.csv, in the row for date 1978-01-26"),
        (TEXT.replace(",225", ",inf"), "not a number"),
        (TEXT.replace("1978-01-26", "26/01/1978"), "'26/01/1978' in data row 5 of flu.csv"),
        (TEXT.replace("-", ""), "dates without dashes"),
        (TEXT + LINES[3], "two rows for date 1978-01-24"),
        (TEXT.replace("in_bed", "inbed"), "no column 'in_bed' in flu.csv. Did you mean 'inbed'"),
        ("date,in_bed,in_bed\n1978-01-22,1,2\n", "Two columns"),
        ("a,in_bed\n1,2\n2,3\n", "which column of flu.csv is the time"),
        ("day,in_bed\n1,\n2,\n", "Every cell of in_bed"),
        (LINES[0], "has no data"),
        ("PK\3\4\0\0", "not a text file"),
        pytest.param("day,in_bed\n" + "1,2\n" * 100_001, "limit of 100,000", id="too long"),
    ],
)
def test_what_is_not_clean_is_refused_rather_than_misread(csv, text, message):
    with pytest.raises(ec.InputError, match=message):
        flu_fit(data=csv(text))
