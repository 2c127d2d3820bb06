"""Times a scan of 20 caps beside 20 separate calls of `solve`, on one core.

    python solvers/scan.py [REPEATS]

Each run has a fresh process and one thread, and the two take turns. A time is the processor's. It covers reading the
study, solving, the check and the stress tests; it leaves out imports and writing. The run fails if any of the
scan's objectives is 0.01% worse, or if it takes half the time or more.

A last row, which has no target, sets one `epicontrol run` of a scan against 20 of single studies, with their imports
and reports.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterator
from pathlib import Path
from time import process_time
from typing import Any

from race import fresh_processes

STUDIES = {
    "italy-ages": ("sum(in_hospital * I) <= cap", range(11_000, 31_000, 1000)),
    "seir-cap": ("I <= cap", range(200_000, 1_200_000, 50_000)),
}
SMALL = "seir-cap"
TARGET, AGREEMENT = 0.5, 1e-4


def measure(name: str, scanning: bool) -> tuple[float, int, list[float]]:
    """Seconds, IPOPT's iterations, and each cap's objective."""
    import epicontrol as ec
    from epicontrol.study.file import study_from
    from epicontrol.study.scenarios import scenarios_of
    from epicontrol.study.sequence import solve_all, solve_scenarios
    from epicontrol.work.jobs import run

    path, (limit, caps) = Path(__file__).with_name(f"{name}.toml"), STUDIES[name]
    keys = tomllib.loads(path.read_text(encoding="utf-8"))
    keys["model"]["parameters"]["cap"] = caps[0]
    keys["control"]["subject_to"] = [limit]
    ec.solve(ec.Control(ec.Model(**keys["model"]), **keys["control"] | {"horizon": 14}))
    began = process_time()
    if scanning:
        study = study_from(keys | {"scan": {"model.parameters.cap": list(caps)}}, path.parent, name)
        _, plans = run(solve_scenarios(study, solve_all(study), scenarios_of(study), lambda _, own: own[0], False))
    else:
        model = ec.Model(**keys["model"])
        plans = [ec.solve(ec.Control(model.with_values(cap=cap), **keys["control"])) for cap in caps]
    seconds = process_time() - began
    if any(plan.status != "optimal" for plan in plans):
        raise SystemExit(f"{name}: not every plan is optimal.")
    return seconds, sum(plan.iterations for plan in plans), [plan.objective for plan in plans]


def commands(name: str) -> tuple[float, float]:
    """Seconds for one process that runs the scan, and for one to each cap."""
    limit, caps = STUDIES[name]
    keys = tomllib.loads(Path(__file__).with_name(f"{name}.toml").read_text(encoding="utf-8"))

    def run(cap: int, scan: str = "") -> float:
        keys["model"]["parameters"]["cap"], keys["control"]["subject_to"] = cap, [limit]
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "study.toml")).write_text("\n".join([*_lines(keys), scan]), encoding="utf-8")
            before = os.times()
            command = [sys.executable, "-m", "epicontrol", "run", path, "--out", Path(folder, "out")]
            subprocess.run(command, check=True, capture_output=True)
            after = os.times()
        return after.children_user + after.children_system - before.children_user - before.children_system

    return run(caps[0], f'scan."model.parameters.cap" = {list(caps)}'), sum(map(run, caps))


def _lines(table: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in table.items():
        name = prefix + json.dumps(key)
        yield from _lines(value, f"{name}.") if isinstance(value, dict) else [f"{name} = {json.dumps(value)}"]


def main(repeats: int = 3) -> int:
    failed = False
    with fresh_processes() as pool:
        for name in STUDIES:
            runs = [pool.submit(measure, name, scanning).result() for scanning in (True, False) * repeats]
            scan, apart = (statistics.median(seconds for seconds, _, _ in runs[side::2]) for side in (0, 1))
            gaps = [ours / theirs - 1 for ours, theirs in zip(runs[0][2], runs[1][2], strict=True)]
            print(
                f"{name:10}  scan {scan:5.1f} s, {runs[0][1]} iterations;  apart {apart:5.1f} s, {runs[1][1]} "
                f"iterations;  ratio {scan / apart:.2f};  objectives differ by {min(gaps):.0e} to {max(gaps):.0e}"
            )
            failed |= max(gaps) > AGREEMENT or scan >= TARGET * apart
    scan, apart = commands(SMALL)
    print(f"{SMALL} as commands, with reports:  scan {scan:5.1f} s;  apart {apart:5.1f} s;  ratio {scan / apart:.2f}")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
