"""Binds the columns and dates of a table to a model."""

from dataclasses import dataclass, replace
from datetime import date
from typing import Annotated, Self

import numpy as np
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
            raise InputError(
                'Poisson noise has no spread to fix. Remove sd, or use "negative_binomial".', ("sd",)
            )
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
    times = np.array([clock.time(when) for when in data.times])
    with at_key("model"):
        return model.replace(start=clock.moment(times[0] - (spacing(times) if counts_new else 0)))


def spacing(times: np.ndarray) -> float:
    """The rows' usual spacing: the commonest gap, or the shortest of the commonest."""
    if len(times) < 2:
        raise InputError("One row does not show what interval new(...) covers. Give more rows.", ("data",))
    gaps = np.sort(np.diff(times))
    alike = np.searchsorted(gaps, gaps * (1 + 1e-6), side="right") - np.arange(len(gaps))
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
    usual = spacing(times)
    previous = np.append(times[0] - usual, times[:-1])
    # Calendar months differ by up to three days, and rounded times by a little. Both follow on directly.
    since = np.where(np.abs(times - previous - usual) <= 0.11 * usual, previous, times - usual)
    if data.gaps == "accumulate":
        rows = np.flatnonzero(filled)
        since[rows[1:]] = times[rows[:-1]]
    if np.any(since[filled] < equations.start - 1e-4 * usual):
        raise InputError(
            f"The first count covers the {equations.clock.length(usual)} before its row, which reach back past "
            "the model's start. Move the start earlier, or leave it out."
        )
    return np.maximum(since, equations.start)
