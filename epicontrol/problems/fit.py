"""Fit: the constants and the changing rates that make a model match a table."""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import date
from functools import partial
from typing import Annotated, Any, Self

import numpy as np
from pydantic import InstanceOf, PlainValidator, model_validator

from epicontrol.data import gaps, quality
from epicontrol.data.cells import text
from epicontrol.data.rows import within
from epicontrol.data.source import Source, read
from epicontrol.data.table import Data
from epicontrol.errors import InputError, at_key
from epicontrol.language.clock import Clock, Period, Time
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
from epicontrol.model.equations import as_declared
from epicontrol.model.flat import flat
from epicontrol.model.model import Model
from epicontrol.problems import stratified
from epicontrol.problems.binding import in_unit_of, input_warnings, settled_start, with_data
from epicontrol.problems.bound import BoundFit, bind
from epicontrol.problems.description import Span
from epicontrol.problems.goals import Limits
from epicontrol.problems.observation import Observation
from epicontrol.problems.plausibility import require_fittable
from epicontrol.problems.problem import Problem
from epicontrol.problems.states import RESTARTS, LastRows, entry, observations, restart_rule, with_sums
from epicontrol.problems.varying import Future, Varying

# The key `validate` hides a deprecated method of pydantic's, which nothing calls.
warnings.filterwarnings("ignore", 'Field name "validate" in "Fit"')


class Estimate(Declaration):
    """A constant to estimate.

    Args:
        bounds: `[lower, upper]`. Either may be infinite.
        prior: Its distribution before the data. The estimate is then the posterior mode.
        per: With "stratum", one in each stratum, though it is declared as one number.
    """

    model_config = AT_IMPORT

    bounds: Bounds = (-math.inf, math.inf)
    prior: Distribution | None = None
    per: Annotated[str, choice("stratum")] | None = None

    @model_validator(mode="after")
    def _well_posed(self) -> Self:
        lower, upper = self.range
        if not self.bounds[0] < self.bounds[1]:
            raise InputError("Write [lower, upper], with lower below upper. To fix a value, do not estimate it.")
        if not lower < upper:
            raise InputError("The prior gives no weight to any value within the bounds. Change either.")
        for edge in self.prior.unbounded_at if self.prior else ():
            if lower <= edge <= upper:
                raise InputError(f"The prior is infinite at {edge:g}. Keep the bounds away from there.")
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
            `value`, `noise`, `sd`, `scale` and `weight`. With strata, the key "cases" is that column in each
            stratum, "cases[65+]" in one, and "sum(cases)" their total.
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
        future: How the rates go on after the fitted rows: "damped", "hold", "mean", "trend" or "basis".
        until: The last time that is fitted. Later rows are only scored.
        validate: `[from, to]`, the rows on which a `smoothness` or a `future` that is a list, or left out, is chosen.
        subject_to: Limits on what the data leave open, as in `Control`.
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

    def __init__(self, /, model: Model, data: Any, **keys: Any) -> None:
        with at_key("data"):
            if isinstance(data, Mapping) and data.keys() & {"path", "dataset", "values"}:
                data = Source(**data).read()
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
        if self.validate:
            self._check_validation()
        bound = self.bind()
        require_fittable(bound.without_data, bound.declared(), seeded=bool(self.states))
        return self

    @property
    def observed(self) -> Mapping[str, Observation]:
        """`observe`, or the columns that `states` names."""
        if not self.states:
            return self.observe
        return self._remembered("observed", lambda: observations(self.states, flat(self.model), self.data))

    @property
    def counts_new(self) -> bool:
        return any(each.counts_new for each in self.observe.values())

    @property
    def clock(self) -> Clock:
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
        """On the model's clock, with the rows up to `end`: by default, all that are fitted."""
        end = self.end if end is None else end
        return self._remembered(end, lambda: bind(self, self.data.until(end)))

    def data_warnings(self, bound: BoundFit) -> Iterator[str]:
        yield from input_warnings(self.model, bound.data)
        yield from quality.gap_warnings(bound.data, self.counts_new)
        if self.counts_new:
            yield from quality.dating_warnings(bound.data)
        for column in bound.columns:
            yield from quality.blank_warnings(bound.data, column.name, column.kind == "new")
            yield from quality.column_warnings(bound.data, column.name, column.kind, bool(self.states))

    def _with_settled_gaps(self, counts: list[str]) -> Data:
        columns = []
        for name in counts:
            with at_key("observe", name):
                columns.append(self.data.column(name))
        settled = self.data.gaps or gaps.likely_gaps(self.data, columns)
        return self.data.throughout(lambda version: gaps.with_zeros_only_in(replace(version, gaps=settled), counts))

    def _write_out_strata(self) -> None:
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
