"""Resolves the names in a Model, and in any expression about it, down to states, inputs and time."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from copy import copy
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np

from epicontrol.data.parameters import NEEDS_STRATA
from epicontrol.errors import InputError, at_key, nearest
from epicontrol.language.clock import Clock
from epicontrol.language.expression.evaluate import numeric, rewrite, substitute
from epicontrol.language.expression.parse import OVER_TIME, parse
from epicontrol.language.expression.tree import (
    ACROSS_CASES,
    ACROSS_STRATA,
    BUILT_IN,
    TIME,
    ZERO,
    Call,
    Expr,
    Name,
    Number,
    call,
    stem,
)
from epicontrol.language.steps import FromColumn, Steps, switch
from epicontrol.model.feedback import Response, effects, gate_of, require_effect, require_of_state
from epicontrol.model.flat import DefinitionChain, Flat, Source, at_means, blaming, declarations, flat, read_flows
from epicontrol.model.flows import Flow
from epicontrol.model.keys import ModelKeys
from epicontrol.model.strata import fault_in_shares
from epicontrol.model.system import System

MAX_INITIAL = 1e20
MAX_NODES = 20_000
MAX_DEPTH = 100


Special = Callable[[Call], Expr]
"""Gives a meaning to `new`, `integral`, `final` or `peak`, where one of them is allowed."""


class Equations:
    """A model's equations, with every name resolved to states, inputs and time. Errors carry keys of `[model]`.

    Args:
        free: Parameters that stay symbols; the others become numbers. A compartment here stands for its initial
            value, as the constant "I(0)".
        varying: The steps in time that are only a first guess at a rate.
        closed: Whether a control whose history is a feedback law stands for that law. Otherwise it stays an input,
            for whoever runs the equations to set from `laws`.
    """

    def __init__(
        self, model: ModelKeys | Flat, free: Collection[str] = (), varying: Collection[str] = (), closed: bool = True
    ) -> None:
        self.model = model = model if isinstance(model, Flat) else flat(model)
        self.strata = model.strata
        self.free = {name: f"{name}(0)" if name in model.compartments else name for name in free}
        self.varying = list(varying)
        self.chosen = {*self.free, *varying}
        dated = isinstance(model.start, date)
        self.clock = Clock(model.time_unit, model.start if isinstance(model.start, date) else None)
        self.start = 0.0 if dated or model.start is None else self.clock.time(model.start)
        self.flows = list(read_flows(model))
        self._declared = declarations(model, self.flows)
        self._totals: dict[str, str] = {}
        self._resolved: dict[str, Expr] = {}
        self._rewritten: dict[Expr, Expr] = {}
        self._chain = DefinitionChain()
        self._systems: dict[int, System] = {}
        self._first_calls: dict[tuple[str, ...], str] = {}
        closes_loop = closed and any(control.law for control in model.controls.values())
        if open_loop := Equations(model, free, varying, closed=False) if closes_loop else None:
            self._resolved, self._totals = open_loop.feedback.closed(), dict(open_loop._totals)
        for name in self._declared:
            self._lookup(name)
        self.rates = {flow: self._rate(flow) for flow in self.flows}
        self.initial = {name: self._initial(name) for name in model.compartments}
        self.bounds = {name: self._bounds(name) for name in model.controls}
        self.named_infections = [self._flow(name) for name in model.infections or ()]
        self.feedback: FeedbackLaws = open_loop.feedback if open_loop else FeedbackLaws(self)

    def copy(self) -> Equations:
        """A copy in which `cumulative(...)` can be resolved without adding states to this one."""
        other = copy(self)
        other._totals, other._systems, other._chain = dict(self._totals), dict(self._systems), DefinitionChain()
        return other

    @property
    def awaits_data(self) -> bool:
        """Whether the model needs a table for a column, or for the start date that its dates count from."""
        functions = [*self.model.parameters.values(), *(c.history for c in self.model.controls.values())]
        undated = self.model.start is None
        if undated and self.feedback.dated:
            return True
        return bool(self._first_calls) or any(
            isinstance(f, FromColumn) or (isinstance(f, Steps) and f.dated and undated) for f in functions
        )

    @property
    def laws(self) -> dict[str, Response]:
        """The controls whose history is a feedback law."""
        return self.feedback.responses

    def resolve(self, expr: Expr, special: Special | None = None) -> Expr:
        """A scalar expression about the model, resolved. `special` lowers `new`, `integral` and their kin."""
        return self._resolve(self.strata.scalar(expr), special)

    def _resolve(self, expr: Expr, special: Special | None, done: dict[Expr, Expr] | None = None) -> Expr:
        def rule(node: Expr) -> Expr | None:
            if isinstance(node, Name):
                return self._lookup(node.name)
            if isinstance(node, Call) and node.op == "cumulative":
                return self.total(node)
            if isinstance(node, Call) and node.op in ("new", "first", *OVER_TIME, *ACROSS_CASES):
                return (special or refuse)(node)
            if isinstance(node, Call) and node.op in ACROSS_STRATA:
                cure = "For a total over time, write integral(...). " if node.op == "sum" else ""
                raise InputError(f"This is arithmetic across strata, and the model has none. {cure}{NEEDS_STRATA}")
            return None

        result = rewrite(expr, rule, done)
        if result.size > (limit := MAX_NODES * max(len(self.strata.labels), 1)) or result.depth > MAX_DEPTH:
            raise InputError(
                f"With its definitions written out, this has more than {limit:,} terms or is nested "
                f"more than {MAX_DEPTH} deep. Simplify it."
            )
        if not result.finite:
            raise InputError("This is not a finite number. Look for an overflow or a division by zero.")
        return result

    def total(self, node: Call) -> Name:
        """Add the running total that the call `cumulative(x)` or `new(x)` reads as a state, and return its name."""
        counted = [*self.model.compartments, *(flow.name for flow in self.flows if flow.name)]
        if not isinstance(of := node.args[0], Name) or of.name not in counted:
            hint = nearest(of.name, counted) if isinstance(of, Name) else "Do any arithmetic outside it."
            raise InputError(f"{node.op}(...) takes the name of one compartment or flow. {hint}")
        if of.name in self.model.compartments and all(flow.target != of.name for flow in self.flows):
            raise InputError(f"{node.op}({of.name}) counts what enters {of.name}, but nothing does. Name a flow.")
        self._totals[state := f"cumulative({of.name})"] = of.name
        return Name(state)

    def require_value(self, name: str) -> None:
        """Refuse a name that is neither a parameter nor a compartment."""
        known = [*self.model.parameters, *self.model.compartments]
        if name not in known and stem(name) in map(stem, self._declared) and stem(name) != name:
            self.strata.expand(Name(name))
        if name not in known:
            raise InputError(f"'{name}' is not one of the model's parameters. {nearest(name, known)}")

    def system(self) -> System:
        """The compartments and every total asked for so far, with each control following its history."""
        if len(self._totals) not in self._systems:
            self._systems[len(self._totals)] = self._system()
        return self._systems[len(self._totals)]

    def _system(self) -> System:
        if self._first_calls:
            key, column = next(iter(self._first_calls.items()))
            raise InputError(f"first({column}) needs a table. Add [data] to the study, or write a number here.", key)
        initial = self.initial | {state: self.initial.get(of, ZERO) for state, of in self._totals.items()}
        inputs = self.known_inputs()
        now = {name: Number(float(steps.at(self.start))) for name, steps in inputs.items() if name not in self.varying}
        initial = {name: substitute(value, {TIME: Number(self.start), **now}) for name, value in initial.items()}
        inputs |= {name: self._history(name) for name in self.model.controls}
        inputs |= self.feedback.gates()
        euler = self.model.dynamics.euler if self.model.dynamics else None
        system = System(self.slopes(), initial, inputs, self._declared_values, self.start, euler)
        self._check_start(system)
        return system

    def slopes(self) -> dict[str, Expr]:
        """Each state's rate of change."""
        rates = {name: self._into(name) - self._out_of(name) for name in self.model.compartments}
        totals = self._totals.items()
        return rates | {state: self._into(of) if of in self.initial else self._lookup(of) for state, of in totals}

    def stoichiometry(self, states: Sequence[str]) -> np.ndarray:
        """What one person who takes each flow adds to each of these states: (states, flows)."""

        def change(state: str, flow: Flow) -> int:
            if state in self._totals:
                return self._totals[state] in (flow.name, flow.target)
            return (state == flow.target) - (state == flow.source)

        return np.array([[change(state, flow) for flow in self.rates] for state in states], dtype=float)

    def known_inputs(self) -> dict[str, Steps]:
        """The parameters that are steps in time."""
        inputs = {}
        for name, steps in self.model.parameters.items():
            if isinstance(steps, Steps | FromColumn):
                with at_key("parameters", name):
                    inputs[name] = self._timed(steps)
                    if inputs[name].times[0] > max(self.start, 0):
                        raise InputError(
                            f"The first step is at {self.clock.label(inputs[name].times[0])}, after the model's start. "
                            f"Begin with the value until then: [{self.start:g}, value]."
                        )
        return inputs

    def idle(self, control: str) -> float:
        """The control's value when nothing is done."""
        if (declared := self.model.controls[control].idle) is not None:
            return self.value(self.of_parameters(("controls", control, "idle"), declared))
        lower, upper = (self.value(bound) for bound in self.bounds[control])
        return min(max(0.0, lower), upper)

    def value(self, expr: Expr) -> float:
        """An expression of parameters at the start, with free ones at their declared values."""
        return expr.value if isinstance(expr, Number) else float(self.values(expr, self.start))

    def values(self, expr: Expr, times: np.ndarray | float) -> np.ndarray:
        """An expression of parameters at each of `times`, with free ones at their declared values."""
        inputs = {name: steps.at(times) for name, steps in self.known_inputs().items()}
        return np.broadcast_to(numeric(expr, {TIME: times, **inputs, **self._declared_values}), np.shape(times))

    @cached_property
    def _declared_values(self) -> dict[str, float]:
        """The declared value of each free parameter or initial value, by its symbol."""
        if not self.free:
            return {}
        stated: dict[str, Any] = {**self.model.parameters, **self.model.compartments}

        def declared(name: str) -> float:
            if isinstance(stated[name], float):
                return float(stated[name])
            fixed = self._with_nothing_free
            return fixed.value(fixed.initial[name] if name in fixed.initial else fixed._lookup(name))

        return {symbol: declared(name) for name, symbol in self.free.items()}

    @cached_property
    def _with_nothing_free(self) -> Equations:
        return Equations(self.model)

    def _rate(self, flow: Flow) -> Expr:
        for end in flow.route:
            if end and end not in self.model.compartments:
                raise InputError(f"{end} is one stratum's compartment. {NEEDS_STRATA}", ("flows", flow.key))
        return self._lookup(flow.name) if flow.name else self._define(("flows", flow.key), self.model.flows[flow.key])

    def _into(self, name: str) -> Expr:
        return call("+", *(rate for flow, rate in self.rates.items() if flow.target == name))

    def _out_of(self, name: str) -> Expr:
        return call("+", *(rate for flow, rate in self.rates.items() if flow.source == name))

    def _history(self, control: str) -> Steps:
        idle, history = Steps.constant(self.idle(control)), self.model.controls[control].history
        with at_key("controls", control, "history"):
            return idle.then(self._timed(history)) if isinstance(history, Steps | FromColumn) else idle

    def _timed(self, function: Steps | FromColumn) -> Steps:
        """A function of time, on the model's clock. One that still awaits its column is refused."""
        if isinstance(function, FromColumn):
            raise InputError(
                f"The column '{function.column}' needs a table. Add [data] to the study; or, in Python outside "
                f'a fit, give this the value ec.read(table).steps("{function.column}").'
            )
        return function.on(self.clock)

    def _flow(self, name: str) -> Flow:
        flows = {key: flow for flow in self.flows for key in (flow.arrow, flow.name) if key}
        if name not in flows or flows[name].target is None:
            hint = nearest(name, (key for key, flow in flows.items() if flow.target))
            raise InputError(f"'{name}' is not a flow into a compartment. {hint}", ("infections",))
        return flows[name]

    def _lookup(self, name: str) -> Expr:
        """What a name resolves to: itself for a state, an input or a free parameter, and otherwise its definition."""
        if name not in self._declared:
            if name in BUILT_IN:
                return {"t": Name(TIME), "pi": Number(math.pi), "year": self.clock.year(Name(TIME))}[name]
            if stem(name) in self._declared:
                raise InputError(f"{name} is one stratum's value. {NEEDS_STRATA} To multiply, write '*'.")
            raise InputError(f"'{name}' is not declared. {nearest(name, self._declared)}")
        if name not in self._resolved:
            section, key = self._declared[name]
            source = getattr(self.model, section)[key]
            if section in ("compartments", "controls") or isinstance(source, Steps | FromColumn) or name in self.free:
                self._resolved[name] = Name(name)
            else:
                define = self.of_parameters if section == "parameters" else self._define
                with self._chain.following(name):
                    self._resolved[name] = define((section, key), source)
        return self._resolved[name]

    def _define(self, key: tuple[str, ...], source: Source) -> Expr:
        """The resolved expression of the declaration at `key`."""
        if not isinstance(source, str | Expr):
            return Number(float(source))

        def awaited(node: Call) -> Expr:
            if node.op != "first" or key[0] not in ("compartments", "parameters"):
                return refuse(node)
            self._first_calls[key] = min(node.names)
            return Name(TIME)  # It stands in until there is a table: a number could fold to a division by zero.

        with blaming(key):
            if isinstance(source, str):
                return self._resolve(parse(source), awaited)
            return self._resolve(source, awaited, self._rewritten)  # Strata share much, such as a matrix's entries.

    def of_parameters(self, key: tuple[str, ...], source: Source, also: Collection[str] = ()) -> Expr:
        """The declaration at `key`, resolved. It may read only parameters, time and the names in `also`."""
        expr = self._define(key, source)
        with blaming(key):
            if name := min(expr.names - {TIME, *self.model.parameters, *also}, default=None):
                raise InputError(
                    f"This may depend only on parameters, but it reads {name}. "
                    "An expression of compartments or controls belongs in [model.definitions]."
                )
        return expr

    def _initial(self, name: str) -> Expr:
        """An initial value, in which a compartment's name stands for that compartment's initial value."""
        if name in self.free:
            return Name(self.free[name])
        compartments, key = self.model.compartments, ("compartments", name)
        if (state := f"{name}(0)") not in self._resolved:
            with blaming(key), self._chain.following(name):
                expr = self.of_parameters(key, compartments[name], compartments)
                others = {other: self._initial(other) for other in sorted(expr.names & set(compartments))}
                self._resolved[state] = substitute(expr, others)
        return self._resolved[state]

    def _bounds(self, control: str) -> tuple[Expr, Expr]:
        lower, upper = self.model.controls[control].bounds
        key = ("controls", control)
        return self.of_parameters(key, lower), self.of_parameters(key, upper)

    def _check_start(self, system: System) -> None:
        if not self.chosen:  # Otherwise the declared values are only a first guess.
            self._check_initial_values(system.at_start())
        for name, bounds in self.bounds.items():
            lower, upper = (self.value(bound) for bound in bounds)
            if not lower <= upper:
                message = f"The lower bound, {lower:g}, is above the upper, {upper:g}. Write [lower, upper]."
                raise InputError(message, ("controls", name))

    def _check_initial_values(self, values: Mapping[str, Any]) -> None:
        for name in self.model.compartments:
            if not 0 <= values[name] <= MAX_INITIAL:
                message = f"The initial value is {values[name]:g}. It must be from 0 to {MAX_INITIAL:g}."
                raise InputError(message, ("compartments", name))
        for flow, rate in self.rates.items():
            if not np.isfinite(numeric(rate, values)):
                message = "This is not a finite number at the start. Look for a division by zero, or log(0)."
                raise InputError(message, ("flows", flow.key))
        for name, cells in self.model.shares.items():
            matrix = np.array([[numeric(self.resolve(cell), values) for cell in row] for row in cells])
            if fault := fault_in_shares(name, matrix, self.strata.labels):
                raise InputError(fault, ("parameters", name))


def as_declared(model: ModelKeys) -> Equations:
    """The model's equations with nothing free, made once. They are shared, so resolve no `cumulative` in them."""
    return model._remembered("equations", lambda: Equations(model))


def in_any_case(model: ModelKeys, drawn: Collection[str] = ()) -> Equations:
    """The equations that many cases share: uncertain and `drawn` parameters stay symbols, and each control an input."""
    if not model.uncertain and not drawn and not as_declared(model).laws:
        return as_declared(model).copy()
    return Equations(at_means(model), free=[*model.uncertain, *drawn], closed=False)


def refuse(node: Call) -> Expr:
    """The meaning of `new`, `first`, `integral`, `final` and `peak` where they have none."""
    if node.op == "first":
        raise InputError("first(...) belongs in an initial value or a parameter. Give it a name there, and use that.")
    if node.op == "new":
        raise InputError("new(...) belongs in a fit's observe. Here, use a flow's name or cumulative(...).")
    if node.op == "time_of_peak":
        raise InputError("time_of_peak(...) cannot be optimised or limited. It belongs in outcomes, outside any other.")
    if node.op in ACROSS_CASES:
        raise InputError(f"{node.op}(...) is taken over uncertain cases, and belongs in a plan's objective or limits.")
    raise InputError(f"{node.op}(...) belongs in an objective or a limit, and not inside another of its kind.")


class FeedbackLaws:
    """The laws that a model's controls declare as their history, derived from its open-loop `equations`."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._declared = {name: control.law for name, control in equations.model.controls.items() if control.law}
        self._perceptions = {}
        for name, law in self._declared.items():
            with at_key(*_law_key(name, "perception")):
                self._perceptions[name] = equations.resolve(parse(law.perception))
                require_of_state(self._perceptions[name], equations.model.controls)

    @property
    def dated(self) -> bool:
        """Whether a law's `active` period is written in dates."""
        return any(isinstance(time, date) for law in self._declared.values() for time in law.active or ())

    @cached_property
    def responses(self) -> dict[str, Response]:
        equations, found = self._equations, {}
        for name, law in self._declared.items():
            cost = equations.of_parameters(_law_key(name, "cost"), law.cost)
            if not equations.awaits_data and not equations.chosen and not equations.value(cost) > 0:
                raise InputError("The cost must be above 0. To switch the law off, use active.", _law_key(name, "cost"))
            push = -law.look_ahead * call("+", *self._effects[name]) / cost
            found[name] = Response(equations.idle(name), push, *equations.bounds[name], law.on, Name(gate_of(name)))
        return found

    def closed(self) -> dict[str, Expr]:
        """What each control stands for once the loop is closed. States are taken to be positive, and so are costs."""
        costs = [law.cost if isinstance(law.cost, Expr) else parse(law.cost) for law in self._declared.values()]
        signs = dict.fromkeys([*self._equations.slopes(), *(name for cost in costs for name in cost.names)], 1)
        return {name: Name(name) + response.change(signs) for name, response in self.responses.items()}

    def gates(self) -> dict[str, Steps]:
        """For each law, the input that is 1 while it is active."""
        found = {}
        for name, law in self._declared.items():
            with at_key(*_law_key(name, "active")):
                found[gate_of(name)] = switch(law.active, self._equations.clock)
        return found

    def require_effects(self, probes: dict[str, np.ndarray]) -> None:
        """Refuse a law whose control has no effect on its perception at any of the `probes`."""
        for group, law in {stem(name): law for name, law in self._declared.items()}.items():
            terms = {name: own for name, own in self._effects.items() if stem(name) == group}
            with at_key(*_law_key(group, "perception")):
                require_effect(terms, probes, law.perception)

    @cached_property
    def _effects(self) -> dict[str, list[Expr]]:
        rates, idle = self._equations.slopes(), {name: self._equations.idle(name) for name in self._declared}
        found = {each: effects(each, rates, idle) for each in set(self._perceptions.values())}
        return {name: found[each][name] for name, each in self._perceptions.items()}


def _law_key(control: str, setting: str) -> tuple[str, ...]:
    return "controls", control, "history", "feedback", setting
