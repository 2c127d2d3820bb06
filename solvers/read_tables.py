"""Times reading one region from a long table, and counting a line list, beside `pandas.read_csv` of the same file.

    python solvers/read_tables.py [REPEATS]

The run fails if a million rows take us more than three times pandas' processor time, or more than 12 times what
100,000 rows do.
"""

import statistics
import sys
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time
from typing import Any

import numpy as np
import pandas as pd

import epicontrol as ec

DAYS = 1000


def write_table(path: Path, rows: int) -> np.ndarray:
    """Returns the cases in "Region 7"."""
    random, regions = np.random.default_rng(0), rows // DAYS
    table = pd.DataFrame(
        {
            "date": np.repeat(pd.date_range("2020-01-01", periods=DAYS).strftime("%d/%m/%Y"), regions),
            "region": np.tile([f"Region {number}" for number in range(regions)], DAYS),
            "cases": random.integers(0, 50_000, rows),
            "deaths": random.poisson(30, rows),
            "rate": random.uniform(0, 500, rows).round(2),
        }
    )
    table.to_csv(path, index=False)
    return table["cases"].to_numpy()[7::regions]


def write_line_list(path: Path, rows: int) -> np.ndarray:
    """Returns the cases on each day. The rows are in no order."""
    random = np.random.default_rng(0)
    days = random.integers(0, DAYS, rows)
    table = pd.DataFrame(
        {
            "case_id": np.arange(rows),
            "onset": pd.date_range("2020-01-01", periods=DAYS).strftime("%d/%m/%Y")[days],
            "age": random.integers(0, 100, rows),
            "sex": random.choice(["F", "M"], rows),
            "region": random.choice([f"Region {number}" for number in range(20)], rows),
        }
    )
    table.to_csv(path, index=False)
    return np.bincount(days)


def medians(path: Path, expected: np.ndarray, keys: dict[str, Any], repeats: int) -> tuple[float, float]:
    ours, theirs = [], []
    for _ in range(repeats):
        began = process_time()
        data = ec.read(path, **keys)
        between = process_time()
        pd.read_csv(path)
        ours.append(between - began)
        theirs.append(process_time() - between)
        np.testing.assert_array_equal(data.table["cases"], expected)
    return statistics.median(ours), statistics.median(theirs)


def misses(write: Callable[[Path, int], np.ndarray], keys: dict[str, Any], repeats: int) -> bool:
    seconds = {}
    with TemporaryDirectory() as folder:
        for rows in (100_000, 1_000_000):
            path = Path(folder, f"{rows}.csv")
            ours, theirs = seconds[rows] = medians(path, write(path, rows), keys, repeats)
            print(f"{rows:9,} rows: epicontrol {ours:.2f} s, pandas {theirs:.2f} s, a ratio of {ours / theirs:.2f}")
    growth = ours / seconds[100_000][0]
    print(f"Ten times the rows cost {growth:.1f} times as much (medians of {repeats})")
    return ours > 3 * theirs or growth > 12


def main(repeats: int = 5) -> int:
    print("One region of a long table")
    long_table = misses(write_table, {"where": {"region": "Region 7"}}, repeats)
    print("A line list")
    return int(misses(write_line_list, {"count": "cases"}, repeats) or long_table)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
