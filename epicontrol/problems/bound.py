"""A fit on the model's clock: its rows as terms of an objective, and its unknowns as a description."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from epicontrol.data import gaps, quality
from epicontrol.data.spacing import tolerance, usual_spacing
from epicontrol.data.table import Data
from epicontrol.errors import InputError, at_key
from epicontrol.language.clock import merge, on_grid
from epicontrol.language.distribution import Distribution
from epicontrol.language.expression.tree import Name, call
from epicontrol.language.steps import Steps
from epicontrol.model.arrays import with_entries
from epicontrol.model.equations import Equations, as_declared
from epicontrol.model.flat import flat
from epicontrol.model.model import Model
from epicontrol.problems import basis, observation, states
from epicontrol.problems.binding import settled_start, with_data
from epicontrol.problems.description import Decisions, Description, Rate, Series
from epicontrol.problems.goals import Goals
from epicontrol.problems.noise import OBSERVED
from epicontrol.problems.observation import Column, Observation
from epicontrol.problems.problem import require_on_grid, require_span, structure_of
from epicontrol.problems.states import Readings
from epicontrol.problems.varying import continued, finer, followed, knots, recent
from epicontrol.simulation.integrator import Integrator
from epicontrol.simulation.run import Run

if TYPE_CHECKING:
    from epicontrol.problems.fit import Fit


@dataclass(frozen=True)
class BoundFit:
    """`data` holds the fitted rows alone. `names` maps each constant of the description to the name estimated."""

    model: Model
    data: Data
    times: np.ndarray
    spacing: float
    columns: list[Column]
    names: dict[str, str]
    priors: dict[str, Distribution]
    without_data: Description
    states: Readings | None

    @cached_property
    def integrator(self) -> Integrator:
        return Integrator(self.without_data.system, self.without_data.structure)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "integrator"}

    @cached_property
    def rows_and_knots(self) -> np.ndarray:
        description = self.without_data
        times = np.concatenate([self.times, *(rate.knots for rate in description.rates.values())])
        return merge(np.array([description.start, description.end]), times)

    @cached_property
    def tolerance(self) -> float:
        """Two times closer than this are the same row's."""
        return tolerance(self.data, self.without_data.clock) if len(self.times) > 1 else 0.01 * self.spacing

    @cached_property
    def last_observed(self) -> float:
        return float(max(self.times[column.filled][-1] for column in self.columns))

    @property
    def read(self) -> set[str]:
        """The names that the flows and the observations read."""
        exprs = [*self.without_data.system.rates.values(), *(column.every_row.loss for column in self.columns)]
        return {name for expr in exprs for name in expr.names}

    @property
    def lasting(self) -> list[str]:
        """The estimated constants that do more than set initial values."""
        return [name for name in self.names if name in self.read]

    @property
    def window(self) -> float:
        """How far back from the last row the trend of a rate is read."""
        return min(recent(self.without_data.clock, self.spacing), (self.last_observed - self.without_data.start) / 2)

    def describe(self, spreads: Mapping[str, float] | None, smoothness: Mapping[str, float] = {}) -> Description:
        """The negative log-posterior with each column's spread held, less that of a perfect fit.

        With no spreads, each column has its forgiving loss.
        """
        description = self.without_data
        series = tuple(column.series(spreads[column.name] if spreads else None) for column in self.columns)
        rates = {name: replace(rate, smoothness=smoothness[name]) for name, rate in description.rates.items()}
        return replace(description, series=series, rates=rates)

    def offset(self, spreads: Mapping[str, float]) -> float:
        return float(sum(c.observation.weight * c.noise.perfect(spreads[c.name]) for c in self.columns))

    def declared(self) -> Decisions:
        """The first guess, within the bounds."""
        description = self.without_data
        system = description.system
        constants = {name: float(np.clip(system.constants[name], *own)) for name, own in description.constants.items()}
        return Decisions(constants, {name: system.inputs[name] for name in description.rates})

    def continued(self, decisions: Decisions, futures: Mapping[str, str]) -> Decisions:
        """`decisions` with each rate carried on past the last row that is not blank."""
        policy = {}
        for name, rate in self.without_data.rates.items():
            times = merge(np.array([rate.knots[0], self.last_observed]), rate.knots)
            known = Steps.of(times, decisions.policy[name].at(times), linear=True)
            if futures[name] == "basis" and rate.basis:
                year = self.without_data.clock.days(365)
                policy[name] = followed(known, rate.basis, self.coefficients(decisions, name), rate.bounds, year)
            else:
                policy[name] = continued(known, futures[name], rate.bounds, self.window)
        return replace(decisions, policy=policy)

    def coefficients(self, decisions: Decisions, name: str) -> np.ndarray:
        if name in decisions.coefficients:
            return decisions.coefficients[name]
        return self.without_data.rates[name].coefficients(decisions.policy[name].values)

    def rows_in(self, data: Data, after: float, until: float = np.inf) -> dict[str, Series]:
        """Each column's rows in a table that goes on later, to score against. None is refused for its noise."""
        equations, found = self.without_data.structure.equations, {}
        times = np.array([equations.clock.time(when) for when in data.times])
        close = self.tolerance
        for column in self.columns:
            plain = Observation(value=column.observation.value)
            rows = observation.bind(column.name, plain, data, times, equations).every_row
            rows = replace(rows, data={OBSERVED: data.numbers(column.name)})
            found[column.name] = rows.only((times > after + close) & (times <= until + close))
        return found

    def filled_rows_in(self, data: Data, after: float, until: float = np.inf) -> dict[str, Series]:
        return {name: own.only(~np.isnan(own.data[OBSERVED])) for name, own in self.rows_in(data, after, until).items()}


@dataclass(frozen=True)
class Fitted:
    """What a forecast goes on from: the estimates, with the rates' futures, and a run that ends at `end_state`.

    A forecast is the mean of any `members`, and says nothing after `reach`. `rivals` are rates to score beside it.
    """

    bound: BoundFit
    decisions: Decisions
    run: Run
    members: tuple[Fitted, ...] = ()
    rivals: Mapping[str, Decisions] = field(default_factory=dict)
    reach: float = np.inf
    source: Fitted | None = None
    """The fit itself, where this is a scenario's change to it."""


def bind(fit: Fit, data: Data) -> BoundFit:
    model = _settled(fit, data)
    declared = as_declared(model)
    _check_unknowns(fit, declared)
    times = _row_times(declared, data)
    rates, guesses, spacing = {}, {}, _spacing(data, declared, times)
    for name, own in fit.varying.items():
        with at_key(*(("varying", name, "step") if own.step else ("step",))):
            rates[name] = Rate(knots(declared, times, spacing, own.step or fit.step), own.bounds, drift=own.drift)
        if own.basis:
            with at_key("varying", name, "basis"):
                rates[name] = _with_basis(rates[name], fit, name, declared)
        with at_key("model"):
            guess = declared.values(declared.resolve(Name(name)), rates[name].knots)
        if not np.isfinite(guess).all():
            raise InputError(f"The first guess at {name} is not always a finite number. Change it.", ("varying", name))
        guesses[name] = rates[name].near(guess)
    equations = Equations(declared.model.with_parameters(guesses), fit.estimate, fit.varying)
    columns = [_column(name, each, data, times, equations) for name, each in fit.observed.items()]
    _check_rows(data, columns)
    goals = Goals(equations, (equations.start, times[-1]))
    limits = goals.limits(fit.subject_to)
    structure = structure_of(equations)
    known = {name: steps.at(times) for name, steps in structure.system.inputs.items() if not steps.linear}
    columns = [replace(c, every_row=replace(c.every_row, data=known)) for c in columns]
    estimates = {equations.free[name]: estimate for name, estimate in fit.estimate.items()}
    priors = {name: estimate.prior for name, estimate in estimates.items() if estimate.prior}
    description = Description(
        structure,
        goals.extend(structure.system),
        end=times[-1],
        objective=call("+", *(prior.surprise(Name(name)) for name, prior in priors.items())),
        limits=(*limits, *goals.floors(structure)),
        peaks=goals.peaks,
        constants={name: estimate.range for name, estimate in estimates.items()},
        rates=rates,
    )
    names = {symbol: name for name, symbol in equations.free.items()}
    readings = states.bind(fit.states, fit.restart or "last", data, times, equations) if fit.states else None
    for name in sorted(set(structure.system.states) - set(structure.compartments)) if readings else ():
        cure = 'Make it a compartment, or use observe with method = "collocation".'
        raise InputError(f"{name} is hidden: the table cannot give it. {cure}", ("states",))
    bound = BoundFit(model, data, times, spacing, columns, names, priors, description, readings)
    if bound.last_observed == description.start and rates:
        raise InputError("Only the first row is filled, which says nothing about a rate. Give more rows.", ("data",))
    for name in rates.keys() - bound.read:
        cure = "If it only sets an initial value, move it to estimate."
        raise InputError(f"No flow and no observation reads {name}, so it cannot vary. {cure}", ("varying", name))
    return bound


def _settled(fit: Fit, data: Data) -> Model:
    keys: dict[str, Any] = {"restart": None, "start": settled_start(fit.model, fit.data, fit.counts_new)}
    if fit.states and fit.clock.time(data.times[0]) == fit.clock.time(settled_start(fit.model, data, False)):
        first = states.first_values(fit.states, flat(fit.model), data)
        keys["compartments"] = with_entries(fit.model.compartments, first, fit.model.strata)
    try:
        return with_data(fit.model._unchecked(**keys), data, fit.counts_new)
    except InputError as error:
        if "compartments" in keys and error.key[:2] == ("model", "compartments"):
            raise InputError(f"In the first row: {error.message}", ("states", *error.key[2:])) from None
        raise


def _with_basis(rate: Rate, fit: Fit, name: str, equations: Equations) -> Rate:
    own, model = fit.varying[name], equations.model
    terms = basis.bind(own.basis, own.signed, equations, [*fit.estimate, *fit.varying])
    euler = model.dynamics.euler if model.dynamics else None
    rate = replace(rate, basis=terms, knots=rate.knots if own.step or fit.step else finer(rate.knots, terms, euler))
    for term, values, size in zip(terms.names, rate.terms.T, rate.term_sizes, strict=True):
        if not size < np.inf:
            when = equations.clock.label(rate.knots[~np.isfinite(values)][0])
            raise InputError(f"{term} is not a finite number on {when}. Change it.")
        if size < 1e-150:
            raise InputError(f"{term} is 0 at every fitted row, so the data say nothing about it. Remove it.")
    return rate


def _column(name: str, declared: Observation, data: Data, times: np.ndarray, equations: Equations) -> Column:
    with at_key("observe", name):
        column = observation.bind(name, declared, data, times, equations)
        for time in _off_grid(column.every_row.since, equations):
            require_on_grid(equations.model, time - equations.start, f"The time from the start to {time:g}")
    return column


def _check_rows(data: Data, columns: list[Column]) -> None:
    quality.require_some_count(data, [column.name for column in columns])
    quality.require_smoothable(data, any(column.kind == "new" for column in columns))
    for column in columns:
        if column.kind == "new":
            quality.require_not_cumulative(data, column.name)
            gaps.require_clear_gaps(data, column.name)
        elif column.kind == "total":
            gaps.require_no_added_zero(data, column.name)


def _off_grid(times: np.ndarray, equations: Equations) -> np.ndarray:
    dynamics = equations.model.dynamics
    return times[~on_grid(times - equations.start, dynamics.euler)] if dynamics else times[:0]


def _spacing(data: Data, equations: Equations, times: np.ndarray) -> float:
    return usual_spacing(data, equations.clock) if len(times) > 1 else times[0] - equations.start


def _check_unknowns(fit: Fit, equations: Equations) -> None:
    model = equations.model
    for name in model.uncertain.keys() & {*fit.estimate, *fit.varying}:
        section = "estimate" if name in fit.estimate else "varying"
        raise InputError(
            f"{name} is in model.uncertain too. Remove it there, and multiply it by an uncertain factor.",
            (section, name),
        )
    for name in fit.varying:
        with at_key("varying", name):
            if name in model.controls:
                raise InputError(f"{name} is a control. Let a parameter vary, such as the rate that it scales.")
            equations.require_value(name)
            if name in model.compartments:
                raise InputError(f"{name} is a compartment, not a rate. For its initial value, put it in estimate.")
            if name in fit.estimate:
                raise InputError(f"{name} is in estimate too. It is either constant or varying: keep one.")
            if name in ("time", "date"):
                raise InputError(f"'{name}' is the name of a column in every output table. Choose another.")
    for name in fit.estimate:
        with at_key("estimate", name):
            equations.require_value(name)
            if name in model.compartments and fit.states:
                raise InputError(f"states reads {name} from the table. Remove it here.")
            if name in model.parameters and equations.resolve(Name(name)).names:
                raise InputError(
                    f"{name} changes with time, and estimate is for constants. Move it to varying; "
                    "or write it as a constant times a function of time, and estimate the constant."
                )


def _row_times(equations: Equations, data: Data) -> np.ndarray:
    clock = equations.clock
    times = np.array([clock.time(when) for when in data.times])
    if times[0] < equations.start or times[-1] == equations.start:
        raise InputError(
            f"The data run from {clock.label(times[0])} to {clock.label(times[-1])}, but the model starts "
            f"on {clock.label(equations.start)}. A fit needs rows after the start, and none before it.",
            ("model", "start"),
        )
    with at_key("data", "time"):
        for time in _off_grid(times, equations):
            require_on_grid(equations.model, time - equations.start, f"The time from the start to {clock.label(time)}")
        require_span(equations, equations.start, times[-1] - equations.start)
    return times
