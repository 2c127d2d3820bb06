"""A first look at a file: what `epicontrol data` prints, and what `epicontrol init` builds on."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from epicontrol.data.binary import SeveralSheets
from epicontrol.data.cells import text
from epicontrol.data.datasets import DATASETS
from epicontrol.data.dates import UnknownWeeks
from epicontrol.data.names import CUMULATIVE_WORD, is_attribute, matching, slug, words_of
from epicontrol.data.quality import LONG, column_warnings, dating_warnings, gap_warnings, looks_cumulative
from epicontrol.data.reading import read_by_group
from epicontrol.data.repeats import LineList, SeveralSeries, SeveralVersions
from epicontrol.data.source import Source
from epicontrol.data.spacing import after_gaps, spacing_of, tolerance
from epicontrol.data.strata import quoted
from epicontrol.data.table import Data
from epicontrol.errors import InputError
from epicontrol.language.clock import Clock
from epicontrol.language.wording import counted, figure, listed

MOST_COLUMNS = 40
NEW_NAME = (
    r"(^|_)(new|daily|weekly|neue?|nouveaux|nuev[oa]s)|nuovi|inciden|onset|admission|^cases$|anzahlfaelle$|ilitotal"
    r"|^(hospitali[sz]ation|infection)s$"
)
PREVALENCE_NAME = r"bed|hospital|active|positiv|prevalen|infect|^i$"


def keys_for(file: str, where: list[str] | None, **keys: Any) -> dict[str, Any]:
    """The `[data]` table that the command line's words stand for."""
    table: dict[str, Any] = {"dataset" if file in DATASETS and not Path(file).exists() else "path": file}
    for pair in where or ():
        column, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"--where takes COLUMN=VALUE, not '{pair}'.")
        table.setdefault("where", {})[column.strip()] = value
    return table | {key: value for key, value in keys.items() if value}


Picker = Callable[[dict[str, Any], SeveralSeries], tuple[dict[str, Any], str]]
"""From the keys so far and a long table's error: the keys to add, and a sentence that says why."""


def first_series(keys: dict[str, Any], error: SeveralSeries) -> tuple[dict[str, Any], str]:
    where = {**keys.get("where", {}), **error.where}
    return {"where": where}, f"This is a long table, and only its first series is taken. {error.message}"


def read_choosing(keys: dict[str, Any], pick: Picker = first_series) -> tuple[Data, dict[str, Any], list[str]]:
    """The data, the keys that read it, and a sentence for each key that had to be chosen here.

    Only choices that pick among right readings are made: a series, a version, a sheet, weeks a day apart, or counting
    the rows of a line list.
    """
    keys, chosen = dict(keys), list[str]()
    while True:
        try:
            return _first_group(Source(**keys)), keys, chosen
        except SeveralSeries as error:
            more, why = pick(keys, error)
            keys |= more
            chosen.append(why)
        except LineList as error:
            keys["count"] = error.count
            chosen.append(f'This is read as a line list, in which each row is one case, with count = "{error.count}".')
        except SeveralVersions as error:
            if "as_of" in keys:
                raise
            keys["as_of"] = error.column
            chosen.append(f'The table is read as one that was revised, with as_of = "{error.column}".')
        except SeveralSheets as error:
            keys["sheet"] = error.first
            chosen.append(f"The first sheet is taken. {error.message}")
        except UnknownWeeks as error:
            keys["weeks"] = "mmwr"
            chosen.append(f"MMWR weeks are assumed. {error.message}")


def _first_group(source: Source) -> Data:
    """The first group that can be read, with all the labels in its layout and the others' faults in its warnings."""
    groups = read_by_group(source)
    faults = {label: own for label, own in groups.items() if isinstance(own, InputError)}
    if not (readable := {label: own for label, own in groups.items() if isinstance(own, Data)}):
        raise next(iter(faults.values()))
    label, data = next(iter(readable.items()))
    if not source.by:
        return data
    layout = f"a group for each {source.by} ({quoted(list(groups))}), of which '{label}' is shown"
    unread = [f"{source.by} {label} cannot be read. {fault}" for label, fault in faults.items()]
    return replace(data, layout=(*data.layout, layout), warnings=(*data.warnings, *unread[:MOST_COLUMNS]))


def facts(data: Data) -> dict[str, str]:
    """How the table was understood: the lines that `epicontrol data` prints, by their labels."""
    times = data.times
    return {
        "Source": " ".join([data.source, f"({data.credit})" if data.credit else ""]).strip(),
        "Layout": "; ".join(data.layout),
        "Time": f"{data.time} ({data.time_form}{f', in {data.time_unit}s' if data.time_unit else ''})",
        "Range": f"{text(times[0])} to {text(times[-1])}, {counted(len(times), 'row')}",
        "Spacing": _spacing(data),
        "Dated": _dating(data),
    } | ({} if data.as_of is None else {"Versions": _versions(data)})


def _dating(data: Data) -> str:
    edge = "day" if data.dated else "time"
    if data.dating == "start":
        return f"start: a row's {data.time} is the first {edge} of its period. Results give the last, as the range does"
    return f"end: a row's count is for the period that ends at its {'date' if data.dated else 'time'}"


def _versions(data: Data) -> str:
    first, count = data.versions[0], len(data.versions)
    return f"{count:,} by {data.as_of_column}, from {text(first.as_of)} to {text(data.as_of)}; the newest is shown"


def columns(data: Data) -> Iterator[tuple[str, str]]:
    """Each column's name, with a few words on what it holds."""
    for name, values in list(data.values.items())[:MOST_COLUMNS]:
        if (blank := int(np.isnan(values).sum())) == len(values):
            yield name, "blank"
            continue
        notes = [f"{figure(np.nanmin(values), 7)} to {figure(np.nanmax(values), 7)}"]
        if looks_cumulative(values):
            notes.append("like a running total")
        if censored := np.count_nonzero(data.unsmoothed_half_widths(name)):
            notes.append(f"{censored:,} censored")
        if blank:
            notes.append(f"{blank:,} blank")
        yield name, ", ".join(notes)
    if len(data.values) > MOST_COLUMNS:
        yield "...", f"and {len(data.values) - MOST_COLUMNS:,} more"
    yield from ((name, "text" if name in data.labels else "not read") for name in list(data.faults)[:MOST_COLUMNS])


def is_running_total(data: Data, name: str) -> bool:
    """Whether a column is a running total.

    A short one that keeps rising may as well be an outbreak's growth, so its name must not say that it counts new cases
    or those who are ill.
    """
    values = data.values[name]
    if name in data.differenced or is_attribute(name) or not looks_cumulative(values):
        return False
    if np.count_nonzero(values > 0) >= LONG or any(map(CUMULATIVE_WORD.fullmatch, words_of(name))):
        return True
    return not re.search(f"{NEW_NAME}|{PREVALENCE_NAME}", slug(name))


def differences(data: Data) -> dict[str, str]:
    """The `columns` that would give new counts: a name and a formula for each running total."""
    totals = [name for name in list(data.values)[:MOST_COLUMNS] if "[" not in name and is_running_total(data, name)]
    return {new_name(data, name): diff_of(name) for name in totals}


def new_name(data: Data, total: str) -> str:
    """A name for the differences of the column `total`, which no column has: `new_deaths` for `total_deaths`."""
    name = "_".join(["new", *(word for word in words_of(total) if not CUMULATIVE_WORD.fullmatch(word))])
    while matching(name, [*data.values, *data.faults, data.time], data.source, data.aliases):
        name += "_diff"
    return name


def diff_of(name: str) -> str:
    return f"diff({name})" if name.isidentifier() else f"diff(`{name}`)"


def advice(data: Data) -> Iterator[str]:
    """Sentences on the running totals and the censored cells, with any key to write."""
    if found := differences(data):
        name, formula = next(iter(found.items()))
        yield f'For the new counts in a running total, write columns = {{ {name} = "{formula}" }}.'
    if censored := [name for name in data.censored if data.unsmoothed_half_widths(name).any()]:
        yield (
            f"Cells such as <5 in {listed(censored[:6])} are censored counts, and need no key. "
            "The figures above take the middle of each range."
        )


def warnings(data: Data) -> Iterator[str]:
    yield from data.warnings
    yield from gap_warnings(data, counts_new=False)
    yield from dating_warnings(data)
    yield from (fault for name, fault in data.faults.items() if name not in data.labels)
    for name, values in list(data.values.items())[:MOST_COLUMNS]:
        if np.any(values > 0):  # A column that is all negative, such as a longitude, is no count.
            yield from column_warnings(data, name, "total" if looks_cumulative(values) else "level")


def _spacing(data: Data) -> str:
    if len(data.times) < 2:
        return "none"
    spacing = spacing_of(data)
    words = spacing.clock.length(spacing.usual) if data.dated else f"{spacing.usual:.4g}"
    if spacing.months:
        every, days = spacing.months
        words = f"{len(days)} rows a month" if days[1:] else Clock("month").length(every)
    elif spacing.cycle:
        length, offsets = spacing.cycle
        steps = listed(f"{step:.4g}" for step in np.diff(offsets, append=offsets[0] + length))
        words = f"{steps}{' days' if data.dated else ''}, repeating"
    elif spacing.latest != spacing.usual:
        return f"usually {words}, but {spacing.latest:.4g} at the end"
    even = spacing.months or spacing.cycle or np.ptp(spacing.steps) <= tolerance(data, spacing.clock)
    return words if even and not len(after_gaps(data)) else f"usually {words}"
