"""The least of a function of a few numbers: on a grid, and then between its points."""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np
from scipy.optimize import minimize, minimize_scalar

Point = tuple[float, ...]


def profile(loss: Callable[[Point], float], axes: Sequence[np.ndarray], refined: Sequence[bool]) -> dict[Point, float]:
    """Every point tried, with its loss. Along the `refined` axes the search goes on from the best of the grid."""
    tried: dict[Point, float] = {}

    def at(places: np.ndarray) -> float:
        point = tuple(
            float(np.interp(place, np.arange(len(axis)), axis)) for place, axis in zip(places, axes, strict=True)
        )
        if point not in tried:
            tried[point] = loss(point)
        return min(tried[point], 1e300)

    best = min((np.array(places, dtype=float) for places in product(*(range(len(axis)) for axis in axes))), key=at)
    free = np.flatnonzero(refined)
    if not len(free) or at(best) >= 1e300:
        return tried

    def moved(places: np.ndarray) -> float:
        trial = best.copy()
        trial[free] = places
        return at(trial)

    start, last = best[free], np.array([len(axis) - 1 for axis in axes])[free]
    with np.errstate(all="ignore"):
        if len(free) == 1 and start[0] == last[0] and moved(start - 0.1) >= at(best):
            return tried  # The loss falls all the way to the upper end.
        if len(free) == 1:
            between = max(start[0] - 1, 0), min(start[0] + 1, last[0])
            minimize_scalar(moved, bounds=between, method="bounded", options={"xatol": 1e-3})
        else:
            simplex = np.vstack([start, start + np.diag(np.where(start < last, 1, -1))])
            options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": np.inf, "maxfev": 300 * len(free)}
            minimize(moved, start, method="Nelder-Mead", bounds=[(0, end) for end in last], options=options)
    return tried
