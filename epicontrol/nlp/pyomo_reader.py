"""Reads Pyomo's expressions into CasADi blocks, so that a model reaches IPOPT with no executable."""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache
from itertools import chain
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo import dae
from pyomo.common.numeric_types import native_types
from pyomo.core import expr as nodes
from pyomo.network import Port

from epicontrol.errors import InputError
from epicontrol.nlp.program import Block

OPERATIONS: dict[type, Callable[..., Any]] = {
    nodes.SumExpression: lambda *terms: sum(terms),
    nodes.ProductExpression: operator.mul,
    nodes.NegationExpression: operator.neg,
    nodes.DivisionExpression: operator.truediv,
    nodes.PowExpression: operator.pow,
    nodes.AbsExpression: ca.fabs,
}
FUNCTIONS = ("exp", "log", "log10", "sqrt", "floor", "ceil")
TRIGONOMETRY = tuple(f"{a}{name}{h}" for name in ("sin", "cos", "tan") for a in ("", "a") for h in ("", "h"))
VARIABLE, NUMBER = "variable", "number"

Pattern = tuple[Any, ...]
"""Nodes, each before its arguments: VARIABLE, NUMBER, an operation with its count, or an earlier node's place."""


class Reading(NamedTuple):
    """Pyomo expressions as their structure, and the leaves that fill it in order."""

    pattern: Pattern
    variables: list[Any]
    numbers: list[float]


def read(exprs: list[Any], replaced: Mapping[int, Any]) -> Reading:
    """Flatten the expressions in prefix order. `replaced` gives, by a variable's id, what stands for it."""
    pattern: list[Any] = []
    places: dict[int, int] = {}
    variables, numbers, waiting = [], [], exprs[::-1]
    while waiting:
        node = waiting.pop()
        if (kind := node.__class__) in native_types:
            numbers.append(node)
            pattern.append(NUMBER)
        elif (key := id(node)) in places:
            pattern.append(places[key])
        else:
            places[key] = len(pattern)
            if operation := _operation(kind):
                pattern.append((operation, len(args := node.args)))
                waiting += args[::-1]
            elif key in replaced:
                pattern.append((_same, 1))
                waiting.append(replaced[key])
            elif not node.is_potentially_variable() or (node.is_variable_type() and node.fixed):
                numbers.append(pyo.value(node))
                pattern.append(NUMBER)
            elif node.is_variable_type():
                variables.append(node)
                pattern.append(VARIABLE)
            else:
                pattern.append((_function(node), 1))
                waiting += node.args
    return Reading(tuple(pattern), variables, numbers)


def _same(value: Any) -> Any:
    return value


@cache
def _operation(kind: type) -> Callable[..., Any] | None:
    return next((own for base, own in OPERATIONS.items() if issubclass(kind, base)), None)


def _function(node: Any) -> Callable[[Any], Any]:
    if node.is_named_expression_type() and node.expr is not None:
        return _same
    if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in FUNCTIONS + TRIGONOMETRY:
        return getattr(ca, node.getname())
    kind = "the external function " if isinstance(node, nodes.ExternalFunctionExpression) else ""
    raise InputError(
        f"The model holds {kind}{node.getname()}, which cannot be passed to IPOPT. "
        "Use smooth expressions, without Expr_if or external functions."
    )


def symbolic(pattern: Pattern) -> tuple[Any, Any, Any]:
    """A column of symbols for the variables, one for the numbers, and the column of expressions in them."""
    symbols = {kind: ca.SX.sym(kind, pattern.count(kind)) for kind in (VARIABLE, NUMBER)}
    leaves = {kind: iter(ca.vertsplit(column)) for kind, column in symbols.items()}
    values: dict[int, Any] = {}
    unfinished: list[tuple[int, list[Any]]] = [(-1, [])]
    for place, node in enumerate(pattern):
        if isinstance(node, tuple):
            unfinished.append((place, []))
        else:
            values[place] = values[node] if isinstance(node, int) else next(leaves[node])
            unfinished[-1][1].append(values[place])
        while unfinished[1:] and len(unfinished[-1][1]) == pattern[unfinished[-1][0]][1]:
            begun, args = unfinished.pop()
            values[begun] = pattern[begun][0](*args)
            unfinished[-1][1].append(values[begun])
    return symbols[VARIABLE], symbols[NUMBER], ca.vertcat(ca.SX(0, 1), *unfinished[0][1])


def terms(expr: Any, factor: float) -> Iterator[Any]:
    """The terms of `factor` times a sum, however it is nested."""
    waiting: list[tuple[Any, float]] = [(expr, factor)]
    while waiting:
        node, factor = waiting.pop()
        if isinstance(node, nodes.SumExpression):
            waiting += [(arg, factor) for arg in node.args[::-1]]
        elif isinstance(node, nodes.NegationExpression):
            waiting.append((node.args[0], -factor))
        else:
            yield node if factor == 1 else factor * node


def by_pattern(readings: Iterable[Reading]) -> list[list[int]]:
    """The positions of the readings that share each pattern."""
    groups: dict[Pattern, list[int]] = {}
    for position, reading in enumerate(readings):
        groups.setdefault(reading.pattern, []).append(position)
    return list(groups.values())


FEW = 4
"""Patterns that are met less often than this share one block, since each block takes milliseconds to build."""


class Reader:
    """Reads constraints and costs into blocks. Expressions of one pattern share a block, and so one small function.

    The `known` variables are numbered first, and `added` lists the others as they are met. `replaced` gives, by a
    variable's id, what stands for it. `places` gives each constraint's row, by its id.
    """

    def __init__(self, known: Iterable[Any] = (), replaced: Mapping[int, Any] = {}) -> None:
        self.numbers = {id(var): number for number, var in enumerate(known)}
        self.replaced = replaced
        self.added: list[Any] = []
        self.places: dict[int, int] = {}

    def constraints(
        self, together: list[list[Any]], sizes: Mapping[int, float], settles: Mapping[int, Any] = {}
    ) -> Iterator[Block]:
        """A block for each pattern. Each list in `together` is read as one.

        By a constraint's id, `sizes` has what it is measured against, and `settles` the variable whose equation it is.
        """
        parts = {id(row): row.to_bounded_expression() for row in chain(*together)}
        for groups, readings in self._alike(together, lambda row: parts[id(row)][1]):
            rows = [row for group in groups for row in group]
            self.places |= {id(row): place for place, row in enumerate(rows, len(self.places))}
            lower, upper = np.transpose([limits_of(*parts[id(row)]) for row in rows])
            positions = {id(var): position for position, var in enumerate(readings[0].variables)}
            owned = {place: settles[id(row)] for place, row in enumerate(groups[0]) if id(row) in settles}
            owners = {place: positions[id(var)] for place, var in owned.items()}
            own = np.array([sizes.get(id(row), 0.0) for row in rows])
            yield self._block(readings, False, lower=lower, upper=upper, owners=owners, sizes=own)

    def costs(self, cost: Any, sign: int) -> Iterator[Block]:
        for _, readings in self._alike([[term] for term in terms(cost, sign)], lambda term: term):
            yield self._block(readings, True)

    def _alike(self, groups: list[list[Any]], body: Callable[[Any], Any]) -> Iterator[tuple[list[Any], list[Reading]]]:
        """The groups of each pattern, with their readings."""
        readings, rare = [read([*map(body, group)], self.replaced) for group in groups], []
        for alike in by_pattern(readings):
            if len(alike) < FEW:
                rare += [each for position in alike for each in groups[position]]
            else:
                yield [groups[position] for position in alike], [readings[position] for position in alike]
        if rare:
            yield [rare], [read([*map(body, rare)], self.replaced)]

    def _block(self, readings: list[Reading], is_cost: bool, **keys: Any) -> Block:
        variables, data, values = symbolic(readings[0].pattern)
        outputs = [ca.sum1(values), ca.SX(0, 1)] if is_cost else [0, values]
        for var in (var for reading in readings for var in reading.variables if id(var) not in self.numbers):
            self.numbers[id(var)] = len(self.numbers)
            self.added.append(var)
        unknowns = np.array([[self.numbers[id(var)] for var in reading.variables] for reading in readings], dtype=int)
        numbers = np.array([reading.numbers for reading in readings], dtype=float)
        return Block(ca.Function("pyomo", [variables, data], outputs), unknowns.T, numbers.T, **keys)


def limits_of(lower: Any, _: Any, upper: Any) -> tuple[float, float]:
    """The bounds of `(lower, body, upper)` as numbers."""
    return -np.inf if lower is None else pyo.value(lower), np.inf if upper is None else pyo.value(upper)


READ = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Var, pyo.Expression, pyo.Param, pyo.Suffix)
INERT = (
    pyo.Set,
    pyo.RangeSet,
    pyo.SetOf,
    dae.ContinuousSet,
    pyo.BuildAction,
    pyo.BuildCheck,
    pyo.ExternalFunction,
    Port,
)
"""These state nothing themselves. An external function is refused where it is called."""


def unreadable(model: Any) -> Any:
    """The first active component that a `Reader` would pass over though it bears on the answer; or None."""
    return next((part for part in model.component_objects(active=True) if part.ctype not in READ + INERT), None)
