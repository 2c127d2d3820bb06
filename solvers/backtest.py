"""Times a backtest on two workers beside one process, and reads its peak memory as the origins multiply.

    python solvers/backtest.py [ORIGINS]

The study fits a changing transmission rate to two simulated years of weekly counts, and forecasts quantiles. A time is
the clock's, for a whole command: imports, starting the workers, the report and the files. It needs two idle cores.
The run fails if two workers are less than 1.6 times as fast, if any file differs in more than its timings, or if the
memory of any process is 5% higher than with a quarter of the origins, spread over the same weeks.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

SPEED, GROWTH, WEEKS, FIRST = 1.6, 1.05, 104, 24
STUDY = """
[model]
compartments = { S = 8e5, I = 500, R = 2e5 }
parameters = { beta = 0.3 }
flows = { "infection: S -> I" = "beta * S * I / 1e6", "I -> R" = "I / 4", "R -> S" = "R / 200" }
[data]
path = "cases.csv"
[fit]
observe = { cases = { value = "0.02 * new(infection)", noise = "negative_binomial" } }
varying = { beta = [0, 2] }
[forecast]
horizon = 28
"""
COMMAND = """
import atexit, resource, sys
from epicontrol.cli import main
used = lambda: [resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
atexit.register(lambda: print(*(own.ru_maxrss for own in used()), sum(own.ru_utime + own.ru_stime for own in used())))
main()
"""


class Run(NamedTuple):
    seconds: float
    processor: float
    megabytes: list[float]
    files: dict[str, str]


def counts() -> str:
    def slope(t: float, x: np.ndarray) -> list[float]:
        infection = 0.36 * (1 + 0.15 * np.cos(2 * np.pi * t / 365)) * x[0] * x[1] / 1e6
        return [x[2] / 200 - infection, infection - x[1] / 4, x[1] / 4 - x[2] / 200, infection]

    days = 7 * np.arange(WEEKS + 1)
    mean = 0.02 * np.diff(solve_ivp(slope, days[[0, -1]], [8e5, 500, 2e5, 0], t_eval=days, rtol=1e-8).y[3])
    cases = np.random.default_rng(0).negative_binomial(100, 100 / (100 + mean))
    return "day,cases\n" + "".join(f"{day},{count}\n" for day, count in zip(days[1:], cases, strict=True))


def measure(folder: Path, origins: int, workers: int) -> Run:
    """With no workers, the command's own process solves, which is the quickest way on one core."""
    study, out = folder / "study.toml", folder / f"out-{origins}-{workers}"
    study.write_text(f"{STUDY}origins = {(7 * np.linspace(FIRST, WEEKS - 1, origins).round()).tolist()}")
    flags, began = (["--workers", str(workers)] if workers else []), perf_counter()
    done = subprocess.run([sys.executable, "-c", COMMAND, "run", study, "--out", out, *flags], capture_output=True)
    seconds = perf_counter() - began
    if done.returncode:
        sys.exit((done.stdout + done.stderr).decode())
    *peaks, processor = map(float, done.stdout.split()[-3:])
    megabytes = [peak / (1e6 if sys.platform == "darwin" else 1e3) for peak in peaks[: 1 + bool(workers)]]
    texts = {path.name: path.read_text(encoding="utf-8") for path in out.iterdir() if path.is_file()}
    print(
        f"{origins:3} origins, {workers or 'no'} workers: {seconds:5.1f} s, {processor:5.1f} s of processor time;",
        " and ".join(
            f"{own:.0f} MB in {who}" for own, who in zip(megabytes, ("the command", "a worker"), strict=False)
        ),
    )
    return Run(seconds, processor, megabytes, {name: re.sub('"seconds": .*', "", own) for name, own in texts.items()})


def main(origins: int = WEEKS - FIRST) -> int:
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name)).joinpath("cases.csv").write_text(counts())
        few = [measure(folder, origins // 4, workers) for workers in (0, 2)]
        one, two = (measure(folder, origins, workers) for workers in (0, 2))
    peaks = [[peak for run in runs for peak in run.megabytes] for runs in (few, (one, two))]
    speed, growth, same = one.seconds / two.seconds, np.divide(*peaks[::-1]).max(), one.files == two.files
    print(f"Two workers are {speed:.2f} times as fast, and take {two.processor / one.processor:.2f} of the work.")
    print(f"The files {'are the same' if same else 'differ'}. The highest ratio of peak memory is {growth:.3f}.")
    return int(speed < SPEED or growth > GROWTH or not same)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
