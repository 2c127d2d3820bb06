"""Settles what a model leaves to its data: its start, and the functions of time that are columns."""

from collections.abc import Iterator
from datetime import date
from typing import Any

import numpy as np

from epicontrol.data.cells import text
from epicontrol.data.spacing import one_interval_back
from epicontrol.data.table import Data
from epicontrol.errors import InputError, at_key
from epicontrol.model.clock import Clock
from epicontrol.model.model import Model
from epicontrol.model.steps import FromColumn, Steps


def with_data(model: Model, data: Data, counts_new: bool) -> Model:
    """By default the start is the first row, or one interval earlier if `new(...)` is observed."""
    start, first = model.start, data.times[0]
    if start is None or (data.dated and not isinstance(start, date)):
        if start:
            raise InputError("The data have dates, so the start must be a date too.", ("model", "start"))
        clock = Clock(model.time_unit, first if data.dated else None)
        start = clock.moment(interval_starts(data, clock)[0]) if counts_new else first
    clock = Clock(model.time_unit, start if isinstance(start, date) else None)
    parameters: dict[str, Any] = dict(model.parameters)
    controls = dict(model.controls)
    for key, function in _columns(model):
        with at_key("model", *key):
            steps = data.steps(function.column)
            if key[0] == "controls":
                controls[key[1]] = controls[key[1]].replace(history=steps)
            else:
                parameters[key[1]] = _from_the_start(steps, function.column, data, clock, start)
    with at_key("model"):
        return model.replace(start=start, parameters=parameters, controls=controls)


def interval_starts(data: Data, clock: Clock) -> np.ndarray:
    if len(data.times) < 2:
        raise InputError("One row does not show what interval new(...) covers. Give more rows.", ("data",))
    return one_interval_back(data, clock)


def input_warnings(model: Model, data: Data) -> Iterator[str]:
    """Of the table as a whole, and of the columns that the model reads."""
    yield from data.warnings
    for _, function in _columns(model):
        if len(blank := np.flatnonzero(np.isnan(data.numbers(function.column)))):
            yield (
                f"{function.column} is blank in {len(blank):,} of its rows, first for {text(data.times[blank[0]])}. "
                "There the value before goes on holding; write 0 if that is what a blank means."
            )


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
