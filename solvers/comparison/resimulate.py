"""The judge of every answer: SciPy's DOP853 on the study's own flows. It shares no code with epicontrol or a peer."""

import re
from collections.abc import Callable, Mapping
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

Study = Mapping[str, Any]
DRAWS, SAMPLES = 1000, 20
"""The fresh draws of an uncertain parameter, and the times in each step at which the limits are read."""
FREE_STEPS = 100


class Outcome(NamedTuple):
    cost: float
    excess: float
    """The most by which a limit or a bound is passed, as a share of it."""


@cache
def _compiled(text: str) -> Any:
    return compile(re.sub(r"\blambda\b", "lambda_", text).replace("^", "**").strip(), "<study>", "eval")


class _Scope(dict):
    """Values by name. One that the study gives as an expression is worked out when it is first read."""

    def __init__(self, declared: Mapping[str, Any], values: Mapping[str, Any]) -> None:
        super().__init__(values)
        self.declared = declared

    def __missing__(self, name: str) -> Any:
        self[name] = self.value(self.declared["lambda" if name == "lambda_" else name])
        return self[name]

    def value(self, own: Any) -> Any:
        return eval(_compiled(own), {"sum": np.sum, "max": np.maximum}, self) if isinstance(own, str) else own


class _Run:
    """The state has a row for each compartment, then the cost; and a column for each stratum or draw."""

    def __init__(self, study: Study, values: Mapping[str, Any], integrand: str | float = 0) -> None:
        model, random = study["model"], np.random.default_rng(2718)
        drawn = {name: random.uniform(*own["uniform"], DRAWS) for name, own in model.get("uncertain", {}).items()}
        given = {name: np.array(own) if isinstance(own, list) else own for name, own in model["parameters"].items()}
        self.declared = given | model.get("definitions", {}) | dict.fromkeys(model["controls"], 0) | drawn | values
        self.names, self.integrand, self.excess = list(model["compartments"]), integrand, 0.0
        self.limits = [re.split("(<=|>=)", own) for own in (study.get("control") or study["fit"]).get("subject_to", [])]
        self.flows = [
            ([end.strip() for end in key.split(":")[-1].split("->")], rate) for key, rate in model["flows"].items()
        ]
        first = _Scope(self.declared | model["compartments"], {})
        self.state = np.zeros((len(self.names) + 1, DRAWS if drawn else len(model.get("strata", "1"))))
        for row, name in enumerate(self.names):
            self.state[row] = first[name]

    def scope(self, state: np.ndarray, inputs: Mapping[str, Any]) -> _Scope:
        return _Scope(self.declared, dict(zip(self.names, state, strict=False)) | inputs)

    def advance(self, span: float, inputs: Callable[[float], Mapping[str, Any]]) -> None:
        shape, rows = self.state.shape, {name: row for row, name in enumerate(self.names)}

        def slope(t: float, flat: np.ndarray) -> np.ndarray:
            scope, change = self.scope(flat.reshape(shape), inputs(t)), np.zeros(shape)
            for (source, target), rate in self.flows:
                flow = scope.value(rate)
                for end, sign in ((source, -1), (target, 1)):
                    if end:
                        change[rows[end]] += sign * flow
            change[-1] = scope.value(self.integrand)
            return change.ravel()

        times, least = np.linspace(0, span, SAMPLES + 1), 1e-18 * self.state.max()
        run = solve_ivp(slope, (0, span), self.state.ravel(), "DOP853", times, first_step=span, rtol=1e-9, atol=least)
        for t, flat in zip(times, run.y.T, strict=True):
            self.state = flat.reshape(shape)
            scope = self.scope(self.state, inputs(t))
            for load, relation, bound in self.limits:
                over = scope.value(load) / scope.value(bound) - 1
                self.excess = max(self.excess, np.max(over if relation == "<=" else -over))


def _outside(answer: np.ndarray, bounds: list[Any]) -> float:
    lower, upper = np.transpose([own["bounds"] if isinstance(own, dict) else own for own in bounds])
    return float(np.max(np.maximum(lower - answer, answer - upper) / (upper - lower)))


def _plan(study: Study, policy: np.ndarray) -> Outcome:
    control, controls = study["control"], study["model"]["controls"]
    run = _Run(study, {}, control["minimize"].removeprefix("integral"))
    for row in policy:
        held = dict(zip(controls, row.reshape(len(controls), -1), strict=True))
        run.advance(control["step"], lambda t, held=held: held)
    return Outcome(run.state[-1].mean(), max(run.excess, _outside(policy, [*controls.values()])))


def _quickest(study: Study, answer: np.ndarray) -> Outcome:
    """The time that a policy of equal steps takes, and by how much it misses its one limit at the end."""
    control, controls, (policy, horizon) = study["control"], study["model"]["controls"], (answer[:, :-1], answer[0, -1])
    run = _Run(study, {})
    ((load, _, bound),), run.limits = run.limits, []
    for row in policy:
        run.advance(horizon / len(policy), lambda t, row=row: dict(zip(controls, row, strict=True)))
    scope = run.scope(run.state, {})
    missed = np.max(scope.value(load.removeprefix("final")) / scope.value(bound) - 1)
    outside = max(_outside(policy, [*controls.values()]), _outside(horizon, [control["horizon"]]))
    return Outcome(horizon, max(0, missed, outside))


def _fit(study: Study, answer: np.ndarray) -> Outcome:
    """The sum of squared errors; with varying rates, half that and their penalty."""
    fit, data = study["fit"], study["data"]
    varying, days = fit.get("varying", {}), len(data["date"])
    constants = {} if varying else dict(zip(fit["estimate"], answer, strict=True))
    run = _Run(study, constants | {name: own[0] for name, own in data.items() if varying} | {"first": lambda y: y})
    scopes = [run.scope(run.state, {})]
    for before, after in pairwise(answer if varying else np.empty((days, 0))):
        run.advance(1, lambda t, a=before, b=after: dict(zip(varying, a + t * (b - a), strict=True)))
        scopes.append(run.scope(run.state, {}))
    loss = 0.0
    for column, own in fit["observe"].items():
        own, y = own if isinstance(own, dict) else {"value": own}, np.array(data[column])
        errors = np.ravel([scope.value(own["value"]) for scope in scopes]) - y
        loss += np.sum((errors / _Scope({}, {"y": y}).value(own.get("scale", 1))) ** 2)
    if varying:
        loss = loss / 2 + fit["smoothness"] / 2 * np.sum(np.diff(answer, axis=0) ** 2)
    return Outcome(loss, max(run.excess, _outside(answer, [*(varying or fit["estimate"]).values()])))


def _shape(study: Study) -> tuple[int, ...]:
    if control := study.get("control"):
        width = len(study["model"]["controls"]) * len(study["model"].get("strata", "1"))
        if isinstance(control["horizon"], list):
            return FREE_STEPS, width + 1
        return round(control["horizon"] / control["step"]), width
    varying = study["fit"].get("varying")
    return (len(study["data"]["date"]), len(varying)) if varying else (len(study["fit"]["estimate"]),)


def resimulate(study: Study, answer: np.ndarray) -> Outcome:
    """`answer` has a row of controls for each decision, a row of rates for each day, or the constants.

    Where the end is free, a last column holds it.
    """
    if answer.shape != _shape(study) or not np.isfinite(answer).all():
        return Outcome(np.inf, np.inf)
    judge = _fit if "control" not in study else _quickest if isinstance(study["control"]["horizon"], list) else _plan
    return Outcome(*map(float, judge(study, answer)))


def faults(outcomes: list[Outcome], excess: float, gap: float, known: float = np.inf) -> list[str]:
    """What is wrong with each outcome, or "". The best is the `known` cost, or the lowest that keeps the limits.

    To pass a limit saves cost, so such an answer sets the best only after a charge of the same share.
    """
    best = min([known, *(own.cost * (1 + own.excess) for own in outcomes if own.excess <= excess)])
    return [
        f"passes a limit by {own.excess:.2%}"
        if not own.excess <= excess
        else (f"costs {own.cost / best - 1:.2%} more than the best" if not own.cost <= best * (1 + gap) else "")
        for own in outcomes
    ]
