"""Searches in a few unknowns, which need no NLP."""

import warnings
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import product

import numpy as np
from scipy.optimize import least_squares, minimize, minimize_scalar


def descend(
    residuals: Callable[[np.ndarray], np.ndarray], start: np.ndarray, bounds: np.ndarray, steps: int
) -> np.ndarray:
    """Values near `start` with smaller squared residuals. Steps are relative, except close to zero."""
    width = bounds[1] - bounds[0]
    unit = 1e-2 * np.where(start != 0, np.abs(start), np.where(np.isfinite(width), width, 1))

    def values(z: np.ndarray) -> np.ndarray:
        return np.clip(unit * np.sinh(z), *bounds)

    def finite(z: np.ndarray) -> np.ndarray:
        return np.nan_to_num(residuals(values(z)), nan=1e30).clip(-1e30, 1e30)

    with np.errstate(all="ignore"):
        z, limits = np.arcsinh(start / unit), np.arcsinh(bounds / unit)
        found = least_squares(finite, z, bounds=limits, diff_step=1e-7, max_nfev=steps, x_scale=1.0)
        return values(found.x)


def lowest(function: Callable[[float], float], grid: np.ndarray, tolerance: float) -> float:
    """Where `function` is least: the best point of `grid`, refined between its neighbours."""
    best = int(np.argmin(values := [function(point) for point in grid]))
    between = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    with np.errstate(all="ignore"):
        found = minimize_scalar(function, bounds=between, method="bounded", options={"xatol": tolerance})
    return float(found.x if found.fun < values[best] else grid[best])


def within_limits(
    function: Callable[[np.ndarray], np.ndarray], start: np.ndarray, bounds: np.ndarray, steps: int
) -> tuple[np.ndarray, bool]:
    """Where the first of `function`'s values is least while no other is positive; and whether SLSQP converged there.

    The unknowns and the values should be of about size 1, and the values good to ten digits.
    """

    @lru_cache(maxsize=8)
    def at(*z: float) -> np.ndarray:
        return np.nan_to_num(function(np.clip(z, *bounds)), nan=1e6).clip(-1e6, 1e6)

    @lru_cache(maxsize=1)
    def slopes(*z: float) -> np.ndarray:
        below, above = (np.clip(z + nudge * np.eye(len(z)), *bounds) for nudge in (-1e-5, 1e-5))
        return np.transpose([(at(*b) - at(*a)) / ((b - a).sum() or 1) for a, b in zip(below, above, strict=True)])

    rows = {"type": "ineq", "fun": lambda z: -at(*z)[1:], "jac": lambda z: -slopes(*z)[1:]}
    with warnings.catch_warnings(action="ignore"):  # SLSQP may step outside the bounds by a rounding error.
        found = minimize(
            lambda z: at(*z)[0],
            start,
            jac=lambda z: slopes(*z)[0].copy(),
            method="SLSQP",
            bounds=bounds.T,
            constraints=[rows] * (len(at(*start)) > 1),
            options={"maxiter": steps, "ftol": 1e-9},
        )
    return np.clip(found.x, *bounds), bool(found.success)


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
