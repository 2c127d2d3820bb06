"""Binds the columns and dates of a table to a model."""

from dataclasses import dataclass, replace
from datetime import date
from typing import Annotated, Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from epicontrol.data.table import Data
from epicontrol.errors import InputError, at_key
from epicontrol.model.clock import Clock
from epicontrol.model.declaration import Declaration, Positive, choice
from epicontrol.model.equations import Equations, refuse
from epicontrol.model.expression.evaluate import numeric
from epicontrol.model.expression.parse import parse
from epicontrol.model.expression.tree import Call, Expr, Name
from epicontrol.model.model import Model
from epicontrol.model.run import Run
from epicontrol.problems.description import Series, earlier
from epicontrol.problems.noise import NOISES, Noise

ROUNDED = 0.01
"""Gaps between rows that differ by less than this share are equal, with their times rounded."""


class Observation(Declaration):
    """What a column measures, and how noisily. `weight` multiplies its log-likelihood."""

    value: str
    noise: Annotated[str, choice(*NOISES)] = "normal"
    sd: Positive | None = None
    weight: Positive = 1.0

    @model_validator(mode="after")
    def _well_posed(self) -> Self:
        parse(self.value)
        if self.sd and self.noise == "poisson":
            raise InputError('Poisson noise has no spread to fix. Remove sd, or use "negative_binomial".', ("sd",))
        return self

    @property
    def counts_new(self) -> bool:
        return any(isinstance(node, Call) and node.op == "new" for node in parse(self.value).walk())


@dataclass(frozen=True)
class Column:
    """An observed column on the model's clock.

    `every_row` reads the model's value at each row of the table; `filled` marks the rows that are not blank.
    """

    name: str
    observation: Observation
    noise: Noise
    every_row: Series
    filled: np.ndarray

    def predict(self, run: Run) -> np.ndarray:
        rows = self.every_row
        return np.broadcast_to(numeric(rows.loss, rows.values(run)), rows.times.shape)

    def mean(self, run: Run) -> np.ndarray:
        return self.predict(run)[self.filled]

    def spread(self, mean: np.ndarray) -> float:
        return self.observation.sd or self.noise.spread(mean)

    def loss(self, mean: Expr, sd: float) -> Expr:
        return self.observation.weight * self.noise.loss(mean, sd)

    def series(self, sd: float) -> Series:
        rows = self.every_row
        data = {name: values[self.filled] for name, values in rows.data.items()} | self.noise.columns
        return Series(self.loss(rows.loss, sd), rows.times[self.filled], rows.since[self.filled], data)


def with_start(model: Model, data: Data, counts_new: bool) -> Model:
    """`model` with its start settled: by default the first row, or one interval earlier for `new(...)`."""
    if model.start is not None and (not data.dated or isinstance(model.start, date)):
        return model
    if model.start:
        raise InputError("The data have dates, so the start must be a date too.", ("model", "start"))
    first = data.times[0]
    clock = Clock(model.time_unit, first if isinstance(first, date) else None)
    start = clock.moment(_one_interval_back(data, clock)[0]) if counts_new else first
    with at_key("model"):
        return model.replace(start=start)


def _one_interval_back(data: Data, clock: Clock) -> np.ndarray:
    """Each row's time less the rows' usual spacing: the commonest gap, or the shortest of the commonest."""
    times = np.array([clock.time(when) for when in data.times])
    if len(times) < 2:
        raise InputError("One row does not show what interval new(...) covers. Give more rows.", ("data",))
    if data.dated and (calendar := _months_back(pd.DatetimeIndex(data.times))) is not None:
        return np.array([clock.time(day) for day in calendar])
    usual, previous = _commonest(np.diff(times)), np.append(-np.inf, times[:-1])
    return np.where(np.abs(times - previous - usual) < ROUNDED * usual, previous, times - usual)


def _months_back(days: pd.DatetimeIndex) -> pd.DatetimeIndex | None:
    """Where the rows are whole calendar months apart, which differ in length, each one's usual spacing earlier."""
    months = np.diff(12 * days.year + days.month)
    if months.min() > 0 and days.is_month_end.all():
        return days - pd.offsets.MonthEnd(int(_commonest(months)))
    if months.min() > 0 and days.day.nunique() == 1:
        return days - pd.DateOffset(months=int(_commonest(months)))
    return None


def _commonest(gaps: np.ndarray) -> float:
    gaps = np.sort(gaps)
    alike = np.searchsorted(gaps, gaps * (1 + ROUNDED), side="right") - np.arange(len(gaps))
    return float(gaps[alike.argmax()])


def bind(name: str, observation: Observation, data: Data, times: np.ndarray, equations: Equations) -> Column:
    def new(node: Call) -> Expr:
        total = equations.total(node) if node.op == "new" else refuse(node)
        assert isinstance(total, Name)
        return total - Name(earlier(total.name))

    value = equations.resolve(parse(observation.value), new)
    y = data.numbers(name)
    filled = ~np.isnan(y)
    if not filled.any():
        raise InputError(f"Every cell of {name} in {data.source} is blank. Observe another column.")
    noise = NOISES[observation.noise](y[filled])
    for row in np.flatnonzero(filled)[noise.impossible()]:
        other = '"negative_binomial"' if y[row] == 0 else '"normal"'
        raise InputError(
            f"{name} is {y[row]:g} in {data.place(row)}, but {observation.noise} noise cannot give "
            f"{noise.refuses}. Correct that cell or leave it blank, or use noise = {other}."
        )
    rows = Series(value, times, times, {})
    if observation.counts_new:
        rows = replace(rows, since=_interval_starts(times, filled, data, equations))
    return Column(name, observation, noise, rows, filled)


def _interval_starts(times: np.ndarray, filled: np.ndarray, data: Data, equations: Equations) -> np.ndarray:
    since = _one_interval_back(data, equations.clock)
    if data.gaps == "accumulate":
        rows = np.flatnonzero(filled)
        since[rows[1:]] = times[rows[:-1]]
    for row in np.flatnonzero(filled & (since < equations.start - ROUNDED * (times - since))):
        raise InputError(
            f"The first count covers the {equations.clock.length(times[row] - since[row])} before its row, which "
            "reach back past the model's start. Move the start earlier, or leave it out."
        )
    return np.maximum(since, equations.start)
