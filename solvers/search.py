"""Audits the search: how often `optimal` is the best known answer, and whether `infeasible` is ever wrong.

    python solvers/search.py [--plans COUNT] [--fits COUNT] [--first SEED] [--workers N]

The multi-starts in `audit/` find the best known, which takes most of the time, so those are kept in out/audit. Each
plan is then asked again for another cost, with the best known plus 1% as a limit. Seeds below 3000 have shaped
the search, so a change to it is best judged on later ones.
"""

import argparse
import json
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from time import process_time
from typing import Any, NamedTuple

import numpy as np
from audit import fits, plans

import epicontrol as ec

KEPT = Path(__file__).parents[1] / "out/audit"
NEAR, SHARE_NEAR, FAR = 0.005, 0.98, 0.05


class Row(NamedTuple):
    """`gap` is our cost over the multi-start's, less 1. `limited` is the status with that cost as a limit."""

    seed: int
    status: str
    gap: float
    seconds: float
    starts: int
    limited: str = ""


def best_known(kind: str, case: plans.Case | fits.Case, seed: int) -> float:
    if not (path := KEPT / f"{kind}-{seed}.json").exists():
        KEPT.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(case.best_known(seed)), encoding="utf-8")
    return float(json.loads(path.read_text(encoding="utf-8"))["cost"])


def timed(problem: ec.Control | ec.Fit) -> tuple[Any, float, int]:
    began, result = process_time(), ec.solve(problem)
    return result, process_time() - began, (result.starts or {}).get("tried", 0)


def plan_row(seed: int) -> Row:
    case = plans.Case.draw(seed)
    study, known = case.study(), best_known("plans", case, seed)
    model, control = ec.Model(**study["model"]), study["control"]

    def cost_of(plan: ec.Plan) -> float:
        cost, holds = case.judge(plan.policy.drop(columns="time").to_numpy()) if plan.ok else (np.inf, False)
        return cost if holds else np.inf

    plan, seconds, starts = timed(ec.Control(model, **control))
    limit = 1.01 * min(known, cost := cost_of(plan))
    other = {"minimize": f"integral({case.effort(3 - case.power)})"}
    other["subject_to"] = [*control["subject_to"], f"{case.cost} <= {limit}"]
    limited = ec.solve(ec.Control(model, **control | other))
    wrong = limited.ok and cost_of(limited) > (1 + plans.TOLERANCE) * limit
    return Row(seed, plan.status, cost / known - 1, seconds, starts, "wrong" if wrong else limited.status)


def fit_row(seed: int) -> Row:
    case = fits.Case.draw(seed)
    study, known = case.study(), best_known("fits", case, seed)
    fit, seconds, starts = timed(ec.Fit(ec.Model(**study["model"]), study["data"], **study["fit"]))
    return Row(seed, fit.status, case.judge(dict(fit.parameters)) / known - 1 if fit.ok else np.inf, seconds, starts)


def passes(kind: str, rows: list[Row]) -> bool:
    gaps, seconds = np.array([row.gap for row in rows]), [row.seconds for row in rows]
    near, refused = (
        int(np.sum(gaps <= NEAR)),
        [row.seed for row in rows if row.limited not in ("", "optimal", "feasible")],
    )
    print(
        f"{near} of {len(rows)} {kind} are within {NEAR:.1%} of the best known, and the worst is {gaps.max():.2%} off."
    )
    print(
        f"{np.sum(gaps < -NEAR)} beat it by more than that. {sum(row.status == 'optimal' for row in rows)} are optimal."
    )
    print(f"The median takes {np.median([row.starts for row in rows]):.0f} starts and {np.median(seconds):.1f} s.")
    print(f"The slowest takes {max(seconds):.0f} s.")
    if kind == "plans":
        print(f"With the best known cost plus 1% as a limit, {len(refused)} have no plan: {refused}.")
    return bool(near >= SHARE_NEAR * len(rows) and gaps.max() < FAR and not refused)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in {"plans": 200, "fits": 100, "first": 3000, "workers": 2}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options, passed = parser.parse_args(), True
    with ProcessPoolExecutor(options.workers) as pool:
        for kind, solve, count in (("plans", plan_row, options.plans), ("fits", fit_row, options.fits)):
            rows = []
            for row in pool.map(solve, range(options.first, options.first + count)):
                rows.append(row)
                print(
                    f"{kind} {row.seed:5} {row.status:10} {row.gap:+8.2%} {row.seconds:5.1f} s {row.limited}",
                    flush=True,
                )
            passed &= not rows or passes(kind, rows)
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
