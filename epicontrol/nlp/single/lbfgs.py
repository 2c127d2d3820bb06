"""The two quasi-Newton Hessians of the SQP, L-BFGS and dense BFGS, each with the solver of its quadratic programs."""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import block_diag, lapack, solve_triangular
from scipy.optimize import nnls

from epicontrol.language.expression.buffered import Buffered


class Qp(NamedTuple):
    """Minimise gradient' d + d' H d / 2, with values + jacobian d <= 0 and lower <= d <= upper. H is a Hessian's own.

    Both solvers let the rows give way a little, so that there is always an answer.
    """

    gradient: np.ndarray
    values: np.ndarray
    jacobian: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    multipliers: np.ndarray
    """The rows', at the SQP's iterate."""
    violation: float
    """The worst there."""


class Step(NamedTuple):
    """A solution d, with its multipliers. Those of the bounds are positive where an upper bound binds."""

    change: np.ndarray
    on_rows: np.ndarray
    on_bounds: np.ndarray


def peaks(values: np.ndarray) -> np.ndarray:
    """Which rows are local maxima. A limit's rows are in order of time."""
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    return np.asarray((values >= padded[:-2]) & (values > padded[2:]))


def _damped(change: np.ndarray, step: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Powell's damping: the gradient's `change`, drawn towards that `expected` so that BFGS stays positive definite."""
    modelled, found = step @ expected, step @ change
    if not found < 0.2 * modelled:
        return change
    share = 0.8 * modelled / (modelled - found)
    return np.asarray(share * change + (1 - share) * expected)


FIRST_CURVATURE = 0.3
"""Where the cost has none of its own."""
FLATTEST_SLOPE, LEAST_BEND = 0.01, 0.01
"""Such a cost's slopes count as at least this share of their mean, and its curvature as this share of its slopes."""
MEMORY, FLATTEST = 40, 1e-4


class Lbfgs:
    """Limited-memory BFGS on a `known` diagonal: H = diag(`diagonal`) + `columns`' diag(`signs`) `columns`.

    `columns` is (2 * pairs, decisions), so no matrix is as large as the decisions squared.
    """

    def __init__(self, known: np.ndarray) -> None:
        typical = np.median(known[known > 0]) if known.any() else FIRST_CURVATURE
        self._known = self.diagonal = np.where(known > 0, known.clip(FLATTEST * typical), typical)
        self.columns, self.signs = np.zeros((0, len(known))), np.zeros(0)
        self._pairs: list[tuple[np.ndarray, np.ndarray]] = []
        self._curved = bool(known.any())

    def times(self, step: np.ndarray) -> np.ndarray:
        return np.asarray(self.diagonal * step + (self.signs * (self.columns @ step)) @ self.columns)

    def update(self, step: np.ndarray, change: np.ndarray, slopes: np.ndarray) -> None:
        """Take in the `change` in the Lagrangian's gradient over a `step`. `slopes` are the sizes of that one's parts.

        Where no curvature is known, those stand in for it: a stratum that is ten times as large has ten times of both.
        """
        expected = self.times(step)
        if not step @ expected > 0 or not np.isfinite(step @ change):
            return
        change = _damped(change, step, expected)
        self._pairs = [*self._pairs, (step, change)][-MEMORY:]
        if not self._curved and 0 < (usual := np.mean(slopes)) < np.inf:
            self._known = slopes.clip(FLATTEST_SLOPE * usual)
        bounds = (1, 100) if self._curved else (LEAST_BEND, 1e4)
        self.diagonal = self._known * np.clip(step @ change / (step @ (self._known * step)), *bounds)
        columns, signs = np.zeros((2 * len(self._pairs), len(step))), np.tile([1.0, -1.0], len(self._pairs))
        for i, (step, change) in enumerate(self._pairs):
            self.columns, self.signs = columns[: 2 * i], signs[: 2 * i]
            expected = self.times(step)
            columns[2 * i : 2 * i + 2] = change / np.sqrt(step @ change), expected / np.sqrt(step @ expected)
        self.columns, self.signs = columns, signs

    def solve(self, qp: Qp, on_rows: np.ndarray, on_bounds: np.ndarray) -> Step:
        """The multipliers given are those of the last such program, and show what is likely to bind."""
        solver = _LowRankQp(self, qp)
        if found := solver.active_set(on_rows > 0, np.sign(on_bounds)):
            return found
        inner = solver.interior_point()
        return solver.active_set(inner.on_rows > 0, np.sign(inner.on_bounds)) or inner


ACTIVE_SETS, INTERIOR_STEPS = 15, 40
SLIGHT = 1e-10
LEAST_GIVE, GIVE = 1e-8, 1e-4


class _LowRankQp:
    """Solves a `Qp` whose Hessian is an `Lbfgs`, by linear systems that are only as large as its rows and pairs.

    PIQP cannot use that form, and takes 17 to 36 times as long. The rows are regularised as in stabilised SQP: each
    may `give` so much for each unit that its multiplier moves from the iterate's.
    """

    def __init__(self, hessian: Lbfgs, qp: Qp) -> None:
        self.hessian, self.qp, self.give = hessian, qp, LEAST_GIVE + GIVE * min(qp.violation, 1)
        self.values = qp.values + self.give * qp.multipliers

    def active_set(self, working: np.ndarray, sides: np.ndarray) -> Step | None:
        """The primal-dual active-set method on the bounds, or None if it does not soon settle.

        It starts with the bounds that `sides` gives as -1 or 1 held as equations. Neighbouring rows are so alike that
        the method would cycle on them. So each turn finds which of the `working` rows bind, and adds broken ones.
        """
        qp, hessian, values = self.qp, self.hessian, self.values
        pinned = qp.lower == qp.upper
        for _ in range(ACTIVE_SETS):
            held, binding, on_rows = (sides != 0) | pinned, working.copy(), np.zeros(len(values))
            change, inverse = np.where(sides > 0, qp.upper, qp.lower) * held, ~held / hessian.diagonal
            g, c = qp.gradient + hessian.times(change), values + qp.jacobian @ change
            try:
                binding[working] = self._binding(inverse, qp.jacobian[working], g, c[working])
            except (np.linalg.LinAlgError, ValueError, RuntimeError):
                return None
            solve = self._factorised(inverse, qp.jacobian[binding], np.full(binding.sum(), self.give))
            more, on_rows[binding] = solve(g, c[binding])
            change, on_rows = change + more, on_rows.clip(0)
            on_bounds = -(qp.gradient + hessian.times(change) + on_rows @ qp.jacobian) * held
            broken = ~working & (values + qp.jacobian @ change > SLIGHT)
            crossed = (change > qp.upper + SLIGHT) * 1 - (change < qp.lower - SLIGHT)
            wrong = (on_bounds * sides < -SLIGHT) & ~pinned
            if not (crossed.any() or wrong.any() or broken.any()):
                return Step(change.clip(qp.lower, qp.upper), on_rows, on_bounds)
            working, sides = working | broken, sides * ~wrong + crossed
        return None

    def _binding(self, inverse: np.ndarray, jacobian: np.ndarray, g: np.ndarray, c: np.ndarray) -> np.ndarray:
        """Which rows of `_factorised`'s system bind, if they are inequalities. Its dual is non-negative least squares.

        The multipliers that this finds have too few digits for the step itself.
        """
        root, rows = np.sqrt(inverse), len(c)
        both, matrix = self._schur(root, jacobian, np.full(rows, self.give))
        right = np.append(c, 0 * self.hessian.signs) - both @ (root * g)
        pairs = np.linalg.solve(matrix[rows:, rows:], np.column_stack([matrix[rows:, :rows], right[rows:]]))
        reduced = np.column_stack([matrix[:rows, :rows], right[:rows]]) - matrix[:rows, rows:] @ pairs
        factor = np.linalg.cholesky(reduced[:, :-1])
        return np.asarray((nnls(factor.T, solve_triangular(factor, reduced[:, -1], lower=True))[0] if rows else c) > 0)

    def interior_point(self) -> Step:
        """Mehrotra's predictor-corrector. Slacks and multipliers run over the rows, then upper and lower bounds."""
        qp, hessian, count, rows = self.qp, self.hessian, len(self.qp.gradient), len(self.values)
        parts = slice(rows), slice(rows, rows + count), slice(rows + count, None)
        limits, change = np.concatenate([-self.values, qp.upper, -qp.lower]), np.zeros(count)
        slacks, multipliers = limits.clip(0.1), np.full(len(limits), 0.1)

        def direction(target: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
            """Newton's step towards this complementarity: in d, the multipliers and the slacks; and its longest."""
            wanted = primal + target / multipliers - slacks
            pushed = wanted / ratios
            move, on_rows = solve(dual + pushed[parts[1]] - pushed[parts[2]], wanted[:rows])
            more = np.concatenate([on_rows, pushed[rows:] + np.append(move, -move) / ratios[rows:]])
            eased = target / multipliers - slacks - ratios * more
            return move, more, eased, 1 / max(1, -(more / multipliers).min(), -(eased / slacks).min())

        for _ in range(INTERIOR_STEPS):
            on_rows, above, below = (multipliers[part] for part in parts)
            dual = qp.gradient + hessian.times(change) + on_rows @ qp.jacobian + above - below
            primal = np.concatenate([qp.jacobian @ change - self.give * on_rows, change, -change]) + slacks - limits
            gap, size = slacks @ multipliers / len(slacks), min(float(np.mean(change**2)), 1e-3)
            if max(gap, np.abs(primal).max() / 100) < 1e-5 * size + 1e-14:
                break
            ratios = slacks / multipliers
            inverse = 1 / (hessian.diagonal + 1 / ratios[parts[1]] + 1 / ratios[parts[2]])
            solve = self._factorised(inverse, qp.jacobian, ratios[:rows] + self.give)
            _, more, eased, length = direction(np.zeros(len(slacks)))
            reached = (slacks + length * eased) @ (multipliers + length * more) / len(slacks)
            move, more, eased, length = direction(reached**3 / gap**2 - more * eased)
            length *= 0.995
            change, multipliers, slacks = change + length * move, multipliers + length * more, slacks + length * eased
        on_rows, above, below = (np.where(multipliers > slacks, multipliers, 0)[part] for part in parts)
        return Step(change.clip(qp.lower, qp.upper), on_rows, above - below)

    def _factorised(
        self, inverse: np.ndarray, jacobian: np.ndarray, give: np.ndarray
    ) -> Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """Solves the KKT system H d + jacobian' m = -g, jacobian d - give m = -c, from (g, c) to (d, m).

        H has 1 / `inverse` for its diagonal.
        """
        root, signs = np.sqrt(inverse), self.hessian.signs
        both, matrix = self._schur(root, jacobian, give)
        if not len(both):
            return lambda g, c: (-inverse * g, c)
        factors, pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=True)

        def solve(g: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found = lapack.dgetrs(factors, pivots, np.append(c, 0 * signs) - both @ (root * g))[0]
            return -root * (root * g + found @ both), found[: len(c)]

        return solve

    def _schur(self, root: np.ndarray, jacobian: np.ndarray, give: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and then H's low-rank columns, each times `root`; and the Schur complement that they make."""
        both = np.vstack([jacobian, self.hessian.columns])
        both *= root
        matrix = both @ both.T
        matrix[np.diag_indices(len(both))] += np.append(give, self.hessian.signs)
        return both, matrix


LEAST_CURVATURE = 0.01
"""Much less would cost the quadratic program its digits."""
ELASTIC = 1e-3
"""All rows may give way by one amount s, at a cost of (s / ELASTIC)^2 / 2."""
BROKEN = 1e-5
DAQP = {"error_on_fail": False, "daqp": {"iter_limit": 10_000}}


class Bfgs:
    """Dense BFGS, for a few decisions and a cost of about `size` that has no curvature of its own."""

    def __init__(self, decisions: int, size: float) -> None:
        self._size, self._unit = size, np.eye(decisions) / decisions
        self._matrix = FIRST_CURVATURE * size * self._unit

    @property
    def diagonal(self) -> np.ndarray:
        return np.diag(self._matrix)

    def times(self, step: np.ndarray) -> np.ndarray:
        return np.asarray(self._matrix @ step)

    def update(self, step: np.ndarray, change: np.ndarray, slopes: np.ndarray) -> None:
        """As `Lbfgs.update`."""
        expected = self.times(step)
        change = _damped(change, step, expected)
        self._matrix += np.outer(change, change) / (step @ change) - np.outer(expected, expected) / (step @ expected)

    def solve(self, qp: Qp, on_rows: np.ndarray, on_bounds: np.ndarray) -> Step:
        """By DAQP, the active-set solver in CasADi's wheel, on a set of rows that grows until no other is broken.

        There are far more rows than decisions, and few bind. The first are those that `on_rows` says did last time.
        """
        working, on_rows = on_rows > 0, np.zeros(len(qp.values))
        while True:
            step, slack = self._daqp(qp, working)
            excesses = np.where(working, 0, qp.values + qp.jacobian @ step.change - slack)
            if not len(broken := np.flatnonzero(excesses > BROKEN)):
                on_rows[working] = step.on_rows
                return step._replace(on_rows=on_rows)
            working[broken[:: -(-len(broken) // len(step.change))]] = working[excesses.argmax()] = True

    def _daqp(self, qp: Qp, rows: np.ndarray) -> tuple[Step, float]:
        """The solution with only these rows, and by how much they gave way."""
        count, values = len(qp.gradient) + 1, qp.values[rows]
        shapes = {"h": ca.Sparsity.dense(count, count), "a": ca.Sparsity.dense(len(values), count)}
        found, _, on_rows, on_bounds = Buffered(ca.conic("step", "daqp", shapes, DAQP))(
            block_diag(self._matrix / self._size + LEAST_CURVATURE * self._unit, 1),
            np.append(qp.gradient / self._size, 0),
            np.vstack([qp.jacobian[rows].T, np.full(len(values), -ELASTIC)]),
            -np.inf,
            -values,
            np.append(qp.lower, 0),
            np.append(qp.upper, np.inf),
        )
        change = found[:-1].clip(qp.lower, qp.upper)
        return Step(change, self._size * on_rows, self._size * on_bounds[:-1]), ELASTIC * found[-1]
