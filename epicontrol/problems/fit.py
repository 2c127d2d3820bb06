"""Fit: the constants that make a model match a table."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, InstanceOf, model_validator

from epicontrol.data import quality
from epicontrol.data.source import read
from epicontrol.data.table import Data
from epicontrol.errors import InputError, at_key
from epicontrol.model.declaration import Declaration, Named, Table, or_table, pair, unbounded_number
from epicontrol.model.distribution import Distribution
from epicontrol.model.equations import Equations
from epicontrol.model.expression.tree import Name, call
from epicontrol.model.model import Model
from epicontrol.problems.binding import input_warnings, with_data
from epicontrol.problems.description import Description, Span
from epicontrol.problems.goals import Goals, Limits
from epicontrol.problems.observation import Column, Observation, bind
from epicontrol.problems.problem import Problem, require_on_grid, structure_of
from epicontrol.problems.simulate import require_span

Bound = Annotated[float, BeforeValidator(unbounded_number)]


class Estimate(Declaration):
    bounds: Annotated[tuple[Bound, Bound], BeforeValidator(lambda value: pair(value))] = (-math.inf, math.inf)
    prior: Distribution | None = None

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


@dataclass(frozen=True)
class BoundFit:
    """A fit on the model's clock. `names` maps each constant of the description to the name estimated."""

    model: Model
    times: np.ndarray
    columns: list[Column]
    names: dict[str, str]
    priors: dict[str, Distribution]
    without_data: Description

    def describe(self, spreads: Mapping[str, float]) -> Description:
        """The negative log-posterior with each column's spread held, less that of a perfect fit."""
        return replace(self.without_data, series=tuple(c.series(spreads[c.name]) for c in self.columns))

    def offset(self, spreads: Mapping[str, float]) -> float:
        return sum(c.observation.weight * c.noise.perfect(spreads[c.name]) for c in self.columns)


class Fit(Problem):
    """Estimate constant parameters and initial values by maximum likelihood, or posterior mode with priors.

    Args:
        data: A DataFrame, the path of a file, or what `read` returns.
        observe: Each column's expression, such as "I" or "rho * new(I)"; or a table of
            `value`, `noise`, `sd` and `weight`.
        estimate: Each unknown's `[lower, upper]`, or a table of `bounds` and `prior`. A compartment's
            name stands for its initial value. The declared value is the first guess.
        subject_to: Limits on what the data leave open, as in `Control`.
    """

    section = "fit"

    data: InstanceOf[Data]
    observe: Table[Annotated[Observation, or_table("value")]]
    estimate: Named[Annotated[Estimate, or_table("bounds")]]
    subject_to: Limits = ()

    def __init__(self, /, model: Model, data: Any, **keys: Any) -> None:
        with at_key("data"):
            if isinstance(data, Mapping) and data.keys() & {"path", "dataset", "values"}:
                data = read(**data)
            elif not isinstance(data, Data):
                data = read(data)
        super().__init__(model, data=data, **keys)

    @model_validator(mode="after")
    def _well_posed(self) -> Self:
        if not self.observe:
            raise InputError('Say what a column measures, as in { cases = "new(I)" }.', ("observe",))
        if not self.estimate:
            raise InputError("Name what to estimate, as in { beta = [0, 5] }.", ("estimate",))
        self.bind()
        return self

    def bind(self) -> BoundFit:
        model = with_data(self.model, self.data, any(each.counts_new for each in self.observe.values()))
        self._check_estimates(Equations(model))
        equations = Equations(model, free=self.estimate)
        times = self._row_times(equations)
        columns = []
        for name, observation in self.observe.items():
            with at_key("observe", name):
                columns.append(bind(name, observation, self.data, times, equations))
                for time in columns[-1].every_row.since:
                    require_on_grid(model, time - equations.start, f"The time from the start to {time:g}")
        goals = Goals(equations, (equations.start, times[-1]))
        limits = goals.limits(self.subject_to)
        structure = structure_of(equations)
        known = {name: steps.at(times) for name, steps in structure.system.inputs.items()}
        columns = [replace(c, every_row=replace(c.every_row, data=known)) for c in columns]
        estimates = {equations.free[name]: estimate for name, estimate in self.estimate.items()}
        priors = {name: estimate.prior for name, estimate in estimates.items() if estimate.prior}
        description = Description(
            structure,
            goals.extend(structure.system),
            end=times[-1],
            objective=call("+", *(prior.surprise(Name(name)) for name, prior in priors.items())),
            limits=(*limits, *goals.floors(structure)),
            peaks=goals.peaks,
            constants={name: estimate.range for name, estimate in estimates.items()},
        )
        names = {symbol: name for name, symbol in equations.free.items()}
        return BoundFit(model, times, columns, names, priors, description)

    def data_warnings(self, columns: list[Column]) -> Iterator[str]:
        yield from input_warnings(self.model, self.data)
        yield from quality.gap_warnings(self.data, any(column.kind == "new" for column in columns))
        for column in columns:
            yield from quality.blank_warnings(self.data, column.name, column.kind == "new")
            yield from quality.column_warnings(self.data, column.name, column.kind)

    def _check_estimates(self, equations: Equations) -> None:
        for name in self.estimate:
            with at_key("estimate", name):
                equations.require_value(name)
                if name in self.model.parameters and equations.resolve(Name(name)).names:
                    raise InputError(
                        f"{name} changes with time, and only constants can be estimated. "
                        "Write it as a constant times a function of time, and estimate the constant."
                    )

    def _row_times(self, equations: Equations) -> np.ndarray:
        clock = equations.clock
        times = np.array([clock.time(when) for when in self.data.times])
        if times[0] < equations.start or times[-1] == equations.start:
            raise InputError(
                f"The data run from {clock.label(times[0])} to {clock.label(times[-1])}, but the model starts "
                f"on {clock.label(equations.start)}. A fit needs rows after the start, and none before it.",
                ("model", "start"),
            )
        with at_key("data", "time"):
            for time in times:
                require_on_grid(self.model, time - equations.start, f"The time from the start to {clock.label(time)}")
            require_span(equations, equations.start, times[-1] - equations.start)
        return times
