"""`[fit.observe]`: what each column measures, and that column on the model's clock as a term of the likelihood."""

from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np
from pydantic import model_validator

from epicontrol.data.columns import derive
from epicontrol.data.spacing import tolerance
from epicontrol.data.table import Data
from epicontrol.errors import InputError, at_key
from epicontrol.language.declaration import AT_IMPORT, Declaration, Positive, choice
from epicontrol.language.expression.algebra import direction
from epicontrol.language.expression.parse import parse
from epicontrol.language.expression.tree import Call, Expr, Name
from epicontrol.model.equations import Equations, refuse
from epicontrol.problems.binding import interval_starts
from epicontrol.problems.description import Series, earlier
from epicontrol.problems.noise import NOISES, Noise, Normal
from epicontrol.simulation.run import Run


class Observation(Declaration):
    """What a column measures, and how noisily.

    Args:
        value: An expression of the model, such as "I" or "rho * new(I)".
        noise: The distribution of the counts about it.
        sd: Fixes the spread, which is otherwise estimated.
        scale: Multiplies `sd` row by row. It is an expression of the columns, in which `y` is this one.
        weight: Multiplies the column's log-likelihood.
    """

    model_config = AT_IMPORT
    value: str
    noise: Annotated[str, choice(*NOISES)] = "normal"
    sd: Positive | None = None
    scale: str | None = None
    weight: Positive = 1.0

    @model_validator(mode="after")
    def _well_posed(self) -> Self:
        parse(self.value)
        if self.sd and not NOISES[self.noise].has_spread:
            message = f"{self.noise.capitalize()} noise has no spread to fix."
            raise InputError(f'{message} Remove sd, or use "negative_binomial".', ("sd",))
        if self.scale is not None and self.noise != "normal":
            raise InputError(f"A scale goes only with normal noise, not {self.noise}. Remove either key.", ("scale",))
        return self

    @property
    def counts_new(self) -> bool:
        return any(isinstance(node, Call) and node.op == "new" for node in parse(self.value).walk())


@dataclass(frozen=True)
class Column:
    """An observed column on the model's clock.

    `every_row` reads the model's value at each row of the table; `filled` marks the rows that are not blank.
    `kind` is "new" for counts in each interval, "total" for what can only grow, and otherwise "level".
    """

    name: str
    observation: Observation
    noise: Noise
    every_row: Series
    filled: np.ndarray
    kind: str

    def predict(self, run: Run) -> np.ndarray:
        """The model's value at every row of the table."""
        return self.every_row.along(run)

    def mean(self, run: Run) -> np.ndarray:
        """The model's value at the filled rows."""
        return self.predict(run)[self.filled]

    @property
    def estimates_spread(self) -> bool:
        return self.observation.sd is None and self.noise.has_spread

    def spread(self, mean: np.ndarray) -> float:
        return self.observation.sd or self.noise.spread(mean)

    def loss(self, mean: Expr, sd: Expr | float) -> Expr:
        return self.observation.weight * self.noise.loss(mean, sd)

    @property
    def readings(self) -> Series:
        """The model's value in each filled row, with the row's own beside it."""
        rows = self.every_row.only(self.filled)
        return replace(rows, data={**rows.data, **self.noise.columns})

    def series(self, sd: float | None) -> Series:
        """This column's term of the objective at the spread `sd`; with None, its `Noise.forgiving_loss`."""
        mean = self.every_row.loss
        return replace(self.readings, loss=self.noise.forgiving_loss(mean) if sd is None else self.loss(mean, sd))


def bind_column(name: str, observation: Observation, data: Data, times: np.ndarray, equations: Equations) -> Column:
    """The column `name` of `data`, whose rows are at `times`, as an observation of these `equations`."""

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
    if observation.scale is not None:
        with at_key("scale"):
            noise = Normal(y[filled], _scales(observation.scale, y, data)[filled])
    if len(impossible := np.flatnonzero(filled)[noise.impossible()]):
        row = impossible[0]
        other = '"negative_binomial"' if y[row] == 0 and not np.any(noise.y % 1) else '"normal"'
        raise InputError(
            f"{name} is {y[row]:g} in {data.place(row)}, but {observation.noise} noise cannot give "
            f"{noise.refuses}. Correct that cell or leave it blank, or use noise = {other}."
        )
    rows = Series(value, times, times, {})
    if observation.counts_new:
        rows = replace(rows, since=_interval_starts_of_counts(times, filled, data, equations))
    return Column(
        name, observation, noise, rows, filled, "new" if observation.counts_new else _level_or_total(value, equations)
    )


def _scales(formula: str, y: np.ndarray, data: Data) -> np.ndarray:
    scales = derive(formula, [*data.values, *data.aliases], lambda name: y if name == "y" else data.numbers(name))
    if len(bad := np.flatnonzero(~np.isnan(y) & ~(np.isfinite(scales) & (scales > 0)))):
        raise InputError(f'This is not a number above 0 in {data.place(bad[0])}. Give it a floor, as in "max(y, 100)".')
    return scales


def _level_or_total(value: Expr, equations: Equations) -> str:
    """ "total" if `value` can only grow, as it rises with states that only fill; and otherwise "level"."""
    states = value.names - set(equations.free.values())
    only_fill = {name for name in states if name.startswith("cumulative(")} | set(equations.model.compartments)
    only_fill -= {flow.source for flow in equations.flows}
    signs = dict.fromkeys(value.names, 1)
    grows = all(name in only_fill and direction(value, name, signs, {}) == 1 for name in states)
    return "total" if states and grows else "level"


def _interval_starts_of_counts(times: np.ndarray, filled: np.ndarray, data: Data, equations: Equations) -> np.ndarray:
    """For each row, the time from which its new(...) is counted."""
    since = interval_starts(data, equations.clock)
    if data.gaps == "accumulate":
        # An excluded row's count was not added to the next, so it ends an interval as a filled row does.
        ends = np.sort([*times[filled], *(equations.clock.time(when) for when in data.exclude)])
        later = np.flatnonzero(filled)[1:]
        since[later] = ends[np.searchsorted(ends, times[later]) - 1]
    if len(early := np.flatnonzero(filled & (since < equations.start - tolerance(data, equations.clock)))):
        raise InputError(
            f"The first count covers the {equations.clock.length((times - since)[early[0]])} before its row, which "
            "reach back past the model's start. Move the start earlier, or leave it out."
        )
    return np.maximum(since, equations.start)
