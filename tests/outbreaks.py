"""Outbreaks with a known transmission rate, simulated by SciPy, and closed forms."""

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import epicontrol as ec

SEIR = ec.Model(use="seir", parameters={"N": 1e6, "I0": 100, "E0": 100, "beta": 0.3, "sigma": 0.25, "gamma": 0.2})
CASES = {"cases": {"value": "new(I)", "noise": "poisson"}}


def lockdown(t):
    """A fall around day 35, and a partial return around day 90."""
    return 0.5 - 0.35 / (1 + np.exp(-(t - 35) / 4)) + 0.15 / (1 + np.exp(-(t - 90) / 5))


def seir(beta, times):
    """S, E, I and the total that has entered I."""

    def slope(t, x):
        infection = beta(t) * x[0] * x[2] / 1e6
        return [-infection, infection - 0.25 * x[1], 0.25 * x[1] - 0.2 * x[2], 0.25 * x[1]]

    start = [1e6 - 200, 100, 100, 0]
    return solve_ivp(slope, (0, times[-1]), start, "DOP853", times, rtol=1e-10, atol=1e-8, max_step=0.5).y


def counts(beta=lockdown, days=120, every=1, seed=0):
    times = np.arange(0, days + 1, every)
    mean = np.diff(seir(beta, times)[3])
    return pd.DataFrame(
        {"day": times[1:], "cases": mean if seed is None else np.random.default_rng(seed).poisson(mean)}
    )


def varying(data=None, model=SEIR, **keys):
    return ec.Fit(model, counts() if data is None else data, **{"observe": CASES, "varying": {"beta": (0, 2)}, **keys})


def through(table, name="beta"):
    return lambda t: np.interp(t, table["time"], table[name])


def recovery_error(result, beta=lockdown):
    """The mean relative error of beta, ten days and more from the ends."""
    rates = result.rates[result.rates["time"].between(10, result.rates["time"].max() - 10)]
    return np.abs(rates["beta"] / beta(rates["time"]) - 1).mean()


def sidarthe_r0(p):
    """Zugarini et al.'s eq. 5, with its two misprints corrected and its four ties."""
    r1, r2 = p["epsilon"] + p["eta"] + p["rho"], p["eta"] + p["rho"]
    r3, r4 = p["theta"] + p["mu"] + p["xi"] + p["phi"], p["nu"] + p["xi"] + p["chi"]
    recognised = p["eta"] * p["epsilon"] / r2 + p["eta"] * p["theta"] / r3
    return (p["alpha"] + p["beta"] * p["epsilon"] / r2 + p["gamma"] * p["eta"] / r3 + p["beta"] * recognised / r4) / r1
