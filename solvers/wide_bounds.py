"""Times a fit of 14 estimates, most with bounds from 1e-5 to 1000, beside five starts of SciPy's `least_squares`.

    python solvers/wide_bounds.py [COUNTS.csv]

The model and its declared values are those of Okuonghae and Omame (2020), for COVID-19 in Lagos. A file has the
columns time, active and total. With none, 46 days are simulated. SciPy works on logarithms, over `solve_ivp`, from the
declared values and from four points within a factor of 30 of them, for at most 200 steps each.
"""

import sys
from time import process_time

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import epicontrol as ec

STARTS, STEPS, SUSCEPTIBLE = 5, 200, 14_367_982
RATES = {"alpha": 0.5, "d0": 0.015, "dD": 0.015, "g0": 0.13978, "ga": 0.13978, "gi": 0.0667, "psi": 0.0135}
DECLARED = RATES | {"sigma": 0.1923, "b": 0.4236, "nu": 0.5, "theta": 2e-12, "A0": 188, "I0": 212, "E0": 441}
BOUNDS = dict.fromkeys(DECLARED, (1e-5, 1000)) | {"nu": (1e-5, 1), "theta": (1e-13, 1000)}
BOUNDS |= {"A0": (1, 1e4), "I0": (1, 1e4), "E0": (1, 1000)}
FLOWS = {
    "S -> E": "b * (alpha * A + I) / (S + E + A + I + R) * S",
    "E -> I": "sigma * (1 - nu) * E",
    "E -> A": "sigma * nu * E",
    "I -> D": "psi * I",
    "A -> D": "theta * A",
    "I -> R": "g0 * I",
    "A -> R": "ga * A",
    "D -> R": "gi * D",
    "I ->": "d0 * I",
    "D ->": "dD * D",
}


def simulated(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The active and the total detected cases, in two rows."""
    alpha, d0, dd, g0, ga, gi, psi, sigma, b, nu, theta, a0, i0, e0 = values

    def slope(_: float, x: np.ndarray) -> list[float]:
        s, e, a, i, d, r, _ = x
        infection, found = b * (alpha * a + i) / (s + e + a + i + r) * s, psi * i + theta * a
        hidden = [infection - sigma * e, sigma * nu * e - (theta + ga) * a, sigma * (1 - nu) * e - (psi + g0 + d0) * i]
        return [-infection, *hidden, found - (gi + dd) * d, g0 * i + ga * a + gi * d, found]

    run = solve_ivp(slope, times[[0, -1]], [SUSCEPTIBLE, e0, a0, i0, 1, 0, 1], "LSODA", times, rtol=1e-8, atol=1e-8)
    return run.y[[4, 6]] if run.success else np.full((2, len(times)), 1e9)


def main(path: str | None = None) -> int:
    random, declared, times = np.random.default_rng(0), np.array(list(DECLARED.values())), np.arange(46.0)
    new = random.poisson(np.diff(clean := simulated(declared * random.lognormal(0, 0.3, len(declared)), times))[1])
    table = pd.DataFrame({"time": times, "active": random.poisson(clean[0]), "total": np.cumsum([1, *new])})
    table = pd.read_csv(path) if path else table
    times, counts = table["time"].to_numpy(float), table[["active", "total"]].to_numpy().T

    def objective(values: np.ndarray) -> float:
        """The negative log-likelihood, with a normal error of its own in each column."""
        variances = np.mean((simulated(values, times) - counts) ** 2, axis=1)
        return float(len(times) / 2 * np.sum(np.log(2 * np.pi * variances) + 1))

    began, bounds = process_time(), np.log(list(BOUNDS.values())).T
    moves = np.log(30) * random.uniform(-1, 1, (STARTS, len(declared))) * (np.arange(STARTS) > 0)[:, None]
    ends = [
        least_squares(
            lambda z: (simulated(np.exp(z), times) - counts).ravel(),
            start,
            bounds=bounds,
            diff_step=1e-5,
            max_nfev=STEPS,
        ).x
        for start in np.clip(np.log(declared) + moves, *bounds)
    ]
    theirs, began = process_time() - began, process_time()
    compartments = {"S": SUSCEPTIBLE, "E": "E0", "A": "A0", "I": "I0", "D": 1, "R": 0}
    model = ec.Model(compartments=compartments, parameters=DECLARED, flows=FLOWS)
    fit = ec.solve(ec.Fit(model, table, observe={"active": "D", "total": "cumulative(D)"}, estimate=BOUNDS))
    ours = process_time() - began
    found, best = objective(np.array([fit.parameters[name] for name in DECLARED])), min(map(objective, np.exp(ends)))
    print(f"epicontrol: {found:.2f} in {ours:.1f} s. SciPy: {best:.2f} in {theirs:.1f} s. Ratio: {ours / theirs:.2f}.")
    return int(ours > theirs or found > best + 1e-3 * abs(best))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
