"""Backtests examples/flusight.toml, with only its data changed.

    python solvers/flusight.py FOLDER            # a season as it was known each week, beside the hub's own forecasts
    python solvers/flusight.py FOLDER --altered  # its final counts, and copies made earlier, sharper and milder
    python solvers/flusight.py                   # all the other places, in two seasons, on revised counts

FOLDER holds truth_as_of.csv, truth.csv, baseline.csv, ensemble.csv and tasks.json, from cdcepi/FluSight-forecast-hub.
"""

import subprocess
import sys
import tempfile
import tomllib
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

import epicontrol as ec

EXAMPLE = Path(__file__).parents[1] / "examples/flusight.toml"
CHOSEN_ON = ["04", "06", "08", "12", "13", "17", "25", "26", "34", "35", "36", "37", "39", "42", "47", "48", "51", "53"]
SEASONS = {"2022-23": date(2022, 10, 8), "2023-24": date(2023, 10, 7)}
MOST = {2023: 0.65, 2024: 0.58}
"""The targets, by the year in which a season begins. That of any other is `USUAL`."""
USUAL = 0.67


def scores(data: dict[str, Any], **forecast: Any) -> pd.DataFrame:
    study = tomllib.loads(EXAMPLE.read_text(encoding="utf-8"))
    study["data"], study["forecast"] = {"by": "location", **data}, study["forecast"] | forecast
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "study.toml")).write_text(tomli_w.dumps(study), encoding="utf-8")
        subprocess.run([sys.executable, "-m", "epicontrol", "run", path, "--out", folder, "--workers", "2"], check=True)
        return pd.read_csv(Path(folder, "scores.csv"), dtype={"location": str}, parse_dates=["reference_date"])


def shown(name: str, rows: pd.DataFrame, baseline: str) -> float:
    """Our mean WIS over the baseline's."""
    means, ours = rows.groupby("model")["wis"].mean(), rows[rows["model"] == "epicontrol"]
    ratios, (half, most) = (
        means / means[baseline],
        (ours[f"coverage_{level}"].astype(float).mean() for level in (50, 95)),
    )
    hub = f", the hub's ensemble {ratios['ensemble']:.3f}" if "ensemble" in ratios else ""
    print(
        f"{name:10} {len(ours):5} forecasts: WIS {means['epicontrol']:6.2f}, ratio {ratios['epicontrol']:.3f}{hub}",
        end="",
    )
    print(f"; coverage {half:.1%} and {most:.1%}")
    return float(ratios["epicontrol"])


def as_known(folder: Path) -> bool:
    data = {"path": str(folder / "truth_as_of.csv"), "as_of": "reference_date", "truth": str(folder / "truth.csv")}
    compare = {name: str(folder / f"{name}.csv") for name in ("baseline", "ensemble")}
    rows = scores(data, compare=compare, hub=str(folder / "tasks.json"))
    for location, own in rows.groupby("location"):
        shown(location, own, "baseline")
    return shown("all", rows, "baseline") <= MOST.get(rows["reference_date"].min().year, USUAL)


def altered(folder: Path) -> None:
    """It has no target. From September on, the counts are changed; and every third week is an origin."""
    first = pd.to_datetime(pd.read_csv(folder / "truth_as_of.csv")["reference_date"]).min()
    truth = pd.read_csv(folder / "truth.csv", dtype={"location": str}, parse_dates=["date"])
    table = truth.pivot_table("value", "date", "location").asfreq("7D").loc[: f"{first.year + 1}-07-01"]
    season = table.loc[f"{first.year}-09-01" :].interpolate()
    weeks, autumn = np.arange(len(season)), season[:6].mean().clip(lower=1)
    copies = {
        "as it was": season,
        "earlier": season.shift(-4).ffill(),
        "sharper": season.apply(lambda own: np.interp(np.maximum(weeks, 1.5 * weeks - 4), weeks, own)),
        "milder": autumn * (season / autumn) ** 0.7,
    }
    origins = [day.date() for day in season.index[8:32:3]]
    for name, own in copies.items():
        long = pd.concat([table.drop(season.index), own.round()]).melt(ignore_index=False).dropna()
        with tempfile.TemporaryDirectory() as scratch:
            long.to_csv(path := Path(scratch, "counts.csv"))
            shown(name, scores({"path": str(path)}, origins=origins), "last_value")


def elsewhere() -> None:
    """It has no target. It takes every fourth week, and leaves out the nation, which would outweigh the rest."""
    places = sorted(ec.read(dataset="flusight", by="location").keys() - {"US", *CHOSEN_ON})
    origins = [first + timedelta(weeks=weeks) for first in SEASONS.values() for weeks in range(0, 28, 4)]
    rows = scores({"dataset": "flusight", "where": {"location": places}}, origins=origins)
    later = rows["reference_date"] > pd.Timestamp(SEASONS["2023-24"])
    for name, (_, own) in zip(SEASONS, rows.groupby(later), strict=True):
        shown(name, own, "last_value")


if __name__ == "__main__":
    if not sys.argv[1:]:
        elsewhere()
    elif "--altered" in sys.argv:
        altered(Path(sys.argv[1]).resolve())
    else:
        sys.exit(not as_known(Path(sys.argv[1]).resolve()))
