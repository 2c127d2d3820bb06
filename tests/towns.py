"""Made-up towns whose outbreaks SciPy runs: one well mixed, and one in age groups."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp
from support import scipy_sir, sir

import epicontrol as ec

DAYS = np.arange(14)
TOWN = {"N": 100_000, "I0": 20, "beta": 0.4, "gamma": 0.2}


def estimates(fit):
    assert fit.status == "optimal", fit.message
    return list(fit.parameters.values())


def town_cases(edges, **keys):
    return -np.diff(scipy_sir(edges, start=edges[0], **TOWN | keys)[0])


def town_fit(data, model=None, **keys):
    model = model or sir(parameters=TOWN | {"beta": 0.7, "I0": 5})
    keys = {"observe": {"cases": "new(I)"}, "estimate": {"beta": (0, 3), "I0": (0.1, 1000)}, **keys}
    return ec.solve(ec.Fit(model, data, **keys))


AGES = ["0-19", "20-64", "65+"]
N = np.array([2000.0, 5500.0, 1500.0])
C = np.array([[9.0, 5.5, 0.3], [2.0, 8.0, 0.6], [0.4, 2.2, 2.5]])
GAMMA = np.array([0.25, 0.2, 0.125])


def by_age(**keys):
    tables = {
        "compartments": {"S": "N - I", "I": [0, 10, 0], "R": 0},
        "parameters": {"N": N, "C": C, "beta": 0.05, "gamma": GAMMA},
        "flows": {"infection: S -> I": "beta * S * (C @ (I / N))", "I -> R": "gamma * I"},
    }
    return ec.Model(**{"strata": AGES, **keys, **{key: own | keys.get(key, {}) for key, own in tables.items()}})


def reference(times, beta=0.05, contacts=lambda t: C, breaks=()):
    """S, I and R by time and stratum."""

    def rates(t, x, matrix):
        S, I, _ = x.reshape(3, 3)
        infection = beta * S * (matrix @ (I / N))
        return np.concatenate([-infection, infection - GAMMA * I, GAMMA * I])

    state, found = np.concatenate([N - [0, 10, 0], [0, 10, 0], [0, 0, 0]]), np.empty((9, len(times)))
    edges = np.unique([0, *breaks, times[-1]])
    for a, b in pairwise(edges):
        run = solve_ivp(rates, (a, b), state, "DOP853", args=(contacts(a),), dense_output=True, rtol=1e-11, atol=1e-12)
        if (inside := (times >= a) & (times <= b)).any():
            found[:, inside] = run.sol(times[inside])
        state = run.y[:, -1]
    return found.reshape(3, 3, -1).swapaxes(1, 2)


def columns(table, name, labels=AGES):
    return table[[f"{name}[{label}]" for label in labels]].to_numpy()


def sixteen(per=None):
    """The boarding school, cut into sixteen equal parts that mix freely."""
    return ec.Model(
        strata=list(range(16)),
        compartments={"S": "N - I", "I": 2 / 16, "R": 0},
        parameters={"N": [763 / 16] * 16, "C": np.full((16, 16), 1 / 16), "beta": 1.8, "gamma": 0.45},
        controls={"u": {"bounds": [0, 0.8], "per": per}},
        flows={"S -> I": "beta * (1 - u) * S * (C @ (I / N))", "I -> R": "gamma * I"},
    )
