"""A layout as a pyomo.dae model, in the user's names and units."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo import dae
from pyomo.core.expr import EqualityExpression, LinearExpression

from epicontrol.errors import SolveError
from epicontrol.language.expression.evaluate import Functions, evaluate, evaluate_all
from epicontrol.language.expression.tree import Expr, Name, Number, labels_in, stem, subscripted
from epicontrol.nlp.layout import Layout, Term, terms_of
from epicontrol.nlp.program import Scaling
from epicontrol.simulation.schemes import Radau

Columns = Mapping[str, np.ndarray]


def _extreme(sign: int, a: Any, b: Any) -> Any:
    """The greater of two values, or with a `sign` of -1 the lesser. A mutable parameter cannot be compared."""
    if isinstance(a, float) and isinstance(b, float):
        return sign * max(sign * a, sign * b)
    return (a + b + sign * abs(a - b)) / 2


# Corners that read an unknown have been smoothed away, so min, max and abs see numbers and parameters only.
PYOMO: Functions = {
    **{name: np.frompyfunc(getattr(pyo, name), 1, 1) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")},
    "abs": np.abs,
    "min": np.frompyfunc(partial(_extreme, -1), 2, 1),
    "max": np.frompyfunc(partial(_extreme, 1), 2, 1),
}


def _index(name: str) -> str | tuple[str, ...]:
    """A stratum's place in its vector: "65+" for gamma[65+]."""
    first, *others = labels_in(name)
    return (first, *others) if others else first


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
        self._formulas: dict[str, Any] = {}
        states = {name: self._add(name, pyo.Var(self.model.t)) for name in layout.states}
        self._add_decisions()
        self._parameters = self._add_parameters()
        derivatives = {name: self._add(f"d{name}_dt", dae.DerivativeVar(var)) for name, var in states.items()}
        self.derivative_vars = [own for derivative in derivatives.values() for own in derivative.values()]
        for name, var in states.items():
            self._enrol(layout.index[name], var.values())
        self._share_inputs()
        self._add_vectors()
        self._derive_parameters()
        system = layout.description.system
        *rates, cost = self._along(
            [*(system.rates[name] for name in derivatives), layout.running_cost], *self._rate_places
        )
        end = np.array([self._end_point])
        at_end = self._along([system.rates[name] for name in derivatives], end, layout.mesh.onward[end])
        for (name, derivative), own, (end_rate,) in zip(derivatives.items(), rates, at_end, strict=True):
            self._add_dynamics(name, derivative, own, end_rate)
        self._add_goals(cost)

    def start_derivatives(self) -> None:
        """Give each derivative its value along the guess. Only the user reads these, since a solve eliminates them."""
        for ode, _ in self.equations + self.end_equations:
            derivative, rate = ode.expr.args
            derivative.set_value(pyo.value(rate, exception=False), skip_validation=True)

    def keep_infected_positive(self) -> None:
        """Bound by 0 what our own solves hold as logarithms. Otherwise IPOPT meets a cap with negative outbreaks."""
        for number in np.flatnonzero(Scaling.of(self.layout, logarithms=True).log):
            self.unknowns[number].setlb(max(float(self.layout.lower[number]), 0.0))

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

    def _add_parameters(self) -> dict[str, Any]:
        """Add the constant parameters, and return the layout's `mutable` ones by name.

        Of those, a number is a mutable Param and a formula an Expression. The dynamics hold the others' values.
        """
        equations, mutable = self.layout.description.structure.equations, self.layout.mutable
        stems, found = defaultdict[str, list[str]](list), dict[str, Any]()
        for name in equations.model.parameters:
            stems[stem(name)].append(name)
        for whole, names in stems.items():
            values = {name: mutable.get(name) or equations.resolve(Name(name)) for name in names}
            numbers = {name: own.value for name, own in values.items() if isinstance(own, Number)}
            if names != [whole] and len(numbers) == len(names):
                cells = {_index(name): value for name, value in numbers.items()}
                vector = pyo.Param(list(cells), initialize=cells, within=pyo.Reals, mutable=names[0] in mutable)
                self._add(whole, vector)
                found |= {name: vector[_index(name)] for name in names}
                continue
            for name in names:
                if name in numbers:
                    own = pyo.Param(initialize=numbers[name], within=pyo.Reals, mutable=name in mutable)
                    found[name] = self._add(name, own)
                elif name in mutable:
                    found[name] = self._formulas[name] = self._add(name, pyo.Expression(expr=0))
        return {name: found[name] for name in mutable}

    def _derive_parameters(self) -> None:
        """Give each derived parameter its formula."""
        for name, derived in self._formulas.items():
            formula = self.layout.mutable[name]
            derived.expr = evaluate(formula, self._columns(formula.names, 1), PYOMO)[0]

    def _columns(self, names: Iterable[str], count: int) -> dict[str, np.ndarray]:
        """Each of these names that is a mutable parameter, `count` times."""
        return {n: np.fromiter(repeat(self._parameters[n], count), object) for n in names if n in self._parameters}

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
                vector = self._add(name, pyo.Expression(pyo.Set(initialize=list(cells), dimen=None), initialize=cells))
                for own in (subscripted(name, *labels) for labels in parts):
                    if own in self._parameters:  # The equations read the cell, so that a value given to it counts.
                        self._parameters[own] = vector[_index(own)]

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
        columns |= {name: values.astype(object) for name, values in data.items()} | self._columns(data, count)
        return [np.broadcast_to(own, count).tolist() for own in evaluate_all(exprs, columns, PYOMO)]
