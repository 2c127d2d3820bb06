"""Searches in a few unknowns, which need no NLP: Gauss-Newton steps, and the lowest point along a line."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares, minimize_scalar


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
