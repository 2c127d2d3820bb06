"""From the keys of `[data]` to `Data`: one series or one for each group, with the final counts that `truth` names."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, overload

import numpy as np

from epicontrol.data.cells import text
from epicontrol.data.columns import COLUMN, DIFF, with_columns
from epicontrol.data.grid import Grid
from epicontrol.data.names import find, matching, period_edge, slug
from epicontrol.data.series import KeyedTable, find_keys
from epicontrol.data.source import Source, path_or_values
from epicontrol.data.spacing import later_rows, own_clock, tolerance, usual_spacing
from epicontrol.data.strata import match
from epicontrol.data.table import Data
from epicontrol.errors import InputError, at_key, nearest
from epicontrol.language.declaration import one_or_more

INHERITED_KEYS = ("by", "start", "smooth", "gaps", "weeks", "decimal")
"""The keys of `[data]` that always apply to its `truth` too. Others do if that table has their columns."""
ORACLE, REPEATED_BY = "oracle_value", ("horizon", "output_type", "output_type_id")


@overload
def read(table: Any = None, /, *, by: None = None, **keys: Any) -> Data: ...
@overload
def read(table: Any = None, /, *, by: str, **keys: Any) -> dict[str, Data]: ...
def read(table: Any = None, /, *, by: str | None = None, **keys: Any) -> Data | dict[str, Data]:
    """Read a file, a DataFrame or a dictionary of columns; or, with `dataset=`, a public data set.

    The keywords are the keys of a study's `[data]`: `time`, `stratum`, `count`, `sum_over`, `as_of`, `truth`, `where`,
    `start`, `end`, `exclude`, `columns`, `smooth`, `dated` and `gaps`; and, for what a file leaves ambiguous, `format`,
    `decimal`, `weeks` and `sheet`. With `by`, the result is a dictionary of each group's data, by its label.
    """
    source, found = Source(**path_or_values(table), by=by, **keys), {}
    if by is None:
        return read_series(source)
    for label, data in read_by_group(source).items():
        if isinstance(data, InputError):
            raise InputError(f"For {by} {label}: {data.message}", data.key)
        found[label] = data
    return found


def read_series(source: Source) -> Data:
    """The one series that the keys select. Several groups are an error."""
    (label, table), *others = find_keys(source, source.grid()).groups().items()
    if others:
        raise InputError(
            f"This makes {len(others) + 1:,} groups, and only `epicontrol run` takes several. "
            f'Pick one, as in where = {{ {source.by} = "{label}" }}.',
            ("by",),
        )
    return _read_group(label, table, _truth_tables(source))


def read_by_group(source: Source) -> dict[str, Data | InputError]:
    """Each group's data, or the error in them, by its label. An error in the whole table is raised."""
    tables, truths = find_keys(source, source.grid()).groups(), _truth_tables(source)
    found: dict[str, Data | InputError] = {}
    for label, table in tables.items():
        try:
            found[label] = _read_group(label, table, truths)
        except InputError as error:
            found[label] = error.with_traceback(None)
    return found


def _read_group(label: str, table: KeyedTable, truths: Mapping[str, KeyedTable]) -> Data:
    """One group's data, with its final counts if there are `truths`, which are keyed by label."""
    data = table.read()
    for name in table.keys.columns:  # One that only some strata or versions lack is an error only if they are used.
        own = [column for column in (*data.values, *data.faults) if text(name) in (column, column.split("[")[0])]
        if own and not data.values.keys() & own:
            raise InputError(data.faults[own[0]], ("columns", name))
    if not truths:
        return data
    with at_key("truth"):
        tables = list(truths.values())
        if (position := match([label], list(truths))[0]) is None:
            source = tables[0].grid.source
            raise InputError(f"No row of {source} is for '{label}'. Add its rows. {nearest(label, truths)}")
        final = _aligned(tables[position].read().versions[-1], data)
    warnings = tuple(dict.fromkeys([*data.warnings, *final.warnings]))
    return replace(data, final=replace(final, as_of=None, as_of_column=None, end=None), warnings=warnings)


def _truth_tables(source: Source) -> dict[str, KeyedTable]:
    """The rows of the table that `truth` names, by group. It is empty if there is no such key."""
    with at_key("truth"):
        return _open_truth(source, source.truth).groups() if source.truth else {}


def _aligned(final: Data, data: Data) -> Data:
    """The `final` counts from the first row of `data` on.

    They are refused unless their rows are for the same intervals.
    """
    both, cure = f"{final.source} and {data.source}", "Give both the same times."
    if final.dated != data.dated:
        raise InputError(f"Only one of {both} has dates. {cure}")
    if len((kept := final.since(data.rows[0])).rows) <= final.smooth:
        raise InputError(
            f"{final.source} has too few rows from {text(data.rows[0])} on, where the data begin. Add some."
        )
    if len(data.times) > 1:
        clock, shared = own_clock(data), kept.until(data.rows[-1]) if kept.rows[0] == data.rows[0] else kept
        ours, theirs = usual_spacing(data, clock), usual_spacing(shared if shared.times[1:] else kept, clock)
        if abs(ours - theirs) > 0.15 * ours:
            unit = " days" if data.dated else ""
            raise InputError(f"The rows of {both} are {theirs:g} and {ours:g}{unit} apart. {cure}")
        times, close = [clock.time(when) for when in kept.times], tolerance(data, clock)
        grid = np.append([clock.time(when) for when in data.rows], later_rows(data, clock, times[0] + 5 * ours))
        if not any(np.abs(grid - time).min() < close for time in times):
            cure += ' If its dates are first days, give it dated = "start".' if data.first_days else ""
            raise InputError(f"The rows of {both} fall between each other's, as {text(kept.times[0])} does. {cure}")
    return kept


def _open_truth(keys: Source, own: Source) -> KeyedTable:
    """The table of final counts, read by its `own` keys and by those of the data's `keys` that fit it."""
    grid = _without_repeats(own.grid(), keys, own)

    def has(name: str) -> bool:
        return matching(name, grid.names, grid.source, grid.aliases) is not None

    taken: dict[str, Any] = {key: getattr(keys, key) for key in INHERITED_KEYS}
    taken |= {
        key: name for key in ("stratum", "as_of") if (name := getattr(keys, key)) and all(map(has, one_or_more(name)))
    }
    taken |= {"time": keys.time} if all(map(has, keys.time)) else {}
    taken |= {"sum_over": tuple(filter(has, keys.sum_over))}
    taken |= {"count": keys.count} if keys.count and not has(keys.count) else {}
    where = {name: values for name, values in keys.where.items() if has(name) and name not in own.where}
    where = {name: _as_spelt(values, grid, name) for name, values in where.items() if not keys.is_by(name)}
    columns = dict(own.columns)
    for name, formula in keys.columns.items():
        if name not in columns and (not has(name) or _can_derive(formula, [*grid.names, *grid.aliases, *columns])):
            columns[name] = formula
    given = {key: getattr(own, key) for key in own.model_fields_set}
    if own.by and not keys.by:
        raise InputError("The data have no groups. Remove this key, or give [data] a by too.", ("by",))
    merged = own.replace(**taken | given | {"where": where | own.where, "columns": columns})
    table = _keyed_in_format(merged, keys, own, grid)
    if not own.dated and not any(period_edge(grid.names[position]) for position in table.time):
        return replace(table, keys=table.keys.replace(dated=keys.dated))
    return table


def _keyed_in_format(merged: Source, keys: Source, own: Source, grid: Grid) -> KeyedTable:
    """The truth's `grid` under the `merged` keys; with the data's format too, if it has none and that one reads it."""
    if keys.format and not own.format:
        with suppress(InputError):
            if (table := find_keys(merged.replace(format=keys.format), grid)).time_of:
                return table
    return find_keys(merged, grid)


def _without_repeats(grid: Grid, keys: Source, own: Source) -> Grid:
    """`grid` with each count once. A hub's oracle output repeats them for every horizon and output type."""
    if ORACLE not in (names := [slug(name) for name in grid.names]):
        return grid
    if "output_type" in names:
        codes, kinds = grid.distinct(names.index("output_type"))
        grid = grid.only(~np.isin(kinds, ["pmf", "cdf"])[codes])
    picked = set(map(slug, [*keys.where, *own.where]))
    telling = [position for position, name in enumerate(names) if name in picked or name not in REPEATED_BY]
    unused = {"observation", "value"} - {*names, *keys.columns, *own.columns}
    aliases = dict.fromkeys(sorted(unused), grid.names[names.index(ORACLE)])
    return replace(grid.only(~grid.cells.duplicated(telling).to_numpy()), aliases={**grid.aliases, **aliases})


def _can_derive(formula: str, names: list[str]) -> bool:
    with suppress(InputError):
        read = with_columns(formula, names, also=(DIFF,)).names
        return bool([find(name.removeprefix(COLUMN), names, "the truth", {}) for name in read])
    return False


def _as_spelt(values: tuple[Any, ...], grid: Grid, name: str) -> tuple[Any, ...]:
    """The `values` of a `where`, as the column `name` spells them. A spreadsheet makes 6 of 06."""
    words = list(dict.fromkeys(grid.distinct(grid.position(name))[1]))
    found = match(map(text, values), words)
    return tuple(value if at is None else words[at] for value, at in zip(values, found, strict=True))
