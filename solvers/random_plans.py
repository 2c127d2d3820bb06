"""Draws small capped epidemics, and has SciPy judge what epicontrol says of each.

    python solvers/random_plans.py [COUNT] [SEED]

A plan must keep its cap and cost what it claims, in a re-simulation that shares no code with epicontrol.
A refusal is wrong if some constant policy keeps the cap. The run fails on any wrong answer, or if fewer
than 98 in 100 of the feasible problems are solved.
"""

import sys
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise
from time import perf_counter

import numpy as np
from scipy.integrate import solve_ivp

import epicontrol as ec


@dataclass(frozen=True)
class Case:
    """An SEIR epidemic. `cap` is a share of the peak that doing nothing gives."""

    population: float
    r0: float
    latent: float
    infectious: float
    seeds: float
    waning: float
    strongest: float
    horizon: float
    step: float | None
    power: int
    cap: float

    @classmethod
    def draw(cls, random: np.random.Generator) -> "Case":
        def between(low: float, high: float) -> float:
            return float(np.exp(random.uniform(np.log(low), np.log(high))))

        population = between(100, 1e9)
        return cls(
            population=population,
            r0=between(1.1, 15),
            latent=between(1 / 24, 14),
            infectious=between(2, 14),
            seeds=between(1, max(1.01, population / 1000)),
            waning=float(random.choice([0, 0, 1 / 180])),
            strongest=float(random.uniform(0.5, 1)),
            horizon=float(random.integers(60, 366)),
            step=[1, 7, None][random.integers(3)],
            power=int(random.choice([1, 2, 2])),
            cap=between(0.02, 0.9),
        )

    def problem(self, cap: float) -> ec.Control:
        model = ec.Model(
            compartments={"S": self.population - self.seeds, "E": 0, "I": self.seeds, "R": 0},
            parameters={"N": self.population, "beta": self.r0 / self.infectious, "omega": self.waning},
            controls={"u": [0, self.strongest]},
            flows={
                "S -> E": "beta * (1 - u) * S * I / N",
                "E -> I": f"E / {self.latent}",
                "I -> R": f"I / {self.infectious}",
                "R -> S": "omega * R",
            },
        )
        goals = {"minimize": f"integral(u^{self.power})", "subject_to": [f"I <= {cap}"]}
        return ec.Control(model, horizon=self.horizon, step=self.step, **goals)

    def peak(self, times: np.ndarray, levels: np.ndarray) -> float:
        """The highest I under a policy, by SciPy."""

        def rates(_: float, state: np.ndarray, u: float) -> list[float]:
            s, e, i, r = state
            infection = self.r0 / self.infectious * (1 - u) * s * i / self.population
            onset, recovery, loss = e / self.latent, i / self.infectious, self.waning * r
            return [loss - infection, infection - onset, onset - recovery, recovery - loss]

        state, highest = np.array([self.population - self.seeds, 0, self.seeds, 0]), self.seeds
        for span, u in zip(pairwise([*times, self.horizon]), levels, strict=True):
            samples = np.linspace(*span, 20 + int(50 * (span[1] - span[0])))
            run = solve_ivp(rates, span, state, "DOP853", samples, args=(u,), rtol=1e-9, atol=1e-60)
            state, highest = run.y[:, -1], max(highest, run.y[2].max())
        return float(highest)


def judge(case: Case) -> tuple[str, str]:
    """The verdict ("solved", "refused", "unsolved" or "wrong") and the reason for it."""
    start = np.zeros(1)
    cap = case.cap * case.peak(start, np.zeros(1))
    plan = ec.solve(case.problem(cap))
    if plan.ok:
        times, levels = plan.policy["time"].to_numpy(), plan.policy["u"].to_numpy()
        peak, cost = case.peak(times, levels), np.diff([*times, case.horizon]) @ levels**case.power
        inside = levels.min() >= 0 and levels.max() <= case.strongest
        if peak > 1.001 * cap or not np.isclose(cost, plan.objective, rtol=1e-6) or not inside:
            return "wrong", f"SciPy finds a peak of {peak:g} against {cap:g}, and a cost of {cost:g}"
        return "solved" if plan.status == "optimal" else "unsolved", f"{plan.iterations} iterations"
    if plan.status == "failed":
        return "unsolved", plan.message
    lowest = min(case.peak(start, np.array([u])) for u in np.linspace(0.5, 1, 3) * case.strongest)
    (nearest,) = plan.nearest.values()
    if lowest <= cap or not cap < nearest <= 1.002 * lowest:
        return ("wrong", f"a constant policy reaches {lowest:g}; the cap is {cap:g} and the nearest {nearest:g}")
    return "refused", f"{plan.iterations} iterations"


def main(count: int = 100, seed: int = 0) -> int:
    """Draw until `count` problems are feasible. One that fails counts as feasible."""
    random, verdicts = np.random.default_rng(seed), Counter[str]()
    while verdicts.total() - verdicts["refused"] < count:
        case, began = Case.draw(random), perf_counter()
        verdict, reason = judge(case)
        verdicts[verdict] += 1
        print(f"{verdicts.total():3} {verdict:8} {perf_counter() - began:5.1f} s  {reason}", flush=True)
        if verdict in ("unsolved", "wrong"):
            print(f"    {case}")
    print(f"{verdicts['solved']} of {count} feasible problems were solved, and {verdicts['wrong']} answers wrong.")
    print(f"{verdicts['refused']} more were rightly refused.")
    return int(verdicts["wrong"] > 0 or verdicts["solved"] < 0.98 * count)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
