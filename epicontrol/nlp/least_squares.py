"""A few Gauss-Newton steps, which bring a fit's starting point near an optimum before the NLP is built."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares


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
