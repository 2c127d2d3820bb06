"""The units of a model's quantities, for the axes of plots. A model declares only its unit of time.

The rest is dimensional analysis: compartments count people, flows move so many in a unit of time, the terms of a sum
agree, and what stands in `1 - x` or `exp(x)` is a pure number. What that leaves open is left unsaid, never guessed.
"""

from collections.abc import Mapping
from itertools import count

import numpy as np

from epicontrol.language.expression.parse import parse
from epicontrol.language.expression.tree import BUILT_IN, ONE, TIME, Call, Expr, Name, Number, stem
from epicontrol.model.flows import Flow
from epicontrol.model.model import Model
from epicontrol.model.structure import Structure
from epicontrol.problems.description import Limit
from epicontrol.problems.fit import Fit
from epicontrol.problems.results import Plan, Simulation
from epicontrol.report.readings import structure_of

Unit = Mapping[str, float]
"""A product of powers, such as {PEOPLE: 1, TIME: -1}. Any other name stands for the unknown unit of that quantity."""

PEOPLE, ROW = "(people)", "(row)"
FUNCTIONS = ("exp", "log", "sin", "cos", "tanh", "shares")


class Units:
    """The units of a model's names, solved from its equations by Gaussian elimination on the exponents.

    `people` is what to call the unit of a compartment. It is a share where none starts above 1.
    """

    def __init__(self, model: Model, structure: Structure) -> None:
        at_start = structure.system.at_start()
        self._shares = all(at_start[name] <= 1 for name in structure.compartments)
        heads = ("Individuals", "head") if len(structure.populations) > 1 else ("People", "person")
        self.people, self._one = ("Share of all", "share") if self._shares else heads
        self._time, self._fresh = model.time_unit, (f"({number})" for number in count())
        self._reservoirs = set(map(stem, structure.transmission.reservoirs))
        hosts = [name for name in model.compartments if name not in self._reservoirs]
        declared: dict[str, Unit] = {"t": {TIME: 1}, "pi": {}, "year": {}} | {name: {PEOPLE: 1} for name in hosts}
        for name in {*model.parameters, *model.definitions, *model.controls} & set(BUILT_IN):
            del declared[name]
        self._known, self._inconsistent = dict(declared), False
        self._equate_declarations(model)
        self._known = declared if self._inconsistent else self._known

    def of(self, text: str, row: str = "row") -> str:
        """An expression's unit, in words; blank if it has none that is known. `new(x)` counts in each `row`."""
        expr = parse(text)
        names = {stem(name) for name in expr.names}
        closed = {name: own for name in names if (own := self._reduced({name: 1})).keys() <= {PEOPLE, TIME}}
        unit = dict(_unit_as_written(expr, closed))
        if unit.keys() - {PEOPLE, TIME, ROW}:
            return f"Per {row}" if unit.get(ROW) == -1 else ""
        if self._shares and unit.get(PEOPLE, 0) < 0:
            del unit[PEOPLE]
        words = {PEOPLE: self.people, TIME: self._time, ROW: row}
        factors = [(words[name], unit[name]) for name in sorted(unit, key=lambda name: name != PEOPLE)]
        above = "-".join(_raised(word, power) for word, power in factors if power > 0)
        if sum(power > 0 for _, power in factors) > 1:
            if self._shares or above != f"{self.people}-{self._time}":
                return ""
            above = f"{'person' if self._one == 'person' else 'individual'}-{self._time}s"
        below = "".join(
            f" per {_raised(self._one if word == self.people else word, -power)}"
            for word, power in factors
            if power < 0
        )
        above = above + "s" if above == self._time else above
        found = (above + below).strip()
        return found[:1].upper() + found[1:]

    def of_compartment(self, name: str) -> str:
        """A reservoir holds a pathogen, not people."""
        return "" if stem(name) in self._reservoirs else self.people

    def of_limit(self, limit: Limit) -> str:
        strata = limit.text.rpartition(" [")[2].removesuffix("]").replace(",", ", ")
        return self.of(limit.subject.removesuffix(f" in {strata}"))

    def per_head(self, what: str) -> str:
        return f"{what} per {self._one}"

    def _equate_declarations(self, model: Model) -> None:
        for name, source in {**model.parameters, **model.definitions}.items():
            if isinstance(source, str):
                self._equate({name: 1}, self._unit(parse(source)))
        for name, source in model.compartments.items():
            if isinstance(source, str):
                self._equate(self._unit(parse(source), shares=True), {name: 1})
        for name, own in model.auxiliary.items():
            self._equate(self._unit(parse(own.derivative)), {name: 1, TIME: -1})
        for key, source in model.flows.items():
            flow = Flow.read(key)
            rate: Unit = {stem(flow.source or flow.target or ""): 1, TIME: -1}
            self._equate(self._unit(parse(source)), rate)
            if flow.name:
                self._equate({flow.name: 1}, rate)

    def _unit(self, expr: Expr, shares: bool = False) -> Unit:
        """The unit of `expr`, having equated those of any terms.

        A number has an unknown unit; with `shares`, none if below 1.
        """
        if isinstance(expr, Name):
            return {stem(expr.name): 1}
        if not isinstance(expr, Call):
            return {} if shares and isinstance(expr, Number) and 0 < expr.value < 1 else {next(self._fresh): 1}
        parts = [self._unit(arg, shares and expr.op == "*") for arg in expr.args]
        if expr.op == "delay":
            return parts[0]
        if expr.op in ("+", "min", "max", "list", *FUNCTIONS):
            pure = expr.op in FUNCTIONS or (expr.op == "+" and expr.args[0] == ONE)
            for part in parts:
                self._equate(part, {} if pure else parts[0])
        found = _unit_of_operation(expr, parts)
        return {next(self._fresh): 1} if found is None else found

    def _equate(self, first: Unit, second: Unit) -> None:
        """Solve `first` = `second` for one unknown unit. If it has none and is false, the model is inconsistent."""
        ratio = self._reduced(_product(first, second, -1))
        if name := next((name for name in ratio if name not in (PEOPLE, TIME, ROW)), None):
            solved = {other: -power / ratio[name] for other, power in ratio.items() if other != name}
            self._known = {key: _substituted(own, {name: solved}) for key, own in self._known.items()} | {name: solved}
        else:
            self._inconsistent |= bool(ratio.keys() - ({PEOPLE} if self._shares else set()))

    def _reduced(self, unit: Unit) -> Unit:
        return _substituted(unit, self._known)


def units_of(result: Plan | Simulation) -> Units:
    return Units(result.problem.model, structure_of(result))


def fit_units(problem: Fit) -> Units:
    return Units(problem.model, problem.bind().without_data.structure)


def column_units(problem: Fit) -> dict[str, str]:
    units, row = fit_units(problem), problem.clock.length(problem.bind().spacing).removeprefix("1 ")
    regular = np.allclose(np.diff(problem.bind().times), problem.bind().spacing, rtol=0.11)
    row = "row" if not regular else "week" if row == "7 days" else row
    return {name: units.of(own.value, row) for name, own in problem.observed.items()}


def _unit_as_written(expr: Expr, known: Mapping[str, Unit]) -> Unit:
    """The unit of `expr` in terms of the `known` units, with the names of quantities whose units are open."""
    if isinstance(expr, Name):
        return known.get(stem(expr.name), {stem(expr.name): 1})
    if not isinstance(expr, Call):
        return {}
    parts = [_unit_as_written(arg, known) for arg in expr.args]
    if expr.op in ("new", "cumulative"):
        return {PEOPLE: 1, ROW: -1} if expr.op == "new" else {PEOPLE: 1}
    if expr.op in ("+", "min", "max"):
        terms = [part for part, arg in zip(parts, expr.args, strict=True) if arg.names]
        return {} if expr.args[0] == ONE else min(terms or [{}], key=lambda own: len(own.keys() - {PEOPLE, TIME}))
    return _unit_of_operation(expr, parts) or {}


def _unit_of_operation(node: Call, parts: list[Unit]) -> Unit | None:
    """The unit of `node`, given the units `parts` of its arguments; None if it does not follow from them."""
    if node.op in ("*", "@", "outer", "/"):
        return _product(parts[0], parts[1], -1 if node.op == "/" else 1)
    if node.op == "integral":
        return _product(parts[0], {TIME: 1})
    if node.op == "sqrt":
        return _product({}, parts[0], 0.5)
    if node.op == "^":
        return _product({}, parts[0], power.value) if isinstance(power := node.args[1], Number) else None
    return {} if node.op in FUNCTIONS else None if node.op in ("first", "new", "cumulative") else parts[0]


def _product(first: Unit, second: Unit, power: float = 1) -> Unit:
    """`first` times `second` to the `power`."""
    powers = {name: first.get(name, 0) + power * second.get(name, 0) for name in {**first, **second}}
    return {name: own for name, own in powers.items() if abs(own) > 1e-9}


def _substituted(unit: Unit, known: Mapping[str, Unit]) -> Unit:
    found: Unit = {}
    for name, power in unit.items():
        found = _product(found, known.get(name, {name: 1}), power)
    return found


def _raised(word: str, power: float) -> str:
    return word if abs(power - 1) < 1e-9 else f"{word}^{power:g}"
