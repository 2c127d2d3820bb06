"""Searches in a few unknowns, which need no NLP: multi-start Gauss-Newton, and thin layers over SciPy's optimisers."""

import warnings
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, minimize, minimize_scalar

Expansion = tuple[np.ndarray, np.ndarray, np.ndarray]
Expand = Callable[[np.ndarray, np.ndarray], Expansion]
"""(points, finite-difference steps), both (starts, n) -> costs, gradients and Hessians. An undefined cost is inf."""

NUDGE = 1e-6
CANCELLED = 1e-9
"""A direction with less than this share of its parts' curvature is flat, as far as differences can tell."""
SAME = 0.03
"""Descents whose values are all this near, as a share, are heading for the same optimum."""
PATIENCE, HOPE = 6, 100
"""After so many steps, a descent stops if so many more like its next would not bring it level with the best."""
DAMPINGS = np.append(0, 1.5 ** np.arange(-60.0, 1))


class Descents(NamedTuple):
    """Where each start ended: `values` (starts, n) and `costs`, after so many `steps`.

    `left` is what a full Gauss-Newton step from there would gain, and infinite where some direction is flat. A descent
    that met a better one stopped there, and has that one's number in `leaders`; any other has its own.
    """

    values: np.ndarray
    costs: np.ndarray
    left: np.ndarray
    leaders: np.ndarray
    steps: int


def gauss_newton(
    expand: Expand, starts: np.ndarray, bounds: np.ndarray, steps: int, gain: float, rival: float = np.inf
) -> Descents:
    """Trust-region Gauss-Newton from all the `starts` (starts, n) at once, within `bounds` (2, n).

    Each goes on until a step would gain less than `gain`, or it has no hope of beating the rest and the cost `rival`.
    It works in the arcsinh of the values, so steps are relative except close to zero.

    SciPy's `least_squares` takes one start at a time, and a fit of constants then takes 1.5 times as long.
    """
    width, units = bounds[1] - bounds[0], _units(starts, bounds)

    def at(values: np.ndarray, unit: np.ndarray) -> list[np.ndarray]:
        scale = np.hypot(values, unit)
        nudges = np.minimum(NUDGE * scale, width / 2)
        cost, gradient, curvature = expand(values, np.where(values + nudges > bounds[1], -nudges, nudges))
        gradient, curvature = gradient * scale, curvature * scale[:, None] * scale[..., None]
        lost = ~np.isfinite(cost + curvature.sum(axis=(1, 2)) + gradient.sum(axis=1))
        gradient[lost] = curvature[lost] = 0
        return [values, cost, gradient, curvature]

    with np.errstate(all="ignore"):
        values, costs, gradients, curvatures = state = at(starts.copy(), units)
        radii, leaders, taken = np.full(len(starts), 2.0), np.arange(len(starts)), 0
        going = np.ones(len(starts), dtype=bool)
        while True:
            held = np.where(gradients > 0, values <= bounds[0], values >= bounds[1])
            step, hoped, left = _steps(gradients, curvatures, held, radii)
            going &= (hoped > gain) & ((taken < PATIENCE) | (costs - HOPE * hoped < min(costs.min(), rival)))
            if taken == steps or not going.any():
                return Descents(values, costs, left, leaders, taken)
            z = np.arcsinh(values / units)
            trial = np.where(held, values, np.clip(units * np.sinh(z + step), *bounds))
            step = np.arcsinh(trial / units) - z
            hoped = -np.sum(step * (gradients + (curvatures @ step[..., None])[..., 0] / 2), axis=1)
            tried, gained = at(trial[going], units[going]), np.zeros(len(starts))
            gained[going] = costs[going] - tried[1]
            for own, new in zip(state, tried, strict=True):
                own[gained > 0] = new[gained[going] > 0]
            length, taken = np.sqrt(np.sum(step**2, axis=1)), taken + 1
            poor, good = ~(gained > np.abs(hoped) / 4), gained > 0.75 * hoped
            radii = np.where(poor, length / 3, np.where(good, np.maximum(radii, 2 * length), radii)).clip(1e-12, 8)
            _merge(values, costs, leaders, going)


def _units(starts: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """For each value, the size below which steps in it are absolute and not relative."""
    width = bounds[1] - bounds[0]
    return 1e-2 * np.where(starts != 0, np.abs(starts), np.where(np.isfinite(width), width, 1))


def _steps(
    gradients: np.ndarray, curvatures: np.ndarray, held: np.ndarray, radii: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Levenberg-Marquardt steps (starts, n), each the least damped within its radius, with the `held` values fixed.

    Also the gain that each predicts, and that of an undamped step.
    """
    curvatures = curvatures * ~(held[:, None] | held[..., None])
    eigenvalues, eigenvectors = np.linalg.eigh(curvatures)
    parts = (np.diagonal(curvatures, axis1=1, axis2=2)[:, None] @ eigenvectors**2)[:, 0]
    firm = eigenvalues > np.maximum(CANCELLED * parts, 1e-15 * eigenvalues[:, -1:])
    projected, eigenvalues = firm * ((gradients * ~held)[:, None] @ eigenvectors)[:, 0], np.where(firm, eigenvalues, 1)
    dampings = (np.sqrt(np.sum(projected**2, axis=1)) / radii)[:, None] * DAMPINGS
    moves = projected[:, None] / (eigenvalues[:, None] + dampings[..., None])
    too_long = np.sum(moves[:, :-1] ** 2, axis=2) > radii[:, None] ** 2
    move = moves[np.arange(len(moves)), too_long.sum(axis=1)]
    left = np.where(
        np.sum(firm, axis=1) == np.sum(~held, axis=1), np.sum(projected**2 / eigenvalues, axis=1) / 2, np.inf
    )
    return -(eigenvectors @ move[..., None])[..., 0], np.sum(move * (projected - eigenvalues * move / 2), axis=1), left


def _merge(values: np.ndarray, costs: np.ndarray, leaders: np.ndarray, going: np.ndarray) -> None:
    """Stop each descent that has come near a better one, and make that its leader."""
    same = np.all(np.abs(values[:, None] - values) <= SAME * np.abs(values), axis=2) & (costs < costs[:, None])
    for follower, leader in zip(*np.nonzero(same), strict=True):
        if leaders[follower] == follower and leaders[leader] == leader:
            leaders[leaders == follower], going[follower] = leader, False


def descend(
    residuals: Callable[[np.ndarray], np.ndarray], start: np.ndarray, bounds: np.ndarray, steps: int
) -> np.ndarray:
    """SciPy's `least_squares` from `start`, within `bounds` (2, n), in the coordinates of `gauss_newton`."""
    unit = _units(start, bounds)

    def values(z: np.ndarray) -> np.ndarray:
        return np.clip(unit * np.sinh(z), *bounds)

    def finite(z: np.ndarray) -> np.ndarray:
        return np.nan_to_num(residuals(values(z)), nan=1e30).clip(-1e30, 1e30)

    with np.errstate(all="ignore"):
        z, limits = np.arcsinh(start / unit), np.arcsinh(bounds / unit)
        found = least_squares(finite, z, bounds=limits, diff_step=1e-7, max_nfev=steps, x_scale=1.0)
        return values(found.x)


def lowest(function: Callable[[float], float], grid: np.ndarray, tolerance: float) -> float:
    """Where `function` is least: the best point of `grid`, refined between its neighbours by Brent's method."""
    best = int(np.argmin(values := [function(point) for point in grid]))
    between = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    with np.errstate(all="ignore"):
        found = minimize_scalar(function, bounds=between, method="bounded", options={"xatol": tolerance})
    return float(found.x if found.fun < values[best] else grid[best])


def within_limits(
    function: Callable[[np.ndarray], np.ndarray], start: np.ndarray, bounds: np.ndarray, steps: int
) -> tuple[np.ndarray, bool]:
    """SLSQP on `function`, whose first value is the cost and whose others must not be positive; and if it converged.

    The unknowns and the values should be of about size 1, and the values good to ten digits.
    """

    @lru_cache(maxsize=8)
    def at(*z: float) -> np.ndarray:
        return np.nan_to_num(function(np.clip(z, *bounds)), nan=1e6).clip(-1e6, 1e6)

    @lru_cache(maxsize=1)
    def jacobian(*z: float) -> np.ndarray:
        below, above = (np.clip(z + nudge * np.eye(len(z)), *bounds) for nudge in (-1e-5, 1e-5))
        return np.transpose([(at(*b) - at(*a)) / ((b - a).sum() or 1) for a, b in zip(below, above, strict=True)])

    rows = {"type": "ineq", "fun": lambda z: -at(*z)[1:], "jac": lambda z: -jacobian(*z)[1:]}
    with warnings.catch_warnings(action="ignore"):  # SLSQP may step outside the bounds by a rounding error.
        found = minimize(
            lambda z: at(*z)[0],
            start,
            jac=lambda z: jacobian(*z)[0].copy(),
            method="SLSQP",
            bounds=bounds.T,
            constraints=[rows] if len(at(*start)) > 1 else [],
            options={"maxiter": steps, "ftol": 1e-9},
        )
    return np.clip(found.x, *bounds), bool(found.success)


Point = tuple[float, ...]


def profile(loss: Callable[[Point], float], axes: Sequence[np.ndarray], refined: Sequence[bool]) -> dict[Point, float]:
    """A grid search, then Brent's method or Nelder-Mead along the `refined` axes. It gives each point's loss."""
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
