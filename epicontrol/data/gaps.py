"""Absent rows: the zeros that `gaps = "zero"` gives them, and what the counts say of them where no key does."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epicontrol.data.cells import text
from epicontrol.data.names import matching
from epicontrol.data.rows import MAX_ROWS
from epicontrol.data.spacing import Spacing, after_gaps, are_multiples, own_clock, period_starts
from epicontrol.data.table import Data
from epicontrol.errors import InputError

SMALL = 10
"""Next to counts below this, a true 0 is no surprise."""
LIKELY, CLEAR = 3, 8
"""Log-likelihood ratios between two readings of a table's gaps."""

Periods = tuple[np.ndarray, np.ndarray]
"""When each row's period starts, and when it ends."""


def due_times(rows: Sequence[Any], sample: Sequence[Any], span: tuple[Any, Any], source: str) -> list[Any]:
    """`rows`, and every other time within `span` at which a row is due. The times in `sample` show the spacing."""
    if len(sample) < 2:
        return list(rows)
    spacing = Spacing(sample, "zero")
    first, last = (spacing.clock.time(when) for when in span)
    own, step = np.array([spacing.clock.time(when) for when in rows]), _finest_step(spacing)
    if (last - first) / step > MAX_ROWS:
        raise InputError(
            f"This would give {source} more than {MAX_ROWS:,} rows. Check its times, start and end.", ("gaps",)
        )
    if spacing.months and len(spacing.months[1]) == 1:
        spacing.months = int(np.gcd.reduce(np.diff([12 * t.year + t.month for t in sample]))), spacing.months[1]
    if (due := spacing.due(first, last)) is None:
        before = own[0] - step * np.arange(int((own[0] - first) / step + 0.3), 0, -1)
        counts = np.append(np.round(np.diff(own) / step), int((last - own[-1]) / step + 0.3) + 1)
        due = np.concatenate([before, *(time + step * np.arange(1, n) for time, n in zip(own, counts, strict=True))])
    else:
        edges, at = np.array([-np.inf, *own, np.inf]), np.searchsorted(own, due)
        apart = np.minimum(due - edges[at], edges[at + 1] - due) > np.diff(due).min() / 2
        due = due[apart & (first <= due) & (due <= last)]
    added = (spacing.clock.moment(float(f"{time:.15g}")) for time in due)
    return sorted([*rows, *added], key=spacing.clock.time)


def _finest_step(spacing: Spacing) -> float:
    """The longest step of which all the gaps between rows are multiples, but for a few, as around holidays."""
    steps, usual = spacing.steps, spacing.usual
    if spacing.rounding or (usual >= 7 and np.mean(steps % usual == 0) >= 0.7):
        return usual
    if are_multiples(steps, steps.min()) or np.any(steps % 1):
        return float(steps.min())
    return float(np.gcd.reduce(steps.astype(int)))


def with_zeros(data: Data, times: list[Any]) -> Data:
    """`data` with a row for each of `times`. Those that it lacked hold 0."""
    row_of = {when: row for row, when in enumerate(times)}
    values, present = {name: np.zeros(len(times)) for name in data.values}, [row_of[when] for when in data.rows]
    for name, column in values.items():
        column[present] = data.values[name]
        column.flags.writeable = False
    absent = frozenset(times).difference(data.rows)
    return replace(data, rows=tuple(times), values=values, absent=dict.fromkeys(values, absent))


def with_zeros_only_in(data: Data, counts: Collection[str]) -> Data:
    """`data` with its added zeros in these columns alone. Any other, such as a level, is blank there."""
    own = {matching(name, data.values, data.source, data.aliases) for name in counts} if data.absent else set()
    values = dict(data.values)
    for name in data.absent.keys() & values.keys():
        absent = [when in data.absent[name] for when in data.rows]
        values[name] = np.where(absent, 0 if name in own else np.nan, values[name])
    return replace(data, values=values)


def require_no_added_zero(data: Data, name: str) -> None:
    """Refuse gaps = "zero" where it would make a running total fall to 0."""
    values, absent = data.unsmoothed(name), data.absent.get(data.column(name), ())
    if any(data.rows[row] in absent for row in np.flatnonzero((values == 0) & (np.fmax.accumulate(values) > 0))):
        message = f"{name} is a running total, which is not 0 where a row is absent. Remove this key."
        raise InputError(message, ("data", "gaps"))


def likely_gaps(data: Data, counts: Collection[str]) -> str | None:
    """Where rows are regularly absent, such as weekends, the next count is taken to cover them. This is "skip" if the
    columns in `counts` show that it does not."""
    if len(data.rows) < 3 or data.first_days:
        return None
    data = replace(data, smooth=1)
    reaching, single = _periods(data), _periods(replace(data, gaps="skip"))
    return "skip" if sum(_evidence(data.numbers(name), single, reaching) for name in counts) > LIKELY else None


def require_clear_gaps(data: Data, name: str) -> None:
    """Refuse a column of new(...) counts if its gaps, which no key explains, may well be other than unknowns."""
    data = replace(data, smooth=1)
    filled = ~np.isnan(values := data.numbers(name))
    if data.gaps or not len(after := after_gaps(data, filled)):
        return
    before = np.flatnonzero(filled)[np.cumsum(filled)[after] - 2]
    if not (doubt := _doubt(data, values, before, after)):
        return
    first, then = map(text, data.as_written([data.times[before[0]], data.times[after[0]]]))
    gaps = f"{len(after):,} gaps, the first" if after[1:].size else "a gap"
    beside = "the row before" if data.first_days else "the next row"
    blanks = "" if filled.all() else " For a count of 0, a blank cell needs a 0 written in it."
    raise InputError(
        f"{name} in {data.source} has {gaps} between {first} and {then}. {doubt} Say what became of the events "
        f'there: gaps = "zero" if there were none, gaps = "accumulate" if they are in {beside}, or gaps = "skip" if '
        f"they are unknown.{blanks}",
        ("data", "gaps"),
    )


def _doubt(data: Data, values: np.ndarray, before: np.ndarray, after: np.ndarray) -> str | None:
    """Why the gaps between the rows `before` and those `after` should not just be skipped, as a sentence."""
    (starts, ends), (wide_starts, wide_ends) = _periods(data), _periods(data)
    known, absent = values[~np.isnan(values)], np.sum((starts[after] - ends[before]) / (ends - starts)[after])
    small = np.all(known % 1 == 0) and np.median(values[[*before, *after]]) < SMALL
    if small and known.all() and (len(after) > 2 or (len(after) == 2 and absent > 4.5)):
        return "It is never 0, so its zeros may have been left out."
    if data.first_days:
        wide_ends[before] = starts[after]
    else:
        wide_starts[after] = ends[before]
    accumulated = _evidence(values, (wide_starts, wide_ends), (starts, ends))
    if accumulated > CLEAR:
        return "The counts there are large enough to include what was missed."
    if accumulated > -LIKELY and len(after) > max(2, len(known) / 3):
        return "The counts do not show what each one covers."
    return None


def _periods(data: Data) -> Periods:
    clock = own_clock(data)
    return period_starts(data, clock), np.array([clock.time(when) for when in data.times], dtype=float)


def _evidence(counts: np.ndarray, ours: Periods, theirs: Periods) -> float:
    """The log-likelihood ratio of two readings of the rows' periods.

    Under the right one, the logarithm of each count for a unit of time is normal about the line between its neighbours.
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
