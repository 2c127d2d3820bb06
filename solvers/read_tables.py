"""Times reading one region from a long table, beside a plain `pandas.read_csv` of the same file.

    python solvers/read_tables.py [REPEATS]

The run fails if a million rows take us more than three times pandas' time, or more than 12 times what 100,000 rows do.
"""

import statistics
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np
import pandas as pd

import epicontrol as ec

DAYS = 1000


def write_table(path: Path, regions: int) -> np.ndarray:
    """Returns the cases in "Region 7"."""
    random, rows = np.random.default_rng(0), DAYS * regions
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


def medians(path: Path, expected: np.ndarray, repeats: int) -> tuple[float, float]:
    ours, theirs = [], []
    for _ in range(repeats):
        began = perf_counter()
        data = ec.read(path, where={"region": "Region 7"})
        between = perf_counter()
        pd.read_csv(path)
        ours.append(between - began)
        theirs.append(perf_counter() - between)
        np.testing.assert_array_equal(data.table["cases"], expected)
    return statistics.median(ours), statistics.median(theirs)


def main(repeats: int = 5) -> int:
    seconds = {}
    with TemporaryDirectory() as folder:
        for rows in (100_000, 1_000_000):
            path = Path(folder, f"{rows}.csv")
            ours, theirs = seconds[rows] = medians(path, write_table(path, rows // DAYS), repeats)
            print(f"{rows:9,} rows: epicontrol {ours:.2f} s, pandas {theirs:.2f} s, a ratio of {ours / theirs:.2f}")
    growth = ours / seconds[100_000][0]
    print(f"Ten times the rows cost {growth:.1f} times as much (medians of {repeats})")
    return int(ours > 3 * theirs or growth > 12)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
