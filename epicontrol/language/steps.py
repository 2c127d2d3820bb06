"""A function of time. A known input, a control's history, a fitted rate and a policy are all this one type."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import date
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, PlainValidator, StrictBool, field_validator

from epicontrol.errors import InputError, at_key
from epicontrol.language.clock import Clock, Time, moment
from epicontrol.language.declaration import (
    Cache,
    Declaration,
    Finite,
    Written,
    is_list,
    pair,
    require_known,
    require_table,
)


def _row(row: Any) -> tuple[Any, Any]:
    time, value = pair(row, "[time, value]")
    if isinstance(value, str) and not value[:1].isdigit():
        raise InputError(
            f"A step's value must be a number, not '{value}'. To estimate its size, step from 0 to 1 and multiply "
            f'by a parameter in the flow: "(1 - {value} * lockdown) * ...".'
        )
    return time, value


class Steps(Declaration):
    """A value that changes at given times. The last holds for ever.

    Args:
        steps: `[[time, value], ...]`. Each value holds from its time until the next.
        linear: Whether each value moves evenly to the next instead.
    """

    steps: tuple[Annotated[tuple[Time, Finite], BeforeValidator(_row)], ...]
    linear: StrictBool = False

    @field_validator("steps")
    @classmethod
    def _not_empty(cls, steps: tuple[Any, ...]) -> tuple[Any, ...]:
        if not steps:
            raise InputError("Give at least one [time, value].")
        return steps

    @classmethod
    def of(cls, times: Any, values: Any, linear: bool = False) -> Self:
        """Steps from arrays of numeric times and values, which are not validated."""
        times, values = np.array(times, dtype=float), np.array(values, dtype=float)
        steps = cls.model_construct(steps=tuple(zip(times.tolist(), values.tolist(), strict=True)), linear=linear)
        steps.__dict__["_cache"] = Cache({"dated": False, 0: times, 1: values})
        return steps

    @classmethod
    def constant(cls, value: float) -> Self:
        return cls.of([-np.inf], [value])

    @classmethod
    def summed(cls, times: Sequence[float], values: Sequence[float]) -> Self:
        """From `times` in any order: at each, the value changes by as much as it differs from the one listed before."""
        order = np.argsort(times[1:], kind="stable")
        levels = dict(zip(np.take(times[1:], order), values[0] + np.cumsum(np.diff(values)[order]), strict=True))
        return cls.of([-np.inf, *levels], [values[0], *levels.values()])

    @property
    def dated(self) -> bool:
        """Whether any time is still a date."""
        return self._remembered("dated", lambda: any(isinstance(time, date) for time, _ in self.steps))

    @property
    def times(self) -> np.ndarray:
        return self._column(0)

    @property
    def values(self) -> np.ndarray:
        return self._column(1)

    def _column(self, position: int) -> np.ndarray:
        column = self._remembered(position, lambda: np.array([row[position] for row in self.steps]))
        column.flags.writeable = False
        return column

    @property
    def jumps(self) -> np.ndarray:
        """The times at which the value jumps, or if `linear` the slope."""
        if self.linear:
            return self.times[np.diff(self._slopes) != 0]
        return self.times[1:][np.diff(self.values) != 0]

    @property
    def _slopes(self) -> np.ndarray:
        """Of linear steps, the n + 1 slopes: before the first time, between each two, and after the last."""
        return np.concatenate([[0], np.diff(self.values) / np.diff(self.times), [0]])

    def slope(self, times: Any) -> np.ndarray:
        """The derivative of linear steps, at `times` that fall between their own."""
        return self._slopes[np.searchsorted(self.times, times)]

    def on(self, clock: Clock) -> Self:
        """The same steps with every date turned into a number."""
        with at_key("steps"):
            times = [clock.time(time) for time, _ in self.steps] if self.dated else self.times
            if len(unordered := np.flatnonzero(np.diff(times) <= 0)):
                (earlier, _), (later, _) = self.steps[unordered[0] : unordered[0] + 2]
                raise InputError(f"{later} does not come after {earlier}. List the steps in order of time.")
        return self.of(times, self.values, self.linear) if self.dated else self

    def at(self, times: Any) -> np.ndarray:
        """The value from each of `times` onwards. A time within rounding of a step counts as that step."""
        if self.linear:
            return np.asarray(np.interp(times, self.times, self.values))
        nudged = times + 1e-12 * np.abs(times)
        return self.values[np.maximum(np.searchsorted(self.times, nudged, side="right") - 1, 0)]

    def shifted(self, lag: float) -> Self:
        """The same steps, so much later."""
        return self.of(self.times + lag, self.values, self.linear)

    def then(self, later: "Steps") -> Self:
        """These steps until `later` begins, and `later` from then on."""
        begins = later.times[0]
        return self.model_construct(steps=(*(row for row in self.steps if row[0] < begins), *later.steps))


def _time_or_formula(value: Any) -> float | date | str:
    return value if _is_formula(value) else moment(value)


def _is_formula(time: Any) -> bool:
    return isinstance(time, str) and any(letter.isalpha() for letter in time) and not re.match(r"\s*\d+-\d", time)


class MovingSteps(Declaration):
    """A parameter's steps, some of whose times are other parameters. Those may be estimated, uncertain or chosen.

    Args:
        steps: `[[time, value], ...]`, in which a time may be an expression such as "t1" or "t1 + 30".
    """

    steps: tuple[
        Annotated[
            tuple[Annotated[float | date | str, PlainValidator(_time_or_formula), Written(float, date, str)], Finite],
            BeforeValidator(_row),
        ],
        ...,
    ]

    @property
    def dated(self) -> bool:
        return any(isinstance(time, date) for time, _ in self.steps)


def is_moving(value: Any) -> bool:
    """Whether a declared value is `MovingSteps`, or is to be read as such."""
    rows = value.get("steps") if isinstance(value, Mapping) else None
    written = is_list(rows) and any(is_list(row) and len(row) and _is_formula(row[0]) for row in rows or ())
    return written or isinstance(value, MovingSteps)


def as_step(value: Any) -> Any:
    """A comparison such as "t > t1" as the steps that it stands for. Any other value stays as it is."""
    if not (isinstance(value, str) and (match := re.fullmatch(r"\s*t\s*([<>])=?\s*([^<>=]+?)\s*", value))):
        return value
    time, before = match[2], float(match[1] == "<")
    with suppress(ValueError):
        time = float(time)
    return {"steps": [[0, before], [time, 1 - before]]}


def switch(active: tuple[float | date, float | date] | None, clock: Clock) -> Steps:
    """The indicator of the period `active`: 1 from its first time until its second, and otherwise 0.

    With none, always 1.
    """
    if active is None:
        return Steps.constant(1)
    first, last = map(clock.time, active)
    if not first < last:
        raise InputError("Write [from, to], with the earlier time first.")
    return Steps.of([-np.inf, first, last], [0, 1, 0])


class FromColumn(Declaration):
    """Steps that a table has yet to supply. A problem with data replaces this with the column's rows.

    Args:
        column: The column of the data that holds the values.
    """

    column: str


def function_of_time(value: Any) -> Steps | FromColumn:
    if isinstance(value, Steps | FromColumn):
        return value
    require_known(table := require_table(value), ["steps", "linear", "column"])
    return FromColumn(**table) if "column" in table else Steps(**table)
