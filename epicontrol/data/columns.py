"""From the cells of the rows kept to columns of numbers, read and derived."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from epicontrol.data.cells import Cells, is_uncomputed, proven_by, text, uncomputed_fault
from epicontrol.data.derived import derive
from epicontrol.data.grid import Grid
from epicontrol.data.table import Data
from epicontrol.errors import InputError


@dataclass(frozen=True)
class Columns:
    """`grid` holds the rows of `data`, and `whole` the file's. `keys` are the columns of the time, then of labels."""

    data: Data
    whole: Grid
    grid: Grid
    keys: list[int]
    decimal: str | None
    as_of: int | None = None

    def read(self, part: Data, rows: np.ndarray) -> Data:
        """`part` with the numbers in its `rows`. The decimal mark is decided from all the rows."""
        marks, faults = self._marks
        values, faults = {}, dict(faults)
        for column, numbers in self._numbers:
            own = numbers[rows]
            if len(bad := np.flatnonzero(np.isinf(own))):
                row, word = rows[bad[0]], text(column.cells[rows[bad[0]]])
                fault = column.fault(row, marks[column.name], part.place(bad[0]) + self._version(row))
                faults[column.name] = uncomputed_fault(word, self.grid.source) if is_uncomputed(word) else fault
            else:
                values[column.name], own.flags.writeable = own, False
        return replace(part, values=values, faults=faults, labels=self._labels)

    def _version(self, row: int) -> str:
        return "" if self.as_of is None else f" as of {text(self.grid.cells[self.as_of].iloc[row])}"

    @cached_property
    def _numbers(self) -> list[tuple[Cells, np.ndarray]]:
        marks = self._marks[0]
        return [(column, column.attempt(marks[column.name])) for column in self._cells.values() if column.name in marks]

    @cached_property
    def _cells(self) -> dict[int, Cells]:
        return {
            position: Cells(name, self.grid.cells[position].to_numpy(dtype=object), self.data.place)
            for position, name in enumerate(self.grid.names)
            if name and position not in self.keys
        }

    @cached_property
    def _labels(self) -> tuple[str, ...]:
        return tuple(column.name for column in self._cells.values() if column.is_text)

    @cached_property
    def _marks(self) -> tuple[dict[str, str], dict[str, str]]:
        """Each column's decimal mark, or else why it cannot be read."""
        # Dates written with points go with decimal commas, as semicolons do.
        dotted = re.match(r"\d+\.\d+\.", text(self.grid.cells[self.keys[0]].iloc[0]))
        separator, marks, faults = ";" if dotted else self.grid.separator, {}, {}
        for column in self._cells.values():
            try:
                self.grid.position(column.name)
                marks[column.name] = self.decimal or column.mark(lambda: self._proven, separator)
            except InputError as error:
                faults[column.name] = error.message
        return marks, faults

    @cached_property
    def _proven(self) -> str | None:
        spread = self.whole.cells.iloc[:: max(1, len(self.whole.cells) // 1000)]
        samples = (Cells("", spread[position].to_numpy(dtype=object), str) for position in self._cells)
        return proven_by([*self._cells.values(), *samples])


def with_derived(parts: Collection[Data], name: str, formula: str) -> list[Data]:
    """Each stratum's part with one more column. Where it cannot be derived, the reason is among the faults."""
    done = []
    for part in parts:
        try:
            values, faults = {**part.values, name: _derived(part, formula)}, _without(part.faults, name)
        except InputError as error:
            values, faults = _without(part.values, name), {**part.faults, name: error.message}
        done.append(replace(part, values=values, faults=faults))
    return done


def _derived(data: Data, formula: str) -> np.ndarray:
    values = derive(formula, [*data.values, *data.faults, *data.aliases], data.numbers)
    if len(bad := np.flatnonzero(np.isinf(values))):
        raise InputError(f"This is not a finite number in {data.place(bad[0])}. Leave that row out with exclude.")
    return values


def _without(columns: Mapping[str, Any], name: str) -> dict[str, Any]:
    return {other: value for other, value in columns.items() if other != name}
