"""Draws minimum-time problems, and has SciPy judge what epicontrol says of each.

    python solvers/random_ends.py [COUNT] [SEED]

An outbreak is to be ended as soon as can be, by isolation, vaccination, culling or distancing. Bolzoni et al. (2017)
show that the quickest policy waits and then acts in full, so a search over that one switch gives the reference.
A plan must reach its target in a re-simulation, within 0.1% of the reference's time. The run fails on any wrong
answer, or if fewer than 98 in 100 are solved.
"""

import sys
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise
from time import perf_counter

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import epicontrol as ec

ACTS = {"isolation": (0, 0, 1), "vaccination": (0, 1, 0), "culling": (0, 1, 1), "distancing": (1, 0, 0)}
"""What each kind of control does: it cuts transmission, removes the susceptible, or removes the infectious."""
TARGET, GAP = 0.5, 1e-3


@dataclass(frozen=True)
class Case:
    """An SIR outbreak. The `longest` horizon is a multiple of the time that it lasts if left alone."""

    kind: str
    population: float
    r0: float
    gamma: float
    seeds: float
    strongest: float
    longest: float

    @classmethod
    def draw(cls, random: np.random.Generator) -> "Case":
        def between(low: float, high: float) -> float:
            return float(np.exp(random.uniform(np.log(low), np.log(high))))

        kind, gamma = str(random.choice(list(ACTS))), between(0.05, 10)
        strongest = random.uniform(0.1, 0.9) if kind == "distancing" else gamma * between(0.05, 3)
        return cls(kind, between(500, 1e7), between(1.3, 8), gamma, between(1, 30), strongest, between(1.2, 6))

    def problem(self, longest: float) -> ec.Control:
        cuts, vaccinates, isolates = ACTS[self.kind]
        flows = {
            "S -> I": f"{self.r0 * self.gamma / self.population} * (1 - {cuts} * u) * S * I",
            "S -> R": f"{vaccinates} * u * S",
            "I -> R": f"({self.gamma} + {isolates} * u) * I",
        }
        people = {"S": self.population, "I": self.seeds, "R": 0}
        model = ec.Model(compartments=people, controls={"u": [0, self.strongest]}, flows=flows)
        return ec.Control(
            model, horizon=(longest / 1000, longest), minimize="final(t)", subject_to=f"final(I) <= {TARGET}"
        )

    def run(self, edges: list[float], levels: list[float], stop: bool) -> tuple[float, float]:
        """The time and I at the last edge, by SciPy; or, with `stop`, when I first falls to the target."""
        cuts, vaccinates, isolates = ACTS[self.kind]

        def rates(_: float, logarithms: np.ndarray, u: float) -> list[float]:
            s, i = self.r0 * self.gamma / self.population * (1 - cuts * u) * np.exp(logarithms)
            return [-i - vaccinates * u, s - self.gamma - isolates * u]

        def ended(_: float, logarithms: np.ndarray, u: float) -> float:
            return float(logarithms[1] - np.log(TARGET))

        ended.terminal, state = stop, np.log([self.population, self.seeds])
        for span, u in zip(pairwise(edges), levels, strict=True):
            found = solve_ivp(rates, span, state, "DOP853", args=(u,), events=ended, rtol=1e-10, atol=1e-10)
            state = found.y[:, -1]
            if found.status == 1:
                break
        return float(found.t[-1]), float(np.exp(state[1]))

    def time(self, switch: float) -> float:
        return self.run([0, switch, switch + 1e4 / self.gamma], [0, self.strongest], stop=True)[0]


def judge(case: Case) -> tuple[str, str]:
    """The verdict ("solved", "unsolved" or "wrong") and the reason for it."""
    alone = case.time(1e4 / case.gamma)
    grid = np.linspace(1e-9, alone, 41)
    at = int(np.argmin(times := [case.time(switch) for switch in grid]))
    best = min(times[at], minimize_scalar(case.time, bounds=(grid[max(at - 1, 0)], grid[min(at + 1, 40)])).fun)
    plan = ec.solve(case.problem(case.longest * alone))
    if not plan.ok:
        return "wrong" if plan.status == "infeasible" else "unsolved", plan.message
    _, left = case.run([*plan.policy["time"], plan.horizon], list(plan.policy["u"]), stop=False)
    reason = f"{plan.horizon / best - 1:+.1e} of the reference's time, with {left:.5f} left"
    if left > TARGET * (1 + GAP) or (plan.status == "optimal" and abs(plan.horizon / best - 1) > GAP):
        return "wrong", reason
    return "solved" if plan.status == "optimal" else "unsolved", reason


def main(count: int = 100, seed: int = 0) -> int:
    random, verdicts = np.random.default_rng(seed), Counter[str]()
    for number in range(1, count + 1):
        case, began = Case.draw(random), perf_counter()
        verdict, reason = judge(case)
        verdicts[verdict] += 1
        print(f"{number:3} {verdict:8} {perf_counter() - began:5.1f} s  {reason}", flush=True)
        if verdict != "solved":
            print(f"    {case}")
    print(f"{verdicts['solved']} of {count} problems were solved, and {verdicts['wrong']} answers wrong.")
    return int(verdicts["wrong"] > 0 or verdicts["solved"] < 0.98 * count)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
