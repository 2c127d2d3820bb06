"""Resolves the names in a Model, and in any expression about it, down to states, inputs and time."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np

from epicontrol.data.parameters import NEEDS_STRATA
from epicontrol.errors import InputError, at_key, nearest
from epicontrol.language.clock import Clock, on_grid
from epicontrol.language.expression.evaluate import numeric, numeric_all, rewrite, substitute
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
from epicontrol.language.steps import FromColumn, MovingSteps, Steps, switch
from epicontrol.model.feedback import Response, effects, gate_of, require_effect, require_of_state
from epicontrol.model.flat import DefinitionChain, Flat, Source, at_means, blaming, declarations, flat, read_flows
from epicontrol.model.flows import Flow
from epicontrol.model.keys import ModelKeys
from epicontrol.model.stages import Stages
from epicontrol.model.step_times import Cells, smooth_step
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
        held: Parameters and initial values that a plan chooses. Each is an input that holds its declared value.
        cells: How to follow each free or held name that sets the time of a step.
    """

    def __init__(
        self,
        model: ModelKeys | Flat,
        free: Collection[str] = (),
        varying: Collection[str] = (),
        closed: bool = True,
        held: Collection[str] = (),
        cells: Mapping[str, Cells] = {},
    ) -> None:
        given = model if isinstance(model, Flat) else flat(model)
        self.held = {name: f"{name}(0)" if name in given.compartments else name for name in held}
        self.model = model = _holding(given, self.held) if held else given
        self.cells = {**{name: Cells.of(own) for name, own in model.uncertain.items()}, **cells}
        self.strata = model.strata
        self.free = {name: f"{name}(0)" if name in model.compartments else name for name in free}
        self.varying = [*varying, *self.held.values()]
        self.chosen = {*self.free, *self.varying}
        dated = isinstance(model.start, date)
        self.clock = Clock(model.time_unit, model.start if isinstance(model.start, date) else None)
        self.start = 0.0 if dated or model.start is None else self.clock.time(model.start)
        self.flows = list(read_flows(model))
        self._declared = declarations(model, self.flows)
        self._totals: dict[str, str] = {}
        self._resolved: dict[str, Expr] = {}
        self._rewritten: dict[Expr, Expr] = {}
        self._chain = DefinitionChain()
        self._systems: dict[tuple[int, int], System] = {}
        self.delays: dict[str, tuple[str, float]] = {}
        self._made_inputs: dict[str, Steps] = {}
        self.step_times: set[str] = set()
        """The free and held names that set the time of a step."""
        self._first_calls: dict[tuple[str, ...], str] = {}
        closes_loop = closed and any(control.law for control in model.controls.values())
        if open_loop := Equations(given, free, varying, False, held, cells) if closes_loop else None:
            self._resolved = open_loop.feedback.closed()
            self._take_over(open_loop)
        self.exponential = (
            Equations(replace(given, stages={}), free, varying, closed, held, cells) if model.stages else self
        )
        """The same with no stages. Each stay has the same mean, so this gives R0 and who infects whom."""
        self.stages = Stages(model.stages, self.exponential.rates if model.stages else {}, model.compartments)
        self._take_over(self.exponential)
        self._resolved |= {flow.name: rate for flow, rate in self.stages.rates.items() if flow.name}
        for name in self._declared:
            self._lookup(name)
        self.rates: dict[Flow, Expr] = {flow: self._rate(flow) for flow in self.flows} | self.stages.rates
        self.initial = {name: self._initial(name) for name in model.compartments}
        self.auxiliary = {
            name: self._define(("auxiliary", name, "derivative"), own.derivative)
            for name, own in model.auxiliary.items()
        }
        self._others_initial = {name: self._auxiliary_initial(name) for name in model.auxiliary}
        self._others_initial |= self.stages.initial(self.initial)
        self.bounds = {name: self._bounds(name) for name in model.controls}
        self.named_infections = [self._flow(name) for name in model.infections or ()]
        self.feedback: FeedbackLaws = open_loop.feedback if open_loop else FeedbackLaws(self)

    def _take_over(self, other: Equations) -> None:
        """The states and inputs that were added while another version of these equations was resolved."""
        self._totals, self.delays = self._totals | other._totals, self.delays | other.delays
        self._made_inputs, self.step_times = self._made_inputs | other._made_inputs, self.step_times | other.step_times

    def copy(self) -> Equations:
        """A copy in which `cumulative(...)` can be resolved without adding states to this one."""
        other = copy(self)
        other._totals, other._systems, other._chain = dict(self._totals), dict(self._systems), DefinitionChain()
        other.delays = dict(self.delays)
        return other

    @property
    def awaits_data(self) -> bool:
        """Whether the model needs a table for a column, or for the start date that its dates count from."""
        functions = [*self.model.parameters.values(), *(c.history for c in self.model.controls.values())]
        undated = self.model.start is None
        if undated and self.feedback.dated:
            return True
        return bool(self._first_calls) or any(
            isinstance(f, FromColumn) or (isinstance(f, Steps | MovingSteps) and f.dated and undated) for f in functions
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
            if isinstance(node, Call) and node.op == "delay":
                return self._delayed(*(self._resolve(arg, None) for arg in node.args))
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

    def _delayed(self, expr: Expr, lag: Expr) -> Expr:
        """`expr` as it was, a `lag` earlier. Each control and input in it gets an input of its own for that."""
        if not isinstance(lag, Number):
            raise InputError(
                "The length of a delay must be a fixed number. To let it vary, use a compartment with stages."
            )
        if lag.value < 0:
            raise InputError(f"A delay of {lag.value:g} would read the future. Write one of 0 or more.")
        if self.model.dynamics and not on_grid(lag.value, self.model.dynamics.euler):
            raise InputError("This delay is not a whole number of the model's Euler steps. Change either.")
        earlier: dict[str, Expr] = {TIME: Name(TIME) - lag}
        for name in sorted(expr.names - {TIME, *self.free.values(), *self.held.values()}) if lag.value else ():
            source, before = self.delays.get(name, (name, 0.0))
            control = self.model.controls.get(source)
            known = source in self._made_inputs or source in self.model.parameters
            if source in self.varying or (control.law if control else not known):
                what = "a rate that is fitted" if source in self.varying else "part of the state, or follows it"
                cure = (
                    "Let people wait in a compartment with stages; or for a late report, give its observation a delay."
                )
                raise InputError(f"Only a control or a function of time can be delayed, and {source} is {what}. {cure}")
            self.delays[key := f"delay({source}, {before + lag.value:.12g})"] = source, before + lag.value
            earlier[name] = Name(key)
        return substitute(expr, earlier)

    def _moving(self, name: str, steps: MovingSteps) -> Expr:
        """A parameter whose steps have times that are expressions. If all are known, it is an input like any other."""
        key, values = ("parameters", name, "steps"), [value for _, value in steps.steps]
        if steps.dated and self.model.start is None:  # It waits for a table to give the start.
            return Name(TIME)
        with blaming(key):
            times = [self._define(key, self.clock.time(at) if isinstance(at, date) else at) for at, _ in steps.steps]
            if other := min(
                {n for time in times for n in time.names} - {*self.free.values(), *self.held}, default=None
            ):
                raise InputError(f"The time of a step must be one number, but {other} changes with time.")
            declared = [self.value(time) for time in times]
            if times[0].names or declared[0] > max(self.start, 0):
                raise InputError(f"Begin with the value from the model's start: [{self.start:g}, value].")
            if not any(time.names for time in times):
                self._made_inputs[name] = Steps.summed(declared, values)
                return Name(name)
            if self.model.dynamics:
                raise InputError("In discrete time, the time of a step must be known. Try several with [scan].")
            total: Expr = Number(values[0])
            for number, (time, change) in enumerate(zip(times[1:], np.diff(values).tolist(), strict=True), 1):
                cell = f"cell({name}, {number})"
                if time.names:
                    after, self._made_inputs[cell] = smooth_step(time, cell, self.cells, declared[number])
                else:
                    after, self._made_inputs[cell] = Name(cell), Steps.summed([-np.inf, declared[number]], [0, 1])
                total, self.step_times = total + change * after, self.step_times | time.names
        return total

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
        if stem(name) in map(stem, self.model.auxiliary):
            raise InputError(f"{name} is an auxiliary state. Make its initial value a parameter, and name that.")
        if name not in known:
            raise InputError(f"'{name}' is not one of the model's parameters. {nearest(name, known)}")

    def system(self) -> System:
        """The compartments and every total asked for so far, with each control following its history."""
        if (key := (len(self._totals), len(self.delays))) not in self._systems:
            self._systems[key] = self._system()
        return self._systems[key]

    def _system(self) -> System:
        if self._first_calls:
            key, column = next(iter(self._first_calls.items()))
            raise InputError(f"first({column}) needs a table. Add [data] to the study, or write a number here.", key)
        initial = self.initial | self._others_initial
        initial |= {state: self.initial.get(of, ZERO) for state, of in self._totals.items()}
        inputs = self.known_inputs()
        now = {name: Number(float(steps.at(self.start))) for name, steps in inputs.items() if name not in self.varying}
        initial = {name: substitute(value, {TIME: Number(self.start), **now}) for name, value in initial.items()}
        inputs |= {name: self._history(name) for name in self.model.controls}
        late = {name: own for name, own in self.delays.items() if own[0] in self.model.controls}
        inputs |= {name: inputs[control].shifted(lag) for name, (control, lag) in late.items()} | self.feedback.gates()
        euler = self.model.dynamics.euler if self.model.dynamics else None
        system = System(self.slopes(), initial, inputs, self._declared_values, self.start, euler, late)
        self._check_start(system)
        return system

    def slopes(self) -> dict[str, Expr]:
        """Each state's rate of change."""
        rates = {name: self._into(name) - self._out_of(name) for name in self.model.compartments}
        rates, totals = rates | self.auxiliary | self.stages.slopes(self.rates), self._totals.items()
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
        inputs |= self._made_inputs
        return inputs | {
            name: inputs[source].shifted(lag) for name, (source, lag) in self.delays.items() if source in inputs
        }

    @property
    def other_states(self) -> list[str]:
        """The auxiliary states and the stages."""
        return [*self.auxiliary, *(stage for own in self.stages.names.values() for stage in own)]

    def restarted(self, values: Mapping[str, Any], known: Mapping[str, Any]) -> dict[str, Any]:
        """`values` with the `known` states in their place. Stages that are not known keep their shares."""
        found = {**values, **known}
        for name, stages in self.stages.names.items():
            for stage in set(stages) - known.keys():
                found[stage] = known[name] * (values[stage] + 1e-300) / (values[name] + 1e-300)
        return found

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
        return call("+", *self._by_end.get((name, 1), ()))

    def _out_of(self, name: str) -> Expr:
        return call("+", *self._by_end.get((name, 0), ()))

    @cached_property
    def _by_end(self) -> dict[tuple[str | None, int], list[Expr]]:
        """The flows' rates, by a compartment and its place in their route."""
        found: dict[tuple[str | None, int], list[Expr]] = {}
        for flow, rate in self.rates.items():
            for place, name in enumerate(flow.route):
                found.setdefault((name, place), []).append(rate)
        return found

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
            plain = section in ("compartments", "controls", "auxiliary") or isinstance(source, Steps | FromColumn)
            if plain or name in self.free:
                self._resolved[name] = Name(name)
            elif isinstance(source, MovingSteps):
                with self._chain.following(name):
                    self._resolved[name] = self._moving(name, source)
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
            read = {self.delays.get(name, (name,))[0] for name in expr.names}
            if name := min(read - {TIME, *self.model.parameters, *self._made_inputs, *also}, default=None):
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

    def _auxiliary_initial(self, name: str) -> Expr:
        key, compartments = ("auxiliary", name, "initial"), self.model.compartments
        return substitute(self.of_parameters(key, self.model.auxiliary[name].initial, compartments), self.initial)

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
        for flow, rate in zip(self.rates, numeric_all([*self.rates.values()], values), strict=True):
            if not np.isfinite(rate):
                message = "This is not a finite number at the start. Look for a division by zero, or log(0)."
                raise InputError(message, ("flows", flow.key))
        for name, cells in self.model.shares.items():
            if fault := fault_in_shares(name, cells, self.strata, lambda cell: numeric(self.resolve(cell), values)):
                raise InputError(fault, ("parameters", name))


def _holding(model: Flat, symbols: Mapping[str, str]) -> Flat:
    """With each of these parameters and initial values as an input, under its symbol, that holds its declared value."""
    plain, compartments = Equations(model), {n: Name(own) for n, own in symbols.items() if n in model.compartments}
    values = {own: plain.value(plain.initial.get(n) or plain.resolve(Name(n))) for n, own in symbols.items()}
    model = model.with_parameters({name: Steps.constant(value) for name, value in values.items()})
    return replace(model, compartments={**model.compartments, **compartments})


def as_declared(model: ModelKeys) -> Equations:
    """The model's equations with nothing free, made once. They are shared, so resolve no `cumulative` in them."""
    return model._remembered("equations", lambda: Equations(model))


def in_any_case(
    model: ModelKeys, drawn: Collection[str] = (), held: Collection[str] = (), cells: Mapping[str, Cells] = {}
) -> Equations:
    """The equations that many cases share: uncertain and `drawn` parameters stay symbols, and each control an input."""
    if not model.uncertain and not drawn and not held and not as_declared(model).laws:
        return as_declared(model).copy()
    return Equations(at_means(model), free=[*model.uncertain, *drawn], closed=False, held=held, cells=cells)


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


def may_stay_symbols(names: list[str], allows: Callable[[list[str]], object], beside: Sequence[str] = ()) -> list[str]:
    """Those of `names` that need not be numbers, as the length of a delay must be, after any that are `beside` them.

    `allows` refuses a list of symbols by returning False, or by an InputError. Bisection finds the names at fault.
    """
    with suppress(InputError):
        if allows([*beside, *names]):
            return [*beside, *names]
    if not (half := len(names) // 2):
        return list(beside)
    return may_stay_symbols(names[half:], allows, may_stay_symbols(names[:half], allows, beside))
