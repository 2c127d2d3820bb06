"""Backtests the default forecast on Italy's daily cases, and measures Rt on simulated reports.

    python solvers/daily.py [REGIONS.csv]

REGIONS.csv is dpc-covid19-ita-regioni.csv from pcm-dpc/COVID-19, up to May 2021 or later. The data set ends with 2020.
The nation's rows of 2020 and 2021 chose the default future. The regions, and 2022, chose nothing. The run fails if the
first backtest misses a target, or if Rt is further than 0.05 from the truth on average.
"""

import sys
from concurrent.futures import Executor, ProcessPoolExecutor
from datetime import date, timedelta

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import solve_ivp

import epicontrol as ec

MOST, COVERAGE, RT_ERROR = 0.75, (0.88, 0.98), 0.05
REGIONS = {"Lombardia": 10.0e6, "Lazio": 5.8e6, "Campania": 5.7e6, "Veneto": 4.9e6, "Sicilia": 4.9e6}
WINTER = date(2020, 8, 1), date(2020, 9, 15), date(2021, 4, 30)
OTHERS = {
    "Italy, May to November 2021": (date(2021, 3, 1), date(2021, 5, 3), date(2021, 12, 1)),
    "Italy, 2022": (date(2021, 11, 1), date(2022, 1, 3), date(2022, 12, 1)),
}
CASES = {"value": "new(I)", "noise": "negative_binomial"}
WEEK, SHARES, WORLDS = np.array([0.7, 1.1, 1.2, 1.2, 1.15, 1.05, 0.6]), [0.3, 0.6, 0.9], 70


def seir(people: float, infected: float) -> ec.Model:
    parameters = {"N": people, "I0": infected, "E0": "I0", "beta": 0.3, "gamma": 1 / 3.5, "sigma": 1 / 3}
    return ec.Model(use="seir", parameters=parameters)


def backtest(
    name: str, people: float, dates: tuple[date, date, date], pool: Executor, *path: str, **source: object
) -> bool:
    """Whether it meets the targets. `dates` are those of the first row, and of the first and the last origin."""
    data = ec.read(*path, start=dates[0], **source)
    keys = {"observe": {"nuovi_positivi": CASES}, "varying": {"beta": (0, 3)}, "estimate": {"I0": (1, 1e5)}}
    fit = ec.Fit(seir(people, people / 30_000), data.until(dates[2] + timedelta(31)), **keys)
    found = ec.solve(
        ec.Forecast(fit, horizon=28, origins={"start": dates[1], "end": min(dates[2], data.rows[-29]), "every": 8}),
        executor=pool,
    )
    weeks = found.scores.assign(week=(found.scores["horizon"] - 1) // 7).pivot_table("wis", "week", "model")
    by_week, ratio = weeks["epicontrol"] / weeks["last_value"], found.wis_ratios["last_value"]
    held = found.coverage["epicontrol"]
    cells = [name, f"{ratio:.2f}", *(f"{own:.2f}" for own in by_week), f"{held['50']:.0%}", f"{held['95']:.0%}"]
    print("|", " | ".join(cells), "|", *found.failed_origins, flush=True)
    return ratio <= MOST and by_week.max() < 1 and COVERAGE[0] <= held["95"] <= COVERAGE[1] and not found.failed_origins


def simulated(seed: int) -> tuple[float, bool]:
    """Rt's mean error two weeks and more from the ends, and whether its last interval holds the truth."""
    random, days = np.random.default_rng(seed), 120 + seed % 7
    size, period, phase = random.uniform([0.15, 70, 0], [0.35, 140, 2 * np.pi])

    def rt(t: np.ndarray) -> np.ndarray:
        return 1.05 + size * np.cos(2 * np.pi * t / period + phase)

    def slope(t: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
        infection = rt(t) / 3.5 * x[0] * x[2] / 6e7
        return [-infection, infection - x[1] / 3, x[1] / 3 - x[2] / 3.5, x[1] / 3]

    grid = np.arange(20 * days + 1) / 20
    states = solve_ivp(slope, (0, days), [6e7 - 1e4, 5e3, 5e3, 0], t_eval=grid, rtol=1e-9).y
    delays = np.diff(stats.gamma(4, scale=1.5).cdf(np.append(-1, grid + 1 / 40)))
    mean = np.diff(np.convolve(states[3], delays)[: len(grid) : 20]) * np.resize(WEEK, days)
    mean[-3:] *= SHARES[::-1]
    rows = {"date": pd.date_range("2024-01-01", periods=days), "y": random.negative_binomial(100, 100 / (100 + mean))}
    observe = {"y": CASES | {"delay": {"gamma": [4, 1.5]}, "incomplete": SHARES}}
    fit = ec.solve(ec.Fit(seir(6e7, 5e3), pd.DataFrame(rows), observe=observe, varying={"beta": (0, 3)}))
    truth = (rt(grid) * states[0] / 6e7)[::20]
    return np.abs(fit.rates["Rt"] - truth)[14:-14].mean(), fit.rt_interval[0] <= truth[-1] <= fit.rt_interval[1]


def main(*path: str) -> int:
    regions = {} if path else {"dataset": "italy-regions"}
    with ProcessPoolExecutor(2) as pool:
        met = backtest("Italy, September 2020 to April 2021", 60e6, WINTER, pool, dataset="italy")
        for name, dates in OTHERS.items():
            backtest(name, 60e6, dates, pool, dataset="italy")
        for name, people in REGIONS.items():
            backtest(name, people, WINTER, pool, *path, **regions, where={"denominazione_regione": name})
        errors, covered = np.transpose(list(pool.map(simulated, range(WORLDS))))
    print(f"Rt is off by {errors.mean():.3f} on average, and by {errors.max():.3f} in the worst of {WORLDS} worlds.")
    print(f"Its last interval holds the truth in {covered.sum():.0f}; by weekday:", covered.reshape(-1, 7).sum(axis=0))
    return int(not met or errors.mean() > RT_ERROR)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
