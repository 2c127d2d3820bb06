"""Random fits with rival optima. SciPy's `least_squares` finds the best known, from the truth and from many starts."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import casadi as ca
import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares
from scipy.special import xlogy

STARTS = 12
POPULATION = 1e6
# Incidence is a difference of running totals, so below this its logarithm is the integrator's error.
RESOLVED = 0.01
KINDS = ("waves", "seasons", "wide bounds")
NARROW = {
    "beta": (0, 3),
    "gamma": (0, 1),
    "sigma": (0.05, 2),
    "omega": (0, 0.1),
    "a": (0, 0.6),
    "phase": (0, 365),
    "rho": (0.01, 1),
    "I0": (0.1, 1e4),
}
WIDE = dict.fromkeys(("beta", "gamma", "sigma", "omega"), (1e-5, 1000)) | {"rho": (1e-5, 1), "I0": (1e-3, 1e5)}


@dataclass(frozen=True)
class Case:
    """SIR or SEIR, with whichever parameters `truth` has. A row reads `rho` times prevalence, or times incidence."""

    kind: str
    truth: dict[str, float]
    guess: dict[str, float]
    bounds: dict[str, tuple[float, float]]
    times: np.ndarray
    incidence: bool
    noise: str
    y: np.ndarray

    @classmethod
    def draw(cls, seed: int) -> Self:
        random, kind = np.random.default_rng([seed, 3]), KINDS[seed % 3]

        def between(low: float, high: float) -> float:
            return float(np.exp(random.uniform(np.log(low), np.log(high))))

        truth = {"gamma": (gamma := between(0.1, 0.35)), "beta": gamma * between(1.6, 4), "I0": between(2, 300)}
        truth |= {"sigma": between(0.15, 0.6)} if random.random() < (0.8 if kind == "wide bounds" else 0.3) else {}
        truth |= {"omega": between(1 / 400, 1 / 60)} if kind != "wide bounds" or random.random() < 0.4 else {}
        truth |= {"a": between(0.08, 0.35), "phase": random.uniform(20, 345)} if kind == "seasons" else {}
        truth |= {"rho": between(0.05, 0.8)} if random.random() < 0.5 else {}
        days = {"waves": between(400, 1100), "seasons": between(730, 1460), "wide bounds": between(120, 300)}[kind]
        times = np.arange(0, days, 7 if days > 200 else 2)
        bounds = {name: (WIDE if kind == "wide bounds" else NARROW)[name] for name in truth}
        guess = {name: float(np.clip(value * between(0.1, 10), *bounds[name])) for name, value in truth.items()}
        noise = str(random.choice(["normal", "normal", "poisson", "lognormal"]))
        clean = cls(kind, truth, guess, bounds, times, bool(random.random() < 0.5), noise, np.empty(0))
        mean, sd = clean.simulate(truth), random.uniform(0.03, 0.2)
        if noise == "lognormal" and mean.min() < RESOLVED:
            noise = "normal"
        y = {
            "normal": np.abs(mean * random.normal(1, sd, len(mean))),
            "lognormal": mean * random.lognormal(0, sd, len(mean)),
            "poisson": random.poisson(mean).astype(float),
        }[noise]
        return cls(kind, truth, guess, bounds, times, clean.incidence, noise, y)

    def study(self) -> dict[str, Any]:
        """The problem, as the tables of a study."""
        has = self.truth.keys()
        season = f" * (1 + a * cos({2 * np.pi / 365} * (t - phase)))" if "a" in has else ""
        infection = f"beta{season} * S * I / {POPULATION}"
        flows = {"S -> E": infection, "E -> I": "sigma * E"} if "sigma" in has else {"S -> I": infection}
        flows |= {"I -> R": "gamma * I"} | ({"R -> S": "omega * R"} if "omega" in has else {})
        compartments = {"S": f"{POPULATION} - I0", **({"E": 0} if "sigma" in has else {}), "I": "I0", "R": 0}
        value = ("rho * " if "rho" in has else "") + ("new(I)" if self.incidence else "I")
        return {
            "model": {"compartments": compartments, "parameters": self.guess, "flows": flows, "start": 0},
            "data": {"day": self.times[1:], "y": self.y},
            "fit": {"observe": {"y": {"value": value, "noise": self.noise}}, "estimate": self.bounds},
        }

    def rates(self, x: Any, t: Any, p: dict[str, Any]) -> list[Any]:
        """Of S, E, I and the total that has entered I."""
        s, e, i = x[0], x[1], x[2]
        beta = p["beta"] * (1 + p.get("a", 0) * ca.cos(2 * np.pi / 365 * (t - p.get("phase", 0))))
        infection = beta * s * i / POPULATION
        onset = p["sigma"] * e if "sigma" in p else infection
        return [
            p.get("omega", 0) * (POPULATION - s - e - i) - infection,
            infection - onset,
            onset - p["gamma"] * i,
            onset,
        ]

    def simulate(self, values: dict[str, float]) -> np.ndarray:
        first = [POPULATION - values["I0"], 0, values["I0"], 0]
        run = odeint(self.rates, first, self.times, (values,), rtol=1e-11, atol=1e-16, mxstep=50_000)
        return values.get("rho", 1) * (np.diff(run[:, 3]) if self.incidence else run[1:, 2])

    def residuals(self, mean: np.ndarray) -> np.ndarray:
        mean, y = np.nan_to_num(mean, nan=1e9).clip(1e-12, 1e9), self.y
        if self.noise == "poisson":
            return np.sign(mean - y) * np.sqrt((2 * (xlogy(y, y / mean) + mean - y)).clip(0))
        return np.log(mean / y) if self.noise == "lognormal" else mean - y

    def judge(self, values: dict[str, float]) -> float:
        """The sum of squares, or Poisson's deviance."""
        return float(np.sum(self.residuals(self.simulate(values)) ** 2))

    @cached_property
    def _quickly(self) -> Any:
        """`simulate` by RK4 in steps of half a day, on the logarithms of the values."""
        z, x, t = ca.SX.sym("z", len(self.truth)), ca.SX.sym("x", 4), ca.SX.sym("t")
        p, later = dict(zip(self.truth, ca.exp(z).elements(), strict=True)), ca.vertcat(x[:3], 0)
        for now in np.arange(0, self.times[1], 0.5):
            slopes = [ca.vertcat(*self.rates(later, t + now, p))]
            for offset in (0.25, 0.25, 0.5):
                slopes.append(ca.vertcat(*self.rates(later + offset * slopes[-1], t + now + offset, p)))
            later = later + (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 12
        row = ca.Function("row", [x, t, z], [later, p.get("rho", 1) * later[3 if self.incidence else 2]])
        first = ca.Function("first", [z], [ca.vertcat(POPULATION - p["I0"], 0, p["I0"], 0)])
        given = ca.MX.sym("z", len(self.truth))
        return ca.Function("run", [given], [row.mapaccum(len(self.y))(first(given), self.times[None, :-1], given)[1]])

    def best_known(self, seed: int) -> dict[str, Any]:
        """The best `cost` and `values`, and the `costs` that the starts reached."""
        random, truth = np.random.default_rng([seed, 4]), np.log(list(self.truth.values()))
        bounds = np.log(np.array(list(self.bounds.values())).clip(1e-9)).T
        starts = [truth, *np.clip(truth + random.normal(0, 0.7, (STARTS, len(truth))), *bounds)]
        found = []
        for start in starts:
            z = least_squares(lambda z: self.residuals(self._quickly(z).full()[0]), start, bounds=bounds, max_nfev=60).x
            found.append((self.judge(values := dict(zip(self.truth, np.exp(z).tolist(), strict=True))), values))
        cost, values = min(found, key=lambda own: own[0])
        return {"cost": cost, "values": values, "costs": sorted(own[0] for own in found)}
