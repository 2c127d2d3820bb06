"""Whether a plan that follows a fit holds in the world that gave the counts. SciPy simulates each world.

`python solvers/worlds.py 20 hospital` runs fewer worlds, of one model.
"""

import resource
import sys
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from time import process_time
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import epicontrol as ec

N, CAP, HORIZON, SIZE = 5e6, 2000, 182, 20
GOALS: dict[str, Any] = {"horizon": HORIZON, "step": 7, "minimize": "integral(u**2)", "subject_to": [f"H <= {CAP}"]}
MODEL = ec.Model(
    compartments={"S": "N - 2 * I0", "E": "I0", "I": "I0", "H": 0, "R": 0, "D": 0},
    parameters={"N": N, "I0": 100, "beta": 0.5, "severe": 0.02, "stay": 8, "fatal": 0},
    controls={"u": [0, 0.8]},
    flows={
        "infection: S -> E": "beta * (1 - u) * S * I / N",
        "onset: E -> I": "E / 3",
        "I -> R": "(1 - severe) * I / 4",
        "admission: I -> H": "severe * I / 4",
        "H -> R": "(1 - fatal) * H / stay",
        "H -> D": "fatal * H / stay",
    },
)


@dataclass(frozen=True)
class Kind:
    """`count` worlds, each of which `draws` its parameters. Its rows run until H first passes `alarm`."""

    count: int
    draws: Callable[[np.random.Generator], dict[str, float]]
    observe: Mapping[str, str]
    estimate: Mapping[str, tuple[float, float]]
    alarm: float


def early(random: np.random.Generator) -> dict[str, float]:
    return {"beta": random.uniform(0.42, 0.6), "I0": 50 * 6 ** random.random()}


def severe(random: np.random.Generator) -> dict[str, float]:
    course = {"severe": random.uniform(0.01, 0.03), "stay": random.uniform(6, 12), "fatal": random.uniform(0.1, 0.3)}
    return early(random) | course


TWO = {"beta": (0, 2), "I0": (1, 1e4)}
KINDS = {
    "hospital": Kind(200, early, {"admitted": "new(admission)"}, TWO, alarm=200),
    "severity": Kind(
        100,
        severe,
        {"cases": "0.3 * new(onset)", "beds": "H", "deaths": "new(D)"},
        {**TWO, "severe": (0, 0.2), "stay": (2, 30), "fatal": (0, 1)},
        alarm=300,
    ),
}


def run(world: Mapping[str, float], state: np.ndarray, times: np.ndarray, u: float = 0) -> np.ndarray:
    """S, E, I, H, and the totals of onsets, admissions and deaths."""

    def slopes(_: float, x: np.ndarray) -> list[float]:
        infection, onset, leaving = world["beta"] * (1 - u) * x[0] * x[2] / N, x[1] / 3, x[3] / world["stay"]
        admission = world["severe"] * x[2] / 4
        return [
            -infection,
            infection - onset,
            onset - x[2] / 4,
            admission - leaving,
            onset,
            admission,
            world["fatal"] * leaving,
        ]

    return np.asarray(solve_ivp(slopes, times[[0, -1]], state, "DOP853", times, rtol=1e-9, atol=1e-9).y)


def peak(world: Mapping[str, float], state: np.ndarray, policy: pd.DataFrame) -> float:
    highest = 0.0
    for u in policy["u"]:
        week = run(world, state, np.linspace(0, 7, 71), u)
        highest, state = max(highest, week[3].max()), week[:, -1]
    return highest


def timed(problem: ec.Control) -> tuple[Any, float]:
    began = process_time()
    return ec.solve(problem), process_time() - began


def outbreak(kind: Kind, random: np.random.Generator) -> tuple[ec.Model, np.ndarray, dict[str, np.ndarray]]:
    """A world, its `run` until the alarm, and its rows."""
    truth = MODEL.with_values(**kind.draws(random))
    world: Any = truth.parameters
    past = run(world, np.array([N - 2 * world["I0"], world["I0"], world["I0"], 0, 0, 0, 0]), np.arange(150))
    past = past[:, : 1 + int(np.argmax(past[3] > kind.alarm))]
    today, (onsets, admitted, deaths) = past.shape[1] - 1, np.diff(past[4:])
    means = {"admitted": admitted, "cases": 0.3 * onsets, "beds": past[3, 1:], "deaths": deaths}
    rows = {column: random.negative_binomial(SIZE, SIZE / (SIZE + means[column])) for column in kind.observe}
    return truth, past, {"day": np.arange(1, today + 1), **rows}


def trial(name: str, seed: int) -> dict[str, float]:
    truth, past, data = outbreak(kind := KINDS[name], np.random.default_rng(seed))
    world: Any = truth.parameters
    today = past.shape[1] - 1
    model, keys = MODEL.with_values(fatal=0.15 * ("fatal" in kind.estimate)), {"noise": "negative_binomial"}
    fit = ec.solve(ec.Fit(model.replace(start=0), data, observe=kind.observe, estimate=kind.estimate, **keys))
    known = ec.solve(ec.Control(truth, start=today, **GOALS))
    best, plain = timed(ec.Control(fit.model, start=today, **GOALS))
    plan, seconds = timed(ec.Control(fit, **GOALS))
    found = {"failed": not plan.ok, "times": seconds / plain, "sampled": fit.posterior["method"] == "mcmc"}
    found["best held"] = best.ok and peak(world, past[:, -1], best.policy) <= 1.01 * CAP
    found["held"] = plan.ok and peak(world, past[:, -1], plan.policy) <= 1.01 * CAP
    found["megabytes"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return found | ({"probability": plan.probability, "cost": plan.objective / known.objective} if plan.ok else {})


def main(count: int = 0, only: str = "") -> int:
    """It is 1 if a target is missed."""
    missed = False
    with ProcessPoolExecutor(2) as pool:
        for name, kind in ((name, kind) for name, kind in KINDS.items() if only in name):
            found = pd.DataFrame(pool.map(partial(trial, name), range(count or kind.count))).astype(float)
            mean, median = found.mean(), found.median()
            failed, sampled, megabytes = found["failed"].sum(), found["sampled"].sum(), found["megabytes"].max()
            print(
                f"{name}: {len(found)} worlds, {failed:.0f} with no plan, {sampled:.0f} by MCMC.\n"
                f"  The plan held in {mean['held']:.1%}, and reported {mean['probability']:.1%}. "
                f"The best fit's held in {mean['best held']:.1%}.\n"
                f"  Its median cost is {median['cost']:.2f} times the optimum with the world known.\n"
                f"  It takes {median['times']:.1f} times as long as the best fit's, and {megabytes:.0f} MB.",
                flush=True,
            )
            missed |= mean["held"] < 0.92 or megabytes > 1024
            if name == "hospital":
                missed |= abs(mean["held"] - mean["probability"]) > 0.04 or median["cost"] > 1.5 or median["times"] > 15
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(*(kind(word) for kind, word in zip((int, str), sys.argv[1:], strict=False))))
