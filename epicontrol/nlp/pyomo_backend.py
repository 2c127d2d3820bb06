"""Carries a pyomo.dae model to IPOPT with no executable: its constraints and its objective are read into blocks."""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache
from itertools import chain
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo import dae
from pyomo.common.gc_manager import PauseGC
from pyomo.common.modeling import unique_component_name
from pyomo.common.numeric_types import native_types
from pyomo.core import expr as nodes
from pyomo.core.expr.base import ExpressionBase

from epicontrol.errors import InputError
from epicontrol.nlp.casadi_backend import INTEGER, added_variable, refuse_returned
from epicontrol.nlp.layout import Layout
from epicontrol.nlp.program import Block, Transcription
from epicontrol.nlp.pyomo_model import PyomoModel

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
    pattern: Pattern
    variables: list[Any]
    numbers: list[float]


def read(exprs: list[Any], replaced: Mapping[int, Any]) -> Reading:
    """`replaced` gives, by the id of a variable, the expression that stands for it."""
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
    raise InputError(
        f"The model holds {node.getname()}, which cannot be passed to IPOPT. "
        "Use smooth expressions, without Expr_if or external functions.",
        ("extend",),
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

READ = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Var, pyo.Expression, pyo.Param, pyo.Suffix, pyo.BuildAction)
SETS = (pyo.Set, pyo.RangeSet, pyo.SetOf, dae.ContinuousSet)


def transcribe(layout: Layout, extend: Callable[[Any], object] | None, with_costs: bool) -> Transcription:
    with PauseGC():  # Many small objects are made, and none is garbage.
        built = PyomoModel(layout)
        cost = built.model.objective.expr
        if extend:
            _extend(built, extend)
            cost = next(built.model.component_data_objects(pyo.Objective, active=True)).expr if with_costs else cost
        reader = _Reader(built)
        blocks = [*reader.constraints(), *reader.costs(cost, -1 if layout.description.maximize else 1)]
    variables = {var.name: added_variable(var.name, var.value, *var.bounds) for var in reader.added}
    return Transcription(blocks, variables, [reader.places[id(limit)] for limit, _ in built.limits])


class _Reader:
    """Each derivative is replaced by its discretisation, which halves the unknowns; or where it has none, by its rate.

    `added` lists the user's variables as they are met, and `places` gives each constraint's row, by its id.
    """

    def __init__(self, built: PyomoModel) -> None:
        self.built = built
        self.numbers = {id(var): number for number, var in enumerate(built.unknowns)}
        self.replaced = {id(slope): equation.expr.args[1] for slope, equation in built.derivatives}
        self.replaced |= {id(ode.expr.args[0]): ode.expr.args[1] for ode, _ in built.end_equations}
        self.settles = {id(equation): built.unknowns[number] for equation, number in built.equations}
        self.sizes = {id(limit): size for limit, size in built.limits}
        self.added: list[Any] = []
        self.places: dict[int, int] = {}

    def constraints(self) -> Iterator[Block]:
        """The equations of an interval have much in common, so they are read together."""
        built = self.built
        known = self.settles.keys() | {id(equation) for _, equation in built.derivatives}
        known |= {id(ode) for ode, _ in built.end_equations}
        dynamics = np.fromiter((equation for equation, _ in built.equations), object)
        intervals = dynamics.reshape(-1, built.layout.mesh.intervals, built.layout.mesh.stages).swapaxes(0, 1)
        others = [[row] for row in built.model.component_data_objects(pyo.Constraint, True) if id(row) not in known]
        parts = {id(row): row.to_bounded_expression() for row in chain(dynamics, *others)}
        for groups, readings in self._alike(
            [own.ravel().tolist() for own in intervals] + others, lambda row: parts[id(row)][1]
        ):
            rows = [row for group in groups for row in group]
            self.places |= {id(row): place for place, row in enumerate(rows, len(self.places))}
            lower, upper = np.transpose([_range(*parts[id(row)]) for row in rows])
            positions = {id(var): position for position, var in enumerate(readings[0].variables)}
            owned = {place: self.settles[id(row)] for place, row in enumerate(groups[0]) if id(row) in self.settles}
            owners = {place: positions[id(var)] for place, var in owned.items()}
            sizes = np.array([self.sizes.get(id(row), 0.0) for row in rows])
            yield self._block(readings, False, lower=lower, upper=upper, owners=owners, sizes=sizes)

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


def _range(lower: Any, _: Any, upper: Any) -> tuple[float, float]:
    return -np.inf if lower is None else pyo.value(lower), np.inf if upper is None else pyo.value(upper)


def _extend(built: PyomoModel, extend: Callable[[Any], object]) -> None:
    """Call the user's function, refuse what it may not do, and take over the bounds that it set."""
    model, layout = built.model, built.layout
    built.start_derivatives()
    ours = [(row, row.expr) for row in model.component_data_objects(pyo.Constraint)]
    try:
        refuse_returned(extend(model), ExpressionBase)
    except KeyError as error:
        error.add_note("A variable has values only at the times in model.t. Every policy step begins at one.")
        raise
    except AttributeError as error:
        error.add_note("extend was given a Pyomo model. Add to it as in model.mine = pyo.Constraint(...).")
        raise
    active = {id(row) for row in model.component_data_objects(pyo.Constraint, active=True)}
    edited = [row.name for row, expr in ours if id(row) not in active or row.expr is not expr]
    _constrain_derivatives(built)
    for number, var in enumerate(built.unknowns):
        lower, upper = (var.value, var.value) if var.fixed else var.bounds
        lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
        if lower < layout.lower[number] or upper > layout.upper[number]:
            edited.append(var.name)
        layout.lower[number], layout.upper[number] = lower, upper
        var.unfix()
    if edited:
        raise InputError(
            f"{edited[0]} was changed, removed or loosened. The check follows the declared problem, so extend "
            "may only add to it. Change the Model or the limits instead.",
            ("extend",),
        )
    for part in model.component_objects(active=True):
        if part.ctype not in READ + SETS:
            cure = "Add only variables, constraints and terms of the objective."
            raise InputError(f"IPOPT cannot take the {part.ctype.__name__} {part.name}. {cure}", ("extend",))
    for var in model.component_data_objects(pyo.Var):
        if not var.is_continuous() and not var.fixed:
            raise InputError(INTEGER.format(name=var.name), ("extend",))
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1 or objectives[0].is_minimizing() == layout.description.maximize:
        raise InputError("Keep the one objective and its sense. Add to it: model.objective.expr += term.", ("extend",))


def _constrain_derivatives(built: PyomoModel) -> None:
    """Restate a derivative's bounds or fixed value as a constraint, since the solver never sees that variable."""
    rows = pyo.ConstraintList()
    built.model.add_component(unique_component_name(built.model, "derivative_bounds"), rows)
    for slope in built.slopes:
        bounds = [(slope.value, slope.value)] if slope.fixed else []
        slope.unfix()
        for lower, upper in [*bounds, slope.bounds]:
            if lower is not None or upper is not None:
                rows.add((lower, slope, upper))
