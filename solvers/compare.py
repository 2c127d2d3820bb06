"""Times epicontrol beside hand-written programs, and fails if it misses a target. docs/speed.md gives the method.

python solvers/compare.py                           # everything
python solvers/compare.py seir-cap --peers opti     # one problem, one peer
python solvers/compare.py italy-ages --country Kenya --vary 1
"""

import argparse
import math
import os
import platform
import signal
import sys
from importlib.metadata import version
from pathlib import Path

import country
from comparison import commands, entrants, page, targets
from comparison.clock import timed
from comparison.entrants import ON_PYOMO, OURS
from comparison.heats import Row, heat
from comparison.problems import PROBLEMS, ROOT, Problem
from comparison.targets import Target

import epicontrol as ec

WORK = [*PROBLEMS, "horizon", "strata", "country", "start-up"]
PEERS = [who for who, entrant in entrants.ENTRANTS.items() if entrant.module]
OUR_LIMIT = 300


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("work", nargs="*", help=f"any of {', '.join(WORK)}; by default all")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS, help="by default all; may be empty")
    parser.add_argument("--repeats", type=int, default=5, help="the most solves by each entrant (5)")
    parser.add_argument("--limit", type=float, default=30, help="the seconds that a peer has for a problem (30)")
    parser.add_argument("--country", help="whose contacts and population italy-ages reads")
    parser.add_argument("--vary", type=int, metavar="SEED", help="draw other parameters, limits and counts")
    parser.add_argument("--out", type=Path, default=ROOT / "out/bench", help="the folder for the table and the plot")
    parser.add_argument("--docs", action="store_true", help="put the table and the plot in docs/speed.md")
    options = parser.parse_args()
    if unknown := [name for name in options.work if name not in WORK]:
        parser.error(f"{unknown[0]} is not one of {', '.join(WORK)}.")
    if options.repeats < 1 or not 0 < options.limit < math.inf:
        parser.error("--repeats and --limit must be positive numbers.")
    if options.docs and (options.work or options.country or options.vary is not None or options.peers != PEERS):
        parser.error("--docs takes the whole comparison. Leave out the work, --peers, --country and --vary.")
    return options


def race(problem: Problem, options: argparse.Namespace) -> tuple[list[Row], float]:
    """The rows, and the share of our time that is spent in IPOPT's linear solver."""
    study, peers = problem.study(options.country, options.vary), [w for w in problem.peers if w in options.peers]
    ours = [OURS, ON_PYOMO] if problem.on_pyomo and "pyomo" in peers else [OURS]
    limits = dict.fromkeys(ours, OUR_LIMIT) | dict.fromkeys(peers, options.limit)
    known = problem.known if study == problem.study() else math.inf
    profiled = timed(OURS, problem.name, study, OUR_LIMIT, profile=True)
    return heat(problem, {problem.name: study}, limits, options.repeats, known), profiled.linear / profiled.seconds


def horizons(options: argparse.Namespace) -> list[Row]:
    problem = PROBLEMS["seir-cap"]
    short, long = (problem.study(seed=options.vary) for _ in range(2))
    long["control"]["horizon"] *= targets.LONGER
    return heat(problem, {"short": short, "long": long}, {OURS: OUR_LIMIT}, options.repeats, math.inf)


def machine(options: argparse.Namespace) -> str:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if line.startswith("model name")] if info.exists() else []
    processor = names[0].partition(": ")[2] if names else platform.machine()
    tools = {"CasADi": "casadi", "Pyomo": "pyomo", "rockit": "rockit-meco", "GEKKO": "gekko", "SciPy": "scipy"}
    versions = ", ".join(f"{title} {version(name)}" for title, name in tools.items())
    where = f"{os.cpu_count()} cores ({processor}) under {platform.system()}"
    settings = f"`--repeats {options.repeats} --limit {options.limit:g}`"
    return f"Measured with {settings} on {where}, with Python {platform.python_version()}, {versions}."


def publish(rows: list[Row], linear: dict[str, float], found: list[Target], options: argparse.Namespace) -> None:
    parts = {"targets": page.verdicts(found), "times": page.times(rows, linear)}
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "speed.md").write_text("\n\n".join(parts.values()) + "\n", encoding="utf-8")
    if rows:
        page.plot(rows, options.out / "speed.png")
    if options.docs:
        page.update(ROOT / "docs/speed.md", parts | {"machine": machine(options)})
        page.plot(rows, ROOT / "docs/pictures/speed.png")


def main() -> int:
    options = parse()
    rows, linear, found = [], {}, []
    for lack in filter(None, map(entrants.missing, options.peers)):
        if options.docs:
            sys.exit(lack)
        print(lack, file=sys.stderr)
    for name in options.work or WORK:
        if name == "horizon":
            found += targets.of_horizon(*horizons(options))
        elif name == "strata":
            found += commands.strata()
        elif name == "country":
            found += country.targets()
        elif name == "start-up":
            found += commands.start_up(options.repeats)
        else:
            own, linear[name] = race(PROBLEMS[name], options)
            rows += own
            found += targets.of_problem(PROBLEMS[name], own, options.limit)
            failures = [f"{row.who} {row.fault}" for row in own if row.fault.startswith("failed")]
            print(page.times(own, linear), *failures, sep="\n", end="\n\n", flush=True)
    print(page.verdicts(found))
    publish(rows, linear, found, options)
    return int(not all(target.met for target in found) or any(row.fault for row in rows if row.who == OURS))


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("Stopped."))  # So that the solve under way is ended too.
    try:
        sys.exit(main())
    except ec.InputError as error:
        sys.exit(str(error))
