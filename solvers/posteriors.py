"""How often a fit's 95% intervals hold the truth, on outbreaks that NumPy and SciPy simulate.

`python solvers/posteriors.py 50 chance` runs fewer, of some kinds.
"""

import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import epicontrol as ec

BETA, GAMMA, VILLAGE, CITY = 0.4, 0.2, 500, 1e6
Random = np.random.Generator
Held = dict[str, bool]


def within(truth: float, ends: tuple[float, float] | None) -> bool:
    return ends is not None and ends[0] <= truth <= ends[1]


def gillespie(random: Random) -> pd.DataFrame:
    """Each day's new cases and number ill, in an outbreak from one case that reaches fifty."""
    while True:
        time, susceptible, ill, events = 0.0, VILLAGE - 1, 1, [(0.0, VILLAGE - 1, 1)]
        while ill:
            infection = BETA * susceptible * ill / VILLAGE
            time += random.exponential(1 / (infection + GAMMA * ill))
            infects = random.random() * (infection + GAMMA * ill) < infection
            susceptible, ill = susceptible - infects, ill + 2 * infects - 1
            events.append((time, susceptible, ill))
        if susceptible <= VILLAGE - 50:
            times, left, ills = np.transpose(events)
            at = np.searchsorted(times, days := np.arange(int(time) + 1), side="right") - 1
            return pd.DataFrame({"day": days[1:], "cases": -np.diff(left[at]), "ill": ills[at][1:]})


def by_chance(random: Random, observe: dict[str, str], noise: str, names: str) -> Held:
    model = ec.Model(use="sir", parameters={"N": VILLAGE, "I0": 1, "beta": 0.5, "gamma": GAMMA}, start=0)
    bounds = {"beta": (0, 2), "gamma": (0, 1), "I0": (0.01, 50)}
    estimate = {name: bounds[name] for name in names.split()}
    fit = ec.solve(ec.Fit(model, gillespie(random), observe=observe, noise=noise, estimate=estimate))
    return {"beta": within(BETA, (fit.intervals or {}).get("beta"))}


def counts(random: Random, beta: np.ndarray, gamma: float) -> tuple[pd.DataFrame, np.ndarray]:
    """Negative binomial counts of one case in ten and of the ill, with `beta` on each day; and each day's Rt."""
    days = np.arange(len(beta))

    def slopes(t: float, x: np.ndarray) -> list[float]:
        infection = np.interp(t, days, beta) * x[0] * x[1] / CITY
        return [-infection, infection - gamma * x[1]]

    s, i = solve_ivp(slopes, days[[0, -1]], [CITY - 200, 200], t_eval=days, rtol=1e-8, max_step=1).y
    cases, ill = (random.poisson(random.gamma(30, mean / 10 / 30)) for mean in (-np.diff(s), i[1:]))
    return pd.DataFrame({"day": days[1:], "cases": cases, "ill": ill}), beta / gamma * s / CITY


def city(**keys: object) -> Callable[[pd.DataFrame], ec.Fit]:
    model = ec.Model(use="sir", parameters={"N": CITY, "I0": 200, "beta": 0.3, "gamma": GAMMA}, start=0)
    return partial(ec.Fit, model, noise="negative_binomial", **keys)


def steady(random: Random) -> Held:
    gamma, r0 = random.uniform(0.15, 0.3), random.uniform(1.4, 2.2)
    rows, _ = counts(random, np.full(random.integers(30, 70), r0 * gamma), gamma)
    observe, estimate = {"cases": "new(I) / 10", "ill": "I / 10"}, {"beta": (0, 2), "gamma": (0, 1), "I0": (1, 1e4)}
    return {"R0": within(r0, ec.solve(city(observe=observe, estimate=estimate)(rows)).r0_interval)}


def walking(random: Random) -> Held:
    beta = (random.uniform(0.28, 0.38) + 0.006 * random.normal(size=random.integers(42, 92)).cumsum()).clip(0.01)
    rows, rt = counts(random, beta, GAMMA)
    fit = ec.solve(city(observe={"cases": "new(I) / 10"}, varying={"beta": (0, 2)})(rows))
    earlier = fit.rates.iloc[day := random.integers(len(rt))]
    return {
        "the last Rt": within(rt[-1], fit.rt_interval),
        "any day's Rt": within(rt[day], earlier[["Rt_lower", "Rt_upper"]].tolist()),
    }


CASES, ILL = {"cases": "new(I)"}, {"ill": "I"}
KINDS: dict[str, Callable[[Random], Held]] = {
    "constant rates": steady,
    "a walking rate": walking,
    "chance: cases, Poisson; beta": partial(by_chance, observe=CASES, noise="poisson", names="beta"),
    "chance: cases, negative binomial; beta, I0": partial(
        by_chance, observe=CASES, noise="negative_binomial", names="beta I0"
    ),
    "chance: cases, Poisson; all": partial(by_chance, observe=CASES, noise="poisson", names="beta gamma I0"),
    "chance: the ill, normal; all": partial(by_chance, observe=ILL, noise="normal", names="beta gamma I0"),
}


def held(kind: str, seed: int) -> Held:
    return KINDS[kind](np.random.default_rng([1, seed]))


def main(count: int = 200, only: str = "") -> int:
    """It is 1 if a chance outbreak's coverage is under 85%, or any other is over three standard errors from 95%."""
    missed = False
    with ProcessPoolExecutor(2) as pool:
        for kind in (kind for kind in KINDS if only in kind):
            chance = kind.startswith("chance")
            found = pd.DataFrame(pool.map(partial(held, kind), range(count // (1 + chance))))
            for name, share in found.mean().items():
                print(f"{kind:45}{name:14}{share:6.1%} of {len(found)}", flush=True)
                missed |= share < 0.85 if chance else abs(share - 0.95) > 3 * np.sqrt(0.95 * 0.05 / len(found))
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(*(kind(word) for kind, word in zip((int, str), sys.argv[1:], strict=False))))
