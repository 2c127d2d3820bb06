"""The columns of numbers in the rows that are kept: read, derived from others, and set side by side for strata."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.data.cells import NumberColumn, is_number, is_uncomputed, proven_mark_of, text, uncomputed_fault
from epicontrol.data.censored import holds_counts, split_ranges
from epicontrol.data.differences import difference
from epicontrol.data.grid import MAX_CELLS, Grid, require_cells
from epicontrol.data.table import Data
from epicontrol.errors import InputError
from epicontrol.language.expression.evaluate import numeric, rewrite, substitute
from epicontrol.language.expression.parse import parse
from epicontrol.language.expression.tree import NUMPY, OPERATORS, Call, Expr, Name


@dataclass(frozen=True)
class ColumnReader:
    """Reads the numbers in `grid`, which holds the rows of `data`. `unfiltered` holds all the rows of the file.

    `keys` are the positions of the columns that are not read: the time's first, and then those of labels and of
    `as_of`.
    """

    data: Data
    unfiltered: Grid
    grid: Grid
    keys: list[int]
    decimal: str | None
    as_of: int | None = None

    def read(self, part: Data, rows: np.ndarray) -> Data:
        """`part` with the numbers in these `rows` of the grid.

        A column that has a bad cell there is among its faults.
        """
        marks, faults = self._decimal_marks
        values, faults = {}, dict(faults)
        for column, numbers in self._numbers:
            own = numbers[rows]
            if len(bad := np.flatnonzero(np.isinf(own))):
                row, word = rows[bad[0]], text(column.cells[rows[bad[0]]])
                fault = column.fault(row, marks[column.name], part.place(bad[0]) + self._version(row))
                faults[column.name] = uncomputed_fault(word, self.grid.source) if is_uncomputed(word) else fault
            else:
                values[column.name], own.flags.writeable = own, False
        censored = {name: own[rows] for name, own in self._half_widths.items() if name in values and own[rows].any()}
        return replace(part, values=values, censored=censored, faults=faults, labels=self._labels)

    def _version(self, row: int) -> str:
        return "" if self.as_of is None else f" as of {text(self.grid.cells[self.as_of].iloc[row])}"

    @cached_property
    def _numbers(self) -> list[tuple[NumberColumn, np.ndarray]]:
        marks = self._decimal_marks[0]
        return [
            (column, column.values_or_inf(marks[column.name]))
            for column in self._columns.values()
            if column.name in marks
        ]

    @cached_property
    def _columns(self) -> dict[int, NumberColumn]:
        return {p: NumberColumn(self.grid.names[p], cells, self.data.place) for p, (cells, _) in self._cells.items()}

    @cached_property
    def _half_widths(self) -> dict[str, np.ndarray]:
        return {self.grid.names[position]: own for position, (_, own) in self._cells.items() if own is not None}

    @cached_property
    def _cells(self) -> dict[int, tuple[np.ndarray, np.ndarray | None]]:
        """By position, what `split_ranges` makes of each column that is read."""
        return {
            position: split_ranges(self.grid.cells[position].to_numpy(dtype=object), partial(self._is_count, position))
            for position, name in enumerate(self.grid.names)
            if name and position not in self.keys
        }

    def _is_count(self, position: int) -> bool:
        """By the whole file, since the rows that are kept may all be <5."""
        return holds_counts(self.grid.names[position], self.unfiltered.distinct(position)[1])

    @cached_property
    def _labels(self) -> tuple[str, ...]:
        return tuple(column.name for column in self._columns.values() if column.is_text)

    @cached_property
    def _decimal_marks(self) -> tuple[dict[str, str], dict[str, str]]:
        """By name, the decimal mark of each column that can be read, and the fault of each that cannot."""
        # Dates written with points go with decimal commas, as semicolons do.
        dotted = re.match(r"\d+\.\d+\.", text(self.grid.cells[self.keys[0]].iloc[0]))
        separator, marks, faults = ";" if dotted else self.grid.separator, {}, {}
        for column in self._columns.values():
            try:
                self.grid.position(column.name)
                marks[column.name] = self.decimal or column.mark(lambda: self._table_mark, separator)
            except InputError as error:
                faults[column.name] = error.message
        return marks, faults

    @cached_property
    def _table_mark(self) -> str | None:
        """The decimal mark that the table proves, in the rows that are kept or in a sample of the others."""
        spread = self.unfiltered.cells.iloc[:: max(1, len(self.unfiltered.cells) // 1000)]
        samples = (NumberColumn("", spread[position].to_numpy(dtype=object), str) for position in self._columns)
        return proven_mark_of([*self._columns.values(), *samples])


DIFF = "diff"
Ranges = tuple[np.ndarray, np.ndarray]
"""A column's midpoints, and its half-widths."""


def with_derived(parts: Collection[Data], name: str, formula: str) -> list[Data]:
    """Each stratum's part with one more column. Where it cannot be derived, the reason is among the faults."""
    done = []
    for part in parts:
        try:
            differenced = part.differenced | ({name} if re.search(rf"\b{DIFF}\s*\(", formula) else set())
            done.append(replace(part.with_column(name, *_derived(part, formula)), differenced=differenced))
        except InputError as error:
            values, censored = _without(part.values, name), _without(part.censored, name)
            done.append(replace(part, values=values, censored=censored, faults={**part.faults, name: error.message}))
    return done


def _derived(data: Data, formula: str) -> Ranges:
    values, half_widths = derive_ranges(formula, data)
    if len(bad := np.flatnonzero(np.isinf(values))):
        raise InputError(f"This is not a finite number in {data.place(bad[0])}. Leave that row out with exclude.")
    return values, half_widths


def _without(columns: Mapping[str, Any], name: str) -> dict[str, Any]:
    return {other: value for other, value in columns.items() if other != name}


COLUMN = "`"
"""Begins a name that is known to be a column's."""


def derive(formula: str | float, names: Collection[str], numbers: Callable[[str], np.ndarray]) -> np.ndarray:
    """The column that a `formula` gives, with infinity where that is undefined. `numbers` reads each of the `names`."""
    expr = with_columns(formula, names)
    return _evaluated(expr, {name: numbers(name.removeprefix(COLUMN)) for name in sorted(expr.names)})


def derive_ranges(formula: str | float, data: Data) -> Ranges:
    """As `derive`, on the rows of `data` before smoothing, with the half-widths that censored cells give.

    Each column adds half the change that its own range makes. That is exact for sums and multiples.
    """
    expr = with_columns(formula, [*data.values, *data.faults, *data.aliases], also=(DIFF,))
    return _ranges(expr, data)


def _ranges(expr: Expr, data: Data) -> Ranges:
    """`expr` on the columns of `data`. Each `diff(...)` in it is worked out first, and then stands as a column."""
    columns: dict[str, Ranges] = {}

    def as_column(node: Expr) -> Expr | None:
        if isinstance(node, Name):
            name = node.name.removeprefix(COLUMN)
            columns[node.name] = data.unsmoothed(name), data.unsmoothed_half_widths(name)
        elif isinstance(node, Call) and node.op == DIFF:
            with np.errstate(invalid="ignore"):  # An infinite total is refused by the caller.
                columns[name := f"{DIFF} {len(columns)}"] = difference(data, *_ranges(node.args[0], data))
            return Name(name)
        return None

    return _propagated(rewrite(expr, as_column), columns)


def _propagated(expr: Expr, columns: Mapping[str, Ranges]) -> Ranges:
    midpoints = {name: own[0] for name, own in columns.items()}
    values = _evaluated(expr, midpoints)
    half_widths = np.zeros(len(values))
    for name, (middle, half) in columns.items():
        if half.any():
            ends = np.array([numeric(expr, midpoints | {name: middle + side * half}) for side in (-1, 1)])
            half_widths += np.ptp(np.where(np.isfinite(ends), ends, np.nan_to_num(values, posinf=0)), axis=0) / 2
    return values, half_widths


def _evaluated(expr: Expr, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    if not columns:
        raise InputError('This reads no column. Write it as "recovered + dead" is written.')
    values, blank = numeric(expr, columns), np.isnan(list(columns.values())).any(axis=0)
    return np.where(blank, np.nan, np.where(np.isfinite(values), values, np.inf))


def with_columns(formula: str | float, names: Collection[str], also: Collection[str] = ()) -> Expr:
    """`formula` parsed, with `COLUMN` before each column whose name is quoted, or is no identifier.

    Such a name may be in backticks or quotes, or stand bare; the longest that fits is meant. The operations in `also`
    are allowed beside plain arithmetic.
    """
    odd = sorted((n for n in names if n and not n.isidentifier()), key=len, reverse=True)
    bare = "|".join(map(re.escape, odd)) or "(?!)"
    written: dict[str, str] = {}

    def stand_in(found: re.Match[str]) -> str:
        if not (name := found["quoted"] or found["bare"]):
            return found[0]  # A stratum's label, in which a quote or a column's name means nothing.
        if found["bare"] and is_number(name):
            raise InputError(f"{name} could be the number or the column. Write `{name}` for the column, or {name}.0.")
        symbol = "_" + re.sub(r"\W", "_", name) + f"_{len(written)}"  # Much the same to read, in an error.
        written[symbol] = name
        return f" {symbol} "

    pattern = rf"(?P<quote>[`'\"])(?P<quoted>.+?)(?P=quote)|(?<![\w.])(?P<bare>{bare})(?![\w.])|(?<=[\w)`])\[[^\]]*\]"
    expr = parse(re.sub(pattern, stand_in, text(formula), flags=re.IGNORECASE), (DIFF,))
    for node in expr.walk():
        if isinstance(node, Call) and node.op not in (*OPERATORS, *NUMPY, *also):
            if node.op == DIFF:
                raise InputError("diff(...) makes a column of its own. Write it in the columns of [data].")
            raise InputError(f"{node.op}(...) is about a model, not about columns. Use it in the fit's observe.")
    return substitute(expr, {symbol: Name(COLUMN + name) for symbol, name in written.items()})


MAX_STRATA = 5000

RowsByStratum = Mapping[Any, np.ndarray]
"""The positions of each stratum's rows, in order of time; with no strata, under None."""


def rows_by_label(grid: Grid, position: int, key: str, spelling: Callable[[str], str] = str) -> dict[str, np.ndarray]:
    """The rows of each label in the column at `position`, which `key` names. Labels of one `spelling` are joined."""
    codes, words = grid.distinct(position)
    if len(words) > MAX_STRATA:
        raise InputError(
            f"{grid.names[position]} has {len(words):,} labels, and the limit is {MAX_STRATA:,}. "
            "Name the column of age groups or regions, or keep fewer with where.",
            (key,),
        )
    first = {spelling(word): word for word in reversed(words)}
    joined, labels = pd.factorize(np.array([first[spelling(word)] for word in words], dtype=object))
    codes = joined[codes]
    return {label: np.flatnonzero(codes == code) for code, label in enumerate(labels)}


def with_stratum_notes(data: Data, grid: Grid, position: int, series: RowsByStratum) -> Data:
    """`data` saying that the column at `position` gave it strata, and warning of rows that have none."""
    name, warnings = grid.names[position], data.warnings
    if "" in series:
        row = grid.cells.index[series[""][0]]
        warnings += (f"{name} is blank in row {row} of {grid.source}. Such rows belong to no stratum.",)
    return replace(data, layout=(*data.layout, f"a column for each {name}"), warnings=warnings)


def side_by_side(data: Data, parts: Mapping[str, Data]) -> Data:
    """`data` with each stratum's columns, named as cases[0-19] is. A column of text stays one column."""
    row_of = {when: row for row, when in enumerate(dict.fromkeys(data.rows))}
    require_cells(len(row_of) * sum(len(part.values) for part in parts.values()), MAX_CELLS, data.source)
    rows = {label: [row_of[when] for when in part.rows] for label, part in parts.items()}
    texts = {name: fault for part in parts.values() for name, fault in part.faults.items() if name in part.labels}
    values, censored, faults = {}, {}, dict(texts)
    for name in dict.fromkeys(n for part in parts.values() for n in (*part.values, *part.faults) if n not in texts):
        for label, part in parts.items():
            if name in part.faults:
                faults[f"{name}[{label}]"] = part.faults[name]
                continue
            values[f"{name}[{label}]"] = column = np.full(len(row_of), np.nan)
            column[rows[label]] = part.values[name]
            column.flags.writeable = False
            if name in part.censored:
                censored[f"{name}[{label}]"] = np.bincount(rows[label], part.censored[name], len(row_of))
    aliases = {f"{theirs}[{label}]": f"{ours}[{label}]" for theirs, ours in data.aliases.items() for label in parts}
    aliases = {theirs: ours for theirs, ours in aliases.items() if ours in values or ours in faults}
    absent = {f"{name}[{label}]": own for label, part in parts.items() for name, own in part.absent.items()}
    data = replace(data, rows=tuple(row_of), values=values, censored=censored, absent=absent)
    differenced = frozenset[str]().union(*(part.differenced for part in parts.values()))
    return replace(data, faults=faults, labels=tuple(texts), aliases=aliases, differenced=differenced)
