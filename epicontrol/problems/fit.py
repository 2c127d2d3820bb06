"""Fit: the constants and the changing rates that make a model match a table; and how one is bound to its rows."""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import date
from functools import partial
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import InstanceOf, PlainValidator, StrictBool, model_validator

from epicontrol.data import quality
from epicontrol.data.cells import text
from epicontrol.data.quality import likely_gaps, require_clear_gaps, require_no_added_zero
from epicontrol.data.reading import read, read_series
from epicontrol.data.rows import within
from epicontrol.data.source import Source
from epicontrol.data.spacing import usual_spacing, with_zeros_only_in
from epicontrol.data.table import Data
from epicontrol.errors import InputError, at_key
from epicontrol.language.clock import Clock, Period, Time, on_grid
from epicontrol.language.declaration import (
    AT_IMPORT,
    Bounds,
    Declaration,
    FlatNamed,
    FrozenDict,
    Many,
    NotNegative,
    Positive,
    Table,
    Written,
    choice,
    or_table,
)
from epicontrol.language.distribution import Distribution
from epicontrol.language.expression.tree import Name, call
from epicontrol.language.steps import Steps
from epicontrol.language.wording import listed
from epicontrol.model.equations import Equations, as_declared
from epicontrol.model.flat import flat
from epicontrol.model.keys import with_entries
from epicontrol.model.model import Model
from epicontrol.model.step_times import Cells
from epicontrol.problems import observation, states, stratified, varying
from epicontrol.problems.binding import in_unit_of, input_warnings, settled_start, with_data
from epicontrol.problems.bound import BoundFit
from epicontrol.problems.description import Description, Rate, Span, Variable
from epicontrol.problems.goals import Goals, Limits
from epicontrol.problems.noise import NOISES
from epicontrol.problems.observation import Column, Observation
from epicontrol.problems.plausibility import require_fittable
from epicontrol.problems.problem import Problem, require_on_grid, require_span, structure_of
from epicontrol.problems.reporting.revisions import stray_version_warnings
from epicontrol.problems.states import RESTARTS, LastRows, entry, observations, restart_rule, with_sums
from epicontrol.problems.varying import Future, Varying, knots, refined_knots

# The key `validate` hides a deprecated method of pydantic's, which nothing calls.
warnings.filterwarnings("ignore", 'Field name "validate" in "Fit"')


class Estimate(Declaration):
    """A constant to estimate.

    Args:
        bounds: `[lower, upper]`. Either may be infinite.
        prior: Its distribution before the data. The estimate is then the posterior mode.
        per: With "stratum" or the name of an axis, one for each of those, though it is declared as one number.
        pool: In a study with `[data] by`, the groups' values come from one distribution, which is learnt from them.
            Any `prior` is then that of its mean.
    """

    model_config = AT_IMPORT

    bounds: Bounds = (-math.inf, math.inf)
    prior: Distribution | None = None
    per: Annotated[str | None, Written(Literal["stratum"], str)] = None
    pool: StrictBool = False

    @model_validator(mode="after")
    def _well_posed(self) -> Self:
        lower, upper = self.range
        if not self.bounds[0] < self.bounds[1]:
            raise InputError("Write [lower, upper], with lower below upper. To fix a value, do not estimate it.")
        if not lower < upper:
            raise InputError("The prior gives no weight to any value within the bounds. Change either.")
        if self.prior and (edges := [edge for edge in self.prior.unbounded_at if lower <= edge <= upper]):
            raise InputError(f"The prior is infinite at {edges[0]:g}. Keep the bounds away from there.")
        return self

    @property
    def range(self) -> Span:
        """The bounds, narrowed to where the prior has weight."""
        lower, upper = self.prior.support if self.prior else self.bounds
        return max(lower, self.bounds[0]), min(upper, self.bounds[1])


class Fit(Problem):
    """Estimate constants and changing rates by maximum likelihood, or posterior mode with priors.

    Args:
        model: A `Model`, whose values are the first guesses.
        data: A DataFrame, the path of a file, or what `read` returns.
        observe: Each column's expression, such as "I" or "rho * new(I)"; or a table of
            `value`, `noise`, `sd`, `scale`, `weight`, `trials`, `delay`, `weekday` and `incomplete`. With strata, the
            key "cases" is that column in each stratum, "cases[65+]" in one, and "sum(cases)" their total.
        states: In place of `observe`, every compartment as an expression of the columns, such as "N - I - R".
        restart: With `states`, the rows from which the end state is found: "last", `{"last": 3}` or "halving".
            By default the last, or for a reduced basis the last three.
        estimate: Each constant's `[lower, upper]`, or a table of `bounds` and `prior`. A compartment's
            name stands for its initial value. The declared value is the first guess. With strata, a vector is
            estimated in each, and so is one number with `per = "stratum"`.
        varying: Each changing rate's `[lower, upper]`, or a table of `bounds`, `basis`, `signed`, `drift` and
            any of the next three keys.
        step: The time between a rate's knots, in the model's unit. By default there is one at each row.
        smoothness: m in the penalty m/2 ∫ (d rate/dt)² dt. By default it is chosen from the data.
        future: How the rates go on after the fitted rows: "fading", "damped", "hold", "mean", "trend" or "basis".
        until: The last time that is fitted. Later rows are only scored.
        validate: `[from, to]`, the rows on which a `smoothness` or a `future` that is a list, or left out, is chosen.
        subject_to: Limits on what the data leave open, as in `Control`.
        noise: That of each column that states none.
        posterior: "laplace" or "mcmc". By default it is chosen, and the result says which.
    """

    model_config = AT_IMPORT
    section = "fit"

    data: InstanceOf[Data]
    observe: Table[Annotated[Observation, or_table("value")]] = FrozenDict()
    states: FlatNamed[Annotated[float | str, PlainValidator(entry), Written(float, str)]] = FrozenDict()
    restart: Annotated[str | LastRows | None, PlainValidator(restart_rule), RESTARTS] = None
    estimate: FlatNamed[Annotated[Estimate, or_table("bounds")]] = FrozenDict()
    varying: FlatNamed[Annotated[Varying, or_table("bounds")]] = FrozenDict()
    step: Positive | None = None
    smoothness: Annotated[tuple[NotNegative, ...], Many] = ()
    future: Annotated[tuple[Future, ...], Many] = ()
    until: Time | None = None
    validate: Period | None = None  # type: ignore[assignment]
    subject_to: Limits = ()
    noise: Annotated[str, choice(*NOISES)] | None = None
    posterior: Annotated[str, choice("laplace", "mcmc")] | None = None

    def __init__(self, /, model: Model, data: Any, **keys: Any) -> None:
        with at_key("data"):
            if isinstance(data, Mapping) and data.keys() & {"path", "dataset", "values"}:
                data = read_series(Source(**data))
            elif not isinstance(data, Data):
                data = read(data)
        super().__init__(model, data=data, **keys)

    @model_validator(mode="after")
    def _well_posed(self) -> Self:
        if self.observe and self.states:
            raise InputError("This stands in place of observe. Keep one of them.", ("states",))
        if self.restart and not self.states:
            raise InputError("A restart reads every compartment from the table. Give states too.", ("restart",))
        self.__dict__["model"] = in_unit_of(self.data, self.model)
        self._write_out_strata()
        counts = [name for name, own in self.observe.items() if own.counts_new]
        if counts:
            self.__dict__["data"] = self._with_settled_gaps(counts)
        if self.states:
            self.__dict__["data"] = self.data.throughout(partial(with_sums, self.states, flat(self.model)))
        if not self.observed:
            raise InputError('Say what a column measures, as in { cases = "new(I)" }.', ("observe",))
        if not self.estimate and not self.varying:
            raise InputError("Name what to estimate, as in { beta = [0, 5] }, here or in varying.", ("estimate",))
        for key in ("step", "smoothness", "future"):
            if getattr(self, key) and not self.varying:
                raise InputError("This is about rates that change with time. Name some in varying.", (key,))
            if key != "step" and len(getattr(self, key)) > 1 and not self.validate:
                raise InputError("A list is to choose from. Add validate = [from, to], or give one value.", (key,))
        for item, own in enumerate(self.subject_to):
            if own.penalty:
                raise InputError(
                    "Only a plan's limits can be soft. Remove this, or use a prior.", ("subject_to", item, "penalty")
                )
        if self.validate:
            self._check_validation()
        if self.pooled and not self.data.group:
            cure = 'Give [data] a key such as by = "region", or remove pool.'
            place = ("estimate", min(self.pooled), "pool")
            raise InputError(f"This borrows from other groups, and there are none. {cure}", place)
        bound = self.bind()
        require_fittable(bound.without_data, bound.declared(), seeded=bool(self.states))
        return self

    @property
    def observed(self) -> Mapping[str, Observation]:
        """`observe`, or the columns that `states` names, each with its noise."""
        return self._remembered("observed", self._observed)

    def _observed(self) -> Mapping[str, Observation]:
        found = dict(observations(self.states, flat(self.model), self.data) if self.states else self.observe)
        for name, own in found.items():
            if self.noise and "noise" not in own.model_fields_set:
                with at_key("observe", name):
                    found[name] = own.replace(noise=self.noise)
        return found

    def to_dict(self) -> dict[str, Any]:
        found = super().to_dict()
        for name, own in found.get("observe", {}).items() if self.noise else ():
            own["noise"] = self.observed[name].noise
        return found

    @property
    def pooled(self) -> dict[str, Estimate]:
        return {name: own for name, own in self.estimate.items() if own.pool}

    @property
    def counts_new(self) -> bool:
        return any(each.counts_new for each in self.observe.values())

    @property
    def clock(self) -> Clock:
        return self._remembered("clock", self._clock)

    def _clock(self) -> Clock:
        start = settled_start(self.model, self.data, self.counts_new)
        return Clock(self.model.time_unit, start if isinstance(start, date) else None)

    def row_time(self, when: float | date) -> float | date:
        """A time as the rows have theirs: a date, or a number."""
        if isinstance(when, date) == self.data.dated:
            return when
        return self.clock.time(when) if isinstance(when, date) else self.clock.moment(when)

    @property
    def end(self) -> float | date:
        """The last time that has a part in the fit."""
        if self.until is None:
            return self.before_validation if self.validate else self.data.rows[-1]
        with at_key("until"):
            return self.data.until(self.row_time(self.until)).rows[-1]

    @property
    def last_seen(self) -> float | date:
        """The last time that has a part in the fit or in the choice of its settings. Later rows are a fair test."""
        if not self.validate:
            return self.end
        return max(self.end, self.data.until(self.row_time(self.validate[1])).rows[-1], key=self.clock.time)

    @property
    def before_validation(self) -> float | date:
        """The last row before those that validate."""
        assert self.validate
        with at_key("validate"):
            later = within(list(self.data.rows), self.row_time(self.validate[0]), None, ())
            if (~later).sum() <= self.data.smooth:
                raise InputError(f"The rows begin at {text(self.data.rows[0])}, which leaves too few to fit. Move it.")
        return self.data.rows[int((~later).sum()) - 1]

    def bind(self, end: float | date | None = None) -> BoundFit:
        """The fit on the model's clock, with the rows up to `end`: by default, all that are fitted."""
        end = self.end if end is None else end
        return self._remembered(end, lambda: _bind_fit(self, self.data.until(end)))

    def in_symbols(self, parameters: Collection[str]) -> BoundFit:
        """`bind`, with these parameters left as names, among the system's constants."""
        return _bind_fit(self, self.data.until(self.end), parameters)

    @property
    def truth(self) -> Data:
        """What forecasts are scored against: the final counts; or else the newest, but for any that are unfinished."""
        return self._remembered("truth", self._truth)

    def _truth(self) -> Data:
        truth = self.data.truth
        with suppress(InputError):  # Rows after `until` may hold what the noise refuses.
            for column in () if self.data.final else self.bind(self.data.rows[-1]).columns:
                finished = np.arange(len(truth.rows)) < len(truth.rows) - column.reporting.unfinished
                values = {truth.column(column.name): np.where(finished, truth.unsmoothed(column.name), np.nan)}
                truth = replace(truth, values={**truth.values, **values})
        return truth

    def data_warnings(self, bound: BoundFit) -> Iterator[str]:
        yield from input_warnings(self.model, bound.data)
        if self.pooled:
            yield f"This group is fitted alone. To pool {listed(self.pooled)}, run a study with by in [data]."
        yield from quality.gap_warnings(bound.data, self.counts_new)
        if self.counts_new:
            yield from quality.dating_warnings(bound.data)
        for column in bound.columns:
            yield from quality.blank_warnings(bound.data, column.name, column.kind == "new")
            yield from stray_version_warnings(bound.data, column.name, self.clock) if column.kind == "new" else ()
            yield from column.reporting.warnings(column.name)
            kept = bound.data.until(bound.data.rows[-1 - len(column.reporting.set_aside)])
            yield from quality.column_warnings(kept, column.name, column.kind, bool(self.states))

    def _with_settled_gaps(self, counts: list[str]) -> Data:
        """The data with `gaps` settled, and the zeros of absent rows only in the columns that are `counts`."""
        columns = []
        for name in counts:
            with at_key("observe", name):
                columns.append(self.data.column(name))
        settled = self.data.gaps or likely_gaps(self.data, columns)
        return self.data.throughout(lambda version: with_zeros_only_in(replace(version, gaps=settled), counts))

    def _write_out_strata(self) -> None:
        """Replace each key that stands for all strata by one for each, so that the rest sees only plain names."""
        model = stratified.with_own_values(self.model, "estimate", self.estimate)
        model = stratified.with_own_values(model, "varying", self.varying)
        if model.strata:
            with_totals = partial(stratified.with_totals, model, observe=self.observe)
            data = self.data.labelled(model.strata).throughout(with_totals)
            settled = with_data(model, data, self.counts_new) if as_declared(model).awaits_data else model
            self.__dict__.update(
                model=model,
                data=data,
                estimate=FrozenDict(stratified.unknowns(settled, "estimate", self.estimate, self.varying)),
                varying=FrozenDict(stratified.unknowns(settled, "varying", self.varying, self.estimate)),
                observe=FrozenDict(stratified.observations(settled, data, self.observe)),
                states=FrozenDict(stratified.states(settled, data, self.states)),
            )

    def _check_validation(self) -> None:
        assert self.validate
        with at_key("validate"):
            first, last = map(self.row_time, self.validate)
            data = self.data.until(last)
            inside = within(data.times, first, None, ())
            if all(np.isnan(data.numbers(name)[inside]).all() for name in self.observed):
                raise InputError(f"Nothing is observed from {text(first)} to {text(last)}. Write [from, to].")
        self.bind(self.before_validation)


def _bind_fit(fit: Fit, data: Data, symbols: Collection[str] = ()) -> BoundFit:
    model = _settled_model(fit, data)
    declared = as_declared(model)
    _check_unknowns(fit, declared)
    times = _row_times(declared, data)
    spacing = usual_spacing(data, declared.clock) if len(times) > 1 else times[0] - declared.start
    rates, guesses = {}, {}
    for name in fit.varying:
        rates[name], guesses[name] = _rate_and_guess(fit, name, declared, times, spacing)
    cells = {name: Cells(*own.range, max(spacing / 10, np.ptp(own.range) / 600)) for name, own in fit.estimate.items()}
    with at_key("model"):
        equations = Equations(
            declared.model.with_parameters(guesses), [*fit.estimate, *symbols], fit.varying, cells=cells
        )
    columns = [_checked_column(name, each, data, times, equations) for name, each in fit.observed.items()]
    _check_rows(data, columns)
    goals = Goals(equations, (equations.start, times[-1]))
    limits = goals.limits(fit.subject_to)
    structure = structure_of(equations)
    known = {name: steps.at(times) for name, steps in structure.system.inputs.items() if not steps.linear}
    columns = [replace(column, every_row=column.every_row.knowing(known)) for column in columns]
    estimates = {equations.free[name]: estimate for name, estimate in fit.estimate.items()}
    priors = {name: estimate.prior for name, estimate in estimates.items() if estimate.prior}
    description = Description(
        "fit",
        structure,
        goals.extend(structure.system),
        end=times[-1],
        objective=call("+", *(prior.negative_log_density(Name(name)) for name, prior in priors.items())),
        limits=(*limits, *goals.floors(structure)),
        peaks=goals.peaks,
        constants={name: Variable(estimate.range) for name, estimate in estimates.items()},
        rates=rates,
    )
    names = {symbol: name for name, symbol in equations.free.items() if name in fit.estimate}
    readings = states.bind_states(fit.states, fit.restart or "last", data, times, equations) if fit.states else None
    bound = BoundFit(model, data, times, spacing, columns, names, priors, description, readings)
    _check_informed(bound)
    return bound


def _rate_and_guess(fit: Fit, name: str, declared: Equations, times: np.ndarray, spacing: float) -> tuple[Rate, Steps]:
    """A varying rate with its knots and any basis, and its first guess, which is its declared value."""
    varying = fit.varying[name]
    with at_key(*(("varying", name, "step") if varying.step else ("step",))):
        rate = Rate(
            varying.bounds, knots=knots(declared, times, spacing, varying.step or fit.step), drift=varying.drift
        )
    if varying.basis:
        with at_key("varying", name, "basis"):
            rate = _with_basis(rate, fit, name, declared)
    with at_key("model"):
        guess = declared.values(declared.resolve(Name(name)), rate.knots)
    if not np.isfinite(guess).all():
        raise InputError(f"The first guess at {name} is not always a finite number. Change it.", ("varying", name))
    return rate, rate.near(guess)


def _check_informed(bound: BoundFit) -> None:
    """Refuse a state that `states` cannot read, and a varying rate about which the rows can say nothing."""
    description = bound.without_data
    hidden = set(description.structure.system.states) - set(description.structure.compartments)
    if bound.states and hidden:
        cure = 'Make it a compartment, or use observe with method = "collocation".'
        raise InputError(f"{min(hidden)} is hidden: the table cannot give it. {cure}", ("states",))
    if description.rates and bound.last_observed == description.start:
        raise InputError("Only the first row is filled, which says nothing about a rate. Give more rows.", ("data",))
    if name := min(description.rates.keys() - bound.read, default=None):
        cure = "If it only sets an initial value, move it to estimate."
        raise InputError(f"No flow and no observation reads {name}, so it cannot vary. {cure}", ("varying", name))


def _settled_model(fit: Fit, data: Data) -> Model:
    """The fit's model with all that it reads from `data` in place.

    With `states`, the first row is its initial state.
    """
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
    terms = varying.bind_basis(own.basis, own.signed, equations, [*fit.estimate, *fit.varying])
    euler = model.dynamics.euler if model.dynamics else None
    rate = replace(
        rate, basis=terms, knots=rate.knots if own.step or fit.step else refined_knots(rate.knots, terms, euler)
    )
    for term, values, size in zip(terms.names, rate.terms.T, rate.term_sizes, strict=True):
        if not size < np.inf:
            when = equations.clock.label(rate.knots[~np.isfinite(values)][0])
            raise InputError(f"{term} is not a finite number on {when}. Change it.")
        if size < 1e-150:
            raise InputError(f"{term} is 0 at every fitted row, so the data say nothing about it. Remove it.")
    return rate


def _checked_column(name: str, declared: Observation, data: Data, times: np.ndarray, equations: Equations) -> Column:
    with at_key("observe", name):
        column = observation.bind_column(name, declared, data, times, equations)
        for time in _off_grid(column.every_row.moments.ravel(), equations):
            require_on_grid(equations.model, time - equations.start, f"The time from the start to {time:g}")
    return column


def _check_rows(data: Data, columns: list[Column]) -> None:
    quality.require_some_count(data, [column.name for column in columns])
    quality.require_smoothable(data, any(column.kind == "new" for column in columns))
    for column in columns:
        if column.kind == "new":
            quality.require_not_cumulative(data, column.name)
            require_clear_gaps(data, column.name)
        elif column.kind == "total":
            require_no_added_zero(data, column.name)


def _off_grid(times: np.ndarray, equations: Equations) -> np.ndarray:
    """Those of `times` that fall between a discrete model's Euler steps."""
    dynamics = equations.model.dynamics
    return times[~on_grid(times - equations.start, dynamics.euler)] if dynamics else times[:0]


def _check_unknowns(fit: Fit, equations: Equations) -> None:
    model = equations.model
    if name := min(model.uncertain.keys() & {*fit.estimate, *fit.varying}, default=None):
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
