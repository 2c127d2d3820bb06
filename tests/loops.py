"""An outbreak that fills hospitals, for plans that are made again, rules and closed loops. SciPy runs it."""

from functools import cache

import numpy as np
from scipy.integrate import solve_ivp

import epicontrol as ec

N, TODAY, CAP = 5e6, 35, 2000
MODEL = ec.Model(
    compartments={"S": "N - 2 * I0", "E": "I0", "I": "I0", "H": 0, "R": 0},
    parameters={"N": N, "I0": 150, "beta": 0.51, "effect": 1},
    controls={"u": [0, 0.8]},
    flows={
        "infection: S -> E": "beta * (1 - effect * u) * S * I / N",
        "E -> I": "E / 3",
        "I -> R": "0.98 * I / 4",
        "admission: I -> H": "0.02 * I / 4",
        "H -> R": "H / 8",
    },
    start=0,
)
GOALS = {"minimize": "integral(u**2)", "subject_to": [f"H <= {CAP}"]}


def stretch(state, length, u=0, beta=0.51):
    """S, E, I, H and the admissions, ten times a day."""

    def slopes(_, x):
        S, E, I, H, _ = x
        infection = beta * (1 - u) * S * I / N
        return [-infection, infection - E / 3, E / 3 - I / 4, 0.005 * I - H / 8, 0.005 * I]

    return solve_ivp(slopes, (0, length), state, "DOP853", np.linspace(0, length, 10 * length + 1), rtol=1e-10).y


def past(days=TODAY, beta=0.51, I0=150):
    return stretch([N - 2 * I0, I0, I0, 0, 0], days, beta=beta)


def beds(weeks, start=TODAY, beta=0.51, I0=150, effect=1):
    """H under a value of u for each week."""
    run, found = past(start, beta, I0), []
    for u in weeks:
        run = stretch(run[:, -1], 7, effect * u, beta)
        found.append(run[3])
    return np.concatenate(found)


def admissions(days=TODAY):
    means = np.diff(past(days)[4, ::10])
    return {
        "day": np.arange(1, days + 1),
        "admitted": np.random.default_rng(1).negative_binomial(20, 20 / (20 + means)),
    }


@cache
def fitted(**reporting):
    observe = {"admitted": {"value": "new(admission)", "noise": "negative_binomial", **reporting}}
    return ec.solve(ec.Fit(MODEL, admissions(), observe=observe, estimate={"beta": (0, 2), "I0": (1, 1e4)}))
