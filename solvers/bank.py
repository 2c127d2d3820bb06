"""The default bank of 2,618 scenarios and its greedy bases, beside a loop of solve_ivp over the same scenarios.

It fails unless ours is ten times faster, in under 1 GB, and both give the same rates.
"""

import sys
from time import perf_counter

import numpy as np
import pandas as pd
from peers import bank as peer_bank
from race import fresh_processes, peak_megabytes, verdict

import epicontrol as ec
from epicontrol.methods.reduced_basis.bank import Collapse
from epicontrol.methods.reduced_basis.modes import LENGTH, reduced, span_of
from epicontrol.methods.reduced_basis.settings import COUNT, ready_made

COMPARED, ROUNDS, FACTOR = 60, 3, 10


def ours() -> tuple[float, float, np.ndarray]:
    rows = pd.DataFrame({"day": range(46), "ill": 100.0, "well": 10.0 * np.arange(46)})
    states, varying = {"S": "N - I - R", "I": "ill", "R": "well"}, {"beta": (0, 5), "gamma": (0, 2)}
    bound = ec.Fit(ec.Model(use="sir"), rows, states=states, varying=varying).bind()
    began, method = perf_counter(), ec.ReducedBasis()
    bank = Collapse(method, bound.without_data).rates(span_of(method, bound), 0)
    for scenarios in bank.values():
        reduced(scenarios, "greedy", method.sizes, 0)
    return perf_counter() - began, peak_megabytes(), np.array(list(bank.values()))[..., :COMPARED]


def loop() -> tuple[float, float, np.ndarray]:
    """Its time leaves out the draws, and it builds no basis."""
    cases = [(name, own) for k, name in enumerate(ready_made()) for own in peer_bank.drawn(name, COUNT, [0, k])]
    began = perf_counter()
    runs = [peer_bank.collapsed(name, own, LENGTH) for name, own in cases]
    rates = np.array([[run[name][:COMPARED] for run in runs] for name in ("beta", "gamma")])
    return perf_counter() - began, peak_megabytes(), rates


def main() -> int:
    runs: dict[str, list] = {"epicontrol": [], "solve_ivp": []}
    with fresh_processes() as pool:
        for _ in range(ROUNDS):
            for who, task in zip(runs, (ours, loop), strict=True):
                runs[who].append(pool.submit(task).result())
    gap = np.abs(runs["epicontrol"][0][2] / runs["solve_ivp"][0][2] - 1).max()
    print(f"The rates agree to {gap:.1e}")
    return verdict(runs, 1000, 1 / FACTOR) or int(not gap < 1e-3)


if __name__ == "__main__":
    sys.exit(main())
