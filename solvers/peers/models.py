"""Each problem's equations in fractions, as plain arithmetic that any tool can read. The numbers are the study's."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from peers import sidarthe as by_hand

Study = Mapping[str, Any]
Formula = Callable[[Sequence[Any], Sequence[Any]], Any]


@dataclass
class Plan:
    """Choose controls u to minimise the integral of `cost(x, u)`, with each of `loads(x)` at most 1."""

    study: Study
    start: Sequence[float]
    slope: Formula
    cost: Formula
    controls: int
    guess: float
    loads: Callable[[Sequence[Any]], list[Any]] = lambda x: []
    parts: int = 1
    """The RK4 steps in a decision, and the `elements` of collocation."""
    elements: int = 1

    def __post_init__(self) -> None:
        self.horizon, self.step = self.study["control"]["horizon"], self.study["control"]["step"]
        self.steps = round(self.horizon / self.step)
        bounds = next(iter(self.study["model"]["controls"].values()))
        self.lower, self.upper = bounds["bounds"] if isinstance(bounds, dict) else bounds


@dataclass
class Quickest:
    """Choose a control in [0, `upper`], in equal steps, so that `left(x)` falls to 1 soonest in the `horizon`."""

    start: Sequence[float]
    slope: Formula
    left: Callable[[Sequence[Any]], Any]
    upper: float
    horizon: Sequence[float]
    steps: int = 100

    @property
    def guess(self) -> float:
        """Of the end."""
        return sum(self.horizon) / 2


@dataclass
class Fit:
    """Choose constants p to minimise the squares of `seen(x)` less the daily `counts`."""

    start: Callable[[Sequence[Any]], list[Any]]
    slope: Formula
    seen: Callable[[Sequence[Any]], Any]
    counts: np.ndarray
    guess: list[float]
    bounds: list[list[float]]


@dataclass
class Rates:
    """Choose rates in [0, 1], linear within a day, to minimise the squares of the `errors` and of their changes.

    The `counts` and both guesses have a row for each day. The first state stays above `floor`.
    """

    slope: Formula
    errors: Formula
    counts: np.ndarray
    states: np.ndarray
    guess: np.ndarray
    smoothness: float
    floor: float


def numbers(study: Study) -> SimpleNamespace:
    return SimpleNamespace(**study["model"]["parameters"], **study["model"]["compartments"])


def cap(study: Study) -> float:
    return float(study["control"]["subject_to"][0].split("<=")[1])


def seir_cap(study: Study) -> Plan:
    p, most = numbers(study), cap(study)

    def slope(x: Any, u: Any) -> list[Any]:
        infection = p.beta * (1 - u[0]) * x[0] * x[2]
        return [-infection, infection - p.sigma * x[1], p.sigma * x[1] - p.gamma * x[2]]

    start = [1 - p.I0 / p.N, 0, p.I0 / p.N]
    return Plan(study, start, slope, lambda x, u: u[0] ** 2, 1, 0.5, lambda x: [x[2] * (p.N / most)])


def eradication(study: Study) -> Quickest:
    p, most = numbers(study), cap(study)

    def slope(x: Any, u: Any) -> list[Any]:
        infection = p.R0 * p.mu * x[0] * x[1]
        return [-infection, infection - (p.mu + u[0]) * x[1]]

    upper = study["model"]["controls"]["u"][1]
    return Quickest([1, p.I / p.N], slope, lambda x: x[1] * (p.N / most), upper, study["control"]["horizon"])


def italy_ages(study: Study) -> Plan:
    p, n = numbers(study), len(study["model"]["strata"])
    contacts = np.sum([p.home, p.work, p.school, p.other], axis=0).tolist()
    shares, beds = (np.divide(p.N, sum(p.N)).tolist(), (np.multiply(p.in_hospital, p.N) / cap(study)).tolist())

    def dot(weights: list[float], values: Any) -> Any:
        return sum(weight * value for weight, value in zip(weights, values, strict=True))

    def slope(x: Any, u: Any) -> list[Any]:
        s, e, i, ages = x[:n], x[n : 2 * n], x[2 * n :], range(n)
        mixing = [(1 - u[a]) * i[a] for a in ages]
        infection = [p.beta * (1 - u[a]) * s[a] * dot(contacts[a], mixing) for a in ages]
        latent = [infection[a] - p.sigma * e[a] for a in ages]
        return [-flow for flow in infection] + latent + [p.sigma * e[a] - p.gamma * i[a] for a in ages]

    def cost(x: Any, u: Any) -> Any:
        return dot(shares, [own**2 for own in u])

    start = [0.9999] * n + [0] * n + [0.0001] * n
    return Plan(study, start, slope, cost, n, 0.3, lambda x: [dot(beds, x[2 * n :])], parts=7, elements=2)


def tuberculosis(study: Study) -> Plan:
    p = numbers(study)

    def slope(x: Any, u: Any) -> list[Any]:
        s, l1, i1, l2, i2, t = x
        found, lapsed, resistant = u[0] * p.r1 * l1, (1 - u[1]) * p.r2 * i1, p.beta_r * i2
        return [
            p.mu - (p.beta1 * i1 + resistant + p.mu) * s,
            (p.beta1 * s + p.beta2 * t) * i1 - (p.mu + p.k1 + resistant) * l1 - found + p.p * lapsed,
            p.k1 * l1 - (p.mu + p.d1 + p.r2) * i1,
            p.q * lapsed - (p.mu + p.k2) * l2 + resistant * (s + l1 + t),
            p.k2 * l2 - (p.mu + p.d2) * i2,
            found + p.r2 * i1 - (p.p + p.q) * lapsed - (p.beta2 * i1 + resistant + p.mu) * t,
        ]

    start = [count / p.N for count in (p.S, p.L1, p.I1, p.L2, p.I2, p.T)]
    return Plan(study, start, slope, lambda x, u: x[3] + x[4] + (25 * u[0] ** 2 + 250 * u[1] ** 2) / p.N, 2, 0.5)


def dengue(study: Study) -> Plan:
    p = numbers(study)
    people = p.Sh + p.Ih + p.A + p.P + p.R  # Births replace deaths, so this is constant and R is not needed.

    def slope(x: Any, u: Any) -> list[Any]:
        sh, ih, a, immune, sv, iv = x
        bites, biting, dying = (1 - u[0]) * p.b * iv, p.b * p.beta3 * (ih + a) * sv, p.mu_v + p.r0 * u[3]
        first, second = p.beta1 * bites * sh, p.beta2 * bites * immune
        return [
            p.mu_h - first - (u[1] + p.mu_h) * sh,
            p.psi * first + p.omega * second - (p.mu_h + u[2] + p.gamma) * ih,
            (1 - p.psi) * first + (1 - p.omega) * second - (p.mu_h + p.gamma) * a,
            u[1] * sh + p.rho * u[2] * ih + p.phi * p.gamma * (ih + a) - second - p.mu_h * immune,
            p.mu_v * (1 - u[3]) * (sv + iv) - biting - dying * sv,
            biting - dying * iv,
        ]

    def cost(x: Any, u: Any) -> Any:
        effort = 16.62 * u[0] ** 2 + 2.5 * u[1] ** 2 + 5 * u[2] ** 2 + 16.62 * u[3] ** 2
        return 5 * (x[1] + x[2] + x[4] + x[5]) + effort / (2 * people)

    return Plan(study, [count / people for count in (p.Sh, p.Ih, p.A, p.P, p.Sv, p.Iv)], slope, cost, 4, 0.375)


CASES, MARGIN = 20, 0.99
"""By trial: with so many rates in even ratios, and the cap lowered so, a plan keeps it to 1% at all the others."""


def incubation(study: Study) -> Plan:
    p, most = numbers(study), MARGIN * cap(study)
    rates = np.geomspace(*study["model"]["uncertain"]["xi"]["uniform"], CASES).tolist()

    def slope(x: Any, u: Any) -> list[Any]:
        slopes = []
        for xi, s, e, i in zip(rates, x[::3], x[1::3], x[2::3], strict=True):
            infection = (1 - u[0]) * p.beta * s * i
            slopes += [-infection, infection - xi * e, xi * e - p.gamma * i]
        return slopes

    start = [1 - p.e, p.e, 0] * CASES
    return Plan(study, start, slope, lambda x, u: u[0], 1, 0.5, lambda x: [i / most for i in x[2::3]], parts=2)


def influenza(study: Study) -> Fit:
    p, estimate = numbers(study), study["fit"]["estimate"]

    def slope(x: Any, q: Any) -> list[Any]:
        return [-q[0] * x[0] * x[1], q[0] * x[0] * x[1] - q[1] * x[1]]

    counts, guess = np.divide(study["data"]["in_bed"], p.N), [p.beta, p.gamma, p.I0]
    return Fit(lambda q: [1 - q[2] / p.N, q[2] / p.N], slope, lambda x: x[1], counts, guess, [*estimate.values()])


def sidarthe(study: Study) -> Rates:
    """Each state is a fraction of its own peak in the data, since few of 60 million are ever in intensive care."""
    p, counts = study["model"]["parameters"], np.transpose([study["data"][name] for name in study["fit"]["observe"]])
    states, guess = by_hand.states_from(counts, p["N"]), by_hand.first_guess(p, len(counts))
    scale = states.max(axis=0).tolist()

    def slope(x: Any, u: Any) -> list[Any]:
        people = by_hand.slope([own * size for own, size in zip(x, scale, strict=True)], u, p["N"])
        return [own / size for own, size in zip(people, scale, strict=True)]

    def errors(x: Any, row: Any) -> list[Any]:
        return [(x[state] * scale[state] - row[k]) / row[5 + k] for k, state in enumerate(by_hand.SEEN)]

    rows = np.hstack([counts, np.maximum(counts, 100)])
    return Rates(slope, errors, rows, states / scale, guess, study["fit"]["smoothness"], 0.9 * p["N"] / scale[0])
