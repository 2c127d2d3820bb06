"""Forecast: what a fitted model gives next, from its last row or from several earlier ones."""

from collections.abc import Mapping
from datetime import date
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import tomli_w
from pydantic import InstanceOf, PlainValidator, PrivateAttr, model_validator

from epicontrol.data.cells import text
from epicontrol.data.spacing import later_rows
from epicontrol.errors import InputError, at_key
from epicontrol.model.clock import Time, locate, moment
from epicontrol.model.declaration import Declaration, Positive, one_or_more, require_table
from epicontrol.model.model import Model
from epicontrol.model.toml import parse_toml
from epicontrol.problems.fit import Fit
from epicontrol.problems.problem import require_on_grid, require_size
from epicontrol.problems.simulate import require_span

MAX_ORIGINS, MAX_ROWS = 2000, 10_000


class Origins(Declaration):
    """From `start` to `end`, which by default is the last row but one; by default at each row's spacing."""

    start: Time
    end: Time | None = None
    every: Positive | None = None


def _origins(value: Any) -> Origins | tuple[float | date, ...] | None:
    if value is None or isinstance(value, Origins):
        return value
    if isinstance(value, Mapping):
        return Origins(**require_table(value))
    times = one_or_more(list(value) if isinstance(value, range) or hasattr(value, "to_list") else value)
    if not times:
        raise InputError("Name at least one origin, or leave this key out to forecast from the fit's last row.")
    return tuple(map(moment, times))


class Forecast(Declaration):
    """Forecast each observed column, at the rows' spacing, and score it against any later rows.

    Args:
        fit: A `Fit`, or its result. A result is not fitted again, except at `origins`.
        horizon: How far past the origin to forecast, in the model's unit of time.
        origins: Times, or a table of `start`, `end` and `every`, for a backtest. Each is fitted afresh, on the
            rows up to it. By default the one origin is the fit's last row.
        location: The text in the `location` column of the forecast.
    """

    section: ClassVar[str] = "forecast"

    fit: InstanceOf[Fit]
    horizon: Positive
    origins: Annotated[Origins | tuple[float | date, ...] | None, PlainValidator(_origins)] = None
    location: str = ""
    _result: Any = PrivateAttr(None)

    def __init__(self, /, fit: Any, **keys: Any) -> None:
        if not isinstance(problem := getattr(fit, "problem", fit), Fit):
            raise InputError(
                f"This must be a Fit or its result, not {type(fit).__name__}. Declare one first.", ("fit",)
            )
        Declaration.__init__(self, fit=problem, **keys)
        self._result = None if fit is problem else fit

    @model_validator(mode="after")
    def _well_posed(self) -> Self:
        bound = self.fit.bind()
        equations, spacing = bound.without_data.structure.equations, bound.spacing
        if len(bound.times) < 2:
            raise InputError("One row does not show how far apart a forecast's rows are. Give more rows.", ("data",))
        with at_key("horizon"):
            require_size(self.horizon / spacing, MAX_ROWS, "rows", "Shorten the horizon.")
            require_span(equations, bound.times[-1], self.horizon)
            require_on_grid(self.model, spacing, "The rows' spacing")
            if len(later_rows(bound.data, equations.clock, bound.times[-1] + self.horizon)) < 2:
                raise InputError(
                    f"The rows are {equations.clock.length(spacing)} apart, so this reaches none. "
                    "A horizon is in the model's unit of time, not in rows: lengthen it."
                )
        if self.origins:  # If the last has too few rows, they all have.
            last = self.origin_times()[-1]
            with at_key("origins"):
                self.fit_at(last)
        return self

    @property
    def model(self) -> Model:
        return self.fit.model

    @property
    def result(self) -> Any:
        """The `FitResult` that this was made from, if it was."""
        return self._result

    def replace(self, **keys: Any) -> Self:
        return super().replace(**{"fit": self._result or self.fit, **keys})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Forecast) and dict(self) == dict(other)

    def __hash__(self) -> int:
        return hash(tuple(self))

    def origin_times(self) -> list[float]:
        """On the model's clock, in order."""
        clock, data = self.fit.clock, self.fit.data
        if self.origins is None:
            return [clock.time(self.fit.end)]
        with at_key("origins"):
            times = self._spaced(self.origins) if isinstance(self.origins, Origins) else map(clock.time, self.origins)
            times = sorted(set(times))
            if not clock.time(data.rows[0]) < times[0] <= times[-1] <= clock.time(data.rows[-1]) + 1e-9:
                raise InputError(
                    f"The rows run from {text(data.rows[0])} to {text(data.rows[-1])}. "
                    "Every origin must come after the first, and none after the last."
                )
        return times

    def fit_at(self, origin: float) -> Fit:
        """The fit that knows no row after `origin`. Its validation rows, if any, are moved to end there."""
        fit, clock = self.fit, self.fit.clock
        try:
            data, window = fit.data.until(fit.row_time(origin)), None
            if fit.validate:
                first, last, end = (clock.time(when) for when in (*fit.validate, data.rows[-1]))
                window = (clock.moment(end - (last - first)), clock.moment(end))
            if len(data.times) < 2:
                raise InputError("Fewer than two rows come before it. Move it later.")
            return fit.replace(data=data, until=data.rows[-1], validate=window)
        except InputError as error:
            raise InputError(f"The rows up to {clock.label(origin)} cannot be fitted alone: {error}") from None

    def _spaced(self, origins: Origins) -> list[float]:
        clock, rows = self.fit.clock, [self.fit.clock.time(when) for when in self.fit.data.rows]
        start, end = clock.time(origins.start), rows[-2] if origins.end is None else clock.time(origins.end)
        if end < start:
            raise InputError(f"They would end on {clock.label(end)}, before they start. Move start earlier.")
        if origins.every is None:
            times = [time for time in rows if start <= time <= end] or [start]
            require_size(len(times), MAX_ORIGINS, "fits", "Space the origins with every.")
            return times
        require_size(count := (end - start) / origins.every, MAX_ORIGINS, "fits", "Lengthen every.")
        spaced = start + origins.every * np.arange(int(count + 0.1) + 1)
        # Months differ in length, so an origin that falls just off a row is that row.
        nearest = np.array(rows)[locate(np.array(rows), spaced)]
        spaced = np.where(np.abs(nearest - spaced) < 0.1 * min(np.diff(rows).min(), origins.every), nearest, spaced)
        return [float(time) for time in spaced if time <= end + 1e-9 * origins.every]

    def to_toml(self) -> str:
        """The text of a study file that holds this forecast and its fit."""
        own = {key: value for key, value in self.to_dict().items() if key != "fit"}
        return f"{self.fit.to_toml()}\n{tomli_w.dumps({self.section: own})}"

    @classmethod
    def from_toml(cls, text: str) -> Self:
        """The forecast that `to_toml` wrote."""
        with at_key(cls.section):
            own = require_table(parse_toml(text).get(cls.section))
        return cls(Fit.from_toml(text), **own)
