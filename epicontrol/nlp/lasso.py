"""The Lasso within bounds, by SciPy's active-set NNLS or by IPOPT."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy.optimize import nnls

from epicontrol.errors import SolveError
from epicontrol.nlp.ipopt import Ipopt
from epicontrol.nlp.program import Block, Program, Scaling

FIRM = 1e5
"""The weight of a limit's row beside the data's, whose columns have a norm of 1."""


class Region:
    """The feasible set `lower <= x <= upper` and `low <= rows @ x <= high`, split into positive and negative parts.

    That is `x = origin + moves @ z`, with `z >= 0` and `limits @ z <= room`.
    Each z moves one x away from its smallest size, so the sum of z is the L1 norm, less a constant.
    """

    def __init__(
        self, lower: np.ndarray, upper: np.ndarray, rows: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> None:
        self.lower, self.upper, self.origin, unit = lower, upper, np.clip(0, lower, upper), np.eye(len(lower))
        self.moves = np.hstack([unit[:, upper > self.origin], -unit[:, lower < self.origin]])
        self.plain = np.array_equal(self.moves, unit)
        limits = np.vstack([unit, -unit, rows, -rows])
        room = np.concatenate([upper, -lower, high, -low]) - limits @ self.origin
        limits = limits @ self.moves
        possible = np.isfinite(room) & ((limits > 0).any(axis=1) | (room < 0))
        self.limits, self.room = limits[possible], room[possible]


@dataclass(frozen=True)
class Lasso:
    """Minimise |design @ x - target|² + penalty * |x|₁ within the region."""

    design: np.ndarray
    target: np.ndarray
    penalty: float
    region: Region

    def value(self, x: np.ndarray) -> float:
        return float(np.sum((self.design @ x - self.target) ** 2) + self.penalty * np.abs(x).sum())

    def solve(self, ipopt: Ipopt | None) -> tuple[np.ndarray, int]:
        """The optimum, and IPOPT's iterations or the number of NNLS solves."""
        region = self.region
        a, b = self.design if region.plain else self.design @ region.moves, self.target - self.design @ region.origin
        size, norms = np.linalg.norm(b) or 1.0, np.linalg.norm(a, axis=0)
        scale = size / np.where(norms > 1e-100 * size, norms, size)
        limits = region.limits * scale
        lengths = np.linalg.norm(limits, axis=1).clip(1e-300)
        scaled = (
            a * (scale / size),
            b / size,
            self.penalty * scale / (2 * size**2),
            limits / lengths[:, None],
            region.room / lengths,
        )
        z, count = _interior(*scaled, ipopt) if ipopt else _active_set(*scaled)
        if (scaled[3] @ z - scaled[4]).max(initial=0) > 1e-6 * (1 + z.max()):
            raise SolveError("No sum of the basis stays within the rate's bounds. Add the term 1, or widen them.")
        return np.clip(region.origin + region.moves @ (scale * z), region.lower, region.upper), count


def _active_set(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, limits: np.ndarray, room: np.ndarray
) -> tuple[np.ndarray, int]:
    """Minimise |a z - b|² + 2 c·z with z >= 0 and limits z <= room, by NNLS; and the number of its solves.

    Once an answer has broken a limit, that becomes a heavily weighted row with a slack.
    """
    if c.max() > 1e-14:
        # (εc·z + 1/ε)² is 2 c·z, a constant, and a square too small to matter. Past 1, a column is never used.
        epsilon = 1e-5 / min(c.max(), 1)
        a, b = np.vstack([a, epsilon * c.clip(max=1)]), np.append(b, -1 / epsilon)
    firm, count = np.zeros(len(room), dtype=bool), 0
    while True:
        slacks, count = int(firm.sum()), count + 1
        rows = (
            np.block([[FIRM * limits[firm], FIRM * np.eye(slacks)], [a, np.zeros((len(a), slacks))]]) if slacks else a
        )
        try:
            with np.errstate(over="ignore"):  # SciPy 1.15 overflows on its way, where the limits cannot be met.
                z = nnls(rows, np.append(FIRM * room[firm], b), maxiter=100 * rows.shape[1])[0][: len(c)]
        except RuntimeError:
            raise SolveError('Least squares did not settle. Use fewer terms, or solver = "ipopt".') from None
        if not (broken := ~firm & (limits @ z > room + 1e-12)).any():
            return z, count
        firm |= broken


def _interior(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, limits: np.ndarray, room: np.ndarray, ipopt: Ipopt
) -> tuple[np.ndarray, int]:
    """The same problem by IPOPT; and its iterations."""
    z, count = ca.SX.sym("z", len(c)), len(c)
    cost = ca.bilin(a.T @ a, z, z) + 2 * ca.dot(c - a.T @ b, z) + b @ b
    function = ca.Function(
        "lasso", [z, ca.SX.sym("data", 0)], [cost, ca.vertcat(ca.SX(0, 1), *([limits @ z] if len(room) else []))]
    )
    block = Block(function, np.arange(count)[:, None], np.empty((0, 1)), -np.inf, room, sizes=1.0)
    bounds, plain = np.array([np.zeros(count), np.full(count, np.inf)]), Scaling(np.ones(count), np.zeros(count))
    program = Program([block], plain, np.full(count, 1 / count), bounds, 1e5)
    found, exit, iterations = ipopt.find(program, warm=False)[:3]
    if exit.status == "failed":
        raise SolveError(f'IPOPT {exit.reason}. Leave out solver, to use "nnls".')
    return np.where(found > 1e-7 * max(found.max(), 1e-3), found, 0), iterations
