"""Planning by the instantaneous feedback law of Albi, Pareschi and Zanella (2020)."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, PlainValidator, StrictBool
from scipy.special import roots_legendre

from epicontrol.errors import Check, InputError, SolveError, at_key
from epicontrol.language.clock import Period, every, merge
from epicontrol.language.declaration import FrozenDict, Positive, Written, choice, formula, named
from epicontrol.language.expression.algebra import as_text, derivative, slope
from epicontrol.language.expression.evaluate import numeric, substitute
from epicontrol.language.expression.parse import parse
from epicontrol.language.expression.tree import TIME, ZERO, Expr, Name, Number, call, stem
from epicontrol.language.steps import Steps
from epicontrol.language.wording import figure, listed, percent
from epicontrol.model.equations import Equations
from epicontrol.model.feedback import INSTEAD, Response, effects, require_effect, require_of_state
from epicontrol.model.keys import COST, Reading, cost
from epicontrol.model.structure import stems
from epicontrol.nlp.searches import lowest
from epicontrol.problems.control import Control
from epicontrol.problems.description import Decisions, Description, bounds_of
from epicontrol.problems.extensive_form import in_one_case
from epicontrol.problems.fit import Fit
from epicontrol.problems.policy import step_bounds
from epicontrol.problems.results import Plan
from epicontrol.problems.shape import Shape
from epicontrol.problems.simulate import Simulate
from epicontrol.simulation.cases import Cases
from epicontrol.simulation.ensemble import Runs
from epicontrol.solving.admissibility import admissibility
from epicontrol.solving.method import Context, Effort, Method, P, require_no_limits
from epicontrol.solving.solution import Solution, as_warnings, require_holds
from epicontrol.solving.uncertain import Together, examine, settled

log = logging.getLogger("epicontrol")


def _costs(value: Any) -> Any:
    if isinstance(value, Mapping):
        return FrozenDict({name: cost(own) for name, own in named(value).items()})
    return cost(value)


class Feedback(Method):
    """The instantaneous law of Albi, Pareschi and Zanella: u = idle - look_ahead * (∂/∂u)(dψ/dt) / κ, within bounds.

    It reacts to the present state alone, so its status is "feasible", and it serves no limit on states.

    Args:
        perception: ψ, an expression of the compartments. By default, the part of the objective that they set.
        cost: κ, a number or an expression, which may have a value for each stratum; or a table of them by control.
            By default the objective's own, as in κ/2 * u**2.
        look_ahead: τ, in the model's unit of time. By default, the one that gives the best objective.
        active: `[from, to]`. Outside it the controls are idle.
        on: Under uncertainty, whether the law follows the "mean" of what the cases call for, or the "minimum".
        compare: Whether to find the true optimum too, and report the law's objective beside it.
    """

    iteration = ("run of the closed loop", "runs of the closed loop")
    plans_for_cases = True

    name: Annotated[str, choice("feedback")] = "feedback"
    perception: Annotated[str, BeforeValidator(formula)] | None = None
    cost: (
        Annotated[float | str | Mapping[str, float | str], PlainValidator(_costs), Written(COST, {str: COST})] | None
    ) = None
    look_ahead: Positive | None = None
    active: Period | None = None
    on: Reading = "mean"
    compare: StrictBool = True

    def require(self, problem: Simulate | Fit | Control) -> None:
        if isinstance(problem, Fit):
            history = "To fit a feedback law's cost, make the law a control's history."
            raise InputError(f"feedback makes plans. Fit with {INSTEAD}. {history}", ("method",))
        super().require(problem)

    def require_plan(self, problem: Control) -> None:
        super().require_plan(problem)
        require_no_limits(self, problem)
        law_of(problem.outline(), self)

    def plan(self, description: Description, context: Context) -> Solution:
        return _plan(description, self, context)

    def finished(self, plan: Plan, by_default: Callable[[Decisions | None], Plan]) -> Plan:
        """With the true optimum beside it. A local optimum that the law beats is solved again, from the law."""
        if not self.compare:
            return _compared(plan, None)
        log.info("Finding the optimum, to compare the law with")
        best = by_default(None)
        if not best.ok or plan.cost < best.cost:
            again = by_default(plan.decisions)
            best = again if again.ok else best
        return _compared(plan, best)

    def restated(self, problem: P) -> P:
        """The problem with this window, so that the optimum to compare with has it too."""
        if not self.active or not isinstance(problem, Control):
            return problem
        if any(shape.active not in (None, self.active) and shape.fixed is None for shape in problem.policy.values()):
            raise InputError("A control has its own window in policy. Keep one of them.", ("method", "active"))
        shapes = dict.fromkeys(problem.model.controls, Shape()) | dict(problem.policy)
        policy = {key: own.replace(active=self.active) if own.fixed is None else own for key, own in shapes.items()}
        try:
            return problem.replace(policy=policy)
        except InputError as error:
            raise InputError(error.message, ("method", "active")) from None


LONGEST_TEXT = 100


@dataclass(frozen=True)
class Law:
    """Each control is pushed from `idle` by -(look_ahead * `effect` + `price`) / `cost`.

    `price` is the slope of the objective's own running cost at idle, and `words` are for the report.
    """

    idle: dict[str, float]
    effect: dict[str, Expr]
    price: dict[str, Expr]
    cost: dict[str, Expr]
    words: dict[str, str]


def law_of(description: Description, method: Feedback) -> Law:
    """Or InputError, with the reason why there is none."""
    system = description.system
    idle = {name: description.structure.equations.idle(name) for name in description.controls}
    at_idle = {name: Number(value) for name, value in idle.items()}
    probes = dict.fromkeys(system.given, np.ones(1)) | description.structure.probes
    with at_key("method"):
        running, ending = (ZERO, ZERO) if method.perception and method.cost else _parts(description)
        perception = substitute(running + ending / (description.end - description.start), at_idle)
        if method.perception:
            with at_key("perception"):
                perception = _resolved(description, parse(method.perception))
                require_of_state(perception, idle)
        elif not perception.names & set(system.states):
            cure = f'Give it one, as in {{ name = "feedback", perception = "I" }}; or plan with {INSTEAD}.'
            raise InputError(f"The objective reads no compartment, so the feedback law has no perception. {cure}")
        words = {"perception": method.perception or _text(perception)}
        terms = effects(perception, system.rates, idle)
        require_effect(terms, probes, words["perception"], f" Or plan with {INSTEAD}.")
        slopes = {name: derivative(running, name) for name in idle}
        price = {name: substitute(own, at_idle) for name, own in slopes.items()}
        cost = {name: substitute(derivative(own, name), at_idle) for name, own in slopes.items()}
        if method.cost is not None:
            with at_key("cost"):
                price, cost = dict.fromkeys(idle, ZERO), _given_costs(description, method.cost)
        for name in idle:
            if not np.all(numeric(cost[name], probes) > 0):
                if method.cost is not None:
                    raise InputError(f"The cost must be above 0, and for {name} it is not.", ("cost",))
                raise InputError(
                    f"The feedback law divides by the cost κ of a term κ/2 * {stem(name)}**2, and the objective has "
                    f'none for {name}. Give one, as in {{ name = "feedback", cost = 0.01 }}; or plan with {INSTEAD}.'
                )
    costs = list(dict.fromkeys(cost.values()))
    words["cost"] = _text(costs[0]) if len(costs) == 1 else "each control's own"
    return Law(idle, {name: call("+", *own) for name, own in terms.items()}, price, cost, words)


def _parts(description: Description) -> tuple[Expr, Expr]:
    """The objective as the integral of one expression, plus another at the end. A peak counts as its value then."""
    system, objective = description.system, in_one_case(description.objective)
    objective = substitute(objective, {name: in_one_case(peak.value) for name, peak in description.peaks.items()})
    integrals = [name for name in system.states if name in objective.names - set(description.structure.system.states)]
    weights = {name: slope(objective, name) for name in integrals}
    if any(weight is None or weight.names & set(system.states) for weight in weights.values()):
        raise InputError(
            "The feedback law takes its perception and cost from a sum of integrals and final values, and this "
            f"objective is no such sum. Give perception and cost, or plan with {INSTEAD}."
        )
    running = call("+", *(weight * system.rates[name] for name, weight in weights.items() if weight))
    return running, substitute(objective, dict.fromkeys(integrals, ZERO))


def _resolved(description: Description, expr: Expr) -> Expr:
    """In equations of its own, since asking for a total would add a state to the plan's."""
    model = description.structure.equations.model
    found = Equations(model, free=model.uncertain, closed=False).resolve(expr)
    if name := min(found.names - {*description.system.states, *description.system.given}, default=None):
        raise InputError(f"{name} is not part of this plan. Use it in the objective too, or perceive a compartment.")
    return found


def _given_costs(description: Description, given: float | str | Mapping[str, float | str]) -> dict[str, Expr]:
    strata, costs, groups = description.structure.equations.strata, dict[str, Expr](), stems(description.controls)
    by_control = given if isinstance(given, Mapping) else dict.fromkeys(groups, given)
    if by_control.keys() != set(groups):
        raise InputError(f"Give a cost for each control, and no more: {listed(groups)}.")
    for group, own in by_control.items():
        values = strata.fitted(strata.expand(parse(own)), strata.extent(group))
        costs |= dict(zip(strata.flat_names(group), values, strict=True))
    resolved = {own: _resolved(description, own) for own in set(costs.values())}
    return {name: resolved[own] for name, own in costs.items()}


def _text(expr: Expr) -> str:
    text = as_text(substitute(expr, {TIME: Name("t")}))
    return text if len(text) <= LONGEST_TEXT else "the part of the objective that the compartments set"


LOOK_AHEAD = "(look-ahead)"
STEPS = 500
"""How many a policy has, where the plan has no `step` of its own."""
DECADES = np.arange(-4, 4.1, 0.5)
"""The look-aheads to try, around the one at which the law would just reach a bound if it had no effect."""
AGREEMENT = 0.01


def _plan(description: Description, method: Feedback, context: Context) -> Solution:
    loop = _Loop(description, law := law_of(description, method), method.on, context.seed, context.effort)
    look_ahead = method.look_ahead or loop.tuned()
    policy, runs = loop.policy(look_ahead)
    outcome = examine(description, Decisions(policy=policy), context.seed)
    require_holds(outcome, "The feedback law")
    length = description.clock.length(float(f"{look_ahead:.3g}"))
    how = "as given" if method.look_ahead else "which gave the best objective"
    detail = f"The perception is {law.words['perception']}, and the cost {law.words['cost']}."
    checks = (
        Check("Law", True, f"{detail} The look-ahead is {length}, {how}."),
        *admissibility(loop.laws, runs, description.clock, "The feedback law"),
        _replay(description, loop.together.outcome(runs, Decisions()).cost, outcome.cost),
    )
    settings = {**law.words, "look_ahead": look_ahead, "on": method.on if description.uncertain else None}
    return Solution("feasible", outcome, checks, steps=loop.edges, reported={"law": settings})


def _replay(description: Description, continuous: float, stepped: float) -> Check:
    gap = abs(continuous - stepped) / (abs(stepped) or 1)
    detail = "The policy is the law's mean over each step, and every figure comes from simulating it afresh."
    found = f"would give {figure(description.stated(continuous))}. Shorten the step to come nearer"
    if gap <= AGREEMENT:
        found = f"gives the same objective to {percent(max(gap, 1e-6))}"
    return Check("Re-simulation", gap <= AGREEMENT, f"{detail} The law itself, acting at every moment, {found}.")


class _Loop:
    """The model with the law acting on it. The look-ahead is an input, so that one ensemble serves every trial."""

    def __init__(self, description: Description, law: Law, on: str, seed: int, effort: Effort) -> None:
        self.description, self.law, self.effort, self.edges = description, law, effort, _edges(description)
        self.lower, self.upper = step_bounds(description, self.edges)
        self._inputs = {LOOK_AHEAD: Steps.constant(0)}
        self.laws = {
            name: Response(
                law.idle[name],
                -(Name(LOOK_AHEAD) * law.effect[name] + law.price[name]) / law.cost[name],
                self._bound(f"lower({name})", lower),
                self._bound(f"upper({name})", upper),
                on,
            )
            for name, lower, upper in zip(description.controls, self.lower, self.upper, strict=True)
        }
        cases = settled(description, Decisions(), seed).runs.cases if description.uncertain else Cases()
        system = replace(description.system, inputs={**description.system.inputs, **self._inputs})
        self.together = Together(replace(description, system=system, limits=()), cases, self.laws)

    def runs(self, look_ahead: float, times: np.ndarray) -> Runs:
        self.effort.iterations += 1
        return self.together.runs(times, {LOOK_AHEAD: Steps.constant(look_ahead)})

    def tuned(self) -> float:
        log.info("Tuning the look-ahead")
        times = self.together.evenly(400)

        def cost(decade: float) -> float:
            outcome = self.together.outcome(self.runs(10**decade, times), Decisions())
            return np.inf if outcome.fault or not np.isfinite(outcome.cost) else outcome.cost

        idle, law = self.runs(0, times), self.law
        pushes = [
            np.nan_to_num(np.abs(idle.of(law.effect[name] / law.cost[name]))).max() / (upper - lower or np.inf)
            for name, (lower, upper) in bounds_of(self.description.controls).items()
        ]
        return float(10 ** lowest(cost, DECADES - np.log10(max(pushes) or 1), 0.005))

    def policy(self, look_ahead: float) -> tuple[dict[str, Steps], Runs]:
        """The law's mean over each step; and its runs."""
        edges, euler = self.edges, self.description.system.euler
        pieces = every(euler, edges[0], edges[-1]) if euler else merge(edges, self.together.evenly(STEPS))
        nodes, weights = (np.array([-1]), np.array([2])) if euler else roots_legendre(2)
        times = pieces[:-1, None] + np.diff(pieces)[:, None] * (nodes + 1) / 2
        runs = self.runs(look_ahead, merge(pieces, times.ravel()))
        if not runs.mean.finite:
            raise SolveError(f"{runs.fault(self.description.structure)} Or lower the feedback's look_ahead.")
        at, steps = runs.mean.index(times), np.searchsorted(edges, (pieces[1:] + pieces[:-1]) / 2) - 1
        totals = [np.bincount(steps, runs.mean[name][at] @ weights / 2 * np.diff(pieces)) for name in self.laws]
        means = np.minimum(np.maximum(np.array(totals) / np.diff(edges), self.lower), self.upper)
        return {name: Steps.of(edges[:-1], row) for name, row in zip(self.laws, means, strict=True)}, runs

    def _bound(self, name: str, values: np.ndarray) -> Expr:
        if not np.ptp(values):
            return Number(float(values[0]))
        self._inputs[name] = Steps.of(self.edges[:-1], values)
        return Name(name)


def _edges(description: Description) -> np.ndarray:
    if step := description.step or description.system.euler:
        return every(step, description.start, description.end)
    return merge(description.breaks(), np.linspace(description.start, description.end, STEPS + 1))


NEAR = 0.05
"""A law whose objective is within this share of the optimum's needs no warning."""


def _compared(law: Plan, best: Plan | None) -> Plan:
    assert law.objective is not None
    checks, message, ours = [], law.message, figure(law.objective)
    if best and best.objective is not None:
        theirs, gap = figure(best.objective), (law.cost - best.cost) / (abs(best.cost) or 1)
        optimum = "the optimum" if gap >= 0 and best.status == "optimal" else "the best other plan's"
        distance = f"{percent(abs(gap))} {'worse' if gap >= 0 else 'better'} than {optimum}"
        message += f" Its objective is {ours}, {distance} of {theirs}."
        cure = f' For the optimum, plan with method = "{best.method}".' if gap > NEAR else ""
        checks.append(
            Check("Optimum", gap <= NEAR, f"The feedback law's objective is {distance}: {ours} against {theirs}.{cure}")
        )
    elif best:
        checks.append(Check("Optimum", False, f"No optimum was found to compare the law with. {best.message}"))
    if law.baseline and all(limit["holds"] for limit in law.baseline["limits"].values()):
        nothing = law.baseline["objective"]
        if (law.objective - nothing) * (1 if law.problem.minimize else -1) > 1e-4 * abs(nothing):
            detail = f"Doing nothing is better than the feedback law: it gives {figure(nothing)}, against {ours}."
            checks.append(Check("Doing nothing", False, f"{detail} Leave out look_ahead to have it tuned."))
    return replace(
        law,
        message=message,
        optimum=best if best and best.ok else None,
        checks=(*checks, *law.checks),
        warnings=(*as_warnings(checks), *law.warnings),
    )
