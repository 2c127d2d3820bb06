"""Sequential quadratic programming to the end, for many decisions.

The Hessian is the cost's own curvature, if it has any, and a few secants. The rows' slopes may be rough: the gradient
of the Lagrangian is exact, so the steps come to rest only where the conditions for an optimum hold. No matrix is as
large as the decisions squared, as those of `approach` are.
"""

import logging
from collections import deque

import numpy as np

from epicontrol.nlp.ipopt import EXITS, Exit, Found, Multipliers
from epicontrol.nlp.single.condensed import Condensed
from epicontrol.nlp.single.secants import Secants
from epicontrol.nlp.single.sided import Sided
from epicontrol.nlp.single.subproblem import Step, Subproblem, peaks

log = logging.getLogger("epicontrol")

CONVERGED = Exit(0, "converged", "converged", "sqp")
ITERATIONS = 300
UNSETTLED, BROKEN = 1e-10, 1e-8
"""At an optimum, the share of the cost that is left to gain, and how far a row may pass its bound."""
PATIENCE, STILL, ALL_BUT_SETTLED = 20, 1e-6, 1e-7
"""A cost with no curvature of its own creeps. If so many steps have moved it by that share, this much may be left."""
NOISE = 1e-9
"""A change in merit below this share of the cost says nothing of a step."""
NEAR, SPREAD = 0.05, 30
"""Steps heed the peaks that are this near their bounds, and so many rows spread evenly."""
FIRST_RADIUS, SMALLEST_RADIUS = 0.05, 1e-7
"""A long first step can leap to a worse local optimum."""
STALE = 0.02
"""The rows' slopes serve until a decision may have moved by this share of its range."""
LONGEST = 8
"""The slopes hold the model's Jacobian still over this many steps, and over fewer once a short step has failed."""
LEAST_GIVE, GIVE = 1e-8, 1e-4
CORRECTIONS = 2


def solve_sequentially(condensed: Condensed, most: int, near: Multipliers | None, verbose: bool) -> Found:
    """As `Ipopt.find`, in at `most` so many iterations."""
    search, exit, iterations = _Search(condensed, near), EXITS["Maximum_Iterations_Exceeded"], 0
    costs = deque([np.inf], PATIENCE)
    while iterations < min(most, ITERATIONS) and search.radius > SMALLEST_RADIUS and search.finite:
        log.debug("iteration %d", iterations := iterations + 1)
        if verbose:
            print(f"sqp {iterations:4}  cost {search.cost:.8e}  violation {search.worst:.1e}", flush=True)
        flat = abs(costs[0] - search.cost) <= STILL * abs(search.cost)
        if search.settled(ALL_BUT_SETTLED if flat and len(costs) == PATIENCE else UNSETTLED):
            exit = CONVERGED
            break
        costs.append(search.cost)
        search.attempt()
    on_bounds = -search.gradient * (search.on_bounds != 0)
    return Found(search.z, exit, iterations, search.rows.signed(search.multipliers), on_bounds)


class _Search:
    """Steps within a trust region that lower the merit: the cost plus a penalty on the worst row.

    `gradient` is the Lagrangian's. `slopes` are those of the `kept` rows, and z has `moved` since they were taken.
    """

    worst: float
    gradient: np.ndarray

    def __init__(self, condensed: Condensed, near: Multipliers | None) -> None:
        self.condensed, self.rows = condensed, Sided(condensed)
        self.curvature, self.radius, self.penalty = Secants(condensed.curvature), FIRST_RADIUS, 0.0
        self.kept, self.moved, self.stretch = np.zeros(len(self.rows.signs), bool), np.inf, LONGEST
        self.multipliers, self.on_bounds = np.zeros(len(self.kept)), np.zeros(len(condensed.start))
        self._move_to(condensed.start.clip(condensed.lower, condensed.upper))
        if near:
            self.multipliers = (self.rows.signs * near.on_rows[self.rows.rows]).clip(0) * (self.values > -NEAR)
            self._move_to(self.z)

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.cost + self.worst + self.gradient.sum()))

    def _subproblem(self) -> Subproblem:
        condensed, z, values = self.condensed, self.z, self.values
        wanted = (self.multipliers > 0) | (peaks(values) & (values > -NEAR)) | self._missed(0)
        if self.moved > STALE or (wanted & ~self.kept).any():
            self.kept, self.moved = wanted | np.roll(wanted, 1) | np.roll(wanted, -1), 0.0
            self.kept[:: len(wanted) // SPREAD + 1] = True
            slopes = condensed.inexact_jacobian(z, self.rows.rows[self.kept], self.stretch)
            self.slopes = self.rows.signs[self.kept, None] * slopes
        before, give = self.multipliers[self.kept], LEAST_GIVE + GIVE * min(self.worst, 1)
        box = np.maximum(condensed.lower - z, -self.radius), np.minimum(condensed.upper - z, self.radius)
        return Subproblem(self.curvature, self.gradient - before @ self.slopes, self.slopes, *box, give, before)

    def settled(self, share: float) -> bool:
        """Whether the rows hold, and the decisions and the rows with multipliers have under `share` left to give."""
        low, high = self.condensed.lower - self.z, self.condensed.upper - self.z
        down = (-self.gradient / self.curvature.diagonal).clip(low, high)
        gain = -self.gradient @ down + self.multipliers @ (-self.values - BROKEN).clip(0)
        return bool(self.worst <= BROKEN and gain <= share * abs(self.cost))

    def attempt(self) -> None:
        """Take the step if it gains a share of what it promised, and otherwise prepare a better one."""
        program = self._subproblem()
        planned = program.solve(self.values[self.kept], program.before, self.on_bounds)
        step, ratio = self._corrected(program, planned)
        length = np.abs(step.change).max()
        if not 0.01 < ratio < np.inf:
            self._mend(length)
            return
        self.radius = min(max(2 * length, self.radius), 1) if ratio > 0.3 else self.radius
        self.multipliers[self.kept], self.on_bounds = planned.on_rows, planned.on_bounds
        self.moved += length
        self._move_to(self.z + step.change)
        self.curvature.learn(step.change, self.gradient - program.gradient - planned.on_rows @ self.slopes)

    def _mend(self, length: float) -> None:
        """After a step of this length has failed: fresh slopes, more rows, finer slopes, or else a smaller region."""
        if self.moved or (self._missed(self.worst) & ~self.kept).any():
            self.moved = np.inf
        elif length < STALE and self.stretch > 1:
            self.moved, self.stretch = np.inf, self.stretch // 2
        else:
            self.radius = length / 3

    def _corrected(self, program: Subproblem, step: Step) -> tuple[Step, float]:
        """The step, allowing for the rows' bend if need be; and the share of its promise that it keeps."""
        self.penalty = float(np.clip(self.penalty / 2, 1.5 * step.on_rows.sum(), 10 * step.on_rows.sum()))
        foreseen = (self.values[self.kept] + self.slopes @ step.change).max(initial=0)
        rise = (program.gradient + self.curvature.times(step.change) / 2) @ step.change
        promised, noise = abs(self.penalty * (self.worst - foreseen) - rise), NOISE * abs(self.cost)
        for left in reversed(range(CORRECTIONS + 1)):
            cost, self.reached = self.condensed.cost(self.z + step.change), self.rows.at(self.z + step.change)
            gained = self.cost - cost + self.penalty * (self.worst - self.reached.max(initial=0))
            ratio = (gained + noise) / (promised + noise)
            if not (left and -np.inf < ratio < 0.3):
                break
            step = program.solve(self.reached[self.kept] - self.slopes @ step.change, step.on_rows, step.on_bounds)
        return step, ratio

    def _missed(self, level: float) -> np.ndarray:
        """The peaks above `level` where the last step was tried."""
        return np.asarray(peaks(self.reached) & (self.reached > level))

    def _move_to(self, z: np.ndarray) -> None:
        self.z, self.cost, self.values = z, self.condensed.cost(z), self.rows.at(z)
        self.reached, self.worst = self.values, float(self.values.max(initial=0))
        self.gradient = self.condensed.lagrangian_gradient(z, self.rows.signed(self.multipliers))
