"""Settles what a model leaves to its data: its start, its first values, and the functions of time that are columns."""

import re
from collections.abc import Callable, Iterable, Iterator
from datetime import date
from typing import Any

import numpy as np

from epicontrol.data.cells import text
from epicontrol.data.spacing import period_starts, spacing_of, tolerance
from epicontrol.data.strata import in_spelling
from epicontrol.data.table import Data
from epicontrol.errors import InputError, at_key
from epicontrol.language.axes import Along, Labels, like
from epicontrol.language.clock import SECONDS, Clock
from epicontrol.language.declaration import one_or_more
from epicontrol.language.expression.parse import normalise
from epicontrol.language.steps import FromColumn, Steps
from epicontrol.model.flat import FIRST
from epicontrol.model.model import Model
from epicontrol.model.strata import PER


def settled_start(model: Model, data: Data, counts_new: bool) -> float | date:
    """The model's start. By default it is the first row, or one interval earlier if `new(...)` is observed."""
    start, first = model.start, data.times[0]
    if counts_new and data.first_days and start == data.first_days[first]:  # That day's events come after the start.
        start = None
    if start is None or (data.dated and not isinstance(start, date)):
        if start:
            raise InputError("The data have dates, so the start must be a date too.", ("model", "start"))
        clock = Clock(model.time_unit, first if data.dated else None)
        start = clock.moment(interval_starts(data, clock)[0]) if counts_new else first
    return start


def in_unit_of(data: Data, model: Model) -> Model:
    """`model` with the unit of time that the data's column gives, if it has none. Any other is refused."""
    if (unit := data.time_unit) is None or unit == model.time_unit:
        return model
    if "time_unit" not in model.model_fields_set:
        return model.replace(time_unit=unit)
    one = SECONDS[unit] / SECONDS[model.time_unit]
    if one < 1 and len(data.times) > 1 and np.isclose(spacing_of(data).usual, one, rtol=0.01):
        return model  # Converted already: a column of days that steps by 1/7 is in weeks.
    raise InputError(
        f"The column {data.time} of {data.source} counts {unit}s, but the model's rates and lengths are in "
        f'{model.time_unit}s. Declare the model with time_unit = "{unit}", and give them in {unit}s. '
        f"If the column's numbers are {model.time_unit}s, call it {model.time_unit}.",
        ("model", "time_unit"),
    )


def without_fit(model: Model, data: Data) -> Model:
    """`with_data` for a simulation or a plan that only reads columns. It starts at the table's own first time."""
    model = in_unit_of(data, model)
    if model.start is None and not any(FIRST.search(formula) for formula in _formulas(model)):
        model = model._unchecked(start=data.as_written(data.times)[0])
    return with_data(model, data, counts_new=False)


def with_data(model: Model, data: Data, counts_new: bool) -> Model:
    """`model` with its start settled, each `first(...)` as a number, and each `{ column = ... }` as steps."""
    start = settled_start(model, data, counts_new)
    clock = Clock(model.time_unit, start if isinstance(start, date) else None)
    compartments, parameters = (_with_first_values(model, key, data) for key in ("compartments", "parameters"))
    controls = dict(model.controls)

    def steps(column: str) -> Steps:
        by_ends = data.dating == "end" and len(data.times) > 1 and (not data.dated or spacing_of(data).usual > 1)
        return (
            _steps_over_periods(column, data, clock)
            if by_ends or (counts_new and data.first_days)
            else data.steps(column)
        )

    def from_the_start(column: str) -> Steps:
        return _extended_to_start(steps(column), column, data, clock, start)

    for name, value in parameters.items():
        with at_key("model", "parameters", name):
            parameters[name] = _with_steps(value, from_the_start, model, data)
    for name, control in controls.items():
        with at_key("model", "controls", name, "history"):
            if (history := _with_steps(control.history, steps, model, data)) != control.history:
                controls[name] = control.replace(history=_on_own_axes(history, control.per, model.strata))
    with at_key("model"):
        return model.replace(start=start, compartments=compartments, parameters=parameters, controls=controls)


def columns_of(name: str, model: Model, data: Data) -> tuple[str, ...]:
    """The table's column for each stratum, where it has such; or else the one of that name."""
    found = data.along_axes(name, model.strata)
    return (found if found and model.strata.crossed else tuple(found or ())) or (in_spelling(name, model.strata),)


def interval_starts(data: Data, clock: Clock) -> np.ndarray:
    if len(data.times) < 2:
        raise InputError("One row does not show what interval new(...) covers. Give more rows.", ("data",))
    return period_starts(data, clock)


def _steps_over_periods(column: str, data: Data, clock: Clock) -> Steps:
    """A column of a table whose rows stand for periods. Each value holds for just the period of its row."""
    starts = dict(zip(data.as_written(data.times), interval_starts(data, clock).tolist(), strict=True))
    return Steps(steps=tuple((clock.moment(starts[when]), value) for when, value in data.steps(column).steps))


def _declared_values(model: Model) -> list[Any]:
    declared = [*model.compartments.values(), *model.parameters.values(), *(c.history for c in model.controls.values())]
    return [each for value in declared for each in one_or_more(value)]


def _formulas(model: Model) -> list[str]:
    return [normalise(each) for each in _declared_values(model) if isinstance(each, str)]


def input_warnings(model: Model, data: Data) -> Iterator[str]:
    """The warnings of the table as a whole, and of blanks in the columns that the model reads."""
    yield from data.warnings

    def columns(names: Iterable[str]) -> list[str]:
        return [column for name in dict.fromkeys(names) for column in columns_of(name, model, data)]

    for column in columns(name for formula in _formulas(model) for name in FIRST.findall(formula)):
        if row := _first_row(data, column):
            yield f"{column} is blank in the first row, so first({column}) is its value for {text(data.times[row])}."
    for column in columns(each.column for each in _declared_values(model) if isinstance(each, FromColumn)):
        if len(blank := np.flatnonzero(np.isnan(data.numbers(column)))):
            yield (
                f"{column} is blank in {len(blank):,} of its rows, first for {text(data.times[blank[0]])}. "
                "There the value before goes on holding; write 0 if that is what a blank means."
            )


def _with_first_values(model: Model, section: str, data: Data) -> dict[str, Any]:
    """The model's `section` with each `first(column)` replaced by the column's first value."""

    def first(found: re.Match[str]) -> str:
        value, *more = (f"{data.numbers(own)[_first_row(data, own)]:.15g}" for own in columns_of(found[1], model, data))
        return f"[{', '.join([value, *more])}]" if more else f"({value})" if value.startswith("-") else value

    def settled(formula: Any) -> Any:
        if isinstance(formula, tuple):
            return like(formula, map(settled, formula))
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
        return like(columns, map(read, columns)) if position is None else read(columns[position])

    return like(value, map(settled, value, range(len(value)))) if isinstance(value, tuple) else settled(value)


def _on_own_axes(history: Any, per: str | None, strata: Labels) -> Any:
    """A control's history, without the axes of a long table along which the control is one. Their rows must agree."""
    axes = getattr(history, "axes", tuple(strata.axes))
    if not isinstance(history, tuple) or per in PER or (per and not isinstance(history, Along)):
        return history
    cells = np.fromiter(history, object).reshape([len(strata.axes[axis]) for axis in axes])
    rows = (
        np.moveaxis(cells, axes.index(per), 0).reshape(len(strata.axes[per]), -1) if per and per in axes else [history]
    )
    if any(other != own[0] for own in rows for other in own):
        raise InputError('This column differs between the strata. Give the control per = "stratum".')
    return Along((own[0] for own in rows), (per,)) if per and per in axes else history[0]


def _extended_to_start(steps: Steps, column: str, data: Data, clock: Clock, start: float | date) -> Steps:
    """`steps` from the model's `start`. The first row's value may cover the one interval before it, and no more."""
    (first, value), begins = steps.steps[0], clock.time(start)
    if clock.time(first) <= begins:
        return steps
    if first != data.times[0] or len(data.times) < 2 or begins < period_starts(data, clock)[0] - tolerance(data, clock):
        raise InputError(
            f"{column} has no value until {text(first)}, but the model starts at {text(start)}. "
            "Fill in the earlier cells, or start later. With new(...), the start is one interval before the first row."
        )
    return Steps(steps=((start, value), *steps.steps))
