"""`diff(...)` in a derived column: the count in each row's period, from a running total."""

from dataclasses import replace

import numpy as np

from epicontrol.data.rows import sortable
from epicontrol.data.spacing import after_gaps
from epicontrol.data.table import Data
from epicontrol.errors import InputError


def difference(data: Data, totals: np.ndarray, half_widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's total less the one before it, and the half-width of that where either is censored.

    The first is blank. So is one that spans a blank or an absent or excluded row, unless `gaps` says where those
    events are: "accumulate" for both blanks and absent rows, and "zero" for absent rows. A fall stays negative.
    """
    filled = np.flatnonzero(~np.isnan(totals))
    before, rows = filled[:-1], filled[1:]
    known = ~_spans_excluded(data, before, rows)
    if data.gaps == "accumulate" and not known.all():
        raise InputError(
            'With gaps = "accumulate", a difference across an excluded row has no clear period. '
            "Leave that total blank in the table, in place of exclude."
        )
    if data.gaps != "accumulate":
        known &= rows == before + 1
    if data.gaps in (None, "skip"):
        known &= ~np.isin(rows, after_gaps(replace(data, smooth=1)))
    before, rows = before[known], rows[known]
    change, half = totals[rows] - totals[before], half_widths[rows] + half_widths[before]
    # Where the ranges allow no fall, none is assumed: from <5 to <5 is 0 to 4.
    high = change + half
    low = np.where(high >= 0, np.maximum(change - half, 0), change - half)
    values, widths = np.full(len(totals), np.nan), np.zeros(len(totals))
    values[rows], widths[rows] = (low + high) / 2, (high - low) / 2
    return values, widths


def _spans_excluded(data: Data, before: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """For each pair of positions, whether an excluded time lies between those rows."""
    spans = np.zeros(len(rows), dtype=bool)
    for when in map(sortable, data.exclude):
        earlier = np.array([sortable(own) < when for own in data.rows])
        spans |= earlier[before] & ~earlier[rows]
    return spans
