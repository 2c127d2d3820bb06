"""`[fit.observe]`: what each column measures, and that column on the model's clock as a term of the likelihood."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import PlainValidator, StrictBool, model_validator

from epicontrol.data.columns import derive
from epicontrol.data.spacing import tolerance
from epicontrol.data.table import Data
from epicontrol.errors import InputError, at_key
from epicontrol.language.declaration import (
    AT_IMPORT,
    Declaration,
    NotNegative,
    Positive,
    Whole,
    Written,
    choice,
    is_list,
    not_negative,
    whole,
)
from epicontrol.language.distribution import Distribution
from epicontrol.language.expression.algebra import direction
from epicontrol.language.expression.parse import parse
from epicontrol.language.expression.tree import Call, Expr, Name
from epicontrol.model.equations import Equations, refuse
from epicontrol.problems.binding import interval_starts
from epicontrol.problems.description import Series, earlier
from epicontrol.problems.noise import MOST_CENSORED, NOISES, Noise, usual_trials
from epicontrol.problems.reporting.column import Reporting, learn
from epicontrol.problems.reporting.delay import as_delay
from epicontrol.simulation.run import Run


def _incomplete(value: Any) -> int | tuple[float, ...] | None:
    if not is_list(value):
        return None if value is None else whole(value)
    if max(shares := tuple(map(not_negative, value)), default=0) > 2:
        raise InputError("Write each row's share of its final count, newest first, as in [0.4, 0.8, 0.95].")
    return shares


class Observation(Declaration):
    """What a column measures, and how noisily.

    Args:
        value: An expression of the model, such as "I" or "rho * new(I)".
        noise: The distribution of the counts about it.
        sd: Fixes the spread, which is otherwise estimated.
        scale: Multiplies `sd` row by row. It is an expression of the columns, in which `y` is this one.
        weight: Multiplies the column's log-likelihood.
        trials: The column that says out of how many each count is. `value` is then the chance of each.
        delay: From an event to its report: a distribution, or the shares that are reported 0, 1, 2... rows later.
        weekday: Whether each day of the week has its own factor. By default, if dated daily new counts show one.
        incomplete: How many of the newest rows are still being filled in; or their shares so far, newest first. By
            default it is learnt from `as_of`, and a last row that is far too low is set aside.
    """

    model_config = AT_IMPORT
    value: str
    noise: Annotated[str, choice(*NOISES)] = "normal"
    sd: Positive | None = None
    scale: str | None = None
    weight: Positive = 1.0
    trials: str | None = None
    delay: Annotated[
        Distribution | tuple[float, ...] | None, PlainValidator(as_delay), Written(Distribution, [NotNegative])
    ] = None
    weekday: StrictBool | None = None
    incomplete: Annotated[
        int | tuple[float, ...] | None, PlainValidator(_incomplete), Written(Whole, [NotNegative])
    ] = None

    @model_validator(mode="after")
    def _well_posed(self) -> Self:
        parse(self.value)
        if self.sd and not NOISES[self.noise].has_spread:
            message = f"{self.noise.capitalize()} noise has no spread to fix."
            raise InputError(f'{message} Remove sd, or use "negative_binomial".', ("sd",))
        if self.scale is not None and self.noise != "normal":
            raise InputError(f"A scale goes only with normal noise, not {self.noise}. Remove either key.", ("scale",))
        if self.noise == "binomial" and self.trials is None:
            example = '{ value = "I / N", noise = "binomial", trials = "tested" }'
            cure = f"Name their column in trials, and let value be the chance of each, as in {example}."
            raise InputError(f"Binomial noise needs the number of trials in each row. {cure}", ("trials",))
        return self

    @property
    def counts_new(self) -> bool:
        return any(isinstance(node, Call) and node.op == "new" for node in parse(self.value).walk())


@dataclass(frozen=True)
class Column:
    """An observed column on the model's clock.

    `value` is the model's own. `every_row` reads it as it is reported in each row of the table, and `filled` marks the
    rows that are fitted.
    `kind` is "new" for counts in each interval, "total" for what can only grow, and otherwise "level".
    """

    name: str
    observation: Observation
    noise: Noise
    every_row: Series
    filled: np.ndarray
    kind: str
    value: Expr
    reporting: Reporting

    def rows(self, times: np.ndarray, since: np.ndarray) -> Series:
        """What will in the end be reported for any rows, with the usual number of any trials."""
        rows = Series(self.value, times, since if self.kind == "new" else times, {})
        return self.reporting.reported(rows, usual_trials(self.noise.trials) if self.observation.trials else 1)

    def scales(self, means: np.ndarray, data: Data) -> np.ndarray | float:
        """Those of later rows. A `scale` reads `means` for this column, and the last value in `data` of any other."""
        if (formula := self.observation.scale) is None:
            return 1.0

        def read(name: str) -> np.ndarray:
            return means.ravel() if name in ("y", self.name) else np.full(means.size, data.steps(name).values[-1])

        return np.abs(np.nan_to_num(derive(formula, [*data.values, *data.aliases], read))).reshape(means.shape)

    @property
    def is_direct(self) -> bool:
        """Whether each row is the model's own value at its time."""
        return self.kind != "new" and self.every_row.loss == self.value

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
        return self.every_row.only(self.filled).knowing(self.noise.columns)

    def series(self, sd: float | None) -> Series:
        """This column's term of the objective at the spread `sd`; with None, its `Noise.forgiving_loss`."""
        mean = self.every_row.loss
        return replace(self.readings, loss=self.noise.forgiving_loss(mean) if sd is None else self.loss(mean, sd))


def in_a_row(expr: Expr, equations: Equations) -> Expr:
    """`expr` resolved, with each `new(x)` as the rise in a running total since the row's period began."""

    def new(node: Call) -> Expr:
        total = equations.total(node) if node.op == "new" else refuse(node)
        assert isinstance(total, Name)
        return total - Name(earlier(total.name))

    return equations.resolve(expr, new)


def bind_column(name: str, observation: Observation, data: Data, times: np.ndarray, equations: Equations) -> Column:
    """The column `name` of `data`, whose rows are at `times`, as an observation of these `equations`."""

    value = in_a_row(parse(observation.value), equations)
    kind = "new" if observation.counts_new else _level_or_total(value, equations)
    y, each_row = data.numbers(name), dict[str, np.ndarray]()
    if observation.trials is not None:
        with at_key("trials"):
            each_row["trials"] = _trials(observation.trials, data)
    if np.isnan(y * each_row.get("trials", 1)).all():
        raise InputError(f"Every cell of {name} in {data.source} is blank. Observe another column.")
    if observation.scale is not None:
        with at_key("scale"):
            each_row["scale"] = _scales(observation.scale, y, data)
    rows = Series(value, times, period_starts_of(name, data, times, equations) if kind == "new" else times, {})
    each_row["half_widths"], doubts = _censoring(name, data, NOISES[observation.noise].counts)
    reporting, (factors, each_row["weights"]) = learn(name, observation, kind, data, rows, doubts, equations)
    factors = factors * each_row.get("trials", 1)
    if not (filled := ~np.isnan(y * factors * each_row["weights"])).any():
        raise InputError(f"No row of {name} is left to fit, once the newest and the first are set aside. Give more.")
    noise = NOISES[observation.noise].of(y, **each_row).only(filled)
    _require_possible(name, observation, noise, data, np.flatnonzero(filled))
    rows = reporting.reported(rows, np.nan_to_num(factors, nan=1 * (observation.trials is None)))
    return Column(name, observation, noise, rows, filled, kind, value, reporting)


def _require_possible(name: str, observation: Observation, noise: Noise, data: Data, rows: np.ndarray) -> None:
    if len(impossible := np.flatnonzero(noise.impossible())):
        value = noise.y[impossible[0]]
        other = '"negative_binomial"' if value >= 0 and not np.any(noise.y % 1) else '"normal"'
        raise InputError(
            f"{name} is {value:g} in {data.place(rows[impossible[0]])}, but {observation.noise} noise cannot give "
            f"{noise.refuses}. Correct that cell or leave it blank, or use noise = {other}."
        )


def _trials(column: str, data: Data) -> np.ndarray:
    """nan in a row that has none, since that says nothing."""
    trials = data.numbers(column)
    if len(bad := np.flatnonzero(trials < 0)):
        raise InputError(f"{column} is {trials[bad[0]]:g} in {data.place(bad[0])}. Correct it, or leave it blank.")
    return np.where(trials > 0, trials, np.nan)


def _censoring(name: str, data: Data, counts: bool) -> tuple[np.ndarray, np.ndarray]:
    """The half widths of the small ranges that noise in `counts` sums over; and the other cells' doubts.

    Those stand at the middle of their ranges, with the variance of a value that is anywhere in them.
    """
    y, widths = np.nan_to_num(data.numbers(name)), np.nan_to_num(data.half_widths(name))
    summed = counts & (y + widths <= MOST_CENSORED) & ((y + widths) % 1 == 0) & (2 * widths % 1 == 0)
    return widths * summed, widths * ~summed / np.sqrt(3) / np.maximum(np.abs(y), 1e-300)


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


def period_starts_of(name: str, data: Data, times: np.ndarray, equations: Equations) -> np.ndarray:
    """For each row, the time from which the column `name` counts its new(...)."""
    since, filled = interval_starts(data, equations.clock), ~np.isnan(data.numbers(name))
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
