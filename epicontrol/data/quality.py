"""Checks of what a table holds and of its gaps: warnings, and refusals of what could only be fitted wrongly."""

import re
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from epicontrol.data.cells import text
from epicontrol.data.names import slug
from epicontrol.data.spacing import after_gaps, own_clock, period_starts, spacing_of
from epicontrol.data.table import Data
from epicontrol.errors import InputError
from epicontrol.language.wording import figure, listed

TOTAL_NAME = re.compile(r"sum$|total_(cases|deaths)")
CUMULATIVE_NAME = re.compile(r"(^|_)(cum|(a?cc?|k)umul\w*)(_|$)|^cum(cases|deaths)|running_total")
LONG = 60
"""Counts for each interval hardly ever keep rising for this many rows."""
LARGE_COUNT, FEW_ZEROS = 20, 3
"""A count this large is hardly ever followed by a true 0. More zeros than a few are not a late report."""
_AS_IT_IS = "It is used as it is; exclude leaves a row out."


def looks_cumulative(values: np.ndarray) -> bool:
    """Whether a column mostly rises, and never falls far."""
    values = values[~np.isnan(values)]
    if len(values) < 5 or values[-1] <= values[0]:
        return False
    changes = np.diff(values)
    return bool(np.mean(changes < 0) <= 0.15 and -changes[changes < 0].sum() <= 0.1 * (values[-1] - values[0]))


def require_smoothable(data: Data, counts_new: bool) -> None:
    """Refuse a mean of rows that are far apart, or of counts over periods of unlike length."""
    if data.smooth == 1 or len(data.rows) < 3:
        return
    spacing = spacing_of(replace(data, smooth=1))
    lengths = spacing.lengths()[0]
    if len(late := np.flatnonzero(spacing.steps > data.smooth * np.maximum(lengths[1:], spacing.usual))):
        first, then = map(text, data.as_written(data.rows[late[0] : late[0] + 2]))
        cure = "Keep one side of it with start or end, or remove smooth."
        raise InputError(f"This would average across the gap from {first} to {then}. {cure}", ("data", "smooth"))
    if counts_new and np.mean(np.abs(lengths / spacing.usual - 1) > 0.15) > 0.1:
        message = "The rows cover periods of unlike length, so a mean of their counts has no meaning. Remove this key."
        raise InputError(message, ("data", "smooth"))


def require_not_cumulative(data: Data, name: str) -> None:
    """Refuse new(...) for a column that both its name and its values show to be a running total."""
    if CUMULATIVE_NAME.search(slug(name)) and looks_cumulative(data.unsmoothed(name)):
        raise InputError(
            f"{name} is a running total, by its name and its values, but new(...) is the count in each row's period. "
            "Write cumulative(...) in its place.",
            ("observe", name),
        )


def require_some_count(data: Data, names: Collection[str]) -> None:
    """Refuse a fit in which every value is 0. One column of zeros beside others does say something."""
    if not any(np.nan_to_num(data.numbers(name) - data.half_widths(name)).any() for name in names):
        columns = (
            f"{listed(names)} {'are' if len(names) > 1 else 'is'}" if len(names) < 4 else "Every observed column is"
        )
        raise InputError(
            f"{columns} 0{', or may be,' if data.censored else ''} in all the rows of {data.source} up to "
            f"{text(data.times[-1])}, so there is nothing to fit. Observe another column, or keep rows that have "
            "counts.",
            ("observe",),
        )


def dating_warnings(data: Data) -> Iterator[str]:
    """A warning if every count is dated the 1st of a month, since such are more often for the month that follows."""
    if data.dated and not data.dating and len(data.times) > 2 and all(when.day == 1 for when in data.times):
        yield (
            f"Every row of {data.source} is dated the 1st, and is read as the count of the period that ends then. "
            'If it is for the one that begins then, write dated = "start"; if not, dated = "end".'
        )


def gap_warnings(data: Data, counts_new: bool) -> Iterator[str]:
    if len(late := after_gaps(data)) and not (counts_new and data.gaps == "accumulate"):
        first = "between {} and {}".format(*map(text, data.as_written(data.times[late[0] - 1 : late[0] + 1])))
        places = f"in {len(late):,} places, first {first}" if late[1:].size else first
        smoothed = " smooth averages across the gaps." if data.smooth > 1 else ""
        yield f"The rows of {data.source} have a gap {places}.{smoothed}{_accumulate_advice(data, counts_new)}"


def blank_warnings(data: Data, name: str, counts_new: bool) -> Iterator[str]:
    absent = set(data.absent.get(column := data.column(name), ()))
    if {column, column.partition("[")[0]} & data.differenced:
        absent.add(data.rows[0])
    blank = np.array([row for row in np.flatnonzero(np.isnan(data.unsmoothed(name))) if data.rows[row] not in absent])
    if len(blank) and not (counts_new and data.gaps == "accumulate"):
        cells = f"is blank{_in_rows(blank)} for {text(data.as_written(data.rows)[blank[0]])}"
        yield f"{name} {cells}. A blank is skipped, not read as 0.{_accumulate_advice(data, counts_new)}"


def _accumulate_advice(data: Data, counts_new: bool) -> str:
    advice = ' If the next count includes what was missed, write gaps = "accumulate".'
    return advice if counts_new and not data.gaps else ""


def column_warnings(data: Data, name: str, kind: str, states: bool = False) -> Iterator[str]:
    """Warnings of negative values, falls and sudden zeros in the column `name`.

    `kind` is "level", "total" for a running total, or "new" for counts in each interval. With `states`, the fit cannot
    take those.
    """
    values, times = data.unsmoothed(name), data.as_written(data.rows)
    filled = np.flatnonzero(~np.isnan(values))
    if len(negative := np.flatnonzero(values < 0)):
        first = f"for {text(times[negative[0]])} ({figure(values[negative[0]], 7)})"
        yield f"{name} is negative{_in_rows(negative)} {first}. {_AS_IT_IS}"
    falls = np.flatnonzero(np.diff(values[filled]) < 0)
    if kind == "total" and len(falls):
        before, after = filled[falls[0]], filled[falls[0] + 1]
        cure = _AS_IT_IS
        if len(falls) > 0.25 * len(filled) and len(falls) > 2:
            instead = "states needs their running total" if states else "observe it as new(...)"
            cure = f"It is very noisy, or holds counts for each interval: then {instead}."
        yield (
            f"{name} falls{_in_rows(falls)} from {figure(values[before], 7)} to {figure(values[after], 7)} on "
            f"{text(times[after])}, which a running total should not. {cure}"
        )
    if kind == "new" and (TOTAL_NAME.search(slug(name)) or len(filled) >= LONG) and looks_cumulative(values):
        yield f"{name} is observed as new(...), but it looks like a running total. If so, write cumulative(...)."
    if kind != "total" and (drop := _sudden_zero(values[filled])):
        before, zero = filled[drop - 1], filled[drop]
        when = f"from {text(times[zero])} on" if zero < filled[-1] else f"in its newest row, {text(times[zero])}"
        yield (
            f"{name} is 0 {when}, right after {figure(values[before], 7)}. It is used as a true count. "
            'If it means "not reported", leave it blank.'
        )


def _sudden_zero(values: np.ndarray) -> int | None:
    """The position from which the last few `values` are 0, after a large count; None if such drops are a habit here."""
    if not values.any() or not 0 < len(values) - (start := int(np.flatnonzero(values)[-1]) + 1) <= FEW_ZEROS:
        return None
    large = values[: start - 1] >= LARGE_COUNT / 2
    drops = np.flatnonzero(large & (values[1:start] == 0)) + 1
    habit = start - 7 in drops or len(drops) >= max(2, 0.05 * large.sum())
    return start if values[start - 1] >= LARGE_COUNT and not habit else None


def _in_rows(rows: np.ndarray) -> str:
    return f" in {len(rows):,} rows, first" if len(rows) > 1 else ""


SMALL_COUNT = 10
"""Next to counts below this, a true 0 is no surprise."""
LIKELY_RATIO, CLEAR_RATIO = 3, 8
"""Log-likelihood ratios between two readings of a table's gaps."""

_Intervals = tuple[np.ndarray, np.ndarray]
"""When each row's period starts, and when it ends."""


def require_no_added_zero(data: Data, name: str) -> None:
    """Refuse gaps = "zero" where it would make a running total fall to 0."""
    values, absent = data.unsmoothed(name), data.absent.get(data.column(name), ())
    if any(data.rows[row] in absent for row in np.flatnonzero((values == 0) & (np.fmax.accumulate(values) > 0))):
        message = f"{name} is a running total, which is not 0 where a row is absent. Remove this key."
        raise InputError(message, ("data", "gaps"))


def likely_gaps(data: Data, counts: Collection[str]) -> str | None:
    """ "skip" if the columns in `counts` show that a count does not cover the absent rows before it; or else None.

    By default, the count after rows that are regularly absent, such as weekends, is taken to cover them.
    """
    if len(data.rows) < 3 or data.first_days:
        return None
    data = replace(data, smooth=1)
    reaching, single = _intervals(data), _intervals(replace(data, gaps="skip"))
    return (
        "skip"
        if sum(_log_likelihood_ratio(data.numbers(name), single, reaching) for name in counts) > LIKELY_RATIO
        else None
    )


class UnclearGaps(InputError):
    """A column's gaps need the key `gaps`. `likely` is the value that the counts suggest."""

    likely = "skip"


def require_clear_gaps(data: Data, name: str) -> None:
    """Refuse a column of new(...) counts whose gaps no key explains, if they look like zeros or like late reports."""
    data = replace(data, smooth=1)
    filled = ~np.isnan(values := data.numbers(name))
    if data.gaps or not len(after := after_gaps(data, filled)):
        return
    before = np.flatnonzero(filled)[np.cumsum(filled)[after] - 2]
    if not (found := _reason_not_to_skip(data, values, before, after)):
        return
    reason, likely = found
    first, then = map(text, data.as_written([data.times[before[0]], data.times[after[0]]]))
    gaps = f"{len(after):,} gaps, the first" if after[1:].size else "a gap"
    beside = "the row before" if data.first_days else "the next row"
    blanks = "" if filled.all() else " For a count of 0, a blank cell needs a 0 written in it."
    error = UnclearGaps(
        f"{name} in {data.source} has {gaps} between {first} and {then}. {reason} Say what became of the events "
        f'there: gaps = "zero" if there were none, gaps = "accumulate" if they are in {beside}, or gaps = "skip" if '
        f"they are unknown.{blanks}",
        ("data", "gaps"),
    )
    error.likely = likely
    raise error


def _reason_not_to_skip(
    data: Data, values: np.ndarray, before: np.ndarray, after: np.ndarray
) -> tuple[str, str] | None:
    """Why the gaps between the rows `before` and those `after` should not just be skipped, and the likeliest `gaps`."""
    (starts, ends), (wide_starts, wide_ends) = _intervals(data), _intervals(data)
    known, absent = values[~np.isnan(values)], np.sum((starts[after] - ends[before]) / (ends - starts)[after])
    small = np.all(known % 1 == 0) and np.median(values[[*before, *after]]) < SMALL_COUNT
    if small and known.all() and (len(after) > 2 or (len(after) == 2 and absent > 4.5)):
        return "It is never 0, so its zeros may have been left out.", "zero"
    if data.first_days:
        wide_ends[before] = starts[after]
    else:
        wide_starts[after] = ends[before]
    accumulated = _log_likelihood_ratio(values, (wide_starts, wide_ends), (starts, ends))
    if accumulated > CLEAR_RATIO:
        return "The counts there are large enough to include what was missed.", "accumulate"
    if accumulated > -LIKELY_RATIO and len(after) > max(2, len(known) / 3):
        return "The counts do not show what each one covers.", "skip"
    return None


def _intervals(data: Data) -> _Intervals:
    clock = own_clock(data)
    return period_starts(data, clock), np.array([clock.time(when) for when in data.times], dtype=float)


def _log_likelihood_ratio(counts: np.ndarray, ours: _Intervals, theirs: _Intervals) -> float:
    """The log-likelihood ratio of `ours` to `theirs`, two readings of the periods that the `counts` cover.

    Under the right one, the logarithm of each count per unit of time is normal about the line between its neighbours.
    """
    known = counts >= 0
    if known.sum() < 3:
        return 0.0
    floor = 0.5 * min(counts[counts > 0].min(initial=1), 1)  # For zeros. A column of shares needs a smaller one.

    def squared_misses(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        at, rates = (starts + ends)[known] / 2, np.log((counts[known] + floor) / (ends - starts)[known])
        share = (at[1:-1] - at[:-2]) / (at[2:] - at[:-2])
        return np.asarray((rates[1:-1] - (1 - share) * rates[:-2] - share * rates[2:]) ** 2)

    first, second = squared_misses(*ours), squared_misses(*theirs)
    near = np.convolve(~np.isclose(first, second), np.ones(15))[7:-7] > 0  # The noise is that of the rows close by.
    if not near.any():
        return 0.0
    variance = max(min(first[near].mean(), second[near].mean()), 0.01)
    return float((second - first).sum() / (2 * variance))
