"""Random plans with rival optima. Multiple shooting from many starts finds the best known, and SciPy judges answers."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import casadi as ca
import numpy as np
from scipy.integrate import odeint

STARTS, HOPS = 21, 9
"""The starts that are drawn afresh, and then those that change a stretch of the best so far."""
TOLERANCE = 1.1e-3


@dataclass(frozen=True)
class Case:
    """SIR, or SEIR if `latent`. Distancing is u, and v is the `second` control as a share of its most.

    The `goal` is "effort" (with a `burden` on prevalence), or "infections" or "peak" within a `budget`.
    The `cap` on prevalence and the `seeds` are shares of the population.
    """

    population: float
    seeds: float
    r0: float
    latent: float
    infectious: float
    waning: float
    season: float
    phase: float
    imports: float
    strongest: float
    second: str
    most: float
    price: float
    step: int
    steps: int
    goal: str
    power: int
    burden: float
    budget: float
    cap: float

    @classmethod
    def draw(cls, seed: int) -> Self:
        """One whose limits some constant policy keeps."""
        random = np.random.default_rng([seed, 1])

        def between(low: float, high: float, chance: float = 1) -> float:
            return float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.3g}") * (random.random() < chance)

        while True:
            population, step = between(1e5, 6e7), int(random.choice([7, 7, 7, 14]))
            goal = str(random.choice(["effort", "infections", "peak"], p=[0.75, 0.2, 0.05]))
            second = str(random.choice(["", "vaccine", "testing"], p=[0.75, 0.15, 0.1]))
            steps, capped = int(random.integers(180, 729)) // step, random.random() < (0.7 if goal == "effort" else 0.2)
            case = cls(
                population=population,
                seeds=between(1, 1000) / population,
                r0=between(1.5, 4),
                latent=between(2, 6, 0.5),
                infectious=between(4, 10),
                waning=between(1 / 540, 1 / 90, 0.35),
                season=between(0.1, 0.35, 0.3),
                phase=between(1, 365),
                imports=between(1, 50, 0.3) / population,
                strongest=between(0.6, 0.9),
                second=second,
                most=between(0.001, 0.01) if second == "vaccine" else between(0.03, 0.2),
                price=between(0.1, 1),
                step=step,
                steps=steps,
                goal=goal,
                power=int(random.choice([1, 1, 2])),
                burden=between(3, 100, 0.5 if capped else 1),
                budget=0 if goal == "effort" else between(10, 0.25 * step * steps),
                cap=0,
            )
            idle = case.simulate(np.zeros(case.shape))["peak"]
            case = replace(case, cap=between(0.03, 0.6) * idle if capped and goal != "peak" else 0)
            constants = (np.full(case.shape, level) for level in np.linspace(0, case.strongest, 9))
            if idle > 0.005 and any(case.judge(policy)[1] for policy in constants):
                return case

    @property
    def shape(self) -> tuple[int, int]:
        return self.steps, 1 + bool(self.second)

    @property
    def upper(self) -> np.ndarray:
        return np.array([self.strongest, 1])[: self.shape[1]]

    def effort(self, power: int) -> str:
        return f"u^{power}" + (f" + {self.price} * v^{power}" if self.second else "")

    @property
    def cost(self) -> str:
        effort = f"integral({self.effort(self.power)} + {self.burden} * I / N)"
        return {"effort": effort, "infections": "integral(force * S) / N", "peak": "peak(I) / N"}[self.goal]

    def study(self) -> dict[str, Any]:
        """The problem, as the tables of a study."""
        beta = f"{self.r0 / self.infectious}" + (
            f" * (1 + {self.season} * cos({2 * np.pi / 365} * (t - {self.phase})))" if self.season else ""
        )
        flows = {"S -> E": "force * S", "E -> I": f"E / {self.latent}"} if self.latent else {"S -> I": "force * S"}
        flows["I -> R"] = f"I / {self.infectious}" + (f" + {self.most} * v * I" if self.second == "testing" else "")
        flows |= {"R -> S": f"{self.waning} * R"} if self.waning else {}
        flows |= {"S -> R": f"{self.most} * v * S"} if self.second == "vaccine" else {}
        infectious = f"(I + {self.imports * self.population})" if self.imports else "I"
        model = {
            "compartments": {"S": "N - I0", **({"E": 0} if self.latent else {}), "I": "I0", "R": 0},
            "parameters": {"N": self.population, "I0": self.seeds * self.population},
            "definitions": {"force": f"{beta} * (1 - u) * {infectious} / N"},
            "controls": {name: [0, float(top)] for name, top in zip("uv", self.upper, strict=False)},
            "flows": flows,
        }
        limits = [f"I <= {self.cap * self.population}"] if self.cap else []
        limits += [f"integral({self.effort(self.power)}) <= {self.budget}"] if self.budget else []
        control = {"horizon": self.step * self.steps, "step": self.step, "minimize": self.cost, "subject_to": limits}
        return {"model": model, "control": control}

    def rates(self, x: Any, t: Any, controls: Any) -> list[Any]:
        """Of the shares S, E and I, and of the totals of effort, prevalence and infections."""
        s, e, i, u, v = x[0], x[1], x[2], controls[0], controls[1] if self.second else 0
        beta = self.r0 / self.infectious * (1 + self.season * ca.cos(2 * np.pi / 365 * (t - self.phase)))
        infection = beta * (1 - u) * (i + self.imports) * s
        onset = e / self.latent if self.latent else infection
        vaccine, testing = (self.most * v * (self.second == kind) for kind in ("vaccine", "testing"))
        ds = self.waning * (1 - s - e - i) - infection - vaccine * s
        effort = u**self.power + self.price * v**self.power
        return [ds, infection - onset, onset - (1 / self.infectious + testing) * i, effort, i, infection]

    def goals(self, effort: Any, prevalence: Any, infections: Any, peak: Any) -> Any:
        return {"effort": effort + self.burden * prevalence, "infections": infections, "peak": peak}[self.goal]

    def simulate(self, policy: np.ndarray) -> dict[str, float]:
        x, peak = np.array([1 - self.seeds, 0, self.seeds, 0, 0, 0]), 0.0
        for span, row in zip(pairwise(self.step * np.arange(self.steps + 1)), policy, strict=True):
            least = [1e-12, *[1e-12 * x[2]] * 2, *[1e-12] * 3]
            run = odeint(self.rates, x, np.linspace(*span, 20 * self.step), (row,), rtol=1e-9, atol=least)
            x, peak = run[-1], max(peak, run[:, 2].max())
        return {"effort": x[3], "prevalence": x[4], "infections": x[5], "peak": peak}

    def judge(self, policy: np.ndarray) -> tuple[float, bool]:
        """The cost of a policy (steps, controls), and whether it keeps the limits."""
        found = self.simulate(policy)
        pairs = [(found["peak"], self.cap), (found["effort"], self.budget)]
        holds = all(value <= (1 + TOLERANCE) * bound for value, bound in pairs if bound)
        return float(self.goals(**found)), bool(holds and (policy >= 0).all() and (policy <= self.upper).all())

    def best_known(self, seed: int) -> dict[str, Any]:
        """The best `cost` and `policy` that SciPy confirms, and the `costs` that the starts reached."""
        random, rough = np.random.default_rng([seed, 2]), _Shooting(self, per_week=4)
        found = [rough.solve(start, random) for start in _starts(self, random)]
        for start, _ in zip(_starts(self, random), range(HOPS), strict=False):
            policy = min(found, key=lambda own: own[0])[1].copy()
            stretch = slice(*np.sort(random.integers(self.steps + 1, size=2)))
            policy[stretch] = start[stretch]
            found.append(rough.solve(policy, random))
        found.sort(key=lambda own: own[0])
        fine, confirmed = _Shooting(self, per_week=21), [(np.inf, found[0][1])]
        for _, start in found[:6]:
            cost, holds = self.judge(policy := fine.solve(start)[1])
            if holds:
                confirmed.append((cost, policy))
                break
        cost, policy = confirmed[-1]
        return {"cost": cost, "policy": policy.tolist(), "costs": [own[0] for own in found]}


def _starts(case: Case, random: np.random.Generator) -> Iterator[np.ndarray]:
    """Constants, single spells, and levels that switch at random times."""
    times, holding = np.arange(case.steps), min(1 - 1 / case.r0, case.strongest) / case.strongest
    for number in range(STARTS):
        switches = np.sort(random.integers(case.steps, size=(0, 1, 2, 2, 3, 5, 8)[number % 7]))
        levels = random.choice([0, 0, holding, 1, random.random(), random.random()], (9, case.shape[1]))
        levels[random.integers(len(switches) + 1)] = random.uniform(0.3, 1)
        yield levels[np.searchsorted(switches, times)] * case.upper


class _Shooting:
    """Multiple shooting by RK4.

    A node holds S, the logarithms of E and I, and the share of the budget that is spent.
    """

    def __init__(self, case: Case, per_week: int) -> None:
        self.case, count, width = case, case.steps, case.shape[1]
        x, u, t = ca.SX.sym("x", 4), ca.SX.sym("u", width), ca.SX.sym("t")
        later = ca.vertcat(x[0], ca.exp(x[1]) * bool(case.latent) * (t > 0), ca.exp(x[2]), 0, 0, 0)
        h, heights = 7 / per_week, []
        for k in range(per_week * case.step // 7):
            slopes = [ca.vertcat(*case.rates(later, t + k * h, u))]
            for offset in (0.5, 0.5, 1):
                slopes.append(ca.vertcat(*case.rates(later + offset * h * slopes[-1], t + (k + offset) * h, u)))
            later = later + h * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6
            heights.append(ca.log(later[2]))
        spent = x[3] + later[3] / case.budget if case.budget else 0
        end = ca.vertcat(later[0], ca.log(later[1]) if case.latent else 0, ca.log(later[2]), spent)
        outputs = [end, ca.vertcat(*heights), case.goals(later[3], later[4], later[5], 0)]
        step = ca.Function("step", [x, u, t], outputs, {"cse": True})
        self.first, self.run = np.array([1 - case.seeds, 0, np.log(case.seeds), 0]), step.mapaccum(count)
        self.times = case.step * np.arange(count)[None]
        states, policy = ca.SX.sym("x", 4, count), ca.SX.sym("u", width, count)
        top, weight = ca.SX.sym("top"), ca.SX.sym("weight")
        ends, heights, costs = step.map(count)(ca.horzcat(self.first, states[:, :-1]), policy, self.times)
        g = ca.veccat(ends - states, *([heights - top] if case.cap or case.goal == "peak" else []))
        cost = top if case.goal == "peak" else ca.sum2(costs)
        program = {"x": ca.veccat(policy, states, top), "f": weight * cost, "g": g, "p": weight}
        self.row_lower = np.where(np.arange(g.numel()) < 4 * count, 0, -np.inf)
        options = {"print_level": 0, "sb": "yes", "max_iter": 120, "tol": 1e-5, "mu_init": 1e-2, "bound_push": 1e-3}
        options |= {"mumps_permuting_scaling": 0, "mumps_scaling": 0, "bound_relax_factor": 0}
        quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}
        self.solver = ca.nlpsol("plan", "ipopt", program, {"ipopt": options, **quiet})

    def solve(self, start: np.ndarray, random: np.random.Generator | None = None) -> tuple[float, np.ndarray]:
        """The cost and the policy that `start` leads to. The cost's weight against the barrier is drawn too."""
        case, size, peak = self.case, start.size, self.case.goal == "peak"
        states, heights, costs = (each.full() for each in self.run(self.first, start.T, self.times))
        top = np.log(case.cap) if case.cap else heights.max() * peak
        weight = case.steps * (10 ** random.uniform(-1, 1) if random else 100) / (1 if peak else costs.sum() + 1e-6)
        upper = np.tile([np.inf, 1, 0, np.inf], case.steps)
        upper[-1] = 1
        found = self.solver(
            x0=np.concatenate([start.ravel(), np.nan_to_num(states).T.ravel(), [top]]),
            lbx=[*[0] * size, *[0, -np.inf, -np.inf, -np.inf] * case.steps, -np.inf if peak else top],
            ubx=[*np.tile(case.upper, case.steps), *upper, 0 if peak else top],
            lbg=self.row_lower,
            ubg=0,
            p=weight,
        )
        policy = found["x"].full()[:size].reshape(case.shape).clip(0, case.upper)
        states, heights, costs = (each.full() for each in self.run(self.first, policy.T, self.times))
        holds = states[3, -1] < 1.001 and (not case.cap or heights.max() < top + 0.001)
        return float(np.exp(heights.max()) if peak else costs.sum()) if holds else np.inf, policy
