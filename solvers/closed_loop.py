"""Whether weekly plans hold in the worlds of worlds.py, and what a step of the loop takes. SciPy judges each world.

`python solvers/closed_loop.py 20 effect` runs fewer worlds, of one kind.
"""

import gc
import sys
import tracemalloc
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from time import process_time
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
from worlds import CAP, GOALS, HORIZON, KINDS, MODEL, TWO, N, outbreak, run

import epicontrol as ec
from epicontrol import fitting
from epicontrol.closed_loop.planner import Planner

DRIFT = 0.03
"""The standard deviation of a week's change in the logarithm of transmission."""
PLANNER = MODEL.replace(
    start=0,
    parameters={**MODEL.parameters, "effect": 1},
    flows={**MODEL.flows, "infection: S -> E": "beta * (1 - effect * u) * S * I / N"},
)


class Trial(NamedTuple):
    """So many worlds, what the planner fits, and the targets for weekly plans."""

    count: int
    fit: dict[str, Any]
    held: float = 0
    cost: float = np.inf


TRIALS = {
    "exact": Trial(100, {"estimate": TWO}, held=0.93, cost=1.2),
    "effect": Trial(100, {"estimate": {**TWO, "effect": {"prior": {"uniform": [0.7, 1]}}}}, held=0.9),
    "drift, fitted as constant": Trial(30, {"estimate": TWO}),
    "drift, fitted as varying": Trial(30, {"estimate": {"I0": TWO["I0"]}, "varying": {"beta": (0, 2)}, "step": 7}),
}


def posed(name: str, seed: int) -> tuple[ec.FitResult, dict[str, Any], np.ndarray]:
    """A world's first fit, its keys of the model, and its state then."""
    truth, past, data = outbreak(KINDS["hospital"], random := np.random.default_rng(seed))
    today, (S, E, I, H) = past.shape[1] - 1, past[:4, -1]
    walk = np.cumsum(random.normal(0, DRIFT, HORIZON // 7)) * name.startswith("drift")
    betas = truth.parameters["beta"] * np.exp([0, *walk[:-1]])
    steps = np.transpose([[0, *(today + 7 * np.arange(1, len(betas)))], betas]).tolist()
    world = {
        "parameters": {"beta": {"steps": steps}, "effect": random.uniform(0.7, 1) if name == "effect" else 1},
        "restart": {"time": today, "state": {"S": S, "E": E, "I": I, "H": H, "R": N - S - E - I - H, "D": 0}},
    }
    problem = ec.Fit(PLANNER, data, observe=KINDS["hospital"].observe, noise="negative_binomial", **TRIALS[name].fit)
    return ec.solve(problem), world, past[:, -1]


def trial(name: str, seed: int) -> dict[tuple[str, str], float]:
    (fit, world, first), found = posed(name, seed), {}
    for strategy, replan in (("Weekly plans", 7), ("One plan", None)):
        tried = ec.solve(ec.ClosedLoop(ec.Control(fit, replan=replan, **GOALS), worlds=1, world=world), seed=seed)
        state, highest, true = first, 0.0, world["parameters"]
        for (_, beta), u in zip(true["beta"]["steps"], tried.world_policies["u"], strict=True):
            week = run({**MODEL.parameters, "beta": beta}, state, np.linspace(0, 7, 71), true["effect"] * u)
            highest, state = max(highest, week[3].max()), week[:, -1]
        figures = {"held": highest <= 1.01 * CAP, "claimed": tried.held, "excess": highest / CAP - 1}
        figures |= {"cost": tried.cost_ratio, "failed": tried.failed_solves}
        found |= {(strategy, key): own for key, own in figures.items()}
    return found


def step_times(seed: int) -> Iterator[tuple[float, float, float, float]]:
    """Processor seconds: each step of a world's loop; and a cold fit to its rows, a plan for that, and intervals."""
    (fit, world, _), steps = posed("exact", seed), []

    def timed(planner: Planner, *given: Any, plan: Any = Planner.plan) -> Any:
        began = process_time()
        found = plan(planner, *given)
        steps.append(process_time() - began)
        return found

    with patch.object(Planner, "plan", timed), patch.object(fitting, "plain_fit", wraps=fitting.plain_fit) as fits:
        ec.solve(ec.ClosedLoop(ec.Control(fit, replan=7, **GOALS), worlds=1, world=world))
    for step, (problem,) in zip(steps, (own.args[:1] for own in fits.call_args_list), strict=True):
        began = process_time()
        cold, fitted = ec.solve(problem.replace(model=problem.model.with_values(beta=0.5, I0=100))), process_time()
        ec.solve(ec.Control(cold.model, start=cold.end, **GOALS))
        planned, _ = process_time(), cold.intervals
        yield step, fitted - began, planned - fitted, process_time() - planned


def megabytes(worlds: int) -> float:
    """Python's peak in a short trial, beyond what it holds before."""
    plan = ec.solve(ec.Control(posed("exact", 0)[0], replan=7, **{**GOALS, "horizon": 21}))
    gc.collect()
    tracemalloc.start()
    ec.solve(ec.ClosedLoop(plan, worlds=worlds))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def speed() -> bool:
    """Whether a target is missed."""
    step, fit, plan, intervals = np.mean([own for seed in range(3) for own in step_times(seed)], axis=0)
    few, many = megabytes(5), megabytes(50)
    print(
        f"A step takes {step:.2f} s: {step / (fit + plan):.2f} of a cold fit and best-fit plan, and "
        f"{step / (fit + plan + intervals):.2f} if that fit gives its intervals.\n"
        f"The peak is {few:.1f} MB with 5 worlds, and {many:.1f} MB with 50.",
        flush=True,
    )
    return bool(step > fit + plan or many > 1.2 * few)


def main(count: int = 0, only: str = "", workers: int = 2) -> int:
    """It is 1 if a target is missed."""
    missed = only in "speed" and speed()
    with ProcessPoolExecutor(workers) as pool:
        for name, own in ((name, own) for name, own in TRIALS.items() if only in name):
            found = pd.DataFrame(pool.map(partial(trial, name), range(count or own.count))).astype(float)
            print(f"{name}: {len(found)} worlds.")
            for strategy in ("Weekly plans", "One plan"):
                held, claimed, excess, cost, failed = (found[key] for key in found if key[0] == strategy)
                print(
                    f"  {strategy} held in {held.mean():.0%} (the trial said {claimed.mean():.0%}), at a median cost "
                    f"of {cost.median():.2f}. Worst excess {excess.max():.1%}; {failed.sum():.0f} failed solves.",
                    flush=True,
                )
            missed |= (
                found["Weekly plans", "held"].mean() < own.held or found["Weekly plans", "cost"].median() > own.cost
            )
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(*(kind(word) for kind, word in zip((int, str, int), sys.argv[1:], strict=False))))
