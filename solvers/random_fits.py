"""How often a fit of constants finds the best answer from a wild first guess, on outbreaks that SciPy simulates.

    python solvers/random_fits.py [COUNT]

Each has its own model, rates, noise, rows and bounds. A fit is missed unless it is optimal, and as likely as the truth.
"""

import sys
from time import process_time
from typing import Any

import numpy as np
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import epicontrol as ec

MOST_MISSED = 0.03
INFECTION = {"S -> E": "beta * S * I / N"}
SEIR = {**INFECTION, "E -> I": "sigma * E", "I -> R": "gamma * I"}
MODELS = {
    "SIR": {"S -> I": "beta * S * I / N", "I -> R": "gamma * I"},
    "SEIR": SEIR,
    "SEIRS": {**SEIR, "R -> S": "omega * R"},
    "SIRD": {"S -> I": "beta * S * I / N", "I -> R": "gamma * I", "I -> D": "mu * I"},
    "stiff SEIR": {**INFECTION, "E -> I": "200 * E", "I -> R": "gamma * I"},
    "seasonal SIRS": {
        "S -> I": "beta * (1 + 0.2 * cos(t / 20)) * S * I / N",
        "I -> R": "gamma * I",
        "R -> S": "omega * R",
    },
}
NAMES = "SEIRD"
DENSITIES = {
    "normal": lambda mean, sd: stats.norm(mean, sd * mean.max() / 3),
    "lognormal": lambda mean, sd: stats.lognorm(sd, scale=mean),
    "poisson": lambda mean, sd: stats.poisson(mean),
    "negative_binomial": lambda mean, sd: stats.nbinom(sd**-2, 1 / (1 + mean * sd**2)),
}


def simulated(flows: dict[str, str], truth: dict[str, float], times: np.ndarray) -> dict[str, np.ndarray]:
    """What may be observed at each time after the first."""
    arrows = [(NAMES.index(own[0]), NAMES.index(own[-1]), compile(rate, own, "eval")) for own, rate in flows.items()]

    def slope(t: float, x: np.ndarray) -> np.ndarray:
        change, known = np.zeros(6), {**truth, **dict(zip(NAMES, x, strict=False)), "t": t, "cos": np.cos}
        for source, target, rate in arrows:
            flow = eval(rate, known)
            change[[source, target, 5]] += -flow, flow, flow * (target == 2)
        return change

    start = [truth["N"] - truth["I0"], 0, truth["I0"], 0, 0, 0]
    x = solve_ivp(slope, times[[0, -1]], start, "LSODA", times, rtol=1e-9, atol=1e-9).y
    return {"I": x[2, 1:].clip(1e-6), "new(I)": np.diff(x[5]).clip(1e-6), "new(D)": np.diff(x[4]).clip(1e-6)}


def problem(seed: int) -> tuple[str, ec.Fit, float]:
    """Its name, the fit, and the negative log-likelihood of the truth."""
    random = np.random.default_rng(seed)
    kind, noise = str(random.choice(list(MODELS))), str(random.choice(list(DENSITIES)))
    flows, gamma, r0 = MODELS[kind], 10 ** random.uniform(-1.1, -0.2), random.uniform(1.5, 5)
    rates = {"beta": r0 * gamma, "gamma": gamma, "sigma": gamma * random.uniform(0.7, 3), "omega": gamma / 15}
    rates = {name: v for name, v in (rates | {"mu": gamma / 30}).items() if name in " ".join(flows.values())}
    unknown = rates | {"I0": 10 ** random.uniform(0.3, 1.7)}
    truth = unknown | {"N": 10 ** random.uniform(3.5, 7)}
    rise = np.log(truth["N"] / truth["I0"]) / (gamma * (r0 - 1)) * (2 if "sigma" in rates else 1)
    days = max(15, round(rise * random.uniform(0.9, 4 if "omega" in rates else 2)))
    times = np.arange(0, days + 1, 7 if days > 120 else 1)
    means, sd = simulated(flows, truth, times), random.uniform(0.03, 0.3)
    values = [str(random.choice(["I", "new(I)"])), *(["new(D)"] if "mu" in rates else [])]
    data: dict[str, Any] = {
        f"y{i}": DENSITIES[noise](means[v], sd).rvs(random_state=random) for i, v in enumerate(values)
    }

    def surprise(log_sd: float, i: int) -> float:
        density = DENSITIES[noise](means[values[i]], np.exp(log_sd))
        return -float((density.logpdf if "normal" in noise else density.logpmf)(data[f"y{i}"]).sum())

    least = sum(optimize.minimize_scalar(surprise, bounds=(-6, 1), args=(i,)).fun for i in range(len(values)))
    tops = {name: value * 10 ** random.uniform(0.3, 2) if seed % 4 else np.inf for name, value in unknown.items()}
    guess = {name: min(value * 10 ** random.uniform(-1.5, 1.5), tops[name]) for name, value in unknown.items()}
    compartments = {name: 0 for name in NAMES if name in "".join(flows)} | {"S": "N - I0", "I": "I0"}
    model = ec.Model(compartments=compartments, parameters=truth | guess, flows=flows, start=0)
    observe = {f"y{i}": {"value": value, "noise": noise} for i, value in enumerate(values)}
    estimate = {name: (0, top) for name, top in tops.items()}
    return f"{kind}, {noise}", ec.Fit(model, {"day": times[1:], **data}, observe=observe, estimate=estimate), least


def main(count: int = 100, first: int = 0) -> int:
    missed, seconds = 0, []
    for seed in range(first, first + count):
        name, fit, truth = problem(seed)
        began = process_time()
        result = ec.solve(fit)
        seconds.append(process_time() - began)
        excess = np.inf if result.objective is None else result.objective - truth
        missed += (miss := bool(result.status != "optimal" or excess > 0.01))
        print(
            f"{seed:3} {name:34} {result.status:9} {result.solver:13} {excess:12.4f} {seconds[-1]:6.2f} s",
            "missed" if miss else "",
            flush=True,
        )
    print(f"{missed} of {count} missed; median {np.median(seconds):.3f} s, total {sum(seconds):.1f} s")
    return int(missed > MOST_MISSED * count)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
