"""Times a Sobol analysis of 10,240 runs beside the same analysis by a loop of SciPy's solve_ivp.

    python solvers/sensitivity.py

The model is SEIR with hospital and deaths, over 180 days, with 8 uncertain parameters. The loop has SciPy's default
method, with a relative tolerance of 1e-4. The run fails unless ours is 10 times as fast, and
the two sets of indices agree.
"""

import sys
from time import perf_counter

import numpy as np
from scipy import stats
from scipy.integrate import solve_ivp

import epicontrol as ec

RANGES = {
    "beta": [0.3, 0.6],
    "sigma": [0.15, 0.35],
    "gamma": [0.1, 0.2],
    "severe": [0.02, 0.06],
    "stay": [6, 14],
    "fatal": [0.1, 0.3],
    "omega": [0.001, 0.005],
    "I0": [10, 100],
}
N, HORIZON, SAMPLES, TARGET = 1e6, 180, 1024, 10


def ours() -> np.ndarray:
    model = ec.Model(
        compartments={"S": "N - I0", "E": 0, "I": "I0", "H": 0, "R": 0, "D": 0},
        parameters={"N": N},
        uncertain={name: {"uniform": ends} for name, ends in RANGES.items()},
        flows={
            "S -> E": "beta * S * I / N",
            "E -> I": "sigma * E",
            "I -> H": "severe * gamma * I",
            "I -> R": "(1 - severe) * gamma * I",
            "H -> D": "fatal * H / stay",
            "H -> R": "(1 - fatal) * H / stay",
            "R -> S": "omega * R",
        },
    )
    simulation = ec.Simulate(model, horizon=HORIZON, outcomes={"deaths": "final(D)", "beds": "peak(H)"})
    result = ec.solve(ec.Sensitivity(simulation, method="sobol", of=["deaths", "beds"], samples=SAMPLES))
    return np.array([[own[name]["total"] for name in RANGES] for own in result.indices.values()])


def one_run(values: np.ndarray) -> tuple[float, float]:
    beta, sigma, gamma, severe, stay, fatal, omega, first = values.tolist()

    def rates(_: float, x: np.ndarray) -> list[float]:
        S, E, I, H, R, _ = x.tolist()
        new, ending, leaving = beta * S * I / N, gamma * I, H / stay
        recovering = (1 - severe) * ending + (1 - fatal) * leaving
        return [
            omega * R - new,
            new - sigma * E,
            sigma * E - ending,
            severe * ending - leaving,
            recovering - omega * R,
            fatal * leaving,
        ]

    run = solve_ivp(rates, (0, HORIZON), [N - first, 0, first, 0, 0, 0], t_eval=np.arange(HORIZON + 1), rtol=1e-4)
    return run.y[5, -1], run.y[3].max()


def by_loop() -> np.ndarray:
    dists = [stats.uniform(lower, upper - lower) for lower, upper in RANGES.values()]
    found = stats.sobol_indices(func=lambda x: np.transpose([*map(one_run, x.T)]), n=SAMPLES, dists=dists, rng=0)
    return found.total_order


def main() -> int:
    seconds, indices = [], []
    for analysis in (ours, by_loop):
        began = perf_counter()
        indices.append(analysis())
        seconds.append(perf_counter() - began)
    ratio, gap = seconds[1] / seconds[0], np.abs(indices[0] - indices[1]).max()
    print(f"Ours {seconds[0]:.2f} s, the loop {seconds[1]:.1f} s: {ratio:.0f} times as fast (target {TARGET}).")
    print(f"The total indices, from different samples, differ by {gap:.3f} at most.")
    return int(ratio < TARGET or gap > 0.05)


if __name__ == "__main__":
    sys.exit(main())
