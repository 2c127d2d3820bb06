"""Influential outliers: rows that break with their neighbours, and without which the estimates would be others."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from epicontrol.data.cells import text
from epicontrol.errors import Check, InputError
from epicontrol.language.wording import few, figure
from epicontrol.problems.fit import Fit
from epicontrol.problems.results import FitResult

JUMP, SCATTERS = np.log(2.2), 5
"""A break is a change of logarithm that departs from the trend by the first, and by the second times the usual."""
LONGEST, MOST_RUNS, FEWEST_ROWS = 3, 3, 6
"""Outliers come in runs of at most so many rows, or of zeros. More runs than that are the column's habit."""
INFLUENCE = 0.1
"""The share by which an estimate must move."""


def with_outliers_named(result: FitResult, refit: Callable[[Fit], FitResult]) -> FitResult:
    """`result`, led by the rows that decide it, if there are any. `refit` solves the fit without them."""
    data = result.problem.bind().data
    suspects = {name: rows for name in result.problem.observed if len(rows := _outliers(data.unsmoothed(name)))}
    times = [data.rows[row] for row in sorted({row for rows in suspects.values() for row in rows})]
    if not times or 2 * len(times) > len(data.rows):
        return result
    try:
        other = refit(result.problem.replace(data=result.problem.data.without(times)))
    except InputError:  # What is left cannot be fitted, so nothing can be said.
        return result
    if not other.ok or not (moved := _moved(result, other) or _closer(result, other, times)):
        return result
    alike: dict[str, list[str]] = {}
    for name, rows in suspects.items():
        for row in rows:
            value, when = figure(data.unsmoothed(name)[row], 7), text(data.as_written(data.rows)[row])
            alike.setdefault(f"{name} is {value} for {data.time}", []).append(when)
    cells = [f"{cell} {few(whens)}" for cell, whens in alike.items()]
    opening, them = ("One row decides", "it") if len(times) == 1 else (f"{len(times)} rows decide", "them")
    lead = f"{opening} this fit: {few(cells)}, out of line with the rows beside {them}."
    detail = f"{lead} Without {them}, {few(moved)}. If that is a mistake, add {_cure(result.problem, times)} to [data]."
    return replace(
        result,
        message=f"{lead} {result.message}",
        warnings=(detail, *result.warnings),
        checks=(Check("Outliers", False, detail), *result.checks),
    )


def _outliers(values: np.ndarray) -> np.ndarray:
    """The rows of short runs, or runs of zeros, that breaks cut off from the rest of a column."""
    filled = np.flatnonzero(np.isfinite(values))
    y = values[filled]
    if len(y) < FEWEST_ROWS or not (typical := np.quantile(np.abs(y), 0.8)):
        return filled[:0]
    changes = np.diff(np.arcsinh(y / (0.05 * typical)))
    departures = np.abs(changes - median_filter(changes, 5, mode="mirror"))
    scatter = 1.48 * np.median(np.abs(np.diff(changes))) / np.sqrt(2)
    breaks = np.flatnonzero((departures > max(JUMP, SCATTERS * scatter)) & (np.abs(changes) > JUMP)) + 1
    runs = np.split(np.arange(len(y)), breaks)
    body = max(runs, key=lambda run: np.count_nonzero(y[run]))
    apart = [run for run in runs if run is not body and (len(run) <= LONGEST or not y[run].any())]
    # An outbreak may set off steeply, and a total from 0. Only a longer run of zeros there is suspect.
    if apart and apart[0][0] == 0 and changes[apart[0][-1]] > 0 and (len(apart[0]) == 1 or y[apart[0]].any()):
        apart = apart[1:]
    # Between an outlier and the table's end, a short run is in line with the rest.
    if len(apart) > 1:
        apart = [run for run in apart if _is_between_breaks(run, changes) or not _follows(run, apart, changes)]
    return filled[np.concatenate(apart)] if 0 < len(apart) <= MOST_RUNS else filled[:0]


def _is_between_breaks(run: np.ndarray, changes: np.ndarray) -> bool:
    """Whether a run is entered and left by changes of opposite sign, as a spike or a hole is."""
    return bool(run[0] > 0 and run[-1] < len(changes) and changes[run[0] - 1] * changes[run[-1]] < 0)


def _follows(run: np.ndarray, others: list[np.ndarray], changes: np.ndarray) -> bool:
    """Whether a run lies next to a spike or a hole."""
    beside = (own for own in others if own[-1] + 1 == run[0] or own[0] - 1 == run[-1])
    return any(_is_between_breaks(own, changes) for own in beside)


def _moved(result: FitResult, other: FitResult) -> list[str]:
    """If the `other` fit puts any figure clearly elsewhere, all that it visibly changes, in words."""
    ours, theirs = (
        {**own.parameters, **({"Rt": own.rt} if own.varying else {"R0": own.r0})} for own in (result, other)
    )
    vague = {*other.open, *(["R0"] if other.open else [])}
    found, clearly = [], False
    for name, value in reversed(theirs.items()):
        if value is None or name in vague:
            continue
        if (was := ours[name]) is None:
            clearly = True
        elif not clearly and abs(was - value) > INFLUENCE * abs(value):
            ends = (other.intervals or {}).get(name) if name in other.parameters else None
            clearly = not (ends and ends[0] <= was <= ends[1])
        if was is None or figure(was, 2) != figure(value, 2):
            found.append(f"{name} is {figure(value, 3)}")
    return found if clearly else []


def _closer(result: FitResult, other: FitResult, times: list[Any]) -> list[str]:
    """For a fit whose estimates are open: words that say so, if it misses the other rows by under half as much."""
    kept = [when not in times for when in result.problem.data.times]
    for name, own in other.columns.items() if other.open else ():
        misses = (result.fitted[name] - result.observed[name])[kept][: len(other.problem.bind().times)]
        if own["squared_error"] < np.nansum(misses**2) / 4:
            return [f"the model fits the other rows of {name} far more closely"]
    return []


def _cure(problem: Fit, times: list[Any]) -> str:
    """The key of `[data]` that leaves these rows out."""
    data, count = problem.data, len(times)
    if count > 1 and list(data.rows[-count:]) == times:
        return f"end = {text(data.as_written(data.rows)[-count - 1])}"
    return f"exclude = [{', '.join(map(text, data.as_written([*data.exclude, *times])))}]"
