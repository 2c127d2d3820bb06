"""The unknowns of a description on a mesh, and every term but the dynamics. Both back ends build from this."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from epicontrol.language.clock import locate
from epicontrol.language.expression.evaluate import numeric, rewrite, substitute, symbolic, symbols
from epicontrol.language.expression.tree import TIME, ZERO, Call, Expr, Name, call, calls_in
from epicontrol.language.steps import Steps
from epicontrol.problems.description import Decisions, Description, Limit, Series, bounds_of
from epicontrol.problems.policy import conformed
from epicontrol.problems.shape import Form
from epicontrol.simulation.run import Run
from epicontrol.simulation.schemes import Euler, Mesh


class Ramps:
    """Each linear or delayed input, written in `lines` by t and names that are constant in an interval.

    Those names have, for each interval, an unknown's number in `variables` or a value in `data`.
    """

    def __init__(self, description: Description, mesh: Mesh, index: Mapping[str, np.ndarray]) -> None:
        self.lines: dict[str, Expr] = {}
        self.variables: dict[str, np.ndarray] = {}
        self.data: dict[str, np.ndarray] = {}
        for name, (control, lag) in description.delayed.items():
            step, begun, before = (f"{part}({name})" for part in ("step", "begun", "before"))
            intervals = np.searchsorted(mesh.nodes, mesh.middles - lag) - 1
            self.variables[step], self.data[begun] = index[control][intervals.clip(0)], 1.0 * (intervals >= 0)
            self.data[before] = description.system.inputs[name].at(mesh.middles) * (intervals < 0)
            self.lines[name] = Name(begun) * Name(step) + Name(before)
        for name, steps in description.system.inputs.items():
            if not steps.linear:
                continue
            first, last, since, length = (f"{part}({name})" for part in ("first", "last", "since", "length"))
            if rate := description.rates.get(name):
                knots, piece = rate.knots, np.searchsorted(rate.knots, mesh.middles) - 1
                self.variables |= {first: index[name][piece], last: index[name][piece + 1]}
            else:
                knots, piece = mesh.nodes, np.arange(mesh.intervals)
                self.data |= {first: steps.at(knots[:-1]), last: steps.at(knots[1:])}
            self.data |= {since: knots[piece], length: np.diff(knots)[piece]}
            self.lines[name] = Name(first) + (Name(last) - Name(first)) * ((Name(TIME) - Name(since)) / Name(length))


def split_running_cost(description: Description) -> tuple[Description, dict[str, float]]:
    """The description with less in its objective, and the weight of each state whose rate makes up the difference.

    This applies to each state that feeds no rate and enters the objective linearly. The value is the same, but
    IPOPT's line search then sees the true cost of a step, not a state that has yet to catch up with it.
    """
    system, objective = description.system, description.objective
    feeding = {name for rate in system.rates.values() for name in rate.names}
    named = symbols(sorted(objective.names))[1]
    value, weights = symbolic([objective], named), {}
    for name in sorted(objective.names & set(system.states) - feeding):
        if (weight := ca.densify(ca.jacobian(value, named[name]))).is_constant():
            weights[name] = float(weight)
    return replace(description, objective=substitute(objective, {n: system.initial[n] for n in weights})), weights


SNAP = 1e-6
"""A decision this close to a bound, relative to its size, is on it: an interior-point method never gets there."""


def terms_of(rate: str) -> str:
    """The unknowns of a rate's basis. Each is a coefficient times its term's largest value, so has the rate's units."""
    return f"terms({rate})"


@dataclass(frozen=True)
class Term:
    """`expr` at `count` places. At each, a name is the unknown numbered in `variables`, or a number in `data`."""

    expr: Expr
    count: int
    variables: Mapping[str, np.ndarray]
    data: Mapping[str, np.ndarray]

    def at(self, values: np.ndarray) -> np.ndarray:
        """Its value in each place, given those of all the unknowns."""
        known = {**{name: values[index] for name, index in self.variables.items()}, **self.data}
        return np.broadcast_to(numeric(self.expr, known), self.count)


@dataclass(frozen=True)
class Condition:
    """`term relation 0`, with `sizes` to measure it against.

    `give` is how far the term falls for each unit that its limit's bound rises, where that is not 1.
    """

    text: str
    term: Term
    relation: str
    sizes: np.ndarray
    give: Term | None = None


class Layout:
    """Numbers the unknowns, and gives each its bounds and its value along the run `guess`, in the user's units.

    `index[name]` holds a state's unknown at each point, a control's in each interval, a rate's at each knot, or a
    constant's one. Unless `complete`, states that nothing reads are left out, and `passive` ones, which feed no rate
    and no limit over time, are unknowns at the nodes alone. `mutable` has the inputs that are parameters which may
    change later, each with its number or formula. No bound depends on one.
    """

    def __init__(
        self, description: Description, mesh: Mesh, guess: Run, complete: bool, mutable: Mapping[str, Expr] = {}
    ) -> None:
        description, self.weights = split_running_cost(description.with_constants())
        self.running_cost = call("+", *(own * description.system.rates[name] for name, own in self.weights.items()))
        self.description, self.mesh, self.guess, self.mutable = description, mesh, guess, mutable
        system = description.system
        # A compartment whose initial value is being chosen stays, since that value must not be negative.
        kept = {name for name in description.structure.compartments if complete or system.initial[name].names}
        needed = system.feeding(description.read_names() | self.running_cost.names | kept)
        self.states = [name for name in system.states if name in needed]
        active = {name for state in self.states for name in system.rates[state].names} | self.running_cost.names
        active |= {name for limit in description.all_limits if limit.during for name in limit.names}
        self.passive = [] if complete else [name for name in self.states if name not in active]
        self.index: dict[str, np.ndarray] = {}
        self.start, self.lower, self.upper = self._room = np.empty((3, 0))
        self._add_unknowns()
        self._ramps, self._lowered = Ramps(description, mesh, self.index), dict[Expr, Expr]()
        self.own_lower, self.own_upper = self.lower.copy(), self.upper.copy()
        self.bounding: list[tuple[Limit, np.ndarray, np.ndarray]] = []
        """The limits that became bounds, each with its unknowns and its bound for each."""
        limits = [limit for limit in description.all_limits if not description.is_given(limit)]
        self.conditions = [condition for limit in limits for condition in self._impose(limit)]
        self.conditions += [c for name, form in description.forms.items() for c in self._changes(name, form)]
        self.conditions += [c for name, rate in description.rates.items() if rate.basis for c in self._basis(name)]

    @property
    def size(self) -> int:
        return len(self.start)

    def sources(
        self, names: frozenset[str], points: np.ndarray, intervals: np.ndarray
    ) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """Each name at some `points`, with the inputs that hold in `intervals`.

        The first table has the numbers of those that are unknowns, and the second the values of the rest.
        """
        description, variables, data = self.description, {}, {}
        for name in sorted(names):
            if name in description.system.rates and name in self.index:
                variables[name] = self.index[name][points]
            elif name in description.controls:
                variables[name] = self.index[name][intervals]
            elif name in self._ramps.variables:
                variables[name] = self._ramps.variables[name][intervals]
            elif name in self._ramps.data:
                data[name] = self._ramps.data[name][intervals]
            elif name in self.index:
                variables[name] = np.repeat(self.index[name], len(points))
            elif name == TIME:
                data[name] = self.mesh.points[points]
            else:
                data[name] = description.system.inputs[name].at(self.mesh.input_times[intervals])
        return variables, data

    def takes_bounds(self, name: str) -> bool:
        """Whether a limit on this unknown alone may become its bounds."""
        return True

    def lowered(self, expr: Expr) -> Expr:
        """`expr` with each linear or delayed input written out, in names that `sources` knows."""
        return expr if expr.names.isdisjoint(self._ramps.lines) else substitute(expr, self._ramps.lines, self._lowered)

    def term(self, expr: Expr, points: np.ndarray, intervals: np.ndarray) -> Term:
        expr = self.lowered(expr)
        return Term(expr, len(points), *self.sources(expr.names, points, intervals))

    def costs(self) -> Iterator[Term]:
        """The terms whose sum, with the integral of `running_cost`, is the objective."""
        yield self.term(self.description.objective, *self._end)
        yield from map(self.rows, self.description.series)
        for name, rate in self.description.rates.items():
            ends = {"before": self.index[name][:-1], "after": self.index[name][1:]}
            roughness = (Name("after") - Name("before")) ** 2 / Name("length")
            yield Term(rate.smoothness / 2 * roughness, len(rate.knots) - 1, ends, {"length": np.diff(rate.knots)})

    def rows(self, series: Series) -> Term:
        """A series' loss, with a place for each of its rows."""
        mesh, expr = self.mesh, self.lowered(series.loss)
        now, reads = locate(mesh.nodes, series.times) * mesh.stages, series.reads(self.states).items()
        lagged = {key: self.index[n][locate(mesh.nodes, at) * mesh.stages] for key, (n, at) in reads if key != n}
        variables, data = self.sources(expr.names - {*lagged, *series.data}, now, mesh.onward[now])
        data |= {name: values for name, values in series.data.items() if name in expr.names}
        return Term(expr, len(now), variables | lagged, data)

    def initial_conditions(self) -> Iterator[tuple[str, Term]]:
        """For each state whose initial value is being chosen, the term that must be zero."""
        for name in self.states:
            if (value := self.description.system.initial[name]).names:
                yield name, self.term(Name(name) - value, np.array([0]), np.array([0]))

    def decisions(self, values: np.ndarray, scale: np.ndarray) -> Decisions:
        """The decisions among the unknowns' `values`, snapped to any bound that is near beside their `scale`."""
        near = SNAP * np.minimum(scale, self.upper - self.lower)
        values = np.where(values <= self.lower + near, self.lower, values)
        values = np.where(values >= self.upper - near, self.upper, values)
        description = self.description
        edges, steps = self.mesh.steps, self.mesh.steps[:-1]
        for name, form in description.forms.items():
            own = np.unique(self.index[name])
            values[own] = conformed(form, edges, values[own], self.lower[own], self.upper[own])
        policy = {name: Steps.of(steps, values[np.unique(self.index[name])]) for name in description.controls}
        policy |= {name: rate.through(values[self.index[name]]) for name, rate in description.rates.items()}
        constants = {name: float(values[self.index[name][0]]) for name in description.constants}
        policy |= {name: Steps.constant(constants.pop(name)) for name in description.held if name in constants}
        sums = {name: rate for name, rate in description.rates.items() if rate.basis}
        coefficients = {n: values[self.index[terms_of(n)]] / rate.term_sizes for n, rate in sums.items()}
        return Decisions(constants, policy, coefficients)

    def run(self, values: np.ndarray) -> Run:
        """The unknowns as a run, sampled at the nodes."""
        mesh, nodes = self.mesh, np.arange(self.mesh.intervals + 1)
        parts, places = set(map(terms_of, self.description.rates)), nodes * mesh.stages
        names = [name for name in [*self.index, *self.description.system.inputs, TIME] if name not in parts]
        found = {name: self.term(Name(name), places, mesh.onward[places]).at(values) for name in names}
        return Run(mesh.nodes, np.zeros(len(nodes)), found, self.states)

    @property
    def _end(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array([len(self.mesh.points) - 1]), np.array([self.mesh.intervals - 1])

    def _add(self, start: np.ndarray, lower: float = -np.inf, upper: float = np.inf) -> np.ndarray:
        """Add unknowns that start at these values, and give their numbers."""
        first, end = self.size, self.size + len(start)
        if end > self._room.shape[1]:
            self._room = np.pad(self._room, ((0, 0), (0, end)))
        self.start, self.lower, self.upper = self._room[:, :end]
        self.start[first:], self.lower[first:], self.upper[first:] = start, lower, upper
        return np.arange(first, end)

    def _add_unknowns(self) -> None:
        description, mesh, guess = self.description, self.mesh, self.guess
        nodes = calls_in(description.system.rates.values())
        divisors = {name for node in nodes if node.op == "/" for name in node.args[1].names}
        samples, passive = guess.index(mesh.points), set(self.passive)
        for name in self.states:
            values = guess[name][samples]
            if name in passive:
                self.index[name] = np.repeat(self._add(values[:: mesh.stages]), mesh.stages)[: len(values)]
            else:
                self.index[name] = self._add(values)
            first = self.index[name][0]
            if not description.system.initial[name].names:
                self.lower[first] = self.upper[first] = self.start[first]
            elif name in description.structure.compartments and description.system.initial[name].names - {
                *self.mutable
            }:
                # A long step in an initial value could otherwise carry the run across a pole, such as S + I = 0.
                self.lower[self.index[name] if name in divisors and name not in self.passive else first] = 0
        step_of_interval = np.searchsorted(self.mesh.steps, mesh.middles) - 1
        for name, bounds in bounds_of(description.controls).items():
            values = guess[name][guess.index((self.mesh.steps[1:] + self.mesh.steps[:-1]) / 2)]
            self.index[name] = self._add(values, *self._lasting(name, bounds))[step_of_interval]
            if (form := description.forms.get(name)) and (most := form.max_change):
                first = self.index[name][0]
                self.lower[first], self.upper[first] = np.clip([form.before - most, form.before + most], *bounds)
        for name, rate in description.rates.items():
            self.index[name] = self._add(guess[name][guess.index(rate.knots)], *rate.bounds)
            if rate.basis:
                parts = rate.coefficients(self.start[self.index[name]]) * rate.term_sizes
                self.index[terms_of(name)] = self._add(parts, -np.inf if rate.basis.signed else 0)
        for name, constant in description.constants.items():
            self.index[name] = self._add(guess[name][:1], *constant.bounds)
        for name in description.peaks:
            self.index[name] = self._add(guess[name][:1], -np.inf, np.inf)

    def _lasting(self, control: str, bounds: tuple[float, float]) -> list[float]:
        """A control's `bounds`, but for any that a mutable parameter sets. One of the limits enforces that."""
        stated = self.description.structure.equations.bounds.get(control, (ZERO, ZERO))
        sides = zip(bounds, stated, (-np.inf, np.inf), strict=True)
        return [bound if expr.names.isdisjoint(self.mutable) else none for bound, expr, none in sides]

    def _basis(self, name: str) -> Iterator[Condition]:
        """The conditions that a rate equals its sum of terms at each knot, and any limits on its coefficients."""
        rate, parts, text = self.description.rates[name], self.index[terms_of(name)], f"the basis of {name}"
        assert rate.basis

        def summed(weights: np.ndarray) -> Term:
            variables = {f"part {j}": np.repeat(part, len(weights)) for j, part in enumerate(parts)}
            shapes = {f"shape {j}": shape for j, shape in enumerate((weights / rate.term_sizes).T)}
            total = call("+", *(Name(part) * Name(shape) for part, shape in zip(variables, shapes, strict=True)))
            return Term(total, len(weights), variables, shapes)

        own = summed(rate.terms)
        own = replace(own, expr=Name("knot") - own.expr, variables={"knot": self.index[name], **own.variables})
        yield Condition(text, own, "==", np.full(own.count, rate.size or 1.0))
        if rate.basis.limits:
            weights, room = map(np.array, zip(*rate.basis.limits, strict=True))
            own = summed(weights)
            own = replace(own, expr=own.expr - Name("room"), data={**own.data, "room": room})
            yield Condition(f"the limits on {text}", own, "<=", np.zeros(own.count))

    def _changes(self, name: str, form: Form) -> Iterator[Condition]:
        """The conditions on a control's change from one step to the next: none if it is held, or `max_change`."""
        steps, change = np.unique(self.index[name]), Name("after") - Name("before")
        steps = steps[form.acts(self.mesh.steps)] if form.held else steps
        rows, size = [(change, "==")] if form.held else [], np.ptp(form.bounds) or 1.0
        if most := form.max_change:
            rows = [(change - most, "<="), (change + most, ">=")]
        ends = np.array([steps[:-1], steps[1:]])
        ends = ends[:, (self.lower[ends] < self.upper[ends]).any(axis=0)]
        for expr, relation in rows if ends.size else ():
            term = Term(expr, ends.shape[1], {"before": ends[0], "after": ends[1]}, {})
            yield Condition(f"the shape of {name}", term, relation, np.full(term.count, size))

    def _impose(self, limit: Limit) -> Iterator[Condition]:
        """A limit on one unknown tightens its bounds. Any other becomes a condition."""
        points, intervals = self._places(limit)
        term = self.term(limit.value - limit.bound, points, intervals)
        if not term.count:
            return
        own = term.variables.get(limit.value.name) if isinstance(limit.value, Name) else None
        fixed = not limit.bound.names & {*self.description.unknowns, *self.mutable}
        if own is not None and fixed and self.takes_bounds(*limit.value.names):
            at = self.term(limit.bound, points, intervals).at(self.start)
            self.bounding.append((limit, own, at))
            if limit.relation != ">=":
                np.minimum.at(self.upper, own, at)
            if limit.relation != "<=":
                np.maximum.at(self.lower, own, at)
            return
        # A limit on controls alone would repeat at each point of a step, which makes the program degenerate.
        distinct = np.unique([*term.variables.values(), *term.data.values()], axis=1, return_index=True)[1]
        points, intervals = points[np.sort(distinct)], intervals[np.sort(distinct)]
        sizes = limit.sizes(self.guess)[self.guess.index(self.mesh.points[points])]
        yield Condition(limit.text, self.term(term.expr, points, intervals), limit.relation, sizes)

    def _places(self, limit: Limit) -> tuple[np.ndarray, np.ndarray]:
        """The points at which a limit is imposed, each with the interval whose inputs it sees."""
        if limit.during is None:
            return self._end
        mesh, description = self.mesh, self.description
        first, last = locate(mesh.nodes, limit.during)
        intervals, offsets = np.divmod(np.arange((last - first) * (mesh.stages + 1)), mesh.stages + 1)
        intervals += first
        points = intervals * mesh.stages + offsets
        keep = np.ones(len(points), dtype=bool)
        if isinstance(mesh.scheme, Euler):  # A step's inputs meet only the states at its start.
            keep = offsets == 0
            keep[-1] = not limit.names & {*description.controls, *description.fixed}
        if description.settled_at_start(limit):
            keep &= points > 0
        return points[keep], intervals[keep]


def has_corners(description: Description) -> bool:
    """Whether a rate or a goal has a `min`, `max` or `abs` of something unknown."""
    known, exprs = _known(description), [*description.system.rates.values(), *description.goals()]
    return any(_is_corner(node, known) for node in calls_in(exprs))


def smoothed(description: Description, run: Run, width: float) -> Description:
    """The description with each `min`, `max` and `abs` smoothed by a square root, for Newton's method.

    The radius is `width` times the size of the arguments along `run`, so units do not matter.
    """
    known = _known(description)
    initial = calls_in(description.system.initial.values())
    if not has_corners(description) and not any(_is_corner(node, known) for node in initial):
        return description
    samples = [run.values, *(series.values(run) for series in description.series)]

    def size(expr: Expr) -> float:
        values = next(values for values in samples if expr.names <= values.keys())
        return float(np.nan_to_num(np.abs(numeric(expr, values)), posinf=0).max())

    def rule(node: Expr) -> Expr | None:
        if not isinstance(node, Call) or not _is_corner(node, known):
            return None
        radius = width * min((size(arg) for arg in node.args if size(arg)), default=1e-6)
        a, *b = (rewrite(arg, rule) for arg in node.args)
        if not b:
            return call("sqrt", a**2 + radius**2)
        distance = call("sqrt", (a - b[0]) ** 2 + radius**2)
        return (a + b[0] + (distance if node.op == "max" else -distance)) / 2

    return description.map(
        lambda expr: rewrite(expr, rule) if any(_is_corner(node, known) for node in calls_in([expr])) else expr
    )


def _known(description: Description) -> set[str]:
    return set(description.system.given) - description.unknowns


def _is_corner(node: Call, known: set[str]) -> bool:
    """A corner in time alone is a plain number at each point, and needs no rounding."""
    return node.op in ("min", "max", "abs") and not node.names <= known
