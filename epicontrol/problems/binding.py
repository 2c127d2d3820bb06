"""Settles what a model leaves to its data: its start, its first values, and the functions of time that are columns."""

import re
from collections.abc import Callable, Iterator
from datetime import date
from typing import Any

import numpy as np

from epicontrol.data.cells import text
from epicontrol.data.spacing import one_interval_back
from epicontrol.data.stratified import in_spelling
from epicontrol.data.table import Data
from epicontrol.errors import InputError, at_key
from epicontrol.model.clock import Clock
from epicontrol.model.declaration import one_or_more
from epicontrol.model.expression.parse import normalise
from epicontrol.model.flat import FIRST
from epicontrol.model.model import Model
from epicontrol.model.steps import FromColumn, Steps


def settled_start(model: Model, data: Data, counts_new: bool) -> float | date:
    """By default the start is the first row, or one interval earlier if `new(...)` is observed."""
    start, first = model.start, data.times[0]
    if start is None or (data.dated and not isinstance(start, date)):
        if start:
            raise InputError("The data have dates, so the start must be a date too.", ("model", "start"))
        clock = Clock(model.time_unit, first if data.dated else None)
        start = clock.moment(interval_starts(data, clock)[0]) if counts_new else first
    return start


def with_data(model: Model, data: Data, counts_new: bool) -> Model:
    start = settled_start(model, data, counts_new)
    clock = Clock(model.time_unit, start if isinstance(start, date) else None)
    compartments, parameters = (_with_first_values(model, key, data) for key in ("compartments", "parameters"))
    controls = dict(model.controls)

    def from_the_start(column: str) -> Steps:
        return _from_the_start(data.steps(column), column, data, clock, start)

    for name, value in parameters.items():
        with at_key("model", "parameters", name):
            parameters[name] = _with_steps(value, from_the_start, model, data)
    for name, control in controls.items():
        with at_key("model", "controls", name, "history"):
            if (history := _with_steps(control.history, data.steps, model, data)) != control.history:
                controls[name] = control.replace(history=history if control.per else _one_for_all(history))
    with at_key("model"):
        return model.replace(start=start, compartments=compartments, parameters=parameters, controls=controls)


def columns_of(name: str, model: Model, data: Data) -> list[str]:
    """The table's column for each stratum, where it has such; or else the one of that name."""
    return (data.by_stratum(name, model.strata) if model.strata else None) or [in_spelling(name, model.strata)]


def interval_starts(data: Data, clock: Clock) -> np.ndarray:
    if len(data.times) < 2:
        raise InputError("One row does not show what interval new(...) covers. Give more rows.", ("data",))
    return one_interval_back(data, clock)


def input_warnings(model: Model, data: Data) -> Iterator[str]:
    """Of the table as a whole, and of the columns that the model reads."""
    yield from data.warnings
    declared = [*model.compartments.values(), *model.parameters.values(), *(c.history for c in model.controls.values())]
    values = [each for value in declared for each in one_or_more(value)]
    formulas = [each for each in values if isinstance(each, str)]
    named = dict.fromkeys(name for formula in formulas for name in FIRST.findall(normalise(formula)))
    for column in (column for name in named for column in columns_of(name, model, data)):
        if row := _first_row(data, column):
            yield f"{column} is blank in the first row, so first({column}) is its value for {text(data.times[row])}."
    named = dict.fromkeys(each.column for each in values if isinstance(each, FromColumn))
    for column in (column for name in named for column in columns_of(name, model, data)):
        if len(blank := np.flatnonzero(np.isnan(data.numbers(column)))):
            yield (
                f"{column} is blank in {len(blank):,} of its rows, first for {text(data.times[blank[0]])}. "
                "There the value before goes on holding; write 0 if that is what a blank means."
            )


def _with_first_values(model: Model, section: str, data: Data) -> dict[str, Any]:
    def first(found: re.Match[str]) -> str:
        value, *more = (f"{data.numbers(own)[_first_row(data, own)]:.15g}" for own in columns_of(found[1], model, data))
        return f"[{', '.join([value, *more])}]" if more else f"({value})" if value.startswith("-") else value

    def settled(formula: Any) -> Any:
        if isinstance(formula, tuple):
            return tuple(map(settled, formula))
        reads = isinstance(formula, str) and FIRST.search(normalise(formula))
        return FIRST.sub(first, normalise(formula)) if reads else formula

    values = dict(getattr(model, section))
    for name, formula in values.items():
        with at_key("model", section, name):
            values[name] = settled(formula)
    return values


def _first_row(data: Data, column: str) -> int:
    if not len(filled := np.flatnonzero(~np.isnan(data.numbers(column)))):
        raise InputError(f"Every cell of {column} in {data.source} is blank. Name another column.")
    return int(filled[0])


def _with_steps(value: Any, read: Callable[[str], Steps], model: Model, data: Data) -> Any:
    """`value` with each column read. In a list, a column that each stratum has stands for that of its own."""

    def settled(own: Any, position: int | None = None) -> Any:
        if not isinstance(own, FromColumn):
            return own
        if len(columns := columns_of(own.column, model, data)) == 1:
            return read(columns[0])
        return tuple(map(read, columns)) if position is None else read(columns[position])

    return tuple(map(settled, value, range(len(value)))) if isinstance(value, tuple) else settled(value)


def _one_for_all(history: Steps | tuple[Steps, ...]) -> Steps:
    """A long table repeats, for each stratum, what was done in all."""
    first, *others = one_or_more(history)
    if any(other != first for other in others):
        raise InputError('This column differs between the strata. Give the control per = "stratum".')
    assert isinstance(first, Steps)
    return first


def _from_the_start(steps: Steps, column: str, data: Data, clock: Clock, start: float | date) -> Steps:
    """The first row's value also covers the one interval before it, where a fit of `new(...)` starts."""
    (first, value), begins = steps.steps[0], clock.time(start)
    if clock.time(first) <= begins:
        return steps
    if first != data.times[0] or len(data.times) < 2 or begins < one_interval_back(data, clock)[0] - 1e-9:
        raise InputError(
            f"{column} has no value until {text(first)}, but the model starts at {text(start)}. "
            "Fill in the earlier cells, or start later. With new(...), the start is one interval before the first row."
        )
    return Steps(steps=((start, value), *steps.steps))
