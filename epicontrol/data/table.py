"""Data: a table that has been read, with one row for each time."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any, Self

import numpy as np
import pandas as pd

from epicontrol.data.cells import text
from epicontrol.data.names import find
from epicontrol.data.rows import within
from epicontrol.data.stratified import in_spelling, stratified
from epicontrol.errors import InputError
from epicontrol.model.steps import Steps


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """Columns of numbers, in order of time. Make one with `read`.

    `rows` and `values` are before smoothing; `times` and `numbers` after it. A column that is not numbers is in
    `faults`, with the reason, and is an error only if it is used; `labels` are those of them that are plainly text.
    `layout` says how the file was understood.
    """

    source: str
    time: str
    rows: tuple[Any, ...]
    values: Mapping[str, np.ndarray]
    gaps: str = "skip"
    smooth: int = 1
    exclude: tuple[Any, ...] = ()
    faults: Mapping[str, str] = field(default_factory=dict)
    labels: tuple[str, ...] = ()
    aliases: Mapping[str, str] = field(default_factory=dict)
    layout: tuple[str, ...] = ()
    time_form: str = ""
    warnings: tuple[str, ...] = ()
    credit: str | None = None

    @property
    def times(self) -> list[Any]:
        """Numbers, or dates."""
        return list(self.rows[self.smooth // 2 : len(self.rows) - self.smooth // 2])

    @property
    def dated(self) -> bool:
        return isinstance(self.rows[0], date)

    @property
    def table(self) -> pd.DataFrame:
        """The columns of numbers, indexed by time."""
        index = (pd.DatetimeIndex if self.dated else pd.Index)(self.times, name=self.time)
        return pd.DataFrame({name: self.numbers(name) for name in self.values}, index=index)

    def unsmoothed(self, column: str) -> np.ndarray:
        if (name := find(column, [*self.values, *self.faults], self.source, self.aliases)) in self.faults:
            raise InputError(self.faults[name])
        return self.values[name]

    def numbers(self, column: str) -> np.ndarray:
        """A column's values, with nan for a blank. A mean over a blank is blank."""
        if self.smooth == 1:
            return self.unsmoothed(column).copy()
        return np.lib.stride_tricks.sliding_window_view(self.unsmoothed(column), self.smooth).mean(axis=1)

    def by_stratum(self, column: str, strata: Sequence[str]) -> list[str] | None:
        """The names of the columns `column[label]`, in the order of `strata`; None if there are no such columns."""
        return stratified(column, strata, [*self.values, *self.faults], self.source, self.aliases)

    def labelled(self, strata: Sequence[str]) -> Self:
        """With each stratum's columns named by its label in `strata`. The table's own spellings become aliases."""
        spelt = {name: in_spelling(name, strata) for name in (*self.values, *self.faults)}
        counts = Counter(spelt.values())
        new = {old: name for old, name in spelt.items() if name != old and counts[name] == 1}
        return replace(
            self,
            values={new.get(name, name): own for name, own in self.values.items()},
            faults={new.get(name, name): own for name, own in self.faults.items()},
            aliases={**{alias: new.get(name, name) for alias, name in self.aliases.items()}, **new},
        )

    def steps(self, column: str) -> Steps:
        """A column as a function of time, for a parameter or a control's history."""
        rows = [(when, value) for when, value in zip(self.times, self.numbers(column), strict=True) if value == value]
        if not rows:
            raise InputError(f"Every cell of {column} in {self.source} is blank. Name another column.")
        return Steps(steps=tuple(rows))

    def until(self, end: Any) -> Self:
        """The rows up to `end`, smoothed afresh, so that nothing later has any part in them."""
        kept = int(within(list(self.rows), None, end, ()).sum())
        if kept < self.smooth:
            raise InputError(f"The rows of {self.source} begin at {text(self.rows[0])}, too late for {text(end)}.")
        return replace(self, rows=self.rows[:kept], values={name: own[:kept] for name, own in self.values.items()})

    def place(self, row: int) -> str:
        return f"{self.source}, in the row for {self.time} {text(self.times[row])}"

    def to_dict(self) -> dict[str, Any]:
        """A `[data]` table that holds these rows itself."""
        columns = {name: values.tolist() for name, values in self.values.items()}
        own = {"source": self.source, "gaps": self.gaps, "smooth": self.smooth, "exclude": list(self.exclude)}
        form = {} if self.dated else {"format": "number"}
        return {"time": self.time, **own, **form, "values": {self.time: list(self.rows), **columns}}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Data) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @property
    def _identity(self) -> tuple[Any, ...]:
        columns = frozenset((name, np.nan_to_num(v, nan=np.inf).tobytes()) for name, v in self.values.items())
        return self.source, self.time, self.rows, columns, self.gaps, self.smooth, self.exclude

    def __repr__(self) -> str:
        span = f"{text(self.times[0])} to {text(self.times[-1])}"
        return f"<Data from {self.source}: {len(self.times):,} rows, {span}; {', '.join(list(self.values)[:12])}>"
