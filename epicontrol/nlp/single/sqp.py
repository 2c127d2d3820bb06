"""Sequential quadratic programming on a condensed program, with a trust region and second-order corrections.

The merit of a point is its cost plus a penalty on its worst row. The Lagrangian's gradient is always exact, so the
steps come to rest only where the conditions for an optimum hold, whatever the Hessian and the rows' Jacobian are.
"""

import logging
from collections import deque

import numpy as np

from epicontrol.nlp.ipopt import EXITS, Exit, Found, Multipliers
from epicontrol.nlp.single.adjoint import LONGEST
from epicontrol.nlp.single.condensed import Condensed
from epicontrol.nlp.single.lbfgs import Bfgs, Lbfgs, Qp, Step, peaks

log = logging.getLogger("epicontrol")

CONVERGED = Exit(0, "converged", "converged", "sqp")
UNFINISHED = Exit(1, "nearly", "met the limits, and was still gaining", "sqp")
UNSETTLED, BROKEN = 1e-10, 1e-8
"""At an optimum, the share of the cost that is left to gain, and how far a row may pass its bound."""
ROUGHLY = 1e-5, 1e-4
"""The same, for a solve that only gives a start."""
PATIENCE, STILL, ALL_BUT_SETTLED = 20, 1e-5, 1e-6
"""A cost with no curvature of its own creeps. If so many steps have moved it by that share, this much may be left."""
NOISE = 1e-9
"""A change in merit below this share of the cost says nothing of a step."""
NEAR, SPREAD = 0.05, 30
"""An inexact Jacobian has the peaks that are this near their bounds, and so many rows spread evenly."""
STALE = 0.02
"""It serves until a decision may have moved by this share of its range."""
ACCEPTED, GOOD = 0.01, 0.3
"""The shares of its promise that a step must gain to be taken, and to need no correction and widen the region."""
CORRECTIONS = 2
SMALLEST_RADIUS = 1e-7


def solve_sqp(condensed: Condensed, most: int, near: Multipliers | None, verbose: bool, rough: bool) -> Found:
    """For many decisions: to the optimum, with L-BFGS on the cost's own curvature and an inexact Jacobian.

    It is as `Ipopt.find`, in at `most` so many iterations. A longer first step could leap to a worse local optimum.
    """
    with np.errstate(all="ignore"):
        sqp = Sqp(condensed, Lbfgs(condensed.curvature), exact=False, radius=0.05, near=near)
        found = sqp.solve(min(most, 300), verbose=verbose, rough=rough)
    near_enough = rough and found.exit != CONVERGED and found.iterations == most and sqp.worst < 10 * ROUGHLY[1]
    return found._replace(exit=UNFINISHED) if near_enough and condensed.size.intertwined else found


def sqp_start(condensed: Condensed, most: int) -> tuple[Found, bool]:
    """For few decisions and many rows: a start for IPOPT, by dense BFGS; and whether it nearly meets the rows.

    An interior-point method creeps where thousands of curved rows hem it in, and their barrier pushes it towards
    suppressing every wave. SQP heeds only the rows that bind. With a linear cost all the curvature lies in those, so
    it needs their exact Jacobian.
    """
    with np.errstate(all="ignore"):
        sqp = Sqp(condensed, Bfgs(len(condensed.start), condensed.layout.mesh.intervals), exact=True, radius=0.5)
        return sqp.solve(min(most, 25), least_gain=1e-6), sqp.worst < 1e-3


class Inequalities:
    """A condensed program's conditions as rows that must not be positive: one for each side that has a bound.

    Row i is `signs[i]` times the amount by which the program's row `rows[i]` passes that bound.
    """

    def __init__(self, condensed: Condensed) -> None:
        self._condensed = condensed
        bounds = np.array([condensed.terms.row_upper, condensed.terms.row_lower])
        side, self.rows = np.nonzero(np.isfinite(bounds))
        self._bounds, self.signs = bounds[side, self.rows], 1 - 2 * side

    def at(self, z: np.ndarray) -> np.ndarray:
        return np.asarray(self.signs * (self._condensed.rows(z)[self.rows] - self._bounds))

    def signed(self, multipliers: np.ndarray) -> np.ndarray:
        """These rows' multipliers, as those of the program's own."""
        return np.bincount(self.rows, self.signs * multipliers, len(self._condensed.terms.row_upper))


class Sqp:
    """The iterate `z`: its `cost`, the inequalities' `values` and their `worst`, and the Lagrangian's `gradient`.

    `jacobian` (rows, z) is that of the `kept` rows. If it is `exact`, it has every row and is taken at every iterate.
    Otherwise it has those that matter, and z has `moved` since it was taken. `radius` is the trust region's.
    """

    worst: float
    gradient: np.ndarray

    def __init__(
        self, condensed: Condensed, hessian: Bfgs | Lbfgs, exact: bool, radius: float, near: Multipliers | None = None
    ) -> None:
        self.condensed, self.rows, self.hessian = condensed, Inequalities(condensed), hessian
        self.exact, self.radius, self.penalty, self.stuck = exact, radius, 0.0, False
        self.kept, self.moved, self.stretch = np.full(len(self.rows.signs), exact), np.inf, LONGEST
        self.multipliers, self.on_bounds = np.zeros(len(self.kept)), np.zeros(len(condensed.start))
        self._move_to(condensed.start.clip(condensed.lower, condensed.upper))
        if near:
            self.multipliers = (self.rows.signs * near.on_rows[self.rows.rows]).clip(0) * (self.values > -NEAR)
            self._move_to(self.z)

    def solve(self, most: int, least_gain: float | None = None, verbose: bool = False, rough: bool = False) -> Found:
        """At `most` so many iterations; fewer if a step promises under the share `least_gain` of the cost."""
        exit, iterations, costs = EXITS["Maximum_Iterations_Exceeded"], 0, deque([np.inf], PATIENCE)
        while iterations < most and self.radius > SMALLEST_RADIUS and self._finite:
            log.debug("iteration %d", iterations := iterations + 1)
            if verbose:
                print(f"sqp {iterations:4}  cost {self.cost:.8e}  violation {self.worst:.1e}", flush=True)
            flat = len(costs) == PATIENCE and abs(costs[0] - self.cost) <= STILL * abs(self.cost)
            if self._settled(*(ROUGHLY if rough else (ALL_BUT_SETTLED if flat else UNSETTLED, BROKEN))):
                exit = CONVERGED
                break
            costs.append(self.cost)
            qp = self._subproblem()
            try:
                planned = self.hessian.solve(qp, qp.multipliers, self.on_bounds)
                promised = self._promise(qp, planned)
                if least_gain and not promised > least_gain * abs(self.cost):
                    iterations -= 1
                    break
                self._try(qp, planned, abs(promised))
            except RuntimeError:  # DAQP refuses numbers that are not finite.
                break
        on_bounds = -self.gradient * (self.on_bounds != 0)
        return Found(self.z, exit, iterations, self.rows.signed(self.multipliers), on_bounds)

    @property
    def _finite(self) -> bool:
        return bool(np.isfinite(self.cost + self.worst + self.gradient.sum()))

    def _settled(self, share: float, broken: float) -> bool:
        """Whether the rows hold, and stationarity and complementarity leave under `share` of the cost to gain."""
        low, high = self.condensed.lower - self.z, self.condensed.upper - self.z
        down = (-self.gradient / self.hessian.diagonal).clip(low, high)
        gain = -self.gradient @ down + self.multipliers @ (-self.values - broken).clip(0)
        return bool(self.worst <= broken and gain <= share * abs(self.cost))

    def _subproblem(self) -> Qp:
        condensed, z = self.condensed, self.z
        wanted = (self.multipliers > 0) | (peaks(self.values) & (self.values > -NEAR)) | self._missed(0)
        if not self.exact and (self.moved > STALE or (wanted & ~self.kept).any()):
            # Rows stay while z does. Otherwise steps could break two sets of them by turns, for ever.
            self.kept, self.moved = wanted | np.roll(wanted, 1) | np.roll(wanted, -1) | (self.kept & self.stuck), 0.0
            self.stuck = True
            self.kept[:: len(wanted) // SPREAD + 1] = True
            found = condensed.adjoint_jacobian(z, self.rows.rows[self.kept], self.stretch)
            self.jacobian = self.rows.signs[self.kept, None] * found
        multipliers = self.multipliers[self.kept]
        box = np.maximum(condensed.lower - z, -self.radius), np.minimum(condensed.upper - z, self.radius)
        gradient = self.gradient - multipliers @ self.jacobian
        return Qp(gradient, self.values[self.kept], self.jacobian, *box, multipliers, self.worst)

    def _promise(self, qp: Qp, step: Step) -> float:
        """Set the penalty above the step's multipliers, and give the fall in merit that the model predicts."""
        self.penalty = float(np.clip(self.penalty / 2, 1.5 * step.on_rows.sum(), 10 * step.on_rows.sum()))
        foreseen = (qp.values + qp.jacobian @ step.change).max(initial=0)
        rise = (qp.gradient + self.hessian.times(step.change) / 2) @ step.change
        return float(self.penalty * (self.worst - foreseen) - rise)

    def _try(self, qp: Qp, planned: Step, promised: float) -> None:
        """Take the step, or a second-order correction of it, if that gains a share of what was `promised`."""
        step, noise = planned, NOISE * abs(self.cost)
        for left in reversed(range(CORRECTIONS + 1)):
            cost, self.reached = self.condensed.cost(self.z + step.change), self.rows.at(self.z + step.change)
            gained = self.cost - cost + self.penalty * (self.worst - self.reached.max(initial=0))
            ratio = (gained + noise) / (promised + noise)
            if not (left and -np.inf < ratio < GOOD):
                break
            bent = qp._replace(values=self.reached[self.kept] - qp.jacobian @ step.change)
            step = self.hessian.solve(bent, step.on_rows, step.on_bounds)
        length = np.abs(step.change).max()
        if not ACCEPTED < ratio < np.inf:
            self._mend(length)
            return
        if ratio > GOOD:
            self.radius = min(max(2 * length, self.radius), 1)
        self.multipliers[self.kept], self.on_bounds = planned.on_rows, planned.on_bounds
        self.moved, self.stuck = self.moved + length, False
        self._move_to(self.z + step.change)
        on_rows = planned.on_rows @ qp.jacobian
        self.hessian.update(step.change, self.gradient - qp.gradient - on_rows, np.abs(qp.gradient) + np.abs(on_rows))

    def _mend(self, length: float) -> None:
        """After a step of this length has failed: a fresh Jacobian, more rows, a finer one, or a smaller region."""
        if not self.exact and (self.moved or (self._missed(self.worst) & ~self.kept).any()):
            self.moved = np.inf
        elif not self.exact and length < STALE and self.stretch > 0:
            self.moved, self.stretch = np.inf, self.stretch // 2
        else:
            self.radius = length / 3

    def _missed(self, level: float) -> np.ndarray:
        """The rows that peaked above `level` where the last step was tried."""
        return np.asarray(peaks(self.reached) & (self.reached > level))

    def _move_to(self, z: np.ndarray) -> None:
        self.z, self.cost, self.values = z, self.condensed.cost(z), self.rows.at(z)
        self.reached, self.worst = self.values, float(self.values.max(initial=0))
        if self.exact:
            self.jacobian = self.rows.signs[:, None] * self.condensed.jacobian(z, self.rows.rows)
            self.gradient = self.condensed.gradient(z) + self.multipliers @ self.jacobian
        else:
            self.gradient = self.condensed.lagrangian_gradient(z, self.rows.signed(self.multipliers))
