"""The one form to which Fit and Control both lower. Each back end transcribes this, and the check reads it."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Any, Literal, Self

import numpy as np
from scipy.optimize import nnls

from epicontrol.language.clock import Clock, every, merge
from epicontrol.language.distribution import Distribution
from epicontrol.language.expression.evaluate import numeric
from epicontrol.language.expression.tree import Expr, Name, call
from epicontrol.language.steps import Steps
from epicontrol.model.structure import Structure
from epicontrol.model.system import System
from epicontrol.problems.shape import Form, Rule
from epicontrol.problems.varying import Basis
from epicontrol.simulation.run import Run

TOLERANCE = 1e-3
"""How far a limit may be broken, as a share of its bound."""

SECOND = " #"
"""Results are keyed by a limit's text, so a second limit with the same text gets this and its number."""

Span = tuple[float, float]


@dataclass(frozen=True)
class Limit:
    """`value relation bound` throughout `during`; or, where that is None, once at the end.

    A limit that is not `stated` is one of ours, such as the floor under a compartment.
    """

    text: str
    value: Expr
    relation: str
    bound: Expr
    during: Span | None
    stated: bool = True
    tolerance: float = TOLERANCE
    subject: str = ""
    """`value` in the user's words."""
    when: str = ""
    """Its span in words, after a space, where the user narrowed it."""
    item: int = -1
    """Its place in `subject_to`. A limit on each stratum is one Limit for each."""

    @property
    def label(self) -> str:
        return self.text.partition(SECOND)[0] + self.when

    @property
    def names(self) -> frozenset[str]:
        return self.value.names | self.bound.names

    def excesses(self, size: float) -> list[Expr]:
        """What must not be positive, as shares of `size`."""
        over = (self.value - self.bound) / size
        return {"<=": [over], ">=": [-over]}.get(self.relation, [over, -over])

    def sizes(self, run: Run) -> np.ndarray:
        """What a violation is measured against, along `run`: the bound, or where that is 0, the value."""
        bound = np.abs(run.of(self.bound))
        if any(name in run.states for name in self.bound.names):  # Such a bound may dwindle to nothing.
            bound = np.maximum(bound, 0.01 * bound.max())
        return np.where(bound > 0, bound, np.abs(run.of(self.value)).max() or 1.0)


@dataclass(frozen=True)
class SoftLimit:
    """A `limit` that may be broken. Its `excess` is read at the end, and the objective holds `penalty` times that."""

    limit: Limit
    excess: Expr
    penalty: float


@dataclass(frozen=True)
class Peak:
    """The highest of `values` throughout `during`; or, where that is None, at the end. It may read earlier peaks."""

    values: tuple[Expr, ...]
    during: Span | None

    @property
    def value(self) -> Expr:
        return reduce(partial(call, "max"), self.values)


@dataclass(frozen=True)
class Series:
    """A term of the objective: `loss` summed over rows of data.

    `loss` reads the states at `times`, `earlier(state)` at `since`, `earlier(state, k)` at the k-th of `lagged` from
    1, and the columns in `data`.
    """

    loss: Expr
    times: np.ndarray
    since: np.ndarray
    data: Mapping[str, np.ndarray]
    lagged: tuple[np.ndarray, ...] = ()

    @property
    def moments(self) -> np.ndarray:
        """All the times (times, rows) at which each row reads the states."""
        return np.array([self.times, self.since, *self.lagged])

    def reads(self, names: Iterable[str]) -> dict[str, tuple[str, np.ndarray]]:
        """Each name by which `loss` reads one of `names`, with that one, and when in each row."""
        read, before = self.loss.names, list(enumerate((self.since, *self.lagged)))
        found = {name: (name, self.times) for name in names}
        found |= {earlier(name, lag): (name, times) for name in found for lag, times in before}
        return {key: own for key, own in found.items() if key in read}

    def values(self, run: Run) -> dict[str, Any]:
        """What `loss` reads, in each row."""
        return {key: run[name][run.index(at)] for key, (name, at) in self.reads(run.values).items()} | dict(self.data)

    def knowing(self, columns: Mapping[str, np.ndarray]) -> Self:
        return replace(self, data={**self.data, **columns})

    def only(self, rows: np.ndarray) -> Self:
        data = {name: values[rows] for name, values in self.data.items()}
        lagged = tuple(times[rows] for times in self.lagged)
        return replace(self, times=self.times[rows], since=self.since[rows], data=data, lagged=lagged)

    def along(self, run: Run) -> np.ndarray:
        """`loss` in each row."""
        return np.broadcast_to(numeric(self.loss, self.values(run)), self.times.shape)


@dataclass(frozen=True)
class Reported:
    """A quantity that becomes known a row at a time, up to a plan's end. `rows` give its mean in each.

    It may be an observed `column`. The first rows are then `known` from the table, the newest few are `unfinished` at
    any time, and a reading is the mean of `smooth` rows.
    """

    rows: Series
    column: str | None = None
    known: np.ndarray = field(default_factory=lambda: np.empty(0))
    unfinished: int = 0
    smooth: int = 1

    def count(self, time: float) -> int:
        """How many rows there are by then."""
        times = self.rows.times
        return int(np.searchsorted(times, time + 1e-3 * np.diff(times).min(initial=np.ptp(times) or 1)))

    def newest(self, time: float) -> np.ndarray:
        """The numbers of the rows that make a reading then."""
        last = max(self.count(time) - self.unfinished, 0)
        return np.arange(max(last - self.smooth, 0), last)


def earlier(state: str, lag: int = 0) -> str:
    return f"earlier({state}, {lag})" if lag else f"earlier({state})"


def at_any_time(names: Iterable[str]) -> set[str]:
    """These names, with each state in place of its `earlier` values."""
    return {re.sub(r"^earlier\((.*?)(, \d+)?\)$", r"\1", name) for name in set(names)}


def register(registry: dict[str, Any], kind: str, item: Any) -> Name:
    """The name that `item` has there, which is new unless an equal one is there already."""
    name = next((name for name, known in registry.items() if known == item), f"{kind}({len(registry) + 1})")
    registry[name] = item
    return Name(name)


@dataclass(frozen=True)
class Variable:
    """Something that a solve chooses within `bounds`: an estimate, a control, or a `Rate`."""

    bounds: Span
    size: float = 0.0
    """Its typical size, by which it is scaled. 0 where none is known."""


def bounds_of(variables: Mapping[str, Variable]) -> dict[str, Span]:
    return {name: variable.bounds for name, variable in variables.items()}


@dataclass(frozen=True, kw_only=True)
class Rate(Variable):
    """An input that is chosen at `knots` and is linear between them. Its roughness costs `smoothness` / 2."""

    knots: np.ndarray
    smoothness: float = 0.0
    basis: Basis | None = None
    drift: float | None = None
    pace: np.ndarray | float = 1.0
    """How fast it walks between each two knots, relative to its smoothness. Only a forecast's quantiles read this."""

    @cached_property
    def terms(self) -> np.ndarray:
        """The basis at the knots."""
        assert self.basis
        return self.basis.at(self.knots)

    @cached_property
    def term_sizes(self) -> np.ndarray:
        """Each term's largest size at the knots."""
        return np.asarray(np.abs(self.terms).max(axis=0))

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """Those whose sum of terms is nearest to these values at the knots."""
        assert self.basis
        terms = self.terms / self.term_sizes
        found = np.linalg.lstsq(terms, values, 1e-8)[0] if self.basis.signed else nnls(terms, values, maxiter=10_000)[0]
        return np.asarray(found / self.term_sizes)

    def roughness(self, values: np.ndarray) -> float:
        """The integral of the squared slope, given the values at the knots."""
        return float(np.sum(np.diff(values) ** 2 / np.diff(self.knots)))

    def near(self, values: Any) -> Steps:
        """The nearest that this rate can come to these values at its knots."""
        values = np.clip(np.broadcast_to(values, self.knots.shape), *self.bounds)
        return self.through(self.terms @ self.coefficients(values) if self.basis else values)

    def through(self, values: Any) -> Steps:
        return Steps.of(self.knots, np.clip(np.broadcast_to(values, self.knots.shape), *self.bounds), linear=True)


@dataclass(frozen=True)
class Decisions:
    """`policy` holds the functions of time: a plan's controls, or a fit's rates, with any `coefficients`.

    `fading` has, for each rate whose growth fades, the time over which it forgets a departure from its level, and the
    time that an infection lasts.
    """

    constants: Mapping[str, float] = field(default_factory=dict)
    policy: Mapping[str, Steps] = field(default_factory=dict)
    coefficients: Mapping[str, np.ndarray] = field(default_factory=dict)
    fading: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    by_rule: bool = False
    """Whether controls follow their rules in each world. `policy` then has only what they do in the best fit."""


@dataclass(frozen=True)
class Description:
    """Choose `constants`, `controls` and `rates` within their bounds to minimise `objective`, `series` and roughness.

    `objective` is read at the end of the run: integrals are states of `system`, and each of `peaks` is a
    name. Controls change every `step`, or at each mesh interval.
    Controls that are `fixed` are inputs like any other, and are listed with their bounds. Others may have `forms`.
    Those that are `held` keep one value throughout: they are a plan's design constants. So a policy holds all that a
    plan decides, and only a program needs to tell them apart.
    """

    kind: Literal["fit", "plan"]
    structure: Structure
    system: System
    end: float
    objective: Expr
    limits: tuple[Limit, ...] = ()
    series: tuple[Series, ...] = ()
    peaks: Mapping[str, Peak] = field(default_factory=dict)
    constants: Mapping[str, Variable] = field(default_factory=dict)
    controls: Mapping[str, Variable] = field(default_factory=dict)
    rates: Mapping[str, Rate] = field(default_factory=dict)
    step: float | None = None
    step_is_default: bool = False
    """Whether that only stands in for a policy that may change at any time."""
    maximize: bool = False
    fixed: Mapping[str, Span] = field(default_factory=dict)
    forms: Mapping[str, Form] = field(default_factory=dict)
    held: tuple[str, ...] = ()
    soft: tuple[SoftLimit, ...] = ()
    outcomes: Mapping[str, Expr] = field(default_factory=dict)
    """What is only reported, by name. Each still holds its calls of `integral`, `peak` and their kin."""
    rules: Mapping[str, Rule] = field(default_factory=dict)
    """Those of the `fixed` controls that follow a rule. As inputs they are idle."""
    reported: Mapping[str, Reported] = field(default_factory=dict)
    """What is read from rows and not from the state, under the names by which rules read it."""

    @property
    def start(self) -> float:
        return self.system.start

    @property
    def clock(self) -> Clock:
        return self.structure.equations.clock

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """All that a solve chooses."""
        return {**self.rates, **self.constants, **self.controls}

    def sized(self, sizes: Mapping[str, float]) -> Self:
        """The same description, with these typical sizes for its constants and rates."""
        return replace(
            self,
            constants={name: replace(own, size=sizes[name]) for name, own in self.constants.items()},
            rates={name: replace(own, size=sizes[name]) for name, own in self.rates.items()},
        )

    def within(self, bounds: Mapping[str, Span]) -> Self:
        """The same description, with these bounds on some of its constants."""
        changed = {name: replace(self.constants[name], bounds=span) for name, span in bounds.items()}
        return replace(self, constants={**self.constants, **changed})

    @property
    def uncertain(self) -> Mapping[str, Distribution]:
        """The distributions of those constants that are neither known nor chosen."""
        declared = self.structure.equations.model.uncertain
        return {name: own for name, own in declared.items() if name in self.system.constants}

    @property
    def edges(self) -> np.ndarray:
        """The times between which a policy with a `step` is constant; without one, the start and the end."""
        return every(self.step or np.inf, self.start, self.end)

    @property
    def searched(self) -> dict[str, Form]:
        """The controls with levels or a window."""
        return {name: form for name, form in self.forms.items() if form.searched}

    @property
    def ranges(self) -> dict[str, Span]:
        """The bounds of a plan's controls, chosen or fixed, in the model's order."""
        known = {**bounds_of(self.controls), **self.fixed}
        return {name: known[name] for name in self.structure.equations.bounds if name in known}

    @property
    def idle(self) -> dict[str, float]:
        """Each control's value when nothing is done."""
        return {name: self.structure.equations.idle(name) for name in self.ranges}

    def doing_nothing(self, names: Iterable[str]) -> Decisions:
        """The policy in which these controls stay idle."""
        idle = self.idle
        return Decisions(policy={name: Steps.constant(idle[name]) for name in names})

    @property
    def unknowns(self) -> set[str]:
        """The names whose values the decisions settle."""
        return {*self.system.states, *self.variables, *self.peaks, *self.delayed}

    @property
    def delayed(self) -> dict[str, tuple[str, float]]:
        """The inputs that repeat a chosen control, each with that and its lag."""
        return {name: own for name, own in self.system.delays.items() if own[0] in self.controls}

    def starts_under(self, policy: Mapping[str, Steps], starts: np.ndarray, cases: Mapping[str, Any]) -> np.ndarray:
        """`starts` (states, cases), with the initial values that `policy` chooses. `cases` has each one's constants."""
        system, found = self.system, starts.copy()
        for name, move in system.start_moves(self.held).items():
            values = replace(system, inputs=system.under(policy)).at_start() | dict(cases)
            found[system.states.index(name)] += numeric(move, values)
        return found

    def with_constants(self) -> Self:
        """The same, with the held controls as constants."""
        if not (held := {name: self.controls[name].bounds for name in self.held if name in self.controls}):
            return self
        system, constants = self.system, {name: Variable(own, own[1] - own[0]) for name, own in held.items()}
        values = {name: float(system.inputs[name].values[0]) for name in held}
        inputs = {name: steps for name, steps in system.inputs.items() if name not in held}
        return replace(
            self,
            system=replace(system, inputs=inputs, constants={**system.constants, **values}),
            controls={name: own for name, own in self.controls.items() if name not in held},
            constants={**self.constants, **constants},
        )

    @property
    def all_limits(self) -> list[Limit]:
        """The limits, and those that make each peak an upper bound of its expression."""
        tops = [(name, value, peak.during) for name, peak in self.peaks.items() for value in peak.values]
        return [*self.limits, *(Limit(name, value, "<=", Name(name), during, False) for name, value, during in tops)]

    def stated(self, cost: float) -> float:
        """A cost, or a change in one, with the sign of the objective as the user wrote it."""
        return (-cost if self.maximize else cost) + 0.0

    def breaks(self) -> np.ndarray:
        """The times that every mesh must include, the start and the end among them."""
        known = [steps.jumps for name, steps in self.system.inputs.items() if name not in self.controls]
        spans = [limit.during for limit in self.all_limits if limit.during]
        rows = [series.moments.ravel() for series in self.series]
        knots = [rate.knots for rate in self.rates.values()]
        late = [self.edges + lag for _, lag in self.delayed.values()]
        return merge(self.edges, np.concatenate([[], *known, *spans, *rows, *knots, *late]))

    def is_bound(self, limit: Limit) -> bool:
        """Whether a limit only holds one control to something that is known in advance."""
        on_control = isinstance(limit.value, Name) and limit.value.name in self.controls
        return on_control and limit.during is not None and not limit.bound.names & self.unknowns

    def is_given(self, limit: Limit) -> bool:
        """Whether the fixed controls leave no decision that could change how the limit fares."""
        chosen = {*self.controls, *self.constants, *self.peaks}
        return bool(self.fixed) and not self.system.feeding(limit.names) & chosen

    def settled_at_start(self, limit: Limit) -> bool:
        """Whether no decision can change how the limit fares at the first moment."""
        initial = self.system.initial
        return not any(initial.get(name, Name(name)).names & self.unknowns for name in limit.names)

    def read_names(self) -> set[str]:
        """The names that the objective and the limits read."""
        return at_any_time(name for expr in self.goals() for name in expr.names)

    def goals(self) -> Iterator[Expr]:
        yield self.objective
        yield from (series.loss for series in self.series)
        yield from (side for limit in self.all_limits for side in (limit.value, limit.bound))

    def cost(self, run: Run) -> float:
        """The objective along a run that holds the peaks' values."""
        rows = [series.along(run).sum() for series in self.series]
        return float(run.of(self.objective)[-1] + sum(rows) + self.penalty(run))

    def penalty(self, run: Run) -> float:
        """What the roughness of the rates costs."""
        return sum(r.smoothness / 2 * r.roughness(run[name][run.index(r.knots)]) for name, r in self.rates.items())

    def map(self, change: Callable[[Expr], Expr]) -> Self:
        """The same description with `change` made to every expression."""
        return replace(
            self,
            system=self.system.map(change),
            objective=change(self.objective),
            limits=tuple(replace(it, value=change(it.value), bound=change(it.bound)) for it in self.limits),
            series=tuple(replace(series, loss=change(series.loss)) for series in self.series),
            peaks={name: Peak(tuple(map(change, peak.values)), peak.during) for name, peak in self.peaks.items()},
        )
