"""Forecast: what a fitted model gives next, from its last row or from several earlier ones."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import date
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import pandas as pd
from pydantic import Field, InstanceOf, PlainValidator, StrictInt, model_validator

from epicontrol.data.cells import text
from epicontrol.data.spacing import ROUNDED, later_rows
from epicontrol.errors import InputError, at_key, nearest
from epicontrol.hub.config import Hub, as_hub
from epicontrol.hub.files import Rival, as_rivals
from epicontrol.hub.layout import END, IDS, REFERENCE, lengthened
from epicontrol.hub.submission import Submission, as_label, as_reference
from epicontrol.language.clock import Time, moments
from epicontrol.language.declaration import (
    FrozenDict,
    Positive,
    Table,
    Written,
    number,
    one_or_more,
)
from epicontrol.problems.fit import Fit
from epicontrol.problems.origins import (
    Asked,
    Origins,
    as_origins,
    clock_lag,
    counts_from,
    fit_at,
    is_backtest,
    origin_times,
    reference_times,
    require_truth,
)
from epicontrol.problems.problem import require_on_grid, require_size, require_span
from epicontrol.problems.sequel import Sequel

MAX_ROWS = 10_000
HUB_LEVELS = (0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99)


def _levels(value: Any) -> tuple[float, ...]:
    if isinstance(value, bool):
        return HUB_LEVELS if value else ()
    levels = [number(level) for level in one_or_more(value.tolist() if hasattr(value, "tolist") else value)]
    if not all(0 < level < 1 for level in levels):
        raise InputError("Write levels between 0 and 1, such as [0.025, 0.5, 0.975]; or false, for one line.")
    return tuple(sorted({round(level, 12) for level in levels}))


def _members(value: Any) -> bool | tuple[str, ...]:
    if isinstance(value, bool):
        return value
    if not all(isinstance(name, str) for name in one_or_more(value)) or len(set(one_or_more(value))) < 2:
        raise InputError('Write true, or name two members or more, as in ["base", "my scenario"].')
    return tuple(dict.fromkeys(value))


Label = Annotated[str, PlainValidator(as_label), Written(str)]


class Forecast(Sequel):
    """Forecast each observed column, at the rows' spacing, and score it against any later rows.

    Args:
        fit: A `Fit`, or its result. A result is not fitted again, except at `origins`.
        horizon: How far past the origin to forecast, in the model's unit of time.
        origins: Times, or a table of `start`, `end`, `every` and `last`, for a backtest. Each is fitted afresh,
            on the rows known then. By default the one origin is the fit's last row; or with `as_of`, each version.
        quantiles: The levels to give; by default the 23 of the forecast hubs. With false, the forecast is one line.
        targets: The columns to forecast, each with its name in the `target` column. By default all, as they are.
        location: The text in the `location` column.
        reference_date: The date from which the `horizon` column counts rows; by default the origin. A weekday, such as
            "Saturday", is the first after the last known row that is not before the origin.
        horizon_offset: Added to the `horizon` column. By default 0, or what the `hub` needs, such as 1 for RespiCast.
        stratum: The column that names the strata, such as "location". By default they are part of the target's name.
        task_ids: Any other columns that a hub asks for, each with its text.
        hub: The path of a hub's folder or its `tasks.json`, to check the forecast against.
        compare: Other teams' forecasts to score, by name: each a file, a folder of files or a DataFrame.
        ensemble: In a study, the scenarios whose forecasts are averaged, with "base" for the study; or true for all.
    """

    section: ClassVar[str] = "forecast"
    follows = Fit

    fit: InstanceOf[Fit]
    horizon: Positive
    origins: Annotated[Asked, PlainValidator(as_origins), Written(Time, [Time], Origins)] = None
    quantiles: Annotated[tuple[float, ...], PlainValidator(_levels), Written(bool, float, [float])] = HUB_LEVELS
    targets: Table[str] = FrozenDict()
    location: Label = ""
    reference_date: Annotated[str | float | date | None, PlainValidator(as_reference), Written(str, float)] = None
    horizon_offset: Annotated[StrictInt, Field(ge=-MAX_ROWS, le=MAX_ROWS)] | None = None
    stratum: str | None = None
    task_ids: Table[Label] = FrozenDict()
    hub: Annotated[Hub | None, PlainValidator(as_hub), Written(str, {"rounds": [object], str: object})] = None
    compare: Annotated[
        Mapping[str, Rival], PlainValidator(as_rivals), Written({str: Written(str, {str: [object]})})
    ] = FrozenDict()
    ensemble: Annotated[bool | tuple[str, ...], PlainValidator(_members), Written(bool, [str])] = False

    def __init__(self, /, fit: Any, **keys: Any) -> None:
        super().__init__(fit, **keys)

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
        require_truth(self.fit)
        if self.backtest:  # If the last has too few rows, they all have.
            last = self.origin_times()[-1]
            with at_key("origins"):
                self.fit_at(last)
        self.column_ids()
        self.reference_times()
        if self.hub:
            self._try_on_hub(self.hub)
        return self

    def _try_on_hub(self, hub: Hub) -> None:
        """Check the rows of the last origin that is one of the hub's rounds. The others are checked once solved."""
        for name in self.task_ids:
            if name not in hub.names:
                raise InputError(f"The hub has no such column. {nearest(name, hub.names)}", ("task_ids", name))
        rounds = {day for task in hub.tasks if REFERENCE in task.ids for day in task.ids[REFERENCE].allowed}
        references, clock = self.reference_times(), self.fit.clock
        origin = max(references, key=lambda origin: (text(clock.moment(references[origin])) in rounds, origin))
        with at_key("origins"):
            times = self.row_times(origin)
        if not len(times):
            return
        where = {"origin": origin, "horizon": np.arange(len(times)) + 1, "time": times}
        lines = pd.concat([pd.DataFrame({**where, "target": name}) for name in self.column_ids()], ignore_index=True)
        blank = pd.DataFrame(0.0, lines.index, self.quantiles or ["predicted"])
        rows = lengthened(pd.concat([labelled(self, lines, lines), blank], axis=1)).drop(columns="value")
        self.submission.require_taken(rows, clock, self.fit.bind().spacing)

    @property
    def submission(self) -> Submission:
        """The keys that label the rows for a hub."""
        keys = self.targets, self.location, self.stratum, self.task_ids, self.horizon_offset, self.hub
        return self._remembered(
            "submission", lambda: Submission(self.fit.observed, self.model.strata, self.output_type, *keys)
        )

    @property
    def output_type(self) -> str:
        return "quantile" if self.quantiles else "median"

    @property
    def backtest(self) -> bool:
        """Whether each origin is fitted afresh."""
        return is_backtest(self.fit, self.origins)

    def origin_times(self) -> list[float]:
        """The origins on the model's clock, in order."""
        return origin_times(self.fit, self.origins)

    def fit_at(self, origin: float) -> Fit:
        return fit_at(self.fit, origin)

    def row_times(self, origin: float) -> np.ndarray:
        """The times of the rows that are forecast from `origin`."""
        own = self.fit_at(origin) if self.backtest else self.fit
        bound, lag = own.bind(), clock_lag(self.fit, own)
        start = counts_from(own, origin - lag)
        times = later_rows(bound.data, own.clock, start + self.horizon)
        return times[times > start + bound.tolerance] + lag

    def reference_times(self) -> dict[float, float]:
        """Each origin's reference date, on the model's clock."""
        return self._remembered(
            "references", lambda: reference_times(self.fit, self.origin_times(), self.reference_date, self.horizon)
        )

    def column_ids(self) -> dict[str, dict[str, str]]:
        """The target, location and other task ids of each column that is forecast."""
        return self.submission.column_ids

    def target_names(self) -> dict[str, str]:
        """What charts and sentences call each column that is forecast: its target, and its stratum if it has one."""
        names = {}
        for name, own in self.column_ids().items():
            label = own.get(self.stratum or "", "")
            names[name] = f"{own['target']}[{label}]" if name.endswith(f"[{label}]") else own["target"]
        return names


def labelled(problem: Forecast, rows: pd.DataFrame, lines: pd.DataFrame) -> pd.DataFrame:
    """The task ids of `rows`, with the horizon counted from the reference date, as a hub counts it.

    `rows` are some of `lines`. Both have `origin`, `target`, `time`, and a `horizon` that counts from the origin.
    """
    clock, spacing, references = problem.fit.clock, problem.fit.bind().spacing, problem.reference_times()
    passed = {}
    for origin, own in lines.groupby("origin")["time"]:
        times, reference = np.unique(own), references[origin] + ROUNDED * spacing
        passed[origin] = int((times <= reference).sum() + max(reference - times[-1], 0) // spacing)
    ids = pd.DataFrame.from_dict(problem.submission.column_ids, orient="index").loc[rows["target"]].set_axis(rows.index)
    ids[REFERENCE] = moments(clock, rows["origin"].map(references))
    ids["horizon"] = (rows["horizon"] - rows["origin"].map(passed)).astype(int) + problem.submission.horizon_offsets(
        ids
    )
    ids[END] = moments(clock, rows["time"])
    return ids[list(dict.fromkeys([*IDS, *ids]))]
