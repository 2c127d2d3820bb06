"""A dense convex quadratic program with far more rows than unknowns, of which few bind."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy.linalg import block_diag

from epicontrol.model.system import Buffered

GIVE = 1e-3
"""All rows may give way by one amount s, at a cost of (s / GIVE)^2 / 2, so that there is always an answer."""
BROKEN = 1e-5
OPTIONS = {"error_on_fail": False, "daqp": {"iter_limit": 10_000}}


@dataclass(frozen=True)
class Quadratic:
    """Minimise gradient' d + d' curvature d / 2, with values + slopes d <= 0 and lower <= d <= upper.

    DAQP, the active-set solver in CasADi's wheel, is given a set of rows that grows until no other is broken.
    """

    curvature: np.ndarray
    gradient: np.ndarray
    slopes: np.ndarray

    def solve(
        self, values: np.ndarray, lower: np.ndarray, upper: np.ndarray, likely: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The step, and the rows' multipliers. It starts from the rows that are `likely` to bind."""
        working, multipliers = likely.copy(), np.zeros(len(values))
        while True:
            step, slack, multipliers[working] = self._solve(self.slopes[working], values[working], lower, upper)
            excesses = np.where(working, 0, values + self.slopes @ step - slack)
            if not len(broken := np.flatnonzero(excesses > BROKEN)):
                return step, multipliers
            working[broken[:: -(-len(broken) // len(step))]] = working[excesses.argmax()] = True

    def _solve(
        self, slopes: np.ndarray, values: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> tuple[np.ndarray, float, np.ndarray]:
        count = len(lower) + 1
        shapes = {"h": ca.Sparsity.dense(count, count), "a": ca.Sparsity.dense(len(values), count)}
        found, _, multipliers, _ = Buffered(ca.conic("step", "daqp", shapes, OPTIONS))(
            block_diag(self.curvature, 1),
            np.append(self.gradient, 0),
            np.vstack([slopes.T, np.full(len(values), -GIVE)]),
            -np.inf,
            -values,
            np.append(lower, 0),
            np.append(upper, np.inf),
        )
        return found[:-1].clip(lower, upper), GIVE * found[-1], multipliers
