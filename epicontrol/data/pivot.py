"""Long tables, with a row for each time and stratum, as one row for each time."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.data.grid import MAX_CELLS, Grid, require_cells
from epicontrol.data.table import Data
from epicontrol.errors import InputError

MAX_STRATA = 5000

RowsByStratum = Mapping[Any, np.ndarray]
"""The positions of each stratum's rows, in order of time; with no strata, under None."""


def rows_by_label(grid: Grid, position: int, key: str, spelling: Callable[[str], str] = str) -> dict[str, np.ndarray]:
    """`key` named the column. Labels of one `spelling` are joined under the first."""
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


def with_notes(data: Data, grid: Grid, position: int, series: RowsByStratum) -> Data:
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
    values, faults = {}, dict(texts)
    for name in dict.fromkeys(n for part in parts.values() for n in (*part.values, *part.faults) if n not in texts):
        for label, part in parts.items():
            if name in part.faults:
                faults[f"{name}[{label}]"] = part.faults[name]
                continue
            values[f"{name}[{label}]"] = column = np.full(len(row_of), np.nan)
            column[rows[label]] = part.values[name]
            column.flags.writeable = False
    aliases = {f"{theirs}[{label}]": f"{ours}[{label}]" for theirs, ours in data.aliases.items() for label in parts}
    aliases = {theirs: ours for theirs, ours in aliases.items() if ours in values or ours in faults}
    absent = {f"{name}[{label}]": own for label, part in parts.items() for name, own in part.absent.items()}
    data = replace(data, rows=tuple(row_of), values=values, absent=absent)
    return replace(data, faults=faults, labels=tuple(texts), aliases=aliases)
