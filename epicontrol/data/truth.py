"""The final counts, read as the data are wherever their table allows it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from epicontrol.data.cells import text
from epicontrol.data.derived import derive
from epicontrol.data.grid import Grid
from epicontrol.data.names import find, matching, period_edge, slug
from epicontrol.data.opened import Opened, open_table
from epicontrol.data.spacing import later_rows, own_clock, tolerance, usual_spacing
from epicontrol.data.strata import match
from epicontrol.data.table import Data
from epicontrol.errors import InputError, at_key, nearest

if TYPE_CHECKING:
    from epicontrol.data.source import Source

ALWAYS = ("by", "start", "smooth", "gaps", "weeks", "decimal")
ORACLE, REPEATED_BY = "oracle_value", ("horizon", "output_type", "output_type_id")


def truth_for(keys: Source) -> Callable[[str, Data], Data]:
    """What gives a group's data their truth. A fault of the whole table is raised at once."""
    if keys.truth is None:
        return lambda label, data: data
    with at_key("truth"):
        groups = _opened(keys, keys.truth).groups()

    def joined(label: str, data: Data) -> Data:
        with at_key("truth"):
            if (found := match([label], list(groups))[0]) is None:
                source = next(iter(groups.values())).grid.source
                raise InputError(f"No row of {source} is for '{label}'. Add its rows. {nearest(label, groups)}")
            final = _beside(list(groups.values())[found].read().versions[-1], data)
        warnings = tuple(dict.fromkeys([*data.warnings, *final.warnings]))
        return replace(data, final=replace(final, as_of=None, as_of_column=None, end=None), warnings=warnings)

    return joined


def _beside(final: Data, data: Data) -> Data:
    """`final` from the first row of `data` on. Its rows must be for the same intervals."""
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


def _opened(keys: Source, own: Source) -> Opened:
    grid = _without_repeats(own.grid(), keys, own)

    def has(name: str) -> bool:
        return matching(name, grid.names, grid.source, grid.aliases) is not None

    taken: dict[str, Any] = {key: getattr(keys, key) for key in ALWAYS}
    taken |= {key: name for key in ("stratum", "as_of") if (name := getattr(keys, key)) and has(name)}
    taken |= {"time": keys.time} if all(map(has, keys.time)) else {}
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
    opened = _in_format(merged, keys, own, grid)
    if not own.dated and not any(period_edge(grid.names[position]) for position in opened.time):
        return replace(opened, keys=opened.keys.replace(dated=keys.dated))
    return opened


def _in_format(merged: Source, keys: Source, own: Source, grid: Grid) -> Opened:
    """Opened with the data's `format`, if it has none of its own and that one reads its times."""
    if keys.format and not own.format:
        with suppress(InputError):
            if (opened := open_table(merged.replace(format=keys.format), grid)).meanings:
                return opened
    return open_table(merged, grid)


def _without_repeats(grid: Grid, keys: Source, own: Source) -> Grid:
    """A hub's oracle output gives each count once for every horizon and output type, beside rows of probabilities."""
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
    ones = dict.fromkeys(names, np.ones(1))
    with suppress(InputError):
        derive(formula, names, lambda name: ones[find(name, names, "the truth", {})])
        return True
    return False


def _as_spelt(values: tuple[Any, ...], grid: Grid, name: str) -> tuple[Any, ...]:
    """A spreadsheet makes 6 of 06."""
    words = list(dict.fromkeys(grid.distinct(grid.position(name))[1]))
    found = match(map(text, values), words)
    return tuple(value if at is None else words[at] for value, at in zip(values, found, strict=True))
