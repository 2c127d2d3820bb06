"""Data: a table that has been read, with one row for each time."""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd

from epicontrol.data.cells import text
from epicontrol.data.censored import as_cells
from epicontrol.data.names import find, time_unit
from epicontrol.data.rows import sortable, within
from epicontrol.data.strata import in_spelling, stratum_columns
from epicontrol.errors import InputError
from epicontrol.language.axes import Along, Labels
from epicontrol.language.clock import moment
from epicontrol.language.steps import Steps


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """Columns of numbers, in order of time. Make one with `read`."""

    source: str
    time: str
    rows: tuple[Any, ...]
    """The times before smoothing, as `values` are. `times` and `numbers` are after it."""
    values: Mapping[str, np.ndarray]
    gaps: str | None = None
    absent: Mapping[str, frozenset[Any]] = field(default_factory=dict)
    """With gaps = "zero", the times at which each column had no row, and was given a 0."""
    dating: str | None = None
    """Which day of its period the table's own time is: "start" or "end". None if nothing says, and it is the end."""
    first_days: Mapping[Any, Any] = field(default_factory=dict)
    """`rows` are always the ends of their periods. Where the table gives the starts, this holds each row's."""
    smooth: int = 1
    exclude: tuple[Any, ...] = ()
    faults: Mapping[str, str] = field(default_factory=dict)
    """Why each other column is not numbers. It is an error only if it is used."""
    labels: tuple[str, ...] = ()
    """Those of them that are plainly text."""
    aliases: Mapping[str, str] = field(default_factory=dict)
    layout: tuple[str, ...] = ()
    """How the file was understood."""
    time_form: str = ""
    warnings: tuple[str, ...] = ()
    """What was passed over or assumed in reading, as sentences."""
    credit: str | None = None
    group: Mapping[str, str] = field(default_factory=dict)
    """The labels that `by` and `where` left."""
    as_of: Any = None
    """In a table that was revised, the version that the rows are. It keeps the `earlier` ones, and its `end`."""
    as_of_column: str | None = None
    end: Any = None
    newest: Any = None
    """The time of the table's last row, where `end`, `exclude` or `until` has left that out."""
    earlier: tuple[Self, ...] = ()
    final: Self | None = None
    """The table that `truth` named."""
    censored: Mapping[str, np.ndarray] = field(default_factory=dict)
    """For the columns that have cells such as <5, half the width of each row's range. `values` holds its midpoint."""
    written_unit: str | None = None
    """The unit that the times themselves name, as "Week 1" does."""
    differenced: frozenset[str] = frozenset()
    """The columns that `diff` derived, whose first row is blank. With strata, their names without the label."""

    @property
    def versions(self) -> tuple[Self, ...]:
        """The table as it stood at each `as_of`, oldest first. One that was never revised has only itself."""
        return (*self.earlier, replace(self, earlier=(), final=None))

    @property
    def truth(self) -> Self:
        """What forecasts are scored against: the final counts, or else the newest version."""
        return self.final or self.versions[-1]

    def known_at(self, when: Any) -> Self:
        """The newest version that is not later than `when`, with the versions before it and nothing else."""
        if self.as_of is None:
            return self.until(when)
        versions, when = self.versions, sortable(moment(when))
        if isinstance(when, date) != self.dated:
            raise InputError(f"The versions have {'dates' if self.dated else 'numbers'}, so write this as one.")
        limit = when if self.dated else when + 1e-12 * abs(when)
        if not (count := bisect_right(versions, limit, key=lambda version: sortable(version.as_of))):
            raise InputError(
                f"The first version of {self.source} with rows to use is that of {text(versions[0].as_of)}."
            )
        return replace(versions[count - 1], earlier=versions[: count - 1], group=self.group)

    def throughout(self, change: Callable[[Self], Self]) -> Self:
        """The data with `change` made to each version and to the truth.

        An earlier version that refuses it stays as it is.
        """

        def if_possible(version: Self) -> Self:
            with suppress(InputError):
                return change(version)
            return version

        newest, final = change(self.versions[-1]), self.final and change(self.final)
        return replace(newest, earlier=tuple(map(if_possible, self.earlier)), final=final)

    @property
    def times(self) -> list[Any]:
        """Numbers, or dates."""
        return list(self.rows[self.smooth // 2 : len(self.rows) - self.smooth // 2])

    @property
    def dated(self) -> bool:
        return isinstance(self.rows[0], date)

    @property
    def time_unit(self) -> str | None:
        """The unit of times that are plain numbers, if they or their column's name give one."""
        return self.written_unit or time_unit(self.time, self.as_written(self.rows))

    def as_written(self, times: Sequence[Any]) -> list[Any]:
        """The times of these rows as the table has them."""
        return [self.first_days.get(when, when) for when in times]

    @property
    def table(self) -> pd.DataFrame:
        """The columns of numbers, indexed by time."""
        index = (pd.DatetimeIndex if self.dated else pd.Index)(self.times, name=self.time)
        return pd.DataFrame({name: self.numbers(name) for name in self.values}, index=index)

    def column(self, wanted: str) -> str:
        """The table's own name for a column of numbers."""
        if (name := find(wanted, [*self.values, *self.faults], self.source, self.aliases)) in self.faults:
            raise InputError(self.faults[name])
        return name

    def unsmoothed(self, column: str) -> np.ndarray:
        return self.values[self.column(column)]

    def numbers(self, column: str) -> np.ndarray:
        """A column's values, with nan for a blank and the midpoint for a range. A mean over a blank is blank."""
        return self.smoothed(self.unsmoothed(column))

    def unsmoothed_half_widths(self, column: str) -> np.ndarray:
        name = self.column(column)
        if name not in self.censored:
            return np.zeros(len(self.rows))
        return np.where(np.isnan(self.values[name]), 0.0, self.censored[name])

    def half_widths(self, column: str) -> np.ndarray:
        """Half the width of the range about each of `numbers`: 2 for <5, and 0 for an exact cell or a blank."""
        return np.where(np.isnan(self.numbers(column)), 0.0, self.smoothed(self.unsmoothed_half_widths(column)))

    def smoothed(self, values: np.ndarray) -> np.ndarray:
        """The centred means of `values`, which has one for each row, over `smooth` rows."""
        if self.smooth == 1:
            return values.copy()
        return np.asarray(np.lib.stride_tricks.sliding_window_view(values, self.smooth).mean(axis=1))

    def with_column(self, name: str, values: np.ndarray, half_widths: np.ndarray) -> Self:
        """With one more column, or another in place of the one called `name`. Both arrays are before smoothing."""
        censored = {other: own for other, own in self.censored.items() if other != name}
        censored |= {name: half_widths} if half_widths.any() else {}
        faults = {other: fault for other, fault in self.faults.items() if other != name}
        return replace(self, values={**self.values, name: values}, censored=censored, faults=faults)

    def by_stratum(self, column: str, strata: Sequence[str]) -> list[str] | None:
        """The names of the columns `column[label]`, in the order of `strata`; None if there are no such columns."""
        return stratum_columns(column, strata, [*self.values, *self.faults], self.source, self.aliases)

    def along_axes(self, column: str, strata: Labels) -> Along | None:
        """The same, for whichever of the strata's axes the table has."""
        faults = []
        for axes in strata.subsets:
            try:
                if found := self.by_stratum(column, strata.along(axes)):
                    return Along(found, axes)
            except InputError as error:
                faults.append(error)
        if faults:
            raise faults[0]
        return None

    def labelled(self, strata: Sequence[str]) -> Self:
        """With each stratum's columns named by its label in `strata`. The table's own spellings become aliases."""
        return self.throughout(lambda version: version._labelled(strata)) if strata else self._labelled(strata)

    def _labelled(self, strata: Sequence[str]) -> Self:
        spelt = {name: in_spelling(name, strata) for name in (*self.values, *self.faults)}
        counts = Counter(spelt.values())
        new = {old: name for old, name in spelt.items() if name != old and counts[name] == 1}
        return replace(
            self,
            values={new.get(name, name): own for name, own in self.values.items()},
            censored={new.get(name, name): own for name, own in self.censored.items()},
            absent={new.get(name, name): own for name, own in self.absent.items()},
            faults={new.get(name, name): own for name, own in self.faults.items()},
            aliases={**{alias: new.get(name, name) for alias, name in self.aliases.items()}, **new},
        )

    def steps(self, column: str) -> Steps:
        """A column as a function of time, for a parameter or a control's history."""
        times = self.as_written(self.times)
        rows = [row for row in zip(times, self.numbers(column), strict=True) if not np.isnan(row[1])]
        if not rows:
            raise InputError(f"Every cell of {column} in {self.source} is blank. Name another column.")
        return Steps(steps=tuple(rows))

    def until(self, end: Any) -> Self:
        """The rows up to `end`, smoothed afresh, so that nothing later has any part in them."""
        kept = int(within(list(self.rows), None, end, ()).sum())
        if kept < self.smooth:
            raise InputError(f"The rows of {self.source} begin at {text(self.rows[0])}, too late for {text(end)}.")
        last = sortable(self.rows[kept - 1])
        counts = [(version, bisect_right(version.rows, last, key=sortable)) for version in self.earlier]
        earlier = tuple(version._only(slice(count)) for version, count in counts if count >= self.smooth)
        return replace(self._only(slice(kept)), earlier=earlier, final=None, newest=self._newest_without(kept))

    def _newest_without(self, kept: int) -> Any:
        return self.rows[-1] if self.newest is None and kept < len(self.rows) else self.newest

    def since(self, start: Any) -> Self:
        """This version's rows from `start` on."""
        return self._only(slice(bisect_left(self.rows, sortable(start), key=sortable), None))

    def without(self, times: Sequence[Any]) -> Self:
        """The table less the rows at these times, as `exclude` would leave it."""
        kept = [when not in times for when in self.rows]
        values = {name: own[kept] for name, own in self.values.items()}
        censored = {name: own[kept] for name, own in self.censored.items()}
        rows = tuple(compress(self.rows, kept))
        exclude, newest = (*self.exclude, *times), self._newest_without(len(rows))
        return replace(self, rows=rows, values=values, censored=censored, exclude=exclude, newest=newest)

    def _only(self, rows: slice) -> Self:
        values = {name: own[rows] for name, own in self.values.items()}
        absent = {name: own.intersection(self.rows[rows]) for name, own in self.absent.items()}
        censored = {name: own[rows] for name, own in self.censored.items()}
        return replace(self, rows=self.rows[rows], values=values, censored=censored, absent=absent)

    def place(self, row: int) -> str:
        """Where the row at this position is, for a message."""
        return f"{self.source}, in the row for {self.time} {text(self.first_days.get(when := self.times[row], when))}"

    def to_dict(self) -> dict[str, Any]:
        """A `[data]` table that holds these rows itself."""
        columns = {name: self._cells(name) for name in self.values}
        own: dict[str, Any] = {
            "source": self.source,
            "smooth": self.smooth,
            "exclude": self.as_written(self.exclude),
        }
        own |= {key: value for key, value in (("gaps", self.gaps), ("dated", self.dating)) if value}
        form = {} if self.dated else {"format": "number"}
        own |= {} if self.end is None else {"end": self.end}
        own |= {"as_of": self.as_of_column} if self.as_of_column else {}
        own |= {"truth": self.final.to_dict()} if self.final else {}
        values = self._reports() if self.as_of_column else {self.time: self.as_written(self.rows), **columns}
        if self.written_unit:
            values[self.time] = [
                f"{self.written_unit} {np.format_float_positional(t, trim='-')}" for t in values[self.time]
            ]
        return {"time": self.time, **own, **form, "values": values}

    def _cells(self, name: str) -> list[Any]:
        """A column as `to_dict` writes it. One that was not read is infinite."""
        if name in self.censored:
            return as_cells(self.values[name], self.unsmoothed_half_widths(name))
        return list(self.values.get(name, np.full(len(self.rows), np.inf)).tolist())

    def _reports(self) -> dict[Any, list[Any]]:
        """The columns of a table with `as_of`: each version's new and revised rows, and its last.

        An unread value is infinite.
        """
        names, known, reports = list({n: 0 for own in self.versions for n in own.values}), dict[Any, str](), []
        for version in self.versions:
            for when, *row in zip(version.rows, *map(version._cells, names), strict=True):
                if known.get(when) != (written := repr(row)) or when == version.rows[-1]:
                    known[when] = written
                    reports.append((version.as_of, self.first_days.get(when, when), *row))
        return dict(zip([self.as_of_column, self.time, *names], map(list, zip(*reports, strict=True)), strict=True))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Data) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @property
    def _identity(self) -> tuple[Any, ...]:
        columns = frozenset((name, np.nan_to_num(v, nan=np.inf).tobytes()) for name, v in self.values.items())
        widths = {name: self.unsmoothed_half_widths(name) for name in self.censored}
        ranges = frozenset((name, own.tobytes()) for name, own in widths.items() if own.any())
        others = (
            tuple(self.as_written(self.rows)),
            ranges,
            self.time_unit,
            self.as_of,
            self.end,
            self.earlier,
            self.final,
        )
        return self.source, self.time, self.rows, columns, self.gaps, self.smooth, self.exclude, others

    def __repr__(self) -> str:
        span = f"{text(self.times[0])} to {text(self.times[-1])}"
        span += "" if self.as_of is None else f", as of {text(self.as_of)} (version {len(self.earlier) + 1:,})"
        return f"<Data from {self.source}: {len(self.times):,} rows, {span}; {', '.join(list(self.values)[:12])}>"
