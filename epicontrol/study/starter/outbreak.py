"""The shape of an epidemic curve, for a starter study: which rows to fit, and whether constant rates could fit them."""

import numpy as np
import pandas as pd

MOST_ROWS = 180
"""A study with a varying rate fits this many of the newest rows: half a year of days, or three seasons of weeks."""
LOW = 0.2
"""An outbreak has ended once it is below this share of its peak."""


def first_row(counts: np.ndarray, generation: float) -> int:
    """The row at which spread begins, past leading zeros and any stray cases long before the rest.

    `generation` is the generation time, in rows.
    """
    rows = np.flatnonzero(counts > 0)
    before = np.cumsum(counts[rows])[:-1]
    strays = (np.diff(rows) > max(2 * generation, 2)) & (before < 0.02 * counts[rows].sum())
    first = rows[np.flatnonzero(strays)[-1] + 1] if strays.any() else rows[0]
    return max(min(int(first), len(counts) - 4), 0)


def is_closed_outbreak(counts: np.ndarray, is_new: bool, daily: bool) -> bool:
    """Whether the curve is one wave that rose and died away, as a model with constant rates gives."""
    width = 7 if daily and len(counts) > 28 else 3
    series = pd.Series(counts)
    if width == 7:  # A backlog on one day is no wave.
        series = series.rolling(3, center=True, min_periods=1).median()
    curve = series.rolling(width, center=True, min_periods=1).mean().dropna().to_numpy()
    peak = int(curve.argmax())
    top, rise, fall = curve[peak], curve[peak::-1], curve[peak:]
    if rise[-1] > top / 2 or fall[-1] > LOW * top:
        return False
    for side in map(np.sqrt, (rise, fall)):  # On this scale, a count's noise is about 1/2 whatever its size.
        if np.max(side - np.minimum.accumulate(side)) > max(0.1 * side[0], min(1, 0.4 * side[0])):
            return False
    # New cases fall about as fast as they rose when the susceptible run out, and far more slowly under control.
    rising, falling = (np.count_nonzero(side > LOW * top) for side in (rise, fall))
    return not (is_new and top >= 50 and falling > 2 * rising)
