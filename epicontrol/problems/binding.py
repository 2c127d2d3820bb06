"""Settles what a model leaves to its data: its start, its first values, and the functions of time that are columns."""

import re
from collections.abc import Iterator
from datetime import date
from typing import Any

import numpy as np

from epicontrol.data.cells import text
from epicontrol.data.spacing import one_interval_back
from epicontrol.data.table import Data
from epicontrol.errors import InputError, at_key
from epicontrol.model.clock import Clock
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
    for key, function in _columns(model):
        with at_key("model", *key):
            steps = [data.steps(column) for column in columns_of(function.column, model, data)]
            if key[0] == "controls":
                controls[key[1]] = controls[key[1]].replace(history=steps if steps[1:] else steps[0])
            else:
                steps = [_from_the_start(own, function.column, data, clock, start) for own in steps]
                parameters[key[1]] = steps if steps[1:] else steps[0]
    with at_key("model"):
        return model.replace(start=start, compartments=compartments, parameters=parameters, controls=controls)


def columns_of(name: str, model: Model, data: Data) -> list[str]:
    """The table's column for each stratum, where it has such; or else the one of that name."""
    return (data.by_stratum(name, model.strata) if model.strata else None) or [name]


def interval_starts(data: Data, clock: Clock) -> np.ndarray:
    if len(data.times) < 2:
        raise InputError("One row does not show what interval new(...) covers. Give more rows.", ("data",))
    return one_interval_back(data, clock)


def input_warnings(model: Model, data: Data) -> Iterator[str]:
    """Of the table as a whole, and of the columns that the model reads."""
    yield from data.warnings
    formulas = [each for each in [*model.compartments.values(), *model.parameters.values()] if isinstance(each, str)]
    named = dict.fromkeys(name for formula in formulas for name in FIRST.findall(normalise(formula)))
    for column in (column for name in named for column in columns_of(name, model, data)):
        if row := _first_row(data, column):
            yield f"{column} is blank in the first row, so first({column}) is its value for {text(data.times[row])}."
    for column in (column for _, function in _columns(model) for column in columns_of(function.column, model, data)):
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


def _columns(model: Model) -> Iterator[tuple[tuple[str, ...], FromColumn]]:
    functions: dict[tuple[str, ...], Any] = {("parameters", name): value for name, value in model.parameters.items()}
    functions |= {("controls", name, "history"): control.history for name, control in model.controls.items()}
    return ((key, function) for key, function in functions.items() if isinstance(function, FromColumn))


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
