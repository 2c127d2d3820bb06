"""A fit on the model's clock: its rows as terms of an objective, and its unknowns as a description."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from epicontrol.data.spacing import tolerance
from epicontrol.data.table import Data
from epicontrol.language.clock import merge, resolution
from epicontrol.language.distribution import Distribution
from epicontrol.language.expression.tree import TIME
from epicontrol.language.steps import Steps
from epicontrol.model.model import Model
from epicontrol.problems.description import Decisions, Description, Series, bounds_of
from epicontrol.problems.fading import Fade, fade
from epicontrol.problems.noise import OBSERVED
from epicontrol.problems.observation import Column, period_starts_of
from epicontrol.problems.states import TableStates
from epicontrol.problems.varying import continued, extrapolated_by_basis, recent
from epicontrol.simulation.integrator import Integrator
from epicontrol.simulation.run import Run

T = TypeVar("T")


@dataclass(frozen=True)
class BoundFit:
    """A `Fit` bound to its rows, on the model's clock. `Fit.bind` makes one.

    Attributes:
        model: The model, with its start and what it reads from the table settled.
        data: The fitted rows alone, which are at `times`, and usually `spacing` apart.
        names: The estimated name of each constant of the description: I for "I(0)".
        priors: By the same keys, of those that have one.
        without_data: The description with its priors and limits, but no term for any row.
        states: Every compartment as read from the table, if the fit has `states`.
    """

    model: Model
    data: Data
    times: np.ndarray
    spacing: float
    columns: list[Column]
    names: dict[str, str]
    priors: dict[str, Distribution]
    without_data: Description
    states: TableStates | None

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
    def last_reported(self) -> float:
        """The time of the last row that is not blank, though it may have been set aside."""
        return float(max(self.times[~np.isnan(self.data.numbers(column.name))][-1] for column in self.columns))

    @property
    def read(self) -> set[str]:
        """The names that the flows and the observations read."""
        exprs = [*self.without_data.system.rates.values(), *(column.value for column in self.columns)]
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
        """The description whose objective is the negative log-posterior, less `offset`, with each column's spread held.

        With no `spreads`, each column has its `Noise.forgiving_loss`. `smoothness` is each varying rate's.
        """
        description = self.without_data
        series = tuple(column.series(spreads[column.name] if spreads else None) for column in self.columns)
        rates = {name: replace(rate, smoothness=smoothness[name]) for name, rate in description.rates.items()}
        return replace(description, series=series, rates=rates)

    def offset(self, spreads: Mapping[str, float]) -> float:
        """The negative log-likelihood of a perfect fit at these spreads, which `describe` leaves out."""
        return float(sum(c.observation.weight * c.noise.perfect(spreads[c.name]) for c in self.columns))

    def declared(self) -> Decisions:
        """The first guess, within the bounds."""
        description = self.without_data
        system = description.system
        constants = {
            name: float(np.clip(system.constants[name], *own)) for name, own in bounds_of(description.constants).items()
        }
        return Decisions(constants, {name: system.inputs[name] for name in description.rates})

    def continued(self, decisions: Decisions, futures: Mapping[str, str]) -> Decisions:
        """`decisions` with each rate carried on past the last row that is fitted."""
        description, known, policy = self.without_data, {}, {}
        for name, rate in description.rates.items():
            times = merge(np.array([rate.knots[0], self.last_observed]), rate.knots)
            known[name] = Steps.of(times, decisions.policy[name].at(times), linear=True)
        fading = self._fade(replace(decisions, policy=known), [name for name in known if futures[name] == "fading"])
        for name, rate in description.rates.items():
            if futures[name] == "basis" and rate.basis:
                coefficients, year = self.coefficients(decisions, name), description.clock.days(365)
                policy[name] = extrapolated_by_basis(known[name], rate.basis, coefficients, rate.bounds, year)
            elif name in fading.levels:
                policy[name] = fading.continued(name, known[name], self.last_reported)
            else:
                policy[name] = continued(known[name], futures[name], rate.bounds, self.window)
        return replace(decisions, policy=policy, fading=dict.fromkeys(fading.levels, (fading.time, fading.generation)))

    def _fade(self, decisions: Decisions, names: list[str]) -> Fade:
        description = self.without_data
        if not (names and description.structure.infected):
            return Fade({})
        times = merge(np.array([description.start, self.last_observed]), self.rows_and_knots)
        run = self.integrator.run(times[:2] if self.states else times, decisions.constants, decisions.policy)
        now = {name: run[name][-1] for name in run.values} | {TIME: self.last_observed}
        if self.states:
            now |= dict(zip(self.states.exprs, self.states.at(decisions.constants)[:, -1].clip(0), strict=True))
            inputs = {**description.system.inputs, **decisions.policy}
            now |= {name: steps.at(self.last_observed) for name, steps in inputs.items()}
        window = recent(description.clock, self.spacing)
        return fade(description, now, {name: decisions.policy[name] for name in names}, window)

    def coefficients(self, decisions: Decisions, name: str) -> np.ndarray:
        if name in decisions.coefficients:
            return decisions.coefficients[name]
        return self.without_data.rates[name].coefficients(decisions.policy[name].values)

    def rows_in(self, data: Data, after: float, until: float = np.inf) -> dict[str, Series]:
        """Each column's rows of `data` in (`after`, `until`], to score against.

        Any value is accepted, whatever the noise. The model reads nothing of them but their periods.
        """
        equations, found = self.without_data.structure.equations, {}
        times = np.array([equations.clock.time(when) for when in data.times])
        close = self.tolerance
        for column in self.columns:
            since = period_starts_of(column.name, data, times, equations) if column.kind == "new" else times
            rows = column.rows(times, since)
            rows = rows.knowing({OBSERVED: data.numbers(column.name)})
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
    spreads: Mapping[str, float] = field(default_factory=dict)
    """Each column's, if the fit is by a whole run's likelihood."""
    posterior: str | None = None
    """How the user asks for the posterior to be found."""
    seed: int = 0
    memo: dict[str, Any] = field(default_factory=dict, init=False, compare=False)

    def held(self, names: Iterable[str]) -> dict[str, Steps]:
        """These rates, with no future but their last fitted level."""
        return {name: _until(self.decisions.policy[name], self.bound.last_observed) for name in names}

    def remembered(self, key: str, work_out: Callable[[], T]) -> T:
        """The result of `work_out`, computed once. Unlike a declaration's, it is pickled too."""
        if key not in self.memo:
            self.memo[key] = work_out()
        return cast(T, self.memo[key])


def _until(rate: Steps, end: float) -> Steps:
    times = np.append(rate.times[rate.times < end - resolution(rate.times)], end)
    return Steps.of(times, rate.at(times), linear=True)
