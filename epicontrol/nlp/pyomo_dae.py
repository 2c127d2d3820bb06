"""The Pyomo back end: a layout as a pyomo.dae model, in the user's names and units.

The model reaches IPOPT with no executable: its constraints and its objective are read back into CasADi blocks.
"""

import operator
import re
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
from pyomo.core.expr import EqualityExpression, LinearExpression
from pyomo.core.expr.base import ExpressionBase

from epicontrol.errors import InputError, SolveError
from epicontrol.language.expression.evaluate import Functions, evaluate_all
from epicontrol.language.expression.tree import Expr, Name, Number, labels_in, stem
from epicontrol.nlp.casadi_backend import INTEGER, added_variable, refuse_returned
from epicontrol.nlp.layout import Layout, Term, terms_of
from epicontrol.nlp.program import Block, Scaling, Transcription
from epicontrol.simulation.schemes import Radau

Columns = Mapping[str, np.ndarray]

# Corners that read an unknown have been smoothed away, so min, max and abs see plain numbers only.
PYOMO: Functions = {
    **{name: np.frompyfunc(getattr(pyo, name), 1, 1) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")},
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
}


class PyomoModel:
    """`model` is the ConcreteModel. `unknowns` are its variables in the layout's order; `derivative_vars`, the rest.

    `equations` pairs each equation of the dynamics with the number of the unknown that it settles,
    `derivatives` each derivative with the equation that discretises it, and `limits` each limit with its size.
    The scheme reads no rate at one end of the mesh: the start for Radau's, the end for Euler's. `end_equations`
    pairs the equation of each derivative there with the number of its state's unknown.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.model = pyo.ConcreteModel("epicontrol")
        self.model.t = dae.ContinuousSet(initialize=layout.mesh.nodes.tolist())
        self._discretise()
        self.model.objective = pyo.Objective(expr=0)
        self.unknowns: list[Any] = [None] * layout.size
        self.equations: list[tuple[Any, int]] = []
        self.derivatives: list[tuple[Any, Any]] = []
        self.end_equations: list[tuple[Any, int]] = []
        self.limits: list[tuple[Any, float]] = []
        self._by_label: dict[str, dict[tuple[str, ...], Any]] = {}
        states = {name: self._add(name, pyo.Var(self.model.t)) for name in layout.states}
        self._add_decisions()
        self._add_parameters()
        derivatives = {name: self._add(f"d{name}_dt", dae.DerivativeVar(var)) for name, var in states.items()}
        self.derivative_vars = [own for derivative in derivatives.values() for own in derivative.values()]
        for name, var in states.items():
            self._enrol(layout.index[name], var.values())
        self._share_inputs()
        system = layout.description.system
        *rates, cost = self._along(
            [*(system.rates[name] for name in derivatives), layout.running_cost], *self._rate_places
        )
        end = np.array([self._end_point])
        at_end = self._along([system.rates[name] for name in derivatives], end, layout.mesh.onward[end])
        for (name, derivative), own, (end_rate,) in zip(derivatives.items(), rates, at_end, strict=True):
            self._add_dynamics(name, derivative, own, end_rate)
        self._add_goals(cost)
        self._add_vectors()

    def start_derivatives(self) -> None:
        """Give each derivative its value along the guess. Only the user reads these, since a solve eliminates them."""
        for ode, _ in self.equations + self.end_equations:
            derivative, rate = ode.expr.args
            derivative.set_value(pyo.value(rate, exception=False), skip_validation=True)

    def with_scaling(self, size: float) -> Any:
        """The model, with the `scaling_factor` suffix that Pyomo's scaling tools and IPOPT read."""
        self.start_derivatives()
        factors = self.model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        scale = Scaling.of(self.layout, logarithms=False).scale
        for unknown, own in zip(self.unknowns, scale, strict=True):
            factors[unknown] = 1 / own
        for (ode, number), (derivative, discretised) in zip(self.equations, self.derivatives, strict=True):
            factors[ode] = factors[derivative] = factors[discretised] = 1 / scale[number]
        for ode, number in self.end_equations:
            factors[ode] = factors[ode.expr.args[0]] = 1 / scale[number]
        for limit, bound in self.limits:
            factors[limit] = 1 / bound
        factors[self.model.objective] = self.layout.mesh.intervals / size
        return self.model

    def _add(self, name: str, component: Any) -> Any:
        """Add a component under the user's name, or with '_' after it where Pyomo has a use for that name."""
        if stem(name).isidentifier() and (labels := labels_in(name)):
            self._by_label.setdefault(stem(name), {})[tuple(labels)] = component
        name = re.sub(r"\W+", "_", name).rstrip("_") if not name.isidentifier() else name
        while hasattr(self.model, name):
            name += "_"
        self.model.add_component(name, component)
        return component

    def _enrol(self, numbers: np.ndarray, variables: Any) -> None:
        """Make these Pyomo variables the layout's unknowns with these numbers, with their starts and bounds."""
        values = np.transpose([own[numbers] for own in (self.layout.start, self.layout.lower, self.layout.upper)])
        for number, var, (start, *bounds) in zip(numbers.tolist(), variables, values.tolist(), strict=True):
            self.unknowns[number] = var
            var.set_value(start, skip_validation=True)
            var.bounds = bounds

    def _add_decisions(self) -> None:
        layout = self.layout
        for name in [*layout.description.constants, *layout.description.peaks]:
            self._enrol(layout.index[name], [self._add(name, pyo.Var())])
        for name in layout.description.controls:
            steps = self._add(f"{name}_steps", pyo.Var(layout.mesh.steps[:-1].tolist()))
            self._enrol(np.unique(layout.index[name]), steps.values())
        for name, rate in layout.description.rates.items():
            self._enrol(layout.index[name], self._add(f"{name}_knots", pyo.Var(rate.knots.tolist())).values())
            if rate.basis:
                parts = self._add(f"{name}_terms", pyo.Var(range(len(rate.basis.names))))
                self._enrol(layout.index[terms_of(name)], parts.values())

    def _add_parameters(self) -> None:
        """Fixed parameters, for the user's own constraints to read. The dynamics hold their values."""
        equations = self.layout.description.structure.equations
        for name in equations.model.parameters:
            if isinstance(value := equations.resolve(Name(name)), Number):
                self._add(name, pyo.Param(initialize=value.value, within=pyo.Reals))

    def _add_vectors(self) -> None:
        """`model.I["65+", t]` is one stratum's compartment, and `model.gamma["65+"]` its parameter."""
        for name, parts in self._by_label.items():
            cells = {
                labels if time is None else (*labels, time): cell
                for labels, part in parts.items()
                for time, cell in part.items()
            }
            if all(part.ctype is pyo.Var for part in parts.values()):
                self._add(name, pyo.Reference({key if key[1:] else key[0]: cell for key, cell in cells.items()}))
            else:
                self._add(name, pyo.Expression(pyo.Set(initialize=list(cells), dimen=None), initialize=cells))

    def _discretise(self) -> None:
        """Discretise time before any derivative is declared, or Pyomo would search the mesh for each equation."""
        mesh = self.layout.mesh
        if isinstance(mesh.scheme, Radau):
            options = {"ncp": mesh.scheme.degree, "scheme": "LAGRANGE-RADAU"}
            pyo.TransformationFactory("dae.collocation").apply_to(self.model, nfe=mesh.intervals, **options)
        else:
            pyo.TransformationFactory("dae.finite_difference").apply_to(
                self.model, nfe=mesh.intervals, scheme="FORWARD"
            )
        if len(self.model.t) != len(mesh.points):
            raise SolveError(
                "pyomo.dae rounds times to six decimals, which is too coarse for this mesh. "
                'Use a smaller unit of time, or backend = "casadi".'
            )

    def _share_inputs(self) -> None:
        """`model.u[t]` is the step that holds from t onwards, as in the table of the policy; a rate's is its value."""
        layout = self.layout
        for name in layout.description.rates:
            values = self._each(layout.term(Name(name), np.arange(len(layout.mesh.points)), layout.mesh.onward))
            self._add(name, pyo.Expression(self.model.t, initialize=dict(zip(self.model.t, values, strict=True))))
        for name in layout.description.controls:
            steps = [self.unknowns[number] for number in layout.index[name][layout.mesh.onward]]
            self._add(name, pyo.Reference(dict(zip(self.model.t, steps, strict=True))))

    @property
    def _rate_places(self) -> tuple[np.ndarray, np.ndarray]:
        """The points at which the scheme reads rates, and their intervals. Each settles one later point."""
        mesh = self.layout.mesh
        before = np.arange(len(mesh.points) - 1)
        return before + isinstance(mesh.scheme, Radau), before // mesh.stages

    @property
    def _end_point(self) -> int:
        """The one point that is not among `_rate_places`."""
        mesh = self.layout.mesh
        return 0 if isinstance(mesh.scheme, Radau) else len(mesh.points) - 1

    def _integral(self, rates: list[Any]) -> Any:
        """Integrate by the scheme's own quadrature. Pyomo's Integral would use the less exact trapezoid rule."""
        mesh = self.layout.mesh
        weights = np.outer(np.diff(mesh.nodes), mesh.scheme.weights if isinstance(mesh.scheme, Radau) else 1)
        return pyo.quicksum(weight * rate for weight, rate in zip(weights.ravel().tolist(), rates, strict=True))

    def _differences(self, name: str) -> list[Any]:
        """A state's derivative wherever the scheme reads rates, by pyomo.dae's weights on its interval's points."""
        mesh, (_, intervals) = self.layout.mesh, self._rate_places
        radau = isinstance(mesh.scheme, Radau)
        weights = np.array(self.model.t.get_discretization_info()["adot"])[:, 1:].T if radau else [[-1, 1]]
        weights = np.tile(weights, (mesh.intervals, 1)) / np.diff(mesh.nodes)[intervals, None]
        points = mesh.stages * intervals[:, None] + np.arange(mesh.stages + 1)
        terms = weights.astype(object) * self._variables(self.layout.index[name])[points]
        return [LinearExpression(own) for own in terms.tolist()]

    def _add_dynamics(self, name: str, derivative: Any, rates: list[Any], end_rate: Any) -> None:
        self.model.reclassify_component_type(derivative, pyo.Var)  # As pyomo.dae marks one that is discretised.
        points, numbers = np.fromiter(self.model.t, object), self.layout.index[name].tolist()
        times, end = points[self._rate_places[0]].tolist(), points[self._end_point]

        def equal(title: str, times: list[float], values: list[Any]) -> Any:
            rows = {
                time: EqualityExpression((derivative[time], value)) for time, value in zip(times, values, strict=True)
            }
            return self._add(title, pyo.Constraint(self.model.t, rule=rows))

        ode = equal(f"{name}_ode", [*times, end], [*rates, end_rate])
        discretised = equal(f"{derivative.local_name}_disc_eq", times, self._differences(name))
        self.equations += zip((ode[time] for time in times), numbers[1:], strict=True)
        self.end_equations.append((ode[end], numbers[self._end_point]))
        self.derivatives += [(derivative[time], discretised[time]) for time in times]

    def _add_goals(self, running_cost: list[Any]) -> None:
        layout = self.layout
        initial = self._add("initial_values", pyo.ConstraintList())
        for _, term in layout.initial_conditions():
            initial.add(self._each(term)[0] == 0)
        for number, condition in enumerate(layout.conditions, 1):
            rows = self._add(f"limit_{number}", pyo.ConstraintList(doc=condition.text))
            lower, upper = (None if condition.relation == side else 0 for side in ("<=", ">="))
            for expr, size in zip(self._each(condition.term), condition.sizes, strict=True):
                self.limits.append((rows.add((lower, expr, upper)), float(size)))
        cost = self._integral(running_cost) + pyo.quicksum(expr for term in layout.costs() for expr in self._each(term))
        objective, maximize = self.model.objective, layout.description.maximize
        objective.expr, objective.sense = (-cost, pyo.maximize) if maximize else (cost, pyo.minimize)

    def _along(self, exprs: list[Expr], points: np.ndarray, intervals: np.ndarray) -> list[list[Any]]:
        """Each expression in Pyomo at each of `points`, with the inputs that hold in `intervals`."""
        exprs = [self.layout.lowered(expr) for expr in exprs]
        names = frozenset[str]().union(*(expr.names for expr in exprs))
        return self._evaluate(exprs, len(points), *self.layout.sources(names, points, intervals))

    def _variables(self, numbers: np.ndarray) -> np.ndarray:
        return np.fromiter(map(self.unknowns.__getitem__, numbers.tolist()), object)

    def _each(self, term: Term) -> list[Any]:
        return self._evaluate([term.expr], term.count, term.variables, term.data)[0]

    def _evaluate(self, exprs: list[Expr], count: int, variables: Columns, data: Columns) -> list[list[Any]]:
        """NumPy applies Pyomo's arithmetic to all the places at once."""
        columns = {name: self._variables(index) for name, index in variables.items()}
        columns |= {name: values.astype(object) for name, values in data.items()}
        return [np.broadcast_to(own, count).tolist() for own in evaluate_all(exprs, columns, PYOMO)]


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
    """Build the model, let `extend` add to it, and read it into blocks."""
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
    """Reads a `PyomoModel` into blocks. Expressions of one pattern share a block, and so one small function.

    Each derivative is replaced by its discretisation, which halves the unknowns; or where it has none, by its rate.

    `added` lists the user's variables as they are met, and `places` gives each constraint's row, by its id.
    """

    def __init__(self, built: PyomoModel) -> None:
        self.built = built
        self.numbers = {id(var): number for number, var in enumerate(built.unknowns)}
        self.replaced = {id(derivative): equation.expr.args[1] for derivative, equation in built.derivatives}
        self.replaced |= {id(ode.expr.args[0]): ode.expr.args[1] for ode, _ in built.end_equations}
        self.settles = {id(equation): built.unknowns[number] for equation, number in built.equations}
        self.sizes = {id(limit): size for limit, size in built.limits}
        self.added: list[Any] = []
        self.places: dict[int, int] = {}

    def constraints(self) -> Iterator[Block]:
        """A block for each pattern. The equations of an interval have much in common, so they are read together."""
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
    for derivative in built.derivative_vars:
        bounds = [(derivative.value, derivative.value)] if derivative.fixed else []
        derivative.unfix()
        for lower, upper in [*bounds, derivative.bounds]:
            if lower is not None or upper is not None:
                rows.add((lower, derivative, upper))
